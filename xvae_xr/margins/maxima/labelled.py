"""Block maxima of labelled fields, lazily."""

import itertools
from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, described, with_history
from xvae_xr.domain.chunks import ending_in, in_long_chunks, like_input, spans
from xvae_xr.domain.networks.clocks import keeps_own_clocks, site_by_site
from xvae_xr.margins.maxima.blocks import SEASON, SHOWS_A_SEASON, Blocks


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
    if blocks.months is not None and len(season := np.unique(1 + blocks.months % 12)) < 12:
        maxima.attrs[SEASON] = season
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

    Each chunk is reduced alone to the pieces of blocks that it holds, and those are then joined.
    xarray's `resample(...).max()` and `.count()`, without flox, take eight times the processor
    time for the monthly maxima of eight years of days on 80 × 80 cells, in yearly chunks.
    """
    chunks = spans(array)[0]
    space = array.chunks[1:]
    meta = np.empty(0, array.dtype)
    # Where cells may have a season, the pieces are cut at months too, to show which each cell has.
    cuts = np.union1d(blocks.starts, np.cumsum(array.chunks[0]))
    if blocks.months is not None:
        cuts = np.union1d(cuts, 1 + np.flatnonzero(np.diff(blocks.months)))
    edges = [np.unique(cuts.clip(rows.start, rows.stop)) for rows in chunks]
    counts = tuple(len(in_chunk) - 1 for in_chunk in edges)
    pieces = array.map_blocks(
        partial(_reduce, edges, blocks.weights), chunks=(counts, 2, *space), new_axis=1, meta=meta
    )

    runs = ending_in(blocks.starts, chunks)
    edges = [np.searchsorted(cuts, blocks.starts[run.start : run.stop + 1]) for run in runs]
    joined = pieces.rechunk({0: tuple(map(np.ptp, edges))}).map_blocks(
        partial(_join, edges), chunks=(tuple(map(len, runs)), 2, *space), meta=meta
    )

    season = None
    if blocks.months is not None:
        seen = (pieces[:, 1] > 0).rechunk({0: -1})
        months = blocks.months[cuts[:-1]]
        season = seen.map_blocks(partial(_season, months), chunks=(12, *space), meta=seen)
    return joined.map_blocks(partial(_without_thin, blocks, runs), season, drop_axis=1, meta=meta)


def _reduce(
    edges: list[Array], weights: Array | None, values: Array, block_id: tuple[int, ...]
) -> Array:
    """Return the maximum and the steps covered in each piece of one chunk, as (piece, 2, ...).

    `edges` holds, for each chunk along time, the rows of the record that bound its pieces.
    """
    bounds = edges[block_id[0]]
    pairs = np.empty((len(bounds) - 1, 2, *values.shape[1:]), values.dtype)
    for pair, (start, stop) in zip(pairs, itertools.pairwise(bounds), strict=True):
        piece = values[start - bounds[0] : stop - bounds[0]]
        pair[0] = np.fmax.reduce(piece)
        if weights is None:
            pair[1] = len(piece) - np.isnan(piece).sum(axis=0, dtype=np.min_scalar_type(len(piece)))
        else:
            pair[1] = np.einsum("s,s...", weights[start:stop], ~np.isnan(piece))
    return pairs


def _join(edges: list[Array], pieces: Array, block_id: tuple[int, ...]) -> Array:
    """Join one chunk of pieces from `_reduce` into whole blocks, as (block, 2, ...).

    `edges` holds, for each chunk along time, the numbers of the pieces that bound its blocks.
    """
    bounds = edges[block_id[0]]
    return np.array(
        [
            [np.fmax.reduce(block[:, 0], initial=np.nan), block[:, 1].sum(axis=0)]
            for block in np.split(pieces, bounds[1:-1] - bounds[0])
        ]
    )


def _season(months: Array, seen: Array) -> Array:
    """Flag the calendar months that each cell must cover, as (12, ...).

    `seen` flags the (piece, ...) that hold data, and `months` gives each piece's month. A cell that
    spans two years must cover the calendar months that it ever has, and a shorter one the record's.
    """
    span = months[-1 - seen[::-1].argmax(axis=0)] - months[seen.argmax(axis=0)]
    seen = seen | (span < SHOWS_A_SEASON)
    return np.array([seen[months % 12 == month].any(axis=0) for month in range(12)])


def _without_thin(
    blocks: Blocks, runs: list[range], pairs: Array, season: Array | None, block_id: tuple[int, ...]
) -> Array:
    """Return the maxima of one chunk from `_join`, with NaN where too few steps are covered.

    `runs` holds the numbers of the blocks in each chunk along time.
    """
    maxima = pairs[:, 0].copy()
    for row, block in enumerate(runs[block_id[0]]):
        needed = blocks.needed[block]
        if season is not None:
            share = np.einsum("m,m...", blocks.shares[block], season)
            needed = blocks.enough_of(blocks.whole[block] * share)
        maxima[row] = np.where(pairs[row, 1] >= needed, maxima[row], np.nan)
    return maxima
