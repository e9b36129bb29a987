"""Finding where a site's values jump, as after a move or more readings, and fitting that step."""

import numpy as np
import pandas as pd
from scipy.special import ndtr, stdtrit

from xvae_xr._util import SITES_AT_ONCE, Array, in_threads
from xvae_xr._util.pieces import slices
from xvae_xr.diagnostics.autocorrelation import allow
from xvae_xr.margins.predictive.design import FACTOR, MEAN, Predictors
from xvae_xr.margins.predictive.equations import Regression, group_sums

SIDE = 4  # years that must lie on each side of a jump that the values alone are to show
_RATE_FACTOR = 2  # in a month's count of readings, which is a change and more than cloud explains
_LEAST_MONTHS = 6  # at each rate

_FALSE_ALARMS = 1e-3  # in a whole record, shared between its sites and years


def likeliest_jump(means: Array, seen: Array, columns: Array, chance: float) -> tuple[Array, Array]:
    """Find the likeliest step change in each site's (site, year) means, and test it.

    This is two-phase regression with a common trend (Wang 2003), on the (year, term) `columns` and
    the years that are `seen`. The t² of the step is multiplied by (1 − ρ) / (1 + ρ) for the
    residuals' autocorrelation, so that a slow swing is no jump.

    Return the index of each site's first year after the jump, and whether the jump is both sudden
    and significant at the two-sided level `chance`.
    """
    design = seen[..., None] * columns
    sites = np.arange(len(means))
    years = means.shape[1]
    solver = np.linalg.pinv(design, 1e-6)

    def residuals_of(series: Array) -> Array:
        return seen * series - (design @ (solver @ series[..., None]))[..., 0]

    def sum_onward(series: Array) -> Array:
        return np.cumsum(series[:, ::-1], axis=1)[:, ::-1]

    residuals = residuals_of(means)
    after = sum_onward(seen)
    # A step that starts in each year has this squared norm, once the columns are projected out.
    norm = np.maximum(after - np.vecdot(sum_onward(design), sum_onward(solver.mT)), 1e-9)
    allowed = seen & (after >= SIDE) & (after[:, :1] - after >= SIDE)
    sizes = sum_onward(residuals) / norm
    gain = allowed * sizes**2 * norm
    first = gain.argmax(axis=1)
    size = sizes[sites, first]
    rest = residuals - size[:, None] * residuals_of(np.arange(years) >= first[:, None])
    squares = np.vecdot(rest, rest) + 1e-300
    dof = np.maximum(after[:, 0] - columns.shape[1] - 1, 1)
    rho = np.clip(np.vecdot(rest[:, 1:], rest[:, :-1]) / squares, 0, 1)
    statistic = gain[sites, first] * dof * (1 - rho) / (1 + rho)
    significant = statistic > squares * stdtrit(dof, chance / 2) ** 2
    # A line and a step also fit a bend. So two thirds of the jump must show in the years around it.
    offset = after[sites, first, None] - after  # in years that were seen, from the jump
    near = seen & (offset >= -SIDE) & (offset < SIDE)
    contrast = np.vecdot(near * np.where(offset >= 0, 1, -1), rest + size[:, None] * (offset >= 0))
    sudden = contrast * size > SIDE * size**2 * 2 / 3
    return first, significant & sudden & (years >= 3 * SIDE)


def time_of_jump(residuals: Array, years: Array, first_year: float) -> float:
    """Date a jump to the step, within a year of `first_year`, at which the mean changes most.

    `years` holds the decimal year of each of one site's `residuals`.
    """
    apart = np.abs(years - first_year)
    gain = _breaks(np.where(apart < SIDE, residuals, np.nan), 1)[1] * (apart <= 1)
    return years[gain.argmax()] if gain.any() else first_year


def change_of_rate(readings: Array, years: Array) -> Array:
    """Return the decimal year at which each site's (month, site) count of readings changes, or NaN.

    The more often a logger reads, the higher its maxima are. The change is the least-squares break
    in the log of the count, and is kept if the count more than doubles or halves.
    """
    change, gain = _breaks(np.log(readings), _LEAST_MONTHS)
    month = gain.argmax(axis=0)
    clear = change[month, np.arange(len(month))] > np.log(_RATE_FACTOR)
    return np.where(clear & (np.diff(years) > 0).all(), years[month], np.nan)


def _breaks(values: Array, least: int) -> tuple[Array, Array]:
    """Return by how much the mean of (step, ...) values changes at each step, and the gain in fit.

    Both are 0 in a gap, and unless at `least` so many values lie on each side.
    """
    seen = np.isfinite(values)
    values = np.nan_to_num(values)
    before = np.cumsum(seen, axis=0, dtype=np.float32) - seen
    after = seen.sum(axis=0) - before
    sums = np.cumsum(values, axis=0) - values
    change = np.abs(sums / before.clip(1) - (values.sum(axis=0) - sums) / after.clip(1))
    change *= seen & (before >= least) & (after >= least)
    return change, change**2 * before * after


def fit_jumps(
    values: Array, spec: Regression, estimate: Array, steps: Predictors, known: Array
) -> tuple[Array, Array]:
    """Find and fit the jumps in (step, site) values, given their (site, term) coefficients.

    A site gets a jump if its yearly mean residuals show one, or if its `known` time is not NaN.
    Return the (2, site) decimal year of the first value after each jump, and its size, or else NaN.
    With them comes how far the coefficients move with one standard error of the size.
    """
    year = steps.months // 12
    years = np.unique(year)
    chance = _FALSE_ALARMS / len(years) / len(estimate)
    trends = pd.DataFrame(spec.matrix[:, spec.design.terms.slow_mean]).groupby(year).mean()
    trends = np.column_stack([trends, (years - years.mean()) / max(years.std(), 1)])
    times, sizes = jumps = np.array([known, np.nan * known])
    errors = np.zeros(estimate.shape)

    def search(sites: slice) -> None:
        mean, _ = spec.design.moments(estimate[sites].T)(spec.matrix)
        residuals = values[:, sites] - mean
        counts = group_sums(np.isfinite(residuals), year)
        means = group_sums(residuals, year) / counts.clip(1)
        ample = 2 * counts > counts.max(axis=0)
        first, evident = likeliest_jump(means.T, ample.T, trends, chance)
        for k in np.flatnonzero(np.isfinite(known[sites]) | evident):
            site = sites.start + k
            if np.isnan(known[site]):
                times[site] = time_of_jump(residuals[:, k], steps.years, years[first[k]])
            sizes[site], errors[site] = _step(
                residuals[:, k], spec, steps.years, times[site], estimate[site, MEAN]
            )

    in_threads(search, slices(len(estimate), SITES_AT_ONCE))
    return jumps, errors


def _step(
    residuals: Array, spec: Regression, years: Array, time: float, level: float
) -> tuple[float, Array]:
    """Return a jump's size and error, by regressing one site's residuals on a step at `time`.

    The regression is of the units' means, with the trends beside the step if the record is long.
    The site's mean `level` turns a shift into a factor.
    """
    terms = spec.design.terms
    seen = np.isfinite(residuals)
    beside = np.flatnonzero(terms.slow_mean)[: None if np.ptp(years[seen]) >= 2 * SIDE else 1]
    table = np.column_stack([spec.matrix[:, beside], years < time, residuals])
    sums = group_sums(table[seen], spec.units[seen])
    means = sums / sums[:, :1]
    columns = means[:, :-1]
    weights = np.linalg.lstsq(columns.T @ sums[:, :-1], sums[:, :-1].T)[0][-1]
    error = np.zeros_like(terms.scale)
    error[beside] = np.linalg.lstsq(columns[:, :-1], columns[:, -1])[0]
    error[terms.part == FACTOR] /= max(level, np.nanstd(residuals))
    standard_error = allow(means[:, -1], weights, columns, 2 * ndtr(1) - 1).half
    return -weights @ means[:, -1], np.nan_to_num(standard_error) * error
