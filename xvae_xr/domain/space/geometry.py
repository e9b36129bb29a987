"""Geometry of positions: points on the sphere in km, rounding errors, and the edges of cells."""

from typing import Any

import numpy as np
import pandas as pd

from xvae_xr._util import Array, warn
from xvae_xr.domain.axes import position_names

EARTH_RADIUS = 6371.0  # km, the mean radius

# Two labels name one place if they differ by less than both of these shares.
_OF_A_STEP = 0.005
_OF_THE_VALUE = 1e-5  # which allows for degrees that are rounded to four decimals

GAP = 1.7  # a step this many times its neighbour is no gradual change of resolution


def to_points(lon: Array, lat: Array) -> Array:
    """Convert longitudes and latitudes in degrees to (..., 3) Cartesian points in km."""
    lon, lat = np.radians([lon % 360, lat], dtype=float)
    axes = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    return EARTH_RADIUS * np.stack(axes, axis=-1)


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
        groups = sorted(np.split(order, np.flatnonzero(new)[1:]), key=min)
        # Each set takes its least label, and the first of its values that is not NaN.
        layers = [
            source.isel({dim: [rows[k % len(rows)] for rows in groups]})
            for k in range(max(map(len, groups)))
        ]
        source = layers[0]
        for layer in layers[1:]:
            source = source.copy(data=source.fillna(layer.drop_vars(dim)))
    return source


def edges(centres: Array) -> Array:
    """Return the n + 1 edges of cells, halfway between their n sorted centres."""
    padded = np.pad(centres, 1, "reflect", reflect_type="odd")
    return (padded[1:] + padded[:-1]) / 2


def cell_sides(positions: Array) -> Array:
    """Return the (2, cell) lower and upper sides of cells, from their positions along one axis.

    No cell grows across a gap that a selection left, or varies with the rounding of its centre.
    """
    centres, index = np.unique(positions, return_inverse=True)
    steps = np.diff(centres)
    distinct = np.r_[True, steps > 1e-3 * np.quantile(steps, 0.75)]
    if not distinct.all():  # joined files whose coordinates differ in their last digits
        return cell_sides(centres[distinct])[:, np.cumsum(distinct)[index] - 1]
    ratio = steps[1:] / steps[:-1]
    run = np.cumsum(np.r_[True, np.maximum(ratio, 1 / ratio) > GAP])
    ordinary = pd.Series(steps).where((np.bincount(run)[run] >= 3) | (steps < GAP * steps.min()))
    sides = _unrounded(centres, ordinary.mean())
    if sides is None:  # a cell beside a gap reaches as far as the nearest ordinary step suggests
        above = np.minimum(ordinary.ffill().bfill(), steps)
        below = np.minimum(ordinary.bfill().ffill(), steps)
        sides = centres + np.array([-np.r_[above[:1], below], np.r_[above, below[-1:]]]) / 2
    return sides[:, index]


def _unrounded(centres: Array, step: float) -> Array | None:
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
    return first + slope * np.add.outer([-0.5, 0.5], place)
