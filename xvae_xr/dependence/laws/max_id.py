"""Closed forms of the max-id process, in float64."""

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.laws import stable
from xvae_xr.dependence.laws.marginal import Marginal, growth
from xvae_xr.dependence.runtime import array, stream, tensor
from xvae_xr.dependence.spatial.basis import NO_WEIGHT, Basis, Mixture
from xvae_xr.dependence.spatial.tiles import Tiles

_CPU = torch.device("cpu")
_GAUSSIAN_REACH = 6.0  # in radii, where the weight is down to e^−36


def reach_of(radius: Array, gaussian: bool) -> Array:
    """How far each knot's weight is taken to extend."""
    return radius * (_GAUSSIAN_REACH if gaussian else 1)


class MaxId:
    """The process at some points. Values are log v = log(x/τ)/α₀, as (replicate, point)."""

    def __init__(
        self, points: Array, knots: Array, radius: Array, alpha: float, gamma: Array, gaussian: bool
    ) -> None:
        self._tiles = Tiles(points, 64, _CPU, torch.float64)
        reach = reach_of(radius, gaussian)
        cover = self._tiles.cover(knots, reach)
        kernel = _gaussian if gaussian else torch.square
        self._basis = Basis(cover, _double(knots), _double(reach), kernel)
        self._alpha = _double([alpha])
        self._untilted = _double(gamma) == 0
        self._log_tilt = alpha * _double(gamma).log()
        self._marginal = Marginal(self._basis, self._alpha, self._log_tilt[None])
        self._knot, self._log_weight = (x[self._tiles.slot] for x in self._basis.by_site())

    def simulate(self, seed: int, factors: Array) -> tuple[Array, Array]:
        """Independent replicates, and their log S. `factors` multiplies every γ in each."""
        generator = stream(_CPU, seed, 20)
        log_tilt = self._log_tilt[None, :, None] + self._alpha * _double(factors).log()
        latent = stable.sample(self._alpha, log_tilt, generator)
        log_sum = self._tiles.unpack(Mixture(self._basis, self._alpha).log_sum(latent)[0])
        noise = -torch.empty_like(log_sum).exponential_(generator=generator).log()
        return array(log_sum + noise), array(log_sum)

    def score(self, log_v: Array) -> Array:
        """Gumbel scores under each point's margin."""
        return array(self._tiles.unpack(self._marginal.score(self._tiles.pack(log_v)[None])[0]))

    def quantile(self, score: Array) -> Array:
        """The inverse of `score`."""
        packed = self._tiles.pack(score)[None]
        return array(self._tiles.unpack(self._marginal.solve(packed, steps=40)[0]))

    def joint_cdf(self, log_v: Array) -> Array:
        """exp{−Σ_k [(γ_k + Σ_j a_kj/v_j)^α − γ_k^α]} for each replicate."""
        inverse = (-self._tiles.pack(log_v)).nan_to_num(NO_WEIGHT, -NO_WEIGHT, NO_WEIGHT)
        load = Mixture(self._basis, self._alpha).log_collect(inverse[None])[0].T
        return array(torch.exp(-self._term(load, self._log_tilt).sum(-1)))

    def chi(self, level: float) -> Array:
        """χ(u) between the first point and every point."""
        score = np.full((1, len(self._knot)), -np.log(-np.log(level)))
        load = self._log_weight / self._alpha - _double(self.quantile(score)).T
        first = self._of_first(load, NO_WEIGHT)
        log_tilt = self._log_tilt[self._knot]
        both = torch.logaddexp(first, load)
        one, other, joint = (self._term(x, log_tilt) for x in (first, load, both))
        return array(1 - level + level**2 * (one + other - joint).sum(-1).expm1() / (1 - level))

    def untilted_weight(self) -> Array:
        """c′: each point's weight on knots with γ = 0."""
        return array(self._untilted_weights().sum(-1))

    def limiting_chi(self) -> Array:
        """The limit of `chi`: 2 − d, written as a sum over the untilted knots in common."""
        weight = self._untilted_weights()
        share = weight / weight.sum(-1, keepdim=True).clamp(min=1e-300)
        first = self._of_first(share, 0.0)
        joined = torch.logaddexp(first.log() / self._alpha, share.log() / self._alpha)
        terms = (first + share - (self._alpha * joined).exp()).clamp(min=1e-300)
        return array(terms.masked_fill((first == 0) | (share == 0), 0).sum(-1))

    def _untilted_weights(self) -> Tensor:
        return self._log_weight.exp() * self._untilted[self._knot]

    def _of_first(self, values: Tensor, absent: float) -> Tensor:
        """The first point's `values` for the knots of every point."""
        by_knot = torch.full_like(self._log_tilt, absent)
        return by_knot.scatter_reduce(0, self._knot[0], values[0], "amax")[self._knot]

    def _term(self, log_load: Tensor, log_tilt: Tensor) -> Tensor:
        """(γ + load)^α − γ^α."""
        tilted = log_tilt.exp() * growth(log_load - log_tilt / self._alpha, self._alpha)
        return torch.where(log_tilt.isinf(), (self._alpha * log_load).exp(), tilted)


def _double(values: object) -> Tensor:
    return tensor(np.asarray(values), _CPU, torch.float64)


def _gaussian(closeness: Tensor) -> Tensor:
    return torch.exp(-(_GAUSSIAN_REACH * (1 - closeness)).square()) * (closeness > 0)
