"""Runs of days beyond a threshold, by calendar block."""

import itertools
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks
from xvae_xr.domain import DIFFERENCE, Field, axis, units
from xvae_xr.domain.chunks import in_long_chunks
from xvae_xr.domain.time.days import YEAR, day_of_year
from xvae_xr.domain.time.timeline import MONTH
from xvae_xr.heatwaves.blocks import COUNT, DAYS, HEAD, LONGEST, SEEN, TAIL, TOTAL, summarise_blocks
from xvae_xr.heatwaves.climatology import DAY
from xvae_xr.heatwaves.daily import Daily, daily_or_finer
from xvae_xr.heatwaves.detection import MOST_DAYS, in_event
from xvae_xr.risk.thresholds import as_threshold, in_words


def spells(field: Field, above: Any, below: Any, min_duration: int, freq: str | None) -> xr.Dataset:
    """Count and measure the runs of steps beyond a threshold. See `XvaeAccessor.spells`."""
    if (above is None) == (below is None):
        raise ValueError("give the threshold either as `above` or as `below`")
    min_duration = checks.whole("min_duration", min_duration, 1, MOST_DAYS)
    tail, *argument = ("lower", below, "`below`") if above is None else ("upper", above, "`above`")
    limit = _limit(field, *argument)
    excess = field.data - limit if tail == "upper" else -(field.data - limit)
    daily, step = _at_even_steps(replace(field, data=excess.assign_attrs(field.data.attrs)))
    labels = axis(daily.days.name, [0])
    starts = np.array([0, len(daily.days)])
    if freq is not None:
        blocks, starts, _, _ = daily.days.blocks(freq)
        labels = blocks.labels
    padded = daily.with_margins(min_duration, min_duration)
    summary = summarise_blocks(
        daily, starts, partial(_summarise, min_duration), padded, statistics=TAIL + 1
    )
    words = in_words(field, limit, tail)
    unit = "1" if step == "step" else step
    excess_unit = units.times(field.units, unit)
    variables = {
        "count": (summary[:, COUNT], f"number of spells {words}", "1"),
        "days": (summary[:, DAYS], f"{step}s in spells {words}", unit),
        "longest": (summary[:, LONGEST], f"longest spell {words}", unit),
        "excess": (summary[:, TOTAL], f"cumulative excess in spells {words}", excess_unit),
    }
    dataset = daily.labelled(variables, labels, "spells", min_duration=min_duration, freq=freq)
    if units.involves_temperature(excess_unit):
        dataset.excess.attrs |= DIFFERENCE
    return dataset if freq else dataset.isel({labels.name: 0}, drop=True)


def _limit(field: Field, threshold: Any, argument: str) -> xr.DataArray:
    """Align a threshold with the field, spreading one by day of the year over its dates."""
    if isinstance(threshold, xr.DataArray) and threshold.sizes.get(DAY) == YEAR:
        steps = field.timeline
        threshold = threshold.sortby(DAY).drop_vars(DAY, errors="ignore")
        threshold = threshold.isel({DAY: xr.Variable(steps.name, day_of_year(steps))})
    return as_threshold(field, threshold, argument)


def _at_even_steps(field: Field) -> tuple[Daily, str]:
    """Return the field with NaN for absent days or months, and the word for one of its steps.

    Steps that are neither days nor months are taken as they come.
    """
    steps = field.timeline
    if daily_or_finer(steps):
        return Daily.of(field), "day"
    data = field.data.transpose(steps.name, ...)
    word = "step"
    if steps.dated and steps.step == MONTH:
        word = "month"
        steps, starts, _, _ = steps.blocks("MS")
        months = steps.labels.values
        data = data.assign_coords({steps.name: np.repeat(months, np.diff(starts))})
        data = data.reindex({steps.name: months})
    rows = np.arange(len(steps))
    return Daily(field, in_long_chunks(data, rows), steps, rows, steps), word


def _summarise(min_duration: int, cuts: Array, excess: Array) -> Array:
    """Summarise the spells between each two `cuts` of a chunk, as (piece, statistic, series).

    `excess` is the distance beyond the threshold, with margins of `min_duration` days.
    """
    excess = np.ascontiguousarray(excess).reshape(len(excess), -1)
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
