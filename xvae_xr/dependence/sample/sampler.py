"""What every sampler of fields shares, and the simplest one: a copula of the sites."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array, one_thread, widening
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.laws.noise import to_gumbel
from xvae_xr.dependence.runtime import array, choose_device, normal, stream
from xvae_xr.dependence.state import Recipe

STREAMS = {"posterior": 10, "independent": 11, "copula": 12}  # keys of the latents' random streams
CENTRES_A_STREAM = 1024  # noise centres of a wide domain that share a random stream
_SHARED, _SMOOTH, _WHITE = range(3)


def usual_block(sites: int, device: str) -> int:
    """Return how many members to draw together, from 16 to 256, so that they fit in the cache."""
    return int(2 ** np.clip(np.log2(2**19 * widening(device) / sites) // 1, 4, 8))


class Streams:
    """The random streams of the standard normals behind some fields.

    A whole domain has one stream. A patch of a wide domain has one for the first `shared` rows,
    which all patches repeat, one for each run of noise centres that reaches it, and one for its
    white noise. Patches that are drawn apart therefore join without a seam.
    """

    def __init__(self, recipe: Recipe, shared: int, *key: int) -> None:
        self.device = torch.device(recipe.device)
        end = shared + len(recipe.fitted.noise.centres)
        self._cuts = np.r_[shared:end:CENTRES_A_STREAM, end]  # the rows at which streams change
        keys: list[tuple[int, ...]] = [()]
        if patch := recipe.patch:
            keys = [(_SHARED,), *((_SMOOTH, run) for run in patch.runs), (_WHITE, patch.number)]
        self._generators = [stream(self.device, recipe.seed, *key, *suffix) for suffix in keys]

    def shared(self, target: Tensor) -> Tensor:
        """Fill a tensor of any shape, in place, with normals that are the same in every patch."""
        return target.normal_(generator=self._generators[0])

    def fill(self, target: Tensor, members: int) -> Tensor:
        """Fill an (any, row × member) tensor in place, with each row's normals from its stream."""
        if len(self._generators) == 1:
            return self.shared(target)
        parts = target.tensor_split((self._cuts * members).tolist(), 1)
        for part, generator in zip(parts, self._generators, strict=True):
            part.copy_(normal(target, part.shape, generator))
        return target


class Sampler:
    """A map from independent normals to fields of scores, which draws members in blocks.

    Each block has a separate random stream, and a size that depends only on the number of sites.
    So a member's values do not depend on which other members or steps are asked for. Tensors are
    built on first use, and are not pickled. Call the methods within `one_thread`.
    """

    def __init__(self, recipe: Recipe, eofs: Eofs | None) -> None:
        self.recipe = recipe
        self.block = recipe.block or usual_block(len(recipe.points), recipe.device)
        self._eofs = eofs

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return type(self), (self.recipe, self._eofs)

    @property
    def eofs(self) -> Eofs:
        """Return the EOFs that were given, or else compute them on first use."""
        self._eofs = self._eofs or self._default_eofs()
        return self._eofs

    @property
    def inputs(self) -> tuple[int, int]:
        """Count the normals behind a field: for the EOFs, and for the noise if there is any."""
        return self.eofs.copula.rank, 0

    def decode(
        self, normals: Tensor, months: Array | None = None, draws: Array | None = None
    ) -> Tensor:
        """Turn (input, field) normals into (field, site) scores. See `CopulaSampler.of`."""
        raise NotImplementedError

    def at(self, sites: Array, patch: int | None = None) -> "Sampler":
        """Return the sampler of these sites. As a `patch`, its draws join the other patches'."""
        raise NotImplementedError

    def fields(self, steps: range, first: int, count: int) -> Iterator[tuple[slice, slice, Tensor]]:
        """Draw `count` members from the `first` at each step, and yield them block by block.

        Each item is a slice of the steps, a slice of the members, and (step, member, site) scores.
        """
        recipe = self.recipe
        with one_thread():
            for batch in self._batches(steps):
                row = batch[0] - steps.start
                for start in range(0, count, self.block):
                    members = min(self.block, count - start)
                    block = (first + start) // self.block
                    key = STREAMS[recipe.latents], int(recipe.keys[batch[0]]), block
                    scores = self._draw(batch, members, key)
                    yield slice(row, row + len(batch)), slice(start, start + members), scores

    def independent(self, count: int) -> Array:
        """Draw so many independent (field, site) scores at once."""
        normals = torch.empty(sum(self.inputs), count, device=self.device)
        return array(self.decode(self.streams(STREAMS["copula"]).shared(normals)))

    def streams(self, *key: int) -> Streams:
        """Open the random streams that this key names, for the normals that `decode` takes."""
        return Streams(self.recipe, self.eofs.copula.rank, *key)

    def alone(self) -> Self:
        """Drop any noise that reaches none of the sites, when no others are drawn beside them."""
        return self

    def _default_eofs(self) -> Eofs:
        """Compute the EOFs of the fitted law."""
        raise NotImplementedError

    def _batches(self, steps: range) -> Iterable[Array]:
        """Split the steps into the runs that are drawn together, by default of one step each."""
        return np.array(steps)[:, None]

    def _draw(self, steps: Array, members: int, key: tuple[int, ...]) -> Tensor:
        """Draw (step, member, site) scores for the first `members` of the block with this key."""
        raise NotImplementedError

    def _stream(self, *key: int) -> torch.Generator:
        """Open the random stream that the seed and this key name."""
        return stream(self.device, self.recipe.seed, *key)

    @property
    def _rows(self) -> Array | slice:
        """Return the rows of the copula that are drawn."""
        return slice(None)

    @cached_property
    def _copula(self) -> CopulaSampler:
        """Return the sampler of the fitted copula."""
        return CopulaSampler(self.recipe.fitted.copula.at(self._rows), self.device)

    @cached_property
    def _copula_of_eofs(self) -> CopulaSampler:
        """Return the sampler of the same copula whose inputs are the amplitudes of `eofs`."""
        return CopulaSampler(self.eofs.copula.at(self._rows), self.device)

    @cached_property
    def device(self) -> torch.device:
        """Return the device on which the scores are drawn."""
        return choose_device(self.recipe.device)


class SiteCopula(Sampler):
    """The sampler of a copula with a row for each site, which needs no decoder."""

    def decode(
        self, normals: Tensor, months: Array | None = None, draws: Array | None = None
    ) -> Tensor:
        """Turn (EOF, field) standard normals into (field, site) scores."""
        return self._as_fields(self._copula_of_eofs.of(normals, months, draws))

    def at(self, sites: Array, patch: int | None = None) -> "SiteCopula":
        """Restrict the sampler to these sites."""
        fitted = replace(self.recipe.fitted, copula=self.recipe.fitted.copula.at(sites))
        eofs = replace(self.eofs, copula=self.eofs.copula.at(sites))
        return SiteCopula(replace(self.recipe.at(sites), fitted=fitted), eofs)

    def _default_eofs(self) -> Eofs:
        return Eofs.of(self.recipe.fitted.copula, None)

    def _draw(self, steps: Array, members: int, key: tuple[int, ...]) -> Tensor:
        months = self.recipe.months_of(steps, self.block)
        scores = self._copula.draw(self.block, self._stream(*key), months)
        return self._as_fields(scores)[None, :members]

    def _as_fields(self, scores: Tensor) -> Tensor:
        """Turn (site, field) normal scores into (field, site) scores on the recipe's scale."""
        if self.recipe.scale != "normal":
            scores = to_gumbel(scores)
        return scores.T.contiguous()
