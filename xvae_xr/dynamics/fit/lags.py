"""The autocorrelation of daily fields by season and by size of pattern.

It is measured as the archive is read, before there are knots, so patterns are the record's own
EOFs. A model keeps it in place of the days.
"""

import itertools
from dataclasses import dataclass

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dynamics.filters import lagged_sums

LAGS = np.array([1, 2, 3, 5, 7, 10, 14, 20, 30, 45, 60, 90, 130, 180, 270, 365, 730])  # days
_SEASONS, _SEASONS_POOLED = 12, 1.2
_SEASONAL_DAYS = 60  # the lag over which a season's own autocorrelation gives way to the year's
_LAST_COMPONENT = 128


@dataclass(frozen=True)
class Lags:
    """Bands of components, largest first."""

    shares: Array  # (band,) of the variance
    correlation: Array  # (season, band, lag)
    pairs: Array  # (lag,)

    @classmethod
    def of(cls, scores: Array, phases: Array) -> "Lags":
        """Measure (day, run, site) normal scores at these shares of the year, with NaN for gaps."""
        known, seen = np.nan_to_num(scores), np.isfinite(scores).any(axis=2, keepdims=True)
        variance, vectors = np.linalg.eigh(np.tensordot(known, known, ((0, 1),) * 2).astype(float))
        variance, vectors = np.maximum(variance[::-1], 0), vectors[:, ::-1].astype(np.float32)
        count = int((variance > 1e-6 * variance[0]).sum())
        edges = np.unique(
            np.minimum([0, *2 ** np.arange(_LAST_COMPONENT.bit_length()), count], count)
        )
        components = np.where(seen, np.tensordot(known, vectors[:, :count], 1), np.nan)
        bands = [components[..., a:b] for a, b in itertools.pairwise(edges)]
        return cls.of_bands(bands, np.add.reduceat(variance, edges[:-1]), scores, phases)

    @classmethod
    def of_bands(cls, series: list[Array], power: Array, scores: Array, phases: Array) -> "Lags":
        """Measure the bands of `series` into which the scores are split, each of this `power`."""
        bands, shares = [_seasonal(x, phases)[0] for x in series], power / power.sum()
        # Gaps roughen the components, but not the sites' own autocorrelation.
        (own, pairs), correlation = _seasonal(scores, phases), np.stack(bands, axis=1)
        for _ in range(6):
            correlation = shifted(correlation, (gap(own, shares @ correlation))[:, None])
        return cls(shares, correlation, pairs)

    def between(self, shares: Array) -> Array:
        """The (season, band, lag) autocorrelation of other bands, which have these shares."""
        own, other = (np.r_[0, np.cumsum(x)] / x.sum() for x in (self.shares, shares + 1e-9))
        overlap = np.diff(np.clip(own, other[:-1, None], other[1:, None]))
        return np.asarray(overlap / overlap.sum(axis=1, keepdims=True) @ self.correlation)


def gap(wanted: Array, found: Array) -> Array:
    """Between correlations, on Fisher's scale."""
    return np.asarray(_fisher(wanted) - _fisher(found))


def shifted(correlation: Array, by: Array) -> Array:
    """On Fisher's scale."""
    return np.asarray(np.tanh(_fisher(correlation) + by))


def _fisher(correlation: Array) -> Array:
    return np.asarray(np.arctanh(np.clip(correlation, -0.9999, 0.9999)))


def _seasonal(values: Array, phases: Array) -> tuple[Array, Array]:
    """(season, lag) correlations, by the season of a pair's middle, and the pairs by lag."""
    *sums, pairs = lagged_sums(values.reshape(len(values), -1), LAGS)
    middle = ((phases + LAGS[:, None] / 730.5) % 1 * _SEASONS).astype(int)
    binned = np.array(
        [[np.bincount(*each, _SEASONS) for each in zip(middle, x, strict=True)] for x in sums]
    )
    apart = (np.arange(_SEASONS)[:, None] - np.arange(_SEASONS) + 6) % _SEASONS - 6
    own, year = (
        x[0] / np.maximum(np.sqrt(x[1] * x[2]), 1e-30)
        for x in (
            binned @ (np.exp(-0.5 * (apart / _SEASONS_POOLED) ** 2) + 1e-4),
            binned.sum(axis=2, keepdims=True),
        )
    )
    return (year + (own - year) * np.exp(-LAGS / _SEASONAL_DAYS)[:, None]).T, pairs.sum(axis=1)
