"""The one rule that chooses the law of new events: a log score on blocks of years left out.

The score is of whether none, one or both of a pair of sites pass a level. The copulas are fitted
anew without each block. The XVAE, and with it the paper's prior, is trained only once.
"""

import math
from collections import Counter
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist
from torch import Tensor

from xvae_xr._util import Array, in_threads
from xvae_xr._util.scores import normal_ranks, uniform_ranks
from xvae_xr.dependence.calibrate.copula import (
    STREAM,
    copula_of_knots,
    copula_of_sites,
    copula_of_zones,
    correlation,
    levels_at_knots,
    root,
)
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.laws.noise import Noise, near
from xvae_xr.dependence.runtime import array
from xvae_xr.dependence.spatial.zones import Zone, clustered_sample
from xvae_xr.dependence.state import Copula, NoiseLaw, Problem, Scores, Skill
from xvae_xr.dependence.vae.reconstruction import Reconstruction

MOST_ROWS = 2048  # sites, or independent knots, since their EOFs take the cube of that count
_LEAST_KNOTS = 5  # with fewer, the error of the knots' correlation is too little of the field's
_FOLDS = 5  # blocks of years
_ZONES = 3  # of a wide domain that are scored
_ANCHORS = 48  # sites of a zone that are scored, each with its nearest sites of these ranks
_RANKS = [1, 2, 4, 10]
_LEVELS = np.array([0.2, 0.8, 0.95])[:, None, None]
_DRAWS = 4096  # fields that stand for a law, of which ten have two independent sites above 0.95


def choose_law(
    problem: Problem, fit: Reconstruction, zones: list[Zone], noise: NoiseLaw
) -> tuple[Copula, Skill | None]:
    """Score the copula of the sites, that of the knots and the paper's prior, by cross-validation.

    Return the better copula, fitted to the whole record, and the mean scores, which a single site
    lacks. `fit` is the trained model, with the prior that new events would take.
    """
    points = fit.points
    knots = fit.knots
    at_sites = len(points) <= MOST_ROWS and not fit.network.architecture.as_published
    at_knots = len(knots) >= _LEAST_KNOTS or not at_sites
    possible = {"sites": at_sites, "knots": at_knots, "prior": at_knots and len(knots) <= MOST_ROWS}
    laws = [law for law in possible if possible[law]]
    levels = in_threads(lambda zone: levels_at_knots(fit.at(zone), problem.record), zones)

    totals: dict[str, Any] = Counter()  # whose `update` adds
    record = problem.days or problem.record
    stride = -(-len(zones) // _ZONES)
    for zone, zone_levels in zip(zones[::stride], levels[::stride], strict=True):
        columns = np.flatnonzero(np.isin(record.sites, zone.sites))
        if len(columns) > _ANCHORS * len(_RANKS):
            columns = columns[clustered_sample(points[record.sites[columns]], _ANCHORS, _RANKS)]
        if len(columns) > 1:
            sample = fit.at(zone._replace(sites=record.sites[columns]))
            observed = record.holding(record.values[:, columns])
            for scores in _cross_validate(laws, sample, observed, zone_levels, noise):
                totals.update(scores)

    form = max((law for law in laws if law != "prior"), key=totals.__getitem__)
    if form == "sites":
        copula = copula_of_sites(points, problem.record, problem.days)
    else:
        copula = copula_of_zones(knots, zones, levels)
    if not totals["pairs"]:
        return copula, None
    sums = totals[form], totals.get("prior", np.nan), totals["gaussian"]
    return copula, Skill(*(total / totals["pairs"] for total in sums))


def _cross_validate(
    laws: list[str], fit: Reconstruction, record: Scores, levels: Scores, law: NoiseLaw
) -> list[dict[str, float]]:
    """Return each law's total log score on each block of years, in one zone.

    "gaussian" is the score of the plain sample correlation, and "pairs" the weighted count of the
    outcomes. All laws draw from the same random numbers, so that chance does not rank them.
    """
    points = fit.points
    mixture = fit.mixture(points)
    tiles = mixture.basis.tiles
    noise = Noise(near(law, points), tiles).draw(_DRAWS, fit.stream(STREAM, 0))
    ranks = uniform_ranks(record.values)
    weights = _pair_weights(points)

    def decode(latents: Tensor, extent: float) -> Tensor:
        """Turn (1, knot, field) latents into (field, site) values of log v."""
        return tiles.unpack(mixture.log_sum(latents, extent)[0].add_(noise))

    def chances_under(copula: Copula) -> Array:
        """Estimate the `joint_chances` of the sites from draws of a copula."""
        drawn = CopulaSampler(copula, tiles.device).draw(_DRAWS, fit.stream(STREAM, 2))
        fields = drawn.T if copula.of_sites else decode(drawn[None], copula.extent)
        return joint_chances(array(fields))

    of_prior = {}
    if "prior" in laws:
        latents = fit.prior().draw(_DRAWS, fit.stream(STREAM, 3))
        of_prior["prior"] = joint_chances(array(decode(latents, math.inf)))

    def score_block(fold: int) -> dict[str, float]:
        """Fit the copulas without one block of years, and score every law on that block."""
        training = record.during(_folds(record) != fold)
        sample = correlation(normal_ranks(training.values))
        np.fill_diagonal(sample, 1)
        copulas = {"gaussian": Copula.gaussian(root(sample), len(training.values))}
        if "sites" in laws:
            copulas["sites"] = copula_of_sites(points, training)
        if "knots" in laws:
            copulas["knots"] = copula_of_knots(fit.knots, levels.during(_folds(levels) != fold))
        chances = of_prior | {name: chances_under(copula) for name, copula in copulas.items()}
        counts = pair_counts(ranks[_folds(record) == fold]) * weights
        scores = {name: log_score(chances[name], counts) for name in chances}
        return scores | {"pairs": float(counts.sum())}

    return in_threads(score_block, np.unique(_folds(record)).tolist())


def _folds(record: Scores) -> Array:
    """Return the number of each step's block of consecutive years."""
    return record.units * _FOLDS // (record.units.max() + 1)


def _pair_weights(points: Array) -> Array:
    """Weigh each site's kth nearest neighbour by 1/k, so that every scale counts alike."""
    distance = cdist(points, points)
    np.fill_diagonal(distance, -1)
    order = distance.argsort(axis=1, kind="stable").argsort(axis=1)
    return np.where(order > 0, 1 / np.maximum(order, 1), 0)


def pair_counts(ranks: Array) -> Array:
    """Count the steps at which none, one or both of two sites pass a level: (3, level, site, site).

    The `ranks` are (step, site) uniform scores, with NaN for gaps.
    """
    present = np.isfinite(ranks).astype(np.float32)
    above = (ranks > _LEVELS).astype(np.float32)
    both = above.mT @ above
    first = above.mT @ present - both
    one = first + first.mT
    return np.array([present.T @ present - one - both, one, both])


def joint_chances(fields: Array) -> Array:
    """Estimate the chance of each outcome of `pair_counts` from (field, site) draws of a law.

    The outcome in which one site passes is counted for either site, so it has half the chance.
    """
    series = np.ascontiguousarray(fields.T)
    cuts = np.sort(series)[:, (_LEVELS.ravel() * len(fields)).astype(int)]
    above = (series >= cuts.T[..., None]).astype(np.float32)
    single = above.sum(axis=2)[..., None]
    both = above @ above.mT
    one = (single + single.mT) / 2 - both
    # Half a draw is added to each of the four outcomes, so that none is taken to be impossible.
    return (np.array([len(fields) - 2 * one - both, one, both]) + 0.5) / (len(fields) + 2)


def log_score(chances: Array, counts: Array) -> float:
    """Return Σ count × log(chance / chance for independent sites), over the pairs' outcomes."""
    independent = np.array([_LEVELS**2, _LEVELS * (1 - _LEVELS), (1 - _LEVELS) ** 2])
    return float(np.sum(counts * np.log(chances / independent)))
