"""The chain that brings the groups of an older file up to today's schema."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr.io.netcdf import Groups


def _to_version_2(groups: Groups) -> Groups:
    """A trend may follow indices, and a model keeps the series that it was given."""
    groups = groups | {"record.series": xr.Dataset()}
    if (design := groups.get("record.seasons.cycle.design")) is not None:
        groups["record.seasons.cycle.design"] = design.assign(
            lead=0,
            names=("names_0", np.empty(0, str)),
            ranges=(("ranges_0", "ranges_1"), np.empty((2, 0))),
        )
    # Version 1 read positions as they were, whatever their units, and placed its knots by that.
    grid, coords = groups["record.sites.grid"], groups["record.sites.grid.coords"].copy()
    x, y = (coords[grid[axis].item()].attrs for axis in "xy")
    if grid["geographic"]:
        for attrs in (x, y):
            if str(attrs.get("units")).lower().startswith("rad"):
                attrs["units"] = "degrees"
    elif "units" in x and "units" in y:
        y["units"] = x["units"]
    return groups | {"record.sites.grid.coords": coords}


def _to_version_3(groups: Groups) -> Groups:
    """α may vary by knot, and a copula may be of the sites. Daily models have new groups."""
    if "fitted" not in groups:  # a checkpoint keeps its record, and trains anew
        return {name: group for name, group in groups.items() if not name.startswith("snapshot")}
    changed: dict[str, dict[str, Any]] = {
        "fitted.design": {"regions": (("regions_0", "regions_1"), np.empty((0, 0)))},
        "fitted.progress": {name: (f"{name}_0", np.empty(0)) for name in ("misfits", "alphas")},
        "fitted.copula": {"of_sites": False},
    }
    for path in ("fitted.steps", "fitted.typical"):
        changed[path] = {
            name: groups[path][name].expand_dims(f"{name}_1", 1)
            for name in ("alpha", "margin_alpha")
        }
    return groups | {path: groups[path].assign(new) for path, new in changed.items()}


def _to_version_4(groups: Groups) -> Groups:
    """The predictive margins and the dynamics have groups, and are fitted if those are absent."""
    return groups | {"record": groups["record"].assign(reference="")}


def _to_version_5(groups: Groups) -> Groups:
    """A record says whether its temperatures are differences."""
    return groups | {"record": groups["record"].assign(units_metadata="")}


def _to_version_6(groups: Groups) -> Groups:
    """Filters may turn with the year. A file without the new groups has no coupling or indices."""
    filters = groups.keys() & {"dynamics.observed", "dynamics.driving"}
    return groups | {path: groups[path].assign(turn=0.0) for path in filters}


def _to_version_7(groups: Groups) -> Groups:
    """A record has a support. A file without the other new names keeps its laws."""
    ends = {"low": -np.inf, "high": np.inf, "low_limit": -np.inf, "high_limit": np.inf}
    return groups | {
        "record.support": xr.Dataset({"sign": 1, "power": 1.0, "amount": False} | ends)
    }


def _to_version_8(groups: Groups) -> Groups:
    """Monthly values may stand without their anomalies, and large arrays by a table."""
    return groups


def _to_version_9(groups: Groups) -> Groups:
    """The spread's own trend turns about a pivot, which was the mean."""
    designs = [path for path in groups if path.endswith("record.predictive.design")]
    return groups | {path: groups[path].assign(pivot=0.0) for path in designs}


# The first takes version 1 to version 2, and so on. They work on names and arrays alone.
MIGRATIONS: list[Callable[[Groups], Groups]] = [
    _to_version_2,
    _to_version_3,
    _to_version_4,
    _to_version_5,
    _to_version_6,
    _to_version_7,
    _to_version_8,
    _to_version_9,
]


def current_version() -> int:
    """The format version that is written."""
    return 1 + len(MIGRATIONS)


def migrate(groups: Groups, version: int) -> Groups:
    """The groups of a file of this `version`, as today's."""
    for step in MIGRATIONS[version - 1 :]:
        groups = step(groups)
    return groups
