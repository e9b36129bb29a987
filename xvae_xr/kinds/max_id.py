"""Replicates on the max-id model's own scale."""

from dataclasses import dataclass

import numpy as np

from xvae_xr._util import Array
from xvae_xr._util.scores import gumbel_to_uniform
from xvae_xr.dependence.state import Fitted
from xvae_xr.kinds.base import Kind
from xvae_xr.margins.laws.base import Law


@dataclass(frozen=True)
class MaxIdValues(Kind):
    """The model is its own margin, so α₀ and τ are estimated in training."""

    name = "model"
    own_scale = True

    def scores(self, values: Array, design: Array, steps: int) -> tuple[Array, int]:
        return np.log(values).astype(np.float32), 0

    def uniform(
        self, values: Array, scores: Array, fitted: Fitted, points: Array, device: str
    ) -> Array:
        from xvae_xr.dependence.vae.inference import own_scale_scores

        return gumbel_to_uniform(own_scale_scores(fitted, points, scores, device).astype(float))

    def known(self, fitted: Fitted, points: Array, device: str, sites: Array) -> Law:
        from xvae_xr.dependence.sample.own_scale import OwnScale

        return OwnScale(fitted, points[sites], device)

    @staticmethod
    def _broken_rule(low: float, high: float) -> str | None:
        return "positive" if low <= 0 else None
