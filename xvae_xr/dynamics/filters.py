"""Linear filters that give normal series a memory, and keep their variance at one.

A series is white noise, plus a part that only neighbouring steps share, as maxima do when an event
straddles them, plus autoregressions that decay at fixed rates. Any weights on those make a valid
autocorrelation, however gappy the record that they were fitted to.

It is run in innovations form, y = σ e + Σ h x, where each state x is a decaying sum of the past
innovations e. The states have the same law whatever σ and h are, so those can follow the season.
A step takes one normal draw, and the same filter forecasts from observations.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls

from xvae_xr._util import Array

_LEAST_WHITE = 1e-3


class Timescales(NamedTuple):
    """What differs between paths of months and of days."""

    decays: Array  # a step; 0 stands for the neighbours' part
    rounding: tuple[float, ...]  # decays that may also smooth the slower ones
    span: int  # steps that are drawn at once
    history: int  # steps that an outlook reads


MONTHS = Timescales(np.array([0, 0.3, 0.5, 0.65, 0.77, 0.87, 0.95]), (), 1, 24)
DAYS = Timescales(
    np.array([0, 0.3, 0.55, 0.75, 0.87, 0.94, 0.975, 0.99, 0.997]), (0.3, 0.55), 32, 128
)


@dataclass(frozen=True)
class Filters:
    """One filter for each band of series, at the middle of each equal season of the year."""

    decay: Array  # (part,)
    terms: Array  # (season, band, part + 1): h, then σ

    @classmethod
    def of(cls, weights: Array, decays: Array) -> "Filters":
        """The steady Kalman filters of (season, band, part) shares of the variance."""
        used = weights.any(axis=(0, 1)) | (decays == 0)
        weights, decays = weights[..., used], decays[used]
        lag_one, covariance = weights * _lag_one(decays), np.zeros((*weights.shape, len(decays)))
        # Faurre's recursion, on all filters at once, takes 0.6 of the time of SciPy's solver.
        for _ in range(int(10 / (1 - decays.max())) + 500):
            link = lag_one - decays * covariance.sum(axis=-1)
            variance = 1 - covariance.sum(axis=(-2, -1))[..., None]
            covariance *= np.outer(decays, decays)
            covariance += link[..., None] * (link / variance)[..., None, :]
        return cls(decays, np.concatenate([link, variance], axis=-1) / np.sqrt(variance))

    @property
    def covariance(self) -> Array:
        """Of the states."""
        return np.asarray(1 / (1 - np.outer(self.decay, self.decay)))

    def at(self, phases: Array) -> tuple[Array, Array]:
        """h as (band, step, part) and σ as (band, step), at these shares of the year."""
        place, seasons = phases * len(self.terms) - 0.5, len(self.terms)
        before, share = np.floor(place).astype(int), (place % 1)[:, None, None]
        terms = (
            self.terms[before % seasons] * (1 - share) + self.terms[(before + 1) % seasons] * share
        )
        h, spread = terms[..., :-1].swapaxes(0, 1), terms[..., -1].T
        size = np.sqrt(spread**2 + np.sum(h @ self.covariance * h, axis=-1))
        return h / size[..., None], spread / size

    def autocorrelation(self, lags: Array, year: float) -> Array:
        """(band, lag) over the whole of a year of so many steps."""
        phases = (np.arange(24) + 0.25) / 24
        h, spread = self.at(phases)
        link = spread[..., None] + self.decay * (h @ self.covariance)
        later = (self.at(phases + lag / year)[0] * self.decay ** (lag - 1) for lag in lags)
        return np.stack([np.sum(x * link, axis=-1).mean(axis=1) for x in later], axis=1)


def lagged_sums(values: Array, lags: Array) -> tuple[Array, ...]:
    """Over the pairs in (step, series) values, by (lag, first step): Σ xy, Σ x², Σ y² and Σ 1."""
    present, known = np.isfinite(values).astype(values.dtype), np.nan_to_num(values)
    squares, sums = known**2, np.zeros((4, len(lags), len(values)))
    terms = [(known, known), (squares, present), (present, squares), (present, present)]
    if present.all():
        power, ones = squares.sum(axis=1, keepdims=True), present[:, :1]
        terms[1:] = (power, ones), (ones, power), (ones * values.shape[1], ones)
    for total, (x, y) in zip(sums, terms, strict=True):
        for row, lag in zip(total, lags[lags < len(values)], strict=False):
            row[: len(x) - lag] = np.einsum("ts,ts->t", x[: len(x) - lag], y[lag:])
    return tuple(sums)


def autocorrelation(values: Array, lags: int) -> tuple[Array, Array]:
    """At lags from 1, of (step, series) values about zero taken together, and the pairs at each."""
    sums, _, _, pairs = (x.sum(axis=1) for x in lagged_sums(values, np.arange(lags + 1)))
    means = sums / np.maximum(pairs, 1)
    return means[1:] / max(means[0], 1e-300), pairs[1:]


def fit_weights(correlation: Array, pairs: Array, lags: Array, scales: Timescales) -> Array:
    """The shares of the variance that best give this autocorrelation, at short lags above all."""
    weights = np.sqrt(np.diff(lags, prepend=0) * pairs / max(pairs.max(), 1)) / lags
    mixes, decays = _mixes(scales), scales.decays
    shapes = (_lag_one(decays) * decays ** (lags[:, None] - 1)) @ mixes.T
    # The last row keeps the shares, with that of white noise, to a sum of one.
    shapes = np.vstack([weights[:, None] * shapes, np.full(len(mixes), 30)])
    shares = nnls(shapes, np.r_[weights * correlation, 30], maxiter=100 * len(mixes))[0]
    return np.asarray(shares @ mixes / shares.sum() * (1 - _LEAST_WHITE))


def _mixes(scales: Timescales) -> Array:
    """(shape, part): each part alone, white noise, and each autoregression of an autoregression."""
    decays = scales.decays
    mixes = [*np.eye(len(decays)), np.zeros(len(decays))]
    for b in scales.rounding:
        for a in decays[decays > b]:
            mix = a * (1 - b * b) * (decays == a) - b * (1 - a * a) * (decays == b)
            mixes.append(mix / mix.sum())
    return np.array(mixes)


def _lag_one(decays: Array) -> Array:
    """Each part's correlation at lag one. The mean of two neighbouring shocks has a half."""
    return np.where(decays > 0, decays, 0.5)
