"""A block-sparse layout for sites × centres matrices with compact support.

Sites are grouped into small, compact tiles, and each tile lists the few centres that
reach it. A sparse product then becomes one batched dense product, which is fast on
any device and grows linearly with the domain.
"""

from dataclasses import dataclass

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.runtime import DTYPE, tensor
from xvae_xr.dependence.spatial.zones import bisect


def _parted(points: Array, groups: list[Array]) -> list[Array]:
    """Cut in two the groups that straddle a wide gap, such as land; a tenth of them at most.

    Such a tile lists the centres of both sides, and every list is as long as the longest.
    """
    width = np.array([np.ptp(points[group], axis=0).max() for group in groups])
    parted = list(groups)
    for index in np.argsort(-width, kind="stable")[: len(groups) // 10]:
        group = groups[index]
        gaps = np.diff(np.sort(points[group], axis=0), axis=0)
        if len(gaps) and gaps.max() > np.median(width) / 2:
            last, axis = np.unravel_index(gaps.argmax(), gaps.shape)
            parted[index], rest = np.split(group[np.argsort(points[group, axis])], [last + 1])
            parted.append(rest)
    return parted


class Tiles:
    """Sites in tile order. A *slot* is a place in that order; spare slots repeat a site.

    Seeded noise and the paper's encoder are laid out by slot, so their tiling must never
    change. Where nothing depends on the order, `part` makes the tiles more compact.
    """

    def __init__(
        self,
        points: Array,
        size: int,
        device: torch.device,
        dtype: torch.dtype = DTYPE,
        *,
        part: bool = False,
    ) -> None:
        groups = bisect(points, size)
        if part:  # twice, as a tile can straddle two gaps
            groups = _parted(points, _parted(points, groups))
        self.count = len(groups)
        self.size = max(map(len, groups))
        self.device = device
        self.dtype = dtype
        self.tree = KDTree(points)
        site = np.concatenate([np.resize(group, self.size) for group in groups])
        slot = np.unique(site, return_index=True)[1]
        self.tile_of_site = slot // self.size
        self.site = tensor(site, device, torch.int64)
        self.slot = tensor(slot, device, torch.int64)
        self.real = tensor(slot[site] == np.arange(len(site)), device, torch.bool)
        self.points = tensor(points[site], device, dtype).reshape(self.count, self.size, -1)

    def pack(self, fields: Array) -> Tensor:
        """(replicate, site) to (slot, replicate), with NaN in the spare slots."""
        values = tensor(fields, self.device, self.dtype).T[self.site]
        return values.masked_fill_(~self.real[:, None], torch.nan)

    def unpack(self, values: Tensor) -> Tensor:
        """(slot, replicate) to (replicate, site)."""
        return values.index_select(0, self.slot).T

    def cover(self, centres: Array, reach: Array | float) -> "Cover":
        """List for each tile the centres within `reach` of a site, and each site's nearest."""
        reached = self.tree.query_ball_point(centres, reach, return_sorted=False)
        site = np.concatenate([*reached, np.arange(self.tree.n)]).astype(np.int64)
        centre = np.repeat(np.arange(len(centres)), [len(sites) for sites in reached])
        centre = np.concatenate([centre, KDTree(centres).query(self.tree.data)[1]])
        tile, centre = np.divmod(
            np.unique(self.tile_of_site[site] * len(centres) + centre), len(centres)
        )
        counts = np.bincount(tile)
        column = np.arange(counts.max())
        listed = column < counts[:, None]
        index = centre[(np.cumsum(counts) - counts)[:, None] + column * listed]
        lists = tensor(index, self.device, torch.int64), tensor(listed, self.device, torch.bool)
        return Cover(self, *lists, len(centres), int(np.bincount(site).max()))


@dataclass(frozen=True)
class Cover:
    """The centres that reach each tile. Spare columns repeat the tile's first centre."""

    tiles: Tiles
    index: Tensor  # (tile, column)
    listed: Tensor  # (tile, column), False in the spare columns
    centres: int
    depth: int  # no site is reached by more centres than this

    def closeness(self, centres: Tensor, radius: Tensor) -> Tensor:
        """(1 − distance / radius)₊ as (tile, site in tile, column).

        A site that nothing reaches keeps a trace of its nearest centre, so weights can
        always be normalised.
        """
        near = centres[self.index] / radius[self.index, None]
        inverse = radius.reciprocal()[self.index][:, None, :]
        squared = sum(
            (self.tiles.points[:, :, axis, None] * inverse - near[:, None, :, axis]).square()
            for axis in range(centres.shape[1])
        )
        ratio = torch.sqrt(squared + inverse.new_tensor(1e-12))
        ratio = ratio.masked_fill(~self.listed[:, None, :], torch.inf)
        nearest = ratio == ratio.amin(-1, keepdim=True)
        return torch.maximum(1 - ratio, 1e-4 * nearest.to(ratio.dtype))

    def gather(self, values: Tensor) -> Tensor:
        """(..., centre, replicate) to (..., tile, column, replicate)."""
        return values.index_select(-2, self.index.flatten()).unflatten(-2, self.index.shape)

    def scatter(self, values: Tensor) -> Tensor:
        """Sum (..., tile, column, replicate) into (..., centre, replicate)."""
        total = values.new_zeros(*values.shape[:-3], self.centres, values.shape[-1])
        return total.index_add(-2, self.index.flatten(), values.flatten(-3, -2))
