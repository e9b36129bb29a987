"""How much area passes a threshold, how likely that is, and the reverse."""

import numbers
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
import xarray as xr

from xvae_xr._util import VALUES_IN_CACHE, Array, checks, one_thread, warn
from xvae_xr.domain import Field, axis, described, with_history
from xvae_xr.domain.arguments import Data
from xvae_xr.domain.chunks import NO_VALID_CELL, like_input, live_columns, over_dims
from xvae_xr.domain.generated import sea_of
from xvae_xr.domain.networks.clocks import keeps_own_clocks, site_by_site
from xvae_xr.domain.space.areas import area_units, cell_areas, counted_once, repeated_cells
from xvae_xr.domain.space.regions import region_masks
from xvae_xr.margins.bounds.choice import sign_of
from xvae_xr.risk.selection import weighted_levels
from xvae_xr.risk.tails import joint_event
from xvae_xr.risk.thresholds import as_threshold, check_against, in_words


class Event(NamedTuple):
    """A field passing a limit, upwards or downwards."""

    field: Field
    limit: xr.DataArray
    passes: Callable[[Array, Array], Array]
    words: str

    @classmethod
    def of(cls, source: Data, variable: str | None, threshold: Any, tail: Any) -> "Event":
        """Read a threshold, or a mapping of one for each variable of a joint event."""
        if isinstance(threshold, Mapping):
            if variable is not None:
                raise ValueError("a `threshold` for each variable names them; drop `variable`")
            field, words = joint_event(source, threshold, tail)
            return cls(field, xr.DataArray(np.float32(0.5)), np.greater, words)
        field = Field.of(source, variable).screened().with_names_aside()
        limit = as_threshold(field, threshold)
        passes = np.greater if sign_of(tail) > 0 else np.less
        return cls(field, limit, passes, in_words(field, limit, tail))


def exceedance_area(event: Event, regions: Any, weights: Any) -> xr.DataArray:
    """See `XvaeAccessor.exceedance_area`."""
    field, limit, passes, words = event
    grid = event.field.grid
    labels, areas = _regions(field, regions, weights)
    on_grid = bool(set(limit.dims) & set(grid.dims))
    if on_grid:
        sizes = zip(grid.dims, grid.shape, strict=True)
        limit = limit.expand_dims({dim: size for dim, size in sizes if dim not in limit.dims})
    data, dims, areas = _cells(field, areas, bare=not on_grid)
    result, seen = over_dims(
        partial(
            _areas_above,
            areas=areas,
            space=len(dims),
            on_grid=on_grid,
            unit=field.units,
            passes=passes,
        ),
        [(data, dims), (limit, dims if on_grid else ())],
        [{"region": len(labels or [0])}] * 2,
    )
    result = _with_warning_of_gaps(field, result, seen)
    result = described(_by_region(result, labels), f"area {words}", area_units(grid, weights))
    return with_history(result.rename("exceedance_area"), field.data.attrs, "exceedance_area")


def threshold_for_area(field: Field, area: Any, regions: Any, weights: Any) -> xr.DataArray:
    """See `XvaeAccessor.threshold_for_area`."""
    grid = field.grid
    wanted = checks.between("area", area, 0, np.inf, closed=True)
    labels, areas = _regions(field, regions, weights)
    largest = areas.by_region.sum(axis=1).max()
    if wanted.min() > largest * (1 + 1e-9):
        raise ValueError(
            f"an area of {wanted.min():g} is more than the {largest:g} "
            f"{area_units(grid, weights)} of the largest region"
        )
    data, dims, areas = _cells(field, areas, bare=True)
    reached = partial(_levels_reached, areas=areas, wanted=wanted.ravel(), space=len(dims))
    regions = {"region": len(labels or [0])}
    outputs = [{"area": wanted.size} | regions, regions]
    result, seen = over_dims(reached, [(data, dims)], outputs)
    result = _with_warning_of_gaps(field, result.astype(field.data.dtype), seen)
    result = result.assign_coords(
        area=axis("area", wanted, long_name="area", units=area_units(grid, weights))
    )
    result = _by_region(result if wanted.ndim else result.squeeze("area"), labels)
    result = described(result, f"{field.title} that the area reaches", field.units)
    return with_history(result.rename("threshold"), field.data.attrs, "threshold_for_area")


def exceedance_probability(event: Event) -> xr.DataArray:
    """See `XvaeAccessor.exceedance_probability`."""
    field, limit, passes, words = event
    data = field.data
    dim = field.member or field.timeline.name
    above = over_dims(
        partial(_above_with_check, unit=field.units, passes=passes),
        [(data, ()), (limit, ())],
        [{}],
        bool,
    )
    known = data.notnull() & limit.notnull()
    if (weights := _shares_of_time(field)) is not None:
        above = above * weights
        known = known * weights
    count = known.sum(dim)
    result = above.sum(dim) / count.where(count > 0)
    result = described(result, f"probability {words}", "1")
    return with_history(
        result.rename("exceedance_probability"), data.attrs, "exceedance_probability"
    )


def _shares_of_time(field: Field) -> xr.DataArray | None:
    """Weigh each value by the time that it covers, where the step changes within the record."""
    if field.member:
        return None
    steps = field.timeline
    if not keeps_own_clocks(field):
        return None if steps.weights is None else xr.DataArray(steps.weights, dims=steps.name)
    lengths = site_by_site(field, partial(_spread_out, len(steps)), len(steps))
    dims = field.data.transpose(steps.name, ...).dims
    return cast(xr.DataArray, like_input(xr.DataArray(lengths, dims=dims), field.lazy))


def _spread_out(steps: int, rows: Array, _: Array, lengths: Array) -> Array:
    return np.bincount(rows, lengths, steps)


def _above_with_check(
    values: Array, limit: Array, unit: str, passes: Callable[..., Array]
) -> Array:
    check_against(values, np.asarray(limit), unit)
    return np.asarray(passes(values, limit))


class _Areas(NamedTuple):
    """Each cell's area in each region, as (region, cell), and the cells that repeat others."""

    by_region: Array
    repeated: Array
    whole: bool = False  # whether land is left out already

    def live(self, values: Array) -> Array:
        return np.arange(values.shape[1]) if self.whole else live_columns(values)

    def at(self, cells: Array) -> Array:
        return counted_once(self.by_region, cells, self.repeated)

    def signature(self, missing: Array, cells: Array) -> Array:
        """(..., region) numbers that differ wherever a region has other cells `missing`."""
        marks = (self.by_region[:, cells] > 0) * (1 + cells * 0.6180339887 % 1)
        result = np.tile(marks.sum(axis=1), (*missing.shape[:-1], 1))
        gappy = missing.any(axis=-1)
        result[gappy] = ~missing[gappy] @ marks.T
        return result


def _regions(field: Field, regions: Any, weights: Any) -> tuple[list[Any] | None, _Areas]:
    """The regions' labels, and their areas."""
    grid = field.grid
    areas = cell_areas(field.grid, weights)
    masks = [(None, np.ones(len(areas), bool))] if regions is None else region_masks(grid, regions)
    if not field.lazy:
        live = grid.flat(field.data.notnull().any(set(field.data.dims) - set(grid.dims)).variable)
        if not live.any():
            raise ValueError(NO_VALID_CELL)
        for name, mask in masks:
            if not (mask & live).any():
                raise ValueError(f"region {name!r} holds no cells with data; is it all land?")
    labels, inside = zip(*masks, strict=True)
    return None if regions is None else list(labels), _Areas(
        np.array(inside) * areas, repeated_cells(grid)
    )


def _with_warning_of_gaps(field: Field, result: xr.DataArray, seen: xr.DataArray) -> xr.DataArray:
    """`result`, which warns as it is computed if the cells `seen` change between its fields.

    Land is whatever is always missing. Each field is compared with the first chunk's, so that
    none has to wait for all the others.
    """
    dims = [dim for dim in (field.time, field.member) if dim in seen.dims]
    if not dims or field.generated:
        return result
    first = (
        seen if seen.chunks is None else seen.isel({d: slice(seen.chunksizes[d][0]) for d in dims})
    )
    inputs = [(result, ()), (seen, ()), (first.max(dims), ())]
    return cast(xr.DataArray, over_dims(_warn_of_gaps, inputs, [{}], result.dtype))


def _warn_of_gaps(result: Array, seen: Array, first: Array) -> Array:
    usual = np.where(first > 0, first, seen.max(initial=0))
    if ((seen > 0) & ~np.isclose(seen, usual, rtol=1e-11)).any():
        warn(
            "some cells are missing in some fields but not in others, as under cloud or ice. They "
            "count for no area there, so those areas are too small. Fill the gaps first, for "
            "example with a model's `emulate`, or mask such cells throughout."
        )
    return result


def _cells(
    field: Field, areas: _Areas, *, bare: bool
) -> tuple[xr.DataArray, tuple[str, ...], _Areas]:
    """The values with their cells' dimensions and areas. If `bare`, an ensemble skips its land."""
    grid = field.grid
    data = field.data
    data = data.drop_vars(
        [n for n, coord in data.coords.items() if set(coord.dims) & set(grid.dims)]
    )
    if not (bare and field.generated and grid.dims) or (sea := sea_of(field.data.data)) is None:
        return data, grid.dims, areas
    values = xr.DataArray(sea.draw(), data.coords, (*data.dims[: -len(grid.dims)], "<site>"))
    return values, ("<site>",), _Areas(areas.at(sea.cells), areas.repeated[:, :0], True)


def _by_region(result: xr.DataArray, labels: list[Any] | None) -> xr.DataArray:
    if labels is None:
        return result.squeeze("region")
    alike = all(isinstance(label, numbers.Real) for label in labels)
    return result.assign_coords(region=labels if alike else list(map(str, labels)))


@one_thread()
def _areas_above(
    values: Array,
    limit: Array,
    areas: _Areas,
    space: int,
    on_grid: bool,
    unit: str,
    passes: Callable[..., Array],
) -> tuple[Array, Array]:
    values = values.reshape(*values.shape[: values.ndim - space], -1)
    limit = np.asarray(limit)
    limit = limit.reshape(*limit.shape[: limit.ndim - space * on_grid], -1)
    cells = areas.live(values.reshape(-1, values.shape[-1]))
    values = values if areas.whole else values.take(cells, axis=-1)
    sizes = areas.at(cells).T
    limit = limit.take(cells, axis=-1) if on_grid else limit
    check_against(values[..., :: 16 if areas.whole else 1], limit, unit)
    above = passes(values, limit)
    result = np.empty((*above.shape[:-1], sizes.shape[1]))
    flat = above.reshape(result[..., 0].size, -1)
    rows = max(1, VALUES_IN_CACHE // max(len(cells), 1))
    for start in range(0, len(flat), rows):
        result.reshape(len(flat), -1)[start : start + rows] = flat[start : start + rows] @ sizes
    if np.isnan(limit).any():
        warn("`threshold` is missing at cells that hold data; they count for no area")
    seen = areas.signature(
        np.isnan(values) | np.isnan(limit) if on_grid else np.isnan(values), cells
    )
    seen = np.broadcast_to(seen, result.shape)
    return np.where(seen > 0, result, np.nan), seen  # with no data, an area is unknown and not zero


def _levels_reached(values: Array, areas: _Areas, wanted: Array, space: int) -> tuple[Array, Array]:
    lead = values.shape[: values.ndim - space]
    regions, size = areas.by_region.shape
    values = values.reshape(-1, size)
    live = areas.live(values)
    result = np.full((len(values), len(wanted), regions), np.nan)
    for region, own in enumerate(areas.at(live)):
        cells = live[own > 0]
        weight = own[own > 0]
        if not len(cells):
            continue
        rows = max(1, VALUES_IN_CACHE // len(cells))
        for start in range(0, len(values), rows):
            part = values[start : start + rows].take(cells, axis=1)
            result[start : start + rows, :, region] = weighted_levels(
                part, weight, wanted * (1 - 1e-10)
            )
    seen = areas.signature(np.isnan(values if areas.whole else values.take(live, axis=1)), live)
    return result.reshape(*lead, *result.shape[1:]), seen.reshape(*lead, regions)
