"""Networks that give the dependence parameters α_t and γ_kt."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from xvae_xr._util import Array
from xvae_xr.dependence.laws import stable
from xvae_xr.dependence.runtime import tensor
from xvae_xr.dependence.state import NO_TILT
from xvae_xr.dependence.vae.layers import dense

ALPHA_RANGE = (0.05, 0.95)
_LARGEST_LOG_TILT = 2.5  # such a knot is all but constant, and drawing it costs γ^α pieces
_START_TILT = 0.1


class Prior(NamedTuple):
    """α as (group, knot), or (group, 1) where all knots share it, and log γ^α as (group, knot)."""

    alpha: Tensor
    log_tilt: Tensor

    def at(self, knots: Tensor) -> "Prior":
        """These knots alone."""
        alpha = self.alpha[:, knots] if self.alpha.shape[1] > 1 else self.alpha
        return Prior(alpha, self.log_tilt[:, knots])

    def untilted(self, knots: Array) -> "Prior":
        """Set the γ of the marked knots to zero."""
        marked = tensor(knots, self.log_tilt.device, torch.bool)
        return Prior(self.alpha, self.log_tilt.masked_fill(marked, NO_TILT))

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Draw (group, knot, count) w from the paper's independent prior."""
        tilt = self.log_tilt[..., None].expand(-1, -1, count)
        return stable.sample(self.alpha[..., None], tilt, generator)


class Decoder(nn.Module):
    """Constant α and γ_k, which subclasses shift before or after seeing the latents."""

    def __init__(self, knots: int, alpha: float, device: torch.device) -> None:
        super().__init__()
        low, high = ALPHA_RANGE
        logit = math.log((alpha - low) / (high - alpha))
        self.alpha = nn.Parameter(torch.full((1,), logit, device=device))
        self.tilt = nn.Parameter(torch.full((knots,), math.log(_START_TILT), device=device))
        self.blend: Tensor | None
        self.register_buffer("blend", None, persistent=False)

    def vary_by_region(self, blend: Tensor) -> None:
        """Give each region an α of its own, which reaches the knots by (knot, region) weights."""
        self.blend = blend
        self.regional = nn.Parameter(torch.zeros_like(blend[0]))

    def start_regions(self, alpha: Tensor) -> None:
        """Start each region near the α of its knots."""
        assert self.blend is not None
        low, high = ALPHA_RANGE
        self.regional.copy_(((alpha - low) / (high - alpha)).log() @ self.blend / self.blend.sum(0))
        self.alpha.copy_(self.regional.mean())

    def prior(self, covariates: Tensor) -> Prior:
        """The parameters known before the field is seen; `covariates` is (group, covariate)."""
        return self._shifted(self.tilt.new_zeros(len(covariates), 1 + len(self.tilt)))

    def given(self, prior: Prior, log_latent: Tensor) -> Prior:
        """The parameters once w is drawn: `prior` itself, or one group for each replicate."""
        return prior

    def penalty(self, covariates: Tensor) -> Tensor:
        """Minus the log prior density of the shifts, for the whole record."""
        return self.tilt.new_zeros(())

    def _shifted(self, shift: Tensor) -> Prior:
        low, high = ALPHA_RANGE
        logit = self.alpha + shift[:, :1]
        if self.blend is not None:
            logit = logit + self.blend @ (self.regional - self.regional.mean())
        alpha = low + (high - low) * torch.sigmoid(logit)
        return Prior(alpha, (self.tilt + shift[:, 1:]).clamp(max=_LARGEST_LOG_TILT))


class CovariateDecoder(Decoder):
    """Reads standardised covariates and shifts α, all γ_k together, and each γ_k alone."""

    _HIDDEN = 8
    _SHARED_SD = 0.25
    _OWN_SD = 0.1

    def __init__(
        self, knots: int, alpha: float, covariates: int, generator: torch.Generator
    ) -> None:
        super().__init__(knots, alpha, generator.device)
        self.hidden = dense(covariates, self._HIDDEN, generator)
        self.output = dense(covariates + self._HIDDEN, 2 + knots, generator, scale=0.0)

    def prior(self, covariates: Tensor) -> Prior:
        shift = self._shifts(covariates)
        return self._shifted(torch.cat([shift[:, :1], shift[:, 1:2] + shift[:, 2:]], 1))

    def penalty(self, covariates: Tensor) -> Tensor:
        size = self._shifts(covariates).square().mean(0)
        return 0.5 * (size[:2].sum() / self._SHARED_SD**2 + size[2:].sum() / self._OWN_SD**2)

    def _shifts(self, covariates: Tensor) -> Tensor:
        """Zero at the mean covariates, so that α and γ_k keep their meaning."""
        inputs = torch.cat([covariates, torch.zeros_like(covariates[:1])])
        output = self.output(torch.cat([inputs, 0.25 * self.hidden(inputs).tanh()], 1))
        gain = torch.cat([output.new_ones(2), torch.full_like(self.tilt, 0.25)])
        return gain * (output[:-1] - output[-1:])


class LatentDecoder(Decoder):
    """The paper's decoder: three dense layers that read the latents of each replicate."""

    def __init__(self, knots: int, alpha: float, generator: torch.Generator) -> None:
        super().__init__(knots, alpha, generator.device)
        self.layers = nn.Sequential(
            dense(knots, knots, generator),
            nn.ReLU(),
            dense(knots, knots, generator),
            nn.ReLU(),
            dense(knots, 1 + knots, generator, scale=0.01, bias=False),
        )

    def given(self, prior: Prior, log_latent: Tensor) -> Prior:
        scaled = prior.alpha.detach()[..., None] * log_latent
        return self._shifted(self.layers(scaled.mT.flatten(0, 1)))
