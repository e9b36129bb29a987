"""Exact simulation of the paper's max-id process, and its closed forms, in float64."""

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.laws import stable
from xvae_xr.dependence.laws.marginal import Marginal, powers
from xvae_xr.dependence.runtime import CPU, array, stream, tensor
from xvae_xr.dependence.spatial.basis import NO_WEIGHT, Basis, Cover, Mixture, Tiles

_GAUSSIAN_REACH = 6.0  # in radii, where the weight is down to e^−36
_TINY = 1e-300  # keeps a positive quantity from rounding to zero


def reach_of(radius: Array, gaussian: bool) -> Array:
    """Return the distance beyond which a knot has no weight: six radii for a Gaussian kernel."""
    return radius * (_GAUSSIAN_REACH if gaussian else 1)


class MaxId:
    """The max-id process at some points. Values are log v = log(x/τ)/α₀, as (replicate, point)."""

    def __init__(
        self, points: Array, knots: Array, radius: Array, alpha: float, gamma: Array, gaussian: bool
    ) -> None:
        self._tiles = Tiles(points, 64, CPU, float)
        reach = reach_of(radius, gaussian)
        kernel = _gaussian if gaussian else torch.square
        basis = Basis(Cover(self._tiles, knots, reach), _double(knots), _double(reach), kernel)
        self._alpha = _double([alpha])
        self._log_tilt = alpha * _double(gamma).log()
        self._mixture = Mixture(basis, self._alpha)
        self._marginal = Marginal(basis, self._alpha, self._log_tilt[None], None)
        self._knot, self._log_weight = (x[self._tiles.slot] for x in basis.by_site())
        self._untilted_weight = self._log_weight.exp() * self._log_tilt.isinf()[self._knot]

    def simulate(self, seed: int, factors: Array) -> tuple[Array, Array]:
        """Draw a replicate for each of the `factors`, which multiplies every γ: log v and log S."""
        generator = stream(CPU, seed, 20)
        log_tilt = self._log_tilt[None, :, None] + self._alpha * _double(factors).log()
        latent = stable.sample(self._alpha, log_tilt, generator)
        log_sum = self._tiles.unpack(self._mixture.log_sum(latent)[0])
        noise = -torch.empty_like(log_sum).exponential_(generator=generator).log()
        return array(log_sum + noise), array(log_sum)

    def score(self, log_v: Array) -> Array:
        """Return the Gumbel score −log(−log F) of log v under each point's margin F."""
        return self._tiles.apply(self._marginal.score, log_v)

    def quantile(self, score: Array) -> Array:
        """Return the log v that has this Gumbel score at each point."""
        return self._tiles.apply(lambda x: self._marginal.solve(x, steps=40), score)

    def joint_cdf(self, log_v: Array) -> Array:
        """Return each replicate's joint distribution function at the points.

        It is exp{−Σ_k [(γ_k + Σ_j a_kj/v_j)^α − γ_k^α]}, with a = ω^(1/α).
        """
        inverse = (-self._tiles.pack(log_v)).nan_to_num(NO_WEIGHT, -NO_WEIGHT, NO_WEIGHT)
        load = self._mixture.log_collect(inverse[None])[0].T
        return array(torch.exp(-self._term(load, self._log_tilt).sum(-1)))

    def chi(self, level: float) -> Array:
        """Return χ(u) = P(U_j > u | U_0 > u) between the first point and every point j."""
        score = np.full((1, len(self._knot)), -np.log(-np.log(level)))
        load = self._log_weight / self._alpha - _double(self.quantile(score)).T
        first = self._of_first(load, NO_WEIGHT)
        log_tilt = self._log_tilt[self._knot]
        both = torch.logaddexp(first, load)
        one, other, joint = (self._term(x, log_tilt) for x in (first, load, both))
        return array(1 - level + level**2 * (one + other - joint).sum(-1).expm1() / (1 - level))

    def untilted_weight(self) -> Array:
        """Return each point's total weight on the knots with γ = 0, which is the paper's c′."""
        return array(self._untilted_weight.sum(-1))

    def limiting_chi(self) -> Array:
        """Return the limit of χ(u) as u → 1, between the first point and every point.

        It is Σ_k [p_k + q_k − (p_k^(1/α) + q_k^(1/α))^α], where p and q are the two points' shares
        of their weight on the knots with γ = 0.
        """
        weight = self._untilted_weight
        share = weight / weight.sum(-1, keepdim=True).clamp(min=_TINY)
        first = self._of_first(share, 0.0)
        joined = torch.logaddexp(first.log() / self._alpha, share.log() / self._alpha)
        terms = (first + share - (self._alpha * joined).exp()).clamp(min=_TINY)
        return array(terms.masked_fill((first == 0) | (share == 0), 0).sum(-1))

    def _of_first(self, values: Tensor, absent: float) -> Tensor:
        """Look up the first point's (point, rank) `values` at the knots that each point lists.

        A knot that the first point does not list gets the value `absent`.
        """
        by_knot = torch.full_like(self._log_tilt, absent)
        return by_knot.scatter_reduce(0, self._knot[0], values[0], "amax")[self._knot]

    def _term(self, log_load: Tensor, log_tilt: Tensor) -> Tensor:
        """Return (γ + load)^α − γ^α, a knot's term of −log F, from log load and log γ^α."""
        *_, growth = powers(log_load - log_tilt / self._alpha, self._alpha)
        return torch.where(
            log_tilt.isinf(), (self._alpha * log_load).exp(), log_tilt.exp() * growth
        )


def _double(values: Array | list[float]) -> Tensor:
    """Copy `values` into a float64 tensor on the CPU."""
    return tensor(values, CPU, float)


def _gaussian(closeness: Tensor) -> Tensor:
    """Return the Gaussian kernel exp(−d²/r²), given the closeness 1 − d/(6r)."""
    return torch.exp(-(_GAUSSIAN_REACH * (1 - closeness)).square()) * (closeness > 0)
