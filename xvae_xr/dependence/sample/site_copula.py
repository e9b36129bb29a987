"""The law of new events at the sites themselves, with no decoder."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.laws.noise import to_gumbel
from xvae_xr.dependence.runtime import array, choose_device, stream
from xvae_xr.dependence.sample.patches import Streams
from xvae_xr.dependence.sample.recipe import Recipe
from xvae_xr.dependence.sample.sampler import by_blocks, usual_block


class SiteCopula:
    """A copula with a row for each site. See `FieldSampler`."""

    def __init__(self, recipe: Recipe, eofs: Eofs | None) -> None:
        self.recipe = recipe
        self.block = recipe.block or usual_block(len(recipe.points))
        self._eofs = eofs

    def __reduce__(self) -> tuple[type, tuple[Recipe, Eofs | None]]:
        return SiteCopula, (self.recipe, self._eofs)

    @property
    def eofs(self) -> Eofs:
        if self._eofs is None:
            self._eofs = Eofs.of(self.recipe.fitted.copula, None)
        return self._eofs

    @property
    def inputs(self) -> tuple[int, int]:
        return self.recipe.fitted.copula.rank, 0

    def decode(
        self, normals: Tensor, months: Array | None = None, draws: Array | None = None
    ) -> Array:
        return self._as_fields(self._rotated.of(normals, months, draws))

    def fields(self, steps: range, first: int, count: int) -> Iterator[tuple[slice, slice, Array]]:
        def draw(key: tuple[int, ...], months: Array | None) -> Array:
            return self._as_fields(self._fitted.draw(self.block, stream(device, *key), months))

        device = choose_device(self.recipe.device)
        return by_blocks(self.recipe, self.block, steps, first, count, draw)

    def streams(self, *key: int) -> Streams:
        return Streams(self.recipe, sum(self.inputs), *key)

    def at(self, sites: Array, patch: int | None = None) -> "SiteCopula":
        fitted = replace(self.recipe.fitted, copula=self.recipe.fitted.copula.at(sites))
        eofs = replace(self.eofs, copula=self.eofs.copula.at(sites))
        return SiteCopula(replace(self.recipe.at(sites), fitted=fitted), eofs)

    def alone(self) -> "SiteCopula":
        return self

    def _as_fields(self, scores: Tensor) -> Array:
        """Turn (site, field) normal scores into (field, site) scores on the recipe's scale."""
        return array(
            (scores if self.recipe.scale == "normal" else to_gumbel(scores)).T.contiguous()
        )

    @cached_property
    def _fitted(self) -> CopulaSampler:
        return CopulaSampler(self.recipe.fitted.copula, choose_device(self.recipe.device))

    @cached_property
    def _rotated(self) -> CopulaSampler:
        return CopulaSampler(self.eofs.copula, choose_device(self.recipe.device))
