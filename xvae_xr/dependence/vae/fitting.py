"""From (replicate, site) arrays to a trained network."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import torch
from scipy.spatial import KDTree

from xvae_xr._util import Array, in_threads, one_thread
from xvae_xr._util.scores import normal_ranks
from xvae_xr.dependence.runtime import stream, tensor
from xvae_xr.dependence.spatial import knots as knot_rules
from xvae_xr.dependence.spatial.basis import tile_size
from xvae_xr.dependence.spatial.tiles import Tiles
from xvae_xr.dependence.spatial.zones import Zone, bisect, even_sample, regions, zones
from xvae_xr.dependence.state import Architecture, Progress, Scores, Snapshot
from xvae_xr.dependence.vae.encoders import DenseEncoder
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.training import Schedule, Trainer

_SAMPLED_FIELDS = 200
_FEWEST_SAMPLED_SITES = 4096
_SITES_PER_KNOT = 12
_SITES_TO_SPLIT, _KNOTS_TO_SPLIT = 2000, 100  # from which two blocks are worth their seam
_KNOTS_A_BLOCK = 300
_KNOTS_ON_A_GPU = 5000
_SITES_A_SEA = 2**15  # that choose their knots together
_FREE_KNOTS, _SITES_A_FURTHER_KNOT = 3000, 32  # bound the automatic count, and so the cost
_IF_FIXED = 3  # times as many knots, if they cannot move; what they miss passes for white noise
_SMOOTH, _NOISY = 0.15, 0.35  # α
_LESS_TILT = -1.5
_MORE_STRETCH = 1.0


@dataclass(frozen=True)
class Problem:
    """The arrays to fit."""

    points: Array  # (site, axis)
    sphere: bool
    fields: Array  # (replicate, site) Gumbel scores, or log x if `own_scale`; NaN for gaps
    own_scale: bool
    covariates: Array  # (replicate, covariate), standardised
    record: Scores  # the same fields, with their months and years
    days: Scores | None  # of a daily record: all its days, at the sites that it follows


@dataclass(frozen=True)
class Options:
    """The choices that shape a fit. Given knot positions and radii stay fixed."""

    knots: Array | int | None
    radius: Array | None
    noise: str
    schedule: Schedule
    seed: int


@one_thread()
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
        network = Network.restore(resume.architecture, resume.weights, device)
    blocks = _blocks(problem.points, network.architecture, device)
    arrays = problem.points, problem.fields, blocks, problem.covariates
    trainer = Trainer(network, *arrays, options.schedule, options.seed)
    if resume is not None:
        trainer.resume(resume)

    def after_round() -> None:
        if keep is not None:
            keep(trainer.snapshot, trainer.progress.finished)

    trainer.run(show=show, after_round=after_round)
    return network, trainer.progress


def _blocks(points: Array, architecture: Architecture, device: torch.device) -> list[Zone]:
    """The zones that train side by side, each on an even sample of its sites if it has many.

    No weight belongs to a site, so the trained encoder then reads them all.
    """
    knots = architecture.knots
    exact = architecture.own_scale or architecture.dense_slots
    most = _KNOTS_ON_A_GPU
    if device.type == "cpu" and not exact:
        halves = len(points) > _SITES_TO_SPLIT and len(knots) > _KNOTS_TO_SPLIT
        most = min(_KNOTS_A_BLOCK, -(-len(knots) // (2 if halves else 1)))
    found = zones(points, knots, architecture.radius, most)
    if exact:
        return found
    share = max(_FEWEST_SAMPLED_SITES / len(knots), _SITES_PER_KNOT)
    return [
        zone._replace(
            sites=zone.sites[even_sample(points[zone.sites], round(share * len(zone.own)))]
        )
        for zone in found
    ]


def _place_knots(problem: Problem, sample: Array, options: Options) -> Array:
    """Give each sea as many knots as it needs, or its share of the count that is asked for."""
    count = cast(int | None, options.knots)
    seed = options.seed
    seas = bisect(problem.points, _SITES_A_SEA)
    total = len(problem.points)
    if len(seas) == 1 or (count or total) < _KNOTS_TO_SPLIT * len(seas):
        seas = [np.arange(total)]
    shares = np.diff(np.round(np.linspace(0, count or 0, len(seas) + 1))).astype(int)

    def place(number: int) -> Array:
        points = problem.points[seas[number]]
        values = sample[:, seas[number]]
        scores = normal_ranks(values)
        rng = np.random.default_rng([seed, 0, number])
        most = len(points) * (_FREE_KNOTS / total + 1 / _SITES_A_FURTHER_KNOT)
        own = shares[number] or knot_rules.choose_count(points, scores, rng, most)
        if options.schedule.paper and count is None:
            own = max(own, min(_IF_FIXED * own, len(points) // 2))
        knots = knot_rules.place(points, values if problem.own_scale else scores, own, rng)
        return knot_rules.onto_sphere(knots, points) if problem.sphere else knots

    return np.concatenate(in_threads(place, range(len(seas))))


def _starting_alpha(points: Array, knots: Array, radius: Array, sample: Array) -> Array:
    """For each knot. The noise's share of the variance is about α²."""
    alpha = np.full(len(knots), _SMOOTH)

    def measure(zone: Zone) -> None:
        scores = normal_ranks(sample[:, zone.sites])
        left = knot_rules.unexplained(points[zone.sites], knots[zone.knots], scores)
        alpha[zone.own] = math.sqrt(left / max(1 - len(zone.own) / len(zone.sites), 0.2))

    in_threads(measure, zones(points, knots, radius, 2 * _KNOTS_A_BLOCK))
    return np.clip(alpha, 0.12, 0.6)


@torch.no_grad()
@one_thread()
def start(problem: Problem, options: Options, device: torch.device) -> Network:
    """An untrained network, with knots and starting values taken from the data."""
    points = problem.points
    paper = options.schedule.paper
    rng = np.random.default_rng([options.seed, 0])
    sample = problem.fields[np.sort(rng.permutation(len(problem.fields))[:_SAMPLED_FIELDS])]
    knots = options.knots
    if not isinstance(knots, np.ndarray):
        knots = _place_knots(problem, sample, options)
    radius = knot_rules.starting_radius(points, knots)
    if options.radius is not None:
        radius = knot_rules.checked_radius(points, knots, options.radius)
    free = (
        not (paper or isinstance(options.knots, np.ndarray)),
        not paper and options.radius is None,
    )
    inputs = problem.covariates.shape[1], problem.own_scale
    architecture = Architecture(knots, radius, problem.sphere, *free, *inputs, dense_slots=0)
    if not (paper or problem.own_scale):
        architecture = replace(architecture, regions=regions(knots, problem.sphere))
    alpha = _starting_alpha(points, knots, radius, sample)
    if paper:
        tiles = Tiles(points, tile_size(len(points), len(knots)), device)
        architecture = replace(architecture, dense_slots=len(tiles.site))
    network = Network(architecture, stream(device, options.seed, 0), float(alpha.mean()))
    if len(architecture.regions):
        network.decoder.start_regions(tensor(alpha, device))
    if not (paper or problem.own_scale):  # where fits of smooth fields end up
        smooth = tensor(np.clip((_NOISY - alpha) / (_NOISY - _SMOOTH), 0, 1), device)
        network.decoder.tilt.add_(_LESS_TILT * smooth)
        network.stretch.add_(_MORE_STRETCH * smooth * architecture.learn_radius)
    if problem.own_scale:
        # Between neighbours, log x differs by α₀ times a logistic variable.
        neighbour = KDTree(points).query(points, k=[min(2, len(points))])[1][:, 0]
        alpha0 = np.nanmedian(np.abs(sample - sample[:, neighbour])) / math.log(3)
        network.centre.fill_(float(np.nanmedian(sample)))
        network.log_alpha0.fill_(math.log(alpha0 if alpha0 > 0 else 0.25))
    if isinstance(network.encoder, DenseEncoder):
        prior = network.decoder.prior(tensor(problem.covariates[:1], device))
        basis = network.basis(tiles.cover(*network.reach()))
        network.encoder.project(network.evidence(basis, tiles.pack(problem.fields)[None], prior)[0])
    return network
