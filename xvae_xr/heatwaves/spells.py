"""Runs of days beyond a threshold, by calendar block."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks
from xvae_xr.domain import Field, axis, precision, units
from xvae_xr.domain.chunks import in_long_chunks, over_dims
from xvae_xr.domain.time.days import YEAR, day_of_year
from xvae_xr.domain.time.timeline import MONTH
from xvae_xr.heatwaves.blocks import COUNT, DAYS, HEAD, LONGEST, SEEN, TAIL, TOTAL, summarise_blocks
from xvae_xr.heatwaves.climatology import DAY, LEAP_NUMBERS
from xvae_xr.heatwaves.daily import ANALOGUES, Daily, filled
from xvae_xr.heatwaves.detection import MOST_DAYS, in_event
from xvae_xr.heatwaves.outlooks import observed_past
from xvae_xr.risk.thresholds import as_threshold, check_against, in_words


def spells(
    field: Field, above: Any, below: Any, min_duration: int, max_fill: int, freq: str | None
) -> xr.Dataset:
    """Count and measure the runs of steps beyond a threshold. See `XvaeAccessor.spells`."""
    if (above is None) == (below is None):
        raise ValueError("give the threshold either as `above` or as `below`")
    min_duration = checks.whole("min_duration", min_duration, 1, MOST_DAYS)
    max_fill = checks.whole("max_fill", max_fill, 0, MOST_DAYS)
    if units.is_total(field.data) and field.timeline.daily_or_finer:
        field = Daily.of(field).as_field()  # the threshold is for a whole day's amount
    tail, *argument = ("lower", below, "`below`") if above is None else ("upper", above, "`above`")

    def beyond(field: Field) -> tuple[xr.DataArray, xr.DataArray]:
        limit = _limit(field, *argument)
        inputs = [(field.data, ()), (limit, ())]
        excess = over_dims(partial(_excess, tail, field.units), inputs, [{}], field.data.dtype)
        return excess.assign_attrs(field.data.attrs), limit

    excess, limit = beyond(field)
    daily, step = _at_even_steps(replace(field, data=excess))
    labels = axis(daily.days.name, [0])
    starts = np.array([0, len(daily.days)])
    if freq is not None:
        blocks, starts, _, _ = daily.days.blocks(freq)
        labels = blocks.labels
    past = None
    if step == "day":
        past = observed_past(daily, min_duration - 1, "a spell", lambda x: beyond(Field.of(x))[0])
    max_fill *= step == "day" and not field.generated
    margin = min_duration + _reach(max_fill)
    padded = daily.with_margins(margin, margin, past)
    count, days, total, _, longest, *_ = summarise_blocks(
        daily, starts, partial(_summarise, min_duration, max_fill), padded, statistics=TAIL + 1
    )
    words = in_words(field, limit, tail)
    unit = "1" if step == "step" else step
    variables = {
        "count": (count, f"number of spells {words}", "1"),
        "days": (days, f"{step}s in spells {words}", unit),
        "longest": (longest, f"longest spell {words}", unit),
        "excess": (total, f"cumulative excess in spells {words}", units.times(field.units, unit)),
    }
    dataset = daily.labelled(variables, labels, "spells", min_duration=min_duration, freq=freq)
    return dataset if freq else dataset.isel({labels.name: 0}, drop=True)


def _limit(field: Field, threshold: Any, argument: str) -> xr.DataArray:
    """Align a threshold with the field, spreading one by day of the year over its dates.

    Our own climatologies number the days as in a leap year, and xarray's `groupby` as they come.
    """
    if isinstance(threshold, xr.DataArray) and DAY in threshold.dims and DAY not in field.data.dims:
        steps = field.timeline
        ours = threshold[DAY].attrs.get("long_name") == LEAP_NUMBERS
        if DAY not in threshold.coords:
            ours = threshold.sizes[DAY] == YEAR
            threshold = threshold.assign_coords({DAY: 1 + np.arange(threshold.sizes[DAY])})
        days = 1 + day_of_year(steps) if ours else steps.labels.dt.dayofyear.values
        if len(lacking := np.setdiff1d(days, threshold[DAY])):
            raise ValueError(f"{argument} has no value for the {DAY} {lacking[0]}; give it one")
        threshold = threshold.sel({DAY: xr.Variable(steps.name, days)}).drop_vars(DAY)
    return as_threshold(field, threshold, argument)


def _excess(tail: str, unit: str, values: Array, limit: Array) -> Array:
    """Return how far the values are beyond a limit. It is not positive where they equal it."""
    if units.temperature_scale(unit):
        check_against(values, limit, unit)
    excess = values - limit if tail == "upper" else limit - values
    beyond = (precision.above if tail == "upper" else precision.below)(values, limit)
    return np.where(beyond, excess, np.minimum(excess, 0)).astype(values.dtype, copy=False)


def _at_even_steps(field: Field) -> tuple[Daily, str]:
    """Return the field with NaN where steps are absent, and the word for one of its steps."""
    steps = field.timeline
    if steps.daily_or_finer:
        return Daily.of(field), "day"
    data = field.data.transpose(steps.name, ...)
    if steps.has_years and not steps.pooled and len(steps) > 2:
        # Each gap gets one step of NaN, which is dated a second after the step before it.
        gaps = np.diff(steps.years)
        usual = steps.step / (12 * MONTH) if steps.dated else gaps.min()
        rows = np.sort(np.r_[: len(steps), np.flatnonzero(gaps > 1.5 * usual)])
        kept = np.diff(rows, prepend=-1) > 0
        data = data[rows].where(xr.Variable(steps.name, kept))
        labels = steps.labels[rows].to_index()
        steps = steps.with_labels(
            labels.where(kept, labels.shift(1, "s")) if steps.dated else labels
        )
    word = "month" if steps.dated and steps.step == MONTH else "step"
    rows = np.arange(len(steps))
    return Daily(field, in_long_chunks(data, rows), steps, rows, steps), word


def _reach(max_fill: int) -> int:
    """Count the days on either side of a chunk on which the filling of its gaps depends."""
    return max_fill and max_fill + ANALOGUES + 1


def _summarise(min_duration: int, max_fill: int, cuts: Array, excess: Array) -> Array:
    """Summarise the spells between each two `cuts` of a chunk, as (piece, statistic, series).

    `excess` is the distance beyond the threshold, with margins of `min_duration` days and `_reach`.
    """
    excess = np.ascontiguousarray(excess).reshape(len(excess), -1)
    reach = _reach(max_fill)
    excess = filled(excess, max_fill, by_analogue=True)[reach : len(excess) - reach]
    in_spell = in_event(excess > 0, min_duration, 0)[min_duration - 1 :]  # from the day before
    excess = excess[min_duration:]
    pieces = np.zeros((len(cuts) - 1, TAIL + 1, excess.shape[1]), np.float32)
    for piece, (first, end) in zip(pieces, itertools.pairwise(cuts - cuts[0]), strict=True):
        inside = in_spell[first + 1 : end + 1]
        values = excess[first:end]
        piece[COUNT] = (inside & ~in_spell[first:end]).sum(0)
        piece[DAYS] = inside.sum(0)
        piece[TOTAL] = np.where(inside, values, 0).sum(axis=0, dtype=float)
        piece[SEEN] = ~np.isnan(values).all(axis=0)
        piece[HEAD] = np.where(inside.all(axis=0), len(inside), inside.argmin(axis=0))
        for day in inside:
            piece[TAIL] = (piece[TAIL] + 1) * day
            np.maximum(piece[LONGEST], piece[TAIL], out=piece[LONGEST])
    return pieces
