"""Drawing independent fields of scores from a trained XVAE."""

import itertools
import math
import threading
from collections.abc import Callable, Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array, one_thread
from xvae_xr._util.scores import gumbel_to_normal
from xvae_xr.dependence.laws import stable
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.laws.lookup import Lookup, interpolate
from xvae_xr.dependence.laws.marginal import MARGIN_KNOTS, Marginal
from xvae_xr.dependence.laws.noise import Noise
from xvae_xr.dependence.runtime import array, choose_device, normal, stream, tensor
from xvae_xr.dependence.sample.patches import Streams
from xvae_xr.dependence.sample.recipe import Recipe
from xvae_xr.dependence.spatial.basis import Basis, Mixture, Tiles, tile_size
from xvae_xr.dependence.spatial.zones import reaching
from xvae_xr.dependence.state import SCORE_GRID, LatentSteps

STREAMS = {"posterior": 10, "independent": 11, "copula": 12}
_CACHED = 6
_LEAST_BLOCK = 16


def usual_block(sites: int) -> int:
    """Count the members that are drawn together, so that their fields stay in the cache."""
    return int(2 ** np.clip(np.log2(2**19 / sites) // 1, 4, 8))


def by_blocks(
    recipe: Recipe, block: int, steps: range, first: int, count: int,
    draw: Callable[[tuple[int, ...], Array | None], Array],
) -> Iterator[tuple[slice, slice, Array]]:  # fmt: skip
    """See `FieldSampler.fields`. `draw` gives a block's fields from its key and their months."""
    with one_thread():
        for (row, step), start in itertools.product(enumerate(steps), range(0, count, block)):
            key = recipe.seed, STREAMS["copula"], int(recipe.keys[step]), (first + start) // block
            fields = draw(key, recipe.months_of([step], block))[: count - start]
            yield slice(row, row + 1), slice(start, start + len(fields)), fields[None]


class _Decoder(NamedTuple):
    mixture: Mixture
    table: Lookup


class Sampler:
    """Draws a recipe's members in blocks, each with a random stream of its own.

    The block size depends on the number of sites alone, so a member's values do not
    depend on how many members, or which steps, are asked for. It is safe to share between
    threads, and its tensors are built where they are first needed.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self._usual = usual_block(len(recipe.points))
        self.block = recipe.block or self._usual
        self._lock = threading.Lock()
        self._basis: Basis | None = None
        self._decoders: dict[bytes, _Decoder] = {}

    @cached_property
    def _near(self) -> Array:
        """Number the fit's knots that reach the sites. No other knot is drawn."""
        return reaching(self.recipe.points, self.recipe.fitted.knots, self.recipe.fitted.radius)

    @property
    def _columns(self) -> Array:
        """Number the same knots among those of the recipe's steps."""
        return self._near if self.recipe.patch is None else self.recipe.patch.knots[self._near]

    @cached_property
    def _steps(self) -> LatentSteps:
        return self.recipe.fitted.as_encoded(self.recipe.steps).at(self._columns)

    def fields(self, steps: range, first: int, count: int) -> Iterator[tuple[slice, slice, Array]]:
        """See `FieldSampler.fields`. Blocks of only a few members take several steps at once."""
        most = 1 if self.block >= _LEAST_BLOCK else max(1, self._usual // self.block)
        with one_thread(), torch.no_grad():
            for _, alike in itertools.groupby(steps, self._key):
                run = np.array(list(alike))
                decoder = self._prepare(int(run[0]))
                for some in np.split(run, range(most, len(run), most)):
                    done = some[0] - steps.start
                    for start in range(0, count, self.block):
                        members = min(self.block, count - start)
                        values = self._block(decoder, some, (first + start) // self.block, members)
                        yield slice(done, done + len(some)), slice(start, start + members), values

    def _block(self, decoder: _Decoder, steps: Array, block: int, members: int) -> Array:
        recipe = self.recipe
        rows = self._noise.inputs
        key = (STREAMS[recipe.latents], int(recipe.keys[steps[0]]), block)
        generator = stream(self._device, recipe.seed, *key)
        width = len(steps) * self.block

        def wanted(values: Tensor) -> Tensor:
            return values.unflatten(-1, (len(steps), -1))[..., :members].flatten(-2)

        log_v = decoder.mixture.log_sum(wanted(self._latents(steps, generator)), self._extent)[0]
        if recipe.patch is None:
            normals = [normal(log_v, (count, width), generator) for count in rows]
        else:
            draws = log_v.new_empty(1, sum(rows) * width)
            Streams(recipe, 0, *key).fill(draws, width)
            normals = list(draws.view(-1, width).split(rows))
        log_v += self._noise.of(*map(wanted, normals))
        tiles = decoder.mixture.cover.tiles
        values = tiles.unpack(decoder.table(log_v)).contiguous().view(len(steps), members, -1)
        if recipe.scale == "own":
            values = values.mul_(recipe.fitted.alpha0).add_(np.log(recipe.fitted.tau))
            values = values.clamp_(-87, 88).exp_()
        return array(values)

    def _latents(self, rows: Array, generator: torch.Generator) -> Tensor:
        """(1, knot, step × member of the block)."""
        steps = self.recipe.steps
        if self.recipe.latents == "copula":
            months = self.recipe.months_of(rows, self.block)
            return self._copula.draw(len(rows) * self.block, generator, months)[None]

        def each(*values: Array) -> Iterator[Tensor]:
            return (tensor(x[rows].T[None, ..., None], self._device) for x in values)

        if self.recipe.latents == "independent":
            alpha, tilt = each(steps.alpha, steps.log_tilt)
            drawn = stable.sample(alpha, tilt.expand(-1, -1, -1, self.block), generator)
        else:
            mean, log_sd = each(steps.mean, steps.log_sd)
            drawn = mean + log_sd.exp() * normal(mean, (*mean.shape[:-1], self.block), generator)
        if len(self._near) < drawn.shape[1]:
            drawn = drawn[:, tensor(self._columns, self._device, torch.int64)]
        return drawn.flatten(-2)

    def _given(self, step: int) -> list[Array]:
        """The α of the step's mixture, and the α and log γ^α of its margins."""
        own = self._steps
        return [x[step, None] for x in (own.alpha, own.margin_alpha, own.margin_log_tilt)]

    def _key(self, step: int) -> bytes:
        return b"".join(x.tobytes() for x in self._given(step))

    def _prepare(self, step: int) -> _Decoder:
        with self._lock:
            if self._basis is None:
                self._basis = self._set_up()
            if (key := self._key(step)) not in self._decoders:
                alpha, *margin = (tensor(x, self._device) for x in self._given(step))
                found = _Decoder(Mixture(self._basis, alpha), self._table(self._basis, *margin))
                self._decoders = dict([*self._decoders.items(), (key, found)][-_CACHED:])
            return self._decoders[key]

    def _set_up(self) -> Basis:
        recipe = self.recipe
        self._device = device = choose_device(recipe.device)
        fitted = recipe.fitted
        near = self._near
        tiles = Tiles(recipe.points, tile_size(len(recipe.points), len(fitted.knots)), device)
        basis = Basis.on(tiles, fitted.knots[near], fitted.radius[near])
        self._noise = Noise(fitted.noise, tiles)
        self._extent = math.inf
        if recipe.latents == "copula":
            copula = fitted.copula.at(near)
            self._copula = CopulaSampler(copula, device)
            self._extent = copula.extent
        correction = tensor(recipe.correction, device)
        if len(correction) > 1:
            correction = correction[basis.cover.tiles.site]
        self._correction = Lookup.on(SCORE_GRID, correction)
        return basis

    def _table(self, basis: Basis, alpha: Tensor, log_tilt: Tensor) -> Lookup:
        """log v to the calibrated score, or to the calibrated log v on the own scale."""
        table = Marginal(basis, alpha, log_tilt, MARGIN_KNOTS).table()
        values = self._correction(table.values)
        if self.recipe.scale == "own":
            nodes = Lookup.nodes(table.low, table.high, values.shape[1])
            values = interpolate(values, table.values, nodes)
        elif self.recipe.scale == "normal":
            values = tensor(gumbel_to_normal(array(values).astype(float)), self._device)
        return Lookup(table.low, table.high, values)
