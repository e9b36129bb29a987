"""Where a grid lies on the Earth: its coordinate system, and its axes in that system's units."""

from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import Grid
from xvae_xr.domain.axes import find_horizontal
from xvae_xr.domain.space import geometry
from xvae_xr.domain.space.systems import mapping_of, projections, scale_to


def placed(data: xr.DataArray, grid: Grid, crs: Any) -> tuple[Any, Array, Array]:
    """Return a regular grid's `pyproj.CRS`, or None, and its x and y in that system's units."""
    import pyproj

    x, y = (centres.values for centres in grid.centres)
    mapping = mapping_of(data, geographic=grid.geographic)
    try:
        given = None if crs is None else pyproj.CRS.from_user_input(crs)
        if grid.geographic:
            return _geographic(given, mapping), _longitudes(x), y
        if given is None and not mapping:
            warn("the grid has x and y but no `grid_mapping`, so GIS cannot place it. Pass crs=.")
            return None, x, y
        systems = [given] if given is not None else projections(mapping, grid.length_units)
    except (pyproj.exceptions.CRSError, KeyError, TypeError) as error:
        raise ValueError(f"cannot read the coordinate system ({error}); pass one as crs=") from None
    for system in systems:
        scale = scale_to(system, grid.names.x, grid.length_units, y)
        if _agrees(system, scale * x, scale * y, data, grid):
            return system, scale * x, scale * y
    raise ValueError(
        f"the coordinate system does not put {grid.names.x!r} and {grid.names.y!r} at the field's "
        "own latitudes and longitudes. Check their units and the false easting, or pass crs=."
    )


def _geographic(given: Any, mapping: dict[str, Any]) -> Any:
    """Choose the system of a grid in degrees: the given one, the grid mapping's, or WGS 84."""
    import pyproj

    if given is not None and not given.is_geographic:
        raise ValueError(
            f"crs={given.name!r} is projected, but the field is on latitude and longitude. Leave "
            "crs out, and reproject the file in GIS."
        )
    if given is None and ("crs_wkt" in mapping or mapping.get("longitude_of_prime_meridian")):
        given = pyproj.CRS.from_cf(mapping).geodetic_crs
    return given or pyproj.CRS.from_epsg(4326)


def _agrees(system: Any, x: Array, y: Array, data: xr.DataArray, grid: Grid) -> bool:
    """Tell whether the system puts the middle cell at the latitude and longitude stated for it.

    A field that states none passes.
    """
    import pyproj

    names = find_horizontal(data.coords.variables)
    if names is None or not names.geographic or data[names.x].ndim < 2:
        return True
    column = len(x) // 2
    row = len(y) // 2
    middle = data.isel({grid.names.x: column, grid.names.y: row})
    forward = pyproj.Transformer.from_crs(system.geodetic_crs, system, always_xy=True)
    east, north = forward.transform(float(middle[names.x]), float(middle[names.y]))
    # Datums and figures of the Earth differ by up to a hundredth of the distance from the origin.
    allowed = 2 * abs(x[1] - x[0]) + 0.01 * np.hypot(x[column], y[row])
    return not np.isfinite(east) or bool(np.hypot(east - x[column], north - y[row]) < allowed)


def _longitudes(lon: Array) -> Array:
    """Put longitudes within ±180°, unless that would cut a region in two."""
    around = (np.round(lon.astype(float), 8) + 180) % 360 - 180
    gaps = np.diff(np.unique(around), append=around.min() + 360)
    if gaps.max() < 1.5 * np.median(gaps[gaps > 1e-4]):  # the whole circle
        return around
    together = geometry.unwrap(around)
    return together - 360 * np.floor((together.min() + 180) / 360)
