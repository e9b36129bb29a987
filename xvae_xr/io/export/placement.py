"""Where a grid lies on the Earth: its coordinate system, and its axes in that system's units."""

from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import Grid, units
from xvae_xr.domain.axes import find_horizontal
from xvae_xr.domain.labels import mapping_names
from xvae_xr.domain.space import geometry

_FALSE_ORIGIN = ("false_easting", "false_northing")
_SYNONYMS = (  # pyproj reads one name of each pair, and takes a default if that name is absent
    ("longitude_of_central_meridian", "longitude_of_projection_origin"),
    ("scale_factor_at_central_meridian", "scale_factor_at_projection_origin"),
)
_EQUATOR = 2000 * np.pi * geometry.EARTH_RADIUS  # metres


def placed(data: xr.DataArray, grid: Grid, crs: Any) -> tuple[Any, Array, Array]:
    """Return a regular grid's `pyproj.CRS`, or None, and its x and y in that system's units."""
    import pyproj

    x, y = (grid.coords[name].values * k for name, k in zip(grid.names, grid.scales, strict=False))
    mapping = _mapping(data, grid)
    try:
        given = None if crs is None else pyproj.CRS.from_user_input(crs)
        if grid.names.geographic:
            return _geographic(given, mapping), _longitudes(x), y
        if given is None and not mapping:
            warn("the grid has x and y but no `grid_mapping`, so GIS cannot place it. Pass crs=.")
            return None, x, y
        systems = [given] if given is not None else _projections(mapping, grid)
    except (pyproj.exceptions.CRSError, KeyError, TypeError) as error:
        raise ValueError(f"cannot read the coordinate system ({error}); pass one as crs=") from None
    for system in systems:
        scale = _scale(system, grid)
        if _agrees(system, scale * x, scale * y, data, grid):
            return system, scale * x, scale * y
    raise ValueError(
        f"the coordinate system does not put {grid.names.x!r} and {grid.names.y!r} at the field's "
        "own latitudes and longitudes. Check their units and the false easting, or pass crs=."
    )


def _mapping(data: xr.DataArray, grid: Grid) -> dict[str, Any]:
    """Return the attributes of the grid mapping, preferring one of the grid's kind."""
    mappings = [data[name].attrs for name in mapping_names(data.attrs) if name in data.coords]
    mappings += [x.attrs for x in data.coords.values() if {"crs_wkt", "spatial_ref"} & {*x.attrs}]
    fitting = (
        attrs
        for attrs in mappings
        if (attrs.get("grid_mapping_name") == "latitude_longitude") == grid.names.geographic
    )
    return dict(next(fitting, mappings[0] if mappings else {}))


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


def _projections(mapping: dict[str, Any], grid: Grid) -> list[Any]:
    """List the coordinate systems that a CF grid mapping may mean, the likelier first.

    CF gives a false origin in the units of x, but some files give it in metres all the same.
    """
    import pyproj

    for names in _SYNONYMS:
        mapping = {a: mapping[b] for a, b in (names, names[::-1]) if b in mapping} | mapping
    parallels = np.ravel(mapping.get("standard_parallel", ()))
    if mapping.get("grid_mapping_name") == "lambert_conformal_conic" and len(parallels) == 1:
        mapping["standard_parallel"] = [parallels[0]] * 2  # or PROJ takes it for the origin
    size = units.factor(grid.length_units, "m") or 1.0
    origin = {key: size * float(mapping[key]) for key in _FALSE_ORIGIN if key in mapping}
    possible = all(abs(length) < _EQUATOR for length in origin.values())
    readings = [mapping | origin, mapping] if possible else [mapping]
    return list(map(pyproj.CRS.from_cf, readings))


def _scale(system: Any, grid: Grid) -> float:
    """Return the factor from the grid's units of length to those of the coordinate system."""
    stated = grid.length_units
    metres_per_unit = system.axis_info[0].unit_conversion_factor
    if system.is_geographic:
        degrees = stated.startswith("deg") or stated == "1"
        if degrees and np.abs(grid.coords[grid.names.y].values).max() <= 90:
            return 1.0
    elif stated == "1":
        return 1.0
    else:
        # A geostationary satellite's axes are the angles of its view.
        height = system.to_cf().get("perspective_point_height")
        angle = height and units.factor(stated, "rad")
        if size := angle * height if angle else units.factor(stated, "m"):
            return float(size / metres_per_unit)
    raise ValueError(
        f"{grid.names.x!r} is in {stated!r}, which does not suit the coordinate system "
        f"{system.name!r}. Set its `units`, or pass another crs=."
    )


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
