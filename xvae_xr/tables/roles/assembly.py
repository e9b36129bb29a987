"""Putting the values of rows in their places in a Dataset."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain.networks.readings import Readings
from xvae_xr.domain.time.dates import Dates
from xvae_xr.tables.headings import position_roles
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
    dataset = with_site_coords(dataset, sites.coords)
    if not (axes := _grid_axes(sites)):
        return dataset
    for name, (values, attrs) in sites.coords.items():
        if len(set(values)) == 1:  # such as the one depth of all cells
            dataset.coords[name] = (), values[0], attrs
    return dataset.set_index(site=axes).unstack()[list(dataset)]  # with `time` first


def with_site_coords(dataset: xr.Dataset, coords: SiteCoords) -> xr.Dataset:
    """Add coordinates of the sites, and refuse degrees out of range. One site has no dimension."""
    if dataset.sizes.get("site") == 1:
        dataset = dataset.squeeze("site", drop=not dataset.site.item())
    for name, (values, attrs) in coords.items():
        if name in _DEGREES:
            unit, most = _DEGREES[name]
            attrs = {"units": unit}
            if (beyond := np.abs(values) > most).any():
                raise ValueError(f"{values[beyond][0]:g} is no {name}. Are the axes swapped?")
        placed = ("site", values) if "site" in dataset.dims else ((), values[0])
        dataset.coords[name] = *placed, attrs
    return dataset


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


def _grid_axes(sites: TableSites) -> list[str]:
    """Name the two coordinates in which unnamed sites form a grid, or none if they form none."""
    axes = position_roles(sites.coords)
    if sites.named or not axes:
        return []
    places = pd.DataFrame({name: sites.coords[name][0] for name in axes})
    shape = places.nunique(dropna=False)
    fewest = max(shape.sum(), _FILLED_GRID * shape.prod())
    if shape.min() < 2 or len(places) < fewest or places.duplicated().any():
        return []
    for name in axes:
        steps = np.diff(np.unique(places[name]))
        steps /= steps.min()
        if len(places) < shape.prod() and not np.allclose(
            steps, steps.round(), rtol=0, atol=_OFF_GRID
        ):
            return []
    return axes
