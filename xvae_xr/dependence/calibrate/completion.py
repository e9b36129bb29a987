"""From a trained network to a whole model. A wide domain is calibrated zone by zone."""

import itertools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from scipy.stats import chi2

from xvae_xr._util import Array, one_thread
from xvae_xr._util.threads import at_once
from xvae_xr.dependence.calibrate.choice import choose_law
from xvae_xr.dependence.calibrate.corrections import (
    IDENTITY,
    emulation_correction,
    prior_correction,
)
from xvae_xr.dependence.calibrate.noise import fit_noise, joined
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.laws.noise import frechet_white, near
from xvae_xr.dependence.runtime import stream
from xvae_xr.dependence.spatial.basis import Basis
from xvae_xr.dependence.spatial.zones import Zone
from xvae_xr.dependence.state import (
    Copula,
    Corrections,
    Fitted,
    LatentSteps,
    NoiseLaw,
    Progress,
    Skill,
)
from xvae_xr.dependence.vae.fitting import Options, Problem
from xvae_xr.dependence.vae.inference import tilt_interval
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
    (copula, skill), emulated = both(
        partial(record.choice, noise), partial(record.emulated, noise, steps)
    )
    tick()
    independent = skill is not None and skill.prior > skill.copula
    corrections = Corrections(*emulated, *record.of_priors(noise, copula, independent))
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
        untilted=record.untilted,
        noise=noise,
        corrections=corrections,
        progress=progress,
        copula=copula,
        independent=independent,
        skill=skill,
    )


class _Encoded:
    """The steps of the calibration, each of which works on the record zone by zone."""

    def __init__(self, network: Network, problem: Problem, options: Options) -> None:
        self._network = network
        self._problem = problem
        self._options = options
        self.zones = zones_of(network, problem.points)
        # The paper's preset, and fields on the model's own scale, take the model as it stands.
        self._as_published = problem.own_scale or options.schedule.paper
        middle = np.zeros_like(problem.covariates)
        self._typical = self._encode(middle, middle[:1])
        # A γ of zero makes dependence last into the tail, but its estimate is never quite zero.
        # So it is taken as zero wherever its 95% interval reaches that, as in `Emulator.process`.
        first = self._typical.take(np.arange(1))
        tilt = np.exp(first.margin_log_tilt[0].astype(float))
        lowest = tilt_interval(tilt, first.margin_alpha[0], len(middle), chi2.ppf(0.95, 1))[0]
        self.untilted = (lowest == 0) & (not self._as_published)

    def steps(self) -> LatentSteps:
        """Encode the record under its own covariates, and not under their mean."""
        covariates = self._problem.covariates
        return self._encode(covariates, covariates) if covariates.shape[1] else self._typical

    def noise(self) -> NoiseLaw:
        """Fit the noise, unless the paper's is asked for."""
        points = self._problem.points
        wanted = self._options.noise
        if wanted == "white":
            return frechet_white(points.shape[1])
        fit = partial(fit_noise, correlated=wanted != "auto", seed=self._options.seed)
        laws = by_zone(self._network, fit, self._at, self.zones)
        return joined(laws, [points[zone.sites] for zone in self.zones])

    def choice(self, noise: NoiseLaw) -> tuple[Copula, Skill | None]:
        """Fit the law of new events."""

        def reconstruct(zone: Zone) -> Reconstruction:
            fit = self._at(zone)
            return replace(fit, prior=fit.prior.untilted(self.untilted[zone.knots]))

        knots = self._network.placed()[0]
        return choose_law(
            self._problem,
            knots,
            self.zones,
            reconstruct,
            noise,
            needs_decoder=self._as_published,
            seed=self._options.seed,
        )

    def emulated(self, noise: NoiseLaw, steps: LatentSteps) -> list[Array]:
        """Correct the margins of emulations, at the sites and elsewhere."""
        network = self._network
        problem = self._problem
        if self._as_published:
            return [IDENTITY, IDENTITY]
        group = grouped(network, problem.covariates, problem.covariates)[1]

        def job(zone: Zone) -> list[Reconstruction]:
            fields = problem.fields[:, zone.sites]
            return [
                Reconstruction.of(network, problem.points, fields[rows], steps.take(rows), zone)
                for rows in (group == number for number in np.unique(group))
            ]

        correct = partial(_of_emulations, noise, self._options.seed)
        tables = by_zone(network, correct, job, self.zones)
        return [self._joined(tables), np.mean(tables, axis=0)]

    def of_priors(self, noise: NoiseLaw, copula: Copula, independent: bool) -> list[Array]:
        """Correct the margins under the independent prior, and under the copula."""
        count = len(self.zones)
        needed = bool(len(noise.quantiles)) and not self._problem.own_scale, not copula.of_sites

        def job(part: tuple[int, Zone]) -> tuple[Reconstruction, Copula | None, bool]:
            of_copula, zone = part
            law = copula.at(zone.knots) if of_copula else None
            fit = self._at(zone)
            if not of_copula:
                fit = replace(fit, prior=fit.prior.untilted(self.untilted[zone.knots]))
            return fit, law, of_copula != independent

        parts = [(k, zone) for k in (0, 1) if needed[k] for zone in self.zones]
        correct = partial(_of_a_prior, noise, self._options.seed)
        found = iter(by_zone(self._network, correct, job, parts))
        return [self._joined([*itertools.islice(found, count)]) if x else IDENTITY for x in needed]

    def _encode(self, covariates: Array, training: Array) -> LatentSteps:
        points = self._problem.points
        fields = self._problem.fields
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
        """Join the zones' corrections, each of which has a row for every site or one for all."""
        if len(tables) == 1:
            return tables[0]
        pairs = zip(tables, self.zones, strict=True)
        tables = [x.repeat(len(zone.sites) // len(x), axis=0) for x, zone in pairs]
        return np.concatenate(tables)[np.argsort(np.concatenate([x.sites for x in self.zones]))]


@torch.no_grad()
def _of_emulations(noise: NoiseLaw, seed: int, parts: list[Reconstruction]) -> Array:
    fit = parts[0]
    generator = stream(fit.device, seed, 5, 0)
    return emulation_correction(_basis(fit), parts, near(noise, fit.points), generator)


@torch.no_grad()
def _of_a_prior(
    noise: NoiseLaw, seed: int, job: tuple[Reconstruction, Copula | None, bool]
) -> Array:
    fit, copula, precise = job
    prior = fit.prior if copula is None else CopulaSampler(copula, fit.device)
    generator = stream(fit.device, seed, 5, 1 + (copula is not None))

    def draw(count: int) -> torch.Tensor:
        return prior.draw(count, generator).view(1, -1, count)

    extent = math.inf if copula is None else copula.extent
    law = near(noise, fit.points)
    return prior_correction(_basis(fit), fit.prior, law, draw, extent, precise=precise)


def _basis(fit: Reconstruction) -> Basis:
    return Basis.on(fit.network.tiles(fit.points, len(fit.knots)), fit.knots, fit.radius)
