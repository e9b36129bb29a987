"""Replicates on the copula scale."""

from dataclasses import dataclass

import numpy as np

from xvae_xr._util import Array
from xvae_xr._util.scores import uniform_to_gumbel
from xvae_xr.kinds.base import Kind


@dataclass(frozen=True)
class Uniform(Kind):
    """Nothing is fitted, and every scale is the uniform one."""

    name = "uniform"

    def scores(self, values: Array, design: Array, steps: int) -> tuple[Array, int]:
        edge = 0.25 / steps  # exact zeros and ones come from ranks or rounding
        inside = np.where(values == 0, edge, np.where(values == 1, 1 - edge, values))
        return uniform_to_gumbel(inside.astype(np.float64)).astype(np.float32), 0

    def uniform(self, values: Array, *_: object) -> Array:
        return values

    @staticmethod
    def _broken_rule(low: float, high: float) -> str | None:
        return "between 0 and 1" if low < 0 or high > 1 else None
