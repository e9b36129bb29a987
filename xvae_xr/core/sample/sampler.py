"""Drawing fields from a trained XVAE."""

import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array, one_thread
from xvae_xr._util.scores import gumbel_to_normal
from xvae_xr.core.laws import stable
from xvae_xr.core.laws.copula import CopulaSampler
from xvae_xr.core.laws.lookup import Lookup, interpolate
from xvae_xr.core.laws.marginal import MARGIN_KNOTS, Marginal
from xvae_xr.core.laws.noise import Noise
from xvae_xr.core.laws.skewed import bend
from xvae_xr.core.runtime import array, choose_device, normal, stream, tensor
from xvae_xr.core.sample.recipe import GevScale, OwnScale, Recipe, SkewedScale
from xvae_xr.core.spatial.basis import Basis, Mixture
from xvae_xr.core.state import SCORE_GRID

_STREAM = {"posterior": 10, "independent": 11, "copula": 12}
_CACHED_STEPS = 3


class _Step(NamedTuple):
    mixture: Mixture
    table: Lookup
    output: tuple[Tensor, ...]
    shifts: Tensor | None  # (field, site)


class Sampler:
    """Draws a recipe's members in blocks, each with a random stream of its own.

    The block size depends on the number of sites alone, so a member's values do not
    depend on how many members, or which steps, are asked for. Safe to share between
    threads, and small when pickled: tensors are built where they are first needed.
    """

    def __init__(self, recipe: Recipe) -> None:
        self.recipe = recipe
        self.block = int(2 ** np.clip(np.log2(2**19 / len(recipe.points)) // 1, 4, 8))
        self._lock = threading.Lock()
        self._basis: Basis | None = None
        self._steps: dict[int, _Step] = {}

    def __reduce__(self) -> tuple[Any, ...]:
        return Sampler, (self.recipe,)

    def fields(self, step: int, first: int, count: int) -> Iterator[Array]:
        """Members `first` to `first + count`, block by block, as (member, site)."""
        with one_thread(), torch.no_grad():
            prepared = self._prepare(step)
            for start in range(first, first + count, self.block):
                members = min(self.block, first + count - start)
                yield self._block(prepared, step, start // self.block, members)

    def _block(self, prepared: _Step, step: int, block: int, members: int) -> Array:
        recipe = self.recipe
        key = (recipe.seed, _STREAM[recipe.latents], int(recipe.keys[step]), block)
        generator = stream(self._device, *key)
        log_v = prepared.mixture.log_sum(self._latents(step, generator)[..., :members])[0]
        log_v += self._noise.draw(self.block, generator)[:, :members]
        values = prepared.table(log_v)
        if isinstance(recipe.scale, GevScale):
            location, scale, shape = prepared.output
            values = torch.addcmul(location, scale, values.mul_(shape).expm1_())
        elif isinstance(recipe.scale, SkewedScale):
            location, scale, skew, tail = prepared.output
            values = torch.addcmul(location, scale, bend(values, skew, tail))
        elif isinstance(recipe.scale, OwnScale):
            values = values.mul_(recipe.scale.alpha0).add_(np.log(recipe.scale.tau))
            values = values.clamp_(-87, 88).exp_()
        else:
            values = values.clamp_(-4, 16).neg_().exp_().neg_().exp_()
        fields = prepared.mixture.cover.tiles.unpack(values).contiguous()
        if prepared.shifts is not None:
            choice = torch.randint(
                len(prepared.shifts), (self.block,), generator=generator, device=self._device
            )
            fields += prepared.shifts.index_select(0, choice[:members])
        return array(fields)

    def _latents(self, step: int, generator: torch.Generator) -> Tensor:
        steps, device = self.recipe.steps, self._device
        if self.recipe.latents == "copula":
            return self._copula.draw(self.block, generator)
        if self.recipe.latents == "independent":
            log_tilt = tensor(steps.log_tilt[step, None, :, None], device)
            alpha = tensor(steps.alpha[step], device)
            return stable.sample(alpha, log_tilt.expand(-1, -1, self.block), generator)
        mean, log_sd = (tensor(x[step, None, :, None], device) for x in (steps.mean, steps.log_sd))
        return mean + log_sd.exp() * normal(mean, (mean.shape[1], self.block), generator)

    def _prepare(self, step: int) -> _Step:
        with self._lock:
            if self._basis is None:
                self._basis = self._set_up()
            if step in self._steps:
                return self._steps[step]
        prepared = self._build(self._basis, step)
        with self._lock:
            self._steps = dict([*self._steps.items(), (step, prepared)][-_CACHED_STEPS:])
        return prepared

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
        self._margin: tuple[bytes, Lookup] | None = None
        return basis

    def _build(self, basis: Basis, step: int) -> _Step:
        steps, scale, device = self.recipe.steps, self.recipe.scale, self._device
        parts: tuple[Array, ...] = ()
        if isinstance(scale, GevScale):
            shape = np.where(np.abs(scale.shape) < 1e-6, 1e-6, scale.shape)
            parts = scale.location[step], scale.scale[step] / shape, shape
        elif isinstance(scale, SkewedScale):
            parts = scale.location[step], scale.scale[step], scale.skew[step], scale.tail
        output = tuple(tensor(x, device)[basis.cover.tiles.site, None] for x in parts)
        mixture = Mixture(basis, tensor(steps.alpha[[step]], device))
        shifts = self.recipe.shifts
        pool = None if shifts is None else tensor(shifts.pools[shifts.pool_of_step[step]], device)
        return _Step(mixture, self._table(basis, step), output, pool)

    def _table(self, basis: Basis, step: int) -> Lookup:
        """log v to the calibrated score, or to the calibrated log v on the own scale."""
        steps = self.recipe.steps
        alpha, log_tilt = steps.margin_alpha[[step]], steps.margin_log_tilt[[step]]
        key, last = alpha.tobytes() + log_tilt.tobytes(), self._margin
        if last is not None and last[0] == key:
            return last[1]
        placed = tensor(alpha, self._device), tensor(log_tilt, self._device)
        table = Marginal(basis, *placed, MARGIN_KNOTS).table()
        values = self._correction(table.values)
        if isinstance(self.recipe.scale, OwnScale):
            nodes = Lookup.nodes(table.low, table.high, values.shape[1])
            values = interpolate(values, table.values, nodes)
        elif self.recipe.normal:
            values = tensor(gumbel_to_normal(array(values).astype(float)), self._device)
        corrected = Lookup(table.low, table.high, values)
        self._margin = key, corrected
        return corrected
