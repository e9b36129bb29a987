"""Fitting a step in the mean where a move, a new instrument or more readings left a jump."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from xvae_xr._util import SITES_AT_ONCE, Array, in_threads
from xvae_xr.diagnostics.autocorrelation import allow
from xvae_xr.diagnostics.change_points import SIDE, likeliest_jump, time_of_jump
from xvae_xr.margins.predictive.design import FACTOR, MEAN, Predictors
from xvae_xr.margins.predictive.equations import Specification, group_sums

_FALSE_ALARMS = 1e-3  # in a whole record, shared between its sites and years


class Jump(NamedTuple):
    """A step in the mean of one site."""

    site: int
    time: float  # the decimal year of the first value after it
    size: float
    error: Array  # (term,) by how much the coefficients move with one standard error of the size


def fit_jumps(
    values: Array, spec: Specification, estimate: Array, steps: Predictors, known: Array
) -> list[Jump]:
    """Find and fit the jumps in (step, site) values, given their (site, term) coefficients.

    A site gets a jump if its yearly mean residuals show one, or if its `known` time is not NaN.
    """
    year = steps.months // 12
    years, lengths = np.unique(year, return_counts=True)
    chance = _FALSE_ALARMS / len(years) / len(estimate)
    trends = group_sums(spec.matrix[:, spec.design.terms.slow_mean], year) / lengths[:, None]
    trends = np.column_stack([trends, (years - years.mean()) / max(years.std(), 1)])

    def search(start: int) -> list[Jump]:
        sites = slice(start, start + SITES_AT_ONCE)
        residuals = values[:, sites] - spec.design.moments(estimate[sites].T)(spec.matrix)[MEAN]
        counts = group_sums(np.isfinite(residuals), year)
        means = group_sums(residuals, year) / counts.clip(1)
        ample = 2 * counts > counts.max(axis=0)
        first, evident = likeliest_jump(means.T, ample.T, trends, chance)
        jumps = []
        for k in np.flatnonzero(np.isfinite(known[sites]) | evident).tolist():
            site = start + k
            time = known[site]
            if np.isnan(time):
                time = time_of_jump(residuals[:, k], steps.years, years[first[k]])
            size, error = _step(residuals[:, k], spec, steps.years, time, estimate[site, MEAN])
            jumps.append(Jump(site, time, size, error))
        return jumps

    batches = in_threads(search, range(0, len(estimate), SITES_AT_ONCE))
    return [jump for batch in batches for jump in batch]


def _step(
    residuals: Array, spec: Specification, years: Array, time: float, level: float
) -> tuple[float, Array]:
    """Return a `Jump`'s size and error, by regressing one site's residuals on a step at `time`.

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
