"""From (replicate, site) arrays to a trained XVAE."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import torch
from scipy.spatial import KDTree

from xvae_xr._scores import normal_ranks
from xvae_xr._types import Array
from xvae_xr.core import knots as knot_rules
from xvae_xr.core import stable
from xvae_xr.core.basis import tile_size
from xvae_xr.core.calibration import IDENTITY, emulation_corrections, prior_correction
from xvae_xr.core.copula import CopulaSampler
from xvae_xr.core.copula_fit import fit_copula
from xvae_xr.core.encoders import DenseEncoder
from xvae_xr.core.network import Network
from xvae_xr.core.noise import frechet_white
from xvae_xr.core.noise_fit import fit_noise
from xvae_xr.core.reconstruction import Reconstruction, encode, unobserved
from xvae_xr.core.runtime import array, stream, tensor
from xvae_xr.core.state import Architecture, Corrections, Fitted, Progress, Snapshot
from xvae_xr.core.tiles import Tiles, bisect
from xvae_xr.core.training import Schedule, Trainer, strata

_SAMPLED_FIELDS = 200
_FEWEST_SAMPLED_SITES, _SITES_PER_KNOT = 4096, 24


@dataclass(frozen=True)
class Problem:
    """The arrays to fit."""

    points: Array  # (site, axis)
    sphere: bool
    fields: Array  # (replicate, site) Gumbel scores, or log x if `own_scale`; NaN for gaps
    own_scale: bool
    covariates: Array  # (replicate, covariate), standardised


@dataclass(frozen=True)
class Options:
    """The choices that shape a fit. Given knot positions and radii stay fixed."""

    knots: Array | int | None
    radius: Array | None
    noise: str
    schedule: Schedule
    seed: int


def train(
    problem: Problem,
    options: Options,
    device: torch.device,
    *,
    show: bool = False,
    resume: Snapshot | None = None,
    keep: Callable[[Callable[[], Snapshot], bool], None] | None = None,
) -> tuple[Network, Progress]:
    """Start a network, or take up a snapshot, and maximise the ELBO.

    After each round `keep` gets the means to take a snapshot, and whether it is the last.
    """
    if resume is None:
        network = start(problem, options, device)
    else:
        network = Network.restore(resume.design, resume.weights, device)
    sites = _training_sites(problem, network.design)
    tiles, fields = network.tiles(problem.points[sites]), problem.fields[:, sites]
    trainer = Trainer(network, tiles, fields, problem.covariates, options.schedule, options.seed)
    if resume is not None:
        trainer.resume(resume)

    def after_round() -> None:
        if keep is not None:
            keep(trainer.snapshot, trainer.progress.finished)

    with torch.enable_grad():
        trainer.run(show=show, after_round=after_round)
    return network, trainer.progress


def _training_sites(problem: Problem, design: Architecture) -> Array | slice:
    """All sites, or an even sample where each knot has far more than its fit needs.

    No weight belongs to a site, so the trained encoder then reads them all.
    """
    count = max(_FEWEST_SAMPLED_SITES, _SITES_PER_KNOT * len(design.knots))
    if count >= len(problem.points) or design.own_scale or design.dense_slots:
        return slice(None)
    order = np.concatenate(bisect(problem.points, 8))
    return np.asarray(order[np.linspace(0, len(order) - 1, count).astype(int)])


@torch.no_grad()
def start(problem: Problem, options: Options, device: torch.device) -> Network:
    """An untrained network, with knots and starting values taken from the data."""
    points, paper = problem.points, options.schedule.paper
    rng = np.random.default_rng([options.seed, 0])
    sample = problem.fields[np.sort(rng.permutation(len(problem.fields))[:_SAMPLED_FIELDS])]
    scores = normal_ranks(sample)
    if isinstance(options.knots, np.ndarray):
        knots = options.knots
    else:
        count = options.knots or knot_rules.choose_count(points, scores, rng)
        knots = knot_rules.place(points, sample if problem.own_scale else scores, count, rng)
        if problem.sphere:
            knots = knot_rules.onto_sphere(knots, points)
    radius = knot_rules.starting_radius(points, knots)
    if options.radius is not None:
        radius = knot_rules.checked_radius(points, knots, options.radius)
    design = Architecture(
        knots,
        radius,
        problem.sphere,
        move_knots=not (paper or isinstance(options.knots, np.ndarray)),
        learn_radius=not paper and options.radius is None,
        covariates=problem.covariates.shape[1],
        own_scale=problem.own_scale,
        dense_slots=0,
    )
    # The noise's share of the variance is about α².
    alpha = float(np.clip(math.sqrt(knot_rules.unexplained(points, knots, scores)), 0.12, 0.6))
    if paper:
        tiles = Tiles(points, tile_size(len(points), len(knots)), device)
        design = replace(design, dense_slots=len(tiles.site))
    network = Network(design, stream(device, options.seed, 0), alpha)
    if problem.own_scale:
        # Between neighbours, log x differs by α₀ times a logistic variable.
        neighbour = KDTree(points).query(points, k=[min(2, len(points))])[1][:, 0]
        alpha0 = np.nanmedian(np.abs(sample - sample[:, neighbour])) / math.log(3)
        network.centre.fill_(float(np.nanmedian(sample)))
        network.log_alpha0.fill_(math.log(alpha0 if alpha0 > 0 else 0.25))
    if isinstance(network.encoder, DenseEncoder):
        prior = network.decoder.prior(tensor(problem.covariates[:1], device))
        basis = network.basis(network.cover(tiles))
        network.encoder.project(network.evidence(basis, tiles.pack(problem.fields)[None], prior)[0])
    return network


@torch.no_grad()
def complete(
    network: Network,
    progress: Progress,
    problem: Problem,
    options: Options,
    tick: Callable[[], object] = lambda: None,
) -> Fitted:
    """Encode the record, then fit the noise, the copula and the corrections to the margins."""
    device, seed = network.move.device, options.seed
    knots, radius = (array(x).astype(np.float64) for x in (network.knots(), network.radius()))
    basis = network.basis(network.tiles(problem.points).cover(knots, radius))
    covariates = problem.covariates
    middle = np.zeros(covariates.shape[1])
    typical = Reconstruction(network, basis, problem.fields, middle)
    steps = encode(network, basis, problem.fields, covariates)
    if not all(np.isfinite(values).all() for values in vars(steps).values()):
        raise FloatingPointError(
            "the trained model gives non-finite parameters for some time steps. Check the "
            "fields for wild values and that `kind` describes them."
        )
    tick()

    noise = frechet_white(problem.points.shape[1])
    if options.noise != "white":
        noise = fit_noise(typical, knots, radius, correlated=options.noise != "auto", seed=seed)
    tick()

    verdict = fit_copula(typical, knots, radius, noise, seed)
    tick()

    generator = stream(device, seed, 5)
    emulated = elsewhere = independent = IDENTITY
    if not (problem.own_scale or options.schedule.paper):
        parts = [typical]
        if len(middle):
            parts = [
                Reconstruction(network, basis, problem.fields[rows], covariates[rows].mean(axis=0))
                for rows in strata(covariates)
            ]
        emulated, elsewhere = emulation_corrections(parts, noise, generator)
    alpha, log_tilt = typical.prior
    if len(noise.quantiles) and not problem.own_scale:
        independent = prior_correction(
            basis,
            typical.prior,
            noise,
            lambda count: stable.sample(
                alpha, log_tilt[..., None].expand(-1, -1, count), generator
            ),
            precise=verdict.independent_suffices,
        )
    sampler = CopulaSampler(verdict.copula, device)
    copula = prior_correction(
        basis,
        typical.prior,
        noise,
        lambda count: sampler.draw(count, generator),
        precise=not verdict.independent_suffices,
    )
    tick()

    alpha0, log_tau = network.noise_scale()
    return Fitted(
        design=network.design,
        weights=network.weights(),
        knots=knots,
        radius=radius,
        alpha0=float(alpha0),
        tau=math.exp(float(log_tau)),
        steps=steps,
        typical=unobserved(network, middle[None]),
        noise=noise,
        corrections=Corrections(emulated, elsewhere, independent, copula),
        progress=progress,
        **verdict._asdict(),
    )
