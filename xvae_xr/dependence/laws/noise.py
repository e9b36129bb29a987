"""Drawing the noise ε: a white or smooth Gaussian copula, with Fréchet or fitted margins."""

import math

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.runtime import normal, tensor
from xvae_xr.dependence.spatial.basis import Tiles
from xvae_xr.dependence.spatial.zones import blending, reaching
from xvae_xr.dependence.state import NORMAL_GRID, NoiseLaw


def frechet_white(axes: int) -> NoiseLaw:
    """The paper's noise."""
    return NoiseLaw(0.0, 1.0, np.empty((0, axes)), np.empty(0))


def near(law: NoiseLaw, points: Array) -> NoiseLaw:
    """The law with only the centres that matter at these points."""
    return law.at(reaching(points, law.centres, law.reaches)) if len(law.centres) else law


class Noise:
    """Draws of log ε, on the scale of log v, at the slots of `tiles`."""

    def __init__(self, law: NoiseLaw, tiles: Tiles) -> None:
        self._tiles = tiles
        self._nugget = law.nugget
        self._quantiles = None
        self._local = None
        if (seas := law.seas) is not None:
            own = np.column_stack([seas.nugget, seas.shift, seas.amplitude])
            own = blending(tiles.tree.data, seas.middles) @ own
            self._local = tensor(own, tiles.device)[tiles.site].split(1, 1)
        if len(law.quantiles):
            self._quantiles = Lookup.on(NORMAL_GRID, tensor(law.quantiles[None], tiles.device))
        if len(law.centres):
            self._cover = tiles.cover(law.centres, law.reaches)
            close = self._cover.closeness(
                *(tensor(x, tiles.device) for x in (law.centres, law.reaches))
            )
            kernel = (close * (2 - close)).square()  # the biweight (1 − d²/r²)²
            self._kernel = kernel / kernel.norm(dim=-1, keepdim=True)

    def draw(self, count: int, generator: torch.Generator) -> Tensor:
        """(slot, count)."""
        return self.of(
            *(normal(self._tiles.points, (rows, count), generator) for rows in self.inputs)
        )

    @property
    def inputs(self) -> list[int]:
        """The rows of each array of normals that `of` takes: the smooth part's, then the white."""
        smooth = [self._cover.centres] if self._nugget < 1 else []
        return smooth + [len(self._tiles.site)] * (self._nugget > 0)

    def of(self, *normals: Tensor) -> Tensor:
        """The noise that these standard normals give."""
        score = normals[0] if self._nugget == 1 else self._smoothed(normals[0])
        if self._local is None:
            return self.margins(blend(score, normals[1], self._nugget) if normals[1:] else score)
        nugget, shift, amplitude = self._local
        if normals[1:]:
            score.mul_((1 - nugget).clamp(min=0).sqrt()).addcmul_(normals[1], nugget.sqrt())
        return self.margins(score).mul_(amplitude).add_(shift)

    def standard(self, log_noise: Tensor, slots: slice) -> Tensor:
        """log ε at these slots, on the scale of the law's own quantiles."""
        if self._local is None:
            return log_noise
        return (log_noise - self._local[1][slots]) / self._local[2][slots]

    def white(self, count: int, generator: torch.Generator) -> Tensor:
        """Independent normal scores."""
        return normal(self._tiles.points, (len(self._tiles.site), count), generator)

    def smooth(self, count: int, generator: torch.Generator) -> Tensor:
        """Normal scores that are correlated up to twice the reach."""
        return self._smoothed(normal(self._kernel, (self._cover.centres, count), generator))

    def _smoothed(self, seeds: Tensor) -> Tensor:
        return (self._kernel @ self._cover.gather(seeds)).flatten(0, 1)

    def margins(self, score: Tensor) -> Tensor:
        """Normal scores as log ε."""
        return to_gumbel(score) if self._quantiles is None else self._quantiles(score)


def blend(smooth: Tensor, white: Tensor, nugget: float) -> Tensor:
    """Normal scores of which the share `nugget` of the variance is white."""
    return (math.sqrt(1 - nugget) * smooth).add_(white, alpha=math.sqrt(nugget))


def to_gumbel(score: Tensor) -> Tensor:
    """Normal scores as Gumbel scores, through the upper tail, where float32 needs care."""
    above = torch.erfc(score.clamp(-5.2, 12.0).mul_(math.sqrt(0.5)))
    return above.mul_(-0.5).log1p_().neg_().log_().neg_()
