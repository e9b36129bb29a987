"""A sample of site pairs on which generated and observed dependence are compared."""

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.runtime import array
from xvae_xr.dependence.spatial.basis import Basis, Tiles
from xvae_xr.dependence.spatial.chi import Exceedances
from xvae_xr.dependence.spatial.zones import even_sample

LEVELS = np.array([0.8, 0.95])
_MOST_SITES = 2000


class Probe:
    """Evenly spread anchor sites, each paired with its neighbours of the given ranks.

    Tuning on these few sites costs the same whatever the size of the domain. Fields are
    (replicate, probe site).
    """

    def __init__(
        self, points: Array, ranks: list[int], knots: Array, radius: Array, device: torch.device
    ) -> None:
        ranks = [rank for rank in ranks if rank < len(points)] or [0]
        anchors = points
        if len(points) > _MOST_SITES:
            anchors = points[even_sample(points, _MOST_SITES // (len(ranks) + 1))]
        distance, paired = KDTree(points).query(anchors, 1 + np.array([0, *ranks]))
        self.sites, local = np.unique(paired, return_inverse=True)
        self._anchor, *partners = local.reshape(paired.shape).T
        self._partners = partners
        self.spacing = float(np.median(distance[:, 1]) or distance.max() or 1.0)
        self.tiles = Tiles(points[self.sites], 16, device)
        self.basis = Basis.on(self.tiles, knots, radius)

    def fields(self, values: Tensor) -> Array:
        """(slot, replicate) on the device as fields."""
        return array(self.tiles.unpack(values))

    def disagreement(self, fields: Array, ranks: int) -> Array:
        """Mean absolute difference between paired sites, for the first so many ranks."""
        columns = np.ascontiguousarray(fields.T)
        gaps = [
            np.abs(columns[partner] - columns[self._anchor]) for partner in self._partners[:ranks]
        ]
        return np.array([np.nansum(gap) / max(np.isfinite(gap).sum(), 1) for gap in gaps])

    def chi(self, fields: Array) -> Array:
        """Mean empirical χ at two levels: (level, rank)."""
        events = Exceedances(fields, LEVELS)
        above = np.packbits(events.above, -1)
        present = np.packbits(events.present, -1)
        own = above[:, self._anchor]
        joint, total = (
            np.array(
                [
                    np.bitwise_count(own & x[..., partner, :]).sum((1, 2))
                    for partner in self._partners
                ]
            )
            for x in (above, present)
        )
        return np.asarray(joint.T / np.maximum(total.T, 1))
