"""Networks that give the Gaussian variational law of w = log z for each field."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from xvae_xr.dependence.spatial.basis import NO_WEIGHT, Mixture
from xvae_xr.dependence.vae.decoders import Prior
from xvae_xr.dependence.vae.layers import dense

_ITERATIONS, _DIFFERENTIATED = 8, 2  # the last steps carry most of the gradient
_PRIOR_SHARE = 0.3
_LARGEST_LOG_SD = 3.0


class Posterior(NamedTuple):
    """Mean and log standard deviation of w: (group, knot, replicate)."""

    mean: Tensor
    log_sd: Tensor


@dataclass(frozen=True)
class Evidence:
    """Fields on the model's scale, with all that the likelihood needs of them."""

    values: Tensor  # (group, slot, replicate) as given, 0 where missing
    log_v: Tensor
    present: Tensor  # 1 or 0
    dependence: Prior
    mixture: Mixture

    def log_rate(self) -> Tensor:
        """log b_k = log(γ_k + Σ_j a_kj / v_j), the coefficient of −z_k in the log posterior."""
        alpha, log_tilt = self.dependence
        data = self.mixture.log_collect((-self.log_v).masked_fill(self.present == 0, NO_WEIGHT))
        return torch.logaddexp(data, (log_tilt / alpha)[..., None])


def fixed_point(
    evidence: Evidence, log_rate: Tensor, differentiated: int = 0
) -> tuple[Tensor, ...]:
    """Climb the likelihood, which is concave in z, by z_k ← (n_k + the prior's share) / b_k.

    Returns w, its last change, the shares n_k, the prior's share, and the log b_k that was used.
    """
    alpha = evidence.dependence.alpha[..., None]
    with torch.no_grad():
        shares = evidence.mixture.shares(torch.zeros_like(log_rate), evidence.present)
    # A knot whose sites are all missing is left at a typical z, not at 0.3/γ.
    log_rate = torch.logaddexp(log_rate, -(1e3 * shares).clamp(max=100) / alpha)
    # With no share of the sites, z_k is expPS(α, b_k), whose mean is α b_k^α / b_k.
    prior_share = _PRIOR_SHARE + alpha * (alpha * log_rate).clamp(-30, 10).exp()
    log_latent = (shares + prior_share).log() - log_rate
    for left in reversed(range(_ITERATIONS)):
        with torch.set_grad_enabled(torch.is_grad_enabled() and left < differentiated):
            shares = evidence.mixture.shares(log_latent, evidence.present)
        previous = log_latent
        log_latent = (shares + prior_share).log() - log_rate
    return log_latent, log_latent - previous, shares, prior_share, log_rate


class IterativeEncoder(nn.Module):
    """The unrolled fixed point, corrected by a small perceptron that all knots share.

    No weight belongs to a site, so it encodes unseen months and fields with gaps. Unless
    `exact`, its gradient leaves out the early steps, which biases a large α a little.
    """

    def __init__(self, generator: torch.Generator, *, exact: bool) -> None:
        super().__init__()
        self._differentiated = _ITERATIONS if exact else _DIFFERENTIATED
        self.layers = nn.Sequential(
            dense(5, 32, generator),
            nn.SiLU(),
            dense(32, 32, generator),
            nn.SiLU(),
            dense(32, 2, generator, scale=0.0),
        )

    def forward(self, evidence: Evidence, log_rate: Tensor) -> Posterior:
        log_latent, change, shares, prior_share, log_rate = fixed_point(
            evidence, log_rate, self._differentiated
        )
        alpha = evidence.dependence.alpha[..., None].expand_as(shares)
        features = [
            0.5 * (shares + 0.01).log(),
            torch.tanh(5 * change),
            torch.asinh(alpha * log_latent),
            torch.asinh(alpha * log_rate),
            alpha.log() + 1,
        ]
        shift, widen = self.layers(torch.stack(features, -1)).unbind(-1)
        log_sd = -0.5 * (shares + prior_share + 0.5).log()
        # Shifts are in standard deviations, so well-determined knots are not shaken.
        return Posterior(
            log_latent + log_sd.exp() * shift, (log_sd + 0.5 * widen).clamp(max=_LARGEST_LOG_SD)
        )


class DenseEncoder(nn.Module):
    """The paper's encoder: three dense layers from all sites to all knots."""

    _LIFT = 100.0  # keeps log latents, unlike z often negative, on the live side of the ReLU

    def __init__(self, slots: int, knots: int, generator: torch.Generator) -> None:
        super().__init__()
        self.first = dense(slots, knots, generator, scale=0.0)
        self.second = dense(knots, knots, generator, scale=0.0)
        self.mean = dense(knots, knots, generator, scale=0.0)
        self.log_sd = dense(knots, knots, generator, scale=0.0)

    @torch.no_grad()
    def project(self, evidence: Evidence) -> None:
        """Start as the least-squares map from the fields to their fitted latents."""
        log_latent, _, shares, *_ = fixed_point(evidence, evidence.log_rate())
        fields = self._inputs(evidence)[0]
        gram = fields @ fields.T
        gram.diagonal().add_(1e-5 * gram.diagonal().mean())
        self.first.weight.copy_(torch.linalg.solve(gram, log_latent[0].T).T @ fields)
        self.log_sd.bias.copy_(-0.5 * shares[0].log1p().mean(-1))
        for layer in (self.second, self.mean):
            layer.weight.diagonal().fill_(1)

    def forward(self, evidence: Evidence, log_rate: Tensor) -> Posterior:
        hidden = self.first(self._inputs(evidence)).clamp(min=-self._LIFT)
        hidden = self.second(hidden).clamp(min=-self._LIFT)
        log_sd = self.log_sd(0.1 * hidden).clamp(max=_LARGEST_LOG_SD)
        return Posterior(self.mean(hidden).mT, log_sd.mT)

    @staticmethod
    def _inputs(evidence: Evidence) -> Tensor:
        return evidence.values.mT / evidence.values.shape[1] ** 0.5
