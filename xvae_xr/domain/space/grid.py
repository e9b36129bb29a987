"""Any horizontal layout as a flat list of cells, and the way back."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike
from scipy.spatial import KDTree

from xvae_xr._util import Array, checks
from xvae_xr.domain import units
from xvae_xr.domain.axes import Horizontal, axis_role, find_horizontal
from xvae_xr.domain.labels import without_multi_indexes
from xvae_xr.domain.names import aside, named_as, set_aside
from xvae_xr.domain.space import geometry
from xvae_xr.domain.space.systems import with_positions
from xvae_xr.domain.space.tabled import as_coordinates

_NOWHERE = Horizontal("unknown_x", "unknown_y", False)  # of a lone site; results leave them out
DRAWN = "cell_"  # before the name of x or y: the position of the cell that a site of paths took
FARTHEST = 1e15  # a coordinate of a larger magnitude is a fill value
_FAR = 4  # site spacings, beyond which a reference point lies outside the domain
_DIAMETER = 2 * geometry.EARTH_RADIUS
_MOST_KNOTS = 50_000


def load(values: xr.Variable | xr.DataArray) -> xr.Variable:
    """Read a small variable, such as a coordinate, in this thread, off the user's scheduler."""
    return xr.as_variable(values).to_base_variable().compute(scheduler="synchronous")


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
        """Find the horizontal grid of `data`, ignoring the dimensions `without`, such as time."""
        data = with_positions(without_multi_indexes(data))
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
        used = (*variables[names.y].dims, *variables[names.x].dims)
        order = used if isinstance(data, xr.Dataset) else data.dims
        sizes = {str(dim): data.sizes[dim] for dim in order if dim in used}
        coords = {
            name: (variable.dims, load(variable).values, variable.attrs)
            for name, variable in variables.items()
            if set(variable.dims) <= set(used) and (name in data.coords or name in names)
        }
        return cls(xr.Dataset(coords=coords), tuple(sizes), tuple(sizes.values()), names)

    @property
    def sizes(self) -> dict[str, int]:
        """Map each dimension to its length."""
        return dict(zip(self.dims, self.shape, strict=True))

    @property
    def size(self) -> int:
        """Count the cells."""
        return math.prod(self.shape)

    @property
    def geographic(self) -> bool:
        """Tell whether x and y are longitude and latitude."""
        return self.names.geographic

    @property
    def xy_names(self) -> tuple[str, str]:
        """Return the names of the coordinates x and y."""
        return self.names[:2]

    @property
    def rectilinear(self) -> bool:
        """Tell whether x and y each have a dimension to themselves."""
        return len(self.dims) == 2 and all(self.coords[name].ndim == 1 for name in self.xy_names)

    @property
    def length_units(self) -> str:
        """Return the units of distance, which are km on the sphere."""
        return "km" if self.geographic else self.coords[self.names.x].attrs.get("units", "1")

    @property
    def area_units(self) -> str:
        """Return the units of area, which are km² on the sphere."""
        return "1" if self.length_units == "1" else f"{self.length_units}2"

    @classmethod
    def of_sites(cls, sites: Any, like: "Grid | None" = None) -> "Grid":
        """Build the grid of a user's `sites`: a table, or scattered or gridded coordinates.

        Their x and y are degrees if they are in the grid that they are `like`.
        """
        if isinstance(sites, pd.DataFrame):
            sites = as_coordinates(sites)
        if isinstance(sites, Mapping) and not isinstance(sites, xr.Dataset):
            bare = {n: v for n, v in sites.items() if np.ndim(v) == 1 and not hasattr(v, "dims")}
            sites = xr.Dataset(coords={**sites, **{name: ("site", v) for name, v in bare.items()}})
        if not isinstance(sites, xr.Dataset | xr.DataArray):
            raise TypeError(
                f"`sites` must be a Dataset of coordinates, or a table; got {type(sites).__name__}"
            )
        if like and like.names == ("x", "y", True) and {"x", "y"} <= {*sites.coords}:
            sites = sites.assign_coords(
                {k: sites[k].assign_attrs(like.position_attrs(k)) for k in "xy"}
            )
        return cls.of(sites)

    def label(self, values: Any, *leading: xr.DataArray) -> xr.DataArray:
        """Wrap (*leading, *grid) values as a DataArray. Each of `leading` labels one dimension."""
        lead = {labels.dims[0]: labels.variable for labels in leading}
        coords = {n: v for n, v in self.coords.variables.items() if n not in {*lead, *_NOWHERE}}
        return xr.DataArray(values, {**lead, **coords}, (*lead, *self.dims))

    def flat(self, variable: xr.Variable) -> Array:
        """Broadcast a variable over the grid, and flatten it to one value for each cell."""
        return variable.set_dims(self.sizes).values.ravel()

    @cached_property
    def scales(self) -> Array:
        """Return the factors that take x and y to degrees, or on a plane both to the units of x."""
        x, y = (str(self.coords[name].attrs.get("units", "")) for name in self.xy_names)
        if self.geographic:
            return np.array(
                [180 / np.pi if text.lower().startswith("rad") else 1.0 for text in (x, y)]
            )
        return np.array([1.0, (x and y and units.factor(y, x)) or 1.0])

    @property
    def centres(self) -> list[xr.Variable]:
        """Return x and y along their own dimensions, in the units of `xy`."""
        return [self.coords[name].variable * self.scales[k] for k, name in enumerate(self.xy_names)]

    @cached_property
    def xy(self) -> Array:
        """Return (cell, 2) longitude and latitude, or x and y, with NaN for invalid positions."""
        xy = np.stack([self.flat(self.coords[n].variable) for n in self.xy_names], 1) * self.scales
        limit = (720, 90.001) if self.geographic else FARTHEST
        xy[~(np.abs(xy) <= limit).all(axis=1)] = np.nan
        if np.isnan(xy).all():
            raise ValueError(
                f"{self.names.x!r} and {self.names.y!r} hold no valid position. Latitudes must "
                "lie within ±90 degrees; name projected coordinates x and y."
            )
        return xy

    @cached_property
    def points(self) -> Array:
        """Return each cell's Cartesian position as (cell, axis), for measuring distances."""
        return self.embed(self.xy)

    @cached_property
    def extent(self) -> Array:
        """Return the least x and y of the cells, and below them the greatest, as (2, 2)."""
        return np.array([np.nanmin(self.xy, axis=0), np.nanmax(self.xy, axis=0)])

    @cached_property
    def placed(self) -> Array:
        """Return the numbers of the cells that have a valid position."""
        return np.flatnonzero(np.isfinite(self.xy[:, 0]))

    def position_attrs(self, name: str) -> dict[str, Any]:
        """Return the named coordinate's attributes, with the units that its column of `xy` has."""
        attrs = dict(self.coords[name].attrs)
        axis = self.xy_names.index(name)
        if self.geographic:
            return attrs | {"units": ("degrees_east", "degrees_north")[axis]}
        return attrs | ({"units": self.length_units} if self.scales[axis] != 1 else {})

    def embed(self, xy: Array) -> Array:
        """Convert (n, 2) coordinates to Cartesian points, like those of `points`."""
        if self.geographic:
            return geometry.to_points(*xy.T)
        return xy - self.extent.mean(axis=0)

    def locate(self, points: Array) -> Array:
        """Convert Cartesian points to (n, 2) coordinates, in this grid's longitude convention."""
        if not self.geographic:
            return points + self.extent.mean(axis=0)
        x, y, z = points.T
        lon, lat = np.degrees([np.arctan2(y, x), np.arctan2(z, np.hypot(x, y))])
        west, east = self.extent[:, 0]
        start = next((edge for edge in (-180, 0) if edge <= west and east <= edge + 360), west)
        return np.c_[(lon - start) % 360 + start, lat]

    def chord(self, distance: ArrayLike) -> Array:
        """Convert a distance d along the surface to the straight one between Cartesian points.

        On the sphere that is 2R sin(d / 2R). Past half the globe it goes on growing linearly, so
        that `arc` can invert it.
        """
        distance = np.asarray(distance, float)
        if not self.geographic:
            return distance
        within = np.minimum(distance, np.pi / 2 * _DIAMETER)
        return distance - within + _DIAMETER * np.sin(within / _DIAMETER)

    def arc(self, length: ArrayLike) -> Array:
        """Convert a straight distance between Cartesian points to the one along the surface."""
        length = np.asarray(length, float)
        if not self.geographic:
            return length
        within = np.minimum(length, _DIAMETER)
        return length - within + _DIAMETER * np.arcsin(within / _DIAMETER)

    def by_role(self, what: str, given: Mapping[Any, Any]) -> dict[str, Any]:
        """Rekey a user's mapping, such as {"lat": ..., "lon": ...}, by "x" and "y"."""
        roles = {key: axis_role(key, self.names) for key in given}
        if None in roles.values() or not roles:
            raise ValueError(
                f"{what} has the keys {list(given)}; use {self.names.y!r} and {self.names.x!r}"
            )
        return {str(role): given[key] for key, role in roles.items()}

    def position(self, what: str, given: Any) -> Array:
        """Check a user's mapping or Dataset of positions, and return them as (n, 2) coordinates."""
        if isinstance(given, xr.Dataset):
            given = {key: given[key] for key in given.variables if axis_role(key, self.names)}
        roles = self.by_role(what, given) if isinstance(given, Mapping) else {}
        if len(roles) != 2:
            raise ValueError(
                f"{what} needs both {self.names.y!r} and {self.names.x!r}, as a mapping; "
                f"got {given!r}"
            )
        try:
            both = np.broadcast_arrays(roles["x"], roles["y"])
            xy = np.array(both, float).reshape(2, -1).T
        except (TypeError, ValueError):
            raise ValueError(
                f"{what} needs as many numbers for each coordinate, with south and west "
                f"negative; got {given!r}"
            ) from None
        if not np.isfinite(xy).all() or (self.geographic and np.abs(xy[:, 1]).max() > 90):
            raise ValueError(f"{what} is not a valid position (are the axes swapped?): {given!r}")
        return xy

    def nearest(self, xy: Array, cells: Array) -> int:
        """Return the index in `cells` of the cell nearest to (1, 2) `xy`, or raise if it is far."""
        gaps = np.linalg.norm(self.points[cells] - self.embed(xy), axis=1)
        if len(cells) > 1 and gaps.min() > _FAR * spacing(self.points[cells], 0.9):
            raise ValueError(
                f"the reference ({self.names.y} {xy[0, 1]:g}, {self.names.x} {xy[0, 0]:g}) is "
                f"{float(self.arc(gaps.min())):.4g} {self.length_units} from the nearest site. "
                "Choose a point inside the domain."
            )
        return int(gaps.argmin())

    def match(self, other: "Grid", cells: Array, what: str) -> Array:
        """Return these cells' numbers in the `other` grid, or raise if it lacks any of them."""
        if _NOWHERE in (self.names, other.names) and self.size == other.size == 1:
            return cells
        if other.geographic == self.geographic or other.xy_names == self.xy_names:
            if np.array_equal(other.xy, self.xy, equal_nan=True):
                return cells
            gap, nearest = KDTree(self.embed(other.xy[other.placed])).query(self.points[cells])
            # Positions may differ by rounding, but by no sizeable share of a cell.
            if gap.max() <= 0.02 * spacing(self.points[self.placed]):
                return other.placed[nearest]
            drawn = {DRAWN + name: name for name in self.xy_names}
            if drawn.keys() <= set(self.coords.coords):
                coords = self.coords.drop_vars(self.xy_names).rename(drawn)
                return replace(self, coords=coords).match(other, cells, what)
        raise ValueError(
            f"{what} is on another grid: {other.sizes} does not hold the cells of {self.sizes}. "
            "Interpolate it first, for example with interp_like."
        )

    def conform(self, values: xr.DataArray, what: str) -> xr.DataArray:
        """Put a user's map in this grid's order of cells, with no coordinates on the grid."""
        values = named_as(values, {*self.dims, *self.coords.coords})
        if find_horizontal(values.coords.variables) and self.dims:
            other = Grid.of(values)
            # A map with the grid's x and y, but not its latitudes, is lined up by those below.
            plainer = other.geographic < self.geographic
            by_labels = plainer and set(other.dims) <= set(self.dims)
            if other.size > 1 and len(other.dims) >= len(self.dims) and not by_labels:
                index = np.zeros(self.size, int)
                index[self.placed] = self.match(other, self.placed, what)
                values = values.drop_vars(other.coords.coords, errors="ignore")
                if other.dims == self.dims and np.array_equal(index[self.placed], self.placed):
                    return values
                where = np.unravel_index(index.reshape(self.shape), other.shape)
                picks = zip(other.dims, where, strict=True)
                return values.isel({dim: xr.Variable(self.dims, pick) for dim, pick in picks})
        for dim, size in self.sizes.items():
            if dim in values.indexes and dim in self.coords.indexes:
                if not self.coords.indexes[dim].isin(values.indexes[dim]).all():
                    raise ValueError(f"{what} is on another grid: its {dim!r} has other values")
                values = values.sel({dim: self.coords[dim].values})
            if values.sizes.get(dim, size) != size:
                raise ValueError(f"{what} has {values.sizes[dim]} cells along {dim!r}, not {size}")
        return values.drop_vars(self.coords.coords, errors="ignore")


def spacing(points: Array, quantile: float = 0.5) -> float:
    """Return a quantile of the distances from points to their nearest neighbours, or 1 with none.

    At most 4,000 of the points are measured.
    """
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
        """Sort the cells by y and then x, so that their order is independent of the file's."""
        x, y = grid.xy[cells].T
        if np.isnan(x).any():
            raise ValueError(
                f"{int(np.isnan(x).sum())} cells hold data but have no valid "
                f"{grid.names.y!r} and {grid.names.x!r}. Mend the coordinates or mask the cells."
            )
        return cls(grid, cells[np.lexsort((x % 360 if grid.geographic else x, y))])

    def __len__(self) -> int:
        return len(self.cells)

    def with_names_aside(self) -> "Sites":
        """Rename the dimensions and coordinates that a result could also have (see `names`)."""
        coords = set_aside(self.grid.coords)
        dims = tuple(map(aside, self.grid.dims))
        return Sites(replace(self.grid, coords=coords, dims=dims), self.cells)

    @property
    def points(self) -> Array:
        """Return each site's Cartesian position as (site, axis)."""
        return self.grid.points[self.cells]

    def label(self, values: Array, *leading: xr.DataArray) -> xr.DataArray:
        """Put (*leading, site) values on the grid as a DataArray, with NaN in the other cells."""
        full = np.full((*values.shape[:-1], self.grid.size), np.nan, values.dtype)
        full[..., self.cells] = values
        return self.grid.label(full.reshape(values.shape[:-1] + self.grid.shape), *leading)


def given_knots(grid: Grid, knots: Any) -> Array | int | None:
    """Check a user's `knots`, and return None, a count, or (knot, axis) points in the grid's space.

    The columns of a plain array are (x, y) or (lon, lat).
    """
    if knots is None:
        return None
    columns = f"({grid.names.x}, {grid.names.y})"
    if hasattr(knots, "keys"):
        given = getattr(knots, "variables", knots)
        named = {str(key).removeprefix("knot_"): given[key] for key in given}
        xy = grid.position("`knots`", {k: v for k, v in named.items() if axis_role(k, grid.names)})
    elif np.ndim(knots) == 0:
        return checks.whole("knots", knots, 1, _MOST_KNOTS)
    elif np.ndim(knots) == 2 and np.shape(knots)[1] == 2 and len(knots):
        named = dict(zip(grid.xy_names, np.asarray(knots, float).T, strict=True))
        xy = grid.position(f"`knots`, read as columns {columns},", named)
    else:
        raise ValueError(f"`knots` must be a count or an (n, 2) array; got shape {np.shape(knots)}")
    checks.whole("knots", len(xy), 1, _MOST_KNOTS)
    points = grid.embed(xy)
    cells = grid.points[grid.placed]
    reach = np.linalg.norm(np.ptp(cells, axis=0))
    if reach and np.linalg.norm(points - cells.mean(axis=0), axis=1).min() > reach:
        raise ValueError(f"every knot lies far outside the domain; give them as {columns}")
    return points
