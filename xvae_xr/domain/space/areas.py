"""Cell areas: from a file's cell measures or bounds, else from the grid itself."""

import re
from typing import Any

import numpy as np
import xarray as xr
from scipy import sparse
from scipy.spatial import ConvexHull, KDTree, QhullError

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.axes import cf_attribute
from xvae_xr.domain.space import geometry
from xvae_xr.domain.space.geometry import GAP, cell_sides
from xvae_xr.domain.space.grid import FARTHEST, Grid, load, spacing
from xvae_xr.domain.space.systems import moved, system_of

AREA = "cell_area"  # the coordinate that carries a file's stated areas along with its fields

_USUAL_UNITS = ("km2", "m2", "cm2", "sr")  # of cell measures, each 10,000 times another or more
_LIKELY = (0.01, 10)  # a cell's area over what its spacing gives; a thinned grid has the least
_OFF_CENTRE = 10  # usual radii by which a centre may miss its cell; MPI-ESM's miss by three
_MOST_TIES = 8  # cells of a square grid at one distance from another
_TIE = 1.01  # distances within this factor are equal, whatever the rounding of the positions
_LARGEST_SUM = 5 * np.pi * geometry.EARTH_RADIUS**2  # km²: the globe, and room for halos


def cell_areas(grid: Grid, weights: Any = None) -> Array:
    """Return each cell's area, in km² on the sphere: from `weights`, the file, or the grid."""
    if weights is not None:
        return _from_weights(grid, weights)
    areas = _measured(grid.coords[AREA].variable, grid) if AREA in grid.coords else None
    if areas is None:
        areas = _from_grid(grid)
        _warn_if_stretched(grid)
    elif np.isnan(areas).any() and _is_lattice(grid):
        areas = np.where(np.isnan(areas), _from_grid(grid), areas)  # type: ignore[arg-type]
    if areas is None:
        raise ValueError(
            f"the cells along {grid.dims} have no known area: they do not form a grid, and have "
            "neither cell measures with the `units` of an area nor bounds that lie round them. "
            "Pass `weights`, the area of each site, or weights=1 to count sites."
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
            areas = _measured(_first_step(dataset[name].variable, field, grid), grid)
            if areas is not None:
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


def _measured(measure: xr.Variable, grid: Grid) -> Array | None:
    """Return a file's cell measures in the grid's units, or None if their units cannot be told.

    Units that are missing, are no area's, or make the cells larger than the globe give way to the
    usual units under which the cells fit their spacing.
    """
    areas = _flat_areas(measure, grid)
    stated = _area_factor(measure.attrs.get("units", "1"), grid)
    if not grid.names.geographic or (stated and np.nansum(areas) < _LARGEST_SUM):
        return areas
    inferred = _from_grid(grid)
    expected = (
        spacing(grid.points[grid.placed]) ** 2 if inferred is None else np.nanmedian(inferred)
    )
    for unit in _USUAL_UNITS:
        areas = grid.flat(measure) * (_area_factor(unit, grid) or 1.0)
        if (areas > 0).any() and _LIKELY[0] < np.median(areas[areas > 0]) / expected < _LIKELY[1]:
            return areas
    return None


def _first_step(variable: xr.Variable, field: xr.DataArray, grid: Grid) -> xr.Variable:
    """Read a fixed variable, dropping the time dimension that joining many files can give it."""
    return load(
        variable.isel({d: 0 for d in variable.dims if d in field.dims and d not in grid.dims})
    )


def _from_bounds(dataset: xr.Dataset, field: xr.DataArray, grid: Grid) -> Array | None:
    """Compute the cells' areas from CF bounds, as boxes or polygons, or return None with none."""
    bounds: list[Array] = []
    for name in grid.names[:2]:
        stated = cf_attribute(dataset.get(name, field[name]), "bounds")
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
    return _from_corners(grid, np.stack([x, y], axis=-1))


def _from_corners(grid: Grid, xy: Array) -> Array | None:
    """Compute the cells' areas from their (cell, corner, 2) coordinates.

    Corners that do not lie round their centre are wrong. Such a cell gets NaN, and so the area that
    the grid's spacing gives. If there is no grid, the result is None.
    """
    known = np.take_along_axis(xy, np.isfinite(xy).argmax(axis=1, keepdims=True), axis=1)
    xy = np.where(np.isnan(xy), known, xy)  # a cell with fewer corners than others is padded
    corners = _in_space(grid.embed(xy.reshape(-1, 2))).reshape(len(xy), -1, 3)
    areas = geometry.polygon_area(corners, sphere=grid.names.geographic)
    middle = corners.mean(axis=1)
    radius = np.median(np.linalg.norm(corners - middle[:, None], axis=-1), axis=1)
    # One stray corner or more leaves the centre a whole radius from the middle.
    allowed = np.maximum(0.75 * radius, _OFF_CENTRE * np.median(np.nan_to_num(radius)))
    astray = np.linalg.norm(_in_space(grid.points) - middle, axis=1) > allowed
    if astray.any() and not _is_lattice(grid):
        return None
    return _on_the_ground(grid, np.where(astray, np.nan, areas))


def _in_space(points: Array) -> Array:
    """Give (n, axis) points three axes, if they lie on a plane."""
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))


def _on_the_ground(grid: Grid, areas: Array) -> Array:
    """Divide areas on a map by its projection's scale of area, which is 4 for Mercator at 60°."""
    placing = None if grid.names.geographic else system_of(grid.coords, *grid.names[:2])
    if placing is None or not placing[0].is_projected:
        return areas
    import pyproj

    system, scale = placing
    lon, lat = moved(system, system.geodetic_crs, *(scale * grid.xy.T))
    return areas / pyproj.Proj(system).get_factors(lon, lat).areal_scale


def _box_area(grid: Grid, width: Array, south: Array, north: Array) -> Array:
    """Return the areas of boxes: R² Δλ |sin φ₂ − sin φ₁| on the sphere, and Δx Δy on a plane."""
    if not grid.names.geographic:
        return _on_the_ground(grid, width * np.abs(north - south))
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
        return _box_area(grid, east - west, south, north)
    points = _in_space(grid.points).reshape(*grid.shape, 3)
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
    return _on_the_ground(grid, np.linalg.norm(np.cross(steps[0], steps[1]), axis=-1).ravel())


def _warn_if_stretched(grid: Grid) -> None:
    """Warn if a grid of few rows or columns has long, thin cells, as picked from a finer grid."""
    if grid.names.geographic and grid.rectilinear and 2 <= min(grid.shape) <= 3:
        x, y = grid.xy.T
        width, height = (np.median(np.diff(_sides(z), axis=0)) for z in (geometry.unwrap(x), y))
        if max(width, height) >= 4 * min(width, height):
            warn(
                f"cells are taken to be {width:g}° by {height:g}°. If rows or columns were picked "
                "from a finer grid, that is too large: pass `weights`."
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


def handed_over(areas: Array, points: Array, seen: Array, gaps: Array) -> Array:
    """Add the (region, cell) areas of the `gaps` to those of the nearest cells that are `seen`.

    Cells that are equally near share alike. Unlike scaling up the area that was seen, this holds
    where gaps gather in a warm or a cold part, as ice does.
    """
    points = np.nan_to_num(points)
    tree = KDTree(points[seen], balanced_tree=False, compact_nodes=False)
    distance, nearest = tree.query(points[gaps], _MOST_TIES)
    tied = distance <= _TIE * distance[:, :1]
    gap = tied.nonzero()[0]
    shares = sparse.csr_array(
        (1 / tied.sum(axis=1)[gap], (gap, nearest[tied])), (len(tied), tree.n)
    )
    enlarged = areas * seen
    enlarged[:, seen] += areas[:, gaps] @ shares
    return enlarged
