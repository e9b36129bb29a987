"""The large arrays of a wide domain: compressed without loss, and read in part when needed."""

import math
import os
import threading
import weakref
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from xvae_xr._util import Array, in_threads
from xvae_xr._util.deferred import deferred
from xvae_xr.domain.space import patches

TABLE = "_table"  # ends the name of the values that a variable's numbers stand for
_MANY_VALUES = 2**23  # as a globe's arrays over steps and knots have
_WIDTH = 128  # of a chunk along the longest axis, which is a row of a patch
_LEAST = 1024  # values in a chunk, below which it compresses badly
_MOST_LISTED, _BATCH = 2**16, 2**22  # values of a table, and of an array that are looked up at once


def is_large(shape: tuple[int, ...]) -> bool:
    """Tell whether an array of this shape is stored in this way."""
    size = math.prod(shape) * (len(shape) > 1)
    return size > _MANY_VALUES or (size > 0 and max(shape) > patches.WIDE)


def encoding(shape: tuple[int, ...]) -> dict[str, Any]:
    """Give the compression and the chunks of a large array, which are narrow in its sites."""
    if not is_large(shape):
        return {}
    chunks = list(shape)
    axis = int(np.argmax(shape))
    chunks[axis] = min(shape[axis], max(_WIDTH, _LEAST * shape[axis] // math.prod(shape)))
    return {"compression": "gzip", "compression_opts": 1, "shuffle": True, "chunks": tuple(chunks)}


def tabulated(values: Array) -> tuple[Array, Array] | None:
    """Give the 16-bit numbers of values and their table, if so few differ, as in packed data."""
    parts = np.array_split(np.arange(len(values)), -(-values.size // _BATCH))
    table = np.empty(0, values.dtype)
    for rows in parts:
        if len(table := np.union1d(table, values[rows])) > _MOST_LISTED:
            return None
    numbers = np.empty(values.shape, np.uint16)

    def look_up(rows: Array) -> None:
        numbers[rows] = table.searchsorted(values[rows])

    in_threads(look_up, parts)
    return numbers, table


class Source:
    """An open model file. It stays readable if another file takes its name."""

    def __init__(self, path: Path) -> None:
        self.file = path.open("rb")
        self._name = str(path)
        self._lock = threading.Lock()
        self._stamp = self._now()
        weakref.finalize(self, self.file.close)

    def array(self, stored: h5py.Dataset, table: Array | None) -> Array:
        """Stand in for a large array. Once all of it has been asked for, it is kept."""
        name = stored.name
        shape = stored.shape
        whole = list[Array]()
        axis = int(np.argmax(shape))

        def read(sites: Array | None) -> Array:
            if whole:
                return whole[0] if sites is None else whole[0].take(sites, axis)
            found = self._read(name, axis, sites)
            found = found if table is None else table[found]
            whole.extend([found] * (sites is None))
            return found

        return deferred(shape, (stored if table is None else table).dtype, axis, read)

    def _read(self, name: str, axis: int, sites: Array | None) -> Array:
        if self._now() != self._stamp:
            raise ValueError(f"{self._name!r} was changed after it was opened; open it again")
        try:
            # HDF5 crashes at exit if it still holds a Python file, so it never keeps this one.
            with self._lock, h5py.File(self.file, "r") as root:
                return np.asarray(root[name][()]) if sites is None else _at(root[name], axis, sites)
        except OSError as error:
            raise ValueError(
                f"{self._name!r} is damaged in {name} ({error}). Copy or save it again."
            ) from error

    def _now(self) -> tuple[int, int]:
        status = os.fstat(self.file.fileno())
        return status.st_size, status.st_mtime_ns


def _at(stored: h5py.Dataset, axis: int, sites: Array) -> Array:
    """Read only the chunks that hold these sites."""
    width = stored.chunks[axis]
    before: Any = (slice(None),) * axis
    found = np.empty((*stored.shape[:axis], len(sites), *stored.shape[axis + 1 :]), stored.dtype)
    order = np.argsort(sites, kind="stable")
    chunks, starts = np.unique(sites[order] // width, return_index=True)
    for first, own in zip(chunks * width, np.split(order, starts[1:]), strict=False):
        found[*before, own] = stored[*before, first : first + width].take(sites[own] - first, axis)
    return found
