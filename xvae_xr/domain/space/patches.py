"""Cutting a wide grid into patches that are drawn apart, and putting sites into their cells."""

import itertools
import math
from typing import TYPE_CHECKING, NamedTuple

import dask.array as da
import numpy as np

from xvae_xr._util import Array
from xvae_xr._util.arrays import beside
from xvae_xr.domain.space.grid import Sites

if TYPE_CHECKING:
    from torch import Tensor

WIDE = 2**16  # a grid with more sites than this is cut into patches
_CELLS_A_PATCH = 2**14  # 128 × 128 on a grid


class Placer:
    """Puts values at sites into their cells of a flat grid, and NaN into the others."""

    def __init__(self, cells: Array, size: int) -> None:
        self.size = size
        self.cells = cells
        self._in_order = np.array_equal(cells, np.arange(size))

    def __call__(self, values: "Tensor", target: "Tensor") -> None:
        """Write (..., site) values into the (..., cell) target."""
        if self._in_order:
            target.copy_(values)
        else:
            target.fill_(np.nan)
            target.scatter_(-1, beside(self.cells, values).long().expand_as(values), values)


class Patches(NamedTuple):
    """The chunks of a grid in C order, each with the numbers of its sites and their placer."""

    chunks: tuple[tuple[int, ...], ...]
    sites: list[Array]
    placers: list[Placer]

    @staticmethod
    def needed(sites: Sites) -> bool:
        """Tell whether there are so many sites that the grid is cut into patches."""
        return len(sites) > WIDE

    @classmethod
    def of(cls, sites: Sites) -> "Patches":
        """Cut the sites' grid into square patches if it is wide, and otherwise leave it as one."""
        shape = sites.grid.shape
        if not cls.needed(sites):
            return cls.whole(sites.cells, shape)
        side = _side(shape)
        chunks = da.core.normalize_chunks(side, shape)
        patch, within = np.divmod(np.unravel_index(sites.cells, shape), side)
        patch_of_site = np.ravel_multi_index(tuple(patch), tuple(map(len, chunks)))
        patches = cls(chunks, [], [])
        for number, sides in enumerate(itertools.product(*chunks)):
            inside = np.flatnonzero(patch_of_site == number)
            cells = np.ravel_multi_index(tuple(within[:, inside]), sides)
            patches.sites.append(inside)
            patches.placers.append(Placer(cells, math.prod(sides)))
        return patches

    @classmethod
    def whole(cls, cells: Array, shape: tuple[int, ...]) -> "Patches":
        """Make a single patch of a grid of this shape, with sites at these cells."""
        return cls(
            tuple((n,) for n in shape), [np.arange(len(cells))], [Placer(cells, math.prod(shape))]
        )

    @property
    def several(self) -> bool:
        """Tell whether there is more than one patch."""
        return len(self.sites) > 1

    @property
    def size(self) -> int:
        """Count the cells of the largest patch."""
        return self.placers[0].size


def around(sites: Sites, site: int) -> dict[str, slice]:
    """Return the slices, for `isel`, of a square of a patch's size around a site."""
    grid = sites.grid
    side = _side(grid.shape)
    middle = np.unravel_index(sites.cells[site], grid.shape)
    selection = {}
    for dim, size, index in zip(grid.dims, grid.shape, middle, strict=True):
        start = max(min(int(index) - side // 2, size - side), 0)
        selection[dim] = slice(start, start + side)
    return selection


def _side(shape: tuple[int, ...]) -> int:
    """Return the length of a patch's side, in cells, for a grid of this many dimensions."""
    return round(_CELLS_A_PATCH ** (1 / len(shape)))
