"""From a trained network to a whole model. A wide domain is calibrated zone by zone."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch

from xvae_xr._util import Array, in_threads, one_thread
from xvae_xr.dependence.calibrate.copula import Verdict, fit_copula
from xvae_xr.dependence.calibrate.corrections import (
    IDENTITY,
    emulation_corrections,
    prior_correction,
)
from xvae_xr.dependence.calibrate.noise import fit_noise, joined
from xvae_xr.dependence.laws import stable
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
    points, covariates, seed = problem.points, problem.covariates, options.seed
    middle = np.zeros_like(covariates)
    steps = typical = encode(network, points, problem.fields, covariates, covariates)
    if covariates.shape[1]:
        typical = encode(network, points, problem.fields, middle, middle[:1])
    if not all(np.isfinite(values).all() for values in vars(steps).values()):
        raise FloatingPointError(
            "the trained model gives non-finite parameters for some time steps. Check the "
            "fields for wild values and that `kind` describes them."
        )
    record, zones = _Encoded(network, problem, options, steps, typical), zones_of(network, points)
    tick()

    noise = frechet_white(points.shape[1])
    if options.noise != "white":
        laws = in_threads(record.noise, zones)
        noise = joined(laws, [points[zone.sites] for zone in zones])
    tick()

    verdict = fit_copula(record.at, zones, noise, seed, problem.record)
    tick()

    parts = in_threads(partial(record.corrections, noise, verdict), zones)
    tick()

    alpha0, log_tau = network.noise_scale()
    return Fitted(
        network.architecture,
        network.weights(),
        *network.placed(),
        alpha0=float(alpha0),
        tau=math.exp(float(log_tau)),
        steps=steps,
        typical=unobserved(network, middle[:1]),
        noise=noise,
        corrections=_side_by_side(parts, zones),
        progress=progress,
        **verdict._asdict(),
    )


@dataclass(frozen=True)
class _Encoded:
    """The record under its own covariates, and under their mean."""

    network: Network
    problem: Problem
    options: Options
    steps: LatentSteps
    typical: LatentSteps

    def at(self, zone: Zone) -> Reconstruction:
        fields = self.problem.fields[:, zone.sites]
        return Reconstruction.of(self.network, self.problem.points, fields, self.typical, zone)

    @torch.no_grad()
    def noise(self, zone: Zone) -> NoiseLaw:
        correlated = self.options.noise != "auto"
        return fit_noise(self.at(zone), correlated=correlated, seed=self.options.seed)

    def corrections(self, noise: NoiseLaw, verdict: Verdict, zone: Zone) -> Corrections:
        fit, problem = self.at(zone), self.problem
        noise, suffices = near(noise, fit.points), verdict.independent_suffices
        basis = Basis.on(self.network.tiles(fit.points, len(fit.knots)), fit.knots, fit.radius)
        correct, (alpha, log_tilt) = partial(prior_correction, basis, fit.prior, noise), fit.prior
        streams = partial(stream, fit.device, self.options.seed, 5)

        def emulated() -> tuple[Array, ...]:
            if problem.own_scale or self.options.schedule.paper:
                return IDENTITY, IDENTITY
            group = grouped(self.network, problem.covariates, problem.covariates)[1]
            parts = [
                Reconstruction.of(
                    self.network, problem.points, fit.fields[rows], self.steps.take(rows), zone
                )
                for rows in (group == number for number in np.unique(group))
            ]
            return emulation_corrections(basis, parts, noise, streams(0))

        def independent() -> tuple[Array, ...]:
            generator = streams(1)

            def draw(count: int) -> torch.Tensor:
                tilt = log_tilt[..., None].expand(-1, -1, count)
                return stable.sample(alpha[..., None], tilt, generator)

            needed = len(noise.quantiles) and not problem.own_scale
            return (correct(draw, math.inf, precise=suffices) if needed else IDENTITY,)

        def copula() -> tuple[Array, ...]:
            if verdict.copula.of_sites:
                return (IDENTITY,)
            law = verdict.copula.at(zone.knots)
            draw = partial(CopulaSampler(law, fit.device).draw, generator=streams(2))
            return (correct(draw, law.extent, precise=not suffices),)

        found = in_threads(lambda job: job(), [copula, emulated, independent])
        return Corrections(*found[1], *found[2], *found[0])


def _side_by_side(parts: list[Corrections], zones: list[Zone]) -> Corrections:
    """Corrections that all of a zone's sites share are averaged over the zones."""
    order = np.argsort(np.concatenate([zone.sites for zone in zones]))

    def join(tables: tuple[Array, ...]) -> Array:
        if all(len(table) == 1 for table in tables):
            return np.asarray(np.mean(tables, axis=0))
        return np.concatenate(tables)[order]

    return Corrections(*map(join, zip(*(vars(part).values() for part in parts), strict=True)))
