"""A copula whose dependence changes with the level of the field, and with the season.

The level ℓ is the amplitude of the first EOF. The other amplitudes are normal given it, with a
spread of exp(a + bℓ + c(ℓ² − 1)/√2) for each group of like size. That is a heteroscedastic factor
copula: where b < 0, high fields are smooth and their extremes widespread, and where b > 0 they are
local. Each row then goes through its own distribution function, so its margin stays normal.
"""

import math

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.runtime import tensor
from xvae_xr.dependence.state import ByLevel

_HELD = 3.0  # the level beyond which no record shows how the spread goes on
_LEVELS = np.linspace(-6, 6, 97)  # at which the margins are integrated over the level
_GRID = np.linspace(-8, 8, 65)  # in standard deviations, at which they are tabulated


def spreads(coefficients: Tensor, level: Tensor) -> Tensor:
    """Give the (group, value) spreads that (group, term) coefficients give at these levels."""
    held = level.clamp(-_HELD, _HELD)
    terms = torch.stack([torch.ones_like(held), held, (held.square() - 1) / math.sqrt(2)])
    return (coefficients @ terms).exp()


class LevelSampler:
    """Turns independent amplitudes into the normal scores of the rows of a `factor`."""

    def __init__(self, law: ByLevel, factor: Tensor) -> None:
        self._factor, self._axes = factor, tensor(law.axes, factor.device)
        self._coefficients = tensor(law.coefficients, factor.device)
        self._members = tensor(np.eye(law.coefficients.shape[1])[law.groups], factor.device)
        self._margins: dict[int, Lookup] = {}

    def __call__(self, amplitudes: Tensor, months: Array | None) -> Tensor:
        """Give (row, field) scores. Without calendar `months`, the fields take each in turn."""
        count, seasons = amplitudes.shape[1], len(self._coefficients)
        months = (np.arange(count) if months is None else months) % seasons
        if not np.ptp(months):
            return self._in_season(amplitudes, int(months[0]))
        found = amplitudes.new_empty(len(self._factor), count)
        for season in np.unique(months).tolist():
            own = tensor(np.flatnonzero(months == season), found.device, torch.int64)
            found[:, own] = self._in_season(amplitudes[:, own], season)
        return found

    def _in_season(self, amplitudes: Tensor, season: int) -> Tensor:
        along = self._axes.T @ amplitudes
        own = spreads(self._coefficients[season], along[0])
        small = own[-1]
        along = along * (torch.cat([torch.ones_like(own[:1]), self._members @ own]) - small)
        if season not in self._margins:
            self._margins[season] = self._margin(season)
        return self._margins[season](self._factor @ (amplitudes * small + self._axes @ along))

    def _margin(self, season: int) -> Lookup:
        """Tabulate the normal score of each row, whose law is a mixture of normals."""
        level, grid = (tensor(x, self._factor.device) for x in (_LEVELS, _GRID))
        weights, loadings = (-level.square() / 2).softmax(0), self._factor @ self._axes
        variance = loadings[:, 1:].square() @ self._members
        variance[:, -1] = self._factor.square().sum(1) - loadings.square().sum(1)
        variance = variance.clamp(min=1e-5) @ spreads(self._coefficients[season], level).square()
        size = (loadings[:, 0].square() + variance @ weights).sqrt()[:, None]
        side = 1 - 2.0 * (grid < 0)  # each tail is summed for itself, or it would round to nothing
        steepness = (2 * variance).rsqrt()
        terms = torch.stack([size * steepness, -loadings[:, :1] * level * steepness], 1)
        gaps = torch.stack([side * grid, side], 1) @ terms
        tail = gaps.clamp_(-4, 8).erfc_() @ weights / 2  # beyond those ends it would turn denormal
        scores = -side * torch.special.ndtri(tail.clamp(1e-30, 1 - 1e-6))
        return Lookup(size * _GRID[0], size * _GRID[-1], scores)
