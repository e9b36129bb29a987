"""Finding where a site's values jump, or where it comes to be read more or less often."""

import numpy as np
from scipy.special import stdtrit

from xvae_xr._util import Array

SIDE = 4  # years that must lie on each side of a jump that the values alone are to show
_OTHER_RATE = 2  # the factor in a month's readings that makes a change, and that no cloud does
_LEAST_MONTHS = 6  # at each rate


def likeliest_jump(means: Array, seen: Array, columns: Array, chance: float) -> tuple[Array, Array]:
    """Find the likeliest jump in (site, year) means, and tell whether it is beyond chance.

    This is two-phase regression with a common trend (Wang 2003). The statistic is deflated for the
    means' autocorrelation, so a swing is no jump.
    """
    design = seen[..., None] * columns
    sites = np.arange(len(means))
    solver = np.linalg.pinv(design, 1e-6)

    def left(series: Array) -> Array:
        return np.asarray(seen * series - (design @ (solver @ series[..., None]))[..., 0])

    def later(series: Array) -> Array:
        return np.cumsum(series[:, ::-1], axis=1)[:, ::-1]

    residuals = left(means)
    after = later(seen)
    room = np.maximum(after - np.sum(later(design) * later(solver.swapaxes(1, 2)), axis=2), 1e-9)
    allowed = seen & (after >= SIDE) & (after[:, :1] - after >= SIDE)
    gain = np.where(allowed, later(residuals) ** 2 / room, 0)
    first = gain.argmax(axis=1)
    size = (later(residuals) / room)[sites, first]
    rest = residuals - size[:, None] * left(1.0 * (np.arange(means.shape[1]) >= first[:, None]))
    power = np.sum(rest**2, axis=1) + 1e-300
    dof = np.maximum(after[:, 0] - len(columns.T) - 1, 1)
    lag_one = np.clip(np.sum(rest[:, 1:] * rest[:, :-1], axis=1) / power, 0, 1)
    square = gain[sites, first] * dof * (1 - lag_one) / (1 + lag_one)
    # A line and a step also fit a bend, which the years just around it give away.
    order = after[sites, first, None] - after  # of the years that were seen, from the step's
    near = seen & (order >= -SIDE) & (order < SIDE)
    local = np.sum(
        near * np.where(order >= 0, 1, -1) * (rest + size[:, None] * (order >= 0)), axis=1
    )
    sudden = local * size > SIDE * size**2 * 2 / 3
    sudden &= means.shape[1] >= 3 * SIDE
    return first, sudden & (square > power * stdtrit(dof, chance / 2) ** 2)


def time_of_jump(residuals: Array, years: Array, first_year: float) -> float:
    """Find the step, within a year of the start of `first_year`, at which the mean changes most."""
    near = np.isfinite(residuals) & (np.abs(years - first_year) < SIDE)
    before = np.arange(1, near.sum())
    sums = np.cumsum(residuals[near] - residuals[near].mean())[:-1]
    gain = sums**2 / (before * before[::-1]) * (np.abs(years[near][1:] - first_year) <= 1)
    return float(years[near][1 + gain.argmax()]) if gain.any() else first_year


def change_of_rate(readings: Array, years: Array) -> Array:
    """Give the time at which each site's (month, site) count of readings changes, or NaN.

    The more often a logger reads, the higher its maxima are.
    """
    seen = np.isfinite(readings)
    logs = np.log(readings, out=np.zeros_like(readings), where=seen)
    before = np.cumsum(seen, axis=0, dtype=np.float32) - seen
    after = seen.sum(axis=0) - before
    sums = np.cumsum(logs, axis=0) - logs
    change = np.abs(sums / before.clip(1) - (logs.sum(axis=0) - sums) / after.clip(1))
    change *= seen & (before >= _LEAST_MONTHS) & (after >= _LEAST_MONTHS)
    month = np.argmax(change**2 * before * after, axis=0)
    clear = np.take_along_axis(change, month[None], axis=0)[0] > np.log(_OTHER_RATE)
    return np.where(clear & (np.diff(years) > 0).all(), years[month], np.nan)
