"""Cutting a wide grid into patches that are drawn apart, and putting sites into their cells."""

import math
from typing import NamedTuple

import dask.array as da
import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain.space.grid import Sites

WIDE = 2**16  # sites, above which a grid has patches
_CELLS_A_PATCH = 2**14
_LONG_RUN = 32  # sites, which are quicker to copy together than one by one


class Placer:
    """Puts values at sites into their cells of a flat grid, and NaN into the others."""

    def __init__(self, cells: Array, size: int) -> None:
        self.size = size
        self.cells = cells
        self._site = np.full(size, -1)
        self._site[cells] = np.arange(len(cells))
        self._empty = np.flatnonzero(self._site < 0)
        starts = np.flatnonzero(np.diff(cells, prepend=-2) != 1)
        self._runs = None  # of sites that follow one another in the grid too
        if len(starts) <= 1 + len(cells) // _LONG_RUN:
            self._runs = np.c_[starts, np.r_[starts, len(cells)][1:], cells[starts]].tolist()

    def __call__(self, values: Array, target: Array) -> None:
        """From (..., site) into (..., cell)."""
        if self._runs is not None:
            if len(self._empty):
                target.fill(np.nan)
            for start, end, cell in self._runs:
                target[..., cell : cell + end - start] = values[..., start:end]
        elif len(self._empty) > 2 * len(self.cells):
            target.fill(np.nan)
            for index in np.ndindex(*values.shape[:-1]):
                target[index][self.cells] = values[index]
        else:
            target[...] = values.take(self._site, axis=-1, mode="wrap")
            target[..., self._empty] = np.nan


class Patches(NamedTuple):
    """Chunks of a grid in C order, each with the numbers of its sites and their placer."""

    chunks: tuple[tuple[int, ...], ...]
    sites: list[Array]
    placers: list[Placer]

    @staticmethod
    def needed(sites: Sites) -> bool:
        """Whether the grid is wide."""
        return len(sites) > WIDE

    @classmethod
    def of(cls, sites: Sites) -> "Patches":
        """A single one unless the grid is wide."""
        shape = sites.grid.shape
        if not cls.needed(sites):
            return cls.whole(sites.cells, shape)
        side = _side(shape)
        chunks = da.core.normalize_chunks(side, shape)
        patch, within = np.divmod(np.unravel_index(sites.cells, shape), side)
        counts = tuple(map(len, chunks))
        found = cls(chunks, [], [])
        number = np.ravel_multi_index(tuple(patch), counts)
        for own, index in enumerate(np.ndindex(*counts)):
            size = [x[k] for x, k in zip(chunks, index, strict=True)]
            inside = np.flatnonzero(number == own)
            found.sites.append(inside)
            found.placers.append(
                Placer(np.ravel_multi_index(tuple(within[:, inside]), size), math.prod(size))
            )
        return found

    @classmethod
    def whole(cls, cells: Array, shape: tuple[int, ...]) -> "Patches":
        """One for these cells of a grid of this shape."""
        return cls(
            tuple((n,) for n in shape), [np.arange(len(cells))], [Placer(cells, math.prod(shape))]
        )

    @property
    def several(self) -> bool:
        """Whether the grid is cut at all."""
        return len(self.sites) > 1

    @property
    def size(self) -> int:
        """The cells of the largest."""
        return self.placers[0].size


def around(sites: Sites, site: int) -> dict[str, slice]:
    """The selection of about a patch's worth of cells around a site."""
    grid = sites.grid
    side = _side(grid.shape)
    middle = np.unravel_index(sites.cells[site], grid.shape)
    starts = np.maximum(
        np.minimum(np.subtract(middle, side // 2), np.subtract(grid.shape, side)), 0
    )
    return {
        dim: slice(start, start + side)
        for dim, start in zip(grid.dims, starts.tolist(), strict=True)
    }


def _side(shape: tuple[int, ...]) -> int:
    return round(_CELLS_A_PATCH ** (1 / len(shape)))
