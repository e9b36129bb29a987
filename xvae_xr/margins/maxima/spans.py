"""Lazy reductions of spans of steps, such as calendar blocks, whatever the array's chunks.

The spans lie between `cuts`: each span's first row, and then the end of the last span.
"""

from collections.abc import Callable
from functools import partial

import dask.array as da
import numpy as np

from xvae_xr._util import Array


def chunk_edges(array: da.Array) -> Array:
    """Return the first row of each chunk along the first axis, and then the number of rows."""
    return np.cumsum([0, *array.chunks[0]])


def split_at(cuts: Array, values: Array) -> list[Array]:
    """Split into spans the values that run from the first of `cuts` to the last."""
    return np.split(values, cuts[1:-1] - cuts[0])


def map_spans(
    function: Callable[..., Array],
    cuts: Array,
    edges: Array,
    *inputs: da.Array,
    statistics: int = 0,
    dtype: type | None = None,
) -> da.Array:
    """Apply a function to each chunk, lazily, for a result that has a row for each span.

    Args:
        function: Takes the cuts of one chunk, its two ends among them, and that chunk of each
            input. The last axes of its result may be flattened.
        cuts: The bounds of the spans, none of which crosses a chunk's edge.
        edges: The edges of the chunks, not counting any margins that the inputs have.
        inputs: The result has the other axes of the first, and by default its `dtype`.
        statistics: The size of a new second axis, if the result has one.
    """
    firsts = cuts.searchsorted(edges)
    added = [statistics] if statistics else []
    apply = partial(_on_chunk, function, cuts, firsts, added)
    chunks = tuple(np.diff(firsts).tolist()), *added, *inputs[0].chunks[1:]
    meta = np.empty((0,) * len(chunks), dtype or inputs[0].dtype)
    return da.map_blocks(apply, *inputs, chunks=chunks, new_axis=[1] * len(added), meta=meta)


def reduce_spans(function: Callable[..., Array], cuts: Array, array: da.Array) -> da.Array:
    """Apply `map_spans` to an array, after moving each span into the chunk in which it ends."""
    edges = np.unique(cuts[cuts.searchsorted(chunk_edges(array), "right") - 1])
    array = array.rechunk({0: tuple(np.diff(edges).tolist())}, method="tasks")
    return map_spans(function, cuts, edges, array)


def _on_chunk(
    function: Callable[..., Array],
    cuts: Array,
    firsts: Array,
    added: list[int],
    *blocks: Array,
    block_id: tuple[int, ...],
) -> Array:
    """Call the function of `map_spans` on one chunk. `firsts` has each chunk's first span."""
    first, end = firsts[block_id[0] :][:2]
    rows = function(cuts[first : end + 1], *blocks)
    return rows.reshape(end - first, *added, *blocks[0].shape[1:])
