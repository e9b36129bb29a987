"""Drawing paths. Each normal that a field is made from follows a filter through time.

The filters keep each normal's law, so a single step is drawn exactly as `Sampler` draws it. A span
of steps is one product of a matrix with the states and the span's innovations. Those are drawn in
a rotated form of which the first few alone move the states, so a span is cheap to pass over.
"""

from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.laws.lookup import Lookup, interpolate
from xvae_xr.dependence.laws.marginal import MARGIN_KNOTS, Marginal
from xvae_xr.dependence.runtime import array, tensor
from xvae_xr.dependence.sample.patches import Streams, as_patch, at_sites
from xvae_xr.dependence.sample.recipe import Recipe
from xvae_xr.dependence.sample.sampler import Sampler
from xvae_xr.dependence.spatial.basis import Basis
from xvae_xr.dynamics.filters import Filters
from xvae_xr.dynamics.memory import Memory

_START, _STEP = 13, 14  # keys of the random streams
_ZERO = 2**22  # the key of span 0, since keys cannot be negative
_VALUES_AT_ONCE = 2**17
State = Tensor  # (part, series, member), for the rows of every array of normals in turn


class Spans:
    """Filtered normals, so many steps at a time, for series in bands of these `sizes`."""

    def __init__(self, filters: Filters, sizes: list[int], span: int, device: torch.device) -> None:
        self._filters, self._sizes, self._span, decay = filters, sizes, span, filters.decay
        age = np.arange(span)[:, None] - np.arange(span) - 1
        self._of_state = decay ** np.arange(span)[:, None]
        self._of_news = np.where(age[..., None] >= 0, decay ** np.maximum(age, 0)[..., None], 0)
        self._rotation, moves = np.linalg.qr(self._of_state[::-1], "complete")
        self._moving = min(span, len(decay))
        self._kept = _placed(decay[:, None] ** span, device)
        self._move = _placed(moves[: self._moving].T, device)
        self._last: tuple[bytes, list[tuple[Tensor, Tensor]]] | None = None
        values, vectors = np.linalg.eigh(filters.covariance)
        self._root = _placed(vectors * np.sqrt(np.maximum(values, 0)), device)

    def start(self, members: int, streams: Streams) -> State:
        """A draw of the stationary states."""
        draws = streams.fill(
            self._root.new_empty(len(self._root), sum(self._sizes) * members), members
        )
        return (self._root @ draws).unflatten(1, (-1, members))

    def run(
        self, state: State, phases: Array | None, streams: Streams
    ) -> tuple[State, Tensor | None]:
        """The next state and, given the steps' shares of the year, (series, step, member)."""
        members, before = state.shape[2], state.flatten(1)
        news = state.new_empty(self._moving if phases is None else self._span, before.shape[1])
        streams.fill(news[: self._moving], members)
        moved = (before * self._kept).addmm_(self._move, news[: self._moving]).view_as(state)
        if phases is None:
            return moved, None
        streams.fill(news[self._moving :], members)
        bands = (x.split([n * members for n in self._sizes], 1) for x in (before, news))
        values = [
            (of_state @ old).addmm_(of_news, new).view(self._span, -1, members).transpose(0, 1)
            for (of_state, of_news), old, new in zip(self._matrices(phases), *bands, strict=True)
        ]
        return moved, torch.cat(values)

    def _matrices(self, phases: Array) -> list[tuple[Tensor, Tensor]]:
        """For each band, what the states and the innovations add to a span's values."""
        key, last = phases.tobytes() * (len(self._filters.terms) > 1), self._last
        if last is None or last[0] != key:
            h, spread = self._filters.at(phases)
            news = np.einsum("btp,tsp->bts", h, self._of_news)
            news += spread[..., None] * np.eye(self._span)
            both = (
                _placed(x, self._move.device) for x in (h * self._of_state, news @ self._rotation)
            )
            self._last = last = key, list(zip(*both, strict=True))
        return last[1]


def _placed(matrix: Array, device: torch.device) -> Tensor:
    """Without entries so small that their products are denormal, and slow."""
    return tensor(np.where(np.abs(matrix) < 1e-12, 0, matrix), device)


class PathSampler(Sampler):
    """For a recipe of one typical step and no scale. Blocks and spans are always drawn whole.

    Call its methods within `one_thread`.
    """

    def __init__(self, recipe: Recipe, memory: Memory) -> None:
        super().__init__(recipe)
        self.memory, self.span = memory, memory.scales.span
        fields, least = _VALUES_AT_ONCE / len(recipe.points), 4
        if self.span > 1:
            fields, least = 4 * fields / self.span, 0
        self.block = recipe.block or int(2 ** np.clip(np.log2(fields) // 1, least, 8))

    def __reduce__(self) -> tuple[Any, ...]:
        return PathSampler, (self.recipe, self.memory)

    def patch(self, sites: Array, number: int) -> "PathSampler":
        """Of some sites, whose paths join those of the other patches."""
        recipe = as_patch(at_sites(self.recipe, sites), number, self.block)
        assert recipe.patch is not None
        modes = self.memory.modes.at(recipe.points, recipe.patch.knots)
        return PathSampler(recipe, replace(self.memory, modes=modes))

    @property
    def inputs(self) -> list[int]:
        """The rows of each array of normals that a field is made from."""
        self._prepare(0)
        return [*self._copula.inputs, *self._noise.inputs]

    @property
    def bands(self) -> tuple[list[int], list[int]]:
        """Runs of those rows: the band whose filter each takes, and its size."""
        modes, spread = self.memory.modes, self._copula.inputs[1:]
        last = len(modes.bands)
        sizes = [*np.diff(modes.edges).tolist(), *spread, sum(self._noise.inputs)]
        return [*range(last), *[0] * len(spread), last], sizes

    def start(self, block: int) -> State:
        """A draw of the climate."""
        self._prepare(0)
        return self._spans.start(self.block, self._streams(_START, block))

    def run(self, state: State, block: int, span: int, phases: Array | None) -> tuple[State, Array]:
        """The state after this span and, given its `phases`, its (step, member, site) scores."""
        self._prepare(0)
        state, normals = self._spans.run(state, phases, self._streams(_STEP, block, _ZERO + span))
        if normals is None:
            return state, np.empty(0)
        return state, self.decode(normals.flatten(1)).reshape(self.span, self.block, -1)

    def decode(self, normals: Tensor) -> Array:
        """The (field, site) scores of (row, field) normals."""
        prepared, count = self._prepare(0), len(self._copula.inputs)
        tiles, parts = prepared.mixture.cover.tiles, normals.split(self.inputs)
        latents, fields = (
            self._copula.of(*parts[:count]),
            normals.new_empty(normals.shape[1], len(tiles.slot)),
        )
        width = max(16, int(2 ** (np.log2(_VALUES_AT_ONCE / len(tiles.slot)) // 1)))
        for start in range(0, len(fields), width):  # within the processor's cache
            own = slice(start, start + width)
            log_v = prepared.mixture.log_sum(latents[..., own])[0]
            log_v += self._noise.of(*(x[:, own] for x in parts[count:]))
            fields[own] = tiles.unpack(prepared.table(log_v))
        return array(fields)

    def own_scale(self, scores: Array) -> Array:
        """(member, site) Gumbel scores as values of the max-id model."""
        basis, fitted, steps = (
            self._prepare(0).mixture.basis,
            self.recipe.fitted,
            self._steps,
        )
        prior = (tensor(x, self._device) for x in (steps.margin_alpha, steps.margin_log_tilt))
        table, tiles = (
            Marginal(basis, next(prior), next(prior), MARGIN_KNOTS).table(),
            basis.cover.tiles,
        )
        nodes = Lookup.nodes(table.low, table.high, table.values.shape[1])
        log_v = array(
            tiles.unpack(interpolate(tiles.pack(scores).nan_to_num(), table.values, nodes))
        )
        return np.asarray(np.exp(np.clip(fitted.alpha0 * log_v + np.log(fitted.tau), -87, 88)))

    def _streams(self, *key: int) -> Streams:
        shared = sum(self._copula.inputs)
        return Streams(self.recipe, shared, self._device, self.recipe.seed, *key)

    def _set_up(self) -> Basis:
        basis, driving = super()._set_up(), self.memory.driving
        self._copula = CopulaSampler(self.memory.modes.copula, self._device)
        bands, sizes = self.bands
        self._spans = Spans(
            Filters(driving.decay, driving.terms[:, bands]), sizes, self.span, self._device
        )
        return basis
