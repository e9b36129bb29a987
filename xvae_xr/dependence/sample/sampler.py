"""Drawing fields from a trained XVAE."""

import itertools
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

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
from xvae_xr.dependence.laws.skewed import bend
from xvae_xr.dependence.runtime import array, choose_device, normal, stream, tensor
from xvae_xr.dependence.sample.patches import Streams
from xvae_xr.dependence.sample.recipe import GevScale, OwnScale, Recipe, SkewedScale
from xvae_xr.dependence.spatial.basis import Basis, Mixture
from xvae_xr.dependence.state import SCORE_GRID

_STREAM = {"posterior": 10, "independent": 11, "copula": 12}
_CACHED, _LEAST_BLOCK = 6, 16


class _Decoder(NamedTuple):
    mixture: Mixture
    table: Lookup


class Sampler:
    """Draws a recipe's members in blocks, each with a random stream of its own.

    The block size depends on the number of sites alone, so a member's values do not
    depend on how many members, or which steps, are asked for. Safe to share between
    threads, and small when pickled: tensors are built where they are first needed.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self._usual = int(2 ** np.clip(np.log2(2**19 / len(recipe.points)) // 1, 4, 8))
        self.block, self._lock = recipe.block or self._usual, threading.Lock()
        self._basis: Basis | None = None
        shapes = recipe.scale.shape if isinstance(recipe.scale, GevScale) else 0
        self._curved = bool(np.abs(shapes).min() > 0.01)  # so the quicker exp2 will do
        self._decoders: dict[bytes, _Decoder] = {}
        knots = slice(None) if recipe.patch is None else recipe.patch.knots
        self._steps = recipe.fitted.as_encoded(recipe.steps).at(knots)

    def __reduce__(self) -> tuple[Any, ...]:
        return Sampler, (self.recipe,)

    def fields(self, steps: range, first: int, count: int) -> Iterator[tuple[slice, slice, Array]]:
        """Members `first` to `first + count`, block by block, as (member, step, site).

        With each come its members and steps, counted from the first. Blocks of only a few members
        take several steps at once.
        """
        most = 1 if self.block >= _LEAST_BLOCK else max(1, self._usual // self.block)
        with one_thread(), torch.no_grad():
            for _, alike in itertools.groupby(steps, self._key):
                run = np.array(list(alike))
                decoder = self._prepare(int(run[0]))
                for some in np.split(run, range(most, len(run), most)):
                    output, done = self._output(some), some[0] - steps.start
                    for start in range(0, count, self.block):
                        members = min(self.block, count - start)
                        values = self._block(
                            decoder, output, some, (first + start) // self.block, members
                        )
                        yield slice(start, start + members), slice(done, done + len(some)), values

    def _block(
        self, decoder: _Decoder, output: list[Tensor], steps: Array, block: int, members: int
    ) -> Array:
        recipe, rows = self.recipe, self._noise.inputs
        key = (recipe.seed, _STREAM[recipe.latents], int(recipe.keys[steps[0]]), block)
        generator, width = stream(self._device, *key), len(steps) * self.block

        def wanted(values: Tensor) -> Tensor:
            return values.unflatten(-1, (len(steps), -1))[..., :members].flatten(-2)

        log_v = decoder.mixture.log_sum(wanted(self._latents(steps, generator)))[0]
        if recipe.patch is None:
            normals = [normal(log_v, (count, width), generator) for count in rows]
        else:
            draws = log_v.new_empty(1, sum(rows) * width)
            Streams(recipe, 0, self._device, *key).fill(draws, width)
            normals = list(draws.view(-1, width).split(rows))
        log_v += self._noise.of(*map(wanted, normals))
        tiles = decoder.mixture.cover.tiles
        values = tiles.unpack(decoder.table(log_v)).contiguous().view(len(steps), members, -1)
        if isinstance(recipe.scale, GevScale):
            location, scale, shape = output[:3]
            if self._curved:
                values.mul_(shape / np.log(2)).exp2_().sub_(1)
            else:
                values.mul_(shape).expm1_()
            values.mul_(scale).add_(location)
        elif isinstance(recipe.scale, SkewedScale):
            location, scale, skew, tail = output[:4]
            values = bend(values, skew, tail).mul_(scale).add_(location)
        elif isinstance(recipe.scale, OwnScale):
            values = values.mul_(recipe.scale.alpha0).add_(np.log(recipe.scale.tau))
            values = values.clamp_(-87, 88).exp_()
        else:
            values = values.clamp_(-4, 16).neg_().exp_().neg_().exp_()
        if recipe.shifts is not None:
            for own, pool in zip(values, output[-len(steps) :], strict=True):
                choice = torch.randint(
                    len(pool), (self.block,), generator=generator, device=self._device
                )
                own += pool.index_select(0, choice[:members])
        return array(values).swapaxes(0, 1)

    def _latents(self, rows: Array, generator: torch.Generator) -> Tensor:
        """(1, knot, step × member of the block)."""
        steps, patch = self.recipe.steps, self.recipe.patch
        if self.recipe.latents == "copula":
            return self._copula.draw(len(rows) * self.block, generator)

        def each(*values: Array) -> Iterator[Tensor]:
            return (tensor(x[rows].T[None, ..., None], self._device) for x in values)

        if self.recipe.latents == "independent":
            alpha, tilt = each(steps.alpha, steps.log_tilt)
            drawn = stable.sample(alpha, tilt.expand(-1, -1, -1, self.block), generator)
        else:
            mean, log_sd = each(steps.mean, steps.log_sd)
            drawn = mean + log_sd.exp() * normal(mean, (*mean.shape[:-1], self.block), generator)
        if patch is not None:
            drawn = drawn[:, tensor(patch.knots, self._device, torch.int64)]
        return drawn.flatten(-2)

    def _output(self, steps: Array) -> list[Tensor]:
        """The parts of the scale as (step, 1, site) or (site,), then each step's shifts."""
        scale, shifts = self.recipe.scale, self.recipe.shifts
        parts: list[Array] = []
        if isinstance(scale, GevScale):
            shape = np.where(np.abs(scale.shape) < 1e-6, 1e-6, scale.shape)
            parts = [scale.location[steps, None], scale.scale[steps, None] / shape, shape]
        elif isinstance(scale, SkewedScale):
            parts = [
                *(x[steps, None] for x in (scale.location, scale.scale, scale.skew)),
                scale.tail,
            ]
        if shifts is not None:
            parts += [shifts.pools[k] for k in shifts.pool_of_step[steps]]
        return [tensor(x, self._device) for x in parts]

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
        basis = Basis.at(recipe.points, recipe.fitted.knots, recipe.fitted.radius, device)
        self._noise = Noise(recipe.fitted.noise, basis.cover.tiles)
        if recipe.latents == "copula":
            self._copula = CopulaSampler(recipe.fitted.copula, device)
        correction = tensor(recipe.correction, device)
        if len(correction) > 1:
            correction = correction[basis.cover.tiles.site]
        self._correction = Lookup.on(SCORE_GRID, correction)
        return basis

    def _table(self, basis: Basis, alpha: Tensor, log_tilt: Tensor) -> Lookup:
        """log v to the calibrated score, or to the calibrated log v on the own scale."""
        table = Marginal(basis, alpha, log_tilt, MARGIN_KNOTS).table()
        values = self._correction(table.values)
        if isinstance(self.recipe.scale, OwnScale):
            nodes = Lookup.nodes(table.low, table.high, values.shape[1])
            values = interpolate(values, table.values, nodes)
        elif self.recipe.normal:
            values = tensor(gumbel_to_normal(array(values).astype(float)), self._device)
        return Lookup(table.low, table.high, values)
