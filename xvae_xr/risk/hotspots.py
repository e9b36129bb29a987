"""Excursion sets with joint confidence, from one pass that keeps two bits a member and cell."""

import math

import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks, warn
from xvae_xr.domain import described, with_history
from xvae_xr.domain.arguments import Data
from xvae_xr.domain.chunks import like_input
from xvae_xr.risk.exceedance import Event, time_weights

CLASSES = ("outside:_none_passes", "outer:_some_may_pass", "inner:_all_pass")
_MOST_PEELED = 100  # cells, since the cost of peeling grows with their square
_MEMBERS_A_CELL = 50  # with fewer, a search among sets of cells fits the members' luck


def hotspots(event: Event, confidence: float) -> xr.Dataset:
    """Find the inner and outer regions of an event. See `XvaeAccessor.hotspots`."""
    field, limit, _, words = event
    confidence = checks.probability("confidence", confidence)
    data = field.data
    member = field.member or field.timeline.name
    if not field.member and time_weights(field) is not None:
        raise ValueError("hotspots need members, as `project` gives, or else evenly spaced steps")
    if _may_miss(data.sizes[member], confidence) < 0:
        warn(
            f"{data.sizes[member]} members are too few for that `confidence`, so `inner` is empty "
            "and `outer` has every cell; draw more"
        )
    others = [dim for dim in data.dims if dim not in (member, field.time)]
    space = field.grid.dims if field.has_grid else others
    passing = event.happens().transpose(..., member, *space)
    dims = passing.dims
    axis = dims.index(member)
    excess = (data - limit).transpose(*dims).data
    cells = np.arange(math.prod(shape := passing.shape[axis + 1 :])).reshape(shape)
    if lazy := bool(passing.chunks):
        tallies = da.blockwise(
            _tallies, dims, passing.data, dims, excess, dims, cells, space,
            adjust_chunks=dict.fromkeys(dims[axis:], 1), dtype=object,
        )  # fmt: skip
    else:
        tallies = da.from_array(_tallies(passing.data, excess, cells), -1, name=False)
    maps = da.apply_gufunc(
        lambda parts: _maps(parts, cells.size, confidence),
        "(members,patch)->(cell),(cell),(cell)",
        tallies.reshape(*tallies.shape[: axis + 1], -1),
        output_sizes={"cell": cells.size},
        output_dtypes=(float, bool, bool),
        vectorize=True,
        allow_rechunk=True,
    )
    claim = f"{words} ({100 * confidence:g}% confidence)"
    titles = {
        "probability": f"probability {words}",
        "inner": f"region that is all {claim}",
        "outer": f"region that holds all cells {claim}",
    }
    like = passing.isel({member: 0}, drop=True)
    regions = xr.Dataset(attrs={"confidence": confidence, "title": f"hotspots {claim}"})
    for name, values in zip(titles, maps, strict=True):
        regions[name] = described(like.copy(data=values.reshape(like.shape)), titles[name], "1")
    return like_input(with_history(regions, data.attrs, "hotspots", confidence=confidence), lazy)


def as_one_map(source: Data) -> Data:
    """Turn the result of `hotspots` into a map of its three classes, and leave all else alone."""
    if {"probability", "inner", "outer"} - set(getattr(source, "data_vars", ())):
        return source
    classes = 0 * source.probability + source.inner + source.outer
    return described(classes, source.attrs.get("title", ""), "1", flag_meanings=" ".join(CLASSES))


def _tallies(passing: Array, excess: Array, cells: Array) -> Array:
    """Reduce each map's members in a (..., member, *space) chunk to a tally of its cells with data.

    A tally holds those cells' numbers, their summed `excess` over the limit, and (2, cell, byte)
    bits of the members that pass and that have data.
    """
    tallies = np.empty(passing.shape[: -1 - cells.ndim], object)
    for index in np.ndindex(tallies.shape):
        passed, values = (x[index].reshape(-1, cells.size) for x in (passing, excess))
        known = ~np.isnan(values)
        live = known.any(axis=0)
        total = values.sum(axis=0, dtype=float, where=known)
        bits = np.array([_packed(x).T[live] for x in (passed, known)])
        tallies[index] = cells.ravel()[live], total[live], bits
    return tallies.reshape(tallies.shape + (1,) * (1 + cells.ndim))


def _packed(marks: Array) -> Array:
    """Pack (member, cell) marks eight members to a byte. `np.packbits` is slow along that axis."""
    bits = marks[::8].astype(np.uint8)
    for bit in range(1, 8):
        rows = marks[bit::8]
        bits[: len(rows)] |= rows * np.uint8(1 << bit)
    return bits


def _maps(tallies: Array, size: int, confidence: float) -> tuple[Array, Array, Array]:
    """Join (chunk of members, patch) tallies into the probability and both regions, by cell."""
    cells = np.unique(np.concatenate([tally[0] for tally in tallies.flat]))
    ends = np.cumsum([0, *(tally[2].shape[2] for tally in tallies[:, 0])])
    bits = np.zeros((2, len(cells), ends[-1] // 8 + 1), np.uint64)
    excess = np.zeros(len(cells))
    for (row, _), (live, total, packed) in np.ndenumerate(tallies):
        rows = np.searchsorted(cells, live)
        bits.view(np.uint8)[:, rows, ends[row] : ends[row + 1]] = packed
        excess[rows] += total
    passed, known = _count(bits)
    members = int(_count(np.bitwise_or.reduce(bits[1])))
    maps = np.full((3, size), np.nan)
    maps[:, cells] = (
        passed / known,
        _clear_of(bits[0] ^ bits[1], known, excess, members, confidence),
        ~_clear_of(bits[0], known, excess, members, confidence),
    )
    # Below a confidence of a half, the outer region would not always hold the inner one.
    return maps[0], maps[1] > 0, maps[1] + maps[2] > 0


def _clear_of(misses: Array, known: Array, excess: Array, members: int, confidence: float) -> Array:
    """Mark as many cells as can be at none of which a new member misses, with this confidence.

    Cells are ranked by their share of the (cell, word) `misses`, and ties by how far their members
    lie from the limit. The region grows until too many members miss in it. A member's own misses
    helped to keep its cells out, so it is judged without them: leave-one-out cross-validation.
    """
    allowed = _may_miss(members, confidence)
    if allowed < 0:  # even a cell at which no member misses is not sure enough
        return np.zeros(len(misses), bool)
    counts = _count(misses)
    hits = known - counts
    likely = hits / known >= confidence
    # A miss adds little to the excess, so its mean over the hits is the same without that member.
    ties = np.unique(-np.abs(excess) / hits.clip(1), return_inverse=True)[1] / len(misses)
    rank = counts * members / known + ties
    left_out = rank - members / known
    order = np.argsort(left_out)
    missed = _count(np.bitwise_or.accumulate(misses[order]))
    ranked = likely & (rank < left_out[order][missed > allowed].min(initial=np.inf))
    if likely.sum() > min(_MOST_PEELED, members / _MEMBERS_A_CELL):
        return ranked
    return max(ranked, _peeled(misses, likely, allowed), key=np.sum)


def _peeled(misses: Array, region: Array, allowed: int) -> Array:
    """Drop the region's costliest cell until no more than the `allowed` members miss in it.

    A member's cost is shared among the cells where it misses, so those that miss together stay.
    """
    while _count(np.bitwise_or.reduce(misses[region])) > allowed:
        missed = np.unpackbits(misses[region].view(np.uint8), axis=1)
        costs = missed @ (1 / missed.sum(axis=0).clip(1))
        region[np.flatnonzero(region)[costs.argmax()]] = False
    return region


def _may_miss(members: int, confidence: float) -> int:
    """Return how many members may miss. Past k of n, a new one lies with chance (k + 1)/(n + 1)."""
    return math.floor(round((1 - confidence) * (members + 1), 6)) - 1


def _count(bits: Array) -> Array:
    """Count the members in (..., word) bits."""
    return np.bitwise_count(bits).sum(axis=-1, dtype=int)
