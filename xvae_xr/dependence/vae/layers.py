"""The XVAE's encoders and decoders.

A decoder gives the parameters α and γ of the latents' prior. An encoder gives the Gaussian
variational posterior of the log latents w = log z of each field.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Generator, Tensor, nn

from xvae_xr.dependence.laws import stable
from xvae_xr.dependence.runtime import tensor
from xvae_xr.dependence.spatial.basis import NO_WEIGHT, Mixture
from xvae_xr.dependence.spatial.zones import blending
from xvae_xr.dependence.state import Architecture

# The weights in saved models were trained under the constants of this file, which fix the layers.
_LEAST_ALPHA = 0.05
_ALPHA_SPAN = 0.9
_LARGEST_LOG_TILT = 2.5  # such a latent is all but constant, and drawing it costs γ^α summands
_LARGEST_LOG_SD = 3.0
_ITERATIONS = 8  # of the fixed point
_DIFFERENTIATED = 2  # the last iterations, which carry most of the gradient
_LEAST_PRIOR_SHARE = 0.3  # keeps z positive at a knot that explains no site


class Prior(NamedTuple):
    """The parameters of the latents' expPS prior, for groups of replicates that share them."""

    alpha: Tensor  # (group, knot), or (group, 1) where all knots share it
    log_tilt: Tensor  # (group, knot), log γ^α

    def at(self, knots: Tensor) -> "Prior":
        """Select the parameters of the knots with these indices."""
        return Prior(*(x[:, knots] if x.shape[1] > 1 else x for x in self))

    def draw(self, count: int, generator: Generator) -> Tensor:
        """Draw log latents independently at each knot, as in the paper: (group, knot, count)."""
        log_tilt = self.log_tilt[..., None].expand(-1, -1, count)
        return stable.sample(self.alpha[..., None], log_tilt, generator)


class Posterior(NamedTuple):
    """The mean and log standard deviation of the log latents, each (group, knot, replicate)."""

    mean: Tensor
    log_sd: Tensor


@dataclass
class Evidence:
    """A batch of fields, with all that the likelihood of their latents needs.

    Up to a constant, the log posterior of the latents is Σ_j log S_j − Σ_k b_k z_k plus their
    untilted log prior. `log_rate` is log b_k = log(γ_k + Σ_j a_kj / v_j).
    """

    prior: Prior
    mixture: Mixture
    fields: Tensor  # (group, slot, replicate) on the scale of the data, with NaN for gaps
    log_v: Tensor  # the same on the model's scale
    log_jacobian: Tensor  # of that change of scale

    def __post_init__(self) -> None:
        alpha, log_tilt = self.prior
        present = self.fields.isfinite()
        of_data = self.mixture.log_collect((-self.log_v).masked_fill(~present, NO_WEIGHT))
        self.present = present.to(self.fields.dtype)
        self.log_rate = torch.logaddexp(of_data, (log_tilt / alpha)[..., None])

    def misfit(self, log_latent: Tensor) -> Tensor:
        """Sum the absolute errors of the fields' noiseless reconstructions, on the data's scale."""
        errors = self.log_v - self.mixture.log_sum(log_latent)
        return (errors.abs() * (-self.log_jacobian).exp() * self.present).sum()


class _Dense(nn.Linear):
    """A linear layer whose starting weights are normal with variance scale² / inputs."""

    def __init__(
        self, inputs: int, outputs: int, generator: Generator, scale: float = 1.0, bias: bool = True
    ) -> None:
        super().__init__(inputs, outputs, bias, generator.device)
        for parameter in self.parameters():
            parameter.data.normal_(generator=generator).mul_(scale / inputs**0.5)

    def reset_parameters(self) -> None:
        """Skip torch's initialisation, which would advance the global random seed."""


class Decoder(nn.Module):
    """Constant α and γ_k, which subclasses shift by the covariates or by the latents.

    Where the architecture has regions, a knot's logit α is a smooth blend of regional values.
    """

    _START_TILT = 0.1  # γ^α

    def __init__(self, architecture: Architecture, generator: Generator) -> None:
        super().__init__()
        device = generator.device
        knots = architecture.knots
        self.alpha = nn.Parameter(tensor([0], device))
        self.tilt = nn.Parameter(torch.full((len(knots),), self._START_TILT, device=device).log())
        self.blend = None  # (knot, region)
        if len(architecture.regions):
            self.blend = tensor(blending(knots, architecture.regions), device)
            self.regional = nn.Parameter(torch.zeros_like(self.blend[0]))

    def start_at(self, alpha: Tensor) -> None:
        """Set α, or each region's α, to the average of these (knot,) starting values."""
        share = (alpha - _LEAST_ALPHA) / _ALPHA_SPAN
        if self.blend is None:
            self.alpha.copy_(share.mean().logit())
        else:
            self.regional.copy_(share.logit() @ self.blend / self.blend.sum(0))
            self.alpha.copy_(self.regional.mean())

    def prior(self, covariates: Tensor) -> Prior:
        """Return α and γ at (group, covariate) covariates, before any field is seen."""
        zero = self.tilt.new_zeros(len(covariates), 1)
        return self._shifted(zero, zero)

    def given(self, prior: Prior, log_latent: Tensor) -> Prior:
        """Return α and γ once the latents are drawn. Only the paper's decoder changes them."""
        return prior

    def penalty(self, covariates: Tensor) -> Tensor | float:
        """Return the ridge penalty on the covariates' effects, for the whole record."""
        return 0

    def _shifted(self, alpha_shift: Tensor, tilt_shift: Tensor) -> Prior:
        """Add shifts to the constant logit α and log γ^α, and hold both within their bounds."""
        logit = self.alpha + alpha_shift
        if self.blend is not None:
            logit = logit + self.blend @ (self.regional - self.regional.mean())
        alpha = _LEAST_ALPHA + _ALPHA_SPAN * logit.sigmoid()
        return Prior(alpha, (self.tilt + tilt_shift).clamp(max=_LARGEST_LOG_TILT))


class CovariateDecoder(Decoder):
    """A decoder in which standardised covariates shift α, all γ_k together, and each γ_k alone."""

    _HIDDEN = 8
    _DAMPING = 0.25  # slows the learning of nonlinear effects, and of those at single knots
    _SHARED_SD = 0.25  # prior standard deviation of the shifts that all knots share
    _KNOT_SD = 0.1  # and of a single knot's shift

    def __init__(self, architecture: Architecture, generator: Generator) -> None:
        super().__init__(architecture, generator)
        inputs = architecture.covariates
        self.hidden = _Dense(inputs, self._HIDDEN, generator)
        self.output = _Dense(inputs + self._HIDDEN, 2 + len(self.tilt), generator, scale=0.0)

    def prior(self, covariates: Tensor) -> Prior:
        shared, by_knot = self._shifts(covariates)
        return self._shifted(shared[:, :1], shared[:, 1:] + by_knot)

    def penalty(self, covariates: Tensor) -> Tensor:
        shared, by_knot = (shift.square().mean(0).sum() for shift in self._shifts(covariates))
        return 0.5 * (shared / self._SHARED_SD**2 + by_knot / self._KNOT_SD**2)

    def _shifts(self, covariates: Tensor) -> tuple[Tensor, Tensor]:
        """Return the (group, 2) shared shifts of logit α and log γ^α, and each knot's shift.

        All are zero at the mean covariates, so the constant α and γ_k keep their meaning.
        """
        inputs = torch.cat([covariates, torch.zeros_like(covariates[:1])])
        output = self.output(torch.cat([inputs, self._DAMPING * self.hidden(inputs).tanh()], 1))
        shifts = output[:-1] - output[-1]
        return shifts[:, :2], self._DAMPING * shifts[:, 2:]


class LatentDecoder(Decoder):
    """The paper's decoder: three dense layers from each replicate's latents to its α and γ_k."""

    def __init__(self, architecture: Architecture, generator: Generator) -> None:
        super().__init__(architecture, generator)
        knots = len(self.tilt)
        self.layers = nn.Sequential(
            _Dense(knots, knots, generator),
            nn.ReLU(),
            _Dense(knots, knots, generator),
            nn.ReLU(),
            _Dense(knots, 1 + knots, generator, scale=0.01, bias=False),
        )

    def given(self, prior: Prior, log_latent: Tensor) -> Prior:
        scaled = prior.alpha.detach()[..., None] * log_latent
        return self._shifted(*self.layers(scaled.mT.flatten(0, 1)).tensor_split([1], 1))


def _fixed_point(evidence: Evidence, differentiated: int = 0) -> tuple[Tensor, ...]:
    """Approach the posterior mode of the latents by EM steps z_k ← (n_k + c_k) / b_k.

    n_k is the number of sites that knot k explains, and c_k the prior's share. Only the last
    `differentiated` steps carry a gradient. Return log z, its last change, n, c and log b.
    """
    alpha = evidence.prior.alpha[..., None]
    with torch.no_grad():
        equal = torch.zeros_like(evidence.log_rate[..., :1])
        shares = evidence.mixture.shares(equal, evidence.present)
    # A knot whose sites are all missing is left at a typical z, and not at c/γ.
    log_rate = torch.logaddexp(evidence.log_rate, -(1e3 * shares).clamp(max=100) / alpha)
    # With no share of the sites, z_k is expPS(α, b_k), whose mean is α b_k^α / b_k.
    prior_share = _LEAST_PRIOR_SHARE + alpha * (alpha * log_rate).clamp(-30, 10).exp()
    log_latent = (shares + prior_share).log() - log_rate
    for remaining in reversed(range(_ITERATIONS)):
        with torch.set_grad_enabled(torch.is_grad_enabled() and remaining < differentiated):
            shares = evidence.mixture.shares(log_latent, evidence.present)
        previous = log_latent
        log_latent = (shares + prior_share).log() - log_rate
    return log_latent, log_latent - previous, shares, prior_share, log_rate


class IterativeEncoder(nn.Module):
    """The default encoder: EM steps for the latents, corrected by a perceptron that knots share.

    No weight belongs to a site, so it encodes new time steps and fields with gaps. Unless
    `exact`, its gradient leaves out the early EM steps, which biases a large α a little.
    """

    def __init__(self, generator: Generator, *, exact: bool) -> None:
        super().__init__()
        self._differentiated = _ITERATIONS if exact else _DIFFERENTIATED
        self.layers = nn.Sequential(
            _Dense(5, 32, generator),
            nn.SiLU(),
            _Dense(32, 32, generator),
            nn.SiLU(),
            _Dense(32, 2, generator, scale=0.0),
        )

    def forward(self, evidence: Evidence) -> Posterior:
        log_latent, change, shares, prior_share, log_rate = _fixed_point(
            evidence, self._differentiated
        )
        alpha = evidence.prior.alpha[..., None].expand_as(shares)
        features = [  # each is scaled to be of order one
            0.5 * (shares + 0.01).log(),
            torch.tanh(5 * change),
            torch.asinh(alpha * log_latent),
            torch.asinh(alpha * log_rate),
            alpha.log() + 1,
        ]
        shift, widen = self.layers(torch.stack(features, -1)).unbind(-1)
        log_sd = -0.5 * (shares + prior_share + 0.5).log()
        # The shift is in standard deviations, so well-determined knots are barely moved.
        mean = log_latent + log_sd.exp() * shift
        return Posterior(mean, (log_sd + 0.5 * widen).clamp(max=_LARGEST_LOG_SD))


class DenseEncoder(nn.Module):
    """The paper's encoder: three dense layers from all sites to all knots."""

    _FLOOR = -100.0  # where the rectifiers cut, since log z, unlike z, is often negative

    def __init__(self, slots: int, knots: int, generator: Generator) -> None:
        super().__init__()
        self.first, self.second, self.mean, self.log_sd = (
            _Dense(inputs, knots, generator, scale=0.0) for inputs in (slots, knots, knots, knots)
        )

    def start_at(self, evidence: Evidence) -> None:
        """Set the weights to the ridge regression of the latents' EM estimates on the fields."""
        log_latent, _, shares, *_ = _fixed_point(evidence)
        fields = self._inputs(evidence)[0]
        gram = fields @ fields.T
        gram.diagonal().add_(1e-5 * gram.diagonal().mean())
        self.first.weight.copy_(torch.linalg.solve(gram, log_latent[0].T).T @ fields)
        self.log_sd.bias.copy_(-0.5 * shares[0].log1p().mean(-1))
        nn.init.eye_(self.second.weight)
        nn.init.eye_(self.mean.weight)

    def forward(self, evidence: Evidence) -> Posterior:
        hidden = self.first(self._inputs(evidence)).clamp(min=self._FLOOR)
        hidden = self.second(hidden).clamp(min=self._FLOOR)
        log_sd = self.log_sd(0.1 * hidden).clamp(max=_LARGEST_LOG_SD)
        return Posterior(self.mean(hidden).mT, log_sd.mT)

    def _inputs(self, evidence: Evidence) -> Tensor:
        """Return the fields as (group, replicate, slot), over the root of the number of slots."""
        return evidence.fields.nan_to_num().mT / self.first.in_features**0.5
