"""How much area passes a threshold, how likely that is, and which threshold an area passes."""

import math
import numbers
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import VALUES_IN_CACHE, Array, checks, one_thread, warn
from xvae_xr.domain import Field, axis, described, precision, with_history
from xvae_xr.domain.arguments import Data
from xvae_xr.domain.chunks import NO_VALID_CELL, like_input, live_columns, over_dims
from xvae_xr.domain.generated import site_draws_of
from xvae_xr.domain.graphs import read_again
from xvae_xr.domain.networks.clocks import keeps_own_clocks, site_by_site
from xvae_xr.domain.space.areas import (
    area_units,
    cell_areas,
    counted_once,
    handed_over,
    repeated_cells,
)
from xvae_xr.domain.space.regions import region_masks
from xvae_xr.margins.bounds.support import sign_of
from xvae_xr.risk.selection import weighted_levels
from xvae_xr.risk.thresholds import as_threshold, check_against, in_words

_ROUNDING = 1e-10  # the relative error that is allowed in a sum of areas
_MEMBERS = 32  # that tell an ensemble's land from its gaps, so that the rest are drawn only once


class Event(NamedTuple):
    """The event that a field passes a limit, upwards or downwards."""

    field: Field
    limit: xr.DataArray
    passes: Callable[[Any, Any], Any]  # compares values with the limit
    words: str

    @classmethod
    def of(cls, source: Data, variable: str | None, threshold: Any, tail: Any) -> "Event":
        """Read a threshold, or a mapping that has one for each variable of a joint event."""
        if not isinstance(threshold, Mapping):
            return _single_event(source, variable, threshold, tail, "`threshold`")
        if variable is not None:
            raise ValueError("a `threshold` for each variable names them; drop `variable`")
        return _joint_event(source, threshold, tail)

    def happens(self) -> xr.DataArray:
        """Mark where the event happens, which it does not where a value is missing."""
        unit = self.field.units
        passes = self.passes

        def compare(values: Array, limit: Array) -> Array:
            check_against(values, np.asarray(limit), unit)
            return passes(values, limit)

        return over_dims(compare, [(self.field.data, ()), (self.limit, ())], [{}], bool)


def exceedance_probability(event: Event) -> xr.DataArray:
    """Return the share of members or of time with the event.

    See `XvaeAccessor.exceedance_probability`.
    """
    field, limit, _, words = event
    data = field.data
    beyond = event.happens()
    known = data.notnull() & limit.notnull()
    if not field.member and (weights := time_weights(field)) is not None:
        beyond = beyond * weights
        known = known * weights
    dim = field.member or field.timeline.name
    count = known.sum(dim)
    share = described(beyond.sum(dim) / count.where(count > 0), f"probability {words}", "1")
    name = "exceedance_probability"
    return with_history(share.rename(name), data.attrs, name)


def exceedance_area(event: Event, regions: Any, weights: Any) -> xr.DataArray:
    """Sum the area of the cells that have the event. See `XvaeAccessor.exceedance_area`."""
    field, limit, passes, words = event
    grid = field.grid
    unit = field.units
    is_map = bool(set(limit.dims) & set(grid.dims))
    if is_map:
        sizes = zip(grid.dims, grid.shape, strict=True)
        limit = limit.expand_dims({dim: size for dim, size in sizes if dim not in limit.dims})
    data, sea, regions = _Regions.of(field, regions, weights).cells_of(field, skip_land=not is_map)

    def sum_areas(values: Array, sea: Array, limit: Array) -> Array:
        values, sea, cells, areas = regions.with_data(values, sea)
        limit = regions.flat(limit).take(cells, axis=-1) if is_map else np.expand_dims(limit, -1)
        check_against(values[..., :: 16 if regions.landless else 1], limit, unit)
        if np.isnan(limit).any():
            warn("`threshold` is missing at cells that hold data; they count for no area")
        beyond = passes(values, limit)
        with one_thread():
            total = np.concatenate([batch @ areas.T for batch in _batches(beyond, len(cells))])
        total = total.reshape(*beyond.shape[:-1], -1)
        missing = np.isnan(values) | np.isnan(limit) if is_map else np.isnan(values)
        gaps = missing & sea & ~np.isnan(limit) if is_map else missing & sea
        for index, enlarged in regions.with_gaps(missing, gaps, cells, areas):
            total[index] = beyond[index] @ enlarged.T
        return np.where(_any_seen(missing, areas), total, np.nan)

    inputs = [(data, regions.dims), (sea, regions.dims), (limit, regions.dims if is_map else ())]
    area = regions.labelled(over_dims(sum_areas, inputs, [{"region": len(regions.areas)}]))
    area = described(area, f"area {words}", area_units(grid, weights))
    return with_history(area.rename("exceedance_area"), field.data.attrs, "exceedance_area")


def threshold_for_area(field: Field, area: Any, regions: Any, weights: Any) -> xr.DataArray:
    """Find the highest value that so much area reaches. See `XvaeAccessor.threshold_for_area`."""
    checks.short_list("`area`", area)
    wanted = checks.between("area", area, 0, np.inf, closed=True)
    regions = _Regions.of(field, regions, weights)
    unit = area_units(field.grid, weights)
    largest = regions.areas.sum(axis=1).max()
    enough = wanted.ravel() * (1 - _ROUNDING)
    if enough.min() > largest:
        raise ValueError(
            f"an area of {wanted.min():g} is more than the {largest:g} {unit} of the largest region"
        )
    data, sea, regions = regions.cells_of(field, skip_land=True)

    def levels_of(values: Array, areas: Array) -> Array:
        levels = np.full((*values.shape[:-1], wanted.size, len(areas)), np.nan)
        for region, weights in enumerate(areas):
            if len(inside := np.flatnonzero(weights)):
                by_batch = [
                    weighted_levels(batch.take(inside, axis=1), weights[inside], enough)
                    for batch in _batches(values, len(inside))
                ]
                levels[..., region].flat[:] = np.concatenate(by_batch)
        return levels

    def find_levels(values: Array, sea: Array) -> Array:
        values, sea, cells, areas = regions.with_data(values, sea)
        levels = levels_of(values, areas)
        missing = np.isnan(values)
        for index, enlarged in regions.with_gaps(missing, missing & sea, cells, areas):
            levels[index] = levels_of(values[index], enlarged)
        return np.where(_any_seen(missing, areas)[..., None, :], levels, np.nan)

    inputs = [(data, regions.dims), (sea, regions.dims)]
    level = over_dims(find_levels, inputs, [{"area": wanted.size, "region": len(regions.areas)}])
    level = level.astype(field.data.dtype)
    level = level.assign_coords(area=axis("area", wanted, long_name="area", units=unit))
    level = regions.labelled(level if wanted.ndim else level.squeeze("area"))
    level = described(level, f"{field.title} that the area reaches", field.units)
    return with_history(level.rename("threshold"), field.data.attrs, "threshold_for_area")


def _single_event(
    source: Data, variable: str | None, threshold: Any, tail: str, argument: str
) -> Event:
    """Read the event of one variable. Errors call the threshold by the name `argument`."""
    field = Field.of(source, variable).screened().with_names_aside()
    limit = as_threshold(field, threshold, argument)
    passes = precision.above if sign_of(tail) > 0 else precision.below
    return Event(field, limit, passes, in_words(field, limit, tail))


def _joint_event(source: Data, thresholds: Mapping[str, Any], tail: Any) -> Event:
    """Read the event that every variable passes its threshold, as a field of ones and zeros."""
    if not isinstance(source, xr.Dataset) or not thresholds:
        raise ValueError("a threshold for each variable, by name, needs a Dataset that holds them")
    tails = tail if isinstance(tail, Mapping) else dict.fromkeys(thresholds, tail)
    if not set(tails) <= set(thresholds):
        raise ValueError(f"`tail` names {list(tails)}, but `threshold` names {list(thresholds)}")
    indicator: Any = 1
    phrases = []
    for name, threshold in thresholds.items():
        argument = f"`threshold` of {name!r}"
        event = _single_event(source, name, threshold, tails.get(name, "upper"), argument)
        field, limit, _, words = event
        if "threshold" in limit.dims:
            raise ValueError(f"{argument} must be one number or a map; got {threshold!r}")
        data = field.data
        known = data.notnull() & limit.notnull()
        indicator = indicator * event.happens().astype(np.float32).where(known)
        phrases.append(f"{name} {words}")
    indicator.attrs = {k: x for k, x in data.attrs.items() if k in ("history", "grid_mapping")}
    field = replace(field, data=indicator.rename("event"))
    return Event(
        field, xr.DataArray(np.float32(0)), precision.above, "with " + " and ".join(phrases)
    )


def time_weights(field: Field) -> xr.DataArray | None:
    """Return the time that each value covers, or None if all steps are equally long."""
    steps = field.timeline
    if not keeps_own_clocks(field):
        return None if steps.weights is None else xr.DataArray(steps.weights, dims=steps.name)
    count = len(steps)
    lengths = site_by_site(field, lambda rows, _, days: np.bincount(rows, days, count), count)
    dims = field.data.transpose(steps.name, ...).dims
    return like_input(xr.DataArray(lengths, dims=dims), field.lazy)


class _Regions(NamedTuple):
    """The area that each cell has in each region. Without regions, the whole grid is one."""

    labels: list[Any] | None
    areas: Array  # (region, cell)
    repeated: Array  # the cells that repeat others, as at a grid's seam
    points: Array  # (cell, axis)
    dims: tuple[str, ...]  # along which the cells lie
    landless: bool = False  # whether the cells without data are left out already

    @classmethod
    def of(cls, field: Field, regions: Any, weights: Any) -> "_Regions":
        """Read the user's `regions` and `weights`. A field in memory must have data in each."""
        grid = field.grid
        areas = cell_areas(grid, weights)
        masks = (
            [(None, np.ones(grid.size, bool))] if regions is None else region_masks(grid, regions)
        )
        if not field.lazy:
            data = field.data
            live = grid.flat(data.notnull().any(set(data.dims) - set(grid.dims)).variable)
            if not live.any():
                raise ValueError(NO_VALID_CELL)
            for name, mask in masks:
                if not (mask & live).any():
                    raise ValueError(f"region {name!r} holds no cells with data; is it all land?")
        labels, inside = map(list, zip(*masks, strict=True))
        named = None if regions is None else labels
        return cls(named, areas * inside, repeated_cells(grid), grid.points, grid.dims)

    def cells_of(
        self, field: Field, *, skip_land: bool
    ) -> tuple[xr.DataArray, xr.DataArray, "_Regions"]:
        """Return the values without their positions, the sea, and the regions on the same cells.

        The sea is the cells that ever hold data, so a lazy field in several chunks is read twice.
        With `skip_land`, an ensemble that is yet to be drawn is drawn at its model's sites alone.
        """
        data = field.data
        data = data.drop_vars(
            [name for name, coord in data.coords.items() if set(coord.dims) & set(self.dims)]
        )
        regions = self
        if skip_land and field.generated and self.dims and (draws := site_draws_of(data.data)):
            dims = (*data.dims[: -len(self.dims)], "<site>")
            data = xr.DataArray(draws.draw(), data.coords, dims)
            areas = counted_once(self.areas, draws.cells, self.repeated)
            none = self.repeated[:, :0]
            regions = self._replace(areas=areas, repeated=none, dims=("<site>",), landless=True)
        steps = [dim for dim in (field.time, field.member) if dim in data.dims]
        # Draws have no gaps, and a heatwave's peak is NaN where there was no heatwave.
        if field.generated or field.data.name == "max_intensity":
            shape = [data.sizes[dim] for dim in regions.dims]
            return data, xr.DataArray(np.zeros(shape, bool), dims=regions.dims), regions
        first = data.isel({field.member: slice(_MEMBERS)}, missing_dims="ignore")
        sea = first.notnull().any(steps)
        if field.lazy and any(len(first.chunksizes[dim]) > 1 for dim in steps):
            first_read = dask.delayed(sea.data)
            sea = sea.copy(deep=False, data=da.from_delayed(first_read, sea.shape, bool)).chunk(
                sea.chunksizes
            )
            data = data.copy(deep=False, data=read_again(data.data, first_read))
        return data, sea, regions

    def flat(self, values: Array) -> Array:
        """Reshape (..., *dims) values to (..., cell)."""
        return np.reshape(values, (*values.shape[: values.ndim - len(self.dims)], -1))

    def with_data(self, values: Array, sea: Array) -> tuple[Array, Array, Array, Array]:
        """Keep the cells of a chunk that hold any data, or are sea.

        Return their (..., cell) values and sea, their numbers, and their (region, cell) areas.
        """
        values = self.flat(values)
        sea = self.flat(sea)
        size = values.shape[-1]
        if self.landless:
            return values, sea, np.arange(size), self.areas
        cells = np.union1d(live_columns(values.reshape(-1, size)), sea.nonzero()[-1])
        areas = counted_once(self.areas, cells, self.repeated)
        return values.take(cells, axis=-1), sea.take(cells, axis=-1), cells, areas

    def with_gaps(
        self, missing: Array, gaps: Array, cells: Array, areas: Array
    ) -> Iterator[tuple[Any, Array]]:
        """Yield the index of each field with `gaps`, and its areas once they are handed over.

        Both masks are (..., cell). An axis of length one is indexed whole, so that it broadcasts.
        """
        gaps = gaps & areas.any(axis=0)
        gappy = np.argwhere(gaps.any(axis=-1) & ~missing.all(axis=-1))
        if len(gappy):
            warn(
                "some cells are missing in some fields but not in others, as under cloud or ice. "
                "There they count as the nearest cells with data do. If NaN means that nothing "
                "happened, replace it with `fillna`."
            )
        for index in map(tuple, gappy):
            whole = tuple(
                k if n > 1 else slice(None) for k, n in zip(index, gaps.shape, strict=False)
            )
            yield whole, handed_over(areas, self.points[cells], ~missing[index], gaps[index])

    def labelled(self, values: xr.DataArray) -> xr.DataArray:
        """Label the dimension `region`, or drop it if the user gave no regions."""
        if self.labels is None:
            return values.squeeze("region")
        numeric = all(isinstance(label, numbers.Real) for label in self.labels)
        return values.assign_coords(region=self.labels if numeric else list(map(str, self.labels)))


def _batches(values: Array, cells: int) -> list[Array]:
    """Cut (..., cell) values into (field, cell) batches, of which so many `cells` fit the cache."""
    fields = values.reshape(math.prod(values.shape[:-1]), -1)
    size = max(1, VALUES_IN_CACHE // max(cells, 1))
    return np.split(fields, range(size, len(fields), size))


def _any_seen(missing: Array, areas: Array) -> Array:
    """Tell for (..., cell) masks whether each region has data, without which it is unknown."""
    seen = np.tile(areas.any(axis=1), (*missing.shape[:-1], 1))
    gappy = missing.any(axis=-1)
    seen[gappy] = ~missing[gappy] @ areas.T > 0
    return seen
