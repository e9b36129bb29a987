"""Cell areas: from a file's cell measures or bounds, else from the grid itself."""

import re
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import ConvexHull, QhullError

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.space import sphere
from xvae_xr.domain.space.grid import Grid, load
from xvae_xr.domain.space.spacing import GAP, cell_sides

AREA = "cell_area"  # the coordinate that carries a file's own areas along with its fields


def cell_areas(grid: Grid, weights: Any = None) -> Array:
    """The area of each cell, in km² on the sphere; `weights` overrides it."""
    if weights is not None:
        return _from_weights(grid, weights)
    if AREA in grid.coords:
        areas = grid.flat(_in_own_units(grid.coords[AREA].variable, grid))
    elif (found := _from_grid(grid)) is not None:
        areas = found
    else:
        raise ValueError(
            f"the cells along {grid.dims} have no known area: there are no cell measures or "
            "bounds, and they do not form a grid. Pass `weights`, the area of each site, or "
            "weights=1 to count sites."
        )
    return np.nan_to_num(areas.astype(float))


def area_units(grid: Grid, weights: Any) -> str:
    """The units of `cell_areas`: none for a count of sites, and those of `weights` if no area's."""
    stated = getattr(weights, "attrs", {}).get("units")
    if weights is not None and np.ndim(weights) == 0 and weights == 1:
        return "1"
    return grid.area_units if stated is None or _area_factor(stated, grid) else str(stated)


def areas_or_shares(grid: Grid, weights: Any = None) -> Array:
    """`cell_areas`, or for bare stations equal shares of their convex hull."""
    if weights is not None or AREA in grid.coords or _from_grid(grid) is not None:
        return cell_areas(grid, weights)
    points = grid.points[grid.placed]
    centred = points - points.mean(axis=0)
    try:
        hull = ConvexHull(centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T).volume
    except (QhullError, ValueError):
        hull = 0.0
    return np.full(grid.size, hull / len(points))


def stated_areas(dataset: xr.Dataset, field: xr.DataArray, grid: Grid) -> xr.Variable | None:
    """Areas from cell measures or bounds, where they say more than the grid does."""
    stated = field.attrs.get("cell_measures") or field.encoding.get("cell_measures", "")
    names = re.findall(r"area:\s*(\S+)", str(stated)) + [
        name for name, v in dataset.variables.items() if v.attrs.get("standard_name") == AREA
    ]
    for name in names:
        if name in dataset.variables and set(grid.dims) <= set(dataset[name].dims):
            measure = _first_step(dataset[name].variable, field, grid)
            areas: Array | None = grid.flat(_in_own_units(measure, grid))
            _check_measure(str(name), measure, grid)
            break
    else:
        areas = _from_bounds(dataset, field, grid)
        inferred = _from_grid(grid) if areas is not None and grid.rectilinear else None
        if areas is not None and inferred is not None and np.allclose(areas, inferred, rtol=1e-4):
            areas = None
    if areas is None:
        return None
    attrs = {"standard_name": AREA, "units": grid.area_units}
    return xr.Variable(grid.dims, areas.reshape(grid.shape), attrs)


def _from_weights(grid: Grid, weights: Any) -> Array:
    if isinstance(weights, xr.DataArray):
        areas = grid.flat(_in_own_units(load(grid.conform(weights, "`weights`").variable), grid))
    elif np.size(weights) in (1, grid.size):
        areas = np.broadcast_to(np.ravel(weights), grid.size)
    else:
        raise ValueError(f"`weights` has {np.size(weights)} values for {grid.size} cells")
    areas = np.nan_to_num(areas.astype(float), posinf=-1.0)
    if (areas < 0).any() or not areas.any():
        raise ValueError("`weights` must be finite and not negative, and not all zero")
    return areas


def _area_factor(stated: Any, grid: Grid) -> float | None:
    if grid.names.geographic and re.search("rad|deg|sr", str(stated).lower()):  # a solid angle
        share = units.factor(stated, "sr")
        return share and share * sphere.EARTH_RADIUS**2
    return None if "1" in (stated, grid.area_units) else units.factor(stated, grid.area_units)


def _in_own_units(areas: xr.Variable, grid: Grid) -> xr.Variable:
    return areas * (_area_factor(areas.attrs.get("units", "1"), grid) or 1.0)


def _check_measure(name: str, measure: xr.Variable, grid: Grid) -> None:
    stated = measure.attrs.get("units")
    if not grid.names.geographic or (stated and _area_factor(stated, grid)):
        return
    if stated or measure.sum() > 4.1 * np.pi * sphere.EARTH_RADIUS**2:
        warn(
            f"the cell areas {name!r} have the units {stated!r}, which are no area's, and are "
            "taken as km². Set their `units`, such as 'm2'."
        )


def _first_step(variable: xr.Variable, field: xr.DataArray, grid: Grid) -> xr.Variable:
    """Opening many files at once can repeat a fixed variable along time."""
    return load(
        variable.isel({d: 0 for d in variable.dims if d in field.dims and d not in grid.dims})
    )


def _from_bounds(dataset: xr.Dataset, field: xr.DataArray, grid: Grid) -> Array | None:
    bounds: list[Array] = []
    for name in grid.names[:2]:
        stated = dataset[name].attrs.get("bounds") or dataset[name].encoding.get("bounds")
        if stated not in dataset.variables:
            return None
        variable = _first_step(dataset[stated].variable, field, grid)
        corners = [dim for dim in variable.dims if dim not in grid.dims]
        if len(corners) != 1:
            return None
        count = variable.sizes[corners[0]]
        values = np.stack([grid.flat(variable.isel({corners[0]: k})) for k in range(count)], 1)
        bounds.append(np.where(np.abs(values) < 1e15, values, np.nan) * grid.scales[len(bounds)])
    x, y = bounds
    if x.shape[1] == 2:
        width = np.abs(x[:, 1] - x[:, 0])
        if grid.names.geographic:
            width = np.where((width > 180) & (width < 360), 360 - width, width)
        return _box(grid, width, y[:, 0], y[:, 1])
    if grid.names.geographic:
        return sphere.polygon_area(x, y)
    return np.asarray(np.abs(np.sum(x * np.roll(y, 1, 1) - y * np.roll(x, 1, 1), axis=1)) / 2)


def _box(grid: Grid, width: Array, south: Array, north: Array) -> Array:
    if not grid.names.geographic:
        return np.asarray(width * np.abs(north - south))
    south, north = (np.sin(np.radians(np.clip(edge, -90, 90))) for edge in (south, north))
    return np.asarray(sphere.EARTH_RADIUS**2 * np.radians(width) * np.abs(north - south))


def _from_grid(grid: Grid) -> Array | None:
    if len(grid.dims) != 2 or min(grid.shape) < 2:
        return None
    if grid.rectilinear:
        x, y = grid.xy.T
        sides = []
        for values in (sphere.unwrap(x) if grid.names.geographic else x, y):
            centres, index = np.unique(values, return_inverse=True)
            sides += [side[index] for side in cell_sides(centres)]
        _warn_if_stretched(grid, sides[1] - sides[0], sides[3] - sides[2])
        return _box(grid, sides[1] - sides[0], sides[2], sides[3])
    points = np.pad(grid.points, ((0, 0), (0, 3 - grid.points.shape[1]))).reshape(*grid.shape, 3)
    steps = []
    for axis in (0, 1):
        difference = np.diff(points, axis=axis, prepend=np.nan, append=np.nan)
        before = np.delete(difference, -1, axis)
        after = np.delete(difference, 0, axis)
        near, far = (np.linalg.norm(x, axis=-1, keepdims=True) for x in (before, after))
        # Beside a gap or an edge, the other neighbour alone gives a cell's size.
        first = ~(far < GAP * near) & (near > 0)
        second = ~(near < GAP * far) & (far > 0)
        both = before + after  # it cuts the corner, so it gives the direction and not the length
        both *= (near + far) / 2 / np.linalg.norm(both, axis=-1, keepdims=True).clip(1e-300)
        steps.append(np.where(first, before, np.where(second, after, both)))
    return np.asarray(np.linalg.norm(np.cross(steps[0], steps[1]), axis=-1).ravel())


def _warn_if_stretched(grid: Grid, width: Array, height: Array) -> None:
    """A few rows or columns may be a selection, and then nothing is left of their true spacing."""
    if grid.names.geographic and min(grid.shape) <= 3:
        short, long = sorted([np.median(width), np.median(height)])
        if long >= 4 * short:
            warn(
                f"cells are taken to be {np.median(width):g}° by {np.median(height):g}°. If rows "
                "or columns were picked from a finer grid, that is too large: pass `weights`."
            )


def repeated_cells(grid: Grid) -> Array:
    """(2, pair): each cell that repeats an earlier one, as 360° does 0°, and that earlier one."""
    if len(grid.dims) < 2 or not grid.names.geographic:
        return np.empty((2, 0), int)
    x, y = np.round(grid.xy[grid.placed].T * 1e4).astype(np.int64)
    _, first, which = np.unique(
        x % 3_600_000 + 3_600_000 * y, return_index=True, return_inverse=True
    )
    later = np.flatnonzero(first[which] != np.arange(len(x)))
    return np.asarray(grid.placed[np.array([later, first[which][later]])])


def counted_once(areas: Array, cells: Array, repeated: Array) -> Array:
    """(..., cell) areas at these cells, with none for one that repeats another among them."""
    later, first = repeated[:, np.isin(repeated, cells).all(axis=0)]
    areas = areas.copy()
    areas[..., later] *= areas[..., first] == 0
    return areas[..., cells]
