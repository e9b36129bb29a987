"""The XVAE: its knots, encoder and decoder, and the evidence lower bound (ELBO) that ties them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from xvae_xr._util import Array
from xvae_xr.dependence.laws import stable
from xvae_xr.dependence.laws.marginal import MARGIN_KNOTS, Marginal
from xvae_xr.dependence.runtime import array, choose_device, normal, stream, tensor
from xvae_xr.dependence.spatial.basis import Basis, Mixture, Tiles, tile_size
from xvae_xr.dependence.state import Architecture, Fitted
from xvae_xr.dependence.vae import layers
from xvae_xr.dependence.vae.layers import Evidence, Posterior, Prior

# The weights in saved models were trained under these constants.
_MOVE_UNIT = 0.1  # a unit of `move` shifts a knot by this share of its starting radius
_STRETCH_UNIT = 0.3  # likewise scales `stretch`
_RADIUS_FACTOR = 2.5  # a radius stays within this factor of its start
_KNOTS_IN_A_STEP = 10  # behind each margin; they hold nearly all of the weight, and of its gradient


class Network(nn.Module):
    """All trainable parameters of the XVAE. Fields are (group, slot, replicate), NaN for gaps."""

    def __init__(self, architecture: Architecture, generator: torch.Generator) -> None:
        super().__init__()
        self.architecture = architecture
        self.device = device = generator.device
        own_scale = architecture.own_scale
        self.start_knots = nn.Buffer(tensor(architecture.knots, device), persistent=False)
        self.start_radius = nn.Buffer(tensor(architecture.radius, device), persistent=False)
        self.move = nn.Parameter(torch.zeros_like(self.start_knots), architecture.move_knots)
        self.stretch = nn.Parameter(torch.zeros_like(self.start_radius), architecture.learn_radius)
        # log v = (log x − centre) / α₀ + offset, which is better conditioned than τ itself.
        self.centre = nn.Parameter(tensor(0, device), False)
        self.log_alpha0 = nn.Parameter(tensor(0, device), own_scale)
        self.offset = nn.Parameter(tensor(0, device), own_scale)
        self.encoder: nn.Module
        decoder = layers.CovariateDecoder if architecture.covariates else layers.Decoder
        if architecture.dense_slots:
            self.encoder = layers.DenseEncoder(architecture.dense_slots, len(self.move), generator)
            decoder = layers.LatentDecoder
        else:
            self.encoder = layers.IterativeEncoder(generator, exact=own_scale)
        self.decoder = decoder(architecture, generator)

    @classmethod
    def restore(cls, fitted: Fitted, where: str) -> "Network":
        """Rebuild a trained network on the device of this name, with its parameters frozen."""
        network = cls(fitted.architecture, stream(choose_device(where)))
        network.load(fitted.weights)
        return network.requires_grad_(False)

    def load(self, weights: dict[str, Array]) -> None:
        """Set every parameter from the arrays that `weights()` returned."""
        self.load_state_dict({name: tensor(value, self.device) for name, value in weights.items()})

    def weights(self) -> dict[str, Array]:
        """Return a NumPy copy of every parameter, by name."""
        return {name: array(value).copy() for name, value in self.state_dict().items()}

    def tiles(self, points: Array, knots: int) -> Tiles:
        """Group sites into tiles of the size that suits so many `knots`."""
        size = tile_size(len(points), knots)
        return Tiles(points, size, self.device, part=not self.architecture.dense_slots)

    def knots(self) -> Tensor:
        """Return the knots' current positions: (knot, axis)."""
        moved = self.start_knots + _MOVE_UNIT * self.start_radius[:, None] * self.move
        if self.architecture.sphere:
            moved = moved * (self.start_knots.norm(dim=1) / moved.norm(dim=1))[:, None]
        return moved

    def radius(self) -> Tensor:
        """Return the knots' current radii: (knot,)."""
        return self.start_radius * _RADIUS_FACTOR ** torch.tanh(_STRETCH_UNIT * self.stretch)

    def placed(self) -> tuple[Array, Array]:
        """Return the knots' current positions and radii as NumPy arrays."""
        return array(self.knots()).astype(float), array(self.radius()).astype(float)

    def noise_scale(self) -> tuple[Tensor, Tensor]:
        """Return the noise's α₀ and log τ, which are 1 and 0 unless fields are on its own scale."""
        alpha0 = self.log_alpha0.exp()
        return alpha0, self.centre - alpha0 * self.offset

    def reader(self, basis: Basis, prior: Prior) -> Callable[[Tensor], Evidence]:
        """Return what moves fields to the model's scale log v. It solves the margins only once."""
        mixture = Mixture(basis, prior.alpha)
        most = _KNOTS_IN_A_STEP if prior.alpha.requires_grad else MARGIN_KNOTS
        own_scale = self.architecture.own_scale
        to_log_v = self._rescale if own_scale else Marginal(basis, *prior, most).transform
        return lambda fields: Evidence(prior, mixture, fields, *to_log_v(fields.nan_to_num()))

    def _rescale(self, log_x: Tensor) -> tuple[Tensor, Tensor]:
        """Return log v = (log x − log τ) / α₀, and the log Jacobian of that change."""
        alpha0, log_tau = self.noise_scale()
        return (log_x - log_tau) / alpha0, -self.log_alpha0.expand_as(log_x)

    def elbo(
        self, evidence: Evidence, posterior: Posterior, generator: torch.Generator | None
    ) -> Tensor:
        """Estimate each field's evidence lower bound from one draw of w: (group × replicate,).

        With S_j = Σ_k a_kj z_k, the bound is the posterior mean of
        Σ_j [log(S_j / v_j) + log Jacobian] + Σ_k [log p(w_k | α) + γ_k^α − b_k z_k − log q(w_k)],
        where p is the untilted stable density, q the posterior and b_k is as in `Evidence`.
        The draw is reparametrised (Kingma and Welling 2014).
        """
        mean, log_sd = posterior
        deviation = log_sd.exp() * normal(mean, mean.shape, generator)
        prior = self.decoder.given(evidence.prior, mean + deviation)
        if prior is not evidence.prior:  # the paper's decoder gives each replicate its own α and γ
            mean, log_sd, deviation = map(_apart, (mean, log_sd, deviation))
            by_site = map(_apart, (evidence.fields, evidence.log_v, evidence.log_jacobian))
            evidence = Evidence(prior, Mixture(evidence.mixture.basis, prior.alpha), *by_site)
        log_latent = mean + deviation
        # The mean of b_k z_k is known. The control variate restores the cancellation with
        # Σ log S that sampling it would give.
        log_load = evidence.log_rate + mean
        load = _tempered_exp(log_load + 0.5 * (2 * log_sd).exp())
        control = _tempered_exp(log_load).detach() * deviation
        log_prob = stable.tabled_log_prob if mean.requires_grad else stable.stable_log_prob
        knot_terms = (
            log_prob(log_latent, prior.alpha[..., None])
            + prior.log_tilt.exp()[..., None]
            - load
            - control
            + log_sd
            + 0.5 * math.log(2 * math.pi * math.e)
        )
        site_terms = evidence.log_jacobian - evidence.log_v + evidence.mixture.log_sum(log_latent)
        return ((site_terms * evidence.present).sum(1) + knot_terms.sum(1)).flatten()


def _apart(values: Tensor) -> Tensor:
    """Reshape (group, row, replicate) to (group × replicate, row, 1): a group to a replicate."""
    return values.mT.flatten(0, 1)[..., None]


def _tempered_exp(x: Tensor) -> Tensor:
    """Return exp(x), continued linearly above x = 15, so that a wild start cannot overflow."""
    return x.clamp(-60, 15).exp() * (1 + (x - 15).clamp(min=0))
