"""Drawing w from a copula over the knots, for new fields with long-range dependence."""

import math
from functools import cache

import numpy as np
import torch
from scipy.special import ndtr, ndtri, stdtr
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.laws.by_level import LevelSampler
from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.laws.stable import stable_log_prob
from xvae_xr.dependence.runtime import array, normal, tensor
from xvae_xr.dependence.state import NORMAL_GRID, Copula

_STUDENT_GRID = np.linspace(-12.0, 12.0, 241)


class CopulaSampler:
    """A Gaussian or Student-t copula, which may follow the level, with each knot's quantiles."""

    def __init__(self, copula: Copula, device: torch.device) -> None:
        self._factor, self._inputs = tensor(copula.factor, device), list(copula.inputs)
        self._levels = Lookup.on(NORMAL_GRID, tensor(copula.levels, device))
        self._by_level = copula.by_level and LevelSampler(copula.by_level, self._factor)
        if math.isfinite(copula.dof):
            scores = -np.sign(_STUDENT_GRID) * ndtri(stdtr(copula.dof, -np.abs(_STUDENT_GRID)))
            self._student = Lookup.on(_STUDENT_GRID, tensor(scores[None], device))

    def draw(self, count: int, generator: torch.Generator, months: Array | None = None) -> Tensor:
        """w as (1, knot, count)."""
        rows = (normal(self._factor, (n, count), generator) for n in self._inputs if n)
        return self.of(torch.cat(list(rows)), months)

    def of(self, normals: Tensor, months: Array | None = None) -> Tensor:
        """Give the w that (input, count) standard normals make, in these months or in all."""
        amplitudes, spread = normals.split(self._inputs)
        score = self._by_level(amplitudes, months) if self._by_level else self._factor @ amplitudes
        if len(spread):
            score = self._student(score / spread.square().mean(0).sqrt())
        return self._levels(score)[None]


def independent_prior(alpha: Array, log_tilt: Array) -> Copula:
    """The paper's prior in the form of a copula: independent knots with expPS quantiles."""
    scaled = torch.sinh(torch.linspace(-2.9, 3.8, 3000, dtype=torch.float64, device="cpu"))
    below, above, levels = ndtr(NORMAL_GRID), ndtr(-NORMAL_GRID), []

    @cache
    def untilted(alpha: float) -> tuple[Tensor, Tensor, Tensor]:
        grid = scaled / alpha
        middle = (grid[1:] + grid[:-1]) / 2
        return grid, middle, stable_log_prob(middle, grid.new_tensor(alpha)) + grid.diff().log()

    for own, tilt in np.broadcast(alpha, log_tilt):
        grid, middle, log_mass = untilted(float(own))
        mass = array((log_mass - (float(tilt / own) + middle).exp()).softmax(0))
        lower = np.interp(below, np.cumsum(mass), array(grid[1:]))
        upper = np.interp(above, np.cumsum(mass[::-1]), array(grid[:-1])[::-1])
        levels.append(np.where(NORMAL_GRID < 0, lower, upper))
    return Copula(np.eye(len(log_tilt)), math.inf, np.array(levels))
