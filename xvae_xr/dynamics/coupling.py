"""The leading patterns and the indices, as a seasonal vector autoregression, and its fit.

With y the vector of these series, and x their exponential running averages at a few time scales,

    y[t] = (C₀ + C₁ cos ωt + C₂ sin ωt) x[t] + ε[t],    x[t+1] = K x[t] + b y[t],

where ω is the annual frequency and the covariance of ε follows the season. A few averages give a
long memory, and the cross terms let patterns oscillate and travel. The matrices C are fitted by
ridge regression, and kept only if they improve the forecasts of blocks of years that are left out.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
from scipy.linalg import cho_factor, cho_solve
from scipy.signal import lfilter

from xvae_xr._util import Array
from xvae_xr.dependence.polynomials import fourier
from xvae_xr.dynamics.clock import SEASONS, Clock, between_seasons, season_weights
from xvae_xr.dynamics.filters import TINY, Filters, System, decays_of, over_a_year, recursion

_FOLDS = 5  # blocks of years, each of which is forecast from a fit to the others
_MOST_STARTS = 2048  # of the forecasts that judge the coupling; nearer days would tell little more
_BATCHES = 20  # of those forecasts, whose scatter gives the standard error of a gain
_LIKELY = 1.65  # standard errors of the gain at all leads, which chance gives one time in twenty
_CLEAR = 3.0  # standard errors of the gain at the best lead: more, since the best is picked
# The ridge penalties of the waves 1, cos and sin, before the shares of the variance scale them.
# The error of forecasts is so flat around them that a search for each record gains little.
_RIDGES = np.array([4, 16, 16])
_SITE_RIDGE = 0.1  # under one step's worth, which only keeps a site's autoregression solvable
_COLLINEAR = 1e-2  # the relative singular value below which indices count as repeating each other
_SLOWEST = 0.95  # the share of a state that may be left after a year
_ANNUAL_SHARE = 0.2  # the weight of the whole year in a season's covariance of the innovations
_LEAST_VARIANCE = 1e-4  # of an innovation, since an index may repeat the patterns exactly


@dataclass(frozen=True)
class Coupling:
    """The fitted autoregression. Its series are the leading patterns, and then any indices."""

    period: int  # steps in a year, or 1 where there is no season
    kept: Array  # K, (average, average), which acts on each series' averages alike
    entry: Array  # b, (average,)
    coefficients: Array  # C, (series, wave, average × series), for the waves 1, cos and sin
    innovations: Array  # the (season, series, series) covariance of ε, as each equal season starts
    shares: Array  # (pattern,) of the field's variance
    gain: float  # the share of the filters' squared error that the coupling saved on years left out

    def __getstate__(self) -> dict[str, Any]:
        """Pickle the fields alone, without the large cached systems."""
        return {x.name: getattr(self, x.name) for x in fields(self)}

    @property
    def patterns(self) -> int:
        """Count the patterns among the series."""
        return len(self.shares)

    @cached_property
    def observed(self) -> System:
        """Return the autoregression as it was fitted, which is the system that forecasts best."""
        transition, entry, readout = self.matrices()
        phases = np.arange(self.period) / self.period
        direct = np.linalg.cholesky(between_seasons(self.innovations, phases))
        return System.stationary(transition, entry @ direct, readout, direct)

    @cached_property
    def driving(self) -> System:
        """Return the system that drives paths: `observed`, with its series standardised.

        In every season the patterns are uncorrelated and of unit variance, so a single step has
        the law of the dependence stage. Of all such whitenings, this one changes the field least
        (Kessy, Lewin and Strimmer 2018).
        """
        system = self.observed
        count = self.patterns
        variance = system.variances()
        whitening = np.eye(len(self.coefficients)) / np.sqrt(variance.diagonal(0, 1, 2))[:, None]
        sizes = self.shares / self.shares.max()
        values, vectors = np.linalg.eigh(variance[:, :count, :count] * np.outer(sizes, sizes))
        whitening[:, :count, :count] = vectors / np.sqrt(values)[:, None] @ vectors.mT * sizes
        return replace(system, readout=whitening @ system.readout, direct=whitening @ system.direct)

    def matrices(self) -> tuple[Array, Array, Array]:
        """Return A, B and C of x[t+1] = A x[t] + B ε[t] and y[t] = C x[t] + ε[t].

        A and C have the season as their first axis.
        """
        identity = np.eye(len(self.coefficients))
        entry = np.kron(self.entry[:, None], identity)
        waves = _waves(np.arange(self.period), self.period)
        readout = np.einsum("tw,rws->trs", waves, self.coefficients)
        return np.kron(self.kept, identity) + entry @ readout, entry, readout


def fit_coupling(
    series: Array, first: int, maps: Array, filters: Filters, clock: Clock
) -> Coupling | None:
    """Fit the coupling to (step, run, series) values from step `first`: patterns, then indices.

    `maps` has the (site, pattern) loadings, and `filters` a band for each pattern. The result is
    None unless there are indices, or the coupling's cross-validated forecasts beat the filters'
    over all leads, or clearly at one lead.
    """
    shares = np.mean(maps**2, axis=0)
    amplitudes = series[..., : len(shares)]
    has_indices = series.shape[2] > len(shares)
    series = np.where(np.isnan(series).any(axis=2, keepdims=True), np.nan, series)
    steps, runs = _rows(series)
    seasons = clock.seasons(first + steps)
    all_year = len(np.unique(SEASONS * seasons // clock.period)) >= min(clock.period, SEASONS)
    if not has_indices and not (all_year and len(steps) >= 2 * _BATCHES):
        return None

    time_scales = np.r_[clock.scales.averages, [clock.scales.recurring] * 2 * bool(clock.turn)]
    decays = decays_of(time_scales)
    kept, entry = recursion(decays, clock.turn)
    entry *= 1 - decays
    states = _averages(series, decays, clock.turn)[steps, runs]
    folds = np.arange(len(steps)) * _FOLDS // max(len(steps), 1)
    penalties = _penalties(shares, series.shape[2], (1 + time_scales) ** clock.scales.slope)
    waves = _waves(seasons, clock.period)
    targets = series[steps, runs]
    *without_fold, coefficients = _ridge(
        targets, states, waves, folds, penalties, _mixing(series, len(shares)), maps
    )
    residuals = targets - _predicted(coefficients, states, waves)
    innovations = _seasonal_covariance(residuals, seasons, clock.period)

    # Forecast from a sample of the rows, each by the fit that left its fold out.
    leads = np.array(clock.scales.leads)
    starts = np.arange(len(steps))[:: 1 + len(steps) // _MOST_STARTS]
    forecasts = []
    for fold, estimates in enumerate(without_fold):
        rows = starts[folds[starts] == fold]
        forecasts.append(
            _forecasts(estimates, kept, entry, states[rows], first + steps[rows], clock)
        )
    steps = steps[starts]
    runs = runs[starts]
    future = np.pad(amplitudes, ((0, leads[-1]), (0, 0), (0, 0)), constant_values=np.nan)
    truth = future[steps + leads[:, None] - 1, runs]
    phases = (first + np.arange(len(future))) / clock.year
    rival = filters.forecasts(amplitudes, phases, steps, leads)[:, np.arange(len(steps)), runs]
    gains = _gains(np.hstack(forecasts)[..., : len(shares)], rival, truth, shares)

    on_the_whole = _t_statistic(gains.mean(axis=0)) > _LIKELY
    at_one_lead = max(map(_t_statistic, gains)) > _CLEAR and gains.sum() > 0
    if not (has_indices or on_the_whole or at_one_lead):
        return None
    gain = float(gains.mean())
    return _stable(Coupling(clock.period, kept, entry, coefficients, innovations, shares, gain))


def _rows(series: Array) -> tuple[Array, Array]:
    """List the steps and runs that the regression uses: those known, after a step that is known."""
    known = np.isfinite(series[..., 0])
    runs, steps = np.nonzero((known[1:] & known[:-1]).T)
    if not len(steps):  # an index then acts within its step alone
        runs, steps = np.nonzero(known[1:].T)
    return steps + 1, runs


def _mixing(series: Array, patterns: int) -> Array:
    """Return the matrix that adds to each pattern its regression on the same step's indices."""
    rows = series[np.isfinite(series[..., 0])]
    mixing = np.eye(rows.shape[1])
    slopes = np.linalg.lstsq(rows[:, patterns:], rows[:, :patterns], _COLLINEAR)[0]
    mixing[:patterns, patterns:] = slopes.T
    return mixing


def _ridge(
    targets: Array,
    states: Array,
    waves: Array,
    folds: Array,
    penalties: Array,
    mixing: Array,
    maps: Array,
) -> list[Array]:
    """Regress each series on the states times the waves: without each fold, and then on all rows.

    Each estimate is β₀ + (XᵀX + diag(penalties))⁻¹ Xᵀ(y − X β₀), with β₀ from `_sitewise`, and is
    shaped as `Coupling.coefficients`. A pattern enters as the residual of its regression on the
    indices, which `mixing` adds back. A ridge on the patterns themselves would let them drift apart
    from the indices that they follow.
    """
    count = len(mixing)
    unmixing = np.linalg.inv(mixing)
    targets = targets @ unmixing.T
    design = waves[:, :, None, None] * (states @ unmixing.T)[:, None]
    design = design.reshape(-1, penalties.shape[1])
    gram = design.T @ design
    moments = targets.T @ design
    estimates = []
    for fold in range(_FOLDS + 1):  # the last is empty
        left_out = design[folds == fold]
        matrix = gram - left_out.T @ left_out
        products = moments - targets[folds == fold].T @ left_out
        prior = _sitewise(matrix, products, maps, states.shape[1])
        rows = zip(penalties, products - prior @ matrix, strict=True)
        changes = [cho_solve(cho_factor(matrix + np.diag(ridge)), y) for ridge, y in rows]
        solved = prior + changes
        estimates.append(((mixing @ solved).reshape(-1, count) @ unmixing).reshape(count, 3, -1))
    return estimates


def _sitewise(gram: Array, moments: Array, maps: Array, averages: int) -> Array:
    """Return the ridge's centre: coefficients under which each site has a separate autoregression.

    `gram` is XᵀX and `moments` is YᵀX. A pattern spans seas whose memories differ, and it takes
    cross terms to keep them apart. So the ridge shrinks towards no coupling between places, rather
    than none between patterns. A centre of zero nearly doubles the error in El Niño's rhythm.
    """
    count = len(moments)
    patterns = slice(maps.shape[1])
    layout = 3, averages, count
    unit = maps / (np.linalg.norm(maps, axis=1, keepdims=True) + TINY)
    pairs = (unit[:, :, None] * unit[:, None]).reshape(len(maps), -1)
    gram = gram.reshape(*layout, *layout)[0, :, patterns, 0, :, patterns]
    grams = pairs @ gram.transpose(1, 3, 0, 2).reshape(pairs.shape[1], -1)
    sums = moments.reshape(count, *layout)[patterns, 0, :, patterns].swapaxes(1, 2)
    by_site = np.linalg.solve(
        grams.reshape(-1, averages, averages) + _SITE_RIDGE * np.eye(averages),
        (pairs @ sums.reshape(-1, averages))[..., None],
    )
    by_pattern = np.linalg.pinv(maps) * by_site.T[0, :, None] @ maps
    prior = np.zeros((count, *layout))
    prior[patterns, 0, :, patterns] = by_pattern.swapaxes(0, 1)
    return prior.reshape(count, -1)


def _predicted(coefficients: Array, states: Array, waves: Array) -> Array:
    """Return the (row, series) means of y, given the (row, average, series) states x."""
    by_wave = states.reshape(-1, coefficients.shape[2]) @ coefficients.mT
    return np.vecdot(by_wave, waves).T


def _forecasts(
    coefficients: Array, kept: Array, entry: Array, states: Array, numbers: Array, clock: Clock
) -> Array:
    """Iterate the autoregression from states at numbered steps, to give (lead, start, series)."""
    forecasts = []
    for ahead in range(clock.scales.leads[-1]):
        waves = _waves(clock.seasons(numbers + ahead), clock.period)
        values = _predicted(coefficients, states, waves)
        states = kept @ states + entry[:, None] * values[:, None]
        if ahead + 1 in clock.scales.leads:
            forecasts.append(values)
    return np.array(forecasts)


def _seasonal_covariance(residuals: Array, seasons: Array, period: int) -> Array:
    """Estimate the (season, series, series) covariance of residuals, by a kernel over the year."""
    weights = season_weights(seasons / period, min(period, SEASONS))
    weights += _ANNUAL_SHARE * weights.mean()
    covariance = np.array([residuals.T * x @ residuals / x.sum() for x in weights])
    return covariance + _LEAST_VARIANCE * np.eye(residuals.shape[1])


def _gains(forecasts: Array, rival: Array, truth: Array, shares: Array) -> Array:
    """Return the field's squared error that (lead, start, pattern) forecasts save over a rival's.

    The result is (lead, start), as a share of the rival's mean squared error at that lead.
    """
    error, rival_error = (np.nansum((x - truth) ** 2 * shares, axis=2) for x in (forecasts, rival))
    return (rival_error - error) / (rival_error.mean(axis=1, keepdims=True) + TINY)


def _t_statistic(gains: Array) -> float:
    """Divide the mean of an autocorrelated series by its standard error, from batch means."""
    means = np.array([x.mean() for x in np.array_split(gains, min(_BATCHES, len(gains)))])
    return means.mean() * np.sqrt(len(means) - 1) / (means.std() + TINY)


def _stable(coupling: Coupling) -> Coupling:
    """Shrink the coefficients, if need be, until no state keeps `_SLOWEST` of itself for a year."""
    for damping in np.r_[0, np.geomspace(1e-4, 1, 15)]:
        damped = replace(coupling, coefficients=(1 - damping) * coupling.coefficients)
        if np.abs(np.linalg.eigvals(over_a_year(damped.matrices()[0]))).max() < _SLOWEST:
            break
    return damped


def _penalties(shares: Array, count: int, by_average: Array) -> Array:
    """Return the (series, wave × average × series) ridge penalties of `count` series.

    A coefficient's penalty is inversely proportional to the share of the variance of the series
    that acts, and to the root of the share of the series that it acts on. A series' annual
    coefficients on its own averages are hardly penalised.
    """
    shares = np.pad(shares, (0, count - len(shares)), "maximum")  # an index counts as the largest
    itself = np.eye(count, dtype=bool)
    by_target = np.sqrt(shares.max() / shares)
    by_source = 1 / np.where(itself, shares.max(), shares)
    penalties = np.einsum("i,w,a,ij->iwaj", by_target, _RIDGES, by_average, by_source)
    penalties[:, 0] = np.where(itself[:, None], _RIDGES[0], penalties[:, 0])
    return penalties.reshape(count, -1)


def _averages(series: Array, decays: Array, turn: float) -> Array:
    """Return the (step, run, average, series) exponential averages of the steps before each step.

    Missing values are left out, and the others' weights raised to make up, by at most double.
    """
    missing = np.isnan(series)
    known = np.nan_to_num(series)
    averages = []
    for number, decay in enumerate(decays):
        part = number - len(decays) + 2 if turn else -1  # 0 and 1 are the pair that turns
        pole = decay * np.exp(1j * turn) if part >= 0 else decay
        total = lfilter([0, 1 - decay], [1, -pole], known, axis=0)
        lost = lfilter([0, 1 - decay], [1, -decay], missing, axis=0)
        averages.append((total.imag if part == 1 else total.real) / np.maximum(1 - lost, 0.5))
    return np.stack(averages, axis=2)


def _waves(seasons: Array, period: int) -> Array:
    """Return 1, cos ωt and sin ωt as (step, wave). The last two are zero if `period` is 1."""
    return fourier(seasons / period, 1) * [1, period > 1, 1]
