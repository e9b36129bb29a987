"""Drawing the noise ε: a white or smooth Gaussian copula, with Fréchet or fitted margins."""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.runtime import normal, tensor
from xvae_xr.dependence.spatial.basis import Cover, Tiles
from xvae_xr.dependence.spatial.zones import blending, reaching
from xvae_xr.dependence.state import NORMAL_GRID, NoiseLaw


def frechet_white(axes: int) -> NoiseLaw:
    """Return the paper's noise, which is independent and Fréchet, in a space of so many axes."""
    return NoiseLaw(0.0, 1.0, np.empty((0, axes)), np.empty(0))


def near(law: NoiseLaw, points: Array) -> NoiseLaw:
    """Restrict a law of the noise to the centres that reach these points."""
    return law.at(reaching(points, law.centres, law.reaches)) if len(law.centres) else law


class Noise:
    """Draws log ε, on the scale of log v, at the slots of `tiles`.

    Its normal score is √(1 − nugget) times white noise at the centres, smoothed by a biweight
    kernel, plus √nugget times white noise at the slots. `inputs` lists the rows of those normals.
    """

    def __init__(self, law: NoiseLaw, tiles: Tiles) -> None:
        self._tiles = tiles
        self._law = law
        self._nugget = tensor(law.nugget, tiles.device)
        self.inputs = [len(law.centres)] * (law.nugget < 1) + [len(tiles.site)] * (law.nugget > 0)
        if (seas := law.seas) is not None:
            by_sea = np.column_stack([seas.nugget, seas.shift, seas.amplitude])
            by_site = tensor(blending(tiles.tree.data, seas.middles) @ by_sea, tiles.device)
            self._nugget, self._shift, self._amplitude = by_site[tiles.site].split(1, 1)
        self._quantile: Callable[[Tensor], Tensor] = to_gumbel
        if len(law.quantiles):
            self._quantile = Lookup.on(NORMAL_GRID, tensor(law.quantiles[None], tiles.device))

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """Draw `count` independent fields of log ε: (slot, field)."""
        return self.of(*(normal(self._nugget, (rows, count), generator) for rows in self.inputs))

    def of(self, *normals: Tensor) -> Tensor:
        """Turn (row, field) standard normals, as `inputs` lists them, into (slot, field) log ε."""
        score = normals[0]
        if self._law.nugget < 1:
            cover, kernel = self._smoother
            score = (kernel @ cover.gather(score)).flatten(0, 1)
        if len(normals) > 1:
            score.mul_((1 - self._nugget).relu().sqrt()).addcmul_(normals[1], self._nugget.sqrt())
        return self.quantile(score)

    def quantile(self, score: Tensor) -> Tensor:
        """Return each slot's quantiles of log ε at (slot, any) normal scores."""
        log_noise = self._quantile(score)
        if self._law.seas is None:
            return log_noise
        return log_noise.mul_(self._amplitude).add_(self._shift)

    @cached_property
    def _smoother(self) -> tuple[Cover, Tensor]:
        """Return each tile's centres, and their (tile, site, column) weights of unit norm."""
        layout = self._law.centres, self._law.reaches
        cover = Cover(self._tiles, *layout)
        close = cover.closeness(*(tensor(x, self._tiles.device) for x in layout))
        kernel = (close * (2 - close)).square()  # the biweight (1 − d²/r²)²
        return cover, kernel / kernel.norm(dim=-1, keepdim=True)


def to_gumbel(score: Tensor) -> Tensor:
    """Turn normal scores into Gumbel scores, by way of the upper tail so that float32 suffices."""
    above = torch.erfc(score.clamp(-5.2, 12.0).mul_(math.sqrt(0.5)))
    return above.mul_(-0.5).log1p_().neg_().log_().neg_()
