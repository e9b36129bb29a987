"""Fitting the law of new events: at the sites themselves, or at the XVAE's knots."""

from dataclasses import replace

import numpy as np
import torch
from scipy.special import ndtri

from xvae_xr._util import Array, in_threads
from xvae_xr._util.scores import normal_ranks, normal_to_gumbel
from xvae_xr.dependence.calibrate.correlation import aligned, root, shrunk_correlation
from xvae_xr.dependence.calibrate.departure import with_departure
from xvae_xr.dependence.runtime import array, stream
from xvae_xr.dependence.spatial.basis import Basis, Mixture
from xvae_xr.dependence.spatial.zones import Zone
from xvae_xr.dependence.state import NORMAL_GRID, Copula, Scores
from xvae_xr.dependence.vae.reconstruction import Reconstruction

STREAM = 4  # the key of the random streams that fit and score the law of new events
_LARGEST_SCORE = 4.0  # so that a value at an end point of its margin does not swamp the others


def ranked(record: Scores) -> Scores:
    """Give the normal scores of the record's ranks, with its columns numbered as they stand."""
    return replace(record, sites=np.arange(len(record.sites)), values=normal_ranks(record.values))


def shrunk_gaussian(scores: Scores, points: Array) -> Copula:
    """Fit the Gaussian copula to normal scores at these points."""
    matrix, sample_size = shrunk_correlation(scores.values, points, scores.units)
    return Copula.gaussian(root(matrix), sample_size)


def copula_of_sites(points: Array, record: Scores, days: Scores | None = None) -> Copula:
    """Fit the law to the sites' normal scores, and to those of all `days` as far as they were read.

    The correlation is of the fitted margins' scores, since that of ranks is too low in a short
    record. The departure is of ranks, or a misfit of the margins would pass for one.
    """
    if days is not None and len(days.sites) == len(points):
        return copula_of_sites(points, days)
    scores = record.values.clip(-_LARGEST_SCORE, _LARGEST_SCORE)
    scores -= np.nansum(scores, axis=0) / np.isfinite(scores).sum(axis=0).clip(1)
    copula = shrunk_gaussian(replace(record, values=scores), points)
    if days is None:
        return with_departure(copula, ranked(record))
    return with_departure(copula, replace(days, values=normal_ranks(days.values)))


class Latents:
    """One zone's record at its knots.

    The posterior w itself makes a poor copula, since a knot that its neighbours dominate is barely
    determined. The level of the field at the knot is always well determined, and stands in for it.
    """

    def __init__(self, fit: Reconstruction, record: Scores, seed: int) -> None:
        self._knots = fit.knots
        basis = Basis.at(fit.knots, fit.knots, fit.radius, fit.device)
        mixture = Mixture(basis, fit.prior.alpha)
        latent = fit.draw(np.arange(len(fit.fields)), stream(fit.device, seed, STREAM, 1))
        relative = mixture.log_sum(latent) - mixture.log_sum(torch.zeros_like(latent[..., :1]))
        levels = array(basis.cover.tiles.unpack(relative[0]))
        self.record = replace(record, sites=np.arange(len(fit.knots)), values=levels)

    def gaussian(self, steps: Array) -> Copula:
        """Fit the Gaussian copula to these steps."""
        record = self.record.during(steps)
        copula = shrunk_gaussian(ranked(record), self._knots)
        return replace(copula, levels=_quantiles(record.values))

    def copula(self, steps: Array) -> Copula:
        """Fit the whole law to these steps."""
        return with_departure(self.gaussian(steps), ranked(self.record.during(steps)))


def copula_of_knots(latents: list[Latents], zones: list[Zone]) -> Copula:
    """Fit the law zone by zone. Its rank is bounded, so its cost is linear in the knots."""
    steps = np.arange(len(latents[0].record.values))
    if len(zones) == 1:
        return latents[0].copula(steps)
    rank = max(max(x.record.values.shape) for x in latents)
    count = 1 + max(zone.knots.max() for zone in zones)
    factor = np.empty((count, rank), np.float32)
    levels = np.empty((count, len(NORMAL_GRID)))
    scores = np.empty((len(steps), count), np.float32)

    def fill(number: int) -> float:
        zone = zones[number]
        copula = latents[number].gaussian(steps)
        assert copula.levels is not None
        ranks = normal_ranks(latents[number].record.values)
        rows = np.searchsorted(zone.knots, zone.own)
        factor[zone.own] = aligned(copula.factor, ranks, rank, np.random.default_rng(number))[rows]
        levels[zone.own] = copula.levels[rows]
        scores[:, zone.own] = ranks[:, rows]
        return copula.sample_size

    sample_size = float(np.median(in_threads(fill, range(len(zones)))))
    if rank > count:
        factor = root(factor @ factor.T)
    copula = replace(Copula.gaussian(factor, sample_size), levels=levels)
    return with_departure(copula, replace(latents[0].record, sites=np.arange(count), values=scores))


def _quantiles(levels: Array) -> Array:
    """Each column's quantiles at `NORMAL_GRID`: (knot, node).

    Beyond the record they go on in a straight line, against Gumbel scores above and
    normal scores below, at the slope of the outer tenth.
    """
    count = len(levels)
    ordered = np.sort(levels, axis=0).astype(np.float64)
    scores = ndtri(np.arange(1, count + 1) / (count + 1))
    tail = max(2, count // 10)
    gumbel = normal_to_gumbel(scores)
    grid = normal_to_gumbel(NORMAL_GRID)
    upper = np.polyfit(gumbel[-tail:], ordered[-tail:], 1)[0]
    lower = np.polyfit(scores[:tail], ordered[:tail], 1)[0]
    inside = np.array([np.interp(NORMAL_GRID, scores, column) for column in ordered.T])
    above = np.maximum(grid - gumbel[-1], 0)
    below = np.minimum(NORMAL_GRID - scores[0], 0)
    return np.asarray(inside + np.outer(upper, above) + np.outer(lower, below))
