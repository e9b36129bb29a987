"""The max-id model's margin at each site, and the change of scale to and from it.

With v = (x/τ)^(1/α₀), the margin is −log F(v) = Σ_k [(γ_k + a_k/v)^α − γ_k^α].
Probabilities are carried as the Gumbel score g = −log(−log F), which keeps its
precision far into the upper tail.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.spatial.basis import Basis
from xvae_xr.dependence.state import NO_TILT

MARGIN_KNOTS = 16  # in fits, where further knots add very little of a site's weight
_ELEMENTS_AT_ONCE = 2**18  # on a CPU, so that intermediate results stay in its cache
_ELEMENTS_ON_A_GPU = 2**24  # 64 MB for each intermediate result
_SCORE_NODES = (-2.6, -1.6, -0.7, 0.1, 0.9, 1.7, 2.5, 3.3, 4.1, 4.9, 5.7, 6.8, 9.5)
_TABLE_NODES = 48
_TABLE_RANGE = (-2.3, 9.0)


def growth(log_ratio: Tensor, alpha: Tensor) -> Tensor:
    """Give (1 + ratio)^α − 1."""
    return _powers(log_ratio, alpha)[-1]


def _powers(log_ratio: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Give the ratio, held within float32, then log(1 + ratio), and (1 + ratio)^α − 1."""
    ratio = log_ratio.clamp(max=40).exp_()
    log_base = torch.maximum(ratio.log1p(), log_ratio)
    return ratio, log_base, (alpha * log_base).clamp_(max=80).expm1_()


class Marginal:
    """Margins at every slot, for α (group,) or (group, knot), and log γ^α (group, knot).

    Methods take and return (group, slot, value). `most` keeps only each site's heaviest
    knots, with their weights scaled back to a sum of one.
    """

    def __init__(
        self, basis: Basis, alpha: Tensor, log_tilt: Tensor, most: int | None = None
    ) -> None:
        knot, log_weight = (x.T.contiguous() for x in basis.by_site(most))
        log_weight = log_weight.log_softmax(0)
        log_tilt = log_tilt.clamp(min=NO_TILT).index_select(1, knot.flatten())
        log_tilt = log_tilt.unflatten(1, knot.shape)
        alpha = alpha.reshape(len(alpha), -1)
        alpha = (
            alpha[:, knot] if alpha.shape[1] > 1 else alpha[..., None].expand(-1, 1, knot.shape[1])
        )
        self._alpha = alpha[:, :, None, :]
        self._tilt = log_tilt.exp()[:, :, None, :]
        self._knee = ((log_weight - log_tilt) / alpha)[:, :, None, :]  # log(a/γ)
        self._cubic: tuple[Tensor, ...] = ()

    def score(self, log_v: Tensor) -> Tensor:
        """Give the Gumbel score of log v, with no gradient."""
        with torch.no_grad():
            return self._in_parts(_Exponent.score, log_v)

    def solve(self, score: Tensor, steps: int) -> Tensor:
        """The log v with this Gumbel score, by Newton steps of which the last has a gradient."""
        score = score.expand(len(self._tilt), self._tilt.shape[-1], -1)
        return self._in_parts(lambda terms, part: _Solution.apply(*terms, part, steps), score)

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
        left = slope[..., :-1]
        right = slope[..., 1:]
        bend = 3 * secant - 2 * left - right
        twist = left + right - 2 * secant
        return nodes, values[..., :-1], left, bend / width, twist / width.square()

    def _in_parts(
        self, function: Callable[["_Exponent", Tensor], Tensor], values: Tensor
    ) -> Tensor:
        most = _ELEMENTS_AT_ONCE if values.device.type == "cpu" else _ELEMENTS_ON_A_GPU
        slots = max(1, most // (len(values) * values.shape[-1] * self._tilt.shape[1]))
        whole = self._alpha, self._tilt, self._knee, values.mT
        parts = zip(*(x.split(slots, -1) for x in whole), strict=True)
        found = [function(_Exponent(*terms), part.contiguous()).mT for *terms, part in parts]
        return torch.cat(found, 1)


class _Exponent(NamedTuple):
    """The terms of −log F, as (group, knot, 1, slot). Values are (group, value, slot).

    The slots come last since only a long last axis is vectorised well.
    """

    alpha: Tensor
    tilt: Tensor  # γ^α
    knee: Tensor  # log(a/γ), where a knot's term bends from a power α of 1/v to a power 1

    def score(self, log_v: Tensor) -> Tensor:
        return -self._powers(log_v)[-1].mul_(self.tilt).sum(1).log()

    def start(self, score: Tensor) -> Tensor:
        """Bound log v from below. The sum is at least each term, and those invert exactly."""
        rise = ((-score).exp()[:, None] / self.tilt).log1p_().div_(self.alpha)
        rest = rise.clamp(max=30).neg_().expm1_().neg_().log_()
        return rest.add_(rise).neg_().add_(self.knee).amax(1)

    def newton(self, log_v: Tensor, score: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Take a step, and give with it what its derivatives are made of."""
        ratio, log_base, grown = self._powers(log_v)
        term = grown * self.tilt
        exponent = term.sum(1)
        power = term.add_(self.tilt)
        fall = ratio.div_(ratio + 1).mul_(power).mul_(self.alpha)
        slope = torch.maximum(fall.sum(1) / exponent, self.alpha.amin(1))
        pieces = exponent * slope, power, log_base, grown, fall
        return log_v + (exponent.log() + score) / slope, pieces

    def _powers(self, log_v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        return _powers((self.knee - log_v[:, None]).clamp_(min=-60), self.alpha)


class _Solution(torch.autograd.Function):
    """The log v of some scores, whose gradient follows from the implicit function theorem."""

    @staticmethod
    def forward(context: Any, *arguments: Any) -> Tensor:
        *parameters, score, steps = arguments
        terms = _Exponent(*parameters)
        log_v = terms.start(score)
        for _ in range(steps):
            log_v, pieces = terms.newton(log_v, score)
        context.save_for_backward(*pieces)
        return log_v

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> tuple[Tensor | None, ...]:
        steepness, power, log_base, grown, fall = context.saved_tensors
        weight = (gradients[0] / steepness)[:, None]
        found = ((weight * x).sum(2, keepdim=True) for x in (power * log_base, grown, fall))
        return *found, None, None
