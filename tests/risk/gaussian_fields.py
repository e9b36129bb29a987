"""Gaussian fields around a hill, and their hotspots by brute force."""

from typing import Any

import numpy as np
import xarray as xr
from scipy.spatial.distance import cdist

from xvae_xr._util import Array


def gaussian_law(side: int, reach: float, rng: np.random.Generator, relief: float = 1) -> Any:
    """Return a function that draws (member, y, x) fields around a hill of 4.5 sd in a plain of −4.

    Their correlation falls by e within `reach` cells. With no `relief`, every mean is 2.2 sd.
    """
    xy = np.indices((side, side)).reshape(2, -1).T
    root = np.linalg.cholesky(np.exp(-cdist(xy, xy) / reach)).astype("f4")
    away = cdist([rng.uniform(0.3, 0.7, 2) * (side - 1)], xy)[0] / max(side, 12)
    mean = 2.2 + relief * (8.5 * np.exp(-8 * away**2) - 6.2)
    coords = {"y": np.arange(side), "x": np.arange(side)}

    def draw(members: int) -> xr.DataArray:
        values = mean.astype("f4") + rng.standard_normal((members, side**2), "f4") @ root.T
        return xr.DataArray(values.reshape(-1, side, side), coords, ("member", "y", "x"))

    return draw


def held(spots: xr.Dataset, passing: Array) -> list[float]:
    """The shares of (member, y, x) fields in which the inner and the outer region hold."""
    inner = passing[:, spots.inner.values].all(axis=1)
    outer = ~passing[:, ~spots.outer.values].any(axis=1)
    return [inner.mean(), outer.mean()]


def largest_region(passing: Array, confidence: float) -> int:
    """The size of the largest of all sets of cells that pass together in so many members."""
    cells = passing[0].size
    codes = passing.reshape(-1, cells) @ (1 << np.arange(cells))
    holding = np.bincount(codes, minlength=1 << cells)
    for cell in range(cells):  # a member that passes in a set does so in each part of it
        halves = holding.reshape(-1, 2, 1 << cell)
        halves[:, 0] += halves[:, 1]
    return int(np.bitwise_count(np.flatnonzero(holding >= confidence * len(passing))).max())
