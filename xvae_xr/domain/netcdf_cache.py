"""Keeping the netCDF library's caches from growing with the number of files.

The library holds up to 64 MB of decompressed chunks for each open file, and xarray keeps
128 files open. A pass over an archive never returns to a file, so only the files read last
keep their cache. No setting is changed, in the library or in a file.
"""

import threading
from typing import Any

import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph

from xvae_xr._types import Array

_FILES_CACHED = 3
_recent: dict[int, tuple[Any, Any]] = {}  # variables with their files' locks, oldest first
_recent_lock = threading.Lock()


def with_bounded_cache(array: da.Array) -> da.Array:
    """The same array, whose reads empty the caches of the files read longest ago."""
    graph: Any = array.__dask_graph__()
    sources = {
        name: {name: _Source(layer[name], reader)}
        for name, layer in getattr(graph, "layers", {}).items()
        if name.startswith("original-") and (reader := _netcdf_reader(layer.get(name)))
    }
    if len(sources) <= _FILES_CACHED:
        return array
    graph = HighLevelGraph({**graph.layers, **sources}, graph.dependencies)
    return da.Array(graph, array.name, array.chunks, meta=array)


def _netcdf_reader(source: Any) -> Any:
    """What lies under xarray's lazy wrappers, if it reads through the netCDF library."""
    while source is not None and type(source).__name__ != "NetCDF4ArrayWrapper":
        source = getattr(source, "array", None)
    return source


class _Source:
    """One file's values, as dask slices them."""

    def __init__(self, values: Any, reader: Any) -> None:
        self._values, self._reader = values, reader

    def __getitem__(self, key: Any) -> Array:
        values, lock = np.asarray(self._values[key]), self._reader.datastore.lock
        with lock:
            variable = self._reader.get_array(needs_lock=False)
        with _recent_lock:
            _recent.pop(id(variable), None)
            _recent[id(variable)] = variable, lock
            stale = [_recent.pop(key) for key in list(_recent)[:-_FILES_CACHED]]
        for old, its_lock in stale:
            with its_lock:
                _empty_cache(old)
        return values


def _empty_cache(variable: Any) -> None:
    file = variable.group()
    while file.parent is not None:
        file = file.parent
    if file.isopen() and file.disk_format == "HDF5":
        variable.set_var_chunk_cache(*variable.get_var_chunk_cache())  # reopens the variable
