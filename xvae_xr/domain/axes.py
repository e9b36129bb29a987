"""Finding the horizontal coordinates and the time and member dimensions."""

from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import xarray as xr

_NAMES = {
    "latitude": ("lat", "latitude", "nav_lat", "lats", "lat_rho", "tlat", "geolat", "xlat"),
    "longitude": (
        "lon",
        "longitude",
        "nav_lon",
        "long",
        "lons",
        "lon_rho",
        "tlong",
        "geolon",
        "xlong",
    ),
    "Y": ("y", "northing", "yc"),
    "X": ("x", "easting", "xc"),
}
_AXES = {True: ("longitude", "latitude"), False: ("X", "Y")}  # by whether they are geographic
_TIME_NAMES = ("time", "valid_time", "time_counter", "t", "times", "date", "ocean_time", "datetime")
_REPLICATE_NAMES = ("replicate", "rep", "year", "years", "sample", "block", "event")
_MEMBER_NAMES = ("member", "realization", "realisation", "member_id", "number", "ens", "ensemble")
_CF_ATTRIBUTES = ("standard_name", "units", "axis", "_CoordinateAxisType")


class Horizontal(NamedTuple):
    """Names of the coordinates that place each cell: longitude and latitude, or x and y."""

    x: str
    y: str
    geographic: bool


def find_horizontal(variables: Mapping[Any, xr.Variable]) -> Horizontal | None:
    """Name the longitude and latitude, by CF attributes or usual names, or else the x and y."""
    described = _by_cf(variables)
    for geographic, keys in _AXES.items():
        x, y = (_pick(variables, _NAMES[key], described.get(key, [])) for key in keys)
        if x and y:
            return Horizontal(x, y, geographic)
    return None


def position_names(variables: Mapping[Any, xr.Variable]) -> tuple[str, ...]:
    """Return the names of the x and y coordinates among the variables, or () if there are none."""
    return (find_horizontal(variables) or ())[:2]


def cf_attribute(variable: xr.Variable | xr.DataArray, key: str) -> str:
    """Return a CF attribute, which xarray may have moved to the encoding, or "" if it is absent."""
    return str(variable.attrs.get(key) or variable.encoding.get(key, ""))


def axis_role(key: Hashable, names: Horizontal) -> str | None:
    """Return "x" or "y" for the coordinate that a user's key, such as "lat", means, or None."""
    for role, name, alias in zip("xy", names, _AXES[names.geographic], strict=False):
        if key == name or str(key).lower() in _NAMES[alias]:
            return role
    return None


def find_time(data: xr.DataArray | xr.Dataset) -> str | None:
    """Name the dimension of dates, or else that of replicates, or return None."""
    variables = {dim: data[dim].variable for dim in data.dims}
    dated = [dim for dim, variable in variables.items() if holds_dates(variable)]
    with_dated_coords = (
        str(coord.dims[0])
        for coord in data.coords.variables.values()
        if coord.ndim == 1 and coord.size > 1 and holds_dates(coord)
    )
    return (
        _pick(variables, _TIME_NAMES, dated or _by_cf(variables).get("T", []))
        or _pick(variables, _REPLICATE_NAMES, [])
        or next(with_dated_coords, None)
    )


def find_member(data: xr.DataArray) -> str | None:
    """Name the dimension of an ensemble's members, or return None."""
    marked = [dim for dim in data.dims if data[dim].attrs.get("standard_name") == "realization"]
    return _pick(data.dims, _MEMBER_NAMES, marked)


def names_time(name: Hashable) -> bool:
    """Tell whether this is a usual name for time."""
    return str(name).lower() in _TIME_NAMES


def names_member(name: Hashable) -> bool:
    """Tell whether this is a usual name for the members of an ensemble."""
    return str(name).lower() in (*_MEMBER_NAMES, "run")


def is_bounds(dataset: xr.Dataset, name: Hashable) -> bool:
    """Tell whether the named variable holds the cell bounds of another variable."""
    stated = {cf_attribute(variable, "bounds") for variable in dataset.variables.values()}
    return name in stated or str(name).endswith(("_bnds", "_bounds"))


def is_mapping(coord: xr.DataArray) -> bool:
    """Tell whether a coordinate is a CF grid mapping, which describes a map projection."""
    return not coord.ndim and bool({"grid_mapping_name", "crs_wkt", "spatial_ref"} & {*coord.attrs})


def holds_dates(variable: xr.Variable | xr.DataArray) -> bool:
    """Tell whether the values are NumPy or cftime dates."""
    if variable.dtype.kind == "O" and variable.size and variable.chunks is None:
        return hasattr(variable.values.flat[0], "calendar")
    return variable.dtype.kind == "M"


def _pick(names: Iterable[Any], usual: tuple[str, ...], marked: list[Any]) -> str | None:
    """Choose the name that comes first in `usual`, or return None.

    If any names are `marked`, as by their attributes, the choice is one of those, usual or not.
    """
    for word in usual:
        if alike := [name for name in marked or names if str(name).lower() == word]:
            return min(alike)
    return min(map(str, marked), default=None)


def _by_cf(variables: Mapping[Any, xr.Variable]) -> dict[str, list[Any]]:
    """Map CF's axes and coordinates, such as "T" or "latitude", to the variables marked as such."""
    import cf_xarray  # noqa: F401  (registers .cf; slow to import, so not at start-up)

    # Scalar stand-ins carry the identifying attributes alone, so cf-xarray does not complain of
    # bounds or cell measures that a file names but lacks.
    bare = xr.Dataset(
        coords={
            name: ((), 0, {key: str(v.attrs[key]) for key in _CF_ATTRIBUTES if key in v.attrs})
            for name, v in variables.items()
        }
    )
    return {**bare.cf.axes, **bare.cf.coordinates}
