"""Block maxima of labelled fields, lazily."""

from functools import partial

import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, described, with_history
from xvae_xr.domain.chunks import in_long_chunks, like_input
from xvae_xr.domain.networks.clocks import keeps_own_clocks, site_by_site
from xvae_xr.margins.maxima.blocks import SEASON, SHOWS_A_SEASON, Blocks
from xvae_xr.margins.maxima.spans import chunk_edges, map_spans, reduce_spans, split_at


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
        lazy = lazy_maxima(in_long_chunks(data, blocks.starts), blocks)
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


def lazy_maxima(array: da.Array, blocks: Blocks) -> da.Array:
    """Return the block maxima of a (time, ...) array, with NaN where a block is too thin.

    Each chunk is reduced alone to the pieces of blocks that it holds, and those are then joined.
    xarray's `resample(...).max()` and `.count()`, without flox, take eight times the processor
    time for the monthly maxima of eight years of days on 80 × 80 cells, in yearly chunks.
    """
    edges = chunk_edges(array)
    cuts = np.union1d(blocks.starts, edges)
    if blocks.months is not None:  # the pieces then show which months each cell has
        cuts = np.union1d(cuts, 1 + np.flatnonzero(np.diff(blocks.months)))
    pieces = map_spans(partial(_reduce, blocks.weights), cuts, edges, array, statistics=2)
    joined = reduce_spans(_join, cuts.searchsorted(blocks.starts), pieces)
    season = None
    if blocks.months is not None:
        seen = (pieces[:, 1] > 0).rechunk({0: -1})
        months = blocks.months[cuts[:-1]]
        season = seen.map_blocks(partial(_season, months), chunks=(12, *seen.chunks[1:]), meta=seen)
    return joined.map_blocks(partial(_without_thin, blocks), season, drop_axis=1, meta=array)


def _reduce(weights: Array | None, cuts: Array, values: Array) -> Array:
    """Return the maximum and the steps covered in each piece of one chunk, as (piece, 2, ...)."""
    pairs = np.empty((len(cuts) - 1, 2, *values.shape[1:]), values.dtype)
    for pair, start, piece in zip(pairs, cuts[:-1], split_at(cuts, values), strict=True):
        pair[0] = np.fmax.reduce(piece)
        if weights is None:
            pair[1] = len(piece) - np.isnan(piece).sum(axis=0, dtype=np.min_scalar_type(len(piece)))
        else:
            pair[1] = np.einsum("s,s...", weights[start:][: len(piece)], ~np.isnan(piece))
    return pairs


def _join(cuts: Array, pieces: Array) -> Array:
    """Join the pieces from `_reduce` between each two `cuts` into a block, as (block, 2, ...)."""
    return np.array(
        [
            [np.fmax.reduce(block[:, 0], initial=np.nan), block[:, 1].sum(axis=0)]
            for block in split_at(cuts, pieces)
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


def _without_thin(blocks: Blocks, pairs: Array, season: Array | None, block_info: dict) -> Array:
    """Return the maxima of one chunk from `_join`, with NaN where too few steps are covered."""
    rows = slice(*block_info[0]["array-location"][0])
    needed = blocks.needed[rows]
    if season is not None:
        needed = blocks.enough_of(np.inner(season.T, blocks.shares[rows]) * blocks.whole[rows])
    covered = pairs[:, 1].T  # with the blocks last, as `needed` has them
    return np.where((covered >= needed).T, pairs[:, 0], np.nan)
