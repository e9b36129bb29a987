"""Geometry on a spherical Earth, in km."""

import numpy as np
from numpy.typing import ArrayLike

from xvae_xr._util import Array

EARTH_RADIUS = 6371.0  # km, the mean radius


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


def polygon_area(lon: Array, lat: Array) -> Array:
    """Return the area in km² of spherical polygons whose vertices run along the last axis.

    Each is a fan of triangles. That of unit vectors a, b and c has the spherical excess E, where
    tan(E / 2) = a · (b × c) / (1 + a · b + b · c + c · a) (Van Oosterom and Strackee, 1983).
    """
    corners = to_points(lon, lat) / EARTH_RADIUS
    a = corners[..., :1, :]
    b = corners[..., 1:-1, :]
    c = corners[..., 2:, :]
    volume = np.sum(a * np.cross(b, c), axis=-1)
    excess = 2 * np.arctan2(volume, 1 + np.sum(a * b + b * c + c * a, axis=-1))
    return EARTH_RADIUS**2 * np.abs(excess.sum(axis=-1))
