"""The XVAE: its knots, encoder and decoder, and the evidence lower bound (ELBO) that ties them."""

import math
from collections.abc import Callable

import torch
from torch import Tensor, nn

from xvae_xr._util import Array
from xvae_xr.dependence.laws import stable
from xvae_xr.dependence.laws.marginal import MARGIN_KNOTS, Marginal
from xvae_xr.dependence.runtime import array, normal, stream, tensor
from xvae_xr.dependence.spatial.basis import Basis, Cover, Mixture, Tiles, tile_size
from xvae_xr.dependence.state import Architecture
from xvae_xr.dependence.vae import layers
from xvae_xr.dependence.vae.layers import Evidence, Posterior, Prior

_MOVE_UNIT = 0.1  # a unit of `move` shifts a knot by this share of its starting radius
_STRETCH_UNIT = 0.3  # likewise scales `stretch`
_RADIUS_FACTOR = 2.5  # a radius stays within this factor of its start
_COVER_SLACK = 1.15  # room for knots and radii to move during a round of training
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
        self.decoder: layers.Decoder
        if architecture.dense_slots:
            self.encoder = layers.DenseEncoder(architecture.dense_slots, len(self.move), generator)
            self.decoder = layers.LatentDecoder(architecture, generator)
        else:
            self.encoder = layers.IterativeEncoder(generator, exact=own_scale)
            self.decoder = (
                layers.CovariateDecoder(architecture, generator)
                if architecture.covariates
                else layers.Decoder(architecture, device)
            )

    @classmethod
    def restore(
        cls, architecture: Architecture, weights: dict[str, Array], device: torch.device
    ) -> "Network":
        """Build a network on `device` from the arrays that `weights()` returned."""
        network = cls(architecture, stream(device))
        network.load(weights)
        return network

    def load(self, weights: dict[str, Array]) -> None:
        """Set every parameter from the arrays that `weights()` returned."""
        self.load_state_dict({name: tensor(value, self.device) for name, value in weights.items()})

    def weights(self) -> dict[str, Array]:
        """Return a NumPy copy of every parameter, by name."""
        return {name: array(value).copy() for name, value in self.state_dict().items()}

    def tiles(self, points: Array, knots: int | None = None) -> Tiles:
        """Group sites into tiles of the size that suits so many `knots`, by default all of them."""
        size = tile_size(len(points), knots or len(self.move))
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

    def reach(self) -> tuple[Array, Array]:
        """Return the knots' positions, and radii that are widened if training can change either."""
        knots, radius = self.placed()
        movable = self.move.requires_grad or self.stretch.requires_grad
        return knots, radius * _COVER_SLACK if movable else radius

    def basis(self, cover: Cover, knots: Tensor | slice = slice(None)) -> Basis:
        """Return the differentiable basis of the selected `knots` at the sites of `cover`."""
        return Basis(cover, self.knots()[knots], self.radius()[knots])

    def noise_scale(self) -> tuple[Tensor, Tensor]:
        """Return the noise's α₀ and log τ, which are 1 and 0 unless fields are on its own scale."""
        alpha0 = self.log_alpha0.exp()
        return alpha0, self.centre - alpha0 * self.offset

    def evidence(self, basis: Basis, fields: Tensor, prior: Prior) -> tuple[Evidence, Tensor]:
        """Move fields to the model's scale log v, and return them with the log Jacobian."""
        return self.reader(basis, prior)(fields)

    def reader(self, basis: Basis, prior: Prior) -> Callable[[Tensor], tuple[Evidence, Tensor]]:
        """Return `evidence` as a function of the fields, which solves the margins only once."""
        mixture = Mixture(basis, prior.alpha)
        most = _KNOTS_IN_A_STEP if torch.is_grad_enabled() else MARGIN_KNOTS
        own_scale = self.architecture.own_scale
        to_log_v = self._rescale if own_scale else Marginal(basis, *prior, most).transform

        def read(fields: Tensor) -> tuple[Evidence, Tensor]:
            values = fields.nan_to_num()
            present = fields.isfinite().to(fields.dtype)
            log_v, log_jacobian = to_log_v(values)
            return Evidence(values, log_v, present, prior, mixture), log_jacobian

        return read

    def _rescale(self, log_x: Tensor) -> tuple[Tensor, Tensor]:
        """Return log v = (log x − log τ) / α₀, and the log Jacobian of that change."""
        alpha0, log_tau = self.noise_scale()
        return (log_x - log_tau) / alpha0, -self.log_alpha0

    def encode(self, basis: Basis, fields: Tensor, prior: Prior) -> Posterior:
        """Return the variational posterior of each field's log latents."""
        return self.encoder(self.evidence(basis, fields, prior)[0])

    def misfit(self, basis: Basis, fields: Tensor, prior: Prior) -> Tensor:
        """Sum the absolute errors of the fields' noiseless reconstructions, on the data's scale."""
        evidence, log_jacobian = self.evidence(basis, fields, prior)
        log_sum = evidence.mixture.log_sum(self.encoder(evidence).mean)
        return ((evidence.log_v - log_sum).abs() * (-log_jacobian).exp() * evidence.present).sum()

    def elbo(
        self, basis: Basis, fields: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> Tensor:
        """Estimate each field's evidence lower bound from one draw of w: (group × replicate,).

        With S_j = Σ_k a_kj z_k, the bound is the posterior mean of
        Σ_j [log(S_j / v_j) + log Jacobian] + Σ_k [log p(w_k | α) + γ_k^α − b_k z_k − log q(w_k)],
        where p is the untilted stable density, q the posterior and b_k is as in `Evidence`.
        The draw is reparametrised (Kingma and Welling 2014).
        """
        evidence, log_jacobian = self.evidence(basis, fields, prior)
        mean, log_sd = self.encoder(evidence)
        deviation = log_sd.exp() * normal(mean, mean.shape, generator)
        site_terms = log_jacobian - evidence.log_v
        decoded = self.decoder.given(prior, mean + deviation)
        if decoded is not prior:  # the paper's decoder gives each replicate its own α and γ
            mean, log_sd, deviation, site_terms = map(_apart, (mean, log_sd, deviation, site_terms))
            values, log_v, present = map(
                _apart, (evidence.values, evidence.log_v, evidence.present)
            )
            evidence = Evidence(values, log_v, present, decoded, Mixture(basis, decoded.alpha))
        log_latent = mean + deviation
        # The mean of b_k z_k is known. The control variate restores the cancellation with
        # Σ log S that sampling it would give.
        log_load = evidence.log_rate + mean
        load = _tempered_exp(log_load + 0.5 * (2 * log_sd).exp())
        control = _tempered_exp(log_load).detach() * deviation
        log_prob = stable.tabled_log_prob if torch.is_grad_enabled() else stable.stable_log_prob
        knot_terms = (
            log_prob(log_latent, decoded.alpha[..., None])
            + decoded.log_tilt.exp()[..., None]
            - load
            - control
            + log_sd
            + 0.5 * math.log(2 * math.pi * math.e)
        )
        site_terms = (site_terms + evidence.mixture.log_sum(log_latent)) * evidence.present
        return (site_terms.sum(1) + knot_terms.sum(1)).flatten()


def _apart(values: Tensor) -> Tensor:
    """Reshape (group, row, replicate) to (group × replicate, row, 1): a group to a replicate."""
    return values.mT.flatten(0, 1)[..., None]


def _tempered_exp(x: Tensor) -> Tensor:
    """Return exp(x), continued linearly above x = 15, so that a wild start cannot overflow."""
    return x.clamp(-60, 15).exp() * (1 + (x - 15).clamp(min=0))
