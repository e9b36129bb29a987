"""A network's values, kept site by site.

Loggers that share no stamps fill a tiny part of the array over all their stamps. That array is
then lazy, and whatever works site by site reads the values here and never builds it.
"""

import itertools
import uuid
import weakref
from collections.abc import Iterator
from typing import Any

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task

from xvae_xr._util import CHUNK_BYTES, Array

_by_name: "weakref.WeakValueDictionary[str, Readings]" = weakref.WeakValueDictionary()


class Readings:
    """The `values` of each site in turn and in time order, with the `rows` of their steps.

    `starts` has the place of each site's first value, and the end.
    """

    def __init__(self, steps: int, starts: Array, rows: Array, values: Array) -> None:
        self.steps = steps
        self.starts = starts
        self.rows = rows
        self.values = values

    @classmethod
    def of(cls, values: Array) -> "Readings":
        """Take those of (step, site) values that are not NaN."""
        site, rows = np.nonzero(~np.isnan(values.T))
        starts = np.searchsorted(site, np.arange(values.shape[1] + 1))
        return cls(len(values), starts, rows, values[rows, site])

    @classmethod
    def behind(cls, array: Any) -> "Readings | None":
        """Find the readings of an array that `lazy` made, if nothing was done to it since."""
        return _by_name.get(array.name) if isinstance(array, da.Array) else None

    @property
    def sites(self) -> int:
        """Count the sites."""
        return len(self.starts) - 1

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        """Give each site's rows and values."""
        for first, last in itertools.pairwise(self.starts):
            known = ~np.isnan(self.values[first:last])
            yield self.rows[first:last][known], self.values[first:last][known]

    def parts(self, size: int) -> Iterator["Readings"]:
        """Split these into runs of so many sites."""
        for first in range(0, self.sites, size):
            starts = self.starts[first : first + size + 1]
            own = slice(starts[0], starts[-1])
            yield Readings(self.steps, starts - starts[0], self.rows[own], self.values[own])

    def dense(self) -> Array:
        """Give (step, site) values, with NaN or an empty text where a site has none."""
        kind = self.values.dtype
        result = np.full((self.steps, self.sites), "" if kind.kind == "O" else np.nan, kind)
        result[self.rows, np.repeat(np.arange(self.sites), np.diff(self.starts))] = self.values
        return result

    def lazy(self) -> da.Array:
        """Give the same in dask, whole along time."""
        name = f"readings-{uuid.uuid4().hex}"
        parts = list(self.parts(max(1, CHUNK_BYTES // (8 * self.steps))))
        graph: dict[Any, Any] = {
            (name, 0, k): Task((name, 0, k), part.dense) for k, part in enumerate(parts)
        }
        graph[f"whole-{name}"] = DataNode(f"whole-{name}", self)  # no task needs it; `behind` does
        _by_name[name] = self
        chunks = (self.steps,), tuple(part.sites for part in parts)
        return da.Array(graph, name, chunks, meta=np.empty((0, 0), self.values.dtype))
