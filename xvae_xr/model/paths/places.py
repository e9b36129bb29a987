"""The places at which paths are wanted: the cells that stand for them, or stations around them."""

from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xvae_xr._util import Array, warn
from xvae_xr.domain import Grid, Sites
from xvae_xr.domain.space.areas import AREA
from xvae_xr.domain.space.covariates import covariate_at
from xvae_xr.domain.space.grid import DRAWN, spacing
from xvae_xr.domain.space.patches import Patches
from xvae_xr.margins.record import Record, names_of
from xvae_xr.margins.stage import Margins

OFFSET = "cell_distance"
WITHIN = 0.75, 0.02  # in spacings: within a grid's cell, or at a station itself
_REACH = 2  # spacings, since a coastal cell is often masked and its neighbour is not
_KRIGED = -2  # in place of a cell
_FEWEST_STATIONS = 8  # from which a regression and a correlogram can be told


class Between(NamedTuple):
    """The places that are kriged from a network's stations, with the covariates of both."""

    cells: Array  # their numbers among all the user's places
    size: int  # of all those places
    points: Array  # (place, axis)
    covariates: Array  # (place, covariate)
    of_stations: Array  # (station, covariate), which may be NaN

    @classmethod
    def of(cls, record: Record, grid: Grid, cells: Array, sites: Any) -> "Between":
        """Read the covariates of these `cells` of the `grid` of a user's `sites`.

        A value must not pass the stations' range by more than that range. A place that has no such
        value is refused, or in a map left out.
        """
        fitted = record.sites.grid
        names = record.site_covariate_names
        known = record.covariates_of_sites()
        new = np.empty((grid.size, len(names)))
        for number, name in enumerate(names):
            values = new[:, number] = covariate_at(grid, sites, fitted.coords[name])
            low = np.nanmin(known[:, number])
            high = np.nanmax(known[:, number])
            usable = np.abs(values[cells] - (low + high) / 2) <= 1.5 * (high - low)
            problem = f"{name!r} that is missing, or far outside the stations' {low:g} to {high:g}"
            if not usable.all() and (len(grid.dims) < 2 or not usable.any()):
                raise ValueError(
                    f"`sites` gives {_listed(grid, cells[~usable])} a value of {problem}. Check it "
                    "and its units, or fit with site_covariates=None."
                )
            if count := np.isfinite(values[cells[~usable]]).sum():
                warn(f"{count} of `sites` are NaN, since they have a value of {problem}")
            cells = cells[usable]
        if np.isfinite(known).all(axis=1).sum() < _FEWEST_STATIONS - 1 + len(names):
            raise ValueError(
                f"too few stations have {' and '.join(names)} for a regression between them. Give "
                "it for all, or fit with site_covariates=None."
            )
        return cls(cells, grid.size, fitted.embed(grid.xy[cells]), new[cells], known)


def is_network(margins: Margins) -> bool:
    """Tell whether a variable has enough stations for the places between them to be kriged."""
    sites = margins.record.sites
    listed = len(sites.grid.dims) == 1 and not Patches.needed(sites)
    return bool(margins.predictive and listed and len(sites) >= _FEWEST_STATIONS)


class Chosen(NamedTuple):
    """A user's places, and for each variable the cell of the model's grid that each takes."""

    grid: Grid
    cells: Array  # (variable, place); −1 where a grid of places is off the data
    between: list[Between | None]  # for each variable, the places that take no cell, but are kriged

    @classmethod
    def of(cls, variables: list[Margins], sites: Any) -> "Chosen":
        """Find each place's nearest cell with data, and refuse a listed one that is too far."""
        records = [x.record for x in variables]
        fitted = records[0].sites.grid
        grid = Grid.of_sites(_by_name(records[0], sites), fitted)
        if len(grid.placed) < grid.size and len(grid.dims) < 2:
            first = np.setdiff1d(np.arange(grid.size), grid.placed)[:1]
            raise ValueError(f"{_listed(grid, first)} of `sites` has no valid position")
        cells, gaps = zip(*(_nearest(x, grid, sites) for x in variables), strict=True)
        between = [
            Between.of(record, grid, np.flatnonzero(x == _KRIGED), sites) if _KRIGED in x else None
            for record, x in zip(records, cells, strict=True)
        ]
        nearest = "nearest station" if any(between) else "cell that is drawn"
        about = {"long_name": f"distance to the {nearest}", "units": fitted.length_units}
        offset = grid.dims, np.max(gaps, axis=0).reshape(grid.shape), about
        coords = grid.coords.assign_coords({OFFSET: offset})
        if len(grid.dims) < 2 and not np.ptp(cells, axis=0).any() and not any(between):
            for name, values in zip(grid.xy_names, fitted.xy[cells[0]].T, strict=True):
                about = {"long_name": f"{name} of the cell that is drawn"}
                coords.coords[DRAWN + name] = grid.dims, values.reshape(grid.shape), about
        return cls(replace(grid, coords=coords), np.array(cells).clip(-1), between)

    @property
    def sites(self) -> Sites:
        """List the places, which label the results."""
        return Sites(self.grid, np.arange(self.grid.size))


def _by_name(record: Record, sites: Any) -> Any:
    """Return the positions of the stations that `sites` names, or else `sites` as it is."""
    listed = [sites] if isinstance(sites, str) else sites
    if not isinstance(listed, list | tuple) or (names := record.station_names) is None:
        return sites
    if unknown := [x for x in listed if x not in names]:
        raise ValueError(f"the model has no site {unknown[0]!r}; it has {list(names[:12])}")
    return record.sites.grid.coords.sel({names.name: list(listed)}).drop_vars(AREA, errors="ignore")


def nearest_sites(sites: Sites, grid: Grid) -> tuple[Array, Array]:
    """Return each place's chord to the nearest site, infinite without a position, and that site."""
    names = sites.grid.names
    if grid.geographic != names.geographic:
        raise ValueError(f"`sites` must be placed by {names.y!r} and {names.x!r}")
    gaps = np.full(grid.size, np.inf)
    nearest = np.zeros(grid.size, int)
    points = sites.grid.embed(grid.xy[grid.placed])
    gaps[grid.placed], nearest[grid.placed] = KDTree(sites.points).query(points)
    return gaps, nearest


def _nearest(margins: Margins, grid: Grid, given: Any) -> tuple[Array, Array]:
    """Return each place's nearest cell with data, and its distance; refuse far places.

    A network reaches further, to half its own radius, and the places off its stations are kriged.
    """
    sites = margins.record.sites
    gaps, nearest = nearest_sites(sites, grid)
    cells = sites.cells[nearest]
    step = spacing(sites.points, 0.9)
    unit = sites.grid.length_units
    moved = gaps > WITHIN[len(sites.grid.dims) < 2] * step
    distances = sites.grid.arc(gaps)
    reach = _REACH * step
    if is_network(margins):
        reach = max(
            reach, np.linalg.norm(sites.points - sites.points.mean(axis=0), axis=1).max() / 2
        )
        moved |= _unlike(margins.record, nearest, grid, given)
        cells[moved | (len(grid.dims) > 1)] = _KRIGED
        moved = gaps > reach
    if len(grid.dims) > 1 and not moved.all():  # a map keeps its land
        return np.where(moved, -1, cells), np.where(moved, np.nan, distances)
    if len(far := np.flatnonzero(gaps > reach)):
        raise ValueError(
            f"{_listed(grid, far, distances, unit)} of `sites` cannot be drawn: the model has no "
            f"data within {float(sites.grid.arc(reach)):.3g} {unit}. Check the positions, "
            "and that south and west are negative."
        )
    if moved.any():
        warn(
            f"the model has no data at {_listed(grid, np.flatnonzero(moved), distances, unit)}, so "
            "the nearest place that has is drawn instead"
        )
    return cells, distances


def _unlike(record: Record, stations: Array, grid: Grid, given: Any) -> Array:
    """Mark the places that state other covariates than their nearest `stations` have."""
    unlike = np.zeros(len(stations), bool)
    for name, known in zip(
        record.site_covariate_names, record.covariates_of_sites().T, strict=True
    ):
        with suppress(ValueError):  # a place that states none may be a station
            values = covariate_at(grid, given, record.sites.grid.coords[name])
            extent = np.nanmax(known) - np.nanmin(known)
            unlike |= np.abs(values - known[stations]) > WITHIN[1] * extent
    return unlike


def _listed(grid: Grid, places: Array, distances: Array | None = None, unit: str = "") -> str:
    """Name the first few of these places for a message, with their `distances` if given."""
    names = names_of(grid)
    texts = [
        (f"place {k}" if names is None else repr(str(names[k])))
        + ("" if distances is None else f" ({distances[k]:,.0f} {unit} away)")
        for k in places[:8].tolist()
    ]
    return ", ".join(texts) + f" and {len(places) - 8} more" * (len(places) > 8)


def picked(values: Any, columns: Array, chosen: Array, shape: tuple[int, ...]) -> Any:
    """Select the `chosen` cells from (member, step, column) values at the sorted cells `columns`.

    A cell of −1 gets NaN, and the result has the places' `shape`.
    """
    index = np.searchsorted(columns, chosen)
    if not np.array_equal(index, np.arange(len(columns))):
        values = xr.Variable(("m", "t", "c"), values).isel(c=index).chunk({"c": -1}).data
    values = values if chosen.min() >= 0 else np.where(chosen >= 0, values, np.float32("nan"))
    return values.reshape(*values.shape[:2], *shape)
