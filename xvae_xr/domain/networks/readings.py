"""A network's values, kept site by site.

Loggers that share no stamps fill a tiny part of the array over all their stamps. That array is
then lazy, and whatever works site by site reads the values here and never builds it.
"""

import itertools
import uuid
import weakref
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task

from xvae_xr._util import CHUNK_BYTES, Array

_by_name: "weakref.WeakValueDictionary[str, Readings]" = weakref.WeakValueDictionary()


@dataclass(eq=False, repr=False)
class Readings:
    """A sparse (step, site) array: the `values` of each site in turn, with their `rows`.

    `starts` has the position of each site's first value, followed by the number of values.
    """

    steps: int
    starts: Array
    rows: Array
    values: Array

    @classmethod
    def of(cls, values: Array) -> "Readings":
        """Keep the entries of a (step, site) array that are not NaN."""
        site, rows = np.nonzero(~np.isnan(values.T))
        starts = np.searchsorted(site, np.arange(values.shape[1] + 1))
        return cls(len(values), starts, rows, values[rows, site])

    @classmethod
    def behind(cls, array: Any) -> "Readings | None":
        """Find the readings of a dask array that `lazy` made, if it is unchanged; else None."""
        return _by_name.get(array.name) if isinstance(array, da.Array) else None

    @property
    def sites(self) -> int:
        """Count the sites."""
        return len(self.starts) - 1

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        """Yield each site's rows and values."""
        for first, last in itertools.pairwise(self.starts):
            known = first + np.flatnonzero(~np.isnan(self.values[first:last]))
            yield self.rows[known], self.values[known]

    def parts(self, length: int) -> Iterator["Readings"]:
        """Split the sites into groups that fill a chunk, if each site has `length` values."""
        size = max(1, CHUNK_BYTES // (8 * length))
        for first in range(0, self.sites, size):
            starts = self.starts[first : first + size + 1]
            span = slice(starts[0], starts[-1])
            yield Readings(self.steps, starts - starts[0], self.rows[span], self.values[span])

    def dense(self) -> Array:
        """Return the (step, site) array, with NaN or an empty text where a site has no value."""
        dtype = self.values.dtype
        array = np.full((self.steps, self.sites), "" if dtype.kind == "O" else np.nan, dtype)
        array[self.rows, np.repeat(np.arange(self.sites), np.diff(self.starts))] = self.values
        return array

    def lazy(self) -> da.Array:
        """Return the (step, site) array in dask, in chunks that are whole along time."""
        name = f"readings-{uuid.uuid4().hex}"
        parts = list(self.parts(self.steps))
        graph: dict[Any, Any] = {
            (name, 0, k): Task((name, 0, k), part.dense) for k, part in enumerate(parts)
        }
        graph[f"whole-{name}"] = DataNode(f"whole-{name}", self)  # no task needs it; `behind` does
        _by_name[name] = self
        chunks = (self.steps,), tuple(part.sites for part in parts)
        return da.Array(graph, name, chunks, meta=np.empty((0, 0), self.values.dtype))
