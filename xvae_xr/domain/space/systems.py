"""What a CF grid mapping says of x and y: their coordinate system, their units and their place."""

import json
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain import units
from xvae_xr.domain.axes import Horizontal, find_horizontal, is_mapping
from xvae_xr.domain.labels import mapping_names
from xvae_xr.domain.space import geometry

_FALSE_ORIGIN = ("false_easting", "false_northing")
_SYNONYMS = (  # pyproj reads one name of each pair, and takes a default if that name is absent
    ("longitude_of_central_meridian", "longitude_of_projection_origin"),
    ("scale_factor_at_central_meridian", "scale_factor_at_projection_origin"),
)
_EQUATOR = 2000 * np.pi * geometry.EARTH_RADIUS  # metres
_LENGTHS = {"metre": "m", "kilometre": "km", "foot": "ft", "US survey foot": "survey_foot"}
_EAST = {"standard_name": "longitude", "units": "degrees_east"}
_NORTH = {"standard_name": "latitude", "units": "degrees_north"}


def with_positions(data: Any) -> Any:
    """Label x and y as their grid mapping describes them, if there is no latitude and longitude.

    Under a geographic system they are longitude and latitude. Other angles, those of a rotated pole
    or a satellite's view, get the true ones beside them. Lengths get their units if they lack any.
    """
    names = mapping_of(data) and find_horizontal(data.coords.variables)
    if not names or (placing := system_of(data, names)) is None:
        return data
    system, scale = placing
    data = data.copy(deep=False)
    x = data[names.x]
    y = data[names.y]
    if system.is_geographic and not system.is_derived:
        x.attrs |= _EAST
        y.attrs |= _NORTH
    elif system.is_geographic or str(x.attrs.get("units")).startswith("rad"):
        y, x = xr.broadcast(y, x)
        lon, lat = moved(system, 4326, scale * x.values, scale * y.values)
        return data.assign_coords(lon=(x.dims, lon, _EAST), lat=(x.dims, lat, _NORTH))
    else:
        for coord in (x, y):
            coord.attrs.setdefault("units", _LENGTHS.get(system.axis_info[0].unit_name, "1"))
    return data


def system_of(data: Any, names: Horizontal) -> tuple[Any, float] | None:
    """Return the `pyproj.CRS` of x and y and the factor to its units.

    The result is None if the system is unknown, or if they are longitude and latitude already.
    """
    if names.geographic:
        return None
    stated = data[names.x].attrs.get("units", "1")
    try:
        system = projections(mapping_of(data), stated)[0]
        return system, scale_to(system, names.x, stated, data[names.y].values)
    except ValueError:
        return None


def moved(source: Any, target: Any, x: Array, y: Array) -> Array:
    """Take x and y from one coordinate system to another, as (2, ...), with NaN where it has none.

    Longitudes are not wrapped, so a map may run on past the date line.
    """
    import pyproj

    transformer = pyproj.Transformer.from_crs(source, target, always_xy=True, force_over=True)
    xy = np.array(transformer.transform(x, y))
    return np.where(np.isfinite(xy), xy, np.nan)


def mapping_of(data: xr.DataArray | xr.Dataset, *, geographic: bool = False) -> dict[str, Any]:
    """Return the attributes of the grid mapping, preferring one that is `geographic` or is not."""
    mappings = [data[name].attrs for name in mapping_names(data.attrs) if name in data.coords]
    mappings += [x.attrs for x in data.coords.values() if is_mapping(x)]
    fitting = (
        attrs
        for attrs in mappings
        if (attrs.get("grid_mapping_name") == "latitude_longitude") == geographic
    )
    return dict(next(fitting, mappings[0] if mappings else {}))


def projections(mapping: dict[str, Any], stated: str) -> list[Any]:
    """List the systems that a grid mapping may mean for x in the `stated` units, likelier first.

    CF gives a false origin in the units of x, but some files give it in metres all the same.
    """
    for names in _SYNONYMS:
        mapping = {a: mapping[b] for a, b in (names, names[::-1]) if b in mapping} | mapping
    parallels = np.ravel(mapping.get("standard_parallel", ()))
    if mapping.get("grid_mapping_name") == "lambert_conformal_conic" and len(parallels) == 1:
        mapping["standard_parallel"] = [parallels[0]] * 2  # or PROJ takes it for the origin
    size = units.factor(stated, "m") or 1.0
    origin = {key: size * float(mapping[key]) for key in _FALSE_ORIGIN if key in mapping}
    possible = all(abs(length) < _EQUATOR for length in origin.values())
    readings = [mapping | origin, mapping] if possible else [mapping]
    return [_from_cf(json.dumps(x, default=lambda z: np.asarray(z).tolist())) for x in readings]


@cache
def _from_cf(attributes: str) -> Any:
    """Read a grid mapping's attributes, given as JSON, once: pyproj takes up to a second."""
    import pyproj

    try:
        return pyproj.CRS.from_cf(json.loads(attributes))
    except (pyproj.exceptions.CRSError, KeyError, TypeError) as error:
        raise ValueError(f"cannot read the coordinate system ({error}); pass one as crs=") from None


def scale_to(system: Any, name: str, stated: str, y: Array) -> float:
    """Return the factor from the `stated` units of the coordinate `name` to those of a system."""
    if system.is_geographic:
        if (stated.startswith("deg") or stated == "1") and np.nanmax(np.abs(y)) < 90.001:
            return 1.0
    elif stated == "1":
        return 1.0
    else:
        # A geostationary satellite's axes are the angles of its view.
        height = system.to_cf().get("perspective_point_height")
        angle = height and units.factor(stated, "rad")
        if size := angle * height if angle else units.factor(stated, "m"):
            return float(size / system.axis_info[0].unit_conversion_factor)
    raise ValueError(
        f"{name!r} is in {stated!r}, which does not suit the coordinate system {system.name!r}. "
        "Set its `units`, or give the field its own system, as with rioxarray's `write_crs`."
    )
