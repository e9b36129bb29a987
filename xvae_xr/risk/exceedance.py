"""How much area passes a threshold, how likely that is, and which threshold an area passes."""

import math
import numbers
from collections.abc import Callable, Mapping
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

# Takes (..., cell) values and (region, cell) areas, and returns a (..., region) result.
_Statistic = Callable[[Array, Array], Array]


class Event(NamedTuple):
    """The event that a field passes a limit, upwards or downwards."""

    field: Field
    limit: xr.DataArray
    passes: Callable[[Array, Array], Array]  # compares values with the limit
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
        return over_dims(self.passes, [(self.field.data, ()), (self.limit, ())], [{}], bool)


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
    area = _by_region(field, _region_areas(field, regions, weights), limit, passes, _total_area)
    area = described(area, f"area {words}", area_units(field.grid, weights))
    return with_history(area.rename("exceedance_area"), field.data.attrs, "exceedance_area")


def threshold_for_area(field: Field, area: Any, regions: Any, weights: Any) -> xr.DataArray:
    """Find the highest value that so much area reaches. See `XvaeAccessor.threshold_for_area`."""
    checks.short_list("`area`", area)
    wanted = checks.between("area", area, 0, closed=True)
    areas = _region_areas(field, regions, weights)
    unit = area_units(field.grid, weights)
    largest = areas.values.sum(axis=1).max()
    enough = wanted.ravel() * (1 - _ROUNDING)
    if enough.min() > largest:
        raise ValueError(
            f"an area of {wanted.min():g} is more than the {largest:g} {unit} of the largest region"
        )

    def levels_of(values: Array, areas: Array) -> Array:
        levels = np.full((*values.shape[:-2], wanted.size, len(areas)), np.nan)
        for region, weights in enumerate(areas):
            if len(inside := np.flatnonzero(weights)):
                by_batch = [
                    weighted_levels(batch.take(inside, axis=1), weights[inside], enough)
                    for batch in _batches(values, len(inside))
                ]
                levels[..., region].flat[:] = np.concatenate(by_batch)
        return levels

    labels = axis("area", wanted, long_name="area", units=unit)
    level = _by_region(field, areas, labels, lambda values, _: values, levels_of)
    level = (level if wanted.ndim else level.squeeze("area")).astype(field.data.dtype)
    level = described(level, f"{field.title} that the area reaches", field.units)
    return with_history(level.rename("threshold"), field.data.attrs, "threshold_for_area")


def _single_event(
    source: Data, variable: str | None, threshold: Any, tail: str, argument: str
) -> Event:
    """Read the event of one variable. Errors call the threshold by the name `argument`."""
    field = Field.of(source, variable).screened().with_names_aside()
    limit = as_threshold(field, threshold, argument)
    beyond = precision.above if sign_of(tail) > 0 else precision.below
    unit = field.units  # so that the tasks do not carry the field

    def passes(values: Array, limit: Array) -> Array:
        check_against(values, np.asarray(limit), unit)
        return beyond(values, limit)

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
        known = field.data.notnull() & limit.notnull()
        indicator = indicator * event.happens().astype(np.float32).where(known)
        phrases.append(f"{name} {words}")
    indicator.attrs = {
        k: x for k, x in field.data.attrs.items() if k in ("history", "grid_mapping")
    }
    field = replace(field, data=indicator.rename("event"))
    return Event(field, xr.DataArray(np.float32(0)), np.greater, "with " + " and ".join(phrases))


def time_weights(field: Field) -> xr.DataArray | None:
    """Return the time that each value covers, or None if all steps are equally long."""
    steps = field.timeline
    if not keeps_own_clocks(field):
        return None if steps.weights is None else xr.DataArray(steps.weights, dims=steps.name)
    count = len(steps)
    lengths = site_by_site(field, lambda rows, _, days: np.bincount(rows, days, count), count)
    dims = field.data.transpose(steps.name, ...).dims
    return like_input(xr.DataArray(lengths, dims=dims), field.lazy)


def _region_areas(field: Field, regions: Any, weights: Any) -> xr.DataArray:
    """Return the (region, cell) areas of the user's `regions`, under their `weights`.

    Without regions the whole grid is one, and has no label. A field in memory must have data in
    each region.
    """
    grid = field.grid
    areas = cell_areas(grid, weights)
    masks = [(None, np.ones(grid.size, bool))] if regions is None else region_masks(grid, regions)
    if not field.lazy:
        live = grid.flat(field.data.notnull().any({*field.data.dims} - {*grid.dims}).variable)
        if not live.any():
            raise ValueError(NO_VALID_CELL)
        for name, mask in masks:
            if not (mask & live).any():
                raise ValueError(f"region {name!r} holds no cells with data; is it all land?")
    labels, inside = zip(*masks, strict=True)
    numeric = all(isinstance(label, numbers.Real) for label in labels)
    coords = {} if regions is None else {"region": list(labels if numeric else map(str, labels))}
    return xr.DataArray(areas * inside, coords, ("region", "cell"))


def _by_region(
    field: Field,
    regions: xr.DataArray,
    limit: xr.DataArray,
    compare: Callable[[Array, Array], Array],
    statistic: _Statistic,
) -> xr.DataArray:
    """Take a `statistic` of `compare(values, limit)` in each of the `_region_areas`, lazily.

    The `limit` may be a map, and adds any dimensions of its own to the result. Land is left out: an
    ensemble that is yet to be drawn is drawn at its model's sites alone.
    """
    grid = field.grid
    dims = grid.dims
    points = grid.points
    repeated = repeated_cells(grid)
    areas = regions.values
    data = field.data.drop_vars([k for k, x in field.data.coords.items() if {*x.dims} & {*dims}])
    is_map = bool({*limit.dims} & {*dims})
    landless = False
    if is_map:
        limit = limit.expand_dims({x: data.sizes[x] for x in dims if x not in limit.dims})
    elif field.generated and dims and (draws := site_draws_of(data.data)):
        data = xr.DataArray(draws.draw(), data.coords, (*data.dims[: -len(dims)], "<site>"))
        dims = ("<site>",)
        areas = counted_once(areas, draws.cells, repeated)
        landless = True

    def flat(values: Array) -> Array:
        return np.reshape(values, (*values.shape[: values.ndim - len(dims)], -1))

    def of_chunk(values: Array, sea: Array, limit: Array) -> Array:
        values = flat(values)
        sea = flat(sea)
        cells: Any = slice(None)
        counted = areas
        if not landless:
            cells = np.union1d(live_columns(values.reshape(-1, len(points))), sea.nonzero()[-1])
            values = values.take(cells, axis=-1)
            counted = counted_once(areas, cells, repeated)
        limit = flat(limit).take(cells, axis=-1) if is_map else np.expand_dims(limit, -1)
        compared = compare(values, limit)
        missing = np.isnan(values)
        gaps = missing & sea[..., cells]
        if (unset := np.isnan(limit)).any():
            warn("`threshold` is missing at cells that hold data; they count for no area")
            if is_map:
                missing = missing | unset
                gaps = gaps & ~unset
        return _across_gaps(statistic, compared, counted, missing, gaps, points[cells])

    data, sea = _with_sea(field, data, dims)
    inputs = [(data, dims), (sea, dims), (limit, dims if is_map else ())]
    result = over_dims(of_chunk, inputs, [{"region": len(areas)}])
    return result.assign_coords(regions.coords) if regions.coords else result.squeeze("region")


def _with_sea(
    field: Field, data: xr.DataArray, dims: tuple[str, ...]
) -> tuple[xr.DataArray, xr.DataArray]:
    """Return a field's `data`, and the sea: a mask of the cells along `dims` that ever hold data.

    A lazy field in several chunks is read twice, so that no chunk waits in memory for the sea.
    """
    # Draws have no gaps, and a heatwave's peak is NaN where there was no heatwave.
    if field.generated or field.data.name == "max_intensity":
        return data, xr.DataArray(np.zeros([data.sizes[x] for x in dims], bool), dims=dims)
    steps = [dim for dim in (field.time, field.member) if dim in data.dims]
    first = data.isel({field.member: slice(_MEMBERS)}, missing_dims="ignore")
    sea = first.notnull().any(steps)
    if field.lazy and any(len(first.chunksizes[dim]) > 1 for dim in steps):
        first_read = dask.delayed(sea.data)
        sea.data = da.from_delayed(first_read, sea.shape, bool).rechunk(sea.chunks)
        data = data.copy(deep=False, data=read_again(data.data, first_read))
    return data, sea


def _across_gaps(
    statistic: _Statistic, values: Array, areas: Array, missing: Array, gaps: Array, points: Array
) -> Array:
    """Take a `statistic` of (..., cell) values, of which some are `missing`.

    Those in the sea are `gaps`, and hand their areas over to the nearest of the cells' `points`
    that have data. A region with no data at all gives NaN.
    """
    result = statistic(values, areas)
    gaps = gaps & areas.any(axis=0)
    gappy = np.argwhere(gaps.any(axis=-1) & ~missing.all(axis=-1))
    if len(gappy):
        warn(
            "some cells are missing in some fields but not in others, as under cloud or ice. "
            "There they count as the nearest cells with data do. If NaN means that nothing "
            "happened, replace it with `fillna`."
        )
    for index in map(tuple, gappy):
        enlarged = handed_over(areas, points, ~missing[index], gaps[index])
        # An axis of length one is indexed whole, so that it broadcasts.
        whole = tuple(k if n > 1 else slice(None) for k, n in zip(index, gaps.shape, strict=False))
        result[whole] = statistic(values[whole], enlarged)
    seen = _total_area(~missing, areas) if missing.any() else areas.sum(axis=1)
    return np.where(seen, result, np.nan)


def _batches(values: Array, cells: int) -> list[Array]:
    """Cut (..., cell) values into (field, cell) batches, of which so many `cells` fit the cache."""
    fields = values.reshape(math.prod(values.shape[:-1]), -1)
    size = max(1, VALUES_IN_CACHE // max(cells, 1))
    return np.split(fields, range(size, len(fields), size))


@one_thread()
def _total_area(marks: Array, areas: Array) -> Array:
    """Sum the (region, cell) areas of the cells that have (..., cell) marks, as (..., region)."""
    totals = np.concatenate([batch @ areas.T for batch in _batches(marks, areas.shape[1])])
    return totals.reshape(*marks.shape[:-1], -1)
