"""The one rule that chooses the law of new events: a proper score on years left out.

The copulas are fitted anew without each block of years. The XVAE, and with it the paper's prior, is
trained only once.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xvae_xr._util import Array, in_threads
from xvae_xr._util.scores import normal_ranks, uniform_ranks
from xvae_xr.dependence.calibrate.copula import Latents, copula_of_knots, copula_of_sites
from xvae_xr.dependence.calibrate.correlation import correlation, root
from xvae_xr.dependence.calibrate.skill import (
    Decoder,
    draw,
    joint_chances,
    log_score,
    pair_counts,
    pair_weights,
)
from xvae_xr.dependence.runtime import array
from xvae_xr.dependence.spatial.zones import Zone, even_sample
from xvae_xr.dependence.state import Copula, NoiseLaw, Scores, Skill
from xvae_xr.dependence.vae.fitting import Problem
from xvae_xr.dependence.vae.reconstruction import Reconstruction

MOST_ROWS = 2048  # sites, or independent knots, since their EOFs take the cube of that count
_LEAST_KNOTS = 5  # with fewer, the error of the knots' correlation is too little of the field's
_FOLDS = 5  # blocks of years
_ZONES = 3  # of a wide domain that are scored
_ANCHORS = 48  # sites of a zone that are scored, each with its nearest sites of these ranks
_RANKS = [1, 2, 4, 10]


class Choice(NamedTuple):
    """The better form of the copula, and whether the paper's prior is better still."""

    copula: Copula
    independent: bool
    skill: Skill | None


@dataclass(frozen=True)
class Contest:
    """The candidates for the law of new events, given a trained XVAE."""

    problem: Problem
    fit: Callable[[Zone], Reconstruction]
    zones: list[Zone]
    noise: NoiseLaw
    untilted: Array  # (knot,) whether the paper's prior takes γ as zero
    needs_decoder: bool  # as the paper's preset does, and fields on the model's own scale
    seed: int

    def choose(self) -> Choice:
        """Score the copulas of the sites and of the knots and the paper's prior; fit the best."""
        record = self.problem.record
        latents = in_threads(lambda zone: Latents(self.fit(zone), record, self.seed), self.zones)
        stride = -(-len(self.zones) // _ZONES)
        folds = [
            fold
            for zone, knots in zip(self.zones[::stride], latents[::stride], strict=True)
            for fold in self._scored(zone, knots)
        ]
        weight = sum(count for count, _ in folds)
        skills = {law: sum(x[law] for _, x in folds) / (weight or 1) for law in self._candidates}

        form = max((law for law in skills if law in ("sites", "knots")), key=skills.__getitem__)
        if form == "sites":
            copula = copula_of_sites(self.problem.points, record, self.problem.days)
        else:
            copula = copula_of_knots(latents, self.zones)
        skill = Skill(skills[form], skills.get("prior", np.nan), skills["gaussian"])
        return Choice(copula, skill.prior > skill.copula, skill if weight else None)

    @property
    def _candidates(self) -> list[str]:
        """Name the laws that can be had at this size, and the plain Gaussian copula."""
        knots = len(self.untilted)
        at_sites = len(self.problem.points) <= MOST_ROWS and not self.needs_decoder
        decoded = knots >= _LEAST_KNOTS or not at_sites
        possible = {"sites": at_sites, "knots": decoded, "prior": decoded and knots <= MOST_ROWS}
        return [*filter(possible.__getitem__, possible), "gaussian"]

    def _scored(self, zone: Zone, latents: Latents) -> list[tuple[float, dict[str, float]]]:
        """Give each block's weighted count of pairs in a zone, and each law's total score."""
        problem = self.problem
        record = problem.days or problem.record
        columns = np.flatnonzero(np.isin(record.sites, zone.sites))
        if len(columns) < 2:
            return []
        record = record.at(columns[_probed(problem.points[record.sites[columns]])])
        points = problem.points[record.sites]
        fit = self.fit(zone)
        decoder = Decoder(fit, np.searchsorted(zone.sites, record.sites), self.noise, self.seed)
        ranks = uniform_ranks(record.values)
        weights = pair_weights(points)
        fixed = {}
        if "prior" in self._candidates:
            fixed["prior"] = joint_chances(decoder.of_prior(self.untilted[zone.knots]))

        def refitted(law: str, fold: int) -> Array:
            """Give the pairs' chances under a law that is fitted without this block."""
            if law == "knots":
                copula = latents.copula(_folds(problem.record) != fold)
                return joint_chances(decoder.of_copula(copula))
            training = record.during(_folds(record) != fold)
            copula = copula_of_sites(points, training) if law == "sites" else _plain(training)
            return joint_chances(array(draw(copula, fit.device, self.seed)).T)

        def left_out(fold: int) -> tuple[float, dict[str, float]]:
            counts = pair_counts(ranks[_folds(record) == fold]) * weights
            chances = fixed | {x: refitted(x, fold) for x in self._candidates if x not in fixed}
            return float(counts.sum()), {law: log_score(x, counts) for law, x in chances.items()}

        return in_threads(left_out, np.unique(_folds(record)).tolist())


def _plain(record: Scores) -> Copula:
    """Fit the Gaussian copula with the sample correlation of the ranks' normal scores."""
    sample = correlation(normal_ranks(record.values))
    np.fill_diagonal(sample, 1)
    return Copula.gaussian(root(sample), len(record.values))


def _folds(record: Scores) -> Array:
    return np.asarray(record.units * _FOLDS // (record.units.max() + 1))


def _probed(points: Array) -> Array:
    """Number a sample of the points that has pairs at all distances, the shortest included."""
    if len(points) <= _ANCHORS * len(_RANKS):
        return np.arange(len(points))
    anchors = points[even_sample(points, _ANCHORS)]
    return np.unique(KDTree(points).query(anchors, k=_RANKS)[1])
