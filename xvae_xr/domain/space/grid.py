"""Any horizontal layout as a flat list of cells, and the way back."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from xvae_xr._util import Array
from xvae_xr.domain import units
from xvae_xr.domain.axes import Horizontal, axis_role, find_horizontal
from xvae_xr.domain.names import aside, named_as, set_aside
from xvae_xr.domain.space import sphere
from xvae_xr.domain.space.tabled import as_coordinates

_NOWHERE = Horizontal("unknown_x", "unknown_y", False)  # of a lone site; results leave them out
_FAR = 4  # site spacings


def load(variable: xr.Variable) -> xr.Variable:
    """Read a coordinate. It is small, so this stays off the user's scheduler."""
    return variable.to_base_variable().compute(scheduler="synchronous")


@dataclass(frozen=True, eq=False)
class Grid:
    """A regular, curvilinear, unstructured or station layout.

    Cells are numbered in C order over `dims`. Their *points* are Cartesian km on the
    sphere for latitude and longitude, and x and y less their midpoint otherwise.
    """

    coords: xr.Dataset  # every coordinate that lies on `dims` alone, scalars included
    dims: tuple[str, ...]
    shape: tuple[int, ...]
    names: Horizontal

    @classmethod
    def of(cls, data: xr.DataArray | xr.Dataset, without: tuple[str | None, ...] = ()) -> "Grid":
        """The grid of `data`, whose dimensions `without` are known not to be horizontal."""
        pool = data.variables if isinstance(data, xr.Dataset) else data.coords.variables
        variables = {name: v for name, v in pool.items() if not set(v.dims) & set(without)}
        names = find_horizontal(variables)
        if names is None and without and all(n == 1 or d in without for d, n in data.sizes.items()):
            variables |= {
                name: xr.Variable((), 0.0, {"axis": name[-1].upper()}) for name in _NOWHERE[:2]
            }
            names = _NOWHERE
        if names is None:
            raise ValueError(
                "found no horizontal coordinates: need latitude and longitude, or x and y, but "
                f"there are only {sorted(map(str, pool))}. Attach them with assign_coords."
            )
        used = {*variables[names.x].dims, *variables[names.y].dims}
        order = data.dims
        if isinstance(data, xr.Dataset):
            order = (*variables[names.y].dims, *variables[names.x].dims)
        dims = tuple(dict.fromkeys(str(dim) for dim in order if dim in used))
        coords = {
            name: xr.Variable(variable.dims, load(variable).values, variable.attrs)
            for name, variable in variables.items()
            if set(variable.dims) <= used
            and (name in data.coords or name in names[:2])
            and not (name in data.dims and isinstance(data.indexes.get(name), pd.MultiIndex))
        }
        return cls(xr.Dataset(coords=coords), dims, tuple(data.sizes[d] for d in dims), names)

    @property
    def size(self) -> int:
        """The number of cells."""
        return int(np.prod(self.shape))

    @property
    def rectilinear(self) -> bool:
        """Whether x and y each have a dimension of their own."""
        return len(self.dims) == 2 and all(self.coords[name].ndim == 1 for name in self.names[:2])

    @property
    def length_units(self) -> str:
        """Units of distance."""
        return "km" if self.names.geographic else self.coords[self.names.x].attrs.get("units", "1")

    @property
    def area_units(self) -> str:
        """Units of area."""
        return "1" if self.length_units == "1" else f"{self.length_units}2"

    @classmethod
    def of_sites(cls, sites: Any) -> "Grid":
        """The grid of a table, or of coordinates that are scattered or gridded."""
        if isinstance(sites, pd.DataFrame):
            sites = as_coordinates(sites)
        if isinstance(sites, Mapping) and not isinstance(sites, xr.Dataset):
            bare = {n: v for n, v in sites.items() if np.ndim(v) == 1 and not hasattr(v, "dims")}
            sites = xr.Dataset(coords={**sites, **{name: ("site", v) for name, v in bare.items()}})
        if not isinstance(sites, xr.Dataset | xr.DataArray):
            raise TypeError(
                f"`sites` must be a Dataset of coordinates, or a table; got {type(sites).__name__}"
            )
        return cls.of(sites)

    def label(self, values: Any, *leading: xr.DataArray) -> xr.DataArray:
        """(*leading, *grid) values as a DataArray; each of `leading` labels one dimension."""
        lead = {labels.dims[0]: labels.variable for labels in leading}
        coords = {n: v for n, v in self.coords.variables.items() if n not in {*lead, *_NOWHERE}}
        return xr.DataArray(values, {**lead, **coords}, (*lead, *self.dims))

    def flat(self, variable: xr.Variable) -> Array:
        """A variable on some or all of `dims`, with one value for each cell."""
        return variable.set_dims(dict(zip(self.dims, self.shape, strict=True))).values.ravel()

    @cached_property
    def scales(self) -> Array:
        """What turns the coordinates' values into degrees, or both into the units of x."""
        x, y = (str(self.coords[name].attrs.get("units", "")) for name in self.names[:2])
        if self.names.geographic:
            return np.array(
                [180 / np.pi if text.lower().startswith("rad") else 1.0 for text in (x, y)]
            )
        return np.array([1.0, (x and y and units.factor(y, x)) or 1.0])

    @cached_property
    def xy(self) -> Array:
        """(cell, 2) longitude and latitude, or x and y; NaN where a file holds a fill value."""
        xy = np.stack([self.flat(self.coords[n].variable) for n in self.names[:2]], 1) * self.scales
        limit = (720, 90.001) if self.names.geographic else (1e15, 1e15)
        xy[~(np.abs(xy) <= limit).all(axis=1)] = np.nan
        if np.isnan(xy).all():
            raise ValueError(
                f"{self.names.x!r} and {self.names.y!r} hold no valid position. Latitudes must "
                "lie within ±90 degrees; name projected coordinates x and y."
            )
        return xy

    @cached_property
    def points(self) -> Array:
        """(cell, axis)."""
        return self.embed(self.xy)

    @cached_property
    def placed(self) -> Array:
        """Numbers of the cells that have a position."""
        return np.flatnonzero(np.isfinite(self.xy[:, 0]))

    def position_attrs(self, name: str) -> dict[str, Any]:
        """The attributes that suit this coordinate's column of `xy`."""
        attrs = dict(self.coords[name].attrs)
        axis = self.names[:2].index(name)
        if self.names.geographic:
            return attrs | {"units": ("degrees_east", "degrees_north")[axis]}
        return attrs | ({"units": self.length_units} if self.scales[axis] != 1 else {})

    def embed(self, xy: Array) -> Array:
        """(n, 2) coordinates as points."""
        if self.names.geographic:
            return sphere.to_points(xy[:, 0], xy[:, 1])
        return np.asarray(xy - self._midpoint)

    def locate(self, points: Array) -> Array:
        """Points as (n, 2) coordinates, in this grid's longitude convention."""
        if not self.names.geographic:
            return np.asarray(points + self._midpoint)
        lon, lat = sphere.to_degrees(points)
        west = np.nanmin(self.xy[:, 0])
        east = np.nanmax(self.xy[:, 0])
        start = -180 if west >= -180 and east <= 180 else 0 if west >= 0 and east <= 360 else west
        return np.stack([(lon - start) % 360 + start, lat], axis=1)

    def chord(self, distance: ArrayLike) -> Array:
        """A distance on the surface as the distance between points."""
        return sphere.chord(distance) if self.names.geographic else np.asarray(distance, float)

    def arc(self, length: ArrayLike) -> Array:
        """The inverse of `chord`."""
        return sphere.arc(length) if self.names.geographic else np.asarray(length, float)

    def by_role(self, what: str, given: Mapping[Any, Any]) -> dict[str, Any]:
        """A user's mapping such as {"lat": ..., "lon": ...}, keyed by "x" and "y"."""
        roles = {key: axis_role(key, self.names) for key in given}
        if None in roles.values() or not roles:
            raise ValueError(
                f"{what} has the keys {list(given)}; use {self.names.y!r} and {self.names.x!r}"
            )
        return {str(role): given[key] for key, role in roles.items()}

    def position(self, what: str, given: Any) -> Array:
        """(n, 2) coordinates from a mapping or Dataset of them."""
        if isinstance(given, xr.Dataset):
            given = {key: given[key] for key in given.variables if axis_role(key, self.names)}
        roles = self.by_role(what, given) if isinstance(given, Mapping) else {}
        if len(roles) != 2:
            raise ValueError(
                f"{what} needs both {self.names.y!r} and {self.names.x!r}, as a mapping; "
                f"got {given!r}"
            )
        try:
            both = np.broadcast_arrays(*(np.asarray(roles[role], float) for role in "xy"))
        except (TypeError, ValueError):
            raise ValueError(
                f"{what} needs as many numbers for each coordinate, with south and west "
                f"negative; got {given!r}"
            ) from None
        xy = np.stack([values.ravel() for values in both], axis=1)
        if not np.isfinite(xy).all() or (self.names.geographic and np.abs(xy[:, 1]).max() > 90):
            raise ValueError(f"{what} is not a valid position (are the axes swapped?): {given!r}")
        return xy

    def nearest(self, xy: Array, cells: Array) -> int:
        """The position in `cells` of the one nearest to a reference, which must be near."""
        gaps = np.linalg.norm(self.points[cells] - self.embed(xy), axis=1)
        if len(cells) > 1 and gaps.min() > _FAR * spacing(self.points[cells], 0.9):
            raise ValueError(
                f"the reference ({self.names.y} {xy[0, 1]:g}, {self.names.x} {xy[0, 0]:g}) is "
                f"{float(self.arc(gaps.min())):.4g} {self.length_units} from the nearest site. "
                "Choose a point inside the domain."
            )
        return int(gaps.argmin())

    def match(self, other: "Grid", cells: Array, what: str) -> Array:
        """The numbers in `other` of these cells, whatever its order or longitude convention."""
        if _NOWHERE in (self.names, other.names) and self.size == other.size == 1:
            return cells
        if other.names.geographic == self.names.geographic:
            if np.array_equal(other.xy, self.xy, equal_nan=True):
                return cells
            gap, found = KDTree(self.embed(other.xy[other.placed])).query(self.points[cells])
            if gap.max() <= 0.02 * spacing(self.points[self.placed]):
                return np.asarray(other.placed[found])
        raise ValueError(
            f"{what} is on another grid: {dict(zip(other.dims, other.shape, strict=True))} does "
            f"not hold the cells of {dict(zip(self.dims, self.shape, strict=True))}. "
            "Interpolate it first, for example with interp_like."
        )

    def conform(self, values: xr.DataArray, what: str) -> xr.DataArray:
        """A map on this grid's dimensions, in its order. Other dimensions are kept."""
        values = named_as(values, {*self.dims, *self.coords.coords})
        if find_horizontal(values.coords.variables) is not None and set(self.dims):
            other = Grid.of(values)
            if other.size > 1 and len(other.dims) >= len(self.dims):
                index = np.zeros(self.size, int)
                index[self.placed] = self.match(other, self.placed, what)
                values = values.drop_vars(other.coords.coords)
                if other.dims == self.dims and np.array_equal(index[self.placed], self.placed):
                    return values
                where = np.unravel_index(index.reshape(self.shape), other.shape)
                picks = [xr.Variable(self.dims, axis) for axis in where]
                return values.isel(dict(zip(other.dims, picks, strict=True)))
        for dim, size in zip(self.dims, self.shape, strict=True):
            if dim in values.indexes and dim in self.coords.indexes:
                if not self.coords.indexes[dim].isin(values.indexes[dim]).all():
                    raise ValueError(f"{what} is on another grid: its {dim!r} has other values")
                values = values.sel({dim: self.coords[dim].values})
            if values.sizes.get(dim, size) != size:
                raise ValueError(f"{what} has {values.sizes[dim]} cells along {dim!r}, not {size}")
        return values.drop_vars(self.coords.coords, errors="ignore")

    @cached_property
    def _midpoint(self) -> Array:
        return np.asarray((np.nanmin(self.xy, axis=0) + np.nanmax(self.xy, axis=0)) / 2)


def spacing(points: Array, quantile: float = 0.5) -> float:
    """A quantile of the distance between nearest neighbours; 1 where there is none."""
    if len(points) < 2:
        return 1.0
    gaps = KDTree(points).query(points[:: -(-len(points) // 4000)], k=2)[0][:, 1]
    return float(np.quantile(gaps[gaps > 0], quantile)) if gaps.any() else 1.0


@dataclass(frozen=True, eq=False)
class Sites:
    """The cells of a grid that hold data, as a list. The only way between the two forms."""

    grid: Grid
    cells: Array

    @classmethod
    def of(cls, grid: Grid, cells: Array) -> "Sites":
        """These cells in an order set by their positions, not by the file's layout."""
        x, y = grid.xy[cells].T
        if np.isnan(x).any():
            raise ValueError(
                f"{int(np.isnan(x).sum())} cells hold data but have no valid "
                f"{grid.names.y!r} and {grid.names.x!r}. Mend the coordinates or mask the cells."
            )
        return cls(grid, cells[np.lexsort((x % 360 if grid.names.geographic else x, y))])

    def __len__(self) -> int:
        return len(self.cells)

    def with_names_aside(self) -> "Sites":
        """Give the sites with no name that a result has. `with_history` brings them back."""
        coords = set_aside(self.grid.coords)
        dims = tuple(map(aside, self.grid.dims))
        return Sites(replace(self.grid, coords=coords, dims=dims), self.cells)

    @property
    def points(self) -> Array:
        """(site, axis)."""
        return self.grid.points[self.cells]

    def label(self, values: Array, *leading: xr.DataArray) -> xr.DataArray:
        """(*leading, site) values on the grid, with NaN in the other cells."""
        full = np.full((*values.shape[:-1], self.grid.size), np.nan, values.dtype)
        full[..., self.cells] = values
        return self.grid.label(full.reshape(values.shape[:-1] + self.grid.shape), *leading)
