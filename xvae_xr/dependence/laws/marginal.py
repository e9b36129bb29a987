"""The max-id model's margin at each site, and the change of scale to and from it.

With v = (x/τ)^(1/α₀), the margin is −log F(v) = Σ_k [(γ_k + a_k/v)^α − γ_k^α].
Probabilities are carried as the Gumbel score g = −log(−log F), which keeps its
precision far into the upper tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import hardtanh, softplus

from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.spatial.basis import Basis

MARGIN_KNOTS = 16  # in fits, where further knots add very little of a site's weight
_LEAST_LOG_TILT = -40.0
_ELEMENTS_AT_ONCE = 2**18  # on a CPU, so that intermediate results stay in its cache
_ELEMENTS_ON_A_GPU = 2**24  # 64 MB for each intermediate result
_SCORE_NODES = (-2.6, -1.6, -0.7, 0.1, 0.9, 1.7, 2.5, 3.3, 4.1, 4.9, 5.7, 6.8, 9.5)
_TABLE_NODES = 48
_TABLE_RANGE = (-2.3, 9.0)


def growth(log_ratio: Tensor, alpha: Tensor) -> Tensor:
    """(1 + ratio)^α − 1."""
    return torch.expm1(hardtanh(alpha * softplus(log_ratio, threshold=40), -1, 80))


class Marginal:
    """Margins at every slot, for α (group,) or (group, knot), and log γ^α (group, knot).

    Methods take and return (group, slot, value). `most` keeps only each site's heaviest
    knots, with their weights scaled back to a sum of one.
    """

    def __init__(
        self, basis: Basis, alpha: Tensor, log_tilt: Tensor, most: int | None = None
    ) -> None:
        knot, log_weight = basis.by_site(most)
        log_weight = log_weight.log_softmax(-1)
        log_tilt = log_tilt.clamp(min=_LEAST_LOG_TILT).index_select(1, knot.flatten())
        log_tilt = log_tilt.unflatten(1, knot.shape)
        alpha = alpha.reshape(len(alpha), -1)
        alpha = alpha[:, knot] if alpha.shape[1] > 1 else alpha[..., None].expand(-1, len(knot), 1)
        self._alpha = alpha[:, :, None, :]
        self._tilt = log_tilt.exp()[:, :, None, :]
        self._knee = ((log_weight - log_tilt) / alpha)[:, :, None, :]  # log(a/γ)
        self._cubic: tuple[Tensor, ...] = ()

    def score(self, log_v: Tensor) -> Tensor:
        """The Gumbel score of log v."""
        return self._in_parts(lambda terms, part: -terms.exponent(part)[0].log(), log_v)

    def solve(self, score: Tensor, steps: int) -> Tensor:
        """The log v with this Gumbel score, by Newton steps of which the last has a gradient."""
        score = score.expand(*self._tilt.shape[:2], -1)
        return self._in_parts(lambda terms, part: terms.solve(part, steps), score)

    def transform(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """Data's Gumbel scores as log v, with the log Jacobian log(d log v / dg).

        The equation is solved on a few nodes and joined by a monotone cubic. The
        Jacobian is that of the cubic itself, so the likelihood stays a density.
        """
        nodes, *pieces = self._cubic = self._cubic or self._solve_cubic()
        inside = score.clamp(_SCORE_NODES[0], _SCORE_NODES[-1])
        piece = torch.bucketize(inside.contiguous(), nodes[1:-1])
        offset = inside - nodes[piece]
        constant, linear, square, cube = (part.gather(-1, piece) for part in pieces)
        derivative = linear + offset * (2 * square + 3 * offset * cube)
        log_v = constant + offset * (linear + offset * (square + offset * cube))
        return log_v + (score - inside) * derivative, derivative.log()

    def table(self) -> Lookup:
        """log v to Gumbel score for a single group, as a table for large ensembles."""
        ends = self.solve(self._alpha.new_tensor(_TABLE_RANGE), steps=3)[0]
        nodes = Lookup.nodes(ends[:, :1], ends[:, 1:], _TABLE_NODES)
        return Lookup(ends[:, :1], ends[:, 1:], self.score(nodes[None])[0])

    def _solve_cubic(self) -> tuple[Tensor, ...]:
        """The nodes, and the four coefficients of each piece."""
        nodes = self._alpha.new_tensor(_SCORE_NODES)
        values = self.solve(nodes, steps=3)
        width = nodes.diff()
        secant = (values.diff() / width).clamp(min=0.5)  # the true slope is at least 1
        inner = 2 / (1 / secant[..., 1:] + 1 / secant[..., :-1])
        slope = torch.cat([secant[..., :1], inner, secant[..., -1:]], -1)
        left, right = slope[..., :-1], slope[..., 1:]
        bend, twist = 3 * secant - 2 * left - right, left + right - 2 * secant
        return nodes, values[..., :-1], left, bend / width, twist / width.square()

    def _in_parts(
        self, function: Callable[["_Exponent", Tensor], Tensor], values: Tensor
    ) -> Tensor:
        most = _ELEMENTS_AT_ONCE if values.device.type == "cpu" else _ELEMENTS_ON_A_GPU
        slots = max(1, most // (len(values) * values.shape[-1] * self._tilt.shape[-1]))
        parts = zip(
            *(x.split(slots, 1) for x in (self._alpha, self._tilt, self._knee, values)), strict=True
        )
        return torch.cat([function(_Exponent(*terms), part) for *terms, part in parts], 1)


class _Exponent(NamedTuple):
    """The sum for −log F at some slots, with the knots along the last axis."""

    alpha: Tensor
    tilt: Tensor  # γ^α
    knee: Tensor  # log(a/γ), where a knot's term bends from a power α of 1/v to a power 1

    def exponent(self, log_v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """−log F, with each knot's log(a/(γv)) and (1 + a/(γv))^α − 1."""
        ratio = hardtanh(self.knee - log_v[..., None], -60, 1e9)  # a quicker gradient than clamp's
        grown = growth(ratio, self.alpha)
        return (self.tilt * grown).sum(-1), ratio, grown

    def solve(self, score: Tensor, steps: int) -> Tensor:
        with torch.no_grad():
            # The sum is at least each of its terms, and those invert in closed form.
            rise = torch.log1p((-score).exp()[..., None] / self.tilt) / self.alpha
            log_v = (self.knee - rise - torch.log(-torch.expm1(-rise.clamp(max=30)))).amax(-1)
            for _ in range(steps - 1):
                log_v = self._newton(log_v, score)
        return self._newton(log_v, score)

    def _newton(self, log_v: Tensor, score: Tensor) -> Tensor:
        exponent, ratio, grown = self.exponent(log_v)
        with torch.no_grad():
            fall = ratio.sigmoid().mul_(self.tilt * self.alpha).mul_(grown + 1).sum(-1)
            slope = torch.maximum(fall / exponent, self.alpha.amin(-1))
        return log_v + (exponent.log() + score) / slope
