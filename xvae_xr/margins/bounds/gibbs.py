"""Drawing censored normal scores, given the other sites and the steps beside.

A dry day is drier where its neighbours and the days around it are dry too. This is stochastic EM
with a Gibbs sampler, under a factor model whose patterns and remainder each follow a first-order
autoregression. The patterns are freed a few at a time, since the sampler moves slowly under many.
"""

import numpy as np
from scipy.signal import lfilter
from scipy.special import ndtr

from xvae_xr._util import Array
from xvae_xr.margins.bounds.support import past_the_limit, truncated

_RANKS = (1, 2, 4, 8, 16, 32, 64)  # the counts of patterns, in turn
_SWEEPS = 4  # with each count
_STEPS_A_PATTERN = 10  # or the patterns would follow the draws' own noise
# Bounds on the remainder's variance and on any autocorrelation keep the conditional laws proper.
_LEAST_REMAINDER = 1e-3
_MOST_MEMORY = 0.99
_SMALL = 1e-6  # keeps weights, precisions and probabilities off zero


def drawn(scores: Array, sides: Array, chance: Array, rng: np.random.Generator) -> Array:
    """Return (step, site) normal scores, with each censored one drawn beyond its limit.

    A censored score is given as its limit, with a side of −1 if it lies below and 1 if above.
    `chance` is each score's probability of being censored, by which steps count less in estimates.
    """
    sampler = _Sampler(scores.astype(np.float32), sides, chance, rng)
    steps, sites = scores.shape
    axes = np.empty((sites, 0), np.float32)
    for rank in np.unique(np.minimum(_RANKS, min(sites - 1, steps // _STEPS_A_PATTERN))).tolist():
        axes = np.c_[axes, rng.standard_normal((sites, rank - axes.shape[1]), np.float32)]
        for _ in range(_SWEEPS):
            # One step of subspace iteration, towards the leading patterns of the present draws.
            axes = np.linalg.qr(sampler.z.T @ (sampler.weights[:, None] * (sampler.z @ axes))).Q
            sampler.sweep(axes)
    return np.where(np.isnan(scores), np.nan, sampler.z)


class _Sampler:
    """The Gibbs sampler's state: the complete (step, site) scores `z`, and their limits."""

    def __init__(
        self, scores: Array, sides: Array, chance: Array, rng: np.random.Generator
    ) -> None:
        """Start each censored score at a depth taken from other steps, with the record's memory."""
        gaps = np.isnan(scores)
        # A gap is a value that is censored at infinity.
        self.sides = np.where(gaps, -1, sides).astype(np.float32)
        self.limits = np.where(gaps, np.inf, scores)
        self.rng = rng
        weights = np.where(gaps, 0, 1 - chance).mean(axis=1) + _SMALL
        weights /= weights.sum()
        self.weights = weights.astype(np.float32)

        self.z = z = past_the_limit(np.nan_to_num(scores), sides)
        memory = float(self._moments(z, pooled=True)[1])
        shocks = z[rng.choice(len(z), len(z), p=weights)] * rng.standard_normal((len(z), 1))
        series = lfilter([1], [1, -memory], shocks + 1e-3 * rng.standard_normal(z.shape), axis=0)
        free = self.sides != 0
        side = self.sides[free]
        depths = ndtr(series / series.std(axis=0))[free].clip(_SMALL, 1 - _SMALL)
        z[free] = truncated(self.limits[free], side, np.where(side < 0, depths, 1 - depths))

    def sweep(self, axes: Array) -> None:
        """Redraw the censored scores of the even steps and then of the odd, given the rest.

        `axes` holds the factor model's orthonormal (site, pattern) loadings. Given both of its
        neighbours, an autoregression with variance v and lag-one correlation ρ has ρ / (1 + ρ²)
        times their sum as its mean, and v (1 − ρ²) / (1 + ρ²) as its variance.
        """
        z = self.z
        sites, rank = axes.shape
        amplitudes = z @ axes
        pattern_variance, pattern_memory = self._moments(amplitudes)
        variance, memory = self._moments(z - amplitudes @ axes.T, pooled=True)  # of the remainder
        variance = np.maximum(variance * sites / (sites - rank), _LEAST_REMAINDER)
        variance = variance * (1 - memory**2) / (1 + memory**2)
        pattern_variance = pattern_variance * (1 - pattern_memory**2) / (1 + pattern_memory**2)
        share = 1 - variance / np.maximum(pattern_variance, variance)  # that is not the remainder's
        spread = np.sqrt(variance)
        pull = memory / (1 + memory**2)
        pattern_pull = pattern_memory / (1 + pattern_memory**2)
        last = len(z) - 1
        for first in (0, 1):
            rows = np.arange(first, len(z), 2)
            beside = z[np.abs(rows - 1)] + z[last - np.abs(last - rows - 1)]  # mirrored at the ends
            mean = pull * beside + (beside @ axes * (pattern_pull - pull)) @ axes.T
            half = slice(first, None, 2)
            self._deepen(half, mean, axes * np.sqrt(share), variance)
            factors = (z[half] - mean) @ axes * share
            factors += np.sqrt(share * variance) * self.rng.standard_normal(
                factors.shape, np.float32
            )
            free = self.sides[half] != 0
            mean = (mean + factors @ axes.T)[free]
            limits = (self.limits[half][free] - mean) / spread
            uniform = 1 - self.rng.random(len(mean), np.float32)
            z[half][free] = mean + spread * truncated(limits, self.sides[half][free], uniform)

    def _deepen(self, half: slice, mean: Array, loadings: Array, variance: float) -> None:
        """Shift all of a step's censored scores by one draw, as a day that is dry all over needs.

        The steps in `half` have this conditional mean, and the precision (I − LL') / variance,
        where L is the loadings.
        """
        z = self.z[half]
        limits = self.limits[half]
        direction = np.where(np.isfinite(limits), self.sides[half], 0)
        rows = np.flatnonzero(direction.any(axis=1))
        direction = direction[rows]
        residuals = (z - mean)[rows]
        along = direction @ loadings
        precision = np.maximum((direction**2).sum(axis=1) - (along**2).sum(axis=1), _SMALL)
        centre = (along * (residuals @ loadings)).sum(axis=1) - (direction * residuals).sum(axis=1)
        centre /= precision
        spread = np.sqrt(variance / precision)
        # No score may come back over its limit.
        room = (self.sides[half] * (limits - z))[rows]
        least = np.where(direction != 0, room, -np.inf).max(axis=1)
        shift = truncated((least - centre) / spread, 1, 1 - self.rng.random(len(rows)))
        z[rows] += direction * (centre + spread * shift)[:, None]

    def _moments(self, series: Array, *, pooled: bool = False) -> tuple[Array, Array]:
        """Return the variance and the lag-one correlation of each column, or of all together."""
        variance = self.weights @ series**2
        lagged = self.weights[1:] @ (series[1:] * series[:-1])
        if pooled:
            variance = variance.mean()
            lagged = lagged.mean()
        return variance, np.clip(lagged / (variance + 1e-9), 0, _MOST_MEMORY)
