"""Averaging one series over the intervals that the steps of another stand for."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain.time.timeline import ALMOST_A_DAY, MONTH, SPAN, Timeline

_OVER_A_YEAR = 400  # days
_NOTABLE = 0.25  # of a covariate's standard deviation
_NO_OVERLAP = 1e-7  # of a value's interval: less than this is rounding


def average(name: str, values: Array, source: Timeline, steps: Timeline) -> Array:
    """Average `values`, which lie on the `source` steps, over each of the `steps`.

    Each value is weighted by the share of its interval that lies in the step. A step that
    overlaps no value gets NaN.
    """
    start, end = intervals(source)
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.full(len(steps), np.nan)
    if SPAN not in source.labels.attrs and not (steps.dated and steps.step > _OVER_A_YEAR):
        # Nothing says that such a value stands for several years.
        long = end - start > 12
        start = np.where(long, 12 * np.floor(source.years), start)
        end = np.where(long, start + 12, end)
    known = known[np.argsort(start[known], kind="stable")]
    start = start[known]
    values = values[known]
    edges = np.column_stack([start, np.minimum(end[known], np.r_[start[1:], np.inf])]).ravel()
    wanted = intervals(steps)[:, None] + [[0], [6]]  # as they are, and half a year later

    def sum_over_steps(amounts: Array) -> Array:
        running = np.repeat(np.r_[0, np.cumsum(amounts)], 2)[1:-1]
        return np.diff(np.interp(wanted, edges, running), axis=0)[0]

    count = sum_over_steps(np.ones(len(values)))
    count[count <= _NO_OVERLAP] = np.nan
    centre = values[0]  # keeps the running sum small
    averages, later = centre + sum_over_steps(values - centre) / count
    if _year_start_is_in_doubt(source, steps) or _year_start_is_in_doubt(steps, source):
        change = np.ma.masked_invalid(later - averages)
        if change.count() > 2 and change.std() > _NOTABLE * np.nanstd(averages):
            raise ValueError(
                f"covariate {name!r} is averaged over annual steps whose stamps do not say when "
                "the year starts, and its values depend on that. Make the annual steps with "
                "`resample` or `block_maxima`, or give them bounds."
            )
    return averages


def cut_short(source: Timeline, steps: Timeline) -> Array:
    """Mark the steps that run so far past an end of `source` that it covers under half of them."""
    start, end = intervals(source)
    step_start, step_end = intervals(steps)
    inside = np.minimum(step_end, end.max()) - np.maximum(step_start, start.min())
    # A series of one season covers only this share of any year.
    share = min(1, (end - start).sum() / (end.max() - start.min()))
    return inside < 0.5 * share * (step_end - step_start)


def _year_start_is_in_doubt(steps: Timeline, other: Timeline) -> bool:
    """Tell whether annual `steps` meet finer ones, and are stamped on a 1st outside January."""
    if not steps.annual or SPAN in steps.labels.attrs or other.annual or not other.dated:
        return False
    return bool((steps.day == 1).all() and steps.months[0] % 12)


def intervals(steps: Timeline) -> Array:
    """Return the (2, step) starts and ends in months from year 0, a scale all calendars share."""
    if not steps.dated:
        return 12 * np.floor(steps.years) + [[0], [12]]
    day = steps.day
    length = steps.labels.dt.days_in_month.values
    if steps.submonthly:
        covered = steps.lengths
        start = day - 1 + np.where(covered < ALMOST_A_DAY, steps.time_of_day, (1 - covered) / 2)
        return steps.months + np.array([start, start + covered]) / length
    span = 1 if np.isnan(steps.step) else round(steps.step / MONTH)
    if steps.annual and steps.step < _OVER_A_YEAR:
        span = 12
    month = steps.months % 12
    if SPAN in steps.labels.attrs:
        before, span = steps.labels.attrs[SPAN]
    elif span == 12 and (np.ptp(month) or month[0] == 6 or (day > 1).any() & (day < length).any()):
        before = month  # stamps anywhere within calendar years
    else:
        before = 0 if (day == 1).all() else span - 1 if (day == length).all() else span // 2
    return steps.months - before + np.array([[0], [span]])
