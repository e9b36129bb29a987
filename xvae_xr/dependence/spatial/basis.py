"""The Wendland basis ω, and the mixture S = Σ ω^(1/α) z that it defines.

Tensors over sites are (group, slot, replicate) and tensors over knots are
(group, knot, replicate). The replicates of one group share α and γ.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import threshold

from xvae_xr._util import Array
from xvae_xr.dependence.runtime import DTYPE, tensor
from xvae_xr.dependence.spatial.tiles import Cover, Tiles

NO_WEIGHT = -1e4  # stands for log 0, and keeps gradients finite

# Factors of the sums are shifted into these windows of log float32, chosen so that no
# product, quotient or gradient overflows or turns denormal. Float64 has eight times the room.
_WEIGHT_WINDOW = (-27.0, 25.0)
_VALUE_WINDOW = (-60.0, 35.0)
_BITS = 1 / math.log(2)


def tile_size(sites: int, knots: int) -> int:
    """Sites to a tile: about two knots' worth keeps the lists short and the products fast."""
    return min(max(2 * sites // knots, 16), 128)


class Basis:
    """Weights that sum to one at every site, from a `kernel` of the closeness (1 − d/r)₊.

    The default kernel gives Wendland's ω ∝ (1 − d/r)₊².
    """

    def __init__(
        self,
        cover: Cover,
        knots: Tensor,
        radius: Tensor,
        kernel: Callable[[Tensor], Tensor] = torch.square,
    ) -> None:
        self.cover = cover
        raw = kernel(cover.closeness(knots, radius))
        self.weight = raw / raw.sum(-1, keepdim=True)  # (tile, site in tile, column)
        self.log_weight = self.weight.clamp(min=1e-30).log().masked_fill(raw == 0, NO_WEIGHT)
        self._heaviest: dict[int, Tensor] = {}

    @classmethod
    def at(
        cls,
        points: Array,
        knots: Array,
        radius: Array,
        device: torch.device,
        dtype: torch.dtype = DTYPE,
    ) -> "Basis":
        """The basis of fixed knots at any points."""
        tiles = Tiles(points, tile_size(len(points), len(knots)), device, dtype)
        return cls.on(tiles, knots, radius)

    @classmethod
    def on(cls, tiles: Tiles, knots: Array, radius: Array) -> "Basis":
        """The basis of fixed knots at sites that are tiled already."""
        centres, reach = (tensor(values, tiles.device, tiles.dtype) for values in (knots, radius))
        return cls(tiles.cover(knots, radius), centres, reach)

    def by_site(self, most: int | None = None) -> tuple[Tensor, Tensor]:
        """Knot numbers and log weights of each slot's heaviest knots: (slot, rank)."""
        depth = min(self.cover.depth, self.weight.shape[-1], most or self.cover.depth)
        if depth not in self._heaviest:
            self._heaviest[depth] = self.log_weight.detach().topk(depth, sorted=False).indices
        column = self._heaviest[depth]
        knot = self.cover.index[:, None, :].expand_as(self.weight).gather(-1, column)
        return knot.flatten(0, 1), self.log_weight.gather(-1, column).flatten(0, 1)


class Mixture:
    """The matrix a = ω^(1/α), for α as (group,) or (group, knot)."""

    def __init__(self, basis: Basis, alpha: Tensor) -> None:
        self.basis = basis
        self.cover = basis.cover
        self._room = 8.0 if alpha.dtype == torch.float64 else 1.0
        low, high = (self._room * end for end in _WEIGHT_WINDOW)
        alpha = alpha.reshape(len(alpha), -1, 1)
        by_column = self.cover.gather(alpha).mT if alpha.shape[1] > 1 else alpha[..., None]
        log_a = basis.log_weight / by_column
        self._site_shift = log_a.detach().amax(-1, keepdim=True) - high
        shifted = log_a - self._site_shift
        self._matrix = threshold(shifted, low, low).exp() * (shifted > low)

    def log_sum(self, log_latent: Tensor, extent: float = math.inf) -> Tensor:
        """Give log S_j = log Σ_k a_kj z_k.

        If no two log z of a field differ by more than a small `extent`, one shift serves all the
        tiles, and each z is then found once.
        """
        if extent < _VALUE_WINDOW[1] - _VALUE_WINDOW[0]:
            latent, shift = self._scaled(log_latent)
            latent = self.cover.gather(latent)
            shift = shift[:, None]
        else:
            latent, shift = self._scaled(self.cover.gather(log_latent))
        return _log(self._matrix @ latent).add_(shift).add_(self._site_shift).flatten(1, 2)

    def shares(self, log_latent: Tensor, present: Tensor) -> Tensor:
        """n_k = z_k Σ_j a_kj / S_j: how many of the `present` sites each knot explains."""
        latent, _ = self._scaled(self.cover.gather(log_latent))
        sums = self._matrix @ latent
        if sums.requires_grad:  # a division's gradient would square S and overflow
            inverse = sums.log().neg().exp() * self._tiled(present)
        else:
            inverse = torch.div(self._tiled(present), sums, out=sums)
        return self.cover.scatter(latent * (self._matrix.mT @ inverse))

    def log_collect(self, log_values: Tensor) -> Tensor:
        """log Σ_j a_kj y_j, from log y. `NO_WEIGHT` leaves a site out."""
        values, shift = self._scaled(self._tiled(log_values) + self._site_shift)
        sums = self._matrix.mT @ values
        tiny = torch.finfo(sums.dtype).tiny
        partial = (sums.clamp(min=tiny).log() + shift).masked_fill(sums < tiny, NO_WEIGHT)
        flat = partial.detach().flatten(1, 2)
        top = flat.new_full((len(flat), self.cover.centres, flat.shape[-1]), NO_WEIGHT)
        top = top.scatter_reduce(1, self.cover.index.view(1, -1, 1).expand_as(flat), flat, "amax")
        total = self.cover.scatter((partial - self.cover.gather(top)).clamp(min=-40).exp())
        return total.clamp(min=math.exp(-40)).log() + top

    def _tiled(self, values: Tensor) -> Tensor:
        return values.unflatten(1, (self.cover.tiles.count, self.cover.tiles.size))

    def _scaled(self, log_values: Tensor) -> tuple[Tensor, Tensor]:
        """exp(log_values − shift) and the shift, which is set by each tile's maximum."""
        low, high = (self._room * end for end in _VALUE_WINDOW)
        shift = log_values.detach().amax(-2, keepdim=True) - high
        bits = torch.add(shift * -_BITS, log_values, alpha=_BITS)  # exp2 is the quicker
        return threshold(bits, low * _BITS, low * _BITS).exp2(), shift


def _log(values: Tensor) -> Tensor:
    return values.log() if values.requires_grad else values.log_()
