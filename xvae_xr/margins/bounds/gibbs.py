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

_RANKS, _SWEEPS = (1, 2, 4, 8, 16, 32, 64), 4  # patterns, and sweeps with each count
_STEPS_A_PATTERN = 10  # or the patterns would follow the draws' own noise
_LEAST_LEFT, _MOST_MEMORY = 1e-3, 0.99  # which keep the conditional laws proper


def drawn(scores: Array, sides: Array, chance: Array, rng: np.random.Generator) -> Array:
    """Redraw the (step, site) scores that are censored, each of which is that of its limit.

    `chance` is that of being censored, by which steps count less in the estimates.
    """
    found = _Sampler(scores.astype(np.float32), sides, chance, rng).run()
    return np.where(np.isnan(scores), np.nan, found)


class _Sampler:
    def __init__(
        self, scores: Array, sides: Array, chance: Array, rng: np.random.Generator
    ) -> None:
        gaps = np.isnan(scores)
        # A gap is a value that is censored at infinity.
        self._sides = np.where(gaps, -1, sides).astype(np.float32)
        self._limits = np.where(gaps, np.float32(np.inf), scores)
        self._rng = rng
        weights = np.where(gaps, 0, 1 - chance).mean(axis=1) + 1e-6
        self._weights = (weights / weights.sum()).astype(np.float32)
        self._z = self._start(past_the_limit(np.nan_to_num(scores), sides), weights / weights.sum())

    def run(self) -> Array:
        """Give the scores after the last sweep."""
        z = self._z
        most = min(self._z.shape[1] - 1, len(self._z) // _STEPS_A_PATTERN)
        axes = np.empty((z.shape[1], 0), np.float32)
        for rank in sorted({min(x, most) for x in _RANKS}):
            more = self._rng.standard_normal((len(axes), rank - axes.shape[1]), np.float32)
            axes = np.c_[axes, more]
            for _ in range(_SWEEPS):
                axes = np.linalg.qr(z.T @ (self._weights[:, None] * (z @ axes)))[0]
                self._sweep(axes)
        return z

    def _start(self, expected: Array, weights: Array) -> Array:
        """Take the depths from a series of other steps' fields, with the record's memory."""
        rng = self._rng
        memory = float(self._moments(expected, together=True)[1])
        other = expected[rng.choice(len(expected), len(expected), p=weights)]
        other = other * rng.standard_normal((len(other), 1)) + 1e-3 * rng.standard_normal(
            other.shape
        )
        other = lfilter([1], [1, -memory], other, axis=0)
        depths = ndtr(other / other.std(axis=0)).clip(1e-6, 1 - 1e-6)
        free = self._sides != 0
        side = self._sides[free]
        shares = np.where(side < 0, depths[free], 1 - depths[free])
        expected[free] = truncated(self._limits[free], side, shares)
        return expected

    def _moments(self, series: Array, *, together: bool = False) -> tuple[Array, Array]:
        """Give the variance and the lag-one correlation of each series, or of them all."""
        variance = self._weights @ series**2
        lagged = self._weights[1:] @ (series[1:] * series[:-1])
        variance, lagged = (x.mean() if together else x for x in (variance, lagged))
        return variance, np.clip(lagged / (variance + 1e-9), 0, _MOST_MEMORY)

    def _sweep(self, axes: Array) -> None:
        """Draw the even steps given the odd ones, and then the odd given the even."""
        z = self._z
        rng = self._rng
        sites, rank = axes.shape
        amplitudes = z @ axes
        size, memory = self._moments(amplitudes)
        left, own = self._moments(z - amplitudes @ axes.T, together=True)
        left = max(left * sites / (sites - rank), _LEAST_LEFT) * (1 - own**2) / (1 + own**2)
        share = 1 - left / np.maximum(size * (1 - memory**2) / (1 + memory**2), left)
        pull = memory / (1 + memory**2)
        own = own / (1 + own**2)
        for first in (0, 1):
            rows = np.arange(first, len(z), 2)
            beside = z[np.abs(rows - 1)] + z[np.minimum(rows + 1, len(z) - 2 + (rows < len(z) - 1))]
            mean = own * beside + (beside @ axes * (pull - own)) @ axes.T
            values = z[first::2]
            sides = self._sides[first::2]
            limits = self._limits[first::2]
            self._deepen(values, sides, limits, mean, axes * np.sqrt(share), left)
            shared = (values - mean) @ axes * share
            shared += np.sqrt(share * left) * rng.standard_normal(shared.shape, np.float32)
            free = sides != 0
            mean = (mean + shared @ axes.T)[free]
            spread = np.sqrt(left)
            shares = 1 - rng.random(len(mean), np.float32)
            values[free] = mean + spread * truncated(
                (limits[free] - mean) / spread, sides[free], shares
            )

    def _deepen(
        self, values: Array, sides: Array, limits: Array, mean: Array, axes: Array, left: float
    ) -> None:
        """Move all of a step's censored scores together, as a day that is dry everywhere needs."""
        way = np.where(np.isfinite(limits), sides, 0)
        rows = np.flatnonzero(way.any(axis=1))
        way = way[rows]
        gaps = (values - mean)[rows]
        along = way @ axes
        precision = np.maximum((way**2).sum(axis=1) - (along**2).sum(axis=1), 1e-6)
        centre = ((along * (gaps @ axes)).sum(axis=1) - (way * gaps).sum(axis=1)) / precision
        room = np.where(
            way != 0, way * (np.where(way != 0, limits[rows], 0) - values[rows]), -np.inf
        )
        spread = np.sqrt(left / precision)
        shares = 1 - self._rng.random(len(rows))
        moved = centre + spread * truncated((room.max(axis=1) - centre) / spread, 1, shares)
        values[rows] += way * moved[:, None]
