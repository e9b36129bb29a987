"""Fitting the coupling by ridge regression, as strongly as forecasts of left-out years support."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from xvae_xr._util import Array
from xvae_xr.dynamics.averages import averages, decays_of, recursion
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.coupling import Coupling, waves
from xvae_xr.dynamics.systems import over_a_year

_FOLDS = 5  # blocks of years
_MOST_STARTS = 2048  # of the forecasts that judge a penalty; nearer days would tell little more
_BLOCKS = 20  # of those forecasts, whose scatter gives the standard error of a gain
_LIKELY = 1.65  # standard errors of the gain at all leads, which chance gives one time in twenty
_CLEAR = 3.0  # and at any one of them
_OWN_VARIANCE = 0.3  # the prior one of the largest pattern's coefficients on its own averages
_SITE_RIDGE = 0.1  # under one step's worth, which only keeps a site's own regression solvable
_WILDEST = 99.0  # keeps the forecasts of an unstable trial finite
_SLOWEST = 0.95  # the share of a state that may be left after a year
_SEASONS, _SEASONS_POOLED, _ANNUAL_SHARE = 12, 1.2, 0.2  # in the innovations' covariance
_LEAST_VARIANCE = 1e-4  # of an innovation, since an index may repeat the patterns exactly


class _Ridge(NamedTuple):
    """The penalties on all but each series' own annual terms, as places on a grid.

    Each grows as the share of the variance falls: that of its source, and the root of its target's.
    """

    strength: int = 0  # 4 to the power of one more than this
    slope: int = 0  # times (1 + τ) to the power of half of this, for an average over τ steps
    seasonal: int = 1  # times 4 to this power, for the seasonal terms
    indices: int = 0  # and likewise, for the effects of the indices


_LIMITS = {"strength": (-3, 5), "slope": (0, 5), "seasonal": (0, 4), "indices": (-5, 5)}


def fit_coupling(
    series: Array, first: int, maps: Array, clock: Clock, rival: Callable[[Array, Array], Array]
) -> Coupling | None:
    """Fit (step, run, series) values from step `first`: patterns, then any indices.

    `maps` has the (site, pattern) scores, and `rival(steps, leads)` gives the filters' (lead, step,
    run, pattern) forecasts. The result is None unless there are indices, or it beats those on the
    whole, or clearly at one lead.
    """
    trial = _Trial(series, first, maps, clock)
    forced = series.shape[2] > maps.shape[1]
    if not forced and not trial.possible:
        return None
    steps, runs = trial.starts
    base = trial.errors(rival(steps, trial.leads)[:, np.arange(len(steps)), runs])
    size = np.maximum(base.mean(axis=1, keepdims=True), 1e-12)

    @cache
    def errors(ridge: _Ridge) -> tuple[Array, Array]:
        """Give the relative errors of all the series by start, and the patterns' gains by lead."""
        forecasts = trial.forecasts(ridge)
        own = trial.errors(forecasts[..., : maps.shape[1]])
        return (trial.errors(forecasts) / size).mean(axis=0), (base - own) / size

    ridge = _Ridge(slope=clock.scales.slope)
    for name in ("strength", "slope", "seasonal", *["indices"] * forced, "strength"):
        ridge = _best(lambda x: errors(x)[0], ridge, name)
        gains = errors(ridge)[1]
        at_best = max(map(_in_errors, gains))
        if not forced and at_best < 1:
            return None
    better = _in_errors(gains.mean(axis=0)) > _LIKELY or (at_best > _CLEAR and gains.sum() > 0)
    return _stable(trial.fitted(ridge, float(gains.mean()))) if forced or better else None


def _best(errors: Callable[[_Ridge], Array], ridge: _Ridge, name: str) -> _Ridge:
    """Move one penalty up or down, for as long as that helps by more than two standard errors.

    The errors are so flat about their least that to follow them further would be to follow noise.
    """
    low, high = _LIMITS[name]
    for step in (1, -1):
        start = ridge
        while low <= (place := getattr(ridge, name) + step) <= high:
            if _in_errors(errors(ridge) - errors(other := ridge._replace(**{name: place}))) <= 2:
                break
            ridge = other
        if ridge != start:
            break
    return ridge


def _in_errors(gains: Array) -> float:
    """Give the mean of a series of gains, in its standard errors."""
    blocks = np.array([x.mean() for x in np.array_split(gains, min(_BLOCKS, len(gains)))])
    return float(blocks.mean() * np.sqrt(len(blocks) - 1) / (blocks.std() + 1e-12))


def _stable(coupling: Coupling) -> Coupling:
    """Damp the coefficients, if need be, until every state fades."""
    for damping in np.r_[0, np.geomspace(1e-4, 1, 15)]:
        found = replace(coupling, coefficients=(1 - damping) * coupling.coefficients)
        if np.abs(np.linalg.eigvals(over_a_year(found.transition()))).max() < _SLOWEST:
            break
    return found


def _mixing(rows: Array, patterns: int) -> Array:
    """Give the matrix that adds back each pattern's regression on the same step's indices.

    The ridge acts on what that regression leaves. On the patterns themselves it would pull them
    towards memories of their own, and they would drift apart from the indices that they follow.
    """
    mixing = np.eye(rows.shape[1])
    mixing[:patterns, patterns:] = np.linalg.lstsq(rows[:, patterns:], rows[:, :patterns], 1e-2)[
        0
    ].T
    return mixing


class _Trial:
    """The regression's rows, in blocks that are each forecast from a fit to the others."""

    def __init__(self, series: Array, first: int, maps: Array, clock: Clock) -> None:
        self._period = clock.period
        self._shared = len(clock.scales.averages)
        turning = [clock.scales.recurring] * 2 * bool(clock.turn)
        self._lengths = np.array([*clock.scales.averages, *turning], float)
        decays = decays_of(self._lengths)
        self._kept, entry = recursion(decays, clock.turn)
        self._entry = entry * (1 - decays)
        self._maps = maps
        shares = np.mean(maps**2, axis=0)
        self._patterns = len(shares)
        self.leads = np.array(clock.scales.leads)
        self._shares = np.r_[shares, np.full(series.shape[2] - len(shares), shares.max())]
        self._seasons = clock.seasons(first + np.arange(len(series) + self.leads[-1]))
        known = np.isfinite(series.sum(axis=2))
        later = np.concatenate([series, np.full((self.leads[-1], *series.shape[1:]), np.nan)])
        self._mixing = _mixing(series[known], self._patterns)
        if series.shape[2] > self._patterns:
            series = series @ np.linalg.inv(self._mixing).T
        runs, steps = np.nonzero((known[1:] & known[:-1]).T)
        if not len(steps):  # an index then acts within its step alone
            runs, steps = np.nonzero(known[1:].T)
        steps += 1
        seen = np.unique(_SEASONS * self._seasons[steps] // self._period)
        self.possible = len(steps) >= 2 * _BLOCKS and len(seen) >= min(self._period, _SEASONS)
        self._rows = (steps, runs)
        self._values = series[steps, runs].astype(float)
        self._states = averages(series, decays, clock.turn)[steps, runs]
        changes = np.mean((self._values - self._states[:, : series.shape[2]]) ** 2, axis=0)
        self._unexplained = np.clip(changes, _LEAST_VARIANCE, 1)
        self._folds = np.arange(len(steps)) * _FOLDS // max(len(steps), 1)
        self._chosen = np.arange(len(steps))[:: 1 + len(steps) // _MOST_STARTS]
        self.starts = steps[self._chosen], runs[self._chosen]
        self._truth = later[self.starts[0] + self.leads[:, None] - 1, self.starts[1]]

    def errors(self, forecasts: Array) -> Array:
        """Give the field's squared error by (lead, start), from the first so many series."""
        count = forecasts.shape[2]
        gaps = np.where(np.isnan(self._truth[..., :count]), 0, forecasts - self._truth[..., :count])
        return np.asarray(gaps**2 @ self._shares[:count])

    def forecasts(self, ridge: _Ridge) -> Array:
        """Give (lead, start, series) forecasts, each from a fit to the other blocks."""
        found = np.empty(self._truth.shape)
        count = len(self._shares)
        kept = self._kept.astype(np.float32)
        entry = self._entry.astype(np.float32)[:, None]
        every = waves(self._seasons, self._period).T.astype(np.float32)
        for fold in range(_FOLDS):
            inside = self._folds[self._chosen] == fold
            matrix = self._solved(*self._equations[fold], ridge).reshape(3 * count, -1).astype("f4")
            state = self._states[self._chosen[inside]].T.astype("f4")
            steps = self.starts[0][inside]
            for lead in range(self.leads[-1]):
                terms = (matrix @ state).reshape(count, 3, -1) * every[:, steps + lead]
                values = terms.sum(axis=1).clip(-_WILDEST, _WILDEST)
                moved = kept @ state.reshape(len(kept), -1) + entry * values.ravel()
                state = moved.reshape(state.shape)
                if lead + 1 in self.leads:
                    found[np.searchsorted(self.leads, lead + 1), inside] = values.T
        return np.asarray(found @ self._mixing.T)

    def fitted(self, ridge: _Ridge, gain: float) -> Coupling:
        """Fit all the rows."""
        coefficients = self._solved(*self._equations[-1], ridge)
        count = len(self._shares)
        residuals = self._values - self._design(slice(None)) @ coefficients.reshape(count, -1).T
        seasons = min(self._period, _SEASONS)
        phases = self._seasons[self._rows[0]] / self._period
        apart = (phases - np.arange(seasons)[:, None] / seasons + 0.5) % 1 - 0.5
        weights = np.exp(-0.5 * (apart * _SEASONS / _SEASONS_POOLED) ** 2)
        weights += _ANNUAL_SHARE * weights.mean()
        covariance = np.array([residuals.T * x @ residuals / x.sum() for x in weights])
        covariance += _LEAST_VARIANCE * np.eye(count)
        mixing = self._mixing
        covariance = mixing @ covariance @ mixing.T
        coefficients = (mixing @ coefficients.reshape(count, -1)).reshape(-1, count)
        coefficients = (coefficients @ np.linalg.inv(mixing)).reshape(count, 3, -1)
        shares = self._shares[: self._patterns]
        kept = self._kept
        entry = self._entry
        return Coupling(self._period, kept, entry, coefficients, covariance, shares, gain)

    def _design(self, rows: Array | slice) -> Array:
        own = waves(self._seasons[self._rows[0][rows]], self._period)
        terms = own[:, :, None] * self._states[rows, None]
        return np.asarray(terms.reshape(-1, 3 * self._states.shape[1]))

    @cached_property
    def _equations(self) -> list[tuple[Array, Array, Array]]:
        """Give the normal equations and the prior mean without each block, and then with all."""
        parts = ((self._design(x), x) for x in (self._folds == k for k in range(_FOLDS)))
        sums = zip(*((x.T @ x, self._values[k].T @ x) for x, k in parts), strict=True)
        grams, moments = (sum(x) - np.array([*x, 0 * x[0]]) for x in sums)
        return [(x, y, self._sitewise(x, y)) for x, y in zip(grams, moments, strict=True)]

    def _sitewise(self, gram: Array, moments: Array) -> Array:
        """Give the coefficients with which each site follows an autoregression of its own.

        A pattern spans seas whose memories differ, and it takes cross terms to keep those apart.
        So this is the prior's centre: no coupling between places, and not between patterns.
        """
        maps = self._maps
        count = len(self._shares)
        size = len(self._lengths)
        own = slice(self._patterns)
        unit = maps / (np.linalg.norm(maps, axis=1, keepdims=True) + 1e-9)
        pairs = (unit[:, :, None] * unit[:, None]).reshape(len(maps), -1)
        gram = gram.reshape(3, size, count, 3, size, count)[0, :, own, 0, :, own]
        grams = pairs @ gram.transpose(1, 3, 0, 2).reshape(pairs.shape[1], -1)
        sums = moments.reshape(count, 3, size, count)[own, 0, :, own].swapaxes(1, 2)
        memory = np.linalg.solve(
            grams.reshape(-1, size, size) + _SITE_RIDGE * np.eye(size),
            (pairs @ sums.reshape(-1, size))[..., None],
        )
        found = np.zeros((count, 3, size, count))
        found[own, 0, :, own] = (np.linalg.pinv(maps) * memory.T[0, :, None] @ maps).swapaxes(0, 1)
        return found.reshape(count, -1)

    def _solved(self, gram: Array, moments: Array, prior: Array, ridge: _Ridge) -> Array:
        """Give the (series, wave, state) coefficients. Each series has penalties of its own."""
        count = len(self._shares)
        own = np.eye(len(self._shares), dtype=bool)
        source = 4.0 ** (ridge.indices * (np.arange(count) >= self._patterns)) / self._shares
        penalty = np.einsum(
            "i,w,a,ij->iwaj",
            np.sqrt(self._shares.max() / self._shares),
            4.0 ** (1 + ridge.strength + ridge.seasonal * np.array([0, 1, 1])),
            (1 + self._lengths) ** (ridge.slope / 2),
            np.where(own, 1 / self._shares.max(), source),
        )
        annual = self._unexplained * self._shares.max() / self._shares / _OWN_VARIANCE
        penalty[:, :, self._shared :] = np.inf  # the turning pair serves its own series alone
        penalty[:, 0] = np.where(own[:, None], annual[:, None, None], penalty[:, 0])
        found = prior.copy()
        moments = moments - prior @ gram
        for row, weights, sums in zip(found, penalty.reshape(count, -1), moments, strict=True):
            free = np.flatnonzero(np.isfinite(weights))
            matrix = gram.take(free, 0).take(free, 1) + np.diag(weights[free])
            row[free] += cho_solve(cho_factor(matrix, check_finite=False), sums[free])
        return found.reshape(count, 3, -1)
