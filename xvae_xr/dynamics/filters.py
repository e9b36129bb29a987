"""Linear filters that give normal series a memory, and keep their variance at one.

A series is white noise, plus a part that only neighbouring steps share, as maxima do when an event
straddles them, plus autoregressions that decay at fixed rates, of which one may turn with the year.
Any weights on those make a valid autocorrelation, however gappy the record.

It is run in innovations form, y = σ e + Σ h x, where each state x is a decaying sum of the past
innovations e. The states have the same law whatever σ and h are, so those can follow the season.
A step takes one normal draw, and the same filter forecasts from observations.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.linalg import solve_discrete_lyapunov
from scipy.optimize import nnls

from xvae_xr._util import Array
from xvae_xr.dynamics.averages import decays_of, recursion
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.systems import System

_LEAST_WHITE = 1e-3
_DOUBLINGS = 13  # 8,192 steps, over which the slowest decay leaves nothing


@dataclass(frozen=True)
class Filters:
    """One filter for each band of series, at the middle of each equal season of the year."""

    decay: Array  # (part,)
    terms: Array  # (season, band, part + 1): h, then σ
    turn: float = 0.0  # the angle by which the last two parts turn in a step

    @classmethod
    def of(cls, weights: Array, clock: Clock) -> "Filters":
        """The steady Kalman filters of (season, band, part) shares of the variance."""
        decays = _decays(clock)
        used = np.abs(weights).sum(axis=(0, 1)) > 0
        turn = clock.turn * used[-2]
        used = used | (decays == 0)
        used[-1] |= bool(turn)
        lag_one = (weights @ _lag_one(clock))[..., used]
        decays = decays[used]
        kept, entry = recursion(decays, turn)
        # Faurre's Riccati equation, by doubling (Anderson 1978), for all the filters at once.
        closed = kept - entry[:, None] * lag_one[..., None, :]
        gain = -np.outer(entry, entry)
        covariance = lag_one[..., None] * lag_one[..., None, :]
        for _ in range(_DOUBLINGS):
            inverse = np.linalg.inv(np.eye(len(decays)) + gain @ covariance)
            closed, gain, covariance = (
                closed @ inverse @ closed,
                gain + closed @ inverse @ gain @ closed.mT,
                covariance + closed.mT @ covariance @ inverse @ closed,
            )
        link = lag_one - entry @ covariance @ kept
        variance = 1 - (covariance @ entry @ entry)[..., None]
        return cls(decays, np.concatenate([link, variance], axis=-1) / np.sqrt(variance), turn)

    @cached_property
    def covariance(self) -> Array:
        """Of the states."""
        kept, entry = recursion(self.decay, self.turn)
        return np.asarray(solve_discrete_lyapunov(kept, np.outer(entry, entry), "direct"))

    def moved(self, steps: Array) -> tuple[Array, Array]:
        """Give, for each number of steps, what is left of the states, and of one innovation."""
        kept, entry = recursion(self.decay, self.turn)
        powers = np.array([np.linalg.matrix_power(kept, k) for k in steps])
        return powers, powers @ entry

    def at(self, phases: Array) -> tuple[Array, Array]:
        """h as (band, step, part) and σ as (band, step), at these shares of the year."""
        place = phases * len(self.terms) - 0.5
        seasons = len(self.terms)
        before = np.floor(place).astype(int)
        share = (place % 1)[:, None, None]
        terms = (
            self.terms[before % seasons] * (1 - share) + self.terms[(before + 1) % seasons] * share
        )
        h = terms[..., :-1].swapaxes(0, 1)
        spread = terms[..., -1].T
        size = np.sqrt(spread**2 + np.sum(h @ self.covariance * h, axis=-1))
        return h / size[..., None], spread / size

    def system(self, band: int, period: int) -> System:
        """Write one band's filter as a system with so many seasons."""
        h, spread = (x[band] for x in self.at(np.arange(period) / period))
        kept, entry = recursion(self.decay, self.turn)
        transition, shock = (np.broadcast_to(x, (period, *x.shape)) for x in (kept, entry[:, None]))
        return System(transition, shock, h[:, None], spread[:, None, None], self.covariance)

    def forecasts(
        self, series: Array, bands: Array, phases: Array, steps: Array, leads: Array
    ) -> Array:
        """Forecast (step, run, series) values at `leads`, of which 1 is each of `steps` itself.

        The result is (lead, step, run, series). `phases` must go on as far as the last lead.
        """
        h, spread = (x[bands].swapaxes(0, 1) for x in self.at(phases))
        states = np.zeros((len(series), *series.shape[1:], len(self.decay)))
        kept, entry = recursion(self.decay, self.turn)
        for step, values in enumerate(series[:-1]):
            innovation = (values - (states[step] * h[step]).sum(axis=-1)) / spread[step]
            innovation[np.isnan(innovation)] = 0
            states[step + 1] = states[step] @ kept.T + innovation[..., None] * entry
        later = map(np.matmul, h[steps + leads[:, None] - 1], self.moved(leads - 1)[0])
        return np.array([np.einsum("trsp,tsp->trs", states[steps], x) for x in later])

    def autocorrelation(self, lags: Array, year: float) -> Array:
        """(band, lag) over the whole of a year of so many steps."""
        phases = (np.arange(24) + 0.25) / 24
        h, spread = self.at(phases)
        kept, entry = recursion(self.decay, self.turn)
        link = spread[..., None] * entry + h @ self.covariance @ kept.T
        later = map(
            np.matmul, (self.at(phases + x / year)[0] for x in lags), self.moved(lags - 1)[0]
        )
        return np.stack([np.sum(x * link, axis=-1).mean(axis=1) for x in later], axis=1)


def lagged_sums(values: Array, lags: Array) -> tuple[Array, ...]:
    """Over the pairs in (step, series) values, by (lag, first step): Σ xy, Σ x², Σ y² and Σ 1."""
    present = np.isfinite(values).astype(values.dtype)
    known = np.nan_to_num(values)
    squares = known**2
    sums = np.zeros((4, len(lags), len(values)))
    terms = [(known, known), (squares, present), (present, squares), (present, present)]
    if present.all():
        power = squares.sum(axis=1, keepdims=True)
        ones = present[:, :1]
        terms[1:] = (power, ones), (ones, power), (ones * values.shape[1], ones)
    for total, (x, y) in zip(sums, terms, strict=True):
        for row, lag in zip(total, lags[lags < len(values)], strict=False):
            row[: len(x) - lag] = np.einsum("ts,ts->t", x[: len(x) - lag], y[lag:])
    return tuple(sums)


def fit_weights(correlation: Array, pairs: Array, lags: Array, clock: Clock) -> Array:
    """The shares of the variance that best give this autocorrelation, at short lags above all."""
    weights = np.sqrt(np.diff(lags, prepend=0) * pairs / max(pairs.max(), 1)) / lags
    mixes = _mixes(clock)
    decays = _decays(clock)
    shapes = np.where(decays > 0, decays, 0.5) * decays ** (lags[:, None] - 1)
    shapes[:, -2] *= np.cos(clock.turn * lags)
    shapes = shapes @ mixes.T
    # The last row keeps the shares, with that of white noise, to a sum of one.
    shapes = np.vstack([weights[:, None] * shapes, np.full(len(mixes), 30)])
    shares = nnls(shapes, np.r_[weights * correlation, 30], maxiter=100 * len(mixes))[0]
    return np.asarray(shares @ mixes / shares.sum() * (1 - _LEAST_WHITE))


def _decays(clock: Clock) -> Array:
    turning = np.full(2 * bool(clock.turn), clock.scales.recurring)
    return np.r_[clock.scales.decays, decays_of(turning)]


def _mixes(clock: Clock) -> Array:
    """(shape, part): each part alone, white noise, and each autoregression of an autoregression."""
    decays = _decays(clock)
    mixes = [*np.eye(len(decays) - bool(clock.turn), len(decays)), np.zeros(len(decays))]
    for b in clock.scales.rounding:
        for a in decays[decays > b]:
            mix = a * (1 - b * b) * (decays == a) - b * (1 - a * a) * (decays == b)
            mixes.append(mix / mix.sum())
    return np.array(mixes)


def _lag_one(clock: Clock) -> Array:
    """Give each part's readout at lag one. The mean of two neighbouring shocks has a half."""
    kept = recursion(_decays(clock), clock.turn)[0]
    return np.asarray(kept + 0.5 * np.diag(_decays(clock) == 0))
