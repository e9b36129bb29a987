"""Putting the values of rows in their places in a Dataset."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain.networks.readings import Readings
from xvae_xr.domain.time.dates import Dates
from xvae_xr.tables.roles.sites import SiteCoords, TableSites

MOST_VALUES = 250_000_000  # times × sites × variables, in memory
# An array is lazy if it has more than `_FEW_VALUES` places and fills less than `_SPARSE` of them.
_FEW_VALUES = 20_000_000
_SPARSE = 0.25
_DEGREES = {"lat": ("degrees_north", 90), "lon": ("degrees_east", 360)}
_FILLED_GRID = 0.3  # the least share of a grid's cells that sites fill; the rest may be land
_OFF_GRID = 0.05  # of a step, within which a rounded coordinate lies on a regular grid


class Variable(NamedTuple):
    """The numbers or texts that some of a table's rows hold."""

    name: str
    values: Array
    attrs: dict[str, str]
    heading: str
    rows: Array | slice = slice(None)
    is_label: bool = False  # a flag or an identifier, which becomes a coordinate


class Clash(ValueError):
    """Two rows give one site different values at one time. The `args` are the heading and rows."""


def assemble(dates: Dates, sites: TableSites, variables: list[Variable]) -> xr.Dataset:
    """Build a Dataset over `time` and `site`, or over a grid if unnamed sites form one."""
    steps, step_of_row = np.unique(dates.stamps.view(np.int64), return_inverse=True)
    count = len(sites.names)
    cell = sites.of_row * len(steps) + step_of_row
    size = len(steps) * count * len(variables)
    filled = sum(len(variable.values) for variable in variables)
    sparse = size > _FEW_VALUES and filled < _SPARSE * size
    if size > MOST_VALUES and not sparse:
        raise ValueError(
            f"its {len(steps):,} times at {count:,} sites are past the size limit of "
            f"{MOST_VALUES:,} values. Split it, or convert it to NetCDF."
        )
    dataset = xr.Dataset(
        coords={"time": Dates(steps.view("M8[us]"), dates.calendar).decoded(), "site": sites.names}
    )
    for variable in variables:
        cells, values = _once_each(variable, cell)
        starts = np.searchsorted(cells, len(steps) * np.arange(count + 1))
        readings = Readings(len(steps), starts, cells % len(steps), values)
        target = dataset.coords if variable.is_label else dataset
        data = readings.lazy() if sparse else readings.dense()
        target[variable.name] = ("time", "site"), data, variable.attrs
    grid = None if sites.named else _grid_of_sites(sites)
    return (
        with_site_coords(dataset, sites.coords) if grid is None else _on_grid(dataset, sites, grid)
    )


def with_site_coords(dataset: xr.Dataset, coords: SiteCoords) -> xr.Dataset:
    """Add coordinates of the sites. A lone site loses its dimension."""
    if dataset.sizes.get("site") == 1:
        dataset = dataset.squeeze("site", drop=not dataset.site.item())
    for name, (values, attrs) in coords.items():
        placed = ("site", values) if "site" in dataset.dims else ((), values[0])
        dataset = dataset.assign_coords({name: (*placed, _checked_attrs(name, values, attrs))})
    return dataset


def _checked_attrs(name: str, values: Array, attrs: dict[str, str]) -> dict[str, str]:
    """Return a coordinate's attributes, and refuse a latitude or longitude that is out of range."""
    if name not in _DEGREES:
        return attrs
    unit, most = _DEGREES[name]
    if (beyond := np.abs(values) > most).any():
        raise ValueError(f"{values[beyond][0]:g} is no {name}. Are the axes swapped?")
    return {"units": unit}


def _once_each(variable: Variable, cell: Array) -> tuple[Array, Array]:
    """Return the sorted (site, time) cells that hold a value, and their values.

    `cell` numbers the site and time of each row of the table. Repeated numbers must agree.
    """
    values = variable.values
    known = values != "" if values.dtype == object else ~np.isnan(values)
    rows = np.arange(len(cell))[variable.rows][known]
    order = np.argsort(cell[rows], kind="stable")
    rows = rows[order]
    values = values[known][order]
    again = np.flatnonzero(np.diff(cell[rows]) == 0)
    differ = again[values[again] != values[again + 1]]
    if len(differ) and values.dtype != object and not variable.is_label:
        raise Clash(variable.heading, rows[differ[0]], rows[differ[0] + 1])
    return np.delete(cell[rows], again + 1), np.delete(values, again + 1)


def _grid_of_sites(sites: TableSites) -> xr.DataArray | None:
    """Return each grid cell's site, or -1, if the sites' positions form a grid; else None."""
    axes = [name for name in ("lat", "lon", "y", "x") if name in sites.coords][:2]
    if len(axes) < 2:
        return None
    labels, places = zip(
        *(np.unique(sites.coords[name][0], return_inverse=True) for name in axes), strict=True
    )
    shape = [len(axis) for axis in labels]
    count = len(sites.names)
    size = np.prod(shape)
    if min(shape) < 2 or not max(sum(shape), _FILLED_GRID * size) <= count <= size:
        return None
    for axis in labels:
        steps = np.diff(axis) / np.diff(axis).min()
        if count < size and not (np.abs(steps - steps.round()) < _OFF_GRID).all():
            return None
    grid = np.full(shape, -1)
    grid[places] = np.arange(count)
    if (grid >= 0).sum() < count:  # two sites share a cell
        return None
    return xr.DataArray(
        grid,
        [
            (name, axis, _checked_attrs(name, axis, sites.coords[name][1]))
            for name, axis in zip(axes, labels, strict=True)
        ],
    )


def _on_grid(dataset: xr.Dataset, sites: TableSites, grid: xr.DataArray) -> xr.Dataset:
    """Lay the sites out on their grid. A coordinate that is alike at all becomes a scalar."""
    for name, (values, attrs) in sites.coords.items():
        if name not in grid.dims:
            alike = len(set(values)) == 1
            dataset.coords[name] = ((), values[0], attrs) if alike else ("site", values, attrs)
    dataset = dataset.drop_vars("site").isel(site=grid)
    return dataset if grid.min() >= 0 else dataset.where(grid >= 0)
