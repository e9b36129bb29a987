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
from xvae_xr.dynamics.clock import SEASONS, Clock, between_seasons, season_weights
from xvae_xr.dynamics.filters import Filters
from xvae_xr.dynamics.systems import TINY, System, decays_of, over_a_year, recursion

_FOLDS = 5  # blocks of years, each of which is forecast from a fit to the others
_MOST_STARTS = 2048  # of the forecasts that judge the coupling; nearer days would tell little more
_BATCHES = 20  # of those forecasts, whose scatter gives the standard error of a gain
_LIKELY = 1.65  # standard errors of the gain at all leads, which chance gives one time in twenty
_CLEAR = 3.0  # standard errors of the gain at the best lead: more, since the best is picked
# The ridge penalties of the waves 1, cos and sin, before the shares of the variance scale them.
# The error of forecasts is so flat around these that a search for each record gains next to nothing.
_RIDGES = np.array([4, 16, 16])
_SITE_RIDGE = 0.1  # under one step's worth, which only keeps a site's autoregression solvable
_COLLINEAR = 1e-2  # the relative singular value below which indices count as repeating each other
_WILDEST = 99.0  # keeps the forecasts of an unstable fit finite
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
    regression = _Regression(series, first, maps, clock)
    patterns = maps.shape[1]
    has_indices = series.shape[2] > patterns
    if not has_indices and not regression.has_enough_rows:
        return None
    steps, runs = regression.starts
    leads = regression.leads
    phases = (first + np.arange(len(series) + leads[-1])) / clock.year
    rival = filters.forecasts(series[..., :patterns], phases, steps, leads)
    rival_errors = regression.errors(rival[:, np.arange(len(steps)), runs])
    errors = regression.errors(regression.forecasts())
    gains = (rival_errors - errors) / (rival_errors.mean(axis=1, keepdims=True) + TINY)
    on_the_whole = _t_statistic(gains.mean(axis=0)) > _LIKELY
    at_one_lead = max(map(_t_statistic, gains)) > _CLEAR and gains.sum() > 0
    if has_indices or on_the_whole or at_one_lead:
        return _stable(regression.fitted(float(gains.mean())))
    return None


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


class _Regression:
    """The ridge regression of each series on the running averages of all, with its folds.

    A row is a step at which all the series are known. A pattern enters as the residual of its
    regression on the same step's indices. A ridge on the patterns themselves would pull each
    towards a memory apart from the indices', and they would drift from the indices they follow.
    """

    def __init__(self, series: Array, first: int, maps: Array, clock: Clock) -> None:
        self._period = clock.period
        self._maps = maps
        self._slope = clock.scales.slope
        self._count = count = series.shape[2]
        self._patterns = patterns = maps.shape[1]
        shares = np.mean(maps**2, axis=0)
        self._shares = np.pad(shares, (0, count - patterns), "maximum")  # an index counts as much
        self.leads = np.array(clock.scales.leads)
        self._seasons = clock.seasons(first + np.arange(len(series) + self.leads[-1]))

        self._time_scales = np.r_[
            clock.scales.averages, [clock.scales.recurring] * 2 * bool(clock.turn)
        ]
        decays = decays_of(self._time_scales)
        self._kept, entry = recursion(decays, clock.turn)
        self._entry = entry * (1 - decays)

        known = np.isfinite(series.sum(axis=2))
        runs, steps = np.nonzero((known[1:] & known[:-1]).T)
        if not len(steps):  # an index then acts within its step alone
            runs, steps = np.nonzero(known[1:].T)
        steps += 1
        self._steps = steps
        months_seen = len(np.unique(SEASONS * self._seasons[steps] // self._period))
        all_year = months_seen >= min(self._period, SEASONS)
        self.has_enough_rows = all_year and len(steps) >= 2 * _BATCHES
        self._folds = np.arange(len(steps)) * _FOLDS // max(len(steps), 1)
        self._judged = slice(None, None, 1 + len(steps) // _MOST_STARTS)
        self.starts = steps[self._judged], runs[self._judged]
        padded = np.concatenate([series, np.full((self.leads[-1], *series.shape[1:]), np.nan)])
        self._truth = padded[self.starts[0] + self.leads[:, None] - 1, self.starts[1], :patterns]

        self._mixing = np.eye(count)  # takes the residuals and the indices back to the series
        if count > patterns:
            amplitudes, indices = np.split(series[known], [patterns], axis=1)
            slopes = np.linalg.lstsq(indices, amplitudes, _COLLINEAR)[0]
            self._mixing[:patterns, patterns:] = slopes.T
            series = series @ np.linalg.inv(self._mixing).T
        self._targets = series[steps, runs].astype(float)
        self._states = _averages(series, decays, clock.turn)[steps, runs]

    def errors(self, forecasts: Array) -> Array:
        """Return the field's (lead, start) squared error, from forecasts of the patterns."""
        return np.nansum((forecasts - self._truth) ** 2 * self._shares[: self._patterns], axis=2)

    def forecasts(self) -> Array:
        """Return (lead, start, pattern) forecasts, each from a fit that leaves its fold out."""
        forecasts = np.empty(self._truth.shape)
        mixing = self._mixing[: self._patterns].T
        kept = self._kept.astype("f4")
        entry = self._entry.astype("f4")[:, None]
        waves = _waves(self._seasons, self._period).T.astype("f4")
        for fold in range(_FOLDS):
            inside = self._folds[self._judged] == fold
            matrix = self._solved(fold).reshape(3 * self._count, -1).astype("f4")
            state = self._states[self._judged][inside].T.astype("f4")
            steps = self.starts[0][inside]
            for lead in range(self.leads[-1]):
                terms = (matrix @ state).reshape(self._count, 3, -1) * waves[:, steps + lead]
                values = terms.sum(axis=1).clip(-_WILDEST, _WILDEST)
                moved = kept @ state.reshape(len(kept), -1) + entry * values.ravel()
                state = moved.reshape(state.shape)
                if lead + 1 in self.leads:
                    forecasts[np.searchsorted(self.leads, lead + 1), inside] = values.T @ mixing
        return forecasts

    def fitted(self, gain: float) -> Coupling:
        """Fit all the rows, and return the coupling of the original series, with this `gain`."""
        count = self._count
        coefficients = self._solved(_FOLDS)
        residuals = self._targets - self._design(slice(None)) @ coefficients.T
        phases = self._seasons[self._steps] / self._period
        weights = season_weights(phases, min(self._period, SEASONS))
        weights += _ANNUAL_SHARE * weights.mean()
        covariance = np.array([residuals.T * x @ residuals / x.sum() for x in weights])
        mixing = self._mixing
        covariance = mixing @ (covariance + _LEAST_VARIANCE * np.eye(count)) @ mixing.T
        coefficients = (mixing @ coefficients).reshape(-1, count) @ np.linalg.inv(mixing)
        by_wave = coefficients.reshape(count, 3, -1)
        shares = self._shares[: self._patterns]
        return Coupling(self._period, self._kept, self._entry, by_wave, covariance, shares, gain)

    def _design(self, rows: Array | slice) -> Array:
        """Return the (row, wave × state) regressors: each running average times 1, cos and sin."""
        waves = _waves(self._seasons[self._steps[rows]], self._period)
        terms = waves[:, :, None] * self._states[rows, None]
        return terms.reshape(-1, 3 * self._states.shape[1])

    @cached_property
    def _equations(self) -> list[tuple[Array, Array, Array]]:
        """List XᵀX, YᵀX and the prior mean, without each fold in turn and then with all rows."""
        grams = []
        moments = []
        for fold in range(_FOLDS):
            design = self._design(self._folds == fold)
            grams.append(design.T @ design)
            moments.append(self._targets[self._folds == fold].T @ design)
        sums = [
            (sum(grams) - x, sum(moments) - y)
            for x, y in [*zip(grams, moments, strict=True), (0, 0)]
        ]
        return [(*x, self._sitewise(*x)) for x in sums]

    def _sitewise(self, gram: Array, moments: Array) -> Array:
        """Return the prior mean: coefficients under which each site has a separate autoregression.

        A pattern spans seas whose memories differ, and it takes cross terms to keep them apart. So
        the ridge shrinks towards no coupling between places, rather than none between patterns.
        """
        maps = self._maps
        count = self._count
        size = len(self._time_scales)
        patterns = slice(self._patterns)
        unit = maps / (np.linalg.norm(maps, axis=1, keepdims=True) + TINY)
        pairs = (unit[:, :, None] * unit[:, None]).reshape(len(maps), -1)
        gram = gram.reshape(3, size, count, 3, size, count)[0, :, patterns, 0, :, patterns]
        grams = pairs @ gram.transpose(1, 3, 0, 2).reshape(pairs.shape[1], -1)
        sums = moments.reshape(count, 3, size, count)[patterns, 0, :, patterns].swapaxes(1, 2)
        by_site = np.linalg.solve(
            grams.reshape(-1, size, size) + _SITE_RIDGE * np.eye(size),
            (pairs @ sums.reshape(-1, size))[..., None],
        )
        by_pattern = np.linalg.pinv(maps) * by_site.T[0, :, None] @ maps
        prior = np.zeros((count, 3, size, count))
        prior[patterns, 0, :, patterns] = by_pattern.swapaxes(0, 1)
        return prior.reshape(count, -1)

    def _solved(self, fold: int) -> Array:
        """Return the (series, wave × state) ridge estimates without one fold, or with all rows.

        A coefficient's penalty is inversely proportional to the share of the variance of the series
        that acts, and to the root of the share of the series that it acts on. A series' annual
        coefficients on its own averages are hardly penalised.
        """
        gram, moments, prior = self._equations[fold]
        count = self._count
        itself = np.eye(count, dtype=bool)
        largest = self._shares.max()
        penalty = np.einsum(
            "i,w,a,ij->iwaj",
            np.sqrt(largest / self._shares),
            _RIDGES,
            (1 + self._time_scales) ** self._slope,
            1 / np.where(itself, largest, self._shares),
        )
        penalty[:, 0] = np.where(itself[:, None], _RIDGES[0], penalty[:, 0])
        rows = zip(penalty.reshape(count, -1), moments - prior @ gram, strict=True)
        return prior + np.array(
            [cho_solve(cho_factor(gram + np.diag(ridge)), sums) for ridge, sums in rows]
        )


def _averages(series: Array, decays: Array, turn: float) -> Array:
    """Return the (step, run, average × series) exponential averages of the steps before each step.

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
    return np.concatenate(averages, axis=2)


def _waves(seasons: Array, period: int) -> Array:
    """Return 1, cos ωt and sin ωt along a last axis. The last two are zero if `period` is 1."""
    angle = 2 * np.pi * seasons / period
    return np.stack([np.ones_like(angle), (period > 1) * np.cos(angle), np.sin(angle)], axis=-1)
