"""Starting an XVAE from (replicate, site) arrays, and training it."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from scipy.spatial import KDTree

from xvae_xr._util import Array, in_threads
from xvae_xr._util.parallel import in_workers
from xvae_xr._util.scores import normal_ranks
from xvae_xr.dependence.runtime import stream, tensor
from xvae_xr.dependence.spatial import knots as knot_rules
from xvae_xr.dependence.spatial.basis import Basis
from xvae_xr.dependence.spatial.zones import Zone, bisect, even_sample, regions, zones
from xvae_xr.dependence.state import Architecture, Problem, Progress, Snapshot
from xvae_xr.dependence.vae.layers import DenseEncoder
from xvae_xr.dependence.vae.network import Network
from xvae_xr.dependence.vae.training import Keeper, Schedule, Trainer

_SAMPLED_FIELDS = 200  # that choose the knots and the starting values
_SITES_AT_ONCE = 2**15  # that choose their knots together
# The automatic count of knots, and so the cost, is at most a constant plus a share of the sites.
_FREE_KNOTS = 3000
_SITES_A_FURTHER_KNOT = 32
_IF_FIXED = 3  # times as many knots, if they cannot move; what they miss passes for white noise
_START_ALPHA = (0.12, 0.6)  # the least and the most
# Smooth fields start nearer to where their fits end, which saves rounds of training. These shifts
# apply in full up to the first starting α, and fade out at the second.
_SMOOTH_TO_NOISY = (0.15, 0.35)
_LESS_TILT = 1.5  # in log γ^α
_MORE_STRETCH = 1.0
_LEAST_FREEDOM = 0.2  # residual degrees of freedom per site, if knots are about as many as sites
_FALLBACK_ALPHA0 = 0.25  # as in the paper's simulations, where neighbours tell nothing of it
# Training reads so many sites for each knot, but no fewer in all than the second number.
_SITES_PER_KNOT = 12
_FEWEST_SAMPLED_SITES = 4096
# Above both of these counts, two blocks that train side by side are worth their seam.
_SITES_TO_SPLIT = 2000
_KNOTS_TO_SPLIT = 100
_KNOTS_A_BLOCK = 300
_KNOTS_ON_A_GPU = 5000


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
    show: bool = False,
    resume: Snapshot | None = None,
    keep: Keeper | None = None,
) -> tuple[Network, Progress]:
    """Start a network, or take up a snapshot, maximise the ELBO, and return the network frozen.

    After each round, `keep` gets a function that takes a snapshot, and whether training is over.
    """
    if resume:
        network = Network(resume.architecture, stream(device))
    else:
        network = _start(problem, options, device)
    blocks = _blocks(problem.points, network)
    trainer = Trainer(network, problem, blocks, options.schedule, options.seed)
    if resume:
        trainer.resume(resume)
    trainer.run(show, keep)
    return network.requires_grad_(False), trainer.progress


def _blocks(points: Array, network: Network) -> list[Zone]:
    """Split the domain into zones that train side by side, each on an even sample of its sites.

    No weight of the default encoder belongs to a site, so once trained it reads them all. The
    paper's encoder, and a fit on the model's own scale, train on every site.
    """
    architecture = network.architecture
    knots = architecture.knots
    if architecture.as_published:
        return zones(points, knots, architecture.radius, _KNOTS_ON_A_GPU)
    most = _KNOTS_A_BLOCK if network.device.type == "cpu" else _KNOTS_ON_A_GPU
    if most == _KNOTS_A_BLOCK and len(points) > _SITES_TO_SPLIT and len(knots) > _KNOTS_TO_SPLIT:
        most = min(most, math.ceil(len(knots) / 2))
    per_knot = max(_FEWEST_SAMPLED_SITES / len(knots), _SITES_PER_KNOT)
    return [
        Zone(sites[even_sample(points[sites], round(per_knot * len(interior)))], near, interior)
        for sites, near, interior in zones(points, knots, architecture.radius, most)
    ]


def _place_knots(problem: Problem, sample: Array, count: int | None, options: Options) -> Array:
    """Place `count` knots, or as many as the `sample` of fields needs: (knot, axis).

    A wide domain is cut into parts, each of which chooses its knots or takes an equal share.
    """
    total = len(problem.points)
    parts = bisect(problem.points, _SITES_AT_ONCE)
    if len(parts) == 1 or (count or total) < _KNOTS_TO_SPLIT * len(parts):
        parts = [np.arange(total)]
    shares = np.diff(np.linspace(0, count or 0, len(parts) + 1).round()).astype(int)

    def task(part: int) -> Callable[[], Array]:
        points = problem.points[parts[part]]
        most = len(points) * (_FREE_KNOTS / total + 1 / _SITES_A_FURTHER_KNOT)
        rng = np.random.default_rng([options.seed, 0, part])
        fields = points, sample[:, parts[part]], problem.own_scale
        return partial(_knots_of_part, *fields, shares[part], most, options.schedule.paper, rng)

    knots = np.concatenate(in_workers(operator.call, range(len(parts)), task))
    return knot_rules.onto_sphere(knots, problem.points) if problem.sphere else knots


def _knots_of_part(
    points: Array,
    values: Array,
    own_scale: bool,
    count: int,
    most: float,
    fixed: bool,
    rng: np.random.Generator,
) -> Array:
    """Place `count` knots, or with 0 up to `most` by the need of the (field, site) values."""
    scores = normal_ranks(values)
    if not count:
        count = knot_rules.choose_count(points, scores, rng, most)
        count = max(count, min(_IF_FIXED * count, len(points) // 2)) if fixed else count
    return knot_rules.place(points, values if own_scale else scores, count, rng)


def _starting_alpha(points: Array, knots: Array, radius: Array, sample: Array) -> Array:
    """Return a starting α for each knot, since the noise's share of the variance is about α².

    That share is what a linear fit on the basis leaves in the knot's zone, per degree of freedom.
    """
    alpha = np.empty(len(knots))

    def measure(zone: Zone) -> None:
        scores = normal_ranks(sample[:, zone.sites])
        share = knot_rules.unexplained(points[zone.sites], knots[zone.knots], scores)
        freedom = max(1 - len(zone.owned) / len(zone.sites), _LEAST_FREEDOM)
        alpha[zone.owned] = math.sqrt(share / freedom)

    in_threads(measure, zones(points, knots, radius, 2 * _KNOTS_A_BLOCK))
    return alpha.clip(*_START_ALPHA)


@torch.no_grad()
def _start(problem: Problem, options: Options, device: torch.device) -> Network:
    """Build an untrained network, with knots and starting values taken from the data."""
    points = problem.points
    paper = options.schedule.paper
    rng = np.random.default_rng([options.seed, 0])
    sample = problem.fields[np.sort(rng.permutation(len(problem.fields))[:_SAMPLED_FIELDS])]
    knots = options.knots
    if not isinstance(knots, np.ndarray):
        knots = _place_knots(problem, sample, knots, options)
    if options.radius is None:
        radius = knot_rules.starting_radius(points, knots)
    else:
        radius = knot_rules.checked_radius(points, knots, options.radius)
    basis = Basis.at(points, knots, radius, device) if paper else None
    architecture = Architecture(
        knots,
        radius,
        problem.sphere,
        move_knots=not paper and knots is not options.knots,
        learn_radius=not paper and options.radius is None,
        covariates=problem.covariates.shape[1],
        own_scale=problem.own_scale,
        dense_slots=len(basis.tiles.site) if basis else 0,
        regions=np.empty((0, 0)) if paper or problem.own_scale else regions(knots, problem.sphere),
    )
    network = Network(architecture, stream(device, options.seed, 0))
    alpha = _starting_alpha(points, knots, radius, sample)
    network.decoder.start_at(tensor(alpha, device))
    if not architecture.as_published:
        smooth = tensor(np.interp(alpha, _SMOOTH_TO_NOISY, (1, 0)), device)
        network.decoder.tilt.sub_(_LESS_TILT * smooth)
        network.stretch.add_(_MORE_STRETCH * smooth * architecture.learn_radius)
    if problem.own_scale:
        # Between neighbours, log x differs by α₀ times a logistic variable, of median size log 3.
        neighbour = KDTree(points).query(points, k=[min(2, len(points))])[1][:, 0]
        alpha0 = np.nanmedian(np.abs(sample - sample[:, neighbour])) / math.log(3)
        network.centre.fill_(np.nanmedian(sample))
        network.log_alpha0.fill_(math.log(alpha0 if alpha0 > 0 else _FALLBACK_ALPHA0))
    if basis and isinstance(network.encoder, DenseEncoder):
        read = network.reader(basis, network.decoder.prior(tensor(problem.covariates[:1], device)))
        network.encoder.start_at(read(basis.tiles.pack(problem.fields)[None]))
    return network
