"""The XVAE: knots, encoder and decoder, and the evidence lower bound that ties them."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn

from xvae_xr._util import Array
from xvae_xr.dependence.laws import stable
from xvae_xr.dependence.laws.marginal import MARGIN_KNOTS, Marginal
from xvae_xr.dependence.runtime import array, normal, stream, tensor
from xvae_xr.dependence.spatial.basis import Basis, Mixture, tile_size
from xvae_xr.dependence.spatial.tiles import Cover, Tiles
from xvae_xr.dependence.spatial.zones import blending
from xvae_xr.dependence.state import Architecture
from xvae_xr.dependence.vae.decoders import CovariateDecoder, Decoder, LatentDecoder, Prior
from xvae_xr.dependence.vae.encoders import DenseEncoder, Evidence, IterativeEncoder, Posterior

_RADIUS_FACTOR = 2.5  # a radius stays within this factor of its start
_COVER_SLACK = 1.15
_KNOTS_IN_A_STEP = 10  # behind each margin; they hold nearly all of the weight, and of its gradient


class Network(nn.Module):
    """All trainable parameters. Fields are (group, slot, replicate) with NaN for gaps."""

    start_knots: Tensor
    start_radius: Tensor

    def __init__(
        self, architecture: Architecture, generator: torch.Generator, alpha: float = 0.5
    ) -> None:
        super().__init__()
        self.architecture = architecture
        device = generator.device
        count = len(architecture.knots)
        self.register_buffer("start_knots", tensor(architecture.knots, device), persistent=False)
        self.register_buffer("start_radius", tensor(architecture.radius, device), persistent=False)
        self.move = nn.Parameter(torch.zeros_like(self.start_knots), architecture.move_knots)
        self.stretch = nn.Parameter(torch.zeros_like(self.start_radius), architecture.learn_radius)
        # log v = (log x − centre) / α₀ + offset, which conditions better than τ itself.
        self.centre = nn.Parameter(torch.zeros((), device=device), False)
        self.log_alpha0 = nn.Parameter(torch.zeros((), device=device), architecture.own_scale)
        self.offset = nn.Parameter(torch.zeros((), device=device), architecture.own_scale)
        self.encoder: nn.Module
        self.decoder: Decoder
        if architecture.dense_slots:
            self.encoder = DenseEncoder(architecture.dense_slots, count, generator)
            self.decoder = LatentDecoder(count, alpha, generator)
        else:
            self.encoder = IterativeEncoder(generator, exact=architecture.own_scale)
            self.decoder = (
                CovariateDecoder(count, alpha, architecture.covariates, generator)
                if architecture.covariates
                else Decoder(count, alpha, device)
            )
        if len(architecture.regions):
            blend = blending(architecture.knots, architecture.regions)
            self.decoder.vary_by_region(tensor(blend, device))

    @classmethod
    def restore(
        cls, architecture: Architecture, weights: dict[str, Array], device: torch.device
    ) -> "Network":
        """The network whose `weights()` these are."""
        network = cls(architecture, stream(device))
        network.load(weights)
        return network

    def load(self, weights: dict[str, Array]) -> None:
        """Set every parameter."""
        device = self.move.device
        self.load_state_dict({name: tensor(value, device) for name, value in weights.items()})

    def weights(self) -> dict[str, Array]:
        """A copy of every parameter."""
        return {name: array(value).copy() for name, value in self.state_dict().items()}

    def tiles(self, points: Array, knots: int | None = None) -> Tiles:
        """The tiling of these sites that the network, or so many of its `knots`, works on."""
        size = tile_size(len(points), knots or len(self.move))
        return Tiles(points, size, self.move.device, part=not self.architecture.dense_slots)

    def knots(self) -> Tensor:
        """Positions: (knot, axis)."""
        moved = self.start_knots + 0.1 * self.start_radius[:, None] * self.move
        if self.architecture.sphere:
            moved = moved * (self.start_knots.norm(dim=1) / moved.norm(dim=1))[:, None]
        return moved

    def radius(self) -> Tensor:
        """Radii: (knot,)."""
        return self.start_radius * _RADIUS_FACTOR ** torch.tanh(0.3 * self.stretch)

    def noise_scale(self) -> tuple[Tensor, Tensor]:
        """α₀ and log τ. They cancel unless the fields are on the model's own scale."""
        alpha0 = self.log_alpha0.exp()
        return alpha0, self.centre - alpha0 * self.offset

    def reach(self) -> tuple[Array, Array]:
        """The knots, and radii with room for them to move a little."""
        free = self.architecture.move_knots or self.architecture.learn_radius
        knots, radius = self.placed()
        return knots, radius * (_COVER_SLACK if free else 1.0)

    def basis(self, cover: Cover, knots: Tensor | slice = slice(None)) -> Basis:
        """The basis of the current knots and radii, or of some."""
        return Basis(cover, self.knots()[knots], self.radius()[knots])

    def evidence(self, basis: Basis, fields: Tensor, prior: Prior) -> tuple[Evidence, Tensor]:
        """The fields on the model's scale, and the log Jacobian of that change."""
        return self.reader(basis, prior)(fields)

    def reader(self, basis: Basis, prior: Prior) -> Callable[[Tensor], tuple[Evidence, Tensor]]:
        """`evidence` for one batch after another, which then share the work for each site."""
        mixture = Mixture(basis, prior.alpha)
        own_scale = self.architecture.own_scale
        most = _KNOTS_IN_A_STEP if torch.is_grad_enabled() else MARGIN_KNOTS
        change = self._rescale if own_scale else Marginal(basis, *prior, most).transform

        def read(fields: Tensor) -> tuple[Evidence, Tensor]:
            values = fields.nan_to_num(0.0)
            present = fields.isfinite().to(fields.dtype)
            log_v, log_jacobian = change(values)
            return Evidence(values, log_v, present, prior, mixture), log_jacobian

        return read

    def _rescale(self, values: Tensor) -> tuple[Tensor, Tensor]:
        alpha0, log_tau = self.noise_scale()
        return (values - log_tau) / alpha0, -self.log_alpha0

    def placed(self) -> tuple[Array, Array]:
        """The knots and radii on the host."""
        return array(self.knots()).astype(np.float64), array(self.radius()).astype(np.float64)

    def encode(self, basis: Basis, fields: Tensor, prior: Prior) -> Posterior:
        """The variational law of w for each field."""
        evidence, _ = self.evidence(basis, fields, prior)
        posterior: Posterior = self.encoder(evidence, evidence.log_rate())
        return posterior

    def misfit(self, basis: Basis, fields: Tensor, prior: Prior) -> Tensor:
        """How far noiseless emulations lie from the fields, in their scores: a sum over values."""
        evidence, log_jacobian = self.evidence(basis, fields, prior)
        log_sum = evidence.mixture.log_sum(self.encoder(evidence, evidence.log_rate()).mean)
        return ((evidence.log_v - log_sum).abs() * (-log_jacobian).exp() * evidence.present).sum()

    def elbo(
        self, basis: Basis, fields: Tensor, prior: Prior, generator: torch.Generator | None
    ) -> Tensor:
        """A one-draw estimate of each field's evidence lower bound: (group × replicate,)."""
        evidence, log_jacobian = self.evidence(basis, fields, prior)
        log_rate = evidence.log_rate()
        mean, log_sd = self.encoder(evidence, log_rate)
        deviation = log_sd.exp() * normal(mean, mean.shape, generator)
        site_terms = log_jacobian - evidence.log_v
        dependence = self.decoder.given(prior, mean + deviation)
        if dependence is not prior:
            mean, log_sd, deviation, site_terms = map(_apart, (mean, log_sd, deviation, site_terms))
            evidence = replace(
                evidence,
                log_v=_apart(evidence.log_v),
                present=_apart(evidence.present),
                dependence=dependence,
                mixture=Mixture(basis, dependence.alpha),
            )
            log_rate = evidence.log_rate()
        log_latent = mean + deviation
        # Likelihood and tilting share the term −b_k z_k, whose expectation is known. The
        # control variate restores the cancellation with Σ log S that sampling it would give.
        load = _tempered_exp(log_rate + mean + 0.5 * (2 * log_sd).exp())
        control = _tempered_exp(log_rate + mean).detach() * deviation
        log_prob = stable.tabled_log_prob if torch.is_grad_enabled() else stable.stable_log_prob
        knot_terms = (
            log_prob(log_latent, dependence.alpha[..., None])
            + dependence.log_tilt.exp()[..., None]
            - load
            - control
            + log_sd
            + 0.5 * math.log(2 * math.pi * math.e)
        )
        site_terms = (site_terms + evidence.mixture.log_sum(log_latent)) * evidence.present
        return (site_terms.sum(1) + knot_terms.sum(1)).flatten()


def _apart(values: Tensor) -> Tensor:
    """Give every replicate a group of its own."""
    return values.mT.flatten(0, 1)[..., None]


def _tempered_exp(x: Tensor) -> Tensor:
    """exp(x), continued linearly where a wild start would overflow it."""
    inside = x.clamp(-60, 15)
    return inside.exp() * (1 + (x - 15).clamp(min=0))
