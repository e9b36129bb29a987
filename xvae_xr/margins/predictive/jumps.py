"""Fitting a step where a move, a new instrument or more frequent readings left a jump."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from xvae_xr._util import SITES_AT_ONCE, Array, in_threads
from xvae_xr.diagnostics.autocorrelation import allow
from xvae_xr.diagnostics.change_points import SIDE, likeliest_jump, time_of_jump
from xvae_xr.margins.predictive.design import FACTOR, MEAN
from xvae_xr.margins.predictive.equations import Layout

_FALSE_ALARMS = 1e-3  # in a whole record, shared between its sites and years


class Step(NamedTuple):
    """A jump as it is fitted at one site."""

    time: float  # the decimal year of the first value after it
    size: float
    error: Array  # (term,) by how much the coefficients move with one standard error of the size


def fit_steps(
    values: Array, steps: Layout, estimate: Array, years: Array, known: Array
) -> dict[int, Step]:
    """Fit a step at each site whose (step, site) values jump, or with a `known` time for one."""
    labels, year = np.unique(np.floor(years + 1e-6), return_inverse=True)
    yearly = steps._replace(units=year)
    chance = _FALSE_ALARMS / len(labels) / values.shape[1]
    columns = yearly.by_unit(steps.matrix[:, _slow(steps)]) / np.bincount(year)[:, None]
    columns = np.column_stack([columns, (labels - labels.mean()) / max(labels.std(), 1)])

    def search(start: int) -> dict[int, Step]:
        sites = slice(start, start + SITES_AT_ONCE)
        residuals = values[:, sites] - steps.design.moments(estimate[sites].T)(steps.matrix)[0]
        count = yearly.by_unit(np.isfinite(residuals) * 1.0).T
        means = yearly.by_unit(np.nan_to_num(residuals)).T / np.maximum(count, 1)
        first, evident = likeliest_jump(
            means, 2 * count > count.max(axis=1, keepdims=True), columns, chance
        )
        fitted = {}
        for k in np.flatnonzero(np.isfinite(known[sites]) | evident):
            time = known[start + k]
            if np.isnan(time):
                time = time_of_jump(residuals[:, k], years, labels[first[k]])
            fitted[start + int(k)] = _step(residuals[:, k], steps, years, time, estimate[start + k])
        return fitted

    batches = in_threads(search, range(0, values.shape[1], SITES_AT_ONCE))
    return {site: step for batch in batches for site, step in batch.items()}


def _slow(steps: Layout) -> Array:
    """Give the numbers of the mean's level and trends."""
    terms = steps.design.terms
    return np.flatnonzero((terms.moment == MEAN) & ~terms.seasonal)


def _step(residuals: Array, steps: Layout, years: Array, time: float, estimate: Array) -> Step:
    """Regress the units' mean residuals on the step, beside the trends of a long record."""
    seen = np.isfinite(residuals)
    terms = _slow(steps)[: None if np.ptp(years[seen]) >= 2 * SIDE else 1]
    table = np.column_stack([steps.matrix[:, terms], years < time, np.nan_to_num(residuals)])
    sums = steps.by_unit(table * seen[:, None])
    sums = sums[sums[:, 0] > 0]
    means = sums / sums[:, :1]
    weights = np.linalg.lstsq(means[:, :-1].T @ sums[:, :-1], sums[:, :-1].T)[0][-1]
    error = np.zeros(len(estimate))
    error[terms] = np.linalg.lstsq(means[:, :-2], means[:, -2])[0]
    error[steps.design.terms.of(FACTOR)] /= max(estimate[MEAN], np.nanstd(residuals))
    half = allow(means[:, -1], weights, means[:, :-1], 2 * ndtr(1) - 1).half
    return Step(time, -weights @ means[:, -1], np.nan_to_num(half) * error)
