"""A field as one value for every day, and its chunks with the days on either side."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr
from dask.array.chunk import getitem
from dask.base import tokenize
from dask.highlevelgraph import HighLevelGraph

from xvae_xr._util import Array, one_thread
from xvae_xr.domain import DIFFERENCE, Field, Timeline, described, units, with_history
from xvae_xr.domain.chunks import in_long_chunks, like_input, spans
from xvae_xr.domain.names import back, named_as
from xvae_xr.domain.networks.clocks import keeps_own_clocks, site_by_site
from xvae_xr.domain.time.timeline import ALMOST_A_DAY
from xvae_xr.margins.maxima.spans import chunk_edges, map_spans, reduce_spans, split_at
from xvae_xr.risk.thresholds import as_threshold

_LEAST_OF_A_DAY = 0.74  # that values must cover to give a daily mean, so three of four are enough
ANALOGUES = 12  # days on either side of a gap, within which days like it are sought


@dataclass(frozen=True)
class Daily:
    """A field's (day, ...) values from its first day to its last, with NaN for an absent day."""

    field: Field
    values: da.Array
    days: Timeline
    given: Array  # the numbers of the days on which the input has a step
    labels: Timeline  # the stamps that those days have in results

    @classmethod
    def of(cls, field: Field) -> "Daily":
        """Read a field by day. Longer steps are refused.

        Shorter ones become daily means, or daily totals if each is an amount such as mm of rain.
        """
        steps = field.timeline
        if not steps.daily_or_finer:
            apart = f", {steps.step:.3g} days apart" if steps.dated and len(steps) > 1 else ""
            raise ValueError(
                f"heatwaves and heat stress need dated steps, daily or finer, but the field has "
                f"{steps.describe()}{apart}"
            )
        summed = units.is_total(field.data)
        ends_steps = field.data.attrs.get("GRIB_stepType") == "accum" and steps.step < ALMOST_A_DAY
        counted = steps.with_labels(steps.labels.to_index().shift(-1, "s")) if ends_steps else steps
        days, starts, _, _ = counted.blocks("1D")
        counts = np.diff(starts)
        given = np.flatnonzero(counts)
        if summed is None and counts.max() > 1:
            raise ValueError(
                f"{field.data.name!r} has several values a day in mm, which may add up or be "
                "averaged. Set its attribute `cell_methods` to 'time: sum' or 'time: mean'."
            )
        if counts.max() > 1 and keeps_own_clocks(field):
            values = site_by_site(field, partial(_site_days, starts, summed), len(days))
        else:
            values = in_long_chunks(field.data.transpose(steps.name, ...), starts)
            if (counts != 1).any():
                values = reduce_spans(partial(_days, steps.lengths, summed), starts, values)
        return cls(field, values, days, given, steps if counts.max() == 1 else days.take(given))

    def as_field(self) -> Field:
        """Return the days on which the input has a step, as a field with the input's labels."""
        data = self.field.data
        name = self.days.name
        if len(self.given) == data.sizes[name]:
            return self.field
        coords = self.coords | {name: self.labels.labels.variable}
        days = xr.DataArray(self.values[self.given], coords, [name, *self.dims], data.name)
        days = like_input(days.assign_attrs(data.attrs).transpose(*data.dims), self.field.lazy)
        return replace(self.field, data=days, valid=None)

    @property
    def dims(self) -> list[Any]:
        """List the dimensions other than time, in their order in `values`."""
        return [dim for dim in self.field.data.dims if dim != self.days.name]

    @property
    def coords(self) -> dict[Any, xr.Variable]:
        """Return the field's coordinates that do not run along time."""
        coords = self.field.data.coords.variables
        return {name: coord for name, coord in coords.items() if self.days.name not in coord.dims}

    @property
    def dates(self) -> Array:
        """Return a date for every day, which is the input's stamp where the input is daily."""
        dates = self.days.labels.values.copy()
        dates[self.given] = self.labels.labels.values
        return dates

    def aligned(self, level: Any, leading: str, argument: str) -> da.Array:
        """Convert a number or a map to a (leading, ...) array in the field's units and chunks.

        Errors call it by the name `argument`.
        """
        if isinstance(level, xr.DataArray):
            level = named_as(level, self.coords)
            for name, coord in self.coords.items():  # a place that was selected from the field
                if not coord.ndim and coord.values[()] in level.indexes.get(name, ()):
                    level = level.sel({name: coord.values})
        level = as_threshold(self.field, level, argument)
        allowed = {leading, *self.dims} - {self.days.name}
        if extra := [dim for dim in level.dims if dim not in allowed]:
            raise ValueError(
                f"{argument} varies along {back(extra[0])!r}, which is none of the field's places "
                "or members. Select along it first."
            )
        level = level.variable.set_dims([leading, *self.dims]).astype(self.values.dtype)
        sizes = zip(level.shape[1:], self.values.chunks[1:], strict=True)
        return da.asarray(level.data).rechunk((-1, *(-1 if n == 1 else size for n, size in sizes)))

    def with_margins(self, before: int, after: int, past: da.Array | None = None) -> da.Array:
        """Extend each chunk by so many days before and after it.

        The days before the record come from its `past` if it has one. Others beyond it are NaN.

        The graph is built here because `dask.array.overlap` allows no margin longer than a chunk,
        and slicing a padded array made the analysis of many small chunks a quarter slower.
        """
        values = self.values
        earlier = past is not None
        if past is not None:
            shape = len(past), *values.shape[1:]
            values = da.concatenate(
                [da.broadcast_to(past, shape, (-1, *values.chunks[1:])), values]
            )
        rows = spans(values)[0]
        name = f"days-around-{tokenize(values.name, before, after)}"
        layer: dict[Any, Any] = {}
        for index, span in enumerate(rows[earlier:]):
            low = span.start - before
            high = span.stop + after
            parts = {
                k: slice(max(0, low - other.start), high - other.start)
                for k, other in enumerate(rows)
                if other.stop > low and other.start < high
            }
            for place in np.ndindex(values.numblocks[1:]):
                # `getitem` copies a small part, so that the rest of its chunk can be freed.
                tasks = {
                    (f"part-{name}", index, k, *place): (getitem, (values.name, k, *place), part)
                    for k, part in parts.items()
                }
                layer |= tasks | {
                    (name, index, *place): (_padded, -low, high - len(values), *tasks)
                }
        chunks = (tuple(n + before + after for n in self.values.chunks[0]), *values.chunks[1:])
        graph = HighLevelGraph.from_collections(name, layer, [values])  # type: ignore[list-item]
        return da.Array(graph, name, chunks, meta=values)

    def mapped(self, function: Callable[..., Array], *inputs: da.Array, count: int) -> da.Array:
        """Apply a function to each chunk of the inputs, and stack `count` arrays like `values`.

        The function first takes the numbers of the chunk's days and of the day after them. It
        returns (day, count, ...) values.
        """
        days = np.arange(len(self.days) + 1)
        edges = chunk_edges(self.values)
        return map_spans(function, days, edges, *inputs, statistics=count).swapaxes(0, 1)

    def labelled(
        self,
        variables: Mapping[str, tuple[da.Array, str, Sequence[str]]],
        along: xr.DataArray | None,
        call: str,
        marks: dict[str, str] = DIFFERENCE,
        **options: Any,
    ) -> xr.Dataset:
        """Build a Dataset on the field's places from each variable's values, long name and units.

        A variable of categories has their names in place of units, and gets them as CF flags.
        Temperatures get the attributes `marks`, by default those of a difference. The first axis
        has the labels `along`, or else the input's days. The `call` and its `options` go into the
        history.
        """
        data = self.field.data
        labels = self.labels.labels if along is None else along
        dataset = xr.Dataset(coords=self.coords | {labels.name: labels.variable})
        order = [labels.name if dim == self.days.name else dim for dim in data.dims]
        for name, (values, title, unit) in variables.items():
            if along is None and len(self.given) < len(self.days):
                values = values[self.given]
            array = xr.DataArray(values, dims=[labels.name, *self.dims]).transpose(*order)
            if isinstance(unit, str):
                dataset[name] = described(array, title, unit, **marks)
            else:
                flags = np.arange(len(unit), dtype=array.dtype)
                dataset[name] = described(
                    array, title, "1", flag_values=flags, flag_meanings=" ".join(unit)
                )
        return with_history(like_input(dataset, self.field.lazy), data.attrs, call, **options)


def _padded(before: int, after: int, *parts: Array) -> Array:
    """Concatenate (day, ...) parts, with so many days of NaN before and after, if positive."""
    first, last = (
        np.full((max(days, 0), *parts[0].shape[1:]), np.nan, parts[0].dtype)
        for days in (before, after)
    )
    return np.concatenate([first, *parts, last])


def filled(values: Array, longest: int, *, by_analogue: bool = False) -> Array:
    """Fill each gap of at most `longest` days in (day, ...) values, by a straight line.

    A line would make runs too long where the days have little memory. So `by_analogue`, a gap
    takes a whole stretch of days that lies between two with the same signs as its own ends, and
    the line only if there is none within `ANALOGUES` days. Of several it takes the farthest, which
    is least likely to belong to the same run.
    """
    if not longest:
        return values
    flat = values.reshape(len(values), -1)
    missing = np.isnan(flat)
    cells = np.flatnonzero(missing.any(axis=0) & ~missing.all(axis=0))
    # Along each series in turn, a gap starts at one edge and ends before the next.
    cell, edge = np.nonzero(np.diff(missing[:, cells].T, prepend=False, append=False))
    cell = cells[cell[::2]]
    first, end = edge.reshape(-1, 2).T
    short = (first > 0) & (end < len(flat)) & (end - first <= longest)
    cell, first, end = (x[short] for x in (cell, first, end))
    if not len(cell):
        return values
    # Each gap's days, with the one on either side; the last is repeated to a common length.
    rows = np.minimum(first[:, None] - 1 + np.arange((end - first).max() + 2), end[:, None])
    before, after = flat[rows[:, [0, -1]], cell[:, None]].T
    share = (rows - rows[:, :1]) / (rows[:, -1:] - rows[:, :1])
    filling = before[:, None] + share * (after - before)[:, None]
    for shift in sorted(range(-ANALOGUES, ANALOGUES + 1), key=abs) if by_analogue else ():
        other = flat[(rows + shift).clip(0, len(flat) - 1), cell[:, None]]
        alike = ((other[:, 0] > 0) == (before > 0)) & ((other[:, -1] > 0) == (after > 0))
        alike &= ~np.isnan(other).any(axis=1)
        filling[alike] = other[alike]
    inside = (share > 0) & (share < 1)
    flat = flat.copy()
    flat[rows[inside], cell[inside.nonzero()[0]]] = filling[inside]
    return flat.reshape(values.shape)


def _site_days(
    starts: Array, summed: bool | None, rows: Array, values: Array, lengths: Array
) -> Array:
    """Return the daily values of one site, which has `values` at these `rows` of the field's steps.

    The values cover their `lengths` in days, and are combined as in `_days`.
    """
    day = np.searchsorted(starts, rows, "right") - 1
    weights = np.minimum(lengths, 1)
    amounts = values if summed else weights * values
    total, covered = (np.bincount(day, x, len(starts) - 1) for x in (amounts, weights))
    return total / np.where(covered > _LEAST_OF_A_DAY, covered, np.nan)


@one_thread()
def _days(lengths: Array, summed: bool | None, cuts: Array, values: Array) -> Array:
    """Average one chunk's (step, ...) values by day, weighting each step by its length in days.

    Values that are `summed` add up instead, and missing steps count at the rate of the others.
    `cuts` holds the first step of each day, and the end of the last day.
    """
    weights = np.minimum(lengths[cuts[0] : cuts[-1]], 1)
    counts = np.diff(cuts)
    means = np.full((len(counts), *values.shape[1:]), np.nan, values.dtype)
    if (counts <= 1).all() and (weights > _LEAST_OF_A_DAY).all():  # daily, with days absent
        means[counts == 1] = values
        return means
    days = zip(split_at(cuts, weights), split_at(cuts, values), strict=True)
    for day, (shares, steps) in enumerate(days):
        covered = np.tensordot(shares, np.isfinite(steps), 1)
        total = np.tensordot(np.ones_like(shares) if summed else shares, np.nan_to_num(steps), 1)
        means[day] = total / np.where(covered > _LEAST_OF_A_DAY, covered, np.nan)
    return means
