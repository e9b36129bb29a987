"""Runs of days beyond a threshold, by calendar block.

Each chunk is cut where blocks start, and its pieces are summed up alone. A piece keeps the runs at
its two ends, so that those which go on in the next can be joined.
"""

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
from xvae_xr.domain.time.lengths import MONTH
from xvae_xr.heatwaves.climatology import DAY
from xvae_xr.heatwaves.daily import Daily, own_rows
from xvae_xr.heatwaves.detection import LONGEST, in_event
from xvae_xr.risk.thresholds import as_threshold, in_words

_COUNT, _DAYS, _EXCESS, _SEEN, _LONGEST, _HEAD, _TAIL = _PARTS = range(7)


def spells(field: Field, above: Any, below: Any, min_duration: int, freq: str | None) -> xr.Dataset:
    """See `XvaeAccessor.spells`."""
    if (above is None) == (below is None):
        raise ValueError("give the threshold either as `above` or as `below`")
    least = checks.whole("min_duration", min_duration, 1, LONGEST)
    tail, *given = ("lower", below, "`below`") if above is None else ("upper", above, "`above`")
    limit = _limit(field, *given)
    excess = field.data - limit if tail == "upper" else -(field.data - limit)
    daily, step = _steps(replace(field, data=excess.assign_attrs(field.data.attrs)))
    labels = axis(daily.days.name, [0])
    starts = np.array([0, len(daily.days)])
    if freq is not None:
        blocks, starts, _, _ = daily.days.blocks(freq)
        labels = blocks.labels

    values = daily.values
    edges = np.cumsum([0, *daily.values.chunks[0]])
    cuts = np.union1d(edges, starts)
    layout = (len(_PARTS),), *values.chunks[1:]
    pieces = daily.with_margins(least, least).map_blocks(
        partial(_pieces, least, edges, cuts),
        chunks=(tuple(np.diff(cuts.searchsorted(edges)).tolist()), *layout),
        new_axis=1,
        meta=np.empty((0,) * (values.ndim + 1), np.float32),
    )
    owned = np.unique(np.r_[0, starts.searchsorted(edges[1:], "right") - 1])
    first = cuts.searchsorted(starts)
    found = pieces.rechunk({0: tuple(np.diff(first[owned]).tolist())}, method="tasks").map_blocks(
        partial(_joined, first, np.diff(cuts)),
        chunks=(tuple(np.diff(owned).tolist()), *layout),
        meta=pieces._meta,
    )
    words = in_words(field, limit, tail)
    unit = "1" if step == "step" else step
    total = units.times(field.units, unit)
    variables = {
        "count": (found[:, _COUNT], f"number of spells {words}", "1"),
        "days": (found[:, _DAYS], f"{step}s in spells {words}", unit),
        "longest": (found[:, _LONGEST], f"longest spell {words}", unit),
        "excess": (found[:, _EXCESS], f"cumulative excess in spells {words}", total),
    }
    result = daily.labelled(variables, labels, "spells", min_duration=least, freq=freq)
    result["excess"].attrs |= DIFFERENCE if units.involves_temperature(total) else {}
    return result if freq else result.isel({labels.name: 0}, drop=True)


def _limit(field: Field, given: Any, what: str) -> xr.DataArray:
    """A threshold by day of the year, as a climatology's is, follows the field's dates."""
    if isinstance(given, xr.DataArray) and given.sizes.get(DAY) == YEAR:
        steps = field.timeline
        given = given.sortby(DAY) if DAY in given.indexes else given
        given = given.isel({DAY: xr.Variable(steps.name, day_of_year(steps))}, drop=True)
        given = given.drop_vars(DAY, errors="ignore")
    return as_threshold(field, given, what)


def _steps(field: Field) -> tuple[Daily, str]:
    """Give the field at even steps, and their name. Steps longer than days stay as they are."""
    steps = field.timeline
    if steps.dated and steps.step < 1.05:
        return Daily.of(field), "day"
    data = field.data.transpose(steps.name, ...)
    every = steps
    if monthly := steps.dated and steps.step == MONTH:  # a month that is absent ends a spell
        every, starts, _, _ = steps.blocks("MS")
        labels = every.labels.values
        data = data.assign_coords({steps.name: np.repeat(labels, np.diff(starts))})
        data = data.reindex({steps.name: labels})
    rows = np.arange(len(every))
    return Daily(
        field, in_long_chunks(data, rows), every, rows, every
    ), "month" if monthly else "step"


def _pieces(least: int, edges: Array, cuts: Array, excess: Array, block_info: Any = None) -> Array:
    """Sum up each piece of a chunk that has a margin of `least` days."""
    start = edges[block_info[None]["chunk-location"][0]]
    flat = np.ascontiguousarray(excess).reshape(len(excess), -1)
    flags = in_event(flat > 0, least, 0)[least - 1 : -least]
    flat = flat[least:-least]
    own = cuts[(cuts >= start) & (cuts <= start + len(flat))] - start
    found = np.zeros((len(own) - 1, len(_PARTS), flat.shape[1]), np.float32)
    for target, (first, end) in zip(found, itertools.pairwise(own), strict=True):
        inside = flags[first + 1 : end + 1]
        values = flat[first:end]
        target[_COUNT] = (inside & ~flags[first:end]).sum(0)
        target[_DAYS] = inside.sum(0)
        target[_EXCESS] = np.where(inside, values, 0).sum(axis=0, dtype=float)
        target[_SEEN] = ~np.isnan(values).all(axis=0)
        target[_HEAD] = np.where(inside.all(axis=0), len(inside), inside.argmin(axis=0))
        for day in inside:
            target[_TAIL] = (target[_TAIL] + 1) * day
            np.maximum(target[_LONGEST], target[_TAIL], out=target[_LONGEST])
    return found.reshape(*found.shape[:2], *excess.shape[1:])


def _joined(first: Array, lengths: Array, pieces: Array, block_info: Any = None) -> Array:
    """Join the pieces of some blocks, each of which has those from its one of `first`."""
    blocks = own_rows(block_info)
    own = first[blocks.start : blocks.stop + 1]
    found = np.zeros((len(own) - 1, *pieces.shape[1:]), np.float32)
    for target, ends in zip(found, itertools.pairwise(own), strict=True):
        for number in range(*ends):
            piece = pieces[number - own[0]]
            target[:_LONGEST] += piece[:_LONGEST]
            through = target[_TAIL] + piece[_HEAD]
            target[_LONGEST] = np.max([target[_LONGEST], piece[_LONGEST], through], axis=0)
            target[_TAIL] = np.where(piece[_HEAD] == lengths[number], through, piece[_TAIL])
    return np.where(found[:, _SEEN, None] > 0, found, np.nan)
