"""Drawing part of a wide domain. Each patch repeats the random draws that it shares with others."""

from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from xvae_xr.dependence.runtime import normal, stream
from xvae_xr.dependence.sample.recipe import Patch, Recipe
from xvae_xr.dependence.spatial.zones import reaching

_RUN = 1024  # noise centres that share a random stream
_SHARED, _SMOOTH, _WHITE = range(3)


def as_patch(recipe: Recipe, number: int, block: int) -> Recipe:
    """Keep only the knots and the noise that reach the recipe's sites."""
    fitted = recipe.fitted
    noise = recipe.fitted.noise
    knots = reaching(recipe.points, fitted.knots, fitted.radius)
    runs = np.empty(0, int)
    if len(noise.centres):
        runs = np.unique(reaching(recipe.points, noise.centres, noise.reaches) // _RUN)
        noise = noise.at(np.flatnonzero(np.isin(np.arange(len(noise.centres)) // _RUN, runs)))
    near = replace(
        fitted,
        knots=fitted.knots[knots],
        radius=fitted.radius[knots],
        copula=fitted.copula.at(knots),
        noise=noise,
        steps=fitted.typical,  # these two are large, and a recipe has its own
        corrections=replace(
            fitted.corrections, **dict.fromkeys(vars(fitted.corrections), np.empty(0))
        ),
    )
    return replace(recipe, fitted=near, block=block, patch=Patch(number, knots, runs))


class Streams:
    """Normals for `shared` rows that every patch has, then the noise's smooth and white rows."""

    def __init__(self, recipe: Recipe, shared: int, *key: int) -> None:
        self.device = device = torch.device(recipe.device)
        key = recipe.seed, *key
        noise = recipe.fitted.noise
        patch = recipe.patch
        self._rows = [shared]
        self._generators = [stream(device, *key, *[_SHARED] * (patch is not None))]
        if patch is not None:
            for index, run in enumerate(patch.runs.tolist() * (noise.nugget < 1)):
                self._generators.append(stream(device, *key, _SMOOTH, run))
                self._rows.append(min(_RUN, len(noise.centres) - index * _RUN))
            self._generators.append(stream(device, *key, _WHITE, patch.number))

    def shared(self, target: Tensor) -> Tensor:
        """Fill any tensor, in place, with normals that every patch has."""
        return target.normal_(generator=self._generators[0])

    def fill(self, target: Tensor, members: int) -> Tensor:
        """Fill (any, row × member), in place."""
        if len(self._generators) == 1:
            return target.normal_(generator=self._generators[0])
        sizes = [rows * members for rows in self._rows]
        parts = target.split([*sizes, target.shape[1] - sum(sizes)], 1)
        for part, generator in zip(parts, self._generators, strict=True):
            part.copy_(normal(target, part.shape, generator))
        return target
