"""A grid's cells laid out so that neighbours on the ground are neighbours in an array."""

from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xvae_xr._util import Array
from xvae_xr.domain.space import geometry
from xvae_xr.domain.space.areas import repeated_cells
from xvae_xr.domain.space.grid import Grid

_MOST_COPIES = 5  # where a halo meets a fold; a position that more cells repeat is a fill value
_TOUCHING = 1.2  # steps by which two sides may miss; with a whole cell between, they miss by √2


class Adjacency(NamedTuple):
    """A grid's cell numbers in rows and columns, with −1 in gaps, and the pairs across a seam."""

    layout: Array
    seam: Array  # (2, pair) cells that touch on the ground, though not in the layout
    repeated: Array  # (2, pair) as `repeated_cells` gives them

    @classmethod
    def of(cls, grid: Grid) -> "Adjacency":
        """Lay out a grid's cells, sorted if it is rectilinear, and find its gaps and seams."""
        if len(grid.dims) != 2:
            raise ValueError(
                "objects need a grid of two dimensions, in which cells touch. For stations or a "
                "lone series, use `heatwave_events`."
            )
        layout = np.arange(grid.size).reshape(grid.shape)
        for axis, coord in enumerate(grid.centres if grid.rectilinear else ()):
            along = grid.dims.index(coord.dims[0])
            centres = coord.values
            if grid.geographic and axis == 0:
                centres = geometry.unwrap(centres)
            order = np.argsort(centres, kind="stable")
            steps = np.diff(centres[order])
            beside = np.maximum(np.r_[0, steps[:-1]], np.r_[steps[1:], 0])
            gaps = 1 + np.flatnonzero((steps > geometry.GAP * beside) & (beside > 0))
            layout = np.insert(layout.take(order, along), gaps, -1, along)
        repeated = repeated_cells(grid)
        filler = np.bincount(repeated[1])[repeated[1]] > _MOST_COPIES
        placed = np.setdiff1d(grid.placed, repeated[:, filler])
        repeated = repeated[:, ~filler]
        framed = np.pad(np.where(np.isin(layout, placed), layout, -1), 1, constant_values=-1)
        seams = _across_rims(grid, framed), _across_halos(grid, framed, repeated)
        return cls(layout, np.concatenate(seams, axis=1), repeated)


def _across_rims(grid: Grid, framed: Array) -> Array:
    """Pair the cells on the layout's rim that face each other, as round a globe or at a fold.

    Two do if one more step outwards takes each to the other.
    """
    sides = []
    for rows in (framed, framed[::-1], framed.T, framed.T[::-1]):
        on_rim = (rows[:-2] < 0) & (rows[1:-1] >= 0) & (rows[2:] >= 0)
        sides.append([rows[1:-1][on_rim], rows[2:][on_rim]])
    cells, inner = np.concatenate(sides, axis=1)
    here = grid.points[cells]
    outwards = here - grid.points[inner]
    miss, other = KDTree(np.c_[here, here + outwards]).query(np.c_[here + outwards, here])
    step = np.linalg.norm(outwards, axis=1)
    return np.array([cells, cells[other]])[:, miss < _TOUCHING * np.minimum(step, step[other])]


def _across_halos(grid: Grid, framed: Array, repeated: Array) -> Array:
    """Pair each copy of a repeated cell with the neighbours of all its copies, masked or not."""
    pairs = np.concatenate([[x[:-1].ravel(), x[1:].ravel()] for x in (framed, framed.T)], axis=1)
    pairs = pairs[:, (pairs >= 0).all(axis=0) & np.isin(pairs, repeated).any(axis=0)]
    first = np.arange(grid.size)
    first[repeated[0]] = repeated[1]
    place = sparse.eye_array(grid.size, format="csr")[first]
    touching = sparse.csr_array((np.ones(pairs.shape[1]), tuple(first[pairs])), place.shape)
    return np.c_[repeated, np.array((place @ touching @ place.T).nonzero())]
