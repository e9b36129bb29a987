"""Which cells a shapely geometry holds, in its own coordinate system."""

from typing import Any

import numpy as np
import pyproj
import shapely

from xvae_xr._util import Array
from xvae_xr.domain.space import geometry
from xvae_xr.domain.space.grid import Grid
from xvae_xr.domain.space.systems import moved, scale_to, system_of

_WIDE = 270  # degrees: the other way round from so long an edge is under a quarter of the globe
_ROUND = 359.999  # degrees: an edge this long goes right round, as the edge of a world map does
_ASTRAY = 1.0  # km: a centre that comes back from a projection farther off has no place on that map


def cells_in(grid: Grid, shapes: Any, system: Any, what: str) -> list[Array]:
    """Return for each shape the (cell,) mask of the centres that it holds, its edge included.

    With no `system`, the shapes are in the grid's own coordinates.
    """
    x, y = grid.xy.T
    source = pyproj.CRS(4326)
    if not grid.geographic:
        if system is None:
            return [shapely.intersects_xy(shape, x, y) for shape in shapes]
        # A grid that states no system is taken to have that of the shapes, if its units suit it.
        source, scale = system_of(grid.coords, grid.names) or (
            system,
            scale_to(pyproj.CRS(system), grid.names.x, grid.length_units, y),
        )
        x, y = scale * grid.xy.T
    system = pyproj.CRS(system or source)
    if system.is_geographic:
        degrees = round(np.degrees(system.axis_info[0].unit_conversion_factor), 9)  # of a grad, 0.9
        lon, lat = degrees * moved(source, system, x, y)
        shapes = shapely.transform(shapes, lambda xy: degrees * xy)
        return [_on_the_globe(shape, lon, lat, what) for shape in shapes]

    lon, lat = moved(source, 4326, x, y)
    maps = []
    for turn in (-360, 0, 360):  # a map may run on past its edge
        xy = moved(4326, system, lon % 360 + turn, lat)
        back = geometry.to_points(*moved(system, 4326, *xy))
        astray = np.linalg.norm(back - geometry.to_points(lon, lat), axis=1) > _ASTRAY
        maps.append(np.where(astray, np.nan, xy))
    return [
        _on_the_globe(
            shapely.transform(shape, lambda xy: moved(system, 4326, *xy.T).T), lon, lat, what
        )
        if _is_torn(shape, system)
        else np.any([shapely.intersects_xy(shape, *xy) for xy in maps], axis=0)
        for shape in shapes
    ]


def _is_torn(shape: Any, system: Any) -> bool:
    """Tell whether an edge jumps across a map, as reprojecting a shape over its seam leaves it."""
    corners, ring = shapely.get_coordinates(
        shapely.get_rings(shapely.get_parts(shape)), return_index=True
    )
    along = np.linspace(corners[:-1], corners[1:], 4)[:, np.diff(ring) == 0]
    lon = np.unwrap(moved(system, 4326, *along.T)[0], period=360)
    span = np.abs(lon[:, -1] - lon[:, 0])
    return bool(((span > _WIDE) & (span < _ROUND)).any())


def _on_the_globe(shape: Any, lon: Array, lat: Array, what: str) -> Array:
    """Mark the positions that a shape in degrees holds, in whatever turn their longitudes are."""
    inside = np.zeros(len(lon), bool)
    for part in shapely.get_parts(shape if shape else None):  # an empty shape has no bounds
        outline, *holes = [_enclosed(ring, what) for ring in shapely.get_rings(part)] or [part]
        cells = np.flatnonzero((lat >= outline.bounds[1]) & (lat <= outline.bounds[3]))
        cells = cells[_in_any_turn(shapely.intersects_xy, outline, lon[cells], lat[cells])]
        for hole in holes:
            cells = cells[~_in_any_turn(shapely.contains_xy, hole, lon[cells], lat[cells])]
        inside[cells] = True
    return inside


def _in_any_turn(holds: Any, shape: Any, lon: Array, lat: Array) -> Array:
    """Test positions against a shape, at each turn of their longitudes that can lie within it."""
    west, _, east, _ = shape.bounds
    lon = lon + 360 * np.ceil((west - lon) / 360)
    return np.any([holds(shape, lon + x, lat) for x in np.arange(0, east - west + 1, 360)], axis=0)


def _enclosed(ring: Any, what: str) -> Any:
    """Return the polygon within a ring in degrees, made whole across the date line or round a pole.

    An edge that spans over 180° goes the short way if the ring shows that: it would cross itself
    otherwise, its other edges are as short, or it then runs anticlockwise round a small region.
    """
    lon, lat = shapely.get_coordinates(ring).T
    steps = np.abs(np.diff(lon))
    jumps = steps[(steps > 180) & (steps < _ROUND)]
    written = shapely.Polygon(ring)
    if not len(jumps) and written.area:
        return written
    if ring.is_simple and 360 - jumps.min(initial=360) > 2 * steps[steps <= 180].max():
        if jumps.max() <= _WIDE and np.abs(lon).max() > 180:  # as in a Pacific from 100° to 290°
            return written
        if jumps.min() <= _WIDE or ring.is_ccw:
            raise ValueError(
                f"{what} has an edge that spans {jumps.max():g}° of longitude, which may go either "
                "way round. To cross the date line, write longitudes on past 180°, as 190 for "
                "−170. To go the long way, add corners with `shapely.segmentize(polygon, 90)`."
            )
    lon = np.unwrap(lon, period=360)
    if abs(lon[-1] - lon[0]) > 180:  # it circles a pole, and holds the nearer one
        pole = np.copysign(90, np.trapezoid(lat, lon) / (lon[-1] - lon[0]))
        lon = np.r_[lon, lon[-1], lon[0]]
        lat = np.r_[lat, pole, pole]
    return shapely.Polygon(np.c_[lon, lat])
