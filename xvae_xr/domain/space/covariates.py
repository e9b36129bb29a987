"""Properties of places, such as their elevation, on which a network's margins are regressed."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain import units
from xvae_xr.domain.space.grid import Grid
from xvae_xr.domain.values import without_sentinels

# The names of each kind of vertical position, with any units after them.
_VERTICAL = re.compile(
    r"(?i)(station.|surface.)?"
    r"((?P<elevation>elevation|elev|altitude|alt|height|orog|orography|height_above_.*sea_level)"
    r"|(?P<depth>depth|bathymetry|sea_floor_depth))"
    r"([\W_]+(?P<units>m|km|ft|feet)\W*)?"
)


def named_covariates(given: Any, grid: Grid) -> tuple[str, ...]:
    """Check a user's `site_covariates`, and return the names of those coordinates of the grid.

    "auto" is the first that gives the elevation or depth, and differs between a network's sites.
    """
    if len(grid.dims) != 1:
        if given not in ("auto", None, (), []):
            raise ValueError("`site_covariates` are for a network of stations along one dimension")
        return ()
    varying = {str(k): x for k, x in grid.coords.coords.items() if _numbers(x).nunique() > 1}
    if isinstance(given, str) and given == "auto":
        return tuple([name for name, x in varying.items() if _vertical(x)][:1])
    names = (given,) if isinstance(given, str) else tuple(given or ())
    if unknown := [x for x in names if x not in varying]:
        raise ValueError(
            f"`site_covariates` names {unknown[0]!r}, but the stations differ only in the "
            f"coordinates {list(varying)}. Attach it with assign_coords."
        )
    return names


def at_stations(grid: Grid, name: str) -> Array:
    """Return a coordinate of a network as numbers, with NaN for any that is none or a code."""
    return without_sentinels(name, _numbers(grid.coords[name]).to_numpy(float))


def covariate_at(places: Grid, given: Any, like: xr.DataArray) -> Array:
    """Return a covariate at each of the places, in the units that it has at the stations.

    It is a coordinate or a variable of what the user has `given`, under the stations' name for it
    or under another for the same vertical position. What is no number is NaN.
    """
    offered = dict(places.coords.coords)
    if isinstance(given, xr.Dataset):
        offered |= given.data_vars
    elif isinstance(given, xr.DataArray):
        offered[given.name] = given
    offered = {k: x for k, x in offered.items() if set(x.dims) <= set(places.dims)}
    alike = [x for x in offered.values() if x.ndim and _vertical(x) == (_vertical(like) or None)]
    values = offered.get(like.name, alike[0] if alike else None)
    if values is None:
        raise ValueError(
            f"`sites` has no {like.name!r}, on which the margins between the stations depend. Give "
            "it for each place, or fit with site_covariates=None."
        )
    numbers = without_sentinels("`sites`", _numbers(places.flat(values.variable)).to_numpy(float))
    return np.asarray(units.convert(numbers, _units(values), _units(like)))


def _numbers(values: Any) -> pd.Series:
    """Flatten values to numbers, with NaN for any that is none."""
    return pd.to_numeric(pd.Series(np.ravel(values)), errors="coerce")


def _vertical(values: xr.DataArray) -> str:
    """Name the kind of vertical position that a variable gives, or return ""."""
    names = values.name, values.attrs.get("standard_name")
    forms = [_VERTICAL.fullmatch(str(name)) for name in names]
    return next((kind for kind in ("elevation", "depth") for x in forms if x and x[kind]), "")


def _units(values: xr.DataArray) -> str | None:
    """Return a variable's units. A vertical position has those in its name, or else metres."""
    form = _VERTICAL.fullmatch(str(values.name))
    return values.attrs.get("units") or (form and (form["units"] or "m"))
