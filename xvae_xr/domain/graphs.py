"""Two savings of memory that need a look inside xarray's and dask's graphs.

Results depend on neither, so if a release has other insides the array is left as it came, with a
warning. `python -m benchmarks.plumbing` makes the measurements that are quoted below.
"""

import threading
from contextlib import suppress
from functools import cache
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Alias, Task, TaskRef

from xvae_xr._util import Array, warn

_UNCHANGED = "with this dask and xarray, reading may take more memory than usual"
_FILES_CACHED = 3
_recent: dict[int, tuple[Any, Any]] = {}  # variables with their files' locks, oldest first
_recent_lock = threading.Lock()


def read_again(array: da.Array, after: Delayed) -> da.Array:
    """Return a copy of a dask array whose chunks are computed afresh, once `after` is done.

    If two passes shared their chunks, dask would hold the whole archive from the first until the
    second. On an archive of 598 MB, two passes peak at 651 MB with shared chunks, at 651 MB with
    `dask.graph_manipulation.bind`, and at 106 MB with this. `bind` also fails with "Missing
    dependency" on some rechunked arrays (dask 2026.11).
    """
    try:
        _try_a_copy()
        return _copy(array, after)
    except Exception as error:
        warn(f"{_UNCHANGED} ({error!r})")
        return array


@cache
def _try_a_copy() -> None:
    """Check `_copy` once on a small array, since a wrong copy would show only on computing."""
    small = (da.arange(6, chunks=2) + 1).rechunk(3)
    copy = _copy(small, dask.delayed(_first)(0, 0))
    np.testing.assert_array_equal(copy.compute(scheduler="synchronous"), np.arange(1, 7))


def _copy(array: da.Array, after: Delayed) -> da.Array:
    """Copy the array's tasks under new keys, and make the tasks that start it wait for `after`."""
    token = dask.base.tokenize(array.name, after.key)
    graph = dict(array.__dask_optimize__(array.dask, array.__dask_keys__()))
    gate = dask.delayed(_first)(None, after)
    # Constants and futures are data already, and stay shared.
    tasks = {key: node for key, node in graph.items() if isinstance(node, Task | Alias)}
    names: dict[Any, Any] = {key: (f"again-{token}", index) for index, key in enumerate(tasks)}
    layer = {key: node for key, node in graph.items() if key not in tasks}
    for key, node in tasks.items():
        copy = node.substitute(names, key=names[key])
        starts = isinstance(node, Task) and tasks.keys().isdisjoint(node.dependencies)
        layer[names[key]] = Task(names[key], _first, copy, TaskRef(gate.key)) if starts else copy
    name = f"read-again-{token}"
    for key in dask.core.flatten(array.__dask_keys__()):
        chunk = (name, *key[1:])
        layer[chunk] = Alias(chunk, names.get(key, key))
    return da.Array(
        HighLevelGraph.from_collections(name, layer, [gate]), name, array.chunks, meta=array
    )


def _first(value: Any, _: Any) -> Any:
    """Return the first argument. The second only makes a task wait for it."""
    return value


def with_bounded_cache(array: da.Array) -> da.Array:
    """Return the same dask array, whose reads empty the caches of the files read longest ago.

    The netCDF library holds up to 64 MB of decompressed chunks for each open file, and xarray keeps
    128 files open. Reading 16 compressed files adds 625 MB of resident memory, and 149 MB with
    this. The libraries' settings for it are process-wide, and none is changed here.
    """
    try:
        graph = array.dask
        sources: dict[str, Any] = {
            name: {name: _Source(layer[name], reader)}
            for name, layer in graph.layers.items()
            if name.startswith("original-") and (reader := _netcdf_reader(layer.get(name)))
        }
        if len(sources) > _FILES_CACHED:
            graph = HighLevelGraph(graph.layers | sources, graph.dependencies)
            return da.Array(graph, array.name, array.chunks, meta=array)
    except Exception as error:
        warn(f"{_UNCHANGED} ({error!r})")
    return array


def _netcdf_reader(source: Any) -> Any:
    """Unwrap xarray's lazy arrays down to the netCDF4 reader, or return None if there is none."""
    while source is not None and type(source).__name__ != "NetCDF4ArrayWrapper":
        source = getattr(source, "array", None)
    return source


class _Source:
    """One file's values, as dask slices them. Each read empties the caches of older files."""

    def __init__(self, values: Any, reader: Any) -> None:
        self._values = values
        self._reader = reader

    def __getitem__(self, key: Any) -> Array:
        values = np.asarray(self._values[key])
        with suppress(AttributeError, TypeError, RuntimeError):  # the caches then stay full
            lock = self._reader.datastore.lock
            with lock:
                variable = self._reader.get_array(needs_lock=False)
            with _recent_lock:
                _recent.pop(id(variable), None)
                _recent[id(variable)] = variable, lock
                stale = [_recent.pop(key) for key in list(_recent)[:-_FILES_CACHED]]
            for old, old_lock in stale:
                with old_lock:
                    _empty_cache(old)
        return values


def _empty_cache(variable: Any) -> None:
    """Free a netCDF4 variable's cache of decompressed chunks, if its file is still open."""
    file = variable.group()
    while file.parent is not None:
        file = file.parent
    if file.isopen() and file.disk_format == "HDF5":
        variable.set_var_chunk_cache(*variable.get_var_chunk_cache())  # reopens the variable
