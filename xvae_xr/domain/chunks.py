"""Walking a dask array block by block, whatever its chunking."""

import itertools
import math
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.array.core import slices_from_chunks
from dask.delayed import Delayed
from numpy.typing import DTypeLike

from xvae_xr._util import Array

NO_VALID_CELL = "the field has no valid cell: every value is NaN. Is the selection all land?"
_BLOCK_BYTES = 48 * 2**20  # the size up to which chunks that are short in time are merged


class Block(NamedTuple):
    """One chunk of a (time, *space) array."""

    rows: slice
    cells: Array  # flat numbers of the chunk's cells
    values: Delayed


def check_dask() -> None:
    """Refuse dask's experimental arrays, which lack much of what xarray and this package call."""
    if da.Array is not da.core.Array:
        raise ValueError(
            "dask's setting `array.query-planning` is on, and its arrays are not yet complete. Set "
            "it to False, or unset DASK_ARRAY__QUERY_PLANNING, and start Python again."
        )


def in_long_chunks(data: xr.DataArray, starts: Array) -> da.Array:
    """Return (time, ...) values as a dask array, merging chunks that are short in time.

    A merged chunk ends just before one of the steps `starts` where it can. No chunk is ever split:
    its other half would wait in memory for as long as dask chose to work elsewhere.
    """
    check_dask()
    if data.chunks is None:
        cuts = 1 + np.arange(len(data))
        row_bytes = data.nbytes / len(data)
    else:
        cuts = np.cumsum(data.chunks[0])
        row_bytes = data.dtype.itemsize * math.prod(max(sizes) for sizes in data.chunks[1:])
    preferred = np.isin(cuts, starts) | (not np.isin(starts[starts > 0], cuts).all())
    ends = [0]
    total = max(1, len(data) * row_bytes)
    target_bytes = total / math.ceil(total / _BLOCK_BYTES)  # so that the cores share the work
    for cut, good in zip(cuts.tolist(), preferred, strict=True):
        enough = target_bytes if good else 2 * _BLOCK_BYTES
        if (cut - ends[-1]) * row_bytes >= enough or cut == len(data):
            ends.append(cut)
    sizes = tuple(np.diff(ends).tolist())
    if data.chunks is None:
        return data.variable.chunk({data.dims[0]: sizes}, name=f"xvae-{uuid.uuid4().hex}").data
    return data.data.rechunk({0: sizes}, method="tasks")


def cell_numbers(array: da.Array) -> Array:
    """Return the flat index of each cell of a (time, *space) array, in the shape of space."""
    return np.arange(math.prod(array.shape[1:])).reshape(array.shape[1:])


def _indices_by_chunk(chunks: tuple[tuple[int, ...], ...]) -> list[Array]:
    """List the flat indices of the elements in each chunk of an array, all in C order."""
    shape = list(map(sum, chunks))
    numbers = np.arange(math.prod(shape)).reshape(shape)
    return [numbers[place].ravel() for place in slices_from_chunks(chunks)]


def columns(array: da.Array) -> Iterator[list[Block]]:
    """Yield the blocks of each spatial chunk of a (time, *space) array, in time order."""
    steps = spans(array)[0]
    by_place = array.to_delayed().reshape(len(steps), -1).T
    for column, cells in zip(by_place, _indices_by_chunk(array.chunks[1:]), strict=True):
        yield [Block(rows, cells, values) for rows, values in zip(steps, column, strict=True)]


def like_input(result: Any, lazy: bool) -> Any:
    """Leave a result lazy if the input was `lazy`, and otherwise compute it in local threads."""
    return result if lazy else result.compute(scheduler="threads")


def whole_along(data: xr.DataArray, dims: Any) -> xr.DataArray:
    """Rechunk lazy data to one chunk along `dims`, and to a workable size along the others."""
    if data.chunks is None or all(len(data.chunksizes[dim]) == 1 for dim in dims):
        return data
    return data.chunk({dim: -1 if dim in dims else "auto" for dim in data.dims})


def live_columns(values: Array) -> Array:
    """Return the indices of the columns of (step, cell) values that are not all NaN."""
    return np.flatnonzero(~np.isnan(values).all(axis=0))


def live_values(data: xr.DataArray, leading: int) -> Delayed:
    """Lazily gather the flat indices of the cells with data, and their (replicate, cell) values.

    The first `leading` dimensions become replicates. Land is dropped chunk by chunk, so
    only the values that exist are ever held together.
    """
    check_dask()
    array = data.data if data.chunks is not None else da.from_array(data.values, -1, name=False)
    rows = _indices_by_chunk(array.chunks[:leading])
    cells = _indices_by_chunk(array.chunks[leading:])
    blocks = zip(array.to_delayed().flat, itertools.product(rows, cells), strict=True)
    pieces = [dask.delayed(_live_piece)(block, *indices) for block, indices in blocks]
    return dask.delayed(_assemble)(pieces, sum(map(len, rows)))


def _live_piece(values: Array, rows: Array, cells: Array) -> tuple[Array, Array, Array]:
    """Drop a chunk's empty cells, and return its row numbers, cell numbers and 2-D values."""
    values = values.reshape(len(rows), len(cells))
    live = live_columns(values)
    return rows, cells[live], values.take(live, axis=1)


def _assemble(pieces: list[tuple[Array, Array, Array]], replicates: int) -> tuple[Array, Array]:
    """Join the chunks from `_live_piece` into cell numbers and one (replicate, cell) array."""
    cells = np.unique(np.concatenate([piece[1] for piece in pieces]))
    if not len(cells):
        raise ValueError(NO_VALID_CELL)
    if len(pieces) == 1:
        return cells, pieces[0][2]
    values = np.full((replicates, len(cells)), np.nan, pieces[0][2].dtype)
    for rows, live, part in pieces:
        where = rows if len(live) == len(cells) else np.ix_(rows, np.searchsorted(cells, live))
        values[where] = part
    return cells, values


def spans(array: da.Array) -> list[list[slice]]:
    """List, for each axis of a dask array, the slice that each chunk covers."""
    return [[span for (span,) in slices_from_chunks([sizes])] for sizes in array.chunks]


def over_dims(
    function: Callable[..., Any],
    inputs: Sequence[tuple[xr.DataArray, Sequence[str]]],
    outputs: list[dict[Any, int]],
    dtype: DTypeLike = float,
) -> Any:
    """Apply a function of NumPy arrays lazily, with the dimensions beside each input put last.

    Each of `outputs` gives the sizes of the last dimensions of one result.
    """
    return xr.apply_ufunc(
        function,
        *(whole_along(data, dims) for data, dims in inputs),
        input_core_dims=[dims for _, dims in inputs],
        output_core_dims=[list(sizes) for sizes in outputs],
        dask="parallelized",
        output_dtypes=[dtype] * len(outputs),
        dask_gufunc_kwargs={"output_sizes": {k: v for sizes in outputs for k, v in sizes.items()}},
    )
