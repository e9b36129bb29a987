"""Finding a jump in a site's record, such as a move or a new instrument leaves."""

import numpy as np
from scipy.special import stdtrit

from xvae_xr._util import SITES_AT_ONCE, Array, in_threads
from xvae_xr.margins.predictive.design import MEAN
from xvae_xr.margins.predictive.equations import Layout

_SIDE = 4  # years that must lie on each side of a jump
_FALSE_ALARMS = 1e-3  # in a whole record, shared between its sites and years


def find_jumps(values: Array, steps: Layout, estimate: Array, years: Array) -> Array:
    """Give each site's first year after a jump and its size, or NaN, as (2, site).

    This is two-phase regression with a common trend (Wang 2003), on the yearly mean residuals. The
    statistic is deflated for their autocorrelation, so a swing or a curve is no jump.
    """
    labels, year = np.unique(years, return_inverse=True)
    if len(labels) < 3 * _SIDE or len(set(steps.dates)) < len(steps.dates):  # as runs have none
        return np.full((2, values.shape[1]), np.nan)
    yearly, chance = steps._replace(units=year), _FALSE_ALARMS / len(labels) / values.shape[1]
    slow = (steps.design.terms.moment == MEAN) & ~steps.design.terms.seasonal
    columns = yearly.by_unit(steps.matrix[:, slow]) / np.bincount(year)[:, None]
    columns = np.column_stack([columns, (labels - labels.mean()) / labels.std()])

    def search(start: int) -> Array:
        own = slice(start, start + SITES_AT_ONCE)
        residuals = values[:, own] - steps.design.moments(estimate[own].T)(steps.matrix)[0]
        count = yearly.by_unit(np.isfinite(residuals) * 1.0).T
        means = yearly.by_unit(np.nan_to_num(residuals)).T / np.maximum(count, 1)
        first, size = _best(means, 2 * count > count.max(axis=1, keepdims=True), columns, chance)
        return np.where(np.isfinite(size), [labels[first], size], np.nan)

    return np.concatenate(in_threads(search, range(0, values.shape[1], SITES_AT_ONCE)), axis=1)


def _best(means: Array, seen: Array, columns: Array, chance: float) -> tuple[Array, Array]:
    """Find the likeliest jump in (site, year) means, with a size of NaN if it could be chance."""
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
    return first, np.where(sudden & (square > power * stdtrit(dof, chance / 2) ** 2), size, np.nan)
