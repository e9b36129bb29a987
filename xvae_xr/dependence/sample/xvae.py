"""The XVAE as the dependence stage: its decoder, its noise and the law of its latents."""

from dataclasses import replace
from functools import cached_property

import numpy as np
from torch import Tensor

from xvae_xr._util import VALUES_IN_CACHE, Array
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.laws.copula import CopulaSampler, independent_levels
from xvae_xr.dependence.laws.noise import near
from xvae_xr.dependence.runtime import array
from xvae_xr.dependence.sample.patches import Streams, as_patch
from xvae_xr.dependence.sample.recipe import Recipe
from xvae_xr.dependence.sample.sampler import Sampler


class Xvae(Sampler):
    """See `FieldSampler`. `decode` is for a recipe of one typical step."""

    def __init__(self, recipe: Recipe, eofs: Eofs | None) -> None:
        super().__init__(recipe)
        self._eofs = eofs

    def __reduce__(self) -> tuple[type, tuple[Recipe, Eofs | None]]:
        return Xvae, (self.recipe, self._eofs)

    @property
    def eofs(self) -> Eofs:
        if self._eofs is None:
            fitted = self.recipe.fitted
            layout = self.recipe.points, fitted.knots, fitted.radius
            if self.recipe.latents == "independent":
                levels = independent_levels(
                    self.recipe.steps.alpha[0], self.recipe.steps.log_tilt[0]
                )
                self._eofs = Eofs.of_independent(levels, fitted.copula.sample_size, layout)
            else:
                self._eofs = Eofs.of(fitted.copula, layout)
        return self._eofs

    @property
    def inputs(self) -> tuple[int, int]:
        self._prepare(0)
        return self.eofs.copula.rank, sum(self._noise.inputs)

    def decode(
        self, normals: Tensor, months: Array | None = None, draws: Array | None = None
    ) -> Array:
        prepared = self._prepare(0)
        count = self.eofs.copula.rank
        tiles = prepared.mixture.cover.tiles
        noise = normals[count:].split(self._noise.inputs)
        latents = self._rotated.of(normals[:count], months, draws)[None]
        fields = normals.new_empty(normals.shape[1], len(tiles.slot))
        width = max(16, int(2 ** (np.log2(2 * VALUES_IN_CACHE / len(tiles.slot)) // 1)))
        for start in range(0, len(fields), width):
            own = slice(start, start + width)
            log_v = prepared.mixture.log_sum(latents[..., own], self._extent)[0]
            log_v += self._noise.of(*(x[:, own] for x in noise))
            fields[own] = tiles.unpack(prepared.table(log_v))
        return array(fields)

    def streams(self, *key: int) -> Streams:
        return Streams(self.recipe, self.eofs.copula.rank, *key)

    def at(self, sites: Array, patch: int | None = None) -> "Xvae":
        recipe = self.recipe.at(sites)
        eofs = self._eofs
        recipe = recipe if patch is None else as_patch(recipe, patch, self.block)
        if eofs is not None:
            copula = eofs.copula if recipe.patch is None else eofs.copula.at(recipe.patch.knots)
            layout = recipe.points, recipe.fitted.knots, recipe.fitted.radius
            eofs = replace(eofs, copula=copula, layout=layout)
        return Xvae(recipe, eofs)

    def alone(self) -> "Xvae":
        recipe = self.recipe
        fitted = replace(recipe.fitted, noise=near(recipe.fitted.noise, recipe.points))
        return Xvae(replace(recipe, fitted=fitted), self.eofs)

    @cached_property
    def _rotated(self) -> CopulaSampler:
        return CopulaSampler(self.eofs.copula.at(self._near), self._device)
