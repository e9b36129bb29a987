"""The Wendland basis ω, and the mixture S = Σ ω^(1/α) z that it defines, as block-sparse matrices.

Sites are grouped into small, compact tiles, and each tile lists the few knots that reach it.
A sparse product then becomes one batched dense product, which is fast on any device and grows
linearly with the domain.

Tensors over sites are (group, slot, replicate) and tensors over knots are
(group, knot, replicate). The replicates of one group share α and γ.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.sparse import csr_array
from scipy.spatial import KDTree
from torch import Tensor
from torch.nn.functional import threshold

from xvae_xr._util import Array
from xvae_xr.dependence.runtime import array, select, tensor
from xvae_xr.dependence.spatial.knots import within
from xvae_xr.dependence.spatial.zones import bisect

NO_WEIGHT = -1e4  # stands for log 0, and keeps gradients finite
_TRACE = 1e-4  # the closeness of a site that nothing reaches to its nearest centre

# Factors of the sums are shifted into these windows of log float32, chosen so that no
# product, quotient or gradient overflows or turns denormal. Float64 has eight times the room.
_WEIGHT_WINDOW = np.array([-27.0, 25.0])
_VALUE_WINDOW = np.array([-60.0, 35.0])
_NEGLIGIBLE = -40  # the log of a term that is lost in a sum whose largest term is one
_BITS = 1 / math.log(2)


def tile_size(sites: int, knots: int) -> int:
    """Return the number of sites in a tile: two knots' worth, so that it lists few knots."""
    return min(max(2 * sites // knots, 16), 128)


def _parted(points: Array, groups: list[Array]) -> list[Array]:
    """Split the tiles that straddle a wide gap, such as land, looking only at the widest tenth.

    Such a tile lists the centres of both sides, and every list is as long as the longest. On three
    separate seas, splitting them takes a quarter off the cost of a product.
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
    """The sites, ordered by tile. A *slot* is a place in that order; spare slots repeat a site.

    Seeded noise and the paper's encoder are laid out by slot, so their tiling must never
    change. Where nothing depends on the order, `part` makes the tiles more compact.
    """

    def __init__(
        self,
        points: Array,
        size: int,
        device: torch.device,
        dtype: type = np.float32,
        *,
        part: bool = False,
    ) -> None:
        groups = bisect(points, size)
        if part:  # twice, as a tile can straddle two gaps
            groups = _parted(points, _parted(points, groups))
        size = max(map(len, groups))
        self.device = device
        self.dtype = dtype
        self.tree = KDTree(points)
        site = np.concatenate([np.resize(group, size) for group in groups])
        slot = np.unique(site, return_index=True)[1]
        self.tile_of_site = slot // size
        self.site = tensor(site, device, int)
        self.slot = tensor(slot, device, int)
        self._spare = tensor(slot[site] != np.arange(len(site)), device, bool)
        self.points = tensor(points[site], device, dtype).reshape(len(groups), size, -1)

    def pack(self, fields: Array) -> Tensor:
        """Turn (replicate, site) fields into a (slot, replicate) tensor, NaN in spare slots."""
        values = tensor(fields.T, self.device, self.dtype).index_select(0, self.site)
        return values.masked_fill_(self._spare[:, None], torch.nan)

    def unpack(self, values: Tensor) -> Tensor:
        """Turn a (slot, replicate) tensor back into (replicate, site), undoing `pack`."""
        return values.index_select(0, self.slot).T

    def apply(self, function: Callable[[Tensor], Tensor], fields: Array) -> Array:
        """Apply a function of (1, slot, replicate) tensors to (replicate, site) fields."""
        return array(self.unpack(function(self.pack(fields)[None])[0]))


class Cover:
    """Lists for each tile the centres that are within `reach` of, or nearest to, any of its sites.

    `index` is (tile, column), and its spare columns repeat the tile's first centre. No site is
    reached by more than `depth` centres.
    """

    def __init__(self, tiles: Tiles, centres: Array, reach: Array) -> None:
        centre, site = within(tiles.tree, centres, reach)
        site = np.r_[site, : tiles.tree.n]
        centre = np.r_[centre, KDTree(centres).query(tiles.tree.data)[1]]
        lists = csr_array((np.ones_like(site), (tiles.tile_of_site[site], centre)))
        counts = np.diff(lists.indptr)
        column = np.arange(counts.max())
        listed = column < counts[:, None]
        index = lists.indices[lists.indptr[:-1, None] + column * listed]
        self.tiles = tiles
        self.index = tensor(index, tiles.device, int)
        self.centres = len(centres)
        self.depth = int(np.bincount(site).max())
        # Added to the squared distances, this puts the spare columns beyond all reach.
        self._padding = tensor(np.where(listed, 1e-12, 1e30)[:, None], tiles.device)

    def closeness(self, centres: Tensor, radius: Tensor) -> Tensor:
        """Return (1 − distance / radius)₊ for each site and listed centre: (tile, site, column).

        A site that nothing reaches keeps a trace of its nearest centre, so weights can
        always be normalised.
        """
        near = centres[self.index] / radius[self.index, None]
        inverse = radius.reciprocal()[self.index][:, None]
        squared = sum(
            (self.tiles.points[:, :, axis, None] * inverse - near[:, None, :, axis]).square()
            for axis in range(centres.shape[1])
        )
        ratio = (self._padding + squared).sqrt()
        trace = _TRACE * (ratio == ratio.amin(-1, keepdim=True))
        return (1 - trace - ratio).relu() + trace

    def gather(self, values: Tensor) -> Tensor:
        """Copy (..., centre, replicate) values to the tiles: (..., tile, column, replicate)."""
        return select(values, -2, self.index.flatten()).unflatten(-2, self.index.shape)

    def scatter(self, values: Tensor) -> Tensor:
        """Sum (group, tile, column, replicate) values over tiles, to (group, centre, replicate)."""
        index = self.index.flatten()
        terms = values.flatten(1, 2).movedim(1, 0)  # sums along the first axis are the quickest
        total = terms.new_zeros(self.centres, *terms.shape[1:])
        if values.is_cpu:
            return total.index_add(0, index, terms).movedim(0, 1)
        # On a card, `index_add` adds in no fixed order.
        return total.index_put((index,), terms, True).movedim(0, 1)


class Basis:
    """The knots' weights ω at each site, which sum to one there.

    They are proportional to a `kernel` of the closeness (1 − d/r)₊, for distance d and radius r.
    The default gives Wendland's (1995) function (1 − d/r)₊², as in the paper.
    """

    def __init__(
        self,
        cover: Cover,
        knots: Tensor,
        radius: Tensor,
        kernel: Callable[[Tensor], Tensor] = torch.square,
    ) -> None:
        self.cover = cover
        self.tiles = cover.tiles
        raw = kernel(cover.closeness(knots, radius))
        weight = raw / raw.sum(-1, keepdim=True)  # (tile, site in tile, column)
        self.log_weight = threshold((weight + 1e-35).log(), -70, NO_WEIGHT)
        self._heaviest: dict[int, Tensor] = {}

    @classmethod
    def at(cls, points: Array, knots: Array, radius: Array, device: torch.device) -> "Basis":
        """Tile the (site, axis) points, and evaluate the basis of fixed knots there."""
        return cls.on(Tiles(points, tile_size(len(points), len(knots)), device), knots, radius)

    @classmethod
    def on(cls, tiles: Tiles, knots: Array, radius: Array) -> "Basis":
        """Evaluate the basis of fixed knots at sites that are already tiled."""
        centres, reach = (tensor(x, tiles.device) for x in (knots, radius))
        return cls(Cover(tiles, knots, radius), centres, reach)

    def by_site(self, most: int | None = None) -> tuple[Tensor, Tensor]:
        """Return the indices and log weights of each slot's `most` heaviest knots: (slot, rank)."""
        depth = min(self.cover.depth, self.log_weight.shape[-1], most or self.cover.depth)
        if depth not in self._heaviest:
            self._heaviest[depth] = self.log_weight.detach().topk(depth, sorted=False).indices
        column = self._heaviest[depth]
        knot = self.cover.index[:, None].expand_as(self.log_weight).gather(-1, column)
        return knot.flatten(0, 1), self.log_weight.gather(-1, column).flatten(0, 1)


class Mixture:
    """The matrix a_kj = ω_kj^(1/α), with its products in logs. α is (group,) or (group, knot)."""

    def __init__(self, basis: Basis, alpha: Tensor) -> None:
        self.basis = basis
        self.cover = basis.cover
        self._room = 8.0 if alpha.dtype == torch.float64 else 1.0
        low, high = self._room * _WEIGHT_WINDOW
        alpha = alpha.reshape(len(alpha), -1, 1)
        by_column = self.cover.gather(alpha).mT if alpha.shape[1] > 1 else alpha[..., None]
        log_a = basis.log_weight / by_column
        self._site_shift = log_a.detach().amax(-1, keepdim=True) - high
        self._matrix = (threshold(log_a - self._site_shift, low, -math.inf) * _BITS).exp2()

    def log_sum(self, log_latent: Tensor, extent: float = math.inf) -> Tensor:
        """Return log S_j = log Σ_k a_kj z_k at every slot j, given the log latents log z.

        `extent` bounds the difference between any two log z of a field. If it is small, one shift
        keeps all the tiles within range, and each exponential is then taken only once.
        """
        if extent < np.ptp(_VALUE_WINDOW):
            latent, shift = self._scaled(log_latent)
            latent = self.cover.gather(latent)
            shift = shift[:, None]
        else:
            latent, shift = self._scaled(self.cover.gather(log_latent))
        sums = self._matrix @ latent
        log_sums = sums.log() if sums.requires_grad else sums.log_()
        return log_sums.add_(shift).add_(self._site_shift).flatten(1, 2)

    def shares(self, log_latent: Tensor, present: Tensor) -> Tensor:
        """Return n_k = z_k Σ_j a_kj / S_j, the number of `present` sites that knot k explains."""
        latent, _ = self._scaled(self.cover.gather(log_latent))
        sums = self._matrix @ latent
        if sums.requires_grad:  # a division's gradient would square S and overflow
            inverse = sums.log().neg().exp() * self._tiled(present)
        else:
            inverse = self._tiled(present) / sums
        return self.cover.scatter(latent * (self._matrix.mT @ inverse))

    def log_collect(self, log_values: Tensor) -> Tensor:
        """Return log Σ_j a_kj y_j for every knot k, given log y. `NO_WEIGHT` leaves a site out."""
        values, shift = self._scaled(self._tiled(log_values) + self._site_shift)
        sums = self._matrix.mT @ values
        tiny = torch.finfo(sums.dtype).tiny
        by_tile = (sums.clamp(min=tiny).log() + shift).masked_fill(sums < tiny, NO_WEIGHT)
        flat = by_tile.detach().flatten(1, 2)
        top = flat.new_full((len(flat), self.cover.centres, flat.shape[-1]), NO_WEIGHT)
        top = top.scatter_reduce(1, self.cover.index.view(1, -1, 1).expand_as(flat), flat, "amax")
        total = self.cover.scatter((by_tile - self.cover.gather(top)).clamp(min=_NEGLIGIBLE).exp())
        return total.clamp(min=math.exp(_NEGLIGIBLE)).log() + top

    def _tiled(self, values: Tensor) -> Tensor:
        """Reshape (group, slot, replicate) to (group, tile, site in tile, replicate)."""
        return values.unflatten(1, (len(self.cover.index), -1))

    def _scaled(self, log_values: Tensor) -> tuple[Tensor, Tensor]:
        """Return exp(log_values − shift), and the shift, set by each tile's largest value."""
        low, high = self._room * _VALUE_WINDOW
        shift = log_values.detach().amax(-2, keepdim=True) - high
        bits = torch.add(shift * -_BITS, log_values, alpha=_BITS)  # exp2 is the quicker
        return threshold(bits, low * _BITS, low * _BITS).exp2(), shift
