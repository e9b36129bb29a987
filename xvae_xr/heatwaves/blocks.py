"""Statistics of runs of days by calendar block, for heatwaves and spells alike.

Each chunk of days is cut into pieces where blocks start, and each piece is summarised alone. A
summary keeps the lengths of the runs at the piece's two ends, so that a run which crosses from one
chunk into the next can be put together again.
"""

from collections.abc import Callable
from typing import Any

import dask.array as da
import numpy as np

from xvae_xr._util import Array
from xvae_xr.heatwaves.daily import Daily, chunk_rows

# The statistics of a summary. Those before LONGEST add up over pieces, and any after TAIL are
# maxima. SEEN is zero without data. HEAD and TAIL are the lengths of the runs at a piece's ends.
COUNT, DAYS, TOTAL, SEEN, LONGEST, HEAD, TAIL = range(7)


def summarise_blocks(
    daily: Daily, starts: Array, summarise: Callable[..., Array], *inputs: da.Array, statistics: int
) -> da.Array:
    """Return lazy (block, statistic, ...) summaries, which are NaN for a block without data.

    Args:
        daily: The field, whose chunks the `inputs` follow.
        starts: The first day of each block, and the end of the last block.
        summarise: Takes the days at which a chunk is cut, its two ends among them, and that chunk
            of each input. It returns (piece, statistic, series) summaries.
        inputs: The daily values with their margins, and any further arrays.
        statistics: The number of statistics in a summary.
    """
    values = daily.values
    edges = np.cumsum([0, *values.chunks[0]])
    cuts = np.union1d(edges, starts)
    first_piece = cuts.searchsorted(starts)

    def summarise_chunk(*chunks: Array, block_info: Any = None) -> Array:
        pieces = chunk_rows(block_info)
        summaries = summarise(cuts[pieces.start : pieces.stop + 1], *chunks)
        return summaries.reshape(block_info[None]["chunk-shape"])

    def join_chunk(summaries: Array, block_info: Any = None) -> Array:
        blocks = chunk_rows(block_info)
        bounds = first_piece[blocks.start : blocks.stop + 1]
        return _join(summaries, np.diff(cuts[bounds[0] :]), bounds - bounds[0])

    def sizes(bounds: Array) -> tuple[int, ...]:
        return tuple(np.diff(bounds).tolist())

    other_chunks = (statistics,), *values.chunks[1:]
    by_piece = da.map_blocks(
        summarise_chunk,
        *inputs,
        chunks=(sizes(cuts.searchsorted(edges)), *other_chunks),
        new_axis=1,
        meta=np.empty((0,) * (values.ndim + 1), np.float32),
    )
    # A block goes with the chunk in which it ends.
    block_edges = np.unique(np.r_[0, starts.searchsorted(edges[1:], "right") - 1])
    by_piece = by_piece.rechunk({0: sizes(first_piece[block_edges])}, method="tasks")
    return by_piece.map_blocks(
        join_chunk, chunks=(sizes(block_edges), *other_chunks), meta=by_piece._meta
    )


def _join(pieces: Array, lengths: Array, bounds: Array) -> Array:
    """Combine the summaries of the pieces between each two `bounds` into that of one block.

    `lengths` holds the number of days in each piece.
    """
    blocks = pieces.take(bounds[:-1], axis=0, mode="clip")
    blocks[np.diff(bounds) == 0, SEEN] = 0
    maxima = slice(TAIL + 1, None)
    for block, first, end in zip(blocks, bounds[:-1] + 1, bounds[1:], strict=True):
        for piece, length in zip(pieces[first:end], lengths[first:end], strict=True):
            block[:LONGEST] += piece[:LONGEST]
            block[maxima] = np.fmax(block[maxima], piece[maxima])
            crossing = block[TAIL] + piece[HEAD]
            block[LONGEST] = np.max([block[LONGEST], piece[LONGEST], crossing], axis=0)
            block[TAIL] = np.where(piece[HEAD] == length, crossing, piece[TAIL])
    return np.where(blocks[:, SEEN, None] > 0, blocks, np.nan)
