"""From a trained network to a whole model. A wide domain is calibrated zone by zone."""

import itertools
import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch

from xvae_xr._util import Array, in_threads, one_thread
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
from xvae_xr.dependence.state import Corrections, Fitted, LatentSteps, NoiseLaw, Progress
from xvae_xr.dependence.vae.fitting import Options, Problem
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.reconstruction import (
    Reconstruction,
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
        self._streams = partial(stream, network.move.device, options.seed, 5)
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

        @torch.no_grad()
        def fit(zone: Zone) -> NoiseLaw:
            return fit_noise(self._at(zone), correlated=wanted != "auto", seed=self._options.seed)

        return joined(in_threads(fit, self.zones), [points[zone.sites] for zone in self.zones])

    def copula(self, noise: NoiseLaw) -> Verdict:
        """Fit the law of the latents."""
        return fit_copula(self._at, self.zones, noise, self._options.seed, self._problem.record)

    def emulated(self, noise: NoiseLaw, steps: LatentSteps) -> list[Array]:
        """Correct the margins of emulations, at the sites and elsewhere."""
        network, problem = self._network, self._problem
        if problem.own_scale or self._options.schedule.paper:
            return [IDENTITY, IDENTITY]
        group = grouped(network, problem.covariates, problem.covariates)[1]

        @torch.no_grad()
        def correct(zone: Zone) -> tuple[Array, Array]:
            fit = self._at(zone)
            parts = [
                Reconstruction.of(network, problem.points, fit.fields[rows], steps.take(rows), zone)
                for rows in (group == number for number in np.unique(group))
            ]
            law = near(noise, fit.points)
            return emulation_corrections(self._basis(fit), parts, law, self._streams(0))

        return [self._joined(x) for x in zip(*in_threads(correct, self.zones), strict=True)]

    def of_priors(self, noise: NoiseLaw, verdict: Verdict) -> list[Array]:
        """Correct the margins under the independent prior, and under the copula."""
        suffices = verdict.independent_suffices

        @torch.no_grad()
        def correct(job: tuple[bool, Zone]) -> Array:
            of_copula, zone = job
            unneeded = self._problem.own_scale or not len(noise.quantiles)
            if verdict.copula.of_sites if of_copula else unneeded:
                return IDENTITY
            fit, generator = self._at(zone), self._streams(1 + of_copula)
            draw: Callable[[int], torch.Tensor] = partial(fit.prior.draw, generator=generator)
            extent, law = math.inf, verdict.copula
            if of_copula:
                law = law.at(zone.knots)
                draw = partial(CopulaSampler(law, fit.device).draw, generator=generator)
                extent = law.extent
            own = self._basis(fit), fit.prior, near(noise, fit.points)
            return prior_correction(*own, draw, extent, precise=of_copula != suffices)

        found = in_threads(correct, itertools.product((False, True), self.zones))
        return [self._joined(found[: len(self.zones)]), self._joined(found[len(self.zones) :])]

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

    def _basis(self, fit: Reconstruction) -> Basis:
        return Basis.on(self._network.tiles(fit.points, len(fit.knots)), fit.knots, fit.radius)

    def _joined(self, tables: Sequence[Array]) -> Array:
        """Join the zones' corrections. Those that all of a zone's sites share are averaged."""
        if all(len(table) == 1 for table in tables):
            return np.asarray(np.mean(tables, axis=0))
        return np.concatenate(tables)[np.argsort(np.concatenate([x.sites for x in self.zones]))]
