"""From a trained network to a whole model. A wide domain is calibrated zone by zone."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from xvae_xr._util import Array, one_thread
from xvae_xr._util.threads import at_once
from xvae_xr.dependence.calibrate.copula import Verdict, fit_copula
from xvae_xr.dependence.calibrate.corrections import (
    IDENTITY,
    emulation_corrections,
    prior_correction,
)
from xvae_xr.dependence.calibrate.noise import fit_noise, joined
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.laws.noise import frechet_white, near
from xvae_xr.dependence.runtime import stream
from xvae_xr.dependence.spatial.basis import Basis
from xvae_xr.dependence.spatial.zones import Zone
from xvae_xr.dependence.state import Copula, Corrections, Fitted, LatentSteps, NoiseLaw, Progress
from xvae_xr.dependence.vae.fitting import Options, Problem
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.reconstruction import (
    Reconstruction,
    by_zone,
    encode,
    grouped,
    unobserved,
    zones_of,
)


@torch.no_grad()
@one_thread()
def complete(
    network: Network,
    progress: Progress,
    problem: Problem,
    options: Options,
    tick: Callable[[], object] = lambda: None,
) -> Fitted:
    """Encode the record, then fit the noise, the copula and the corrections to the margins."""
    record = _Encoded(network, problem, options)
    # Many zones keep the cores busy by themselves.
    both: Any = at_once if len(record.zones) == 1 else lambda *jobs: [job() for job in jobs]
    noise, steps = both(record.noise, record.steps)
    tick()
    verdict, emulated = both(partial(record.copula, noise), partial(record.emulated, noise, steps))
    tick()
    corrections = Corrections(*emulated, *record.of_priors(noise, verdict))
    tick()

    alpha0, log_tau = network.noise_scale()
    return Fitted(
        network.architecture,
        network.weights(),
        *network.placed(),
        alpha0=float(alpha0),
        tau=math.exp(float(log_tau)),
        steps=steps,
        typical=unobserved(network, np.zeros_like(problem.covariates[:1])),
        noise=noise,
        corrections=corrections,
        progress=progress,
        **verdict._asdict(),
    )


class _Encoded:
    """The steps of the calibration, each of which works on the record zone by zone."""

    def __init__(self, network: Network, problem: Problem, options: Options) -> None:
        self._network, self._problem, self._options = network, problem, options
        self.zones = zones_of(network, problem.points)
        middle = np.zeros_like(problem.covariates)
        self._typical = self._encode(middle, middle[:1])

    def steps(self) -> LatentSteps:
        """Encode the record under its own covariates, and not under their mean."""
        covariates = self._problem.covariates
        return self._encode(covariates, covariates) if covariates.shape[1] else self._typical

    def noise(self) -> NoiseLaw:
        """Fit the noise, unless the paper's is asked for."""
        points, wanted = self._problem.points, self._options.noise
        if wanted == "white":
            return frechet_white(points.shape[1])
        fit = partial(fit_noise, correlated=wanted != "auto", seed=self._options.seed)
        laws = by_zone(self._network, fit, self._at, self.zones)
        return joined(laws, [points[zone.sites] for zone in self.zones])

    def copula(self, noise: NoiseLaw) -> Verdict:
        """Fit the law of the latents."""
        return fit_copula(self._at, self.zones, noise, self._options.seed, self._problem.record)

    def emulated(self, noise: NoiseLaw, steps: LatentSteps) -> list[Array]:
        """Correct the margins of emulations, at the sites and elsewhere."""
        network, problem = self._network, self._problem
        if problem.own_scale or self._options.schedule.paper:
            return [IDENTITY, IDENTITY]
        group = grouped(network, problem.covariates, problem.covariates)[1]

        def job(zone: Zone) -> list[Reconstruction]:
            fields = problem.fields[:, zone.sites]
            return [
                Reconstruction.of(network, problem.points, fields[rows], steps.take(rows), zone)
                for rows in (group == number for number in np.unique(group))
            ]

        correct = partial(_of_emulations, noise, self._options.seed)
        found = by_zone(network, correct, job, self.zones)
        return [self._joined(x) for x in zip(*found, strict=True)]

    def of_priors(self, noise: NoiseLaw, verdict: Verdict) -> list[Array]:
        """Correct the margins under the independent prior, and under the copula."""
        copula, count = verdict.copula, len(self.zones)
        needed = bool(len(noise.quantiles)) and not self._problem.own_scale, not copula.of_sites

        def job(part: tuple[int, Zone]) -> tuple[Reconstruction, Copula | None, bool]:
            of_copula, zone = part
            law = copula.at(zone.knots) if of_copula else None
            return self._at(zone), law, of_copula != verdict.independent_suffices

        parts = [(k, zone) for k in (0, 1) if needed[k] for zone in self.zones]
        correct = partial(_of_a_prior, noise, self._options.seed)
        found = iter(by_zone(self._network, correct, job, parts))
        return [self._joined([*itertools.islice(found, count)]) if x else IDENTITY for x in needed]

    def _encode(self, covariates: Array, training: Array) -> LatentSteps:
        points, fields = self._problem.points, self._problem.fields
        steps = encode(self._network, points, fields, covariates, training)
        if not all(np.isfinite(values).all() for values in vars(steps).values()):
            raise FloatingPointError(
                "the trained model gives non-finite parameters for some time steps. Check the "
                "fields for wild values and that `kind` describes them."
            )
        return steps

    def _at(self, zone: Zone) -> Reconstruction:
        fields = self._problem.fields[:, zone.sites]
        return Reconstruction.of(self._network, self._problem.points, fields, self._typical, zone)

    def _joined(self, tables: Sequence[Array]) -> Array:
        """Join the zones' corrections. Those that all of a zone's sites share are averaged."""
        if all(len(table) == 1 for table in tables):
            return np.asarray(np.mean(tables, axis=0))
        return np.concatenate(tables)[np.argsort(np.concatenate([x.sites for x in self.zones]))]


@torch.no_grad()
def _of_emulations(noise: NoiseLaw, seed: int, parts: list[Reconstruction]) -> tuple[Array, Array]:
    fit = parts[0]
    generator = stream(fit.device, seed, 5, 0)
    return emulation_corrections(_basis(fit), parts, near(noise, fit.points), generator)


@torch.no_grad()
def _of_a_prior(
    noise: NoiseLaw, seed: int, job: tuple[Reconstruction, Copula | None, bool]
) -> Array:
    fit, copula, precise = job
    prior = fit.prior if copula is None else CopulaSampler(copula, fit.device)
    draw = partial(prior.draw, generator=stream(fit.device, seed, 5, 1 + (copula is not None)))
    extent, law = math.inf if copula is None else copula.extent, near(noise, fit.points)
    return prior_correction(_basis(fit), fit.prior, law, draw, extent, precise=precise)


def _basis(fit: Reconstruction) -> Basis:
    return Basis.on(fit.network.tiles(fit.points, len(fit.knots)), fit.knots, fit.radius)
