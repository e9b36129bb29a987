"""Estimating a correlation matrix from a short or ragged record, by empirical Bayes.

On Fisher's scale, the pairs' sample correlations are split into four parts: their mean by distance,
their change with direction, their mean over neighbouring pairs, and what is left. The last three
are each multiplied by the share of their variance, at that distance, that is not sampling noise.
The noise is measured by a wild bootstrap of the years, which allows for autocorrelation.
"""

import numpy as np
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.spatial.distance import cdist

from xvae_xr._util import Array
from xvae_xr.dependence.state import MOST_AXES, TINY

_NODES = 12  # of the linear splines in distance, at geometrically spaced shares of the pairs
_NEIGHBOURS = 16  # sites within the kernel's width; half or twice as many do equally well
_REPLICATES = (8, 32)  # of the bootstrap; few pairs need many, and can afford them
_OPERATIONS = 2**32  # that the replicates may take between those bounds
_HIGHEST = 0.9999  # correlation, which keeps Fisher's transform finite
_KEPT_VARIANCE = 0.999  # by the factor's columns, since a smooth field then needs far fewer
_NEAR_ZERO = 1e-9  # keeps a variance or a total weight positive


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
    upper = np.triu_indices(count, 1)
    # The precision of Fisher's transform is the count of shared steps, less three.
    weights = ((present.T @ present)[upper] - 3).clip(0)
    if not weights.any():
        return np.eye(count), float(len(scores))
    weights /= weights.mean()
    pairs = _Pairs(points, weights)

    def fisher(values: Array) -> Array:
        """Return Fisher's transform of each pair's sample correlation."""
        return np.arctanh(correlation(values)[upper].clip(-_HIGHEST, _HIGHEST))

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
    matrix = pairs.matrix(np.tanh(estimate)) + np.eye(count)
    return matrix, float(np.clip(1 / (np.mean(error_variances) + _NEAR_ZERO), 4, len(scores)))


class _Pairs:
    """Smooths a value for each pair of points by distance, by direction and over nearby pairs."""

    def __init__(self, points: Array, weights: Array) -> None:
        count = len(points)
        self._upper = np.triu_indices(count, 1)
        self._weights = weights
        distance = cdist(points, points)
        lags = distance[self._upper]
        shares = np.r_[0, np.geomspace(2 / count, 1, _NODES - 1)]
        nodes = np.unique(np.r_[np.quantile(lags, shares[:-1], method="lower"), lags.max() + TINY])
        splines = BSpline.design_matrix(lags, np.r_[nodes[0], nodes, nodes[-1]], 1, True)
        self._splines = splines.astype(np.float32)

        centred = points - points.mean(axis=0)
        plane = centred @ np.linalg.eigh(centred.T @ centred)[1][:, -2:] @ [1, 1j]
        angle = 2 * np.angle(plane[self._upper[0]] - plane[self._upper[1]]).astype(np.float32)
        waves = [sparse.diags_array(wave(angle)) @ self._splines for wave in (np.cos, np.sin)]
        self._regressions = [
            (design, np.linalg.pinv((design.T * weights @ design).toarray().astype(float), TINY))
            for design in (self._splines, sparse.hstack(waves, "csr"))
        ]

        width = np.sort(distance)[:, min(_NEIGHBOURS, count // 2)].mean() + _NEAR_ZERO
        self._kernel = (np.exp(-((distance / width).clip(max=4) ** 2))).astype(np.float32)
        self._coverage = self._smoothed(weights)

    def matrix(self, values: Array) -> Array:
        """Arrange a value for each pair as a symmetric matrix with a diagonal of zeros."""
        half = np.zeros(self._kernel.shape, np.float32)
        half[self._upper] = values
        return half + half.T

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
        return (self._kernel @ self.matrix(values) @ self._kernel)[self._upper]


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
    left, _, right = np.linalg.svd(target, full_matrices=False)
    return factor @ left @ right
