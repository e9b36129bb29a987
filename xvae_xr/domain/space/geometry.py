"""Geometry of positions: distances on the sphere in km, rounding errors, and the edges of cells."""

from functools import reduce
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from xvae_xr._util import Array, warn
from xvae_xr.domain.axes import position_names

EARTH_RADIUS = 6371.0  # km, the mean radius

# Two labels name one place if they differ by less than both of these shares.
_OF_A_STEP = 0.005
_OF_THE_VALUE = 1e-5  # which allows for degrees that are rounded to four decimals

GAP = 1.7  # a step this many times its neighbour is no gradual change of resolution


def to_points(lon: ArrayLike, lat: ArrayLike) -> Array:
    """Convert longitudes and latitudes in degrees to (..., 3) Cartesian points in km."""
    lon = np.radians(np.asarray(lon, float) % 360)
    lat = np.radians(np.asarray(lat, float))
    axes = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return EARTH_RADIUS * np.stack(np.broadcast_arrays(*axes), axis=-1)


def to_degrees(points: Array) -> tuple[Array, Array]:
    """Convert (..., 3) Cartesian points to longitudes within ±180° and latitudes."""
    x, y, z = np.moveaxis(points, -1, 0)
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def chord(distance: ArrayLike) -> Array:
    """Convert a great-circle distance d to its chord, 2R sin(d / 2R).

    Past half the globe the chord goes on growing linearly, so that `arc` can invert it.
    """
    angle = np.asarray(distance, float) / (2 * EARTH_RADIUS)
    return (
        2 * EARTH_RADIUS * (np.sin(np.minimum(angle, np.pi / 2)) + np.maximum(angle - np.pi / 2, 0))
    )


def arc(length: ArrayLike) -> Array:
    """Convert a chord c to its great-circle distance, 2R arcsin(c / 2R). This inverts `chord`."""
    sine = np.asarray(length, float) / (2 * EARTH_RADIUS)
    return 2 * EARTH_RADIUS * (np.arcsin(np.minimum(sine, 1)) + np.maximum(sine - 1, 0))


def unwrap(lon: Array) -> Array:
    """Shift longitudes by whole turns, so that a region across the date line is contiguous."""
    ring = np.unique(lon[np.isfinite(lon)] % 360)
    gaps = np.diff(ring, append=ring[0] + 360)
    span = np.nanmax(lon) - np.nanmin(lon)
    if span <= 360 and (360 - span >= 0.99 * gaps.max() or gaps.max() < 2):
        return lon
    west = ring[(gaps.argmax() + 1) % len(ring)] - gaps.max() / 2
    unwrapped = (lon - west) % 360 + west
    return unwrapped - 360 * (np.nanmin(unwrapped) >= 180)


def polygon_area(corners: Array, *, sphere: bool) -> Array:
    """Return the areas of cells from their (cell, corner, 3) Cartesian corners, in any order.

    The corners are sorted by their bearing from the middle, and each side makes a triangle with it.
    On the sphere, that of unit vectors a, b and c has the spherical excess E, where
    tan(E / 2) = a · (b × c) / (1 + a · b + b · c + c · a) (Van Oosterom and Strackee, 1983).
    """
    middle = corners.mean(axis=1, keepdims=True)
    a = middle / np.linalg.norm(middle, axis=-1, keepdims=True) if sphere else np.array([0, 0, 1])
    spokes = corners - middle
    first = spokes[:, :1]
    bearing = np.arctan2(np.vecdot(a, np.cross(first, spokes)), np.vecdot(first, spokes))
    b = np.take_along_axis(
        corners / EARTH_RADIUS if sphere else spokes, bearing.argsort(axis=1)[..., None], axis=1
    )
    c = np.roll(b, -1, axis=1)
    volume = np.vecdot(a, np.cross(b, c))
    if not sphere:
        return np.abs(volume.sum(axis=1)) / 2
    excess = 2 * np.arctan2(volume, 1 + np.sum(a * b + b * c + c * a, axis=-1))
    return EARTH_RADIUS**2 * np.abs(excess.sum(axis=1))


def rounding_of(labels: Array) -> float:
    """Return the distance within which two labels along an axis name the same place."""
    gaps = np.diff(np.sort(labels))
    step = np.quantile(gaps, 0.9, method="lower") if len(gaps) else np.inf
    return float(min(_OF_A_STEP * step, _OF_THE_VALUE * max(np.abs(labels).max(), 10)))


def without_doubled_rows(source: Any) -> Any:
    """Merge the rows or columns whose coordinates differ only by rounding, and warn of them.

    xarray makes such pairs when it joins files of single and of double precision.
    """
    for dim, index in source.indexes.items():
        if index.dtype.kind != "f" or len(index) < 3 or dim not in source.dims:
            continue
        order = np.argsort(index.values)
        new = ~(np.diff(index.values[order], prepend=-np.inf) < rounding_of(index.values))
        if new.all() or dim not in position_names(source.coords.variables):
            continue
        warn(
            f"{dim!r} has labels that differ only by rounding, such as {index[order[~new][0]]:.10g}"
            ", as if files of other precisions were joined. Each such set is merged into one."
        )
        group = np.split(order, np.flatnonzero(new)[1:])
        source = _merged(source, dim, sorted(group, key=min))
    return source


def _merged(source: Any, dim: Any, groups: list[Array]) -> Any:
    """Merge each group of indices along `dim` into one, taking the first value that is not NaN."""
    picks = [
        {dim: [rows[min(k, len(rows) - 1)] for rows in groups]}
        for k in range(max(map(len, groups)))
    ]

    def merge(data: xr.DataArray) -> xr.DataArray:
        values = reduce(xr.Variable.fillna, map(data.variable.isel, picks))
        return data.isel(picks[0]).copy(data=values.data)

    if isinstance(source, xr.DataArray):
        return merge(source)
    fields = {name: merge(data).variable for name, data in source.items() if dim in data.dims}
    return source.isel(picks[0]).assign(fields)


def edges(centres: Array) -> Array:
    """Return the n + 1 edges of cells, halfway between their n sorted centres."""
    middle = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middle[0]], middle, [2 * centres[-1] - middle[-1]]])


def cell_sides(centres: Array) -> tuple[Array, Array]:
    """Return the lower and the upper side of each cell along an axis, from the sorted centres.

    No cell grows across a gap that a selection left, or varies with the rounding of its centre.
    """
    steps = np.diff(centres)
    distinct = np.r_[True, steps > 1e-3 * np.quantile(steps, 0.75)]
    if not distinct.all():  # joined files whose coordinates differ in their last digits
        lower, upper = cell_sides(centres[distinct])
        distinct_index = np.cumsum(distinct) - 1
        return lower[distinct_index], upper[distinct_index]
    ratio = steps[1:] / steps[:-1]
    run = np.cumsum(np.r_[True, np.maximum(ratio, 1 / ratio) > GAP])
    ordinary = np.flatnonzero((np.bincount(run)[run] >= 3) | (steps < GAP * steps.min()))
    if (regular := _unrounded(centres, steps[ordinary].mean())) is not None:
        return regular
    rank = np.searchsorted(ordinary, np.arange(len(steps)))
    after = steps[ordinary[rank.clip(max=len(ordinary) - 1)]]
    before = steps[ordinary[(rank - 1).clip(0)]]
    gap = ~np.isin(np.arange(len(steps)), ordinary)
    above, below = (np.where(gap, np.minimum(side, steps), steps) / 2 for side in (before, after))
    return centres - np.r_[above[0], below], centres + np.r_[above, below[-1]]


def _unrounded(centres: Array, step: float) -> tuple[Array, Array] | None:
    """Return the sides of evenly spaced cells if the centres are a rounding of those, else None."""
    precision = float(np.spacing(np.float32(np.abs(centres).max())))
    quanta = [
        q
        for q in 10.0 ** -np.arange(1, 6)
        if np.abs(np.round(centres / q) * q - centres).max() <= precision
    ]
    place = np.r_[0, np.cumsum(np.round(np.diff(centres) / step))]
    slope, first = np.polyfit(place, centres, 1)
    misfit = np.abs(first + slope * place - centres).max()
    if not 1e-9 * step < misfit <= min(0.75 * max(quanta, default=0) + precision, 0.2 * step):
        return None
    return first + slope * (place - 0.5), first + slope * (place + 0.5)
