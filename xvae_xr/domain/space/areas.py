"""Cell areas: from a file's cell measures or bounds, else from the grid itself."""

import re
from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial import ConvexHull, QhullError

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.axes import cf_attribute
from xvae_xr.domain.space import geometry
from xvae_xr.domain.space.geometry import GAP, cell_sides
from xvae_xr.domain.space.grid import FARTHEST, Grid, load

AREA = "cell_area"  # the coordinate that carries a file's stated areas along with its fields


def cell_areas(grid: Grid, weights: Any = None) -> Array:
    """Return each cell's area, in km² on the sphere: from `weights`, the file, or the grid."""
    if weights is not None:
        return _from_weights(grid, weights)
    areas = (
        _flat_areas(grid.coords[AREA].variable, grid) if AREA in grid.coords else _from_grid(grid)
    )
    if areas is None:
        raise ValueError(
            f"the cells along {grid.dims} have no known area: there are no cell measures or "
            "bounds, and they do not form a grid. Pass `weights`, the area of each site, or "
            "weights=1 to count sites."
        )
    return np.nan_to_num(areas.astype(float))


def area_units(grid: Grid, weights: Any) -> str:
    """Return the units of `cell_areas`: the grid's, "1" for a count, or those of other weights."""
    stated = getattr(weights, "attrs", {}).get("units")
    if np.ndim(weights) == 0 and weights == 1:
        return "1"
    return grid.area_units if stated is None or _area_factor(stated, grid) else str(stated)


def areas_or_shares(grid: Grid, weights: Any = None) -> Array:
    """Return `cell_areas`, or for stations with no areas an equal share of their convex hull."""
    if weights is not None or AREA in grid.coords or _is_lattice(grid):
        return cell_areas(grid, weights)
    points = grid.points[grid.placed]
    centred = points - points.mean(axis=0)
    try:
        hull = ConvexHull(centred @ np.linalg.svd(centred, full_matrices=False)[2][:2].T).volume
    except (QhullError, ValueError):
        hull = 0.0
    return np.full(grid.size, hull / len(points))


def stated_areas(dataset: xr.Dataset, field: xr.DataArray, grid: Grid) -> xr.Variable | None:
    """Read the cells' areas from a Dataset's cell measures or bounds, or return None.

    Bounds that give the same areas as a rectilinear grid's spacing also give None.
    """
    names = re.findall(r"area:\s*(\S+)", cf_attribute(field, "cell_measures")) + [
        name for name, v in dataset.variables.items() if v.attrs.get("standard_name") == AREA
    ]
    for name in names:
        if name in dataset.variables and set(grid.dims) <= set(dataset[name].dims):
            measure = _first_step(dataset[name].variable, field, grid)
            areas: Array | None = _flat_areas(measure, grid)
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
    """Check a user's `weights`, and return them as one area for each cell."""
    if isinstance(weights, xr.DataArray):
        areas = _flat_areas(load(grid.conform(weights, "`weights`").variable), grid)
    elif np.size(weights) in (1, grid.size):
        areas = np.broadcast_to(np.ravel(weights), grid.size)
    else:
        raise ValueError(f"`weights` has {np.size(weights)} values for {grid.size} cells")
    areas = np.nan_to_num(areas.astype(float), posinf=-1.0)
    if (areas < 0).any() or not areas.any():
        raise ValueError("`weights` must be finite and not negative, and not all zero")
    return areas


def _area_factor(stated: Any, grid: Grid) -> float | None:
    """Return the factor from the stated units to the grid's units of area, or None."""
    if grid.names.geographic and re.search("rad|deg|sr", str(stated).lower()):  # a solid angle
        share = units.factor(stated, "sr")
        return share and share * geometry.EARTH_RADIUS**2
    return None if "1" in (stated, grid.area_units) else units.factor(stated, grid.area_units)


def _flat_areas(areas: xr.Variable, grid: Grid) -> Array:
    """Return one area for each cell, converted to the grid's units where that is possible."""
    return grid.flat(areas) * (_area_factor(areas.attrs.get("units", "1"), grid) or 1.0)


def _check_measure(name: str, measure: xr.Variable, grid: Grid) -> None:
    """Warn if a file's cell areas have units that are not an area's, or are too large for km²."""
    stated = measure.attrs.get("units")
    if not grid.names.geographic or (stated and _area_factor(stated, grid)):
        return
    if stated or measure.sum() > 4.1 * np.pi * geometry.EARTH_RADIUS**2:  # more than the globe
        warn(
            f"the cell areas {name!r} have the units {stated!r}, which are no area's, and are "
            "taken as km². Set their `units`, such as 'm2'."
        )


def _first_step(variable: xr.Variable, field: xr.DataArray, grid: Grid) -> xr.Variable:
    """Read a fixed variable, dropping the time dimension that joining many files can give it."""
    return load(
        variable.isel({d: 0 for d in variable.dims if d in field.dims and d not in grid.dims})
    )


def _from_bounds(dataset: xr.Dataset, field: xr.DataArray, grid: Grid) -> Array | None:
    """Compute the cells' areas from CF bounds, as boxes or polygons, or return None with none."""
    bounds: list[Array] = []
    for name in grid.names[:2]:
        stated = cf_attribute(dataset[name], "bounds")
        if stated not in dataset.variables:
            return None
        variable = _first_step(dataset[stated].variable, field, grid)
        corners = [dim for dim in variable.dims if dim not in grid.dims]
        if len(corners) != 1:
            return None
        count = variable.sizes[corners[0]]
        values = np.stack([grid.flat(variable.isel({corners[0]: k})) for k in range(count)], 1)
        bounds.append(
            np.where(np.abs(values) < FARTHEST, values, np.nan) * grid.scales[len(bounds)]
        )
    x, y = bounds
    if x.shape[1] == 2:
        width = np.abs(x[:, 1] - x[:, 0])
        if grid.names.geographic:
            width = np.where((width > 180) & (width < 360), 360 - width, width)
        return _box_area(grid, width, y[:, 0], y[:, 1])
    if grid.names.geographic:
        return geometry.polygon_area(x, y)
    return np.abs(np.sum(x * np.roll(y, 1, 1) - y * np.roll(x, 1, 1), axis=1)) / 2  # shoelace


def _box_area(grid: Grid, width: Array, south: Array, north: Array) -> Array:
    """Return the areas of boxes: R² Δλ |sin φ₂ − sin φ₁| on the sphere, and Δx Δy on a plane."""
    if not grid.names.geographic:
        return width * np.abs(north - south)
    south, north = (np.sin(np.radians(np.clip(edge, -90, 90))) for edge in (south, north))
    return geometry.EARTH_RADIUS**2 * np.radians(width) * np.abs(north - south)


def _is_lattice(grid: Grid) -> bool:
    """Tell whether the grid has at least two rows and two columns, so that cells have a size."""
    return len(grid.dims) == 2 and min(grid.shape) >= 2


def _sides(positions: Array) -> list[Array]:
    """Return the lower and upper side of each cell along one axis, from the cells' centres."""
    centres, index = np.unique(positions, return_inverse=True)
    return [side[index] for side in cell_sides(centres)]


def _from_grid(grid: Grid) -> Array | None:
    """Infer the cells' areas from the spacing of their centres, or return None for stations.

    On a curvilinear grid, an area is the norm of the cross product of the steps along both axes.
    """
    if not _is_lattice(grid):
        return None
    if grid.rectilinear:
        x, y = grid.xy.T
        west, east = _sides(geometry.unwrap(x) if grid.names.geographic else x)
        south, north = _sides(y)
        _warn_if_stretched(grid, east - west, north - south)
        return _box_area(grid, east - west, south, north)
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
    return np.linalg.norm(np.cross(steps[0], steps[1]), axis=-1).ravel()


def _warn_if_stretched(grid: Grid, width: Array, height: Array) -> None:
    """Warn if a grid of few rows or columns has long, thin cells, as picked from a finer grid."""
    if grid.names.geographic and min(grid.shape) <= 3:
        short, long = sorted([np.median(width), np.median(height)])
        if long >= 4 * short:
            warn(
                f"cells are taken to be {np.median(width):g}° by {np.median(height):g}°. If rows "
                "or columns were picked from a finer grid, that is too large: pass `weights`."
            )


def repeated_cells(grid: Grid) -> Array:
    """Find the cells at the position of an earlier one, as 360° repeats 0°.

    The result is (2, pair), with the later cell's number above the earlier one's.
    """
    if len(grid.dims) < 2 or not grid.names.geographic:
        return np.empty((2, 0), int)
    # Positions are compared as whole numbers of 0.0001°, of which a full turn has 3,600,000.
    x, y = np.round(grid.xy[grid.placed].T * 1e4).astype(np.int64)
    _, first, which = np.unique(
        x % 3_600_000 + 3_600_000 * y, return_index=True, return_inverse=True
    )
    later = np.flatnonzero(first[which] != np.arange(len(x)))
    return grid.placed[np.array([later, first[which][later]])]


def counted_once(areas: Array, cells: Array, repeated: Array) -> Array:
    """Select (..., cell) areas at `cells`, with zero for a cell that repeats another among them."""
    later, first = repeated[:, np.isin(repeated, cells).all(axis=0)]
    areas = areas.copy()
    areas[..., later] *= areas[..., first] == 0
    return areas[..., cells]
