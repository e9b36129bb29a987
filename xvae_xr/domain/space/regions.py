"""Boxes, masks and polygons as sets of cells."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain.axes import Horizontal, axis_role
from xvae_xr.domain.space.grid import Grid, load
from xvae_xr.domain.space.systems import moved, system_of

_DEGREES = Horizontal("lon", "lat", True)


def region_masks(grid: Grid, regions: Any) -> list[tuple[Any, Array]]:
    """Return each region's label, which need not be unique, and its (cell,) boolean mask.

    `regions` maps names to regions, or is one region, a list of them, a GeoSeries or
    GeoDataFrame, or a labelled mask (two- or three-dimensional, as regionmask makes).
    """
    if isinstance(regions, xr.DataArray):
        named = _labels(grid, regions)
    elif hasattr(regions, "to_crs"):
        named = list(zip(regions.index, _shapes(grid, regions.geometry, regions.crs), strict=True))
    elif hasattr(regions, "polygons"):  # a `regionmask.Regions`
        named = list(zip(regions.names, _shapes(grid, regions.polygons, 4326), strict=True))
    elif isinstance(regions, list | tuple) or getattr(regions, "dtype", None) == object:  # noqa: E721
        named = list(enumerate(regions))
    elif isinstance(regions, Mapping) and not _is_box(grid, regions):
        named = list(regions.items())
    else:
        named = [("region", regions)]
    if not named:
        raise ValueError("`regions` holds no region; pass None for the whole domain")
    masks = [(name, _mask(grid, f"region {name!r}", region)) for name, region in named]
    for name, mask in masks:
        if not mask.any():
            low, high = grid.extent
            raise ValueError(
                f"region {name!r} holds no cells; the grid spans {grid.names.y} {low[1]:g} to "
                f"{high[1]:g} and {grid.names.x} {low[0]:g} to {high[0]:g}. Give a polygon in "
                "other coordinates as a GeoSeries with its `crs`."
            )
    return masks


def _shapes(grid: Grid, shapes: Any, system: Any, what: str = "a region") -> list[Array]:
    """Return a mask on the grid for each shapely geometry. Their `system` may be None."""
    from xvae_xr.domain.space.polygons import cells_in  # slow to import, so not at start-up

    return [mask.reshape(grid.shape) for mask in cells_in(grid, list(shapes), system, what)]


def _is_box(grid: Grid, region: Mapping[Any, Any]) -> bool:
    """Tell whether a mapping is one box, such as {"lat": (-41, -37)}, and not named regions."""
    return bool(region) and all(
        (axis_role(key, grid.names) or axis_role(key, _DEGREES))
        and isinstance(ends, slice | tuple | list)
        for key, ends in region.items()
    )


def _labels(grid: Grid, mask: xr.DataArray) -> list[tuple[Any, Any]]:
    """Split a labelled mask into a name and a boolean mask for each of its regions."""
    extra = [dim for dim in grid.conform(mask, "`regions`").dims if dim not in grid.dims]
    if len(extra) == 1:
        names = mask["names"] if "names" in mask.coords else mask[extra[0]]
        return [(name, mask.isel({extra[0]: k})) for k, name in enumerate(names.values.tolist())]
    if mask.dtype == bool:
        return [(mask.name or "region", mask)]
    mask = mask.copy(data=load(mask).values)
    labels = np.unique(mask.values[mask.notnull().values]).tolist()
    flags = np.atleast_1d(mask.attrs.get("flag_values", [])).tolist()
    meanings = dict(zip(flags, str(mask.attrs.get("flag_meanings", "")).split(), strict=False))
    whole = {label: int(label) for label in labels if isinstance(label, float) and label % 1 == 0}
    return [(meanings.get(label, whole.get(label, label)), mask == label) for label in labels]


def _mask(grid: Grid, what: str, region: Any) -> Array:
    """Return the (cell,) boolean mask of one region: a box, a polygon, or a mask on the grid."""
    if isinstance(region, Mapping):
        return _box(grid, what, region)
    if hasattr(region, "to_crs"):  # several shapes under one name
        return np.any(_shapes(grid, region.geometry, region.crs, what), axis=0).ravel()
    if hasattr(region, "geom_type"):
        return _shapes(grid, [region], None, what)[0].ravel()
    if isinstance(region, np.ndarray) and region.shape == grid.shape:
        region = xr.DataArray(region, dims=grid.dims)
    if not isinstance(region, xr.DataArray):
        raise TypeError(
            f"{what} must be a box such as {{{grid.names.y!r}: (low, high)}}, a boolean mask on "
            f"the grid, or a shapely polygon; got {type(region).__name__}"
        )
    variable = load(grid.conform(region, what))
    if not set(variable.dims) <= set(grid.dims):
        raise ValueError(f"{what} has the dimensions {variable.dims}, not those of {grid.dims}")
    values = np.nan_to_num(grid.flat(variable).astype(float))
    if not np.isin(values, (0, 1)).all():
        raise ValueError(f"{what} is not boolean; pick one label, as in `mask == 3`")
    return values == 1


def _box(grid: Grid, what: str, box: Mapping[Any, Any]) -> Array:
    """Mark the cells in a box, ends included. Longitudes run east from the first end."""
    in_degrees = all(axis_role(key, _DEGREES) for key in box)
    if in_degrees and (placing := system_of(grid.coords, grid.names)):
        lon, lat = moved(placing[0], 4326, *(placing[1] * grid.xy.T))
        grid = Grid.of_sites({"lon": lon, "lat": lat})
    inside = np.isfinite(grid.xy[:, 0])
    for role, given in grid.by_role(what, box).items():
        ends = (given.start, given.stop) if isinstance(given, slice) else given
        if np.shape(ends) != (2,):
            raise ValueError(f"{what} needs two ends for each coordinate; got {given!r}")
        values = grid.xy[:, "xy".index(role)]
        low = -np.inf if ends[0] is None else float(ends[0])
        high = np.inf if ends[1] is None else float(ends[1])
        slack = 2e-5 if grid.geographic else 0.0  # float32 coordinates miss round ends
        if role == "x" and grid.geographic and None not in ends:
            width = high - low if high >= low else (high - low) % 360
            inside &= (values - low + slack) % 360 <= width + 2 * slack
        else:
            low, high = sorted((low, high))
            inside &= (values >= low - slack) & (values <= high + slack)
    return inside
