"""Maps as GeoTIFF, through rioxarray."""

from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, Grid, units
from xvae_xr.domain.axes import find_horizontal
from xvae_xr.domain.labels import mapping_names
from xvae_xr.domain.space import sphere
from xvae_xr.io.atomic import atomically, check_target

_MOST_BANDS, _OFF_CENTRE, _MOST_GAPS = 4096, 0.05, 50
_REGRID = "Interpolate it onto even steps of latitude and longitude first."


def check_available() -> None:
    """Before any work is spent."""
    if find_spec("rioxarray") is None:
        raise ImportError("a GeoTIFF needs rioxarray: pip install rioxarray")


def write_geotiff(field: Field, path: Path, crs: Any, *, overwrite: bool) -> None:
    """See `XvaeAccessor.to_geotiff`."""
    check_available()
    check_target(path, overwrite=overwrite)
    import rioxarray  # noqa: F401  (registers .rio)
    from affine import Affine

    grid, data = regular_grid(field), field.data
    x, y = (
        grid.coords[name].values * scale
        for name, scale in zip(grid.names, grid.scales, strict=False)
    )
    system = _system(data, grid, crs)
    if grid.names.geographic:
        x = _longitudes(x)
    elif system is not None:
        own = system.axis_info[0].unit_conversion_factor
        size = units.factor(grid.length_units, "m") if grid.length_units != "1" else None
        x, y = (values * (size or own) / own for values in (x, y))
    (column, width), (row, height) = _lattice(x, grid.names.x), _lattice(-y, grid.names.y)
    data = data.transpose(
        ..., *(grid.coords[name].dims[0] for name in (grid.names.y, grid.names.x))
    )
    names = _band_names(data)
    image = np.full((len(names), row.max() + 1, column.max() + 1), np.nan, data.dtype)
    image[:, row[:, None], column] = data.values.reshape(len(names), len(y), len(x))
    attrs = {
        key: str(data.attrs[key])
        for key in ("units", "flag_meanings", "history")
        if key in data.attrs
    }
    raster = xr.DataArray(image, dims=("band", "y", "x"), attrs=attrs | {"long_name": names})
    place = Affine(width, 0, x.min() - width / 2, 0, -height, y.max() + height / 2)
    raster = raster.rio.write_nodata(np.nan).rio.write_transform(place)
    raster = raster if system is None else raster.rio.write_crs(system.to_wkt())
    options = {"driver": "GTiff", "compress": "deflate", "recalc_transform": False}
    atomically(path, lambda draft: raster.rio.to_raster(draft, **options), overwrite=overwrite)


def regular_grid(field: Field) -> Grid:
    """The field's grid, or that of its projection where latitude and longitude are curved."""
    grid = field.grid
    axes = {
        name: x
        for name, x in field.data.coords.variables.items()
        if x.dims == (name,) and name in grid.dims
    }
    if (
        not grid.rectilinear
        and len(axes) == 2
        and find_horizontal(axes)
        and mapping_names(field.data.attrs)
    ):
        grid = Grid.of(xr.Dataset(coords=axes))
    rotated = any(
        "rotated" in str(x.attrs.get("grid_mapping_name")) for x in field.data.coords.values()
    )
    if not grid.rectilinear or rotated or min(grid.shape) < 2:
        sizes = dict(zip(grid.dims, grid.shape, strict=True))
        raise ValueError(
            "a GeoTIFF needs a regular grid of two rows and columns or more, but the field is on "
            f"{'a rotated grid' if rotated else sizes}. {_REGRID}"
        )
    for name, scale in zip(grid.names[:2], grid.scales, strict=True):
        values = grid.coords[name].values * scale
        _lattice(
            _longitudes(values) if grid.names.geographic and name == grid.names.x else values, name
        )
    return grid


def _system(data: xr.DataArray, grid: Grid, crs: Any) -> Any:
    import pyproj

    mapping = next(
        (data[name].attrs for name in mapping_names(data.attrs) if name in data.coords), None
    )
    mapping = mapping or next((x.attrs for x in data.coords.values() if "crs_wkt" in x.attrs), None)
    try:
        found: Any = (
            pyproj.CRS.from_user_input(crs)
            if crs is not None
            else mapping and pyproj.CRS.from_cf(mapping)
        )
    except pyproj.exceptions.CRSError as error:
        raise ValueError(f"cannot read the coordinate system ({error}); pass one as crs=") from None
    if (
        grid.names.geographic
        and crs is None
        and not (mapping and "crs_wkt" in mapping and found.is_geographic)
    ):
        return pyproj.CRS.from_epsg(4326)
    if not found:
        warn("the grid has x and y but no `grid_mapping`, so GIS cannot place it. Pass crs=.")
    return found or None


def _longitudes(lon: Array) -> Array:
    """Within ±180°, unless that would cut a region in two."""
    around = (np.round(lon.astype(float), 8) + 180) % 360 - 180
    gaps = np.diff(np.unique(around), append=around.min() + 360)
    if gaps.max() < 1.5 * np.median(gaps[gaps > 1e-4]):  # the whole circle
        return np.asarray(around)
    together = sphere.unwrap(around)
    return np.asarray(together - 360 * np.floor((together.min() + 180) / 360))


def _lattice(values: Array, name: str) -> tuple[Array, float]:
    """Each value's place in even steps, and the step. Rows that a selection left out are gaps."""
    offset = values.astype(float) - values.min()
    gaps = np.diff(np.sort(offset))
    gaps = gaps[gaps > 1e-3 * gaps.max()]
    steps = np.round(gaps / gaps.min()).sum() if len(gaps) else 0
    place = offset / offset.max() * steps if steps else offset
    if (
        not 0 < steps < _MOST_GAPS * len(values)
        or np.abs(place - place.round()).max() > _OFF_CENTRE
    ):
        raise ValueError(
            f"a GeoTIFF needs a regular grid, but {name!r} has uneven steps. {_REGRID}"
        )
    return place.round().astype(int), float(offset.max() / steps)


def _band_names(data: xr.DataArray) -> tuple[str, ...]:
    if np.prod(data.shape[:-2]) > _MOST_BANDS:
        raise ValueError(
            f"{data.dims[:-2]} make {np.prod(data.shape[:-2]):,} maps, and a file takes "
            f"{_MOST_BANDS}. Select or average first."
        )
    labels = [
        [f"{dim} {str(x).removesuffix(' 00:00:00')}" for x in data[dim].to_index()]
        for dim in data.dims[:-2]
    ]
    title = str(data.attrs.get("long_name") or data.name or "value")
    return tuple(
        ", ".join([title, *(x[k] for x, k in zip(labels, index, strict=True))])
        for index in np.ndindex(*data.shape[:-2])
    )
