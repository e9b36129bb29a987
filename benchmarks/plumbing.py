"""Why the package keeps some plumbing of its own: each piece beside the libraries' alternative."""

import multiprocessing
import tempfile
import timeit
import tracemalloc
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np
import psutil
import xarray as xr
from dask.graph_manipulation import bind
from scipy.stats import rankdata
from xarray.core import indexing

from benchmarks.common import run
from xvae_xr._util import Array
from xvae_xr._util.deferred import deferred
from xvae_xr._util.scores import uniform_ranks
from xvae_xr.domain import Field
from xvae_xr.domain.chunks import in_long_chunks
from xvae_xr.domain.graphs import read_again, with_bounded_cache

YEARS = 16


def second_pass() -> dict[str, Any]:
    """Subtract an archive's mean from it, which takes two passes, and note the peak memory."""
    ways = {"shared chunks": lambda array, _: array, "bind": bind, "read_again": read_again}
    with (
        tempfile.TemporaryDirectory() as folder,
        xr.open_mfdataset(_archive(folder), chunks={"time": 73}) as archive,
    ):
        field = Field.of(archive).screened()
        array = in_long_chunks(field.data, field.timeline.blocks("MS")[1])
        means = [dask.delayed(np.mean)(block) for block in array.to_delayed().ravel()]
        mean = dask.delayed(np.mean)(means)
        peaks = {"archive, MB": array.nbytes / 1e6}
        for name, way in ways.items():
            total = way(array, mean).map_blocks(np.subtract, mean, meta=array[:0]).sum()
            peaks[f"{name}, MB"] = _peak(partial(total.compute, scheduler="synchronous"))
    try:
        bind((da.arange(6, chunks=2) + 1).rechunk(3), dask.delayed(abs)(1)).compute()
    except (ValueError, KeyError) as error:
        return peaks | {"bind on a rechunked array": str(error)[:18]}
    return peaks | {"bind on a rechunked array": "works"}


def file_caches() -> dict[str, Any]:
    """Read compressed files in a new process, and note how far its resident memory grows."""
    growth = {}
    with tempfile.TemporaryDirectory() as folder:
        context = multiprocessing.get_context("spawn")
        with context.Pool(1, maxtasksperchild=1) as pool:
            paths = pool.apply(_archive, [folder])
            for name, bounded in {"as opened": False, "with_bounded_cache": True}.items():
                growth[f"{name}, MB"] = pool.apply(_resident_growth, [paths, bounded])
    return growth


def lazy_indexing() -> dict[str, Any]:
    """Read one patch of sites through `deferred`, and through xarray's lazy indexing."""
    values = np.random.default_rng(0).random((120, 200_000), "f4")
    sites = np.arange(2**14)
    arrays = {
        "deferred": deferred(values.shape, values.dtype, 1, lambda sites: values[:, sites]),
        "xarray": xr.Variable(("step", "site"), indexing.LazilyIndexedArray(_Backend(values))),
    }

    def read(array: Any) -> Array:
        return np.asarray(array[:, sites])

    return {
        name: {"ms": _milliseconds(partial(read, array)), "MB": _peak(partial(read, array))}
        for name, array in arrays.items()
    }


def ranks() -> dict[str, Any]:
    """Rank 372 months at 4,096 sites."""
    values = np.random.default_rng(0).random((372, 4096), "f4")
    return {
        "uniform_ranks, ms": _milliseconds(partial(uniform_ranks, values)),
        "rankdata, ms": _milliseconds(partial(rankdata, values, axis=0)),
    }


class _Backend(xr.backends.BackendArray):
    """An array in memory, behind the interface that xarray asks of a file's."""

    def __init__(self, values: Array) -> None:
        self.values = values
        self.shape = values.shape
        self.dtype = values.dtype

    def __getitem__(self, key: Any) -> Array:
        support = indexing.IndexingSupport.OUTER_1VECTOR
        return indexing.explicit_indexing_adapter(key, self.shape, support, self.values.__getitem__)


def _archive(folder: str) -> list[Path]:
    """Write a compressed file for each year, with a disk chunk for each day."""
    values = np.broadcast_to(np.linspace(10, 20, 160, dtype="f4"), (365, 160, 160))
    paths = [Path(folder, f"{2001 + year}.nc") for year in range(YEARS)]
    for path in paths:
        days = xr.date_range(path.stem, periods=365)
        coords = {"time": days, "y": np.arange(160), "x": np.arange(160)}
        storage = {"zlib": True, "complevel": 1, "chunksizes": (1, 160, 160)}
        xr.DataArray(values, coords, name="sst").to_netcdf(path, encoding={"sst": storage})
    return paths


def _resident_growth(paths: list[Path], bounded: bool) -> float:
    with xr.open_mfdataset(paths, chunks={"time": 73}) as archive:
        array = with_bounded_cache(archive.sst.data) if bounded else archive.sst.data
        before = psutil.Process().memory_info().rss
        array.max().compute(scheduler="synchronous")
        return (psutil.Process().memory_info().rss - before) / 1e6


def _peak(job: Callable[[], object]) -> float:
    tracemalloc.start()
    job()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def _milliseconds(job: Callable[[], object]) -> float:
    return 1e3 * min(timeit.repeat(job, number=1, repeat=9))


if __name__ == "__main__":
    run("plumbing", [second_pass, file_caches, lazy_indexing, ranks])
