"""What the dependence stage offers to the others, and the choice between its two forms."""

from collections.abc import Iterator
from typing import Protocol

from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.sample.recipe import Recipe
from xvae_xr.dependence.sample.sampler import SiteCopula, Streams
from xvae_xr.dependence.sample.xvae import Xvae


class Dependence(Protocol):
    """A map from independent normals to a field of scores. Call it within `one_thread`."""

    recipe: Recipe
    block: int  # members that `fields` draws together

    @property
    def eofs(self) -> Eofs:
        """Give the EOFs, which `encode` a field."""

    @property
    def inputs(self) -> tuple[int, int]:
        """Count the normals behind a field: for the EOFs, and for the noise."""

    def decode(
        self, normals: Tensor, months: Array | None = None, draws: Array | None = None
    ) -> Array:
        """Turn (input, field) normals into (field, site) scores. See `CopulaSampler.of`."""

    def fields(self, steps: range, first: int, count: int) -> Iterator[tuple[slice, slice, Array]]:
        """Draw independent (step, member, site) scores by blocks, with their steps and members."""

    def streams(self, *key: int) -> Streams:
        """Open the random streams of the normals that this key names."""

    def at(self, sites: Array, patch: int | None = None) -> "Dependence":
        """Keep these sites alone; as a `patch`, their draws join those of the other patches."""

    def alone(self) -> "Dependence":
        """Keep only the noise that reaches the sites, since no others are drawn beside them."""


def dependence_of(recipe: Recipe, eofs: Eofs | None = None) -> Dependence:
    """Make the stage that draws this recipe, with its `eofs` if they are known already."""
    of_sites = recipe.latents == "copula" and recipe.fitted.copula.of_sites
    return SiteCopula(recipe, eofs) if of_sites else Xvae(recipe, eofs)
