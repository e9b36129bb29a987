"""Block maxima, lazily."""

from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, described, with_history
from xvae_xr.domain.chunks import ending_in, in_long_chunks, like_input, spans
from xvae_xr.domain.networks.clocks import keeps_own_clocks, site_by_site
from xvae_xr.margins.maxima.blocks import Blocks

_Pieces = dict[int, tuple[Array, Array]]  # by block: maxima, and the steps that they cover


def block_maxima(field: Field, freq: str, min_coverage: float) -> xr.DataArray:
    """See `XvaeAccessor.block_maxima`."""
    time = field.timeline.name
    blocks = Blocks.of(field.timeline, freq, min_coverage)
    data = field.data.transpose(time, ...)
    own_clocks = keeps_own_clocks(field)
    if not own_clocks or data.ndim == 1:
        _warn_of_thin_blocks(blocks)
    if own_clocks:
        maxima = site_by_site(field, blocks.own_maxima, len(blocks.timeline))
    else:
        maxima = _lazy_maxima(in_long_chunks(data, blocks.starts), blocks)
    fixed = {name: coord for name, coord in data.coords.items() if time not in coord.dims}
    result = xr.DataArray(
        maxima, {time: blocks.timeline.labels, **fixed}, data.dims, name=data.name
    ).transpose(*field.data.dims)
    result = described(
        like_input(result, field.lazy), f"block maximum of {field.title}", field.units
    )
    earlier = str(data.attrs.get("cell_methods", "")).strip().removesuffix(f"{time}: maximum")
    result.attrs["cell_methods"] = f"{earlier.strip()} {time}: maximum".strip()
    return with_history(result, data.attrs, "block_maxima", freq=freq, min_coverage=min_coverage)


def _warn_of_thin_blocks(blocks: Blocks) -> None:
    steps = blocks.covered()[1:-1]
    if thin := int(((steps > 0) & (steps < blocks.needed[1:-1])).sum()):
        warn(
            f"{thin} of {len(blocks.needed)} blocks, apart from the first and the last, have "
            f"under {blocks.coverage:.0%} of their steps and are NaN. To keep them, use "
            "block_maxima with a lower `min_coverage`."
        )


def _lazy_maxima(array: da.Array, blocks: Blocks) -> da.Array:
    """Reduce each chunk alone, then join the pieces of the blocks that span chunks."""
    rows = spans(array)[0]
    pieces = [blocks.pieces(span) for span in rows]
    owned = ending_in(blocks.starts, rows)
    holders: dict[int, list[int]] = {}
    for chunk, held in enumerate(pieces):
        for block in held:
            holders.setdefault(block, []).append(chunk)

    name = f"block-maxima-{tokenize(array.name, blocks.starts, blocks.needed, blocks.weights)}"
    layer: dict[Any, Task] = {}

    def task(key: tuple[Any, ...], function: Any, *inputs: Any) -> TaskRef:
        layer[key] = Task(key, function, *inputs)
        return TaskRef(key)

    for place in np.ndindex(*array.numblocks[1:]):
        parts = []
        seen = []
        season = None
        for chunk, span in enumerate(rows):
            values = TaskRef((array.name, chunk, *place))
            reduce = partial(_reduce, pieces[chunk], blocks.cover(span))
            parts.append(task((f"pieces-{name}", chunk, *place), reduce, values))
            if blocks.months is not None:
                look = partial(_months_seen, blocks.months[span])
                seen.append(task((f"months-{name}", chunk, *place), look, values))
        if seen:
            season = task((f"season-{name}", *place), _season, *seen)
        for index, own in enumerate(owned):
            chunks = sorted({chunk for block in own for chunk in holders.get(block, ())})
            task(
                (name, index, *place),
                partial(_join, own, blocks),
                season,
                *(parts[k] for k in chunks),
            )
    graph = HighLevelGraph.from_collections(name, layer, [array])  # type: ignore[list-item]
    return da.Array(graph, name, (tuple(map(len, owned)), *array.chunks[1:]), meta=array)


def _reduce(pieces: dict[int, slice], cover: Array, values: Array) -> _Pieces:
    found = {}
    for block, rows in pieces.items():
        piece = values[rows].reshape(rows.stop - rows.start, -1)
        high = np.fmax.reduce(piece)
        whole = cover[rows].sum()
        count = np.where(np.isnan(high), 0, whole).astype(
            np.min_scalar_type(whole) if cover.dtype.kind == "i" else "f4"
        )
        gappy = np.flatnonzero(np.isnan(piece.min(axis=0)) & ~np.isnan(high))
        count[gappy] = np.einsum("s,sc->c", cover[rows], ~np.isnan(piece.take(gappy, axis=1)))
        found[block] = high.reshape(values.shape[1:]), count.reshape(values.shape[1:])
    return found


def _months_seen(months: Array, values: Array) -> Array:
    """For each cell: its calendar months with data as bits, the last, and minus the first."""
    found = np.zeros((3, *values.shape[1:]), np.int32)
    found[1:] = -(2**29)
    for month in np.unique(months).tolist():
        seen = ~np.isnan(
            np.fmax.reduce(values[slice(*np.searchsorted(months, [month, month + 1]))])
        )
        found[0] |= seen.astype(np.int32) << month % 12
        found[1], found[2] = (
            np.where(seen, np.maximum(found[k], m), found[k]) for k, m in ((1, month), (2, -month))
        )
    return found


def _season(*seen: Array) -> Array:
    """Each cell's calendar months as bits, or 0 if its record is too short to show a season."""
    bits, last, first = np.stack(seen, axis=1)
    return np.where(last.max(axis=0) + first.max(axis=0) >= 24, np.bitwise_or.reduce(bits), 0)


def _join(own: range, blocks: Blocks, season: Array | None, *parts: _Pieces) -> Array:
    like = next(iter(parts[0].values()))[0]
    result = np.full((len(own), *like.shape), np.nan, like.dtype)
    for index, block in enumerate(own):
        if pieces := [part[block] for part in parts if block in part]:
            maxima, counts = zip(*pieces, strict=True)
            enough = np.sum(counts, axis=0) >= blocks.needed_in(block, season)
            result[index] = np.where(enough, np.fmax.reduce(maxima), np.nan)
    return result
