"""Statistics of runs of days by calendar block, for heatwaves and spells alike.

Each chunk of days is cut into pieces where blocks start, and each piece is summarised alone. A
summary keeps the lengths of the runs at the piece's two ends, so that a run which crosses from one
chunk into the next can be put together again.
"""

from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np

from xvae_xr._util import Array
from xvae_xr.heatwaves.daily import Daily
from xvae_xr.margins.maxima.spans import chunk_edges, map_spans, reduce_spans, split_at

# The statistics of a summary. Those before LONGEST add up over pieces, and the others are
# maxima. SEEN is zero without data. HEAD and TAIL are the lengths of the runs at a piece's ends.
COUNT, DAYS, TOTAL, SEEN, LONGEST, HEAD, TAIL = range(7)


def summarise_blocks(
    daily: Daily, starts: Array, summarise: Callable[..., Array], *inputs: da.Array, statistics: int
) -> da.Array:
    """Return lazy (statistic, block, ...) summaries, which are NaN for a block without data.

    Args:
        daily: The field, whose chunks the `inputs` follow.
        starts: The first day of each block, and the end of the last block.
        summarise: Takes the days at which a chunk is cut, its two ends among them, and that chunk
            of each input. It returns (piece, statistic, series) summaries.
        inputs: The daily values with their margins, and any further arrays.
        statistics: The number of statistics in a summary.
    """
    edges = chunk_edges(daily.values)
    cuts = np.union1d(edges, starts)
    pieces = map_spans(summarise, cuts, edges, *inputs, statistics=statistics, dtype=np.float32)
    blocks = reduce_spans(partial(_join, np.diff(cuts)), cuts.searchsorted(starts), pieces)
    return blocks.swapaxes(0, 1)


def _join(lengths: Array, cuts: Array, pieces: Array) -> Array:
    """Combine the summaries of the pieces between each two `cuts` into that of one block.

    `lengths` holds the number of days in each piece of the record.
    """
    blocks = []
    for first, parts in zip(cuts[:-1], split_at(cuts, pieces), strict=True):
        block = np.fmax.reduce(parts, initial=np.nan)
        block[:LONGEST] = parts[:, :LONGEST].sum(axis=0)
        running = np.zeros_like(block[TAIL])
        for number, piece in enumerate(parts, first):
            running += piece[HEAD]
            block[LONGEST] = np.maximum(block[LONGEST], running)
            running = np.where(piece[HEAD] == lengths[number], running, piece[TAIL])
        blocks.append(np.where(block[SEEN] > 0, block, np.nan))
    return np.array(blocks)
