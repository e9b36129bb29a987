"""Averaging one series over the intervals that the steps of another stand for."""

import numpy as np

from xvae_xr._util import Array, warn
from xvae_xr.domain.time.timeline import SPAN, Timeline


def average(name: str, values: Array, own: Timeline, steps: Timeline) -> Array:
    """The mean of `values` over each step, or NaN where there are none.

    Each value counts by the share of its own interval that lies in the step.
    """
    if any(
        _start_is_in_doubt(one) and not other.annual and other.dated
        for one, other in ((own, steps), (steps, own))
    ):
        warn(
            f"covariate {name!r} is averaged over annual steps whose stamps do not say when the "
            "year starts. It is taken to start at each stamp, or in January for stamps of 1 July. "
            "To settle it, make the annual steps with `resample` or `block_maxima`, or give bounds."
        )
    start, end = intervals(own)
    known = np.flatnonzero(np.isfinite(values))
    if not len(known):
        return np.full(len(steps), np.nan)
    if SPAN not in own.labels.attrs and not (steps.dated and steps.step > 400):
        # Nothing says that such a value stands for several years.
        long = end - start > 12
        start = np.where(long, 12 * np.floor(own.years), start)
        end = np.where(long, start + 12, end)
    known = known[np.argsort(start[known], kind="stable")]
    start = start[known]
    end = end[known]
    values = values[known]
    edges = np.column_stack([start, np.minimum(end, np.r_[start[1:], np.inf])]).ravel()
    wanted = intervals(steps)
    centre = values[0]

    def within(amounts: Array) -> Array:
        running = np.repeat(np.r_[0, np.cumsum(amounts)], 2)[1:-1]
        return np.asarray(np.diff(np.interp(wanted, edges, running), axis=0)[0])

    count = within(np.ones(len(values)))
    return np.asarray(centre + within(values - centre) / np.where(count > 1e-7, count, np.nan))


def cut_short(own: Timeline, steps: Timeline) -> Array:
    """Which steps run so far past an end of a series that they have under half their values."""
    start, end = intervals(own)
    wanted = intervals(steps)
    inside = np.minimum(wanted[1], end.max()) - np.maximum(wanted[0], start.min())
    share = min(1, (end - start).sum() / (end.max() - start.min()))  # of the year, for a season's
    return np.asarray(inside < 0.5 * share * (wanted[1] - wanted[0]))


def _start_is_in_doubt(steps: Timeline) -> bool:
    if not steps.annual or SPAN in steps.labels.attrs:
        return False
    return bool((steps.labels.dt.day == 1).all() and steps.months[0] % 12)


def intervals(steps: Timeline) -> Array:
    """(2, step) in months from year 0, which every calendar shares."""
    if not steps.dated:
        return np.asarray(12 * np.floor(steps.years) + np.array([[0], [12]]))
    dates = steps.labels.dt
    day = dates.day.values
    length = dates.days_in_month.values
    if steps.submonthly:
        covered = steps.lengths
        hour = (dates.hour.values + dates.minute.values / 60) / 24
        start = day - 1 + np.where(covered < 0.99, hour, (1 - covered) / 2)
        return np.asarray(steps.months + np.array([start, start + covered]) / length)
    span = (
        1 if np.isnan(steps.step) else 12 if 300 < steps.step < 400 else round(steps.step / 30.44)
    )
    month = steps.months % 12
    if SPAN in steps.labels.attrs:
        before, span = steps.labels.attrs[SPAN]
    elif span == 12 and (np.ptp(month) or month[0] == 6 or (day > 1).any() & (day < length).any()):
        before = month  # stamps anywhere within calendar years
    else:
        before = 0 if (day == 1).all() else span - 1 if (day == length).all() else span // 2
    return np.asarray(steps.months - before + np.array([[0], [span]]))
