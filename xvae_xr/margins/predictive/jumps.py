"""A jump in a site's record, such as a move, a new instrument or more frequent readings leave."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, stdtrit

from xvae_xr._util import SITES_AT_ONCE, Array, in_threads
from xvae_xr.diagnostics.autocorrelation import allow
from xvae_xr.margins.predictive.design import FACTOR, MEAN
from xvae_xr.margins.predictive.equations import Layout

_SIDE = 4  # years that must lie on each side of a jump that the values alone are to show
_FALSE_ALARMS = 1e-3  # in a whole record, shared between its sites and years


class Step(NamedTuple):
    """A jump as it is fitted at one site."""

    time: float  # the decimal year of the first value after it
    size: float
    error: Array  # (term,) by how much the coefficients move with one standard error of the size


def fit_steps(
    values: Array, steps: Layout, estimate: Array, years: Array, known: Array
) -> dict[int, Step]:
    """Fit a step at each site whose (step, site) values jump, or that has a `known` time for one.

    The search is two-phase regression with a common trend (Wang 2003), on the yearly mean
    residuals. Its statistic is deflated for their autocorrelation, so a swing is no jump.
    """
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
        first, evident = _best(means, 2 * count > count.max(axis=1, keepdims=True), columns, chance)
        fitted = {}
        for k in np.flatnonzero(np.isfinite(known[sites]) | evident & (len(labels) >= 3 * _SIDE)):
            time = known[start + k]
            if np.isnan(time):
                time = _when(residuals[:, k], years, labels[first[k]])
            fitted[start + int(k)] = _step(residuals[:, k], steps, years, time, estimate[start + k])
        return fitted

    batches = in_threads(search, range(0, values.shape[1], SITES_AT_ONCE))
    return {site: step for batch in batches for site, step in batch.items()}


def _slow(steps: Layout) -> Array:
    """Give the numbers of the mean's level and trends."""
    terms = steps.design.terms
    return np.flatnonzero((terms.moment == MEAN) & ~terms.seasonal)


def _when(residuals: Array, years: Array, first_year: float) -> float:
    """Find the step, within a year of the start of `first_year`, at which the mean changes most."""
    near = np.isfinite(residuals) & (np.abs(years - first_year) < _SIDE)
    before = np.arange(1, near.sum())
    sums = np.cumsum(residuals[near] - residuals[near].mean())[:-1]
    gain = sums**2 / (before * before[::-1]) * (np.abs(years[near][1:] - first_year) <= 1)
    return float(years[near][1 + gain.argmax()]) if gain.any() else first_year


def _step(residuals: Array, steps: Layout, years: Array, time: float, estimate: Array) -> Step:
    """Regress the units' mean residuals on the step, beside the trends of a long record."""
    seen = np.isfinite(residuals)
    terms = _slow(steps)[: None if np.ptp(years[seen]) >= 2 * _SIDE else 1]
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


def _best(means: Array, seen: Array, columns: Array, chance: float) -> tuple[Array, Array]:
    """Find the likeliest jump in (site, year) means, and tell whether it is beyond chance."""
    design, sites = seen[..., None] * columns, np.arange(len(means))
    solver = np.linalg.pinv(design, 1e-6)

    def left(series: Array) -> Array:
        return np.asarray(seen * series - (design @ (solver @ series[..., None]))[..., 0])

    def later(series: Array) -> Array:
        return np.cumsum(series[:, ::-1], axis=1)[:, ::-1]

    residuals, after = left(means), later(seen)
    room = np.maximum(after - np.sum(later(design) * later(solver.swapaxes(1, 2)), axis=2), 1e-9)
    allowed = seen & (after >= _SIDE) & (after[:, :1] - after >= _SIDE)
    gain = np.where(allowed, later(residuals) ** 2 / room, 0)
    first = gain.argmax(axis=1)
    size = (later(residuals) / room)[sites, first]
    rest = residuals - size[:, None] * left(1.0 * (np.arange(means.shape[1]) >= first[:, None]))
    power, dof = np.sum(rest**2, axis=1) + 1e-300, np.maximum(after[:, 0] - len(columns.T) - 1, 1)
    lag_one = np.clip(np.sum(rest[:, 1:] * rest[:, :-1], axis=1) / power, 0, 1)
    square = gain[sites, first] * dof * (1 - lag_one) / (1 + lag_one)
    # A line and a step also fit a bend, which the years just around it give away.
    order = after[sites, first, None] - after  # of the years that were seen, from the step's
    near = seen & (order >= -_SIDE) & (order < _SIDE)
    local = np.sum(
        near * np.where(order >= 0, 1, -1) * (rest + size[:, None] * (order >= 0)), axis=1
    )
    sudden = local * size > _SIDE * size**2 * 2 / 3
    return first, sudden & (square > power * stdtrit(dof, chance / 2) ** 2)
