"""A grid's cells laid out so that neighbours on the ground are neighbours in an array."""

from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain.space import geometry
from xvae_xr.domain.space.geometry import GAP
from xvae_xr.domain.space.grid import Grid


class Adjacency(NamedTuple):
    """A grid's cell numbers in rows and columns, with −1 in gaps, and the pairs across a seam."""

    layout: Array
    seam: Array  # (2, pair)

    @classmethod
    def of(cls, grid: Grid) -> "Adjacency":
        """Lay out a grid's cells, sorted if it is rectilinear, and find its gaps and seams."""
        if len(grid.dims) != 2:
            raise ValueError(
                "objects need a grid of two dimensions, in which cells touch. For stations or a "
                "lone series, use `heatwave_events`."
            )
        layout = np.arange(grid.size).reshape(grid.shape)
        for name in grid.names[:2] if grid.rectilinear else ():
            coord = grid.coords[name]
            along = grid.dims.index(str(coord.dims[0]))
            centres = coord.values * grid.scales[grid.names.index(name)]
            if grid.names.geographic and name == grid.names.x:
                centres = geometry.unwrap(centres)
            order = np.argsort(centres, kind="stable")
            steps = np.diff(centres[order])
            beside = np.maximum(np.r_[0, steps[:-1]], np.r_[steps[1:], 0])
            gaps = 1 + np.flatnonzero((steps > GAP * beside) & (beside > 0))
            layout = np.insert(layout.take(order, along), gaps, -1, along)
        seams = [_seam(grid, x) for x in (layout, layout.T) if len(x) > 2]
        return cls(layout, np.concatenate([np.empty((2, 0), int), *seams], axis=1))


def _seam(grid: Grid, layout: Array) -> Array:
    """Pair the cells of the first and last rows if the grid wraps around, as a globe's does."""
    rows = layout[:, (layout[[0, 1, -1]] >= 0).all(axis=0)]
    first, second, last = grid.points[rows[[0, 1, -1]]]
    across, beside = (np.nansum(np.linalg.norm(x - first, axis=1)) for x in (last, second))
    return rows[[0, -1]] if across < GAP * beside else np.empty((2, 0), int)
