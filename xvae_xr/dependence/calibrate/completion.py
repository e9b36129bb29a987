"""From a trained network to the whole fitted dependence. A wide domain is fitted zone by zone."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.stats import chi2

from xvae_xr._util import Array
from xvae_xr.dependence.calibrate.choice import choose_law
from xvae_xr.dependence.calibrate.corrections import (
    IDENTITY,
    emulation_correction,
    uniform_correction,
)
from xvae_xr.dependence.calibrate.noise import fit_noise, joined
from xvae_xr.dependence.laws.noise import frechet_white
from xvae_xr.dependence.laws.stable import tilt_interval
from xvae_xr.dependence.spatial.zones import Zone
from xvae_xr.dependence.state import Corrections, Fitted, LatentSteps, Problem, Progress
from xvae_xr.dependence.vae.fitting import Options
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.reconstruction import Reconstruction, encode, unobserved


def complete(
    network: Network,
    progress: Progress,
    problem: Problem,
    options: Options,
    tick: Callable[[], object],
) -> Fitted:
    """Encode the record, then fit the noise, the law of new events and the margins' corrections.

    `tick` is called after each of those three. All are fitted at the mean of the covariates.
    """
    knots, radius = network.placed()
    middle = np.zeros_like(problem.covariates)
    at_middle = _encode(network, problem, middle)
    steps = _encode(network, problem, problem.covariates) if middle.shape[1] else at_middle
    untilted = _may_be_untilted(at_middle) & (not network.architecture.as_published)
    record = problem.fields, at_middle
    trained = Reconstruction(network, problem.points, knots, radius, *record, options.seed)
    decoder = replace(trained, fields=np.empty((0, len(problem.points))))  # for new events
    with_new_prior = replace(decoder, steps=at_middle.untilted(untilted))
    zones = trained.zones()

    noise = frechet_white(problem.points.shape[1])
    if options.noise != "white":
        laws = trained.by_zone(partial(fit_noise, correlated=options.noise != "auto"), zones)
        noise = joined(laws, [problem.points[zone.sites] for zone in zones])
    tick()

    copula, skill = choose_law(problem, with_new_prior, zones, noise)
    independent = skill is not None and skill.prior > skill.copula
    tick()

    def make_uniform(fit: Reconstruction, precise: bool) -> Array:
        """Compute each zone's `uniform_correction` for one law of the latents, and join them."""
        correct = partial(uniform_correction, noise=noise, precise=precise)
        return _by_site(fit.by_zone(correct, zones), zones)

    emulated = [IDENTITY]
    of_prior = of_copula = IDENTITY
    if not network.architecture.as_published:
        emulated = trained.by_zone(partial(emulation_correction, noise=noise), zones)
    if len(noise.quantiles) and not problem.own_scale:
        of_prior = make_uniform(with_new_prior, independent)
    if not copula.of_sites:
        of_copula = make_uniform(replace(decoder, copula=copula), not independent)
    corrections = Corrections(_by_site(emulated, zones), np.mean(emulated, 0), of_prior, of_copula)
    tick()

    alpha0, log_tau = network.noise_scale()
    return Fitted(
        network.architecture,
        network.weights(),
        knots,
        radius,
        alpha0=float(alpha0),
        tau=math.exp(float(log_tau)),
        steps=steps,
        typical=unobserved(network, middle[:1]),
        untilted=untilted,
        noise=noise,
        copula=copula,
        corrections=corrections,
        independent=independent,
        skill=skill,
        progress=progress,
    )


def _encode(network: Network, problem: Problem, covariates: Array) -> LatentSteps:
    """Encode the record's fields under (step, covariate) values, and check the result is finite."""
    steps = encode(network, problem.points, problem.fields, covariates, covariates)
    if not all(np.isfinite(values).all() for values in vars(steps).values()):
        raise FloatingPointError(
            "the trained model gives non-finite parameters for some time steps. Check the "
            "fields for wild values and that `kind` describes them."
        )
    return steps


def _may_be_untilted(steps: LatentSteps) -> Array:
    """Mark the knots whose 95% interval for γ reaches zero, as in `Emulator.process`.

    A γ of zero makes dependence last into the tail, but its estimate is never quite zero.
    """
    tilt = np.exp(steps.margin_log_tilt[0].astype(float))
    return tilt_interval(tilt, steps.margin_alpha[0], len(steps.mean), chi2.ppf(0.95, 1))[0] == 0


def _by_site(tables: list[Array], zones: list[Zone]) -> Array:
    """Join the zones' corrections, each of which has a row for every site or one for them all."""
    if len(tables) == 1:
        return tables[0]
    by_site = np.empty((sum(len(zone.sites) for zone in zones), IDENTITY.size), np.float32)
    for table, zone in zip(tables, zones, strict=True):
        by_site[zone.sites] = table
    return by_site
