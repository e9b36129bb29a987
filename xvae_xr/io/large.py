"""The large arrays of a wide domain: compressed without loss, and read in part when needed."""

import math
import os
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np
import pandas as pd

from xvae_xr._util import Array, in_threads
from xvae_xr._util.deferred import deferred
from xvae_xr.domain.space import patches

TABLE = "_table"  # the suffix of the lookup table into which a stored variable indexes
_MANY_VALUES = 2**23  # as a globe's arrays over steps and knots have
_WIDTH = 128  # a chunk's length along the longest axis: one row of a patch
_LEAST = 1024  # values in a chunk, below which it compresses badly
_MOST_LISTED = 2**16  # distinct values that 16-bit indices can tell apart
_BATCH = 2**22  # values that are looked up at a time, to bound the memory


def is_large(shape: tuple[int, ...]) -> bool:
    """Tell whether an array of this shape is large enough to be compressed, and read in part."""
    size = math.prod(shape) * (len(shape) > 1)
    return size > _MANY_VALUES or (size > 0 and max(shape) > patches.WIDE)


def encoding(shape: tuple[int, ...]) -> dict[str, Any]:
    """Return h5py's options for a large array: compression in chunks of few sites."""
    chunks = list(shape)
    axis = int(np.argmax(shape))
    chunks[axis] = min(shape[axis], max(_WIDTH, _LEAST * shape[axis] // math.prod(shape)))
    return {"compression": "gzip", "compression_opts": 1, "shuffle": True, "chunks": tuple(chunks)}


def tabulated(name: str, values: Array) -> dict[str, Array]:
    """Encode a large array as 16-bit indices into a table of its distinct values, and name both.

    This suits data that were packed. A small array, or over 65,536 distinct values, gives neither.
    """
    if not is_large(values.shape):
        return {}
    parts = np.array_split(np.arange(len(values)), -(-values.size // _BATCH))
    table = np.empty(0, values.dtype)
    for rows in parts:
        if len(table := np.union1d(table, values[rows])) > _MOST_LISTED:
            return {}
    indices = np.empty(values.shape, np.uint16)

    def look_up(rows: Array) -> None:
        indices[rows] = table.searchsorted(values[rows])

    in_threads(look_up, parts)
    return {name: indices, name + TABLE: table}


class Source:
    """A model file, which each read opens afresh.

    So forked workers share no place in it, and Windows lets it be replaced. A file that has taken
    its name is never read.
    """

    def __init__(self, path: Path, file: BinaryIO) -> None:
        self._path = path.resolve()
        self._stamp = _stamp(file)

    def array(self, stored: h5py.Dataset, table: Array | None) -> Array:
        """Return a stored array as a deferred one, decoded by its lookup `table` if it has one.

        Once all of the array has been read, it is kept in memory.
        """
        name = stored.name
        shape = stored.shape
        whole: list[Array] = []
        axis = int(np.argmax(shape))

        def read(sites: Array | None) -> Array:
            if whole:
                return whole[0] if sites is None else whole[0].take(sites, axis)
            values = self._read(name, axis, sites)
            values = values if table is None else table[values]
            if sites is None:
                whole.append(values)
            return values

        return deferred(shape, (stored if table is None else table).dtype, axis, read)

    def _read(self, name: str, axis: int, sites: Array | None) -> Array:
        """Read the named array at these sites, or all of it for None, unless the file changed."""
        shown = repr(str(self._path))
        remedy = "after it was opened, and a wide model is read as it is used. Open it again."
        if not self._path.exists():
            raise ValueError(f"{shown} was moved or deleted {remedy}")
        with self._path.open("rb") as file:
            if _stamp(file) != self._stamp:
                raise ValueError(f"{shown} was replaced or changed {remedy}")
            try:
                with h5py.File(file, "r") as root:
                    return root[name][()] if sites is None else _read_sites(root[name], axis, sites)
            except OSError as error:
                raise ValueError(
                    f"{shown} is damaged in {name} ({error}). Copy or save it again."
                ) from error


def _stamp(file: BinaryIO) -> tuple[int, int, int]:
    """Return an open file's number, size and time of modification, which tell it from any other."""
    status = os.fstat(file.fileno())
    return status.st_ino, status.st_size, status.st_mtime_ns


def _read_sites(stored: h5py.Dataset, axis: int, sites: Array) -> Array:
    """Read an array at these indices along `axis`, from only the chunks that hold them."""
    width = stored.chunks[axis]
    before: Any = (slice(None),) * axis
    values = np.empty((*stored.shape[:axis], len(sites), *stored.shape[axis + 1 :]), stored.dtype)
    for first, places in pd.Series(sites).groupby(sites - sites % width).indices.items():
        chunk = stored[*before, first : first + width]
        values[*before, places] = chunk.take(sites[places] - first, axis)
    return values
