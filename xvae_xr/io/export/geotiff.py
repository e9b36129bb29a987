"""Maps as GeoTIFF, through rioxarray."""

import errno
import itertools
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain import Field, Grid
from xvae_xr.domain.axes import find_horizontal
from xvae_xr.domain.space.systems import mapping_of
from xvae_xr.io.atomic import all_at_once, check_target, naming
from xvae_xr.io.export.placement import placed

_MOST_BANDS = 4096
_OFF_CENTRE = 0.05  # the share of a step by which rounding may move a coordinate
_MOST_GAPS = 50  # rows of the raster for each row of data, beyond which the steps count as uneven
_REGRID = "Interpolate it onto even steps of latitude and longitude first."


def check_available() -> None:
    """Raise an ImportError if rioxarray, which writes GeoTIFF, is not installed."""
    if find_spec("rioxarray") is None:
        raise ImportError("a GeoTIFF needs rioxarray: pip install rioxarray")


def write_geotiff(field: Field, path: Path, crs: Any, *, overwrite: bool) -> None:
    """Write a field on a regular grid as a GeoTIFF, with one band for each map.

    See `XvaeAccessor.to_geotiff`.
    """
    check_available()
    check_target(path, overwrite=overwrite)
    import rasterio
    import rioxarray  # noqa: F401  (registers .rio)

    grid = _regular_grid(field)
    data = field.data
    system, x, y = placed(data, grid, crs)
    column, width = _lattice(x, grid.names.x)
    row, height = _lattice(-y, grid.names.y)
    data = data.transpose(..., *(centres.dims[0] for centres in reversed(grid.centres)))
    names = _band_names(data)
    image = np.full((len(names), row.max() + 1, column.max() + 1), np.nan, data.dtype)
    image[:, row[:, None], column] = data.values.reshape(len(names), len(y), len(x))
    attrs = {
        key: str(data.attrs[key])
        for key in ("units", "flag_meanings", "history")
        if key in data.attrs
    }
    raster = xr.DataArray(image, dims=("band", "y", "x"), attrs=attrs | {"long_name": names})
    place = rasterio.Affine(width, 0, x.min() - width / 2, 0, -height, y.max() + height / 2)
    raster = raster.rio.write_nodata(np.nan).rio.write_transform(place)
    raster = raster if system is None else raster.rio.write_crs(system.to_wkt())
    target = path.resolve()
    with all_at_once(target.parent, side_files(target.name)) as drafts, naming(path):
        draft = drafts / target.name
        try:
            raster.rio.to_raster(draft, driver="GTiff", compress="deflate", recalc_transform=False)
            # GDAL only logs a failure to write, and drops a system that it cannot store.
            with rasterio.open(draft) as file:
                whole = np.array_equal(file.read(), image, equal_nan=True)
                stored = file.crs
        except rasterio.errors.RasterioIOError:
            whole = False
        if not whole:
            raise OSError(errno.EIO, "GDAL could not write all of it. Is the disk full?")
        if system is not None and not stored:
            raise ValueError(f"a GeoTIFF cannot hold the system {system.name!r}. {_REGRID}")


def side_files(name: str) -> list[str]:
    """Name the files in which GDAL keeps a map's overviews, mask, statistics and system."""
    return [name + end for end in (".aux.xml", ".ovr", ".ovr.aux.xml", ".msk", ".msk.ovr")]


def check_grid(field: Field) -> None:
    """Refuse a grid that a GeoTIFF cannot hold or place."""
    grid = _regular_grid(field)
    for name, values in zip(grid.xy_names, placed(field.data, grid, None)[1:], strict=True):
        _lattice(values, name)


def _regular_grid(field: Field) -> Grid:
    """Return the field's rectilinear grid, on its projection's axes if need be, or raise."""
    grid = field.grid
    axes = {
        name: x
        for name, x in field.data.coords.variables.items()
        if x.dims == (name,) and name in grid.dims
    }
    if not grid.rectilinear and len(axes) == 2 and find_horizontal(axes) and mapping_of(field.data):
        grid = Grid.of(xr.Dataset(coords=axes))
    rotated = any(
        "rotated" in str(x.attrs.get("grid_mapping_name")) for x in field.data.coords.values()
    )
    if not grid.rectilinear or rotated or min(grid.shape) < 2:
        raise ValueError(
            "a GeoTIFF needs a regular grid of two rows and columns or more, but the field is on "
            f"{'a rotated grid' if rotated else grid.sizes}. {_REGRID}"
        )
    return grid


def _lattice(values: Array, name: str) -> tuple[Array, float]:
    """Return each coordinate's index on an evenly spaced axis, and the step, or raise if uneven.

    The indices skip the rows that a selection left out.
    """
    offset = values.astype(float) - values.min()
    gaps = np.diff(np.sort(offset))
    gaps = gaps[gaps > 1e-3 * gaps.max()]
    steps = np.round(gaps / gaps.min(initial=np.inf)).sum()
    if 0 < steps < _MOST_GAPS * len(values):
        place = offset / offset.max() * steps
        if np.abs(place - place.round()).max() <= _OFF_CENTRE:
            return place.round().astype(int), float(offset.max() / steps)
    raise ValueError(f"a GeoTIFF needs a regular grid, but {name!r} has uneven steps. {_REGRID}")


def _band_names(data: xr.DataArray) -> tuple[str, ...]:
    """Name each map of (..., y, x) data by its long name and its labels on the other dimensions."""
    bands = np.prod(data.shape[:-2])
    if bands > _MOST_BANDS:
        raise ValueError(
            f"{data.dims[:-2]} make {bands:,} maps, and a file takes "
            f"{_MOST_BANDS}. Select or average first."
        )
    labels = [
        [f"{dim} {str(x).removesuffix(' 00:00:00')}" for x in data[dim].to_index()]
        for dim in data.dims[:-2]
    ]
    title = str(data.attrs.get("long_name") or data.name or "value")
    return tuple(", ".join([title, *label]) for label in itertools.product(*labels))
