"""Estimating the noise ε, so that emulated sites exceed together as often as observed ones.

Its margin is that of the residuals log v − log S. Its amplitude, nugget and reach are estimated
together by simulated minimum distance (McFadden 1989), with χ as the matched statistic.
"""

from dataclasses import replace

import numpy as np
from scipy.optimize import least_squares
from scipy.spatial import KDTree
from scipy.special import ndtr
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr._util.scores import normal_to_gumbel
from xvae_xr.dependence.laws.noise import Noise, frechet_white
from xvae_xr.dependence.runtime import array
from xvae_xr.dependence.spatial.chi import Exceedances
from xvae_xr.dependence.spatial.knots import thin
from xvae_xr.dependence.spatial.zones import bisect, even_sample
from xvae_xr.dependence.state import NORMAL_GRID, NoiseLaw, Seas
from xvae_xr.dependence.vae.reconstruction import Reconstruction

_STREAM = 3  # the key of the random streams
_MOST_SITES = 2000  # and fields that are emulated, so that the cost is the same for any record
_MOST_FIELDS = 512
# Each site is paired with its neighbours of these ranks, which tell the reach, and with four more
# out to so many knots' worth of sites, which tell how much the noise dilutes dependence.
_NEAR_RANKS = [1, 2, 4, 8, 20]
_FAR_KNOTS = 50
_LEVELS = np.array([0.8, 0.95])  # of χ
_GUMBEL = normal_to_gumbel(NORMAL_GRID)  # the quantiles of the paper's log ε
_CENTRAL = np.abs(NORMAL_GRID) <= 2.5  # the quantiles from 0.6% to 99.4%
_FRECHET_WITHIN = 0.2  # the gap in those that still counts as the paper's law
_WHITE_BELOW = 0.12  # the correlation of nearest neighbours' residuals that still counts as white
_LEAST_BEYOND = 30  # residuals beyond a quantile, for it to be estimated
_CENTRES_PER_REACH = 2.5
_SHORTEST_REACH = 1.5  # in site spacings
_LONGEST_REACH = 0.6  # in basis radii, since the knots absorb anything broader
_AMPLITUDE_WITHIN = 0.35  # of one
_PENALTY = 0.01  # the root mean square error in χ that weighs as much as a unit change of amplitude
_LEAST_NUGGET = 0.1  # a smaller one is dropped, since it would only be speckle and slow the draws
_STEP = 0.1  # of the finite differences, which must be wide since χ is a count
_TRIALS = 3  # of the Gauss–Newton method, the start included; more do not lower the error


def fit_noise(fit: Reconstruction, *, correlated: bool) -> NoiseLaw:
    """Return the paper's noise if a zone's residuals are white and Gumbel, else a fitted law.

    `correlated` asks for smooth noise even where the residuals are white.
    """
    sites, pairs = _pairs(fit.points, len(fit.knots))
    emulations = Emulations(fit, sites, _MOST_FIELDS)
    residuals = emulations.residuals()
    quantiles = _quantiles(residuals)
    paper = frechet_white(fit.points.shape[1])
    # The mean absolute difference between neighbours, against that between different fields.
    gaps = np.abs(residuals[:, pairs[0]] - residuals[:, pairs[1]])
    beside = np.nansum(gaps) / max(np.isfinite(gaps).sum(), 1)  # stations may never overlap
    correlation = 1 - (beside / np.nanmean(np.abs(np.diff(residuals, axis=0)))) ** 2
    smooth = len(sites) > 1 and (correlated or correlation > _WHITE_BELOW)
    tolerance = max(_FRECHET_WITHIN, _LEAST_BEYOND / np.sqrt(np.isfinite(residuals).sum()))
    if not smooth and np.abs(quantiles - _GUMBEL)[_CENTRAL].max() <= tolerance:
        return paper

    mean = np.nanmean(residuals)
    shortest = _SHORTEST_REACH * _spacing(fit.points)
    span = np.log(max(_LONGEST_REACH * np.median(fit.radius) / shortest, 2))
    observed = _chi(emulations.observed, pairs)
    weights = np.sqrt((1 - _LEVELS) / np.mean(1 - _LEVELS) / observed.size)  # as the exceedances

    def law_of(parameters: Array) -> NoiseLaw:
        """Make the law of an amplitude and, if smooth, 1 + nugget and 1 + log(reach / shortest)."""
        law = replace(paper, quantiles=mean + parameters[0] * (quantiles - mean))
        if not smooth:
            return law
        nugget = float(parameters[1] - 1)
        law = replace(law, nugget=nugget * (nugget > _LEAST_NUGGET))
        return _with_reach(law, fit.points, shortest * np.exp(parameters[2] - 1))

    def errors(parameters: Array) -> Array:
        """Return the weighted errors in χ of emulations as long as the record, and the penalty."""
        emulated = np.mean([_chi(x, pairs) for x in emulations.draw(law_of(parameters))], axis=0)
        return np.append(weights * (emulated - observed), _PENALTY * (parameters[0] - 1))

    # Each row has a parameter's lower bound, start and upper bound. None may be near zero, since
    # the finite differences are relative.
    ranges = [[1 - _AMPLITUDE_WITHIN, 1, 1 + _AMPLITUDE_WITHIN]]
    if smooth:
        ranges += [[1, 2 - np.clip(2 * correlation, 0, 1), 2], [1, 1 + 2 * span / 3, 1 + span]]
    lower, start, upper = np.transpose(ranges)
    estimate = least_squares(
        errors, start, bounds=(lower, upper), method="dogbox", diff_step=_STEP, max_nfev=_TRIALS
    )
    return law_of(estimate.x)


class Emulations:
    """Emulates a record at some of a zone's sites under any noise, from fixed random numbers.

    About `count` fields are drawn: a short record is repeated, and a long one thinned. `observed`
    holds the (step, site) fields that are emulated.
    """

    def __init__(self, fit: Reconstruction, sites: Array, count: int) -> None:
        self._fit = fit
        steps = np.arange(0, len(fit.fields), -(-len(fit.fields) // count))
        self.observed = fit.fields[np.ix_(steps, sites)]
        mixture = fit.mixture(fit.points[sites])
        self.basis = mixture.basis
        latents = fit.draw(np.tile(steps, count // len(steps)), _STREAM, 0)
        self._log_sum = mixture.log_sum(latents)[0]

    def draw(self, law: NoiseLaw) -> Array:
        """Return (repeat, step, site) emulations of log v = log S + log ε."""
        generator = self._fit.stream(_STREAM, 1)
        noise = Noise(law, self.basis.tiles).draw(self._log_sum.shape[1], generator)
        return self._as_records(noise.add_(self._log_sum))

    def residuals(self) -> Array:
        """Return log v − log S as (field, site). Under the paper's model it is white and Gumbel."""
        read = self._fit.network.reader(self.basis, self._fit.prior())
        log_v = self.basis.tiles.apply(lambda fields: read(fields).log_v, self.observed)
        return np.concatenate(log_v - self._as_records(self._log_sum))

    def _as_records(self, values: Tensor) -> Array:
        """Turn (slot, field) values into (repeat, step, site), with the record's gaps."""
        records = array(self.basis.tiles.unpack(values)).reshape(-1, *self.observed.shape)
        return records + 0 * self.observed


def _pairs(points: Array, knots: int) -> tuple[Array, Array]:
    """Choose a sample of sites, and pair evenly spread anchors among them with their neighbours.

    The pairs are (1 + rank, anchor) numbers within the sample: the anchors, then their partners.
    """
    nearest = _NEAR_RANKS[-1]
    farthest = max(min(_FAR_KNOTS * len(points) / knots, len(points) / 2), 2 * nearest)
    ranks = np.r_[0, _NEAR_RANKS, np.geomspace(nearest, farthest, 5)[1:].astype(int)]
    ranks = ranks[ranks < len(points)] if len(points) > 1 else np.zeros(2, int)
    anchors = points
    if len(points) > _MOST_SITES:
        anchors = points[even_sample(points, _MOST_SITES // len(ranks))]
    return np.unique(KDTree(points).query(anchors, 1 + ranks)[1].T, return_inverse=True)


def _chi(fields: Array, pairs: Array) -> Array:
    """Estimate χ of (step, site) fields, pooled over the `_pairs` of each rank: (rank, level)."""
    events = Exceedances(fields, _LEVELS)
    counts = [events.counts(pairs[0], partners) for partners in pairs[1:]]
    both, first = np.count_nonzero(counts, axis=(3, 4)).swapaxes(0, 1)
    return both / first.clip(1)


def _quantiles(residuals: Array) -> Array:
    """Return the residuals' quantiles at `NORMAL_GRID`, with Gumbel tails beyond the data."""
    values = residuals[np.isfinite(residuals)]
    known = ndtr(-np.abs(NORMAL_GRID)) >= np.clip(_LEAST_BEYOND / len(values), 5e-4, 0.25)
    excess = np.quantile(values, ndtr(NORMAL_GRID[known])) - _GUMBEL[known]
    return _GUMBEL + np.interp(NORMAL_GRID, NORMAL_GRID[known], excess)


def _spacing(points: Array) -> float:
    """Return the median distance between nearest neighbours, or else any positive distance."""
    gaps = KDTree(points).query(points, k=[min(2, len(points))])[0]
    return float(np.median(gaps) or gaps.max() or 1)


def _with_reach(law: NoiseLaw, points: Array, reach: float) -> NoiseLaw:
    """Give a law this reach, and centres thinned in step with it so that it costs no more."""
    centres = thin(np.random.default_rng(0).permutation(points), reach / _CENTRES_PER_REACH)
    return replace(law, reach=float(reach), centres=centres)


def joined(laws: list[NoiseLaw], zones: list[Array]) -> NoiseLaw:
    """Join the laws of several zones, each with its (site, axis) points, into one law with `Seas`.

    The zones share their mean quantiles, on which each zone's are regressed for a shift and scale.
    """
    if len(laws) == 1 or not any(len(law.quantiles) for law in laws):
        return laws[0]
    quantiles = np.array([law.quantiles if len(law.quantiles) else _GUMBEL for law in laws])
    shared = quantiles.mean(axis=0)
    amplitude, shift = np.polyfit(shared[_CENTRAL], quantiles[:, _CENTRAL].T, 1)
    if any(len(law.centres) for law in laws):  # white zones then need centres too, where they blend
        laws = [
            law if len(law.centres) else _with_reach(law, points, 2 * _spacing(points))
            for law, points in zip(laws, zones, strict=True)
        ]
    nugget = np.array([law.nugget for law in laws])
    reaches = np.concatenate([law.reaches for law in laws])
    centres = np.concatenate([law.centres for law in laws])
    order = np.concatenate(bisect(centres, 256)) if len(centres) else slice(None)  # for patches
    middles = np.array([points.mean(axis=0) for points in zones])
    seas = Seas(middles, nugget, shift, amplitude, reaches[order])
    reach = float(np.mean([law.reach for law in laws]))
    return NoiseLaw(reach, float(nugget.mean()), centres[order], shared, seas)
