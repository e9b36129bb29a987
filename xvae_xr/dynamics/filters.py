"""Seasonal linear Gaussian systems, and the filters that give a normal series its memory.

A series is a weighted sum of independent parts: white noise; an MA(1), since neighbouring maxima
share an event that straddles them; and AR(1) series with fixed decays, of which one may turn with
the year. Any non-negative weights make a valid autocorrelation, however gappy the record is.

The sum is run in innovations form, with one standard normal draw e for each step:

    y[t] = h · x[t] + σ e[t],    x[t+1] = K x[t] + b e[t],

where K and b are those of `recursion`. The states x have the same law whatever h and σ are, so h
and σ can follow the season while y keeps a variance of one.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from itertools import islice

import numpy as np
from scipy.linalg import solve_discrete_are, solve_discrete_lyapunov
from scipy.optimize import nnls

from xvae_xr._util import Array
from xvae_xr._util.pieces import thinned
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dynamics.clock import SEASONS, Clock, between_seasons, season_weights

TINY = 1e-12  # negligible beside a normal score; added to a divisor, it makes 0/0 zero

LAGS = np.array([1, 2, 3, 5, 7, 10, 14, 20, 30, 45, 60, 90, 130, 180, 270, 365, 730])  # days
MOST_SITES = 2000  # whose series are measured, since more would only repeat them
_LEAST_WHITE = 1e-3  # the least share of white noise, which keeps σ above zero
_SUM_WEIGHT = 30  # of the row of the least squares that holds the shares to a sum of one
_SEASONAL_DAYS = 60  # the lag over which a season's autocorrelation gives way to the year's
_FAR_WEIGHT = 1e-4  # of pairs in distant months, so that a season without data has an estimate


@dataclass(frozen=True)
class System:
    """A periodic state-space system with series y, state x and standard white noise e:

        y[t] = C x[t] + D e[t],    x[t+1] = A x[t] + B e[t].

    Each matrix has the season as its first axis, with one season for each step of the year.
    """

    transition: Array  # A
    shock: Array  # B
    readout: Array  # C
    direct: Array  # D
    start: Array  # the stationary covariance of x in the first season

    @classmethod
    def stationary(cls, transition: Array, shock: Array, readout: Array, direct: Array) -> "System":
        """Build a stable system from A, B, C and D, solving for its state's stationary covariance.

        The covariance solves the Lyapunov equation P = Φ P Φᵀ + Q, where Φ is the transition over
        a whole year and Q the covariance that a year's noise adds.
        """
        added = np.zeros(transition.shape[1:])
        for a, b in zip(transition, shock, strict=True):
            added = a @ added @ a.T + b @ b.T
        start = solve_discrete_lyapunov(over_a_year(transition), added, "bilinear")
        return cls(transition, shock, readout, direct, (start + start.T) / 2)

    def covariances(self) -> Iterator[Array]:
        """Yield the stationary covariance of the state x in each season in turn."""
        covariance = self.start
        for a, b in zip(self.transition, self.shock, strict=True):
            yield covariance
            covariance = a @ covariance @ a.T + b @ b.T

    def covariance(self, season: int) -> Array:
        """Return the stationary covariance of the state x in one season."""
        return next(islice(self.covariances(), season, None))

    def variances(self) -> Array:
        """Return the stationary (season, series, series) covariance of the series y."""
        seasons = zip(self.readout, self.covariances(), self.direct, strict=True)
        return np.array([c @ p @ c.T + d @ d.T for c, p, d in seasons])

    def autocovariance(self, lags: Array) -> Array:
        """Return the (series, lag) autocovariance of y, averaged over up to twelve seasons."""
        period = len(self.transition)
        seasons = np.unique(np.arange(SEASONS) * period // SEASONS)
        state = np.array([p for season, p in enumerate(self.covariances()) if season in seasons])
        # The covariance of x[t + lag] with y[t].
        link = self.transition[seasons] @ state @ self.readout[seasons].mT
        link += self.shock[seasons] @ self.direct[seasons].mT
        by_lag = []
        for lag in range(1, lags.max() + 1):
            later = (seasons + lag) % period
            by_lag.append(np.einsum("tsx,txs->s", self.readout[later], link) / len(seasons))
            link = self.transition[later] @ link
        return np.array(by_lag)[lags - 1].T


def over_a_year(transition: Array) -> Array:
    """Multiply (season, state, state) transition matrices into the transition of a whole year."""
    return reduce(np.matmul, transition[::-1])


def decays_of(time_scales: Array) -> Array:
    """Convert e-folding times τ, in steps, to AR(1) coefficients exp(−1/τ). A time of 0 gives 0."""
    return np.exp(-1 / (time_scales + TINY))


def recursion(decays: Array, turn: float) -> tuple[Array, Array]:
    """Return the matrix K and vector b of decaying sums of a series u: x[t+1] = K x[t] + b u[t].

    If `turn` is not zero, the last two sums are the real and imaginary parts of one complex sum
    that also rotates by this angle in a step. They let an anomaly come back in its season, as it
    does from below the summer's mixed layer (Alexander and Deser 1995).
    """
    kept = np.diag(decays)
    entry = np.ones(len(decays))
    if turn:
        cos = np.cos(turn)
        sin = np.sin(turn)
        kept[-2:, -2:] = decays[-1] * np.array([[cos, -sin], [sin, cos]])
        entry[-1] = 0
    return kept, entry


def single(matrix: Array) -> Array:
    """Round to float32, and zero the entries so small that products would be denormal and slow."""
    return np.where(np.abs(matrix) < TINY, 0, matrix).astype(np.float32)


@dataclass(frozen=True)
class Filters:
    """One filter for each band of series, with h and σ at the middle of each equal season."""

    decay: Array  # (part,) the AR(1) coefficient of each state
    terms: Array  # (season, band, part + 1): h, then σ
    turn: float = 0.0  # the angle by which the last two states turn in a step

    @classmethod
    def of(cls, shares: Array, clock: Clock) -> "Filters":
        """Find the innovations form of series whose parts have these shares of the variance.

        `shares` is (season, band, part), and white noise has the remainder. The autocorrelation at
        lag k is then gᵀ Kᵏ⁻¹ b, and h and σ follow from the Riccati equation of the steady Kalman
        filter: with P = Kᵀ P K + h hᵀ, they are σ² = 1 − bᵀ P b and h = (g − Kᵀ P b) / σ.
        """
        decays = _decays(clock)
        # The MA(1) is the mean of two neighbouring shocks, whose lag-one correlation is a half.
        readouts = shares @ (recursion(decays, clock.turn)[0] + 0.5 * np.diag(decays == 0))
        used = np.abs(shares).sum(axis=(0, 1)) > 0
        turn = clock.turn * used[-2]
        used |= decays == 0
        used[-1] |= bool(turn)
        kept, entry = recursion(decays[used], turn)

        def innovations_form(readout: Array) -> Array:
            """Return h and then σ for one vector g. SciPy's form of the equation gives −P."""
            link = entry @ solve_discrete_are(kept, entry[:, None], 0 * kept, 1, s=readout[:, None])
            variance = 1 + link @ entry
            return np.r_[readout + link @ kept, variance] / np.sqrt(variance)

        return cls(
            decays[used], np.apply_along_axis(innovations_form, 2, readouts[..., used]), turn
        )

    @cached_property
    def covariance(self) -> Array:
        """Return the stationary (part, part) covariance of the states x."""
        kept, entry = recursion(self.decay, self.turn)
        return solve_discrete_lyapunov(kept, np.outer(entry, entry), "direct")

    def powers(self, count: int) -> tuple[Array, Array]:
        """Return Kᵏ and Kᵏ b for k below `count`: what k steps leave of the state and a shock."""
        kept, entry = recursion(self.decay, self.turn)
        powers = np.array([np.linalg.matrix_power(kept, k) for k in range(count)])
        return powers, powers @ entry

    def of_patterns(self, eofs: Eofs, patterns: Array) -> "Filters":
        """Return filters that have one band for each of these numbered patterns of the `eofs`."""
        return replace(self, terms=self.terms[:, np.digitize(patterns, eofs.edges) - 1])

    def at(self, phases: Array) -> tuple[Array, Array]:
        """Interpolate h (step, band, part) and σ (step, band) to these fractions of the year.

        Both are then rescaled, so that the series has a variance of exactly one.
        """
        terms = between_seasons(self.terms, phases - 0.5 / len(self.terms))
        h = terms[..., :-1]
        sigma = terms[..., -1]
        deviation = np.sqrt(sigma**2 + np.vecdot(h @ self.covariance, h))
        return h / deviation[..., None], sigma / deviation

    def system(self, band: int, period: int) -> System:
        """Write one band's filter as a `System` with `period` steps in a year."""
        h, sigma = (x[:, band, None] for x in self.at(np.arange(period) / period))
        kept, entry = recursion(self.decay, self.turn)
        transition, shock = (np.broadcast_to(x, (period, *x.shape)) for x in (kept, entry[:, None]))
        return System(transition, shock, h, sigma[..., None], self.covariance)

    def forecasts(self, series: Array, phases: Array, steps: Array, leads: Array) -> Array:
        """Forecast (step, run, band) series from their past, as (lead, start, run, band).

        Each forecast starts at one of `steps`, which is itself lead 1. `phases` has each step's
        fraction of the year, and must go on as far as the last lead.
        """
        h, sigma = self.at(phases)
        states = np.zeros((*series.shape, len(self.decay)))
        kept, entry = recursion(self.decay, self.turn)
        for step, values in enumerate(series[:-1]):
            innovation = (values - np.vecdot(states[step], h[step])) / sigma[step]
            innovation[np.isnan(innovation)] = 0
            states[step + 1] = states[step] @ kept.T + innovation[..., None] * entry
        powers = self.powers(leads.max())[0]
        return np.array(
            [np.vecdot(states[steps], h[steps + k, None] @ powers[k]) for k in leads - 1]
        )


def fit_filters(
    eofs: Eofs, amplitudes: Array, rest: Array, scores: Array, first: int, clock: Clock
) -> Filters:
    """Fit a filter to each band of the `eofs`, and a last one to what the EOFs leave at the sites.

    `amplitudes` is (step, run, pattern), `rest` and `scores` are (step, run, site), and `first` is
    the number of their first step.

    Gaps roughen the amplitudes, and a shrunk correlation gives the small EOFs more of the variance
    than they have in the record. So at each lag the bands' variograms γ = 1 − ρ are multiplied by
    γ(sites) / Σ share × γ(band), and paths have the mean autocorrelation of the record's sites.
    """
    lags = 1 + np.arange(min(clock.scales.history, len(scores) // 3)) if clock.months else LAGS
    phases = None if clock.months else (first + np.arange(len(scores))) / clock.year % 1
    sizes = np.sqrt(eofs.shares(MOST_SITES))
    series = [amplitudes[..., band] * sizes[band] for band in eofs.bands]
    shares = [*(np.sum(sizes[band] ** 2) for band in eofs.bands), np.nanmean(rest**2)]
    of_bands = [autocorrelation(x, lags, phases)[0] for x in (*series, thinned(rest, MOST_SITES))]
    of_sites, pairs = autocorrelation(thinned(scores, MOST_SITES), lags, phases)
    variograms = 1 - np.stack(of_bands, axis=1)
    factor = (1 - of_sites) / (np.average(variograms, 1, shares) + TINY)
    return filters_of(1 - factor[:, None] * variograms, pairs, lags, clock)


def filters_of(correlation: Array, pairs: Array, lags: Array, clock: Clock) -> Filters:
    """Fit filters to (season, band, lag) autocorrelations, by non-negative least squares.

    A lag's squared error is weighted by its count of `pairs` and by the gap to the lag before, and
    divided by the square of the lag, so that short lags count most.
    """
    weights = np.sqrt(np.diff(lags, prepend=0) * pairs / max(pairs.max(), 1)) / lags
    mixes = _mixes(clock)
    decays = _decays(clock)
    curves = np.where(decays > 0, decays, 0.5) * decays ** (lags[:, None] - 1)
    curves[:, -2] *= np.cos(clock.turn * lags)
    design = np.vstack([weights[:, None] * curves @ mixes.T, np.full(len(mixes), _SUM_WEIGHT)])

    def shares_of(curve: Array) -> Array:
        """Return the parts' shares of the variance that best give one autocorrelation curve."""
        shares = nnls(design, np.r_[weights * curve, _SUM_WEIGHT], maxiter=100 * len(mixes))[0]
        return shares @ mixes / shares.sum() * (1 - _LEAST_WHITE)

    return Filters.of(np.apply_along_axis(shares_of, 2, correlation), clock)


def autocorrelation(values: Array, lags: Array, phases: Array | None) -> tuple[Array, Array]:
    """Estimate the pooled (season, lag) autocorrelation of (step, ...) series with zero mean.

    The count of pairs at each lag is returned too. There is one season, unless the steps are days
    with these fractions of the year as `phases`. A pair then belongs to the month of its middle.
    """

    def correlation(products: Array, early: Array, late: Array) -> Array:
        """Divide sums of products by the root of the two sums of squares."""
        return products / (np.sqrt(early * late) + TINY)

    *sums, pairs = lagged_sums(values.reshape(len(values), -1), lags)
    curves = correlation(*np.sum(sums, axis=2, keepdims=True))
    if phases is not None:
        middle = ((phases + lags[:, None] / (2 * 365.25)) % 1 * SEASONS).astype(int)
        kernel = season_weights(np.arange(SEASONS) / SEASONS) + _FAR_WEIGHT
        seasonal = correlation(*np.einsum("klt,lts->kls", sums, kernel[middle]))
        curves = curves + (seasonal - curves) * np.exp(-lags / _SEASONAL_DAYS)[:, None]
    return curves.T, pairs.sum(axis=1)


def lagged_sums(values: Array, lags: Array) -> Array:
    """Sum xy, x², y² and 1 over the series of (step, series) values, where y is x a lag later.

    Pairs that hold a NaN are left out. The result is (4, lag, step of x).
    """
    present = np.isfinite(values).astype(values.dtype)
    known = np.nan_to_num(values)
    squares = known**2
    sums = np.zeros((4, len(lags), len(values)))
    factors = [(known, known), (squares, present), (present, squares), (present, present)]
    if present.all():  # three of the sums over the series can then be taken once for all lags
        power = squares.sum(axis=1, keepdims=True)
        ones = present[:, :1]
        factors[1:] = (power, ones), (ones, power), (ones * values.shape[1], ones)
    for total, (early, late) in zip(sums, factors, strict=True):
        for row, lag in zip(total, lags[lags < len(values)], strict=False):
            row[: len(row) - lag] = np.einsum("ts,ts->t", early[: len(row) - lag], late[lag:])
    return sums


def _decays(clock: Clock) -> Array:
    """Return the decay of each part, with the pair that turns with the year last, if it exists."""
    turning = np.full(2 * bool(clock.turn), clock.scales.recurring)
    return np.r_[clock.scales.decays, decays_of(turning)]


def _mixes(clock: Clock) -> Array:
    """Return the (candidate, part) shares of the processes that the least squares may combine.

    They are each part alone, white noise, and the AR(2) series that have one slow and one fast
    root. The autocorrelation of such an AR(2) is a difference of those of two AR(1) series.
    """
    decays = _decays(clock)
    mixes = [*np.eye(len(decays) - bool(clock.turn), len(decays)), np.zeros(len(decays))]
    for fast in clock.scales.rounding:
        for slow in decays[decays > fast]:
            mix = slow * (1 - fast**2) * (decays == slow) - fast * (1 - slow**2) * (decays == fast)
            mixes.append(mix / mix.sum())
    return np.array(mixes)
