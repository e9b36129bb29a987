"""The copula of new events: its shrunk correlation and its departure from the Gaussian.

The copula's rows are the sites or the XVAE's knots. Empirical Bayes shrinks its correlation.
On Fisher's scale, the pairs' sample correlations are split into four parts: their mean by distance,
their change with direction, their mean over neighbouring pairs, and what is left. The last three
are each multiplied by the share of their variance, at that distance, that is not sampling noise.
The noise is measured by a wild bootstrap of the years, which allows for autocorrelation.

`laws.copula` describes the law, and `polynomials` the estimator of the departure's coefficients.
"""

from dataclasses import replace
from functools import partial
from itertools import accumulate

import numpy as np
import torch
from scipy import sparse
from scipy.integrate import cumulative_trapezoid
from scipy.interpolate import BSpline
from scipy.linalg import polar
from scipy.spatial.distance import pdist, squareform
from scipy.special import ndtri

from xvae_xr._util import Array, in_threads
from xvae_xr._util.scores import normal_ranks, normal_to_gumbel
from xvae_xr.dependence.polynomials import LEVELS, Cubics, faded_means
from xvae_xr.dependence.runtime import array
from xvae_xr.dependence.spatial.zones import Zone
from xvae_xr.dependence.state import (
    MOST_AXES,
    NORMAL_GRID,
    TINY,
    UNCERTAIN_AXES,
    Copula,
    Departure,
    Scores,
)
from xvae_xr.dependence.vae.reconstruction import Reconstruction

_NODES = 12  # of the linear splines in distance, at geometrically spaced shares of the pairs
_NEIGHBOURS = 16  # sites within the kernel's width; half or twice as many do equally well
_REPLICATES = (8, 32)  # of the bootstrap; few pairs need many, and can afford them
_OPERATIONS = 2**32  # that the replicates may take between those bounds
_HIGHEST = 0.9999  # correlation, which keeps Fisher's transform finite
_KEPT_VARIANCE = 0.999  # by the factor's columns, since a smooth field then needs far fewer
_NEAR_ZERO = 1e-9  # keeps a variance or a total weight positive

STREAM = 4  # the key of the random streams that fit and score the law of new events
_LARGEST_SCORE = 4.0  # so that a value at an end point of its margin does not swamp the others
_BENT = 4  # leading amplitudes that have a mean; the smaller ones' means are lost in their noise
_LEAST_STEPS = 20  # to fit a departure, with its four polynomials and as many control variates
_LEAST_VARIANCE = 0.05  # that an amplitude keeps, after its mean or its season is taken out

_by_pair = partial(squareform, checks=False)  # lists a matrix's upper triangle


def correlation(scores: Array) -> Array:
    """Correlate each pair of columns about a mean of zero, over the rows where both are present."""
    present = np.isfinite(scores).astype(np.float32)
    scores = np.nan_to_num(scores)
    if present.all():
        norm = np.sqrt(np.sum(scores**2, axis=0))
        scale = np.outer(norm, norm)
    else:
        power = (scores**2).T @ present
        scale = np.sqrt(power * power.T)
    return scores.T @ scores / np.maximum(scale, TINY)


def shrunk_correlation(scores: Array, points: Array, years: Array) -> tuple[Array, float]:
    """Return the shrunk correlation matrix of (step, site) normal scores, and the sample size.

    `years` numbers each step's year. The effective sample size is the inverse of the bootstrap
    variance of Fisher's transform, averaged over the pairs.
    """
    count = len(points)
    present = np.isfinite(scores).astype(np.float32)
    # The precision of Fisher's transform is the count of shared steps, less three.
    weights = (_by_pair(present.T @ present) - 3).clip(0)
    if not weights.any():
        return np.eye(count), float(len(scores))
    weights /= weights.mean()
    pairs = _Pairs(points, weights)

    def fisher(values: Array) -> Array:
        """Return Fisher's transform of each pair's sample correlation."""
        return np.arctanh(_by_pair(correlation(values)).clip(-_HIGHEST, _HIGHEST))

    sample = fisher(scores)
    parts = pairs.split(sample)
    rng = np.random.default_rng(0)
    replicates = int(np.clip(_OPERATIONS / count**2 / (len(scores) + 2 * count), *_REPLICATES))
    noise = np.zeros_like(parts)
    error_variances = []
    for _ in range(replicates):
        # Each year's weight moves by a half, so twice the change is like the sampling error.
        factors = np.sqrt(rng.choice([0.5, 1.5], years.max() + 1)).astype(np.float32)
        error = 2 * (fisher(scores * factors[years, None]) - sample)
        noise += pairs.split(error) ** 2 / replicates
        error_variances.append(np.mean(weights * error**2))

    estimate = parts[0]
    for part, squares, precision in zip(parts[1:], noise[1:], (1, 1, weights), strict=True):
        noise_variance = pairs.by_distance(squares)
        signal = precision * (pairs.by_distance(part**2) - noise_variance).clip(0)
        estimate = estimate + part * signal / (signal + noise_variance + 1e-12)
    matrix = squareform(np.tanh(estimate)) + np.eye(count)
    return matrix, float(np.clip(1 / (np.mean(error_variances) + _NEAR_ZERO), 4, len(scores)))


class _Pairs:
    """Smooths a value for each pair of points by distance, by direction and over nearby pairs."""

    def __init__(self, points: Array, weights: Array) -> None:
        count = len(points)
        self._weights = weights
        lags = pdist(points)
        distance = squareform(lags)
        shares = np.r_[0, np.geomspace(2 / count, 1, _NODES - 1)]
        nodes = np.unique(np.r_[np.quantile(lags, shares[:-1], method="lower"), lags.max() + TINY])
        splines = BSpline.design_matrix(lags, np.r_[nodes[0], nodes, nodes[-1]], 1, True)
        self._splines = splines.astype(np.float32)

        centred = points - points.mean(axis=0)
        plane = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:] @ [1, 1j]
        angle = 2 * np.angle(_by_pair(plane[:, None] - plane)).astype(np.float32)
        waves = [sparse.diags_array(wave(angle)) @ self._splines for wave in (np.cos, np.sin)]
        self._regressions = [
            (design, np.linalg.pinv((design.T * weights @ design).toarray().astype(float), TINY))
            for design in (self._splines, sparse.hstack(waves, "csr"))
        ]

        width = np.sort(distance)[:, min(_NEIGHBOURS, count // 2)].mean() + _NEAR_ZERO
        self._kernel = (np.exp(-((distance / width).clip(max=4) ** 2))).astype(np.float32)
        self._coverage = self._smoothed(weights)

    def split(self, values: Array) -> Array:
        """Split the values into (4, pair) parts: by distance, by direction, local, and the rest."""
        parts = []
        for design, inverse in self._regressions:
            coefficients = inverse @ (design.T @ (self._weights * values))
            parts.append(design @ coefficients.astype(np.float32))
            values = values - parts[-1]
        local = self._smoothed(self._weights * values) / self._coverage
        return np.array([*parts, local, values - local])

    def by_distance(self, values: Array) -> Array:
        """Replace each pair's value by the weighted mean over pairs at about the same distance."""
        totals = self._splines.T @ self._weights + _NEAR_ZERO
        return self._splines @ (self._splines.T @ (self._weights * values) / totals)

    def _smoothed(self, values: Array) -> Array:
        """Sum the values over the pairs whose two ends lie near each pair's, by a kernel."""
        return _by_pair(self._kernel @ squareform(values) @ self._kernel)


def root(matrix: Array) -> Array:
    """Return a (row, rank) factor F such that F Fᵀ is a valid correlation near to `matrix`.

    All eigenvalues are lowered alike until the positive ones have the matrix's trace, which gives
    the nearest valid matrix of that trace. To drop the negative ones alone would add variance, and
    make the fields rough.
    """
    values, vectors = np.linalg.eigh(matrix.astype(float))
    values = values[::-1]
    excess = np.max((np.cumsum(values) - len(values)) / np.arange(1, len(values) + 1))
    values = (values - excess).clip(0)
    enough = 1 + np.searchsorted(np.cumsum(values), _KEPT_VARIANCE * len(values))
    rank = max(enough, MOST_AXES)
    factor = vectors[:, ::-1][:, :rank] * np.sqrt(values[:rank] + _NEAR_ZERO)
    return np.asarray(factor / np.linalg.norm(factor, axis=1, keepdims=True), np.float32)


def aligned(factor: Array, scores: Array, rank: int, rng: np.random.Generator) -> Array:
    """Rotate a zone's factor to (knot, rank), as near as can be to its (step, knot) scores.

    This is the orthogonal Procrustes solution, and keeps the correlation. The columns then stand
    for the record's steps in every zone, so zones that were fitted apart keep the record's
    correlation with each other. What the steps cannot span goes in random, hence local, directions.
    """
    target = 1e-4 * rng.standard_normal((factor.shape[1], rank))
    target[:, : len(scores)] += factor.T @ scores.T
    return factor @ polar(target, "left")[0]


def copula_of_sites(points: Array, record: Scores, days: Scores | None = None) -> Copula:
    """Fit the copula to the sites' normal scores. A daily record also gives those of its `days`.

    The correlation is of the fitted margins' scores, since that of ranks is too low in a short
    record. The departure is of ranks, or a misfit of the margins would pass for one.
    """
    if days is not None and len(days.sites) == len(points):
        record = days
    scores = record.values.clip(-_LARGEST_SCORE, _LARGEST_SCORE)
    scores -= np.nansum(scores, axis=0) / np.isfinite(scores).sum(axis=0).clip(1)
    return with_departure(_shrunk_gaussian(scores, points, record.units), days or record)


def levels_at_knots(fit: Reconstruction, record: Scores) -> Scores:
    """Return the record with the decoded field log S at each of a zone's knots as its values.

    A posterior draw of w itself makes a poor copula, since a knot that its neighbours dominate is
    barely determined. The level of the field at the knot is always well determined.
    """
    mixture = fit.mixture(fit.knots)
    latents = fit.draw(slice(None), STREAM, 1)
    levels = mixture.log_sum(latents) - mixture.log_sum(torch.zeros_like(latents[..., :1]))
    return record.holding(array(mixture.basis.tiles.unpack(levels[0])))


def copula_of_knots(knots: Array, levels: Scores) -> Copula:
    """Fit the copula and its margins to the `levels_at_knots` of one zone."""
    return _with_margins(_shrunk_gaussian(normal_ranks(levels.values), knots, levels.units), levels)


def copula_of_zones(knots: Array, zones: list[Zone], levels: list[Scores]) -> Copula:
    """Fit one copula of all the knots, from the `levels_at_knots` of each zone.

    Each zone's factor is fitted apart and then `aligned`. That bounds the rank of the whole, so
    the cost is linear in the number of knots.
    """
    if len(zones) == 1:
        return copula_of_knots(knots, levels[0])
    rank = max(max(x.values.shape) for x in levels)
    factor = np.empty((len(knots), rank), np.float32)
    values = np.empty((len(levels[0].values), len(knots)), np.float32)

    def fit_zone(number: int) -> float:
        """Fill in the rows of the knots that a zone owns, and return its effective sample size."""
        zone = zones[number]
        scores = normal_ranks(levels[number].values)
        copula = _shrunk_gaussian(scores, knots[zone.knots], levels[number].units)
        of_zone = aligned(copula.factor, scores, rank, np.random.default_rng(number))
        factor[zone.owned] = of_zone[zone.inner]
        values[:, zone.owned] = levels[number].values[:, zone.inner]
        return copula.sample_size

    sample_size = float(np.median(in_threads(fit_zone, range(len(zones)))))
    if rank > len(knots):
        factor = root(factor @ factor.T)
    return _with_margins(Copula.gaussian(factor, sample_size), levels[0].holding(values))


def _shrunk_gaussian(scores: Array, points: Array, years: Array) -> Copula:
    """Fit a Gaussian copula to (step, point) normal scores, with the shrunk correlation."""
    matrix, sample_size = shrunk_correlation(scores, points, years)
    return Copula.gaussian(root(matrix), sample_size)


def _with_margins(copula: Copula, levels: Scores) -> Copula:
    """Add to the knots' Gaussian copula the departure and the quantiles of their `levels`.

    Beyond the record the quantiles go on in a straight line, against Gumbel scores above and normal
    scores below, at the slope of the outer tenth.
    """
    ordered = np.sort(levels.values, axis=0).astype(float)
    count = len(ordered)
    scores = ndtri(np.arange(1, count + 1) / (count + 1))
    tail = max(2, count // 10)
    gumbel = normal_to_gumbel(scores)
    upper = np.polyfit(gumbel[-tail:], ordered[-tail:], 1)[0]
    lower = np.polyfit(scores[:tail], ordered[:tail], 1)[0]
    inside = np.array([np.interp(NORMAL_GRID, scores, column) for column in ordered.T])
    above = np.maximum(normal_to_gumbel(NORMAL_GRID) - gumbel[-1], 0)
    below = np.minimum(NORMAL_GRID - scores[0], 0)
    quantiles = inside + np.outer(upper, above) + np.outer(lower, below)
    return with_departure(replace(copula, levels=quantiles), levels)


def with_departure(copula: Copula, record: Scores) -> Copula:
    """Add to a Gaussian copula the departure that a record of some or all of its rows shows.

    The normal scores of the record's ranks are projected on the copula's EOFs. Steps with no more
    than half the usual count of values are left out.
    """
    record = replace(record, values=normal_ranks(record.values))
    counts = np.isfinite(record.values).sum(axis=1)
    record = record.during(counts > np.median(counts[counts > 0]) / 2)
    present = np.isfinite(record.values)
    scores = np.nan_to_num(record.values)
    loadings = copula.factor @ copula.axes
    # The first group has the larger patterns, which hold half of the variance beside the level's.
    sizes = np.sum(loadings**2, axis=0)
    before = np.cumsum(sizes[1:]) - sizes[1:]
    groups = 1 * (before >= (len(loadings) - sizes[0]) / 2)
    # Further axes would be drawn just as the smaller patterns are, and would only cost time.
    count = max(UNCERTAIN_AXES, 1 + int(np.sum(groups == 0)))
    groups = groups[: count - 1]
    patterns, triangle = np.linalg.qr(loadings[record.sites, : min(count, len(record.sites))])
    patterns *= np.where(np.diag(triangle) < 0, -1, 1)

    first = patterns[:, 0]
    level = scores @ first / (present @ first**2 + TINY)
    rest = (scores - np.outer(level, first)) * present / np.sqrt(present.mean(axis=1))[:, None]
    others = rest @ patterns[:, 1:]
    remainder = ((rest - others @ patterns[:, 1:].T) ** 2).sum(axis=1)

    departure = fit_departure(np.c_[level, others], remainder, groups, record, first**2)
    return replace(copula, axes=copula.axes[:, :count], departure=departure)


def fit_departure(
    amplitudes: Array, remainder: Array, groups: Array, record: Scores, shares: Array
) -> Departure | None:
    """Estimate the means m(ℓ) and variances v(ℓ) of (step, axis) amplitudes, given the first, ℓ.

    `remainder` is each step's sum of squares in all smaller patterns, and `groups` puts each axis
    after the first in group 0 or 1. The `record` has the normal scores behind the amplitudes, and
    `shares` each site's share in the level. The result is None if no term is significant.
    """
    if len(amplitudes) < _LEAST_STEPS or amplitudes.shape[1] < 2:
        return None
    cubics = Cubics(len(amplitudes))
    # Ranks fix the moments of each site, which therefore serve as control variates.
    held = np.nan_to_num(record.values).clip(-cubics.held, cubics.held)
    controls = np.column_stack([x @ shares for x in accumulate([held] * 4, np.multiply)])
    group_of_axis = np.r_[0, 1 + groups]  # the level is a group too
    members = np.eye(3)[group_of_axis[: amplitudes.shape[1]]]

    def energies(amplitudes: Array, remainder: Array) -> Array:
        """Return each group's sum of squares over its mean, less one: (step, group)."""
        sums = amplitudes**2 @ members + np.outer(remainder, [0, 0, 1]) + 1e-4
        return sums / sums.mean(axis=0) - 1

    def coefficients(terms: Array, lowest_degree: int) -> Array:
        """Average (step, series, degree) terms by month, with zeros below the lowest degree."""
        terms[..., :lowest_degree] = 0
        return faded_means(terms, record.units, record.months, controls)

    seasonal = 1 + faded_means(energies(amplitudes, remainder), record.units, record.months)
    seasonal = seasonal.clip(_LEAST_VARIANCE)
    amplitudes = amplitudes / np.sqrt(record.by_step(seasonal) @ members.T)
    remainder = remainder / record.by_step(seasonal)[:, 2]
    spreads = amplitudes[:, :_BENT].std(axis=0) + TINY
    level = normal_ranks(amplitudes[:, :1])[:, 0].astype(float)
    level /= level.std() + TINY
    basis = cubics(level)

    targets = amplitudes[:, :_BENT] / spreads
    targets[:, 0] -= level
    terms = targets[:, :, None] * basis[:, None]
    # The level's law comes from its ranks, through which a step has this further influence.
    integrals = cumulative_trapezoid(cubics(LEVELS), LEVELS, axis=0, initial=0)
    influence = np.column_stack([np.interp(level, LEVELS, x) for x in integrals.T])
    terms[:, 0] += influence - influence.mean(axis=0)
    means = coefficients(terms, 2)

    amplitudes[:, :_BENT] -= spreads * np.einsum("tap,tp->ta", record.by_step(means), basis)
    variances = coefficients(energies(amplitudes, remainder)[:, 1:, None] * basis[:, None], 1)
    if not (means.any() or variances.any() or len(seasonal) > 1):
        return None

    # Pass from orthonormal cubics to powers, with scales c that keep each amplitude's variance.
    months = max(len(means), len(variances), len(seasonal))
    seasonal = seasonal.repeat(months // len(seasonal), axis=0)[..., None]
    scales = np.ones((months, len(group_of_axis)))
    scales[:, : len(spreads)] = np.sqrt((1 - np.sum(means**2, axis=2)).clip(_LEAST_VARIANCE))
    scales[:, :1] *= np.sqrt(seasonal[:, 0])
    means = means @ cubics.coefficients * np.sqrt(seasonal[:, group_of_axis[: len(spreads)]])
    variances = (variances @ cubics.coefficients + cubics.coefficients[0]) * seasonal[:, 1:]
    return Departure(groups, scales, means, variances, cubics.held)
