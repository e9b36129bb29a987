"""Putting the values of rows in their places in a Dataset."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain.networks.readings import Readings
from xvae_xr.tables.columns.stamps import dated
from xvae_xr.tables.roles.quantities import Variable
from xvae_xr.tables.roles.sites import Network
from xvae_xr.tables.roles.times import Times

MOST_VALUES = 250_000_000  # times × sites × variables, in memory
_FEW_VALUES, _SPARSE = 20_000_000, 0.25  # a larger array with fewer filled places than that is lazy
_DEGREES = {"lat": ("degrees_north", 90), "lon": ("degrees_east", 360)}
_AXES: tuple[str, ...] = ("lat", "lon", "y", "x")
_FILLED_GRID = 0.3  # of its cells, at least; the rest may be land


class Clash(ValueError):
    """Two rows give one site two values at one time."""

    def __init__(self, heading: str, first: int, second: int) -> None:
        self.heading = heading
        self.rows = (first, second)


def assembled(times: Times, network: Network, variables: list[Variable]) -> xr.Dataset:
    """Give a Dataset over `time` and `site`, or over a grid where the sites form one."""
    step, steps = _steps(times.stamps)
    sites = len(network.names)
    cell = network.site * len(steps) + step
    lattice = None if network.named else _lattice(network)
    size = len(steps) * sites * len(variables)
    sparse = size > _FEW_VALUES and sum(len(x.values) for x in variables) < _SPARSE * size
    if size > MOST_VALUES and not sparse:
        raise ValueError(
            f"its {len(steps):,} times at {sites:,} sites are past the size limit of "
            f"{MOST_VALUES:,} values. Split it, or convert it to NetCDF."
        )
    order = None if (np.diff(cell) > 0).all() else np.argsort(cell, kind="stable")
    dataset = xr.Dataset(coords={"time": dated(steps, times.calendar), "site": network.names})
    for variable in variables:
        own, values = _once_each(variable, cell, order)
        starts = np.searchsorted(own, len(steps) * np.arange(sites + 1))
        readings = Readings(len(steps), starts, own % len(steps), values)
        target = dataset.coords if variable.is_label else dataset
        data = readings.lazy() if sparse else readings.dense()
        target[variable.name] = ("time", "site"), data, variable.attrs
    if lattice is not None:
        return _on_grid(dataset, network, lattice)
    return with_facts(dataset, network.coords)


def with_facts(dataset: xr.Dataset, coords: Mapping[str, Any]) -> xr.Dataset:
    """Add (values, attributes) by site as coordinates. A lone site has no dimension."""
    if dataset.sizes.get("site") == 1:
        dataset = dataset.squeeze("site", drop=not dataset.site.item())
    for name, (values, attrs) in coords.items():
        own = ("site", values) if "site" in dataset.dims else ((), values[0])
        dataset = dataset.assign_coords({name: (*own, _checked(name, values, attrs))})
    return dataset


def _checked(name: str, values: Array, attrs: dict[str, str]) -> dict[str, str]:
    if name not in _DEGREES:
        return attrs
    unit, most = _DEGREES[name]
    if (beyond := np.abs(values) > most).any():
        raise ValueError(f"{values[beyond][0]:g} is no {name}. Are the axes swapped?")
    return {"units": unit}


def _steps(stamps: Array) -> tuple[Array, Array]:
    if (stamps[1:] > stamps[:-1]).all():
        return np.arange(len(stamps)), stamps
    steps, step = np.unique(stamps.astype(np.int64), return_inverse=True)
    return step, steps.astype(stamps.dtype)


def _once_each(variable: Variable, cell: Array, order: Array | None) -> tuple[Array, Array]:
    """Give the cells that hold a value in order, and their values. Repeats must agree."""
    rows = np.arange(len(cell))[variable.rows]
    values = variable.values
    if order is not None:
        order = order if len(rows) == len(cell) else np.argsort(cell[rows], kind="stable")
        rows = rows[order]
        values = values[order]
    known = values != "" if values.dtype == object else ~np.isnan(values)
    rows = rows[known]
    values = values[known]
    again = np.flatnonzero(np.diff(cell[rows]) == 0)
    differ = again[values[again] != values[again + 1]]
    if len(differ) and values.dtype != object and not variable.is_label:
        raise Clash(variable.heading, rows[differ[0]], rows[differ[0] + 1])
    return np.delete(cell[rows], again + 1), np.delete(values, again + 1)


def _lattice(network: Network) -> dict[str, tuple[Array, Array]] | None:
    """Give each axis's labels and each site's place on it, if the sites are cells of a grid."""
    names = [name for name in _AXES if name in network.coords][:2]
    axes = {x: np.unique(network.coords[x][0], return_inverse=True) for x in names}
    sizes = [len(labels) for labels, _ in axes.values()]
    count = len(network.names)
    if len(sizes) < 2 or min(sizes) < 2 or not sum(sizes) <= count <= np.prod(sizes):
        return None
    for labels, _ in axes.values():
        steps = np.diff(labels) / np.diff(labels).min()
        if count < np.prod(sizes) and not (np.abs(steps - steps.round()) < 0.05).all():
            return None
    distinct = len(set(zip(*(place for _, place in axes.values()), strict=True))) == count
    return axes if distinct and count >= _FILLED_GRID * np.prod(sizes) else None


def _on_grid(
    dataset: xr.Dataset, network: Network, axes: dict[str, tuple[Array, Array]]
) -> xr.Dataset:
    site = np.full([len(labels) for labels, _ in axes.values()], -1)
    site[tuple(place for _, place in axes.values())] = np.arange(len(network.names))
    coords = {
        name: (name, labels, _checked(name, labels, network.coords[name][1]))
        for name, (labels, _) in axes.items()
    }
    cells = xr.DataArray(site, coords, tuple(axes))
    facts = {name: x for name, x in network.coords.items() if name not in axes}
    alike = {name: ((), x[0], attrs) for name, (x, attrs) in facts.items() if len(set(x)) == 1}
    dataset = with_facts(dataset, {name: x for name, x in facts.items() if name not in alike})
    dataset = dataset.drop_vars("site").isel(site=cells).assign_coords(alike)
    return dataset if site.min() >= 0 else dataset.where(cells >= 0)
