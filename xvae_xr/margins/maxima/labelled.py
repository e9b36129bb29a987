"""Block maxima of labelled fields, lazily."""

import itertools
from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, described, with_history
from xvae_xr.domain.chunks import ending_in, in_long_chunks, like_input, spans
from xvae_xr.domain.networks.clocks import keeps_own_clocks, site_by_site
from xvae_xr.margins.maxima.blocks import SHOWS_A_SEASON, Blocks


def block_maxima(field: Field, freq: str, min_coverage: float) -> xr.DataArray:
    """Return the maximum of each calendar block. See `XvaeAccessor.block_maxima`."""
    time = field.timeline.name
    blocks = Blocks.of(field.timeline, freq, min_coverage)
    data = field.data.transpose(time, ...)
    separate_clocks = keeps_own_clocks(field)
    if not separate_clocks or data.ndim == 1:
        _warn_of_thin_blocks(blocks)
    if separate_clocks:
        lazy = site_by_site(field, blocks.own_maxima, len(blocks.timeline))
    else:
        lazy = _lazy_maxima(in_long_chunks(data, blocks.starts), blocks)
    fixed = {name: coord for name, coord in data.coords.items() if time not in coord.dims}
    maxima = xr.DataArray(lazy, {time: blocks.timeline.labels, **fixed}, data.dims, data.name)
    earlier = str(data.attrs.get("cell_methods", "")).strip().removesuffix(f"{time}: maximum")
    maxima = described(
        like_input(maxima.transpose(*field.data.dims), field.lazy),
        f"block maximum of {field.title}",
        field.units,
        cell_methods=f"{earlier.strip()} {time}: maximum".strip(),
    )
    return with_history(maxima, data.attrs, "block_maxima", freq=freq, min_coverage=min_coverage)


def _warn_of_thin_blocks(blocks: Blocks) -> None:
    """Warn if any block but the first and the last has some steps, but too few for a maximum."""
    steps = blocks.covered()
    if thin := ((steps > 0) & (steps < blocks.needed))[1:-1].sum():
        warn(
            f"{thin} of {len(steps)} blocks, apart from the first and the last, have "
            f"under {blocks.coverage:.0%} of their steps and are NaN. To keep them, use "
            "block_maxima with a lower `min_coverage`."
        )


def _lazy_maxima(array: da.Array, blocks: Blocks) -> da.Array:
    """Return the block maxima of a (time, ...) array, with NaN where a block is too thin.

    Each chunk is reduced alone, to a maximum and a coverage for each piece of a block that it
    holds. The pieces are then joined. MEASURE
    """
    chunks = spans(array)[0]
    month_starts = [] if blocks.months is None else 1 + np.flatnonzero(np.diff(blocks.months))
    cuts = np.unique([*blocks.starts, *month_starts, *np.cumsum(array.chunks[0])])

    def reduce(values: Array, rows: slice) -> list[Array]:
        gaps = np.isnan(values)
        if blocks.weights is None:
            covered = len(gaps) - gaps.sum(axis=0, dtype=np.min_scalar_type(len(gaps)))
        else:
            covered = np.einsum("s,s...", blocks.weights[rows], ~gaps)
        return [np.fmax.reduce(values), covered]

    def join(pieces: Array, rows: slice) -> list[Array]:
        return [np.fmax.reduce(pieces[:, 0], initial=np.nan), pieces[:, 1].sum(axis=0)]

    edges = [np.unique(cuts.clip(rows.start, rows.stop)) for rows in chunks]
    pieces = _reduce_between(reduce, array, edges, new_axis=1)
    firsts = np.searchsorted(cuts, blocks.starts)
    runs = ending_in(blocks.starts, chunks)
    edges = [firsts[run.start : run.stop + 1] for run in runs]
    joined = _reduce_between(join, pieces.rechunk({0: tuple(map(np.ptp, edges))}), edges)

    def without_thin(pairs: Array, season: Array | None, block_id: tuple[int, ...]) -> Array:
        maxima = pairs[:, 0].copy()
        for row, block in enumerate(runs[block_id[0]]):
            needed = blocks.needed[block]
            if season is not None:
                share = np.einsum("m,m...", blocks.shares[block], season)
                needed = blocks.enough_of(blocks.whole[block] * share)
            np.copyto(maxima[row, ...], np.nan, where=pairs[row, 1] < needed)
        return maxima

    season = None
    if blocks.months is not None:
        seen = (pieces[:, 1] > 0).rechunk({0: -1})
        season = seen.map_blocks(
            partial(_season, blocks.months[cuts[:-1]]), chunks=(12, *array.chunks[1:]), meta=seen
        )
    return joined.map_blocks(without_thin, season, drop_axis=1, meta=array)


def _season(months: Array, seen: Array) -> Array:
    """Flag the calendar months that each cell must cover, as (12, ...).

    `seen` flags the (piece, ...) that hold data, and `months` gives each piece's month. A cell that
    spans two years must cover the calendar months that it ever has, and a shorter one the record's.
    """
    span = months[-1 - seen[::-1].argmax(axis=0)] - months[seen.argmax(axis=0)]
    seen = seen | (span < SHOWS_A_SEASON)
    return np.array([seen[months % 12 == month].any(axis=0) for month in range(12)])


def _reduce_between(
    reduce: Callable[[Array, slice], list[Array]],
    array: da.Array,
    edges: list[Array],
    new_axis: int | None = None,
) -> da.Array:
    """Reduce the rows between consecutive edges to a pair of maps, as (interval, 2, ...).

    `edges` lists the edges within each chunk along time, with both of the chunk's ends.
    """

    def reduce_chunk(values: Array, block_id: tuple[int, ...]) -> Array:
        bounds = edges[block_id[0]]
        parts = np.split(values, bounds[1:-1] - bounds[0])
        rows = itertools.starmap(slice, itertools.pairwise(bounds))
        return np.array(list(map(reduce, parts, rows)), values.dtype)

    sizes = tuple(len(bounds) - 1 for bounds in edges)
    space = array.chunks[1 if new_axis else 2 :]
    return array.map_blocks(
        reduce_chunk, chunks=(sizes, 2, *space), new_axis=new_axis, meta=np.empty(0, array.dtype)
    )
