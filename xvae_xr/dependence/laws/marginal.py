"""The max-id model's margin at each site, and the change of scale to and from it.

With v = (x/τ)^(1/α₀), the margin is −log F(v) = Σ_k [(γ_k + a_k/v)^α − γ_k^α].
Probabilities are carried as the Gumbel score g = −log(−log F), which keeps its
precision far into the upper tail.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.runtime import select, tensor
from xvae_xr.dependence.spatial.basis import Basis
from xvae_xr.dependence.state import NO_TILT, LatentSteps

MARGIN_KNOTS = 16  # in fits, where further knots add very little of a site's weight
_ELEMENTS_AT_ONCE = 2**18  # on a CPU, so that intermediate results stay in its cache
_ELEMENTS_ON_A_GPU = 2**24  # 64 MB for each intermediate result
# Gumbel scores at which the margin is solved, to be joined by a cubic: even, and then
# further apart in each tail.
_SCORE_NODES = (-2.6, -1.6, *np.linspace(-0.7, 5.7, 9).tolist(), 6.8, 9.5)
_TABLE_NODES = 48
_TABLE_RANGE = (-2.3, 9.0)  # in Gumbel scores: probabilities from 5e-5 to 1 − 1e-4


def powers(log_ratio: Tensor, alpha: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return a ratio r, held within float32, then log(1 + r) and (1 + r)^α − 1, given log r."""
    ratio = log_ratio.clamp(max=40).exp_()
    log_base = torch.maximum(ratio.log1p(), log_ratio)
    return ratio, log_base, (alpha * log_base).clamp_(max=80).expm1_()


class Marginal:
    """The margin at every slot, given α as (group,) or (group, knot), and log γ^α (group, knot).

    Methods take and return (group, slot, value). `most` keeps only each site's heaviest
    knots, with their weights scaled back to a sum of one.
    """

    def __init__(
        self, basis: Basis, alpha: Tensor, log_tilt: Tensor, most: int | None = MARGIN_KNOTS
    ) -> None:
        knot, log_weight = (x.T.contiguous() for x in basis.by_site(most))
        log_weight = log_weight.log_softmax(0)
        log_tilt = select(log_tilt.clamp(min=NO_TILT), 1, knot.flatten())
        log_tilt = log_tilt.unflatten(1, knot.shape)
        slots = knot.shape[1]
        alpha = alpha.reshape(len(alpha), -1)
        alpha = alpha[:, knot] if alpha.shape[1] > 1 else alpha[..., None].expand(-1, 1, slots)
        terms = alpha, log_tilt.exp(), (log_weight - log_tilt) / alpha
        self._terms = [x[:, :, None] for x in terms]  # of an `_Exponent`
        self._shape = len(log_tilt), slots
        self._cubic: tuple[Tensor, ...] = ()

    @classmethod
    def of(cls, basis: Basis, steps: LatentSteps, step: int = 0) -> "Marginal":
        """Return the margin under the α and γ of one of the `steps`."""
        parameters = steps.margin_alpha, steps.margin_log_tilt
        alpha, log_tilt = (tensor(x[step, None], basis.tiles.device) for x in parameters)
        return cls(basis, alpha, log_tilt)

    @torch.no_grad()
    def score(self, log_v: Tensor) -> Tensor:
        """Return the Gumbel score −log(−log F) of log v, with no gradient."""
        return self._in_parts(_Exponent.score, log_v)

    def solve(self, score: Tensor, steps: int = 3) -> Tensor:
        """Return the log v that has this Gumbel score, found by so many Newton steps."""
        score = score.expand(*self._shape, -1)
        return self._in_parts(lambda terms, part: _Solution.apply(*terms, part, steps), score)

    def transform(self, score: Tensor) -> tuple[Tensor, Tensor]:
        """Turn the data's Gumbel scores g into log v, and return it with log(d log v / dg).

        The margin is solved at a few nodes, which a monotone cubic joins. The Jacobian is that of
        the cubic itself, so the likelihood stays a density.
        """
        nodes, *pieces = self._cubic = self._cubic or self._solve_cubic()
        inside = score.clamp(_SCORE_NODES[0], _SCORE_NODES[-1])
        piece = torch.bucketize(inside.contiguous(), nodes[1:-1])
        offset = inside - nodes[piece]
        firsts = torch.arange(0, pieces[0].numel(), len(nodes) - 1, device=score.device)
        places = (piece + firsts.view(*self._shape, 1)).flatten()
        constant, linear, square, cube = (
            select(part.flatten(), 0, places).view(*self._shape, -1) for part in pieces
        )
        derivative = linear + offset * (2 * square + 3 * offset * cube)
        log_v = constant + offset * (linear + offset * (square + offset * cube))
        return log_v + (score - inside) * derivative, derivative.log()

    def table(self) -> Lookup:
        """Tabulate the Gumbel score against log v for the first group, to serve large ensembles."""
        low, high = self.solve(self._terms[0].new_tensor(_TABLE_RANGE))[0].split(1, 1)
        nodes = low + (high - low) * torch.linspace(0, 1, _TABLE_NODES, device=low.device)
        return Lookup(low, high, self.score(nodes[None])[0])

    def _solve_cubic(self) -> tuple[Tensor, ...]:
        """Return the nodes, and the four coefficients of each piece of the cubic from g to log v.

        Its slope at a node is the harmonic mean of the secants on either side, which keeps it
        monotone (Fritsch and Butland 1984).
        """
        # Filled on the device, since a recorded training step cannot copy from the host.
        nodes = torch.stack([self._terms[0].new_full((), x) for x in _SCORE_NODES])
        values = self.solve(nodes)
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
        """Apply `function` to the margin's terms and the `values`, a few slots at a time."""
        most = _ELEMENTS_AT_ONCE if values.device.type == "cpu" else _ELEMENTS_ON_A_GPU
        slots = max(1, most // (len(values) * values.shape[-1] * self._terms[1].shape[1]))
        parts = zip(*(x.split(slots, -1) for x in (*self._terms, values.mT)), strict=True)
        return torch.cat([function(_Exponent(*x), part.contiguous()).mT for *x, part in parts], 1)


class _Exponent(NamedTuple):
    """The terms of −log F, each (group, knot, 1, slot), for values as (group, value, slot).

    The slots come last since only a long last axis is vectorised well.
    """

    alpha: Tensor
    tilt: Tensor  # γ^α
    knee: Tensor  # log(a/γ), where a knot's term bends from a power α of 1/v to a power 1

    def score(self, log_v: Tensor) -> Tensor:
        """Return the Gumbel score −log(−log F) of log v."""
        return -self._powers(log_v)[-1].mul_(self.tilt).sum(1).log()

    def start(self, score: Tensor) -> Tensor:
        """Return a lower bound on the log v of a score, by inverting each term of the sum alone."""
        rise = ((-score).exp()[:, None] / self.tilt).log1p_().div_(self.alpha)
        rest = rise.clamp(max=30).neg_().expm1_().neg_().log_()
        return rest.add_(rise).neg_().add_(self.knee).amax(1)

    def newton(self, log_v: Tensor, score: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        """Return log v after a Newton step towards `score`, and the factors of its gradient."""
        ratio, log_base, grown = self._powers(log_v)
        term = grown * self.tilt
        exponent = term.sum(1)  # −log F
        power = term.add_(self.tilt)  # (γ + a/v)^α
        fall = ratio.div_(ratio + 1).mul_(power).mul_(self.alpha)  # −d power / d log v
        slope = torch.maximum(fall.sum(1) / exponent, self.alpha.amin(1))
        pieces = exponent * slope, power, log_base, grown, fall
        return log_v + (exponent.log() + score) / slope, pieces

    def _powers(self, log_v: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Return the `powers` of each knot's ratio a / (γv)."""
        return powers((self.knee - log_v[:, None]).clamp_(min=-60), self.alpha)


class _Solution(torch.autograd.Function):
    """Solves the margin for log v, and differentiates it by the implicit function theorem."""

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
        by_term = ((weight * x).sum(2, keepdim=True) for x in (power * log_base, grown, fall))
        return *by_term, None, None
