"""The XVAE as the dependence stage: latents at the knots, decoded into fields, plus noise."""

import itertools
import math
import threading
from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import VALUES_IN_CACHE, Array, widening
from xvae_xr._util.pieces import in_pieces, slices
from xvae_xr._util.scores import as_normal
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.laws import stable
from xvae_xr.dependence.laws.copula import independent_levels
from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.laws.marginal import Marginal
from xvae_xr.dependence.laws.noise import Noise, near
from xvae_xr.dependence.runtime import normal, tensor
from xvae_xr.dependence.sample import sampler
from xvae_xr.dependence.spatial.basis import Basis, Mixture, Tiles, tile_size
from xvae_xr.dependence.spatial.zones import reaching
from xvae_xr.dependence.state import SCORE_GRID, Corrections, Patch, Recipe

_CACHED_DECODERS = 6
_LEAST_BLOCK = 16  # members; smaller blocks are drawn for several steps at once


class Xvae(sampler.Sampler):
    """Draws log v = log Σ_k ω_k^(1/α) z_k + log ε at each site, and turns it into a score.

    The latents w = log z come from the posterior, the paper's independent prior or the copula of
    the knots, as the recipe says. An instance is safe to share between threads.
    """

    def __init__(self, recipe: Recipe, eofs: Eofs | None) -> None:
        super().__init__(recipe, eofs)
        self._lock = threading.Lock()
        self._decoders: dict[bytes, tuple[Mixture, Lookup]] = {}

    @property
    def inputs(self) -> tuple[int, int]:
        """Count the normals behind a field: for the EOFs, and for the noise."""
        return self.eofs.copula.rank, sum(self._noise.inputs)

    def decode(
        self, normals: Tensor, months: Array | None = None, draws: Array | None = None
    ) -> Tensor:
        """Turn (input, field) normals into (field, site) scores, with the first step's α and γ."""
        for_eofs, *for_noise = normals.split([self.eofs.copula.rank, *self._noise.inputs])
        latents = self._copula_of_eofs.of(for_eofs, months, draws)[None]
        fields = normals.new_empty(normals.shape[1], len(self.recipe.points))
        values = 2 * VALUES_IN_CACHE * widening(self.device)
        width = max(_LEAST_BLOCK, int(2 ** (np.log2(values / fields.shape[1]) // 1)))
        for batch in slices(len(fields), width):
            fields[batch] = self._scores(0, *(x[..., batch] for x in (latents, *for_noise)))
        return fields

    def at(self, sites: Array, patch: int | None = None) -> "Xvae":
        """Restrict the stage to these sites, and for a `patch` to the knots that reach them."""
        recipe = self.recipe.at(sites)
        if patch is not None:
            recipe = _as_patch(replace(recipe, block=self.block), patch)
        if (eofs := self._eofs) is not None:
            copula = eofs.copula if recipe.patch is None else eofs.copula.at(recipe.patch.knots)
            eofs = replace(eofs, copula=copula, layout=recipe.layout)
        return Xvae(recipe, eofs)

    def alone(self) -> "Xvae":
        """Drop the noise centres that reach none of the sites, so that fewer normals are drawn."""
        recipe = self.recipe
        fitted = replace(recipe.fitted, noise=near(recipe.fitted.noise, recipe.points))
        return Xvae(replace(recipe, fitted=fitted), self.eofs)

    def _default_eofs(self) -> Eofs:
        """Compute the EOFs of the copula of the knots, or of the paper's independent prior."""
        recipe = self.recipe
        if recipe.latents != "independent":
            return Eofs.of(recipe.fitted.copula, recipe.layout)
        levels = independent_levels(recipe.steps.alpha[0], recipe.steps.log_tilt[0])
        return Eofs.of_independent(levels, recipe.fitted.copula.sample_size, recipe.layout)

    def _batches(self, steps: range) -> Iterator[Array]:
        """Split the steps into runs with the same α and γ, which small blocks draw together."""
        most = 1
        if self.block < _LEAST_BLOCK:
            usual = sampler.usual_block(len(self.recipe.points), self.recipe.device)
            most = max(1, usual // self.block)
        for _, alike in itertools.groupby(steps, self._decoder_key):
            yield from in_pieces(np.array(list(alike)), most)

    def _draw(self, steps: Array, members: int, key: tuple[int, ...]) -> Tensor:
        recipe = self.recipe
        generator = self._stream(*key)
        width = len(steps) * self.block
        latents = self._latents(steps, generator)
        rows = self._noise.inputs
        if recipe.patch is None:
            normals = [normal(latents, (count, width), generator) for count in rows]
        else:
            flat = latents.new_empty(1, sum(rows) * width)
            sampler.Streams(recipe, 0, *key).fill(flat, width)
            normals = list(flat.view(-1, width).split(rows))
        wanted = (
            x.unflatten(-1, (len(steps), -1))[..., :members].flatten(-2)
            for x in (latents, *normals)
        )
        scores = self._scores(steps[0], *wanted).contiguous().view(len(steps), members, -1)
        if recipe.scale == "own":  # x = τ v^α₀, within the range of float32
            scores.mul_(recipe.fitted.alpha0).add_(np.log(recipe.fitted.tau)).clamp_(-87, 88).exp_()
        return scores

    def _latents(self, rows: Array, generator: torch.Generator) -> Tensor:
        """Draw a block's latents w at these rows of the steps: (1, knot, step × member)."""
        steps = self.recipe.steps
        if self.recipe.latents == "copula":
            months = self.recipe.months_of(rows, self.block)
            return self._copula.draw(len(rows) * self.block, generator, months)[None]

        def on_device(*parameters: Array) -> Iterator[Tensor]:
            """Yield each (step, knot) parameter at these rows, as a (1, knot, step, 1) tensor."""
            return (tensor(x[rows].T[None, ..., None], self.device) for x in parameters)

        if self.recipe.latents == "independent":
            alpha, tilt = on_device(steps.alpha, steps.log_tilt)
            latents = stable.sample(alpha, tilt.expand(-1, -1, -1, self.block), generator)
        else:
            mean, log_sd = on_device(steps.mean, steps.log_sd)
            latents = mean + log_sd.exp() * normal(mean, (*mean.shape[:-1], self.block), generator)
        return latents[:, tensor(self._columns, self.device, int)].flatten(-2)

    def _scores(self, step: int, latents: Tensor, *normals: Tensor) -> Tensor:
        """Decode (1, knot, field) latents, add noise, and return (field, site) scores."""
        with self._lock:
            if (key := self._decoder_key(step)) not in self._decoders:
                decoders = [*self._decoders.items(), (key, self._decoder(step))]
                self._decoders = dict(decoders[-_CACHED_DECODERS:])
            mixture, to_score = self._decoders[key]
        log_v = mixture.log_sum(latents, self._extent)[0].add_(self._noise.of(*normals))
        return self._tiles.unpack(to_score(log_v))

    def _decoder(self, step: int) -> tuple[Mixture, Lookup]:
        """Build a step's mixture, and its table from log v to the corrected score.

        On the model's own scale the table gives the corrected log v.
        """
        alpha, margin_alpha, tilt = (tensor(x[step, None], self.device) for x in self._parameters)
        table = Marginal(self._basis, margin_alpha, tilt).table()
        correction = tensor(self.recipe.correction, self.device)
        if len(correction) > 1:
            correction = correction[self._tiles.site]
        scores = Lookup.on(SCORE_GRID, correction)(table.values)
        if self.recipe.scale == "own":
            scores = table.inverse(scores)
        elif self.recipe.scale == "normal":
            scores = as_normal(scores, "gumbel")
        return Mixture(self._basis, alpha), Lookup(table.low, table.high, scores)

    def _decoder_key(self, step: int) -> bytes:
        """Return a key that is equal for steps with the same α and γ."""
        return b"".join(x[step].tobytes() for x in self._parameters)

    @cached_property
    def _parameters(self) -> tuple[Array, Array, Array]:
        """Return each step's α of the mixture, and its α and log γ^α of the margins."""
        steps = self.recipe.fitted.as_encoded(self.recipe.steps).at(self._columns)
        return steps.alpha, steps.margin_alpha, steps.margin_log_tilt

    @cached_property
    def _rows(self) -> Array:
        """Return the numbers of the fitted knots that reach the sites. No others are decoded."""
        return reaching(*self.recipe.layout)

    @property
    def _columns(self) -> Array:
        """Return the columns of the recipe's steps that belong to the knots which are decoded."""
        return self._rows if self.recipe.patch is None else self.recipe.patch.knots[self._rows]

    @cached_property
    def _tiles(self) -> Tiles:
        points, knots, _ = self.recipe.layout
        return Tiles(points, tile_size(len(points), len(knots)), self.device)

    @cached_property
    def _basis(self) -> Basis:
        _, knots, radius = self.recipe.layout
        return Basis.on(self._tiles, knots[self._rows], radius[self._rows])

    @cached_property
    def _noise(self) -> Noise:
        return Noise(self.recipe.fitted.noise, self._tiles)

    @cached_property
    def _extent(self) -> float:
        """Return the largest difference between two latents of a field; see `Mixture.log_sum`."""
        if self.recipe.latents != "copula":
            return math.inf
        return self.recipe.fitted.copula.at(self._rows).extent


def _as_patch(recipe: Recipe, number: int) -> Recipe:
    """Cut the fitted model down to the knots and the runs of noise centres that reach the sites."""
    fitted = recipe.fitted
    noise = fitted.noise
    knots = reaching(*recipe.layout)
    run_of_centre = np.arange(len(noise.centres)) // sampler.CENTRES_A_STREAM
    runs = np.empty(0, int)
    if noise.nugget < 1:
        runs = np.unique(run_of_centre[reaching(recipe.points, noise.centres, noise.reaches)])
    fitted = replace(
        fitted,
        knots=fitted.knots[knots],
        radius=fitted.radius[knots],
        copula=fitted.copula.at(knots),
        noise=noise.at(np.isin(run_of_centre, runs)),
        steps=fitted.typical,  # the steps and corrections are large, and the recipe has its share
        corrections=Corrections(*np.empty((4, 0))),
    )
    return replace(recipe, fitted=fitted, patch=Patch(number, knots, runs))
