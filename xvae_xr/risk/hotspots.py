"""Excursion sets with joint confidence, from one bit for each member and cell."""

import math
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks, warn
from xvae_xr.domain import described, with_history
from xvae_xr.domain.arguments import Data
from xvae_xr.domain.chunks import like_input, live_columns
from xvae_xr.risk.exceedance import Event, time_weights
from xvae_xr.risk.thresholds import check_against

CLASSES = ("outside:_none_passes", "outer:_some_may_pass", "inner:_all_pass")


class _Tally(NamedTuple):
    """What is kept of a chunk, at the cells that hold data. Members are packed eight to a byte."""

    cells: Array
    passing: Array  # (byte, cell)
    failing: Array  # (byte, cell); a gap is in neither
    excess: Array  # (cell,) how far the values lie beyond the limit, summed over the members


def hotspots(event: Event, confidence: float) -> xr.Dataset:
    """Find the inner and outer regions of an event. See `XvaeAccessor.hotspots`."""
    field, limit, passes, words = event
    confidence = checks.probability("confidence", confidence)
    data = field.data
    if not field.member and (not field.time or time_weights(field) is not None):
        raise ValueError(
            "hotspots need a `member` dimension, as `project` gives, or else evenly spaced steps"
        )
    member = field.member or field.time
    if _may_miss(data.sizes[member], confidence) < 0:
        warn(f"{data.sizes[member]} members are too few for that `confidence`; draw more")
    space = field.grid.dims if field.has_grid else ()
    space = space or tuple(dim for dim in data.dims if dim not in (member, field.time))
    unit = field.units
    sign = 1 if passes(np.ones(1), np.zeros(1)) else -1
    cells = xr.Variable(
        space, np.arange(math.prod(shape := [data.sizes[d] for d in space])).reshape(shape)
    )
    frame = xr.broadcast(
        data.isel({member: 0}, drop=True), limit.isel({member: 0}, drop=True, missing_dims="ignore")
    )[0].transpose(..., *space)
    spare = frame.dims[: frame.ndim - len(space)]
    dims = (*spare, member, *space)

    def tally(values: Array, limit: Array, cells: Array) -> Array:
        check_against(values, limit, unit)
        values, limit = np.broadcast_arrays(values, limit)
        tallies = np.empty(values.shape[: len(spare)], object)
        for index in np.ndindex(tallies.shape):
            fields, limits = (x[index].reshape(-1, cells.size) for x in (values, limit))
            excess = fields - limits
            live = live_columns(excess)
            excess = excess.take(live, axis=1)
            passing = passes(fields, limits).take(live, axis=1)
            failing = ~(passing | np.isnan(excess))
            tallies[index] = _Tally(
                cells.ravel()[live],
                np.packbits(passing, axis=0),
                np.packbits(failing, axis=0),
                sign * np.nansum(excess, axis=0, dtype=float),
            )
        return tallies.reshape(tallies.shape + (1,) * (1 + len(space)))

    inputs: list[Any] = []
    for array in (data.variable, limit.variable, cells):
        inputs += [da.asarray(array.set_dims(dims).transpose(*dims).data, name=False), dims]
    tallies = da.blockwise(
        tally,
        dims,
        *inputs,
        adjust_chunks=dict.fromkeys((member, *space), 1),
        meta=np.empty((0,) * len(dims), object),
    )
    maps = da.apply_gufunc(
        lambda parts: _maps(parts, cells.size, confidence),
        "(member,patch)->(map,cell)",
        tallies.reshape(*tallies.shape[: len(spare) + 1], -1).rechunk({-2: -1, -1: -1}),
        output_sizes={"map": 3, "cell": cells.size},
        meta=np.empty(0),
        vectorize=True,
    )
    probability, inner, outer = (
        frame.copy(data=maps[..., k, :].reshape(frame.shape)) for k in range(3)
    )
    sure = f"with {100 * confidence:g}% confidence"
    regions = xr.Dataset(
        {
            "probability": described(probability, f"probability {words}", "1"),
            "inner": described(inner > 0, f"region that is all {words}, {sure}", "1"),
            "outer": described(outer > 0, f"region that holds all cells {words}, {sure}", "1"),
        },
        attrs={"confidence": confidence, "title": f"hotspots {words}, {sure}"},
    )
    regions = with_history(regions, data.attrs, "hotspots", confidence=confidence)
    return like_input(regions, field.lazy or limit.chunks is not None)


def as_one_map(source: Data, variable: str | None) -> Data:
    """Turn the result of `hotspots` into a map of its three classes, and leave all else alone."""
    if (
        variable
        or isinstance(source, xr.DataArray)
        or {"probability", "inner", "outer"} - {*source}
    ):
        return source
    classes = (source.inner.astype(int) + source.outer).where(source.probability.notnull())
    title = source.attrs.get("title", "hotspots")
    return described(classes, title, "1", flag_meanings=" ".join(CLASSES))


def _maps(tallies: Array, size: int, confidence: float) -> Array:
    """Join (chunk of members, patch) tallies into the probability and both regions, by cell."""
    maps = np.full((3, size), np.nan)
    cells = np.unique(np.concatenate([tally.cells for tally in tallies.flat]))
    if not len(cells):
        return maps
    ends = np.cumsum([len(tally.passing) for tally in tallies[:, 0]])
    passing, failing = np.zeros((2, len(cells), ends[-1]), np.uint8)
    excess = np.zeros(len(cells))
    for (row, _), tally in np.ndenumerate(tallies):
        rows = np.searchsorted(cells, tally.cells)
        span = slice(ends[row] - len(tally.passing), ends[row])
        passing[rows, span] = tally.passing.T
        failing[rows, span] = tally.failing.T
        excess[rows] += tally.excess
    passed = _count(passing)
    known = passed + _count(failing)
    members = int(_count(np.bitwise_or.reduce(passing) | np.bitwise_or.reduce(failing)))
    excess /= known
    maps[0, cells] = passed / known
    maps[1, cells] = _clear_of(failing, known, -excess, members, confidence)
    maps[2, cells] = ~_clear_of(passing, known, excess, members, confidence)
    return maps


def _clear_of(
    misses: Array, known: Array, nearness: Array, members: int, confidence: float
) -> Array:
    """Mark the cells at none of which a new member has a miss, with this confidence.

    Cells are ranked by their share of the (cell, byte) `misses`, and ties by their `nearness` to
    one. The region grows until too many members miss in it. A member's own misses helped to keep
    its cells out, so each is judged with one miss fewer there: leave-one-out cross-validation.
    """
    counts = _count(misses)
    ties = np.unique(nearness, return_inverse=True)[1] / len(counts)
    rank = counts * members / known + ties
    left_out = rank - members / known
    order = np.argsort(left_out)
    missed = _count(np.bitwise_or.accumulate(misses[order]))
    too_many = left_out[order][missed > max(_may_miss(members, confidence), 0)]
    return (rank < too_many.min(initial=np.inf)) & ((known - counts) / known >= confidence)


def _may_miss(members: int, confidence: float) -> int:
    """Return how many members may miss. Past k of n, a new one lies with chance (k + 1)/(n + 1)."""
    return math.floor(round((1 - confidence) * (members + 1), 6)) - 1


def _count(bits: Array) -> Array:
    """Count the members in (..., byte) bits."""
    return np.bitwise_count(bits).sum(axis=-1, dtype=int)
