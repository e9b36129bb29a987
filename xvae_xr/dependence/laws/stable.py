"""The exponentially tilted positive-stable (expPS) law, on the log scale.

Z ~ expPS(α, γ) has the Laplace transform exp{γ^α − (γ + s)^α}. For small α both Z
and γ span tens of orders of magnitude, so this module works with the log latent
w = log Z and the log tilt log γ^α, which is −inf for an untilted variable.
"""

import math
from functools import cache

import numpy as np
import torch
from scipy.optimize.elementwise import find_root
from torch import Tensor
from torch.nn.functional import grid_sample, softplus

from xvae_xr._util import Array

_NODES = 64  # of the quadrature
_SERIES_TERMS = 24
_SERIES_FROM = 0.5  # of αw: the quadrature serves below, the tail series above
_LARGEST_EXPONENT = 60.0  # that exp() is given, well within float32
_ROUNDS = 100  # of rejection; each accepts at least 1/e of what is left
_LARGEST_TILT = 1e4  # γ^α, which is also the number of summands in a draw
_SUMMANDS_AT_ONCE = 16
_TABLE = (0.04, 0.96, 93), (-2.1, 6.7, 256)  # first, last and count: of α, and of asinh x


def stable_log_prob(log_latent: Tensor, alpha: Tensor) -> Tensor:
    """Return the log density of w = log Z for an untilted positive-stable Z. Inputs broadcast."""
    scaled = alpha * log_latent
    body = _zolotarev(scaled.clamp(max=_SERIES_FROM), alpha)
    tail = _tail_series(scaled.clamp(min=_SERIES_FROM), alpha)
    return torch.where(scaled < _SERIES_FROM, body, tail)


def tabled_log_prob(log_latent: Tensor, alpha: Tensor) -> Tensor:
    """Approximate `stable_log_prob` from a table, at a tenth of the cost, for training.

    Both tails are known in closed form. What they leave is bounded and smooth, and is interpolated.
    """
    x = (alpha * log_latent - _edge(alpha)) / (1 - alpha)
    place = [
        (values - low) * (2 / (high - low)) - 1
        for values, (low, high, _) in zip((alpha.expand_as(x), x.asinh()), _TABLE, strict=True)
    ]
    grid = torch.stack(place, -1).reshape(1, 1, -1, 2)
    rest = grid_sample(_table(x.device).to(x.dtype), grid, "bilinear", "border", True)
    return _tails(x, alpha) + rest.view(x.shape)


def _edge(alpha: Tensor) -> Tensor:
    """Return the value of αw below which the density falls doubly exponentially."""
    return alpha * alpha.log() + (1 - alpha) * (1 - alpha).log()


def _tails(x: Tensor, alpha: Tensor) -> Tensor:
    """Return the form that the log density takes in both tails, at x = (αw − edge) / (1 − α)."""
    fall = (-x).clamp(max=_LARGEST_EXPONENT).exp()
    return alpha.logit() - fall - x / 2 + (alpha - 0.5) * softplus(x)


@cache
@torch.no_grad()
def _table(device: torch.device) -> Tensor:
    """Tabulate the exact log density less `_tails`, as (1, 1, asinh x, α)."""
    alpha, y = (torch.linspace(*nodes, device=device) for nodes in _TABLE)
    x = y.sinh()[:, None]
    exact = stable_log_prob((_edge(alpha) + (1 - alpha) * x) / alpha, alpha)
    return (exact - _tails(x, alpha))[None, None]


def sample(alpha: Tensor, log_tilt: Tensor, generator: torch.Generator) -> Tensor:
    """Draw w = log Z exactly from expPS(α, γ), once for each element of the broadcast inputs.

    Plain rejection takes exp(γ^α) tries. Z is infinitely divisible, so it is drawn as
    the sum of ⌈γ^α⌉ pieces, each of which takes at most e tries.
    """
    alpha, log_tilt = torch.broadcast_tensors(alpha, log_tilt)
    _require(alpha, (alpha > 0) & (alpha < 1), "alpha must lie strictly between 0 and 1")
    tilt = log_tilt.exp()
    _require(tilt, tilt <= _LARGEST_TILT, f"gamma ** alpha must be at most {_LARGEST_TILT:g}")
    shape = alpha.shape
    alpha = alpha.flatten()
    pieces = tilt.ceil().clamp(min=1).flatten()
    piece_tilt = log_tilt.flatten() - pieces.log()
    total = _by_rejection(alpha, piece_tilt, generator)
    for first in range(1, int(pieces.max()), _SUMMANDS_AT_ONCE):
        rows = (pieces > first).nonzero()[:, 0]
        numbers = torch.arange(first, first + _SUMMANDS_AT_ONCE, device=alpha.device)
        wanted = numbers < pieces[rows, None]
        owner = rows[wanted.nonzero()[:, 0]]
        draws = torch.full_like(wanted, -math.inf, dtype=total.dtype)
        draws[wanted] = _by_rejection(alpha[owner], piece_tilt[owner], generator)
        total[rows] = torch.logaddexp(total[rows], draws.logsumexp(1))
    return (total - pieces.log() / alpha).reshape(shape)


def tilt_interval(tilt: Array, alpha: Array, replicates: float, critical: float) -> Array:
    """Return the ends of the likelihood interval for γ^α, as multiples of its estimate: (2, knot).

    The log-likelihood of n expPS latents is n γ^α − γ Σ z. At its maximum Σ z = α n γ^(α−1), so
    multiplying γ by r costs the deviance 2 n γ^α [α(r − 1) − (r^α − 1)], where γ^α is `tilt`. The
    ends are where that equals `critical`. The lower end is zero if no r below one costs so much.
    """

    def excess(log_r: Array, alpha: Array, allowed: Array) -> Array:
        return alpha * np.expm1(log_r) - np.expm1(alpha * log_r) - allowed

    allowed = critical / (2 * replicates * np.maximum(tilt, 1e-300))
    below = np.array([[-700], [0]])  # e^700 is near the largest float
    ends = find_root(excess, (below, below + 700), args=(alpha, allowed))
    return np.where(ends.success, np.exp(alpha * ends.x), 0)


def _require(values: Tensor, good: Tensor, rule: str) -> None:
    """Raise a ValueError that states `rule` and the first of the `values` that is not `good`."""
    if not bool(good.all()):
        raise ValueError(f"{rule}; got {float(values[~good][0])}")


def _log_kanter(angle: Tensor, sine: Tensor, alpha: Tensor) -> Tensor:
    """Return the log of Kanter's function at θ = `angle`, given `sine` = sin θ.

    It is A(θ) = [sin(αθ)^α sin((1−α)θ)^(1−α) / sin θ]^(1/(1−α)).
    """
    rest = 1 - alpha
    return (alpha * (alpha * angle).sin().log() - sine.log()) / rest + (rest * angle).sin().log()


def _zolotarev(scaled: Tensor, alpha: Tensor) -> Tensor:
    """Return the log density of w at `scaled` = αw, by Zolotarev's integral over θ in (0, π).

    The integrand peaks ever more sharply near π as α or w grows. With
    tan(θ/2) = sinh y the peak has about the same width everywhere, and the midpoint
    rule in y converges geometrically.
    """
    alpha = alpha.unsqueeze(-1)
    rest = 1 - alpha
    with torch.no_grad():
        reach = torch.asinh(2 * torch.exp(_SERIES_FROM + 4 * rest) / torch.sin(math.pi * alpha))
        step = reach / _NODES
        y = step * (torch.arange(_NODES, device=alpha.device, dtype=alpha.dtype) + 0.5)
        angle = 2 * y.sinh().atan()
        sine = 2 * y.tanh() / y.cosh()
        log_width = torch.log(2 * step / (math.pi * y.cosh()))
    exponent = _log_kanter(angle, sine, alpha) - scaled.unsqueeze(-1) / rest
    terms = exponent - exponent.clamp(max=_LARGEST_EXPONENT).exp() + log_width
    # The first node is within e^20 of the largest term; the floor keeps exp() off denormals.
    terms = torch.maximum(terms, terms[..., :1].detach() - _LARGEST_EXPONENT)
    return terms.logsumexp(-1) + torch.log(alpha / rest).squeeze(-1)


def _tail_series(scaled: Tensor, alpha: Tensor) -> Tensor:
    """Return the log density of w at `scaled` = αw, by its series for the upper tail.

    The density is (1/π) Σ_k (−1)^(k+1) Γ(kα+1)/k! sin(πkα) exp(−kαw).
    """
    k = torch.arange(1, _SERIES_TERMS + 1, device=alpha.device, dtype=alpha.dtype)
    power = k * alpha.unsqueeze(-1)
    size = torch.exp(torch.lgamma(power + 1) - torch.lgamma(k + 1))
    coefficient = (2 * (k % 2) - 1) * size * torch.sin(math.pi * power) / math.pi
    decay = ((1 - k) * scaled.unsqueeze(-1)).clamp(min=-40).exp()
    return (coefficient * decay).sum(-1).log() - scaled


def _by_rejection(alpha: Tensor, log_tilt: Tensor, generator: torch.Generator) -> Tensor:
    """Draw log Z by Kanter's (1975) method, keeping each with probability exp(−γZ). γ^α ≤ 1."""
    log_latent = torch.empty_like(alpha)
    left = torch.arange(len(alpha), device=alpha.device)
    eps = torch.finfo(alpha.dtype).eps
    for _ in range(_ROUNDS):
        index = alpha[left]
        uniform = index.new_empty(3, len(left)).uniform_(generator=generator).clamp(eps, 1 - eps)
        # The heavy tail comes from θ near π, so sin θ is taken at the nearer end.
        sine = torch.sin(math.pi * torch.minimum(uniform[0], 1 - uniform[0]))
        log_exponential = uniform[1:].log().neg().log()
        kanter = _log_kanter(math.pi * uniform[0], sine, index)
        draw = (kanter - log_exponential[0]) * (1 - index) / index
        log_latent[left] = draw
        left = left[log_exponential[1] < draw + log_tilt[left] / index]
        if not len(left):
            return log_latent
    raise RuntimeError(f"the expPS sampler accepted nothing in {_ROUNDS} rounds")
