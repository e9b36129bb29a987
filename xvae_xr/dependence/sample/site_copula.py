"""The dependence of a small network, as a copula of the sites. It owes nothing to the XVAE."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

from torch import Tensor

from xvae_xr._util import Array, one_thread
from xvae_xr._util.scores import normal_to_gumbel
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.runtime import array, choose_device, stream
from xvae_xr.dependence.sample.patches import Streams
from xvae_xr.dependence.sample.recipe import Recipe
from xvae_xr.dependence.sample.sampler import STREAMS, usual_block
from xvae_xr.dependence.state import NORMAL_GRID


class SiteCopula:
    """A copula with a row for each site. See `Dependence`."""

    def __init__(self, recipe: Recipe, eofs: Eofs | None) -> None:
        self.recipe, self.block = recipe, recipe.block or usual_block(len(recipe.points))
        self.eofs = eofs or Eofs.of(recipe.fitted.copula, None)

    def __reduce__(self) -> tuple[type, tuple[Recipe, Eofs]]:
        return SiteCopula, (self.recipe, self.eofs)

    @property
    def inputs(self) -> tuple[int, int, int]:
        return *self.eofs.copula.inputs, 0

    def decode(self, normals: Tensor, months: Array | None = None) -> Array:
        return array(self._copula.of(normals, months)[0].T.contiguous())

    def fields(self, steps: range, first: int, count: int) -> Iterator[tuple[slice, slice, Array]]:
        device, key = choose_device(self.recipe.device), (self.recipe.seed, STREAMS["copula"])
        with one_thread():
            for row, own in enumerate(self.recipe.keys[steps].tolist()):
                months = self.recipe.months_of([steps[row]], self.block)
                for start in range(0, count, self.block):
                    generator = stream(device, *key, own, (first + start) // self.block)
                    scores = self._copula.draw(self.block, generator, months)[..., : count - start]
                    members = slice(start, start + scores.shape[-1])
                    yield slice(row, row + 1), members, array(scores.mT.contiguous())

    def streams(self, *key: int) -> Streams:
        return Streams(self.recipe, sum(self.inputs), *key)

    def at(self, sites: Array, patch: int | None = None) -> "SiteCopula":
        eofs = replace(self.eofs, copula=self.eofs.copula.at(sites))
        return SiteCopula(self.recipe.at(sites), eofs)

    def with_eofs(self, eofs: Eofs) -> "SiteCopula":
        return SiteCopula(self.recipe, eofs)

    @cached_property
    def _copula(self) -> CopulaSampler:
        scores = NORMAL_GRID if self.recipe.scale == "normal" else normal_to_gumbel(NORMAL_GRID)
        copula = replace(self.eofs.copula, levels=scores[None])
        return CopulaSampler(copula, choose_device(self.recipe.device))
