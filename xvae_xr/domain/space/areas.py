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
        if not _is_lattice(grid):
            raise ValueError(
                f"the cells along {grid.dims} have no known area: they do not form a grid, and "
                "have neither cell measures with the `units` of an area nor bounds that lie round "
                "them. Pass `weights`, the area of each site, or weights=1 to count sites."
            )
        _warn_if_stretched(grid)
        areas = _from_grid(grid)
    elif np.isnan(areas).any():
        areas = np.where(np.isnan(areas), _from_grid(grid), areas)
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
    # Joining many files can give fixed variables a time dimension.
    dataset = dataset.isel(dict.fromkeys({*field.dims} - {*grid.dims}, 0), missing_dims="ignore")
    for name in names:
        if name in dataset and set(grid.dims) <= set(dataset[name].dims):
            areas = _measured(load(dataset[name]), grid)
            if areas is not None:
                break
    else:
        areas = _from_bounds(dataset, grid)
        if areas is not None and grid.rectilinear and np.allclose(areas, _from_grid(grid), 1e-4):
            return None
    if areas is None:
        return None
    attrs = {"standard_name": AREA, "units": grid.area_units}
    return xr.Variable(grid.dims, areas.reshape(grid.shape), attrs)


def _from_weights(grid: Grid, weights: Any) -> Array:
    """Check a user's `weights`, and return them as one area for each cell."""
    if isinstance(weights, xr.DataArray):
        factor = _area_factor(weights.attrs.get("units", "1"), grid) or 1.0
        weights = factor * grid.flat(load(grid.conform(weights, "`weights`")))
    if np.size(weights) not in (1, grid.size):
        raise ValueError(f"`weights` has {np.size(weights)} values for {grid.size} cells")
    areas = np.nan_to_num(np.full(grid.size, np.ravel(weights), float), posinf=-1.0)
    if (areas < 0).any() or not areas.any():
        raise ValueError("`weights` must be finite and not negative, and not all zero")
    return areas


def _area_factor(stated: Any, grid: Grid) -> float | None:
    """Return the factor from the stated units to the grid's units of area, or None."""
    if grid.geographic and re.search("rad|deg|sr", str(stated).lower()):  # a solid angle
        share = units.factor(stated, "sr")
        return share and share * geometry.EARTH_RADIUS**2
    return None if "1" in (stated, grid.area_units) else units.factor(stated, grid.area_units)


def _measured(measure: xr.Variable, grid: Grid) -> Array | None:
    """Return a file's cell measures in the grid's units, or None if their units cannot be told.

    Units that are missing, are no area's, or make the cells larger than the globe give way to the
    usual units under which the cells fit their spacing.
    """
    stated = _area_factor(measure.attrs.get("units", "1"), grid)
    areas = grid.flat(measure) * (stated or 1.0)
    if not grid.geographic or (stated and np.nansum(areas) < _LARGEST_SUM):
        return areas
    if _is_lattice(grid):
        expected = np.nanmedian(_from_grid(grid))
    else:
        expected = spacing(grid.points[grid.placed]) ** 2
    for unit in _USUAL_UNITS:
        areas = grid.flat(measure) * _area_factor(unit, grid)
        if (areas > 0).any() and _LIKELY[0] < np.median(areas[areas > 0]) / expected < _LIKELY[1]:
            return areas
    return None


def _from_bounds(dataset: xr.Dataset, grid: Grid) -> Array | None:
    """Compute the cells' areas from CF bounds, as boxes or polygons, or return None with none."""
    bounds = []
    for name, scale in zip(grid.xy_names, grid.scales, strict=True):
        stated = name in dataset and cf_attribute(dataset[name], "bounds")
        if stated not in dataset or len({*dataset[stated].dims} - {*grid.dims}) != 1:
            return None
        corners = load(dataset[stated])
        values = corners.set_dims({**grid.sizes, **corners.sizes}).values.reshape(grid.size, -1)
        bounds.append(np.where(np.abs(values) < FARTHEST, values, np.nan) * scale)
    x, y = bounds
    if x.shape[1] == 2:
        width = np.ptp(x, axis=1)
        if grid.geographic:
            width = np.where((width > 180) & (width < 360), 360 - width, width)
        return _box_area(grid, width, y.T)
    return _from_corners(grid, np.stack([x, y], axis=-1))


def _from_corners(grid: Grid, xy: Array) -> Array | None:
    """Compute the cells' areas from their (cell, corner, 2) coordinates.

    Corners that do not lie round their centre are wrong. Such a cell gets NaN, and so the area that
    the grid's spacing gives. If there is no grid, the result is None.
    """
    known = np.take_along_axis(xy, np.isfinite(xy).argmax(axis=1, keepdims=True), axis=1)
    xy = np.where(np.isnan(xy), known, xy)  # a cell with fewer corners than others is padded
    corners = _in_space(grid.embed(xy.reshape(-1, 2))).reshape(len(xy), -1, 3)
    areas = geometry.polygon_area(corners, sphere=grid.geographic)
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
    placing = system_of(grid.coords, grid.names)
    if placing is None or not placing[0].is_projected:
        return areas
    import pyproj

    system, scale = placing
    lon, lat = moved(system, system.geodetic_crs, *(scale * grid.xy.T))
    return areas / pyproj.Proj(system).get_factors(lon, lat).areal_scale


def _box_area(grid: Grid, width: Array, sides: Array) -> Array:
    """Return the areas of boxes, from their widths and their (2, cell) southern and northern sides.

    That is R² Δλ |sin φ₂ − sin φ₁| on the sphere, and Δx Δy on a plane.
    """
    if not grid.geographic:
        return _on_the_ground(grid, width * np.ptp(sides, axis=0))
    sines = np.sin(np.radians(sides.clip(-90, 90)))
    return geometry.EARTH_RADIUS**2 * np.radians(width) * np.ptp(sines, axis=0)


def _is_lattice(grid: Grid) -> bool:
    """Tell whether the grid has at least two rows and two columns, so that cells have a size."""
    return len(grid.dims) == 2 and min(grid.shape) >= 2


def _from_grid(grid: Grid) -> Array:
    """Infer the cells' areas from the spacing of their centres. Those of stations are NaN.

    On a curvilinear grid, an area is the norm of the cross product of the steps along both axes.
    """
    if not _is_lattice(grid):
        return np.full(grid.size, np.nan)
    if grid.rectilinear:
        x, y = grid.xy.T
        west, east = geometry.cell_sides(geometry.unwrap(x) if grid.geographic else x)
        return _box_area(grid, east - west, geometry.cell_sides(y))
    points = _in_space(grid.points).reshape(*grid.shape, 3)
    steps = []
    for axis in (0, 1):
        before = np.diff(points, axis=axis, prepend=np.nan)
        after = np.diff(points, axis=axis, append=np.nan)
        near, far = (np.linalg.norm(x, axis=-1, keepdims=True) for x in (before, after))
        # Beside a gap or an edge, the other neighbour alone gives a cell's size.
        first = ~(far < geometry.GAP * near) & (near > 0)
        second = ~(near < geometry.GAP * far) & (far > 0)
        both = before + after  # it cuts the corner, so it gives the direction and not the length
        both *= (near + far) / 2 / np.linalg.norm(both, axis=-1, keepdims=True).clip(1e-300)
        steps.append(np.where(first, before, np.where(second, after, both)))
    return _on_the_ground(grid, np.linalg.norm(np.cross(steps[0], steps[1]), axis=-1).ravel())


def _warn_if_stretched(grid: Grid) -> None:
    """Warn if a grid of few rows or columns has long, thin cells, as picked from a finer grid."""
    if grid.geographic and grid.rectilinear and min(grid.shape) <= 3:
        x, y = grid.xy.T
        sides = [geometry.cell_sides(geometry.unwrap(x)), geometry.cell_sides(y)]
        width, height = np.median(np.ptp(sides, axis=1), axis=1)
        if max(width, height) >= 4 * min(width, height):
            warn(
                f"cells are taken to be {width:g}° by {height:g}°. If rows or columns were picked "
                "from a finer grid, that is too large: pass `weights`."
            )


def repeated_cells(grid: Grid) -> Array:
    """Find the cells at the position of an earlier one, as 360° repeats 0°.

    The result is (2, pair), with the later cell's number above the earlier one's.
    """
    if len(grid.dims) < 2 or not grid.geographic:
        return np.empty((2, 0), int)
    # Positions are compared as whole numbers of 0.0001°, of which a full turn has 3,600,000.
    x, y = np.round(grid.xy[grid.placed].T * 1e4).astype(np.int64)
    _, first, which = np.unique(
        x % 3_600_000 + 3_600_000 * y, return_index=True, return_inverse=True
    )
    pairs = np.array([grid.placed, grid.placed[first[which]]])
    return pairs[:, pairs[0] != pairs[1]]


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
