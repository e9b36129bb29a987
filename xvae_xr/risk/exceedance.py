"""How much area passes a threshold, how likely that is, and the reverse."""

from typing import Any

import numpy as np
import xarray as xr

from xvae_xr import _checks
from xvae_xr._types import Array
from xvae_xr._warn import warn
from xvae_xr.domain import units
from xvae_xr.domain.areas import cell_areas
from xvae_xr.domain.chunks import NO_VALID_CELL, live_columns, whole_along
from xvae_xr.domain.field import Field, refuse_fill_values
from xvae_xr.domain.labels import axis, described, with_history
from xvae_xr.domain.regions import region_masks

_VALUES_AT_ONCE = 2**21
_PLAUSIBLE = {"k": (150, 400), "c": (-120, 120), "f": (-180, 220)}


def exceedance_area(field: Field, threshold: Any, *, regions: Any, weights: Any) -> xr.DataArray:
    """See `XvaeAccessor.exceedance_area`."""
    grid, limit = field.grid, _threshold(field, threshold)
    labels, areas = _regions(field, regions, weights)
    on_grid = bool(set(limit.dims) & set(grid.dims))
    if on_grid:
        missing = {
            dim: size
            for dim, size in zip(grid.dims, grid.shape, strict=True)
            if dim not in limit.dims
        }
        limit = whole_along(limit.expand_dims(missing), grid.dims)
    result = xr.apply_ufunc(
        _areas_above,
        _without_grid_coords(field),
        limit,
        kwargs={"areas": areas, "space": len(grid.dims), "on_grid": on_grid},
        input_core_dims=[grid.dims, grid.dims if on_grid else ()],
        output_core_dims=[["region"]],
        dask="parallelized",
        output_dtypes=[float],
        dask_gufunc_kwargs={"output_sizes": {"region": len(areas)}},
    )
    result = described(_by_region(result, labels), f"area {_above(field, limit)}", grid.area_units)
    return with_history(result.rename("exceedance_area"), field.data.attrs, "exceedance_area")


def threshold_for_area(field: Field, area: Any, *, regions: Any, weights: Any) -> xr.DataArray:
    """See `XvaeAccessor.threshold_for_area`."""
    grid, wanted = field.grid, _checks.between("area", area, 0, np.inf, closed=True)
    labels, areas = _regions(field, regions, weights)
    if wanted.min() > areas.sum(axis=1).max() * (1 + 1e-9):
        raise ValueError(
            f"an area of {wanted.min():g} is more than the {areas.sum(axis=1).max():g} "
            f"{grid.area_units} of the largest region"
        )
    result = xr.apply_ufunc(
        _levels_reached,
        _without_grid_coords(field),
        kwargs={"areas": areas, "wanted": np.atleast_1d(wanted), "space": len(grid.dims)},
        input_core_dims=[grid.dims],
        output_core_dims=[["area", "region"]],
        dask="parallelized",
        output_dtypes=[field.data.dtype],
        dask_gufunc_kwargs={"output_sizes": {"area": wanted.size, "region": len(areas)}},
    )
    result = result.assign_coords(
        area=axis("area", wanted, long_name="area", units=grid.area_units)
    )
    result = _by_region(result if wanted.ndim else result.squeeze("area"), labels)
    result = described(result, f"{field.title} that the area reaches", field.units)
    return with_history(result.rename("threshold"), field.data.attrs, "threshold_for_area")


def exceedance_probability(field: Field, threshold: Any) -> xr.DataArray:
    """See `XvaeAccessor.exceedance_probability`."""
    dim = field.member or field.timeline.name
    limit = _threshold(field, threshold)
    data = field.data
    above = xr.apply_ufunc(
        _above_with_check, data, limit, dask="parallelized", output_dtypes=[bool]
    )
    count = (
        (data.notnull().sum(dim) * limit.notnull())
        if dim not in limit.dims
        else (data + limit).count(dim)
    )
    result = above.sum(dim) / count.where(count > 0)
    result = described(result, f"probability {_above(field, limit)}", "1")
    return with_history(
        result.rename("exceedance_probability"), data.attrs, "exceedance_probability"
    )


def _above(field: Field, limit: xr.DataArray) -> str:
    if limit.ndim or limit.chunks is not None:
        return "above the threshold"
    return f"above {float(limit):g}" + (
        "" if field.units == "1" else f" {units.symbol(field.units)}"
    )


def _threshold(field: Field, threshold: Any) -> xr.DataArray:
    """A number, a list (along `threshold`) or a map, in the field's units and on its grid."""
    data = field.data
    if isinstance(threshold, xr.DataArray):
        limit = units.convert(threshold, threshold.attrs.get("units"), field.units)
        if field.has_grid and limit.ndim:
            limit = field.grid.conform(limit, "`threshold`")
        limit = limit.drop_vars(
            [n for n, c in limit.coords.items() if not c.ndim and n in data.coords]
        )
        for dim in set(limit.indexes) & set(data.indexes):
            if not data.indexes[dim].isin(limit.indexes[dim]).all():
                raise ValueError(
                    f"`threshold` lacks some of the field's {dim!r}; drop that dimension"
                )
            limit = limit.sel({dim: data[dim].values})
        return xr.DataArray(limit)
    if field.has_grid and np.ndim(threshold) > 1 and np.shape(threshold) == field.grid.shape:
        return xr.DataArray(np.asarray(threshold, float), dims=field.grid.dims)
    try:
        values = _checks.between("threshold", threshold, -np.inf, np.inf)
    except ValueError:
        raise ValueError(
            f"`threshold` must be a finite number, a list of them or a map; got {threshold!r}"
        ) from None
    low, high = _PLAUSIBLE.get(units.temperature_scale(field.units) or "", (-np.inf, np.inf))
    if (
        field.lazy
        and "anom" not in f"{field.title} {data.name}".lower()
        and not low < values.mean() < high
    ):
        warn(
            f"the threshold {values.mean():g} is far outside temperatures in {field.units}; "
            "check its units"
        )
    return axis("threshold", values, units=field.units) if values.ndim else xr.DataArray(values)


def _check_against(values: Array, limit: Array) -> None:
    """Refuse fill values, and warn of a threshold that looks like one in other units."""
    refuse_fill_values(values)
    if not values.size or not limit.size:
        return
    low, high = np.fmin.reduce(values, axis=None), np.fmax.reduce(values, axis=None)
    margin = max(float(high - low), 100.0)
    if (
        np.fmax.reduce(limit, axis=None) < low - margin
        or np.fmin.reduce(limit, axis=None) > high + margin
    ):
        warn("the threshold is far outside the data's range; check that it is in the same units")


def _above_with_check(values: Array, limit: Array) -> Array:
    _check_against(values, np.asarray(limit))
    return np.asarray(values > limit)


def _regions(field: Field, regions: Any, weights: Any) -> tuple[list[Any] | None, Array]:
    """The regions' labels, and each cell's area in each: (region, cell)."""
    areas = cell_areas(field.grid, weights)
    masks = (
        {None: np.ones(len(areas), bool)} if regions is None else region_masks(field.grid, regions)
    )
    if not field.lazy:
        live = field.grid.flat(
            field.data.notnull().any(set(field.data.dims) - set(field.grid.dims)).variable
        )
        if not live.any():
            raise ValueError(NO_VALID_CELL)
        for name, mask in masks.items():
            if not (mask & live).any():
                raise ValueError(f"region {name!r} holds no cells with data; is it all land?")
    return None if regions is None else list(masks), np.array(list(masks.values())) * areas


def _without_grid_coords(field: Field) -> xr.DataArray:
    grid = field.grid
    placed = [name for name, coord in field.data.coords.items() if set(coord.dims) & set(grid.dims)]
    return whole_along(field.data.drop_vars(placed), grid.dims)


def _by_region(result: xr.DataArray, labels: list[Any] | None) -> xr.DataArray:
    return result.squeeze("region") if labels is None else result.assign_coords(region=labels)


def _areas_above(values: Array, limit: Array, areas: Array, space: int, on_grid: bool) -> Array:
    values = values.reshape(*values.shape[: values.ndim - space], -1)
    limit = np.asarray(limit)
    limit = limit.reshape(*limit.shape[: limit.ndim - space * on_grid], -1)
    cells = live_columns(values.reshape(-1, values.shape[-1]))
    values, areas = values.take(cells, axis=-1), areas[:, cells].T
    limit = limit.take(cells, axis=-1) if on_grid else limit
    _check_against(values, limit)
    above = values > limit
    result = np.empty((*above.shape[:-1], areas.shape[1]))
    flat, rows = (
        above.reshape(result[..., 0].size, -1),
        max(1, _VALUES_AT_ONCE // 8 // max(len(cells), 1)),
    )
    for start in range(0, len(flat), rows):
        result.reshape(len(flat), -1)[start : start + rows] = flat[start : start + rows] @ areas
    # A region with no data has an unknown area, not a zero one.
    missing = np.isnan(values) | np.isnan(limit)
    known = (~missing).astype(np.float32) @ (areas > 0) > 0 if missing.any() else areas.any(axis=0)
    return np.where(known, result, np.nan)


def _levels_reached(values: Array, areas: Array, wanted: Array, space: int) -> Array:
    lead = values.shape[: values.ndim - space]
    values = values.reshape(-1, areas.shape[1])
    live = live_columns(values)
    result = np.full((len(values), len(wanted), len(areas)), np.nan, values.dtype)
    for region, own in enumerate(areas):
        cells = live[own[live] > 0]
        if not len(cells):
            continue
        weight, rows = own[cells], max(1, _VALUES_AT_ONCE // len(cells))
        for start in range(0, len(values), rows):
            part = values[start : start + rows].take(cells, axis=1)
            refuse_fill_values(part)
            np.negative(part, out=part)
            # Gaps sort last, and as infinities they keep the sort on its fast path.
            np.copyto(part, np.inf, where=np.isnan(part))
            for row, (field, order) in enumerate(
                zip(part, np.argsort(part, axis=1), strict=True), start
            ):
                place = np.searchsorted(np.cumsum(weight[order]), wanted * (1 - 1e-10))
                result[row, :, region] = np.where(
                    place < len(cells), -field[order[place % len(cells)]], np.nan
                )
    result[np.isinf(result)] = np.nan
    return result.reshape(*lead, *result.shape[1:])
