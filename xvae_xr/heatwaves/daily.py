"""A field as one value for every day, and its chunks with the days on either side."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import Task, TaskRef

from xvae_xr._util import Array, one_thread
from xvae_xr.domain import Field, Timeline, described, with_history
from xvae_xr.domain.chunks import in_long_chunks, like_input, spans
from xvae_xr.domain.names import back, named_as
from xvae_xr.domain.networks.clocks import keeps_own_clocks, site_by_site
from xvae_xr.risk.thresholds import as_threshold

_LEAST_OF_A_DAY = 0.74  # three of four values


@dataclass(frozen=True)
class Daily:
    """(day, ...) values from the first day to the last, with NaN where a day is absent."""

    field: Field
    values: da.Array
    days: Timeline
    given: Array  # the days that the input has steps for
    labels: Timeline  # of those days, in results

    @classmethod
    def of(cls, field: Field) -> "Daily":
        """Shorter steps become daily means, and longer ones are refused."""
        steps = field.timeline
        if not steps.dated or not steps.step < 1.05:
            apart = f", {steps.step:.3g} days apart" if steps.dated and len(steps) > 1 else ""
            raise ValueError(
                f"heatwaves and heat stress need dated steps, daily or finer, but the field has "
                f"{steps.describe()}{apart}"
            )
        days, starts, _, _ = steps.blocks("1D")
        counts = np.diff(starts)
        given = np.flatnonzero(counts)
        if counts.max() > 1 and keeps_own_clocks(field):
            values = site_by_site(field, partial(_own_means, starts), len(days))
            return cls(field, values, days, given, days.take(given))
        values = in_long_chunks(field.data.transpose(steps.name, ...), starts)
        if (counts != 1).any():
            values = _daily_means(values, starts, np.minimum(steps.lengths, 1))
        return cls(field, values, days, given, steps if counts.max() == 1 else days.take(given))

    @property
    def dims(self) -> list[Any]:
        """All but time, in the order of `values`."""
        return [dim for dim in self.field.data.dims if dim != self.days.name]

    @property
    def coords(self) -> dict[Any, xr.Variable]:
        """Those that do not run along time."""
        every = self.field.data.coords.variables
        return {name: x for name, x in every.items() if self.days.name not in x.dims}

    def beside(self, given: Any, leading: str, what: str) -> da.Array:
        """A number or a map as (leading, ...), in the field's units, type, places and chunks."""
        given = named_as(given, self.coords) if isinstance(given, xr.DataArray) else given
        for name, label in self.coords.items():  # a place that was selected from the field
            if not label.ndim and label.values[()] in getattr(given, "indexes", {}).get(name, ()):
                given = given.sel({name: label.values})
        other = as_threshold(self.field, given, what)
        allowed = {leading, *self.dims} - {self.days.name}
        if extra := [dim for dim in other.dims if dim not in allowed]:
            raise ValueError(
                f"{what} varies along {back(extra[0])!r}, which is none of the field's places "
                "or members. Select along it first."
            )
        whole = other.variable.set_dims([leading, *self.dims]).astype(self.values.dtype)
        sizes = zip(whole.shape[1:], self.values.chunks[1:], strict=True)
        return da.asarray(whole.data).rechunk((-1, *(-1 if n == 1 else own for n, own in sizes)))

    def with_margins(self, before: int, after: int) -> da.Array:
        """Each chunk with so many more days at its ends, which are NaN beyond the record."""
        array = self.values
        rows = spans(self.values)[0]
        name = f"days-around-{tokenize(array.name, before, after)}"
        layer: dict[Any, Task] = {}
        starts = [span.start for span in rows]
        for index, span in enumerate(rows):
            low = span.start - before
            high = span.stop + after
            near = range(
                max(0, np.searchsorted(starts, low, "right") - 1), np.searchsorted(starts, high)
            )
            join = partial(_padded, max(0, -low), max(0, high - len(array)))
            for place in np.ndindex(*array.numblocks[1:]):
                parts = []
                for k in near:
                    key: tuple[Any, ...] = (array.name, k, *place)
                    if k != index:  # a copy of its edge, so that the rest of the chunk can go
                        edge = slice(max(0, low - starts[k]), high - starts[k])
                        source = TaskRef(key)
                        key = (f"edge-{name}", index, k, *place)
                        layer[key] = Task(key, partial(_copied, edge), source)
                    parts.append(TaskRef(key))
                key = (name, index, *place)
                layer[key] = Task(key, join, *parts)
        chunks = (tuple(n + before + after for n in array.chunks[0]), *array.chunks[1:])
        graph = HighLevelGraph.from_collections(name, layer, [array])  # type: ignore[list-item]
        return da.Array(graph, name, chunks, meta=array)

    def mapped(
        self, function: Callable[..., Array], *inputs: da.Array, count: int
    ) -> list[da.Array]:
        """Arrays like the values, which `function` gives along a last axis of each chunk."""
        values = self.values
        found = da.map_blocks(
            function,
            *inputs,
            chunks=(*values.chunks, (count,)),
            new_axis=values.ndim,
            meta=np.empty((0,) * (values.ndim + 1), values.dtype),
        )
        return [found[..., k] for k in range(count)]

    def labelled(
        self,
        variables: dict[str, tuple[da.Array, str, str]],
        along: xr.DataArray | None,
        call: str,
        **options: Any,
    ) -> xr.Dataset:
        """Values with their long names and units, `along` new labels or else the input's days."""
        data = self.field.data
        labels = self.labels.labels if along is None else along
        result = xr.Dataset(coords=self.coords | {labels.name: labels.variable})
        order = [labels.name if dim == self.days.name else dim for dim in data.dims]
        for name, (values, title, units) in variables.items():
            if along is None and len(self.given) < len(self.days):
                values = values[self.given]
            array = xr.DataArray(values, dims=[labels.name, *self.dims]).transpose(*order)
            result[name] = described(array, title, units)
        return with_history(like_input(result, self.field.lazy), data.attrs, call, **options)


def own_rows(block_info: Any) -> slice:
    """The days of the chunk that `map_blocks` is to return."""
    return slice(*block_info[None]["array-location"][0])


def _copied(rows: slice, values: Array) -> Array:
    return values[rows].copy()


def _padded(before: int, after: int, *parts: Array) -> Array:
    first, last = (
        np.full((n, *parts[0].shape[1:]), np.nan, parts[0].dtype) for n in (before, after)
    )
    return np.concatenate([first, *parts, last])


def _own_means(starts: Array, rows: Array, values: Array, lengths: Array) -> Array:
    """Give the daily means of a site that keeps its own clock."""
    day = np.searchsorted(starts, rows, "right") - 1
    weights = np.minimum(lengths, 1)
    total, covered = (np.bincount(day, x, len(starts) - 1) for x in (weights * values, weights))
    return np.asarray(total / np.where(covered > _LEAST_OF_A_DAY, covered, np.nan))


def _daily_means(array: da.Array, starts: Array, length: Array) -> da.Array:
    """From steps of this `length` in days, where each day has the rows from its one of `starts`."""
    ends = np.unique(np.searchsorted(starts, np.cumsum([0, *array.chunks[0]])))
    array = array.rechunk({0: tuple(np.diff(starts[ends]).tolist())}, method="tasks")
    chunks = (tuple(np.diff(ends).tolist()), *array.chunks[1:])
    return array.map_blocks(partial(_means, starts, length), chunks=chunks, meta=array._meta)


@one_thread()
def _means(starts: Array, length: Array, values: Array, block_info: Any = None) -> Array:
    rows = own_rows(block_info)
    starts = starts[rows.start : rows.stop + 1]
    result = np.full((len(starts) - 1, *values.shape[1:]), np.nan, values.dtype)
    if (np.diff(starts) <= 1).all() and (length[starts[0] : starts[-1]] > _LEAST_OF_A_DAY).all():
        result[np.diff(starts) == 1] = values
        return result
    for day, (first, last) in enumerate(itertools.pairwise(starts)):
        own = values[first - starts[0] : last - starts[0]]
        weights = length[first:last]
        covered = np.tensordot(weights, np.isfinite(own), 1)
        total = np.tensordot(weights, np.nan_to_num(own), 1)
        result[day] = total / np.where(covered > _LEAST_OF_A_DAY, covered, np.nan)
    return result
