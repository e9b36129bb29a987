"""How a path is drawn. One task draws some members through some steps.

1. The dynamics move independent standard normals on in time, a *span* of steps at once.
2. The dependence decodes each step's normals into a field of scores. Any `Persistence` then makes
   each site's memory depend on its level. `dynamics/paths.py` does these two steps.
3. If anything is known, a free path is first drawn through it. The known scores less the free
   path's are smoothed, and the result is added to the path's scores. That is the simulation
   smoother of Durbin and Koopman (2002). Any known means then add a shift, as `means.py` says.
4. The margins turn the scores into values, under the member's own posterior draw.

Members are drawn in *blocks*, each with its own random streams, so no value depends on the chunks.
The other units serve speed alone:

- A *chunk* is one dask task's members and steps, at one *patch* of a wide domain's sites.
- A *group* is the chunk's blocks that take the same posterior draws, and so the same laws.
- A *leg* is as many of a span's steps as fit in the cache.

A chunk stays on the sampler's device until it is whole. Only the smoother's pass through what is
known, and the search for the means' shifts, run on the host, once for each block.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import VALUES_IN_CACHE, Array, one_thread, widening
from xvae_xr._util.arrays import beside
from xvae_xr._util.scores import as_normal
from xvae_xr.dependence.laws.noise import to_gumbel
from xvae_xr.dependence.runtime import array, filling, tensor, turn
from xvae_xr.dependence.sample.sampler import Sampler
from xvae_xr.domain.space.patches import Placer
from xvae_xr.dynamics.base import Conditioner, Drawn
from xvae_xr.dynamics.paths import ZERO, ScorePaths
from xvae_xr.dynamics.stage import Dynamics
from xvae_xr.margins.laws.base import Law
from xvae_xr.model.output import Laws, Output, in_turn
from xvae_xr.model.paths.anchors import Anchors
from xvae_xr.model.paths.given import Given
from xvae_xr.model.paths.means import Steering
from xvae_xr.model.variables import in_order

_SHIFT = 15  # the key of a random stream


class Position(NamedTuple):
    """Where each block of members stands before a span."""

    span: int
    states: dict[int, Any]
    # The smoother's, for what is known less the block's own values, and then the means' shifts.
    solutions: dict[int, list[Any]]


class _Leg(NamedTuple):
    """The steps of a span that are decoded at once, and stay in the cache until they are values."""

    within: slice  # the span
    rows: Array | slice  # of the leg, that are wanted
    wanted: slice  # the same among the task's steps
    laws: list[Law]  # of each variable


@dataclass(frozen=True)
class Walk:
    """All that the tasks of an ensemble of paths need, for one patch of sites."""

    outputs: list[Output]  # of each variable
    sampler: Sampler
    dynamics: Dynamics
    numbers: Array  # of the steps that are asked for, in order
    order: Array  # pairs of variables that must not cross
    given: Given | None
    anchors: Anchors | None  # for known indices, under posterior draws
    place: Placer

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name[0] != "_"}

    @one_thread()
    def advance(self, before: Position | None, members: range, steps: range) -> Position:
        """Return the position after these steps, without decoding their fields."""
        span, states, solutions = before or self._start(members)
        end = max(span, int(self.numbers[steps.stop]) // self._span_length)
        with turn(self.sampler.device):
            states = {block: self._paths.passed(x, block, span, end) for block, x in states.items()}
        return Position(end, states, solutions)

    @one_thread()
    def run(self, before: Position, members: range, steps: range) -> Array:
        """Return the (member, step, cell) values of one chunk, starting from a position."""
        chunk = np.empty((len(members), len(steps), self.place.size), np.float32)
        with filling(chunk, self.sampler.device) as values:
            self._draw(values, before, members, steps)
        self._finish(chunk, self.numbers[steps.start : steps.stop], members)
        return chunk

    def _draw(self, chunk: Tensor, before: Position, members: range, steps: range) -> None:
        """Fill a chunk on the device, with NaN at the steps that were observed."""
        size = self.sampler.block
        numbers = self.numbers[steps.start : steps.stop]
        drawn = np.intersect1d(numbers, self.given.drawn) if self.given else numbers
        observed = int(np.searchsorted(numbers, drawn[0])) if len(drawn) else len(numbers)
        chunk.index_fill_(1, beside(np.flatnonzero(~np.isin(numbers, drawn)), chunk), np.nan)
        spans = np.unique(drawn // self._span_length).tolist()
        for blocks in self._groups(members) if spans else ():
            laws = [x.under(self._members(blocks[0]), self._like) for x in self.outputs]
            walks = [self._paths.through(before.states[x], x, before.span, spans) for x in blocks]
            for span in spans:
                legs = self._legs(span, steps, observed, laws)
                for block, moved in zip(blocks, map(next, walks), strict=True):
                    target = chunk[block * size - members.start :][:size]
                    if before.solutions:
                        update = self._update(before.solutions[block], span)
                    for leg in legs:
                        scores = self._paths.scores(moved, span, leg.within, self._draws(block))
                        scale = self.sampler.recipe.scale
                        if before.solutions:
                            scores = as_normal(scores, scale).add_(update[leg.within])
                            scale = "normal"
                        values = self._values(scores, scale, leg, steps[leg.wanted], block)
                        self.place(values.swapaxes(0, 1)[: len(target)], target[:, leg.wanted])

    def _update(self, solutions: list[Any], span: int) -> Tensor:
        """Return what all that is known adds to a span's (step, member, site) normal scores."""
        numbers = self.dynamics.clock.numbers(span)
        smoothed, *shifts = solutions
        update = self._conditioner.expected(smoothed, numbers, self._like)
        for steering, shift in zip(self._steerings, shifts, strict=False):
            update += beside(steering.shift(shift, numbers), update)
        return update

    def _legs(
        self, span: int, steps: range, observed: int, laws: list[Callable[[Array], Law]]
    ) -> list[_Leg]:
        """List a span's legs that hold any of a task's `steps` after the `observed` ones."""
        numbers = self.numbers[steps.start : steps.stop]
        width = max(self.outputs[-1].columns.stop, self.sampler.inputs[0]) * self.sampler.block
        values = 2 * VALUES_IN_CACHE * widening(self.sampler.device)
        length = 2 ** int(np.log2(max(values / width, 1)))
        length = self._span_length if self.dynamics.persists else length  # which needs whole spans
        legs = []
        for start in range(0, self._span_length, length):
            within = slice(start, start + length)
            leg = self.dynamics.clock.numbers(span)[within]
            first, last = np.maximum(np.searchsorted(numbers, [leg[0], leg[-1] + 1]), observed)
            if last > first:
                # Unwanted steps borrow a law, so that no rounding depends on the request.
                lent = steps.start + np.searchsorted(numbers, leg).clip(first, last - 1)
                rows = slice(None) if last - first == len(leg) else numbers[first:last] - leg[0]
                legs.append(_Leg(within, rows, slice(first, last), [law(lent) for law in laws]))
        return legs

    def _values(self, scores: Tensor, scale: str, leg: _Leg, steps: range, block: int) -> Tensor:
        """Turn a leg's scores on this `scale` into (step, member, site) values of its `steps`."""
        variables = []
        for output, law in zip(self.outputs, leg.laws, strict=True):
            values = scores[..., output.columns].contiguous()
            values = law.values(values if scale == output.takes else to_gumbel(values))[leg.rows]
            if output.shifts is not None:
                for step, fields in zip(steps, values, strict=True):
                    key = self.sampler.recipe.seed, _SHIFT, block, ZERO + int(self.numbers[step])
                    output.shifts.add(fields, step, *key)
            variables.append(output.outward(values))
        return variables[0] if len(variables) == 1 else torch.cat(variables, 2)

    def _finish(self, chunk: Array, numbers: Array, members: range) -> None:
        """Put the known values into a chunk, and keep each pair of variables in its order."""
        for source in self.given.reached if self.given else ():
            known = source.between(numbers[0], numbers[-1] + 1)
            where = np.searchsorted(numbers, known.steps), self.place.cells[known.sites]
            further = np.maximum if self.outputs[source.variable].support.sign > 0 else np.minimum
            chunk[:, *where] = further(chunk[:, *where], known.shown.T)
        fields = np.split(chunk, len(self.outputs), axis=2)
        for target, ordered in zip(fields, in_order(fields, self.order), strict=True):
            if ordered is not target:
                target[...] = ordered
        if self.given is None:
            return
        unknown = np.ones(chunk.shape[1:], bool)
        columns = np.array(members) // self.given.run
        for source in self.given.shown:
            known = source.between(numbers[0], numbers[-1] + 1)
            where = np.searchsorted(numbers, known.steps), self.place.cells[known.sites]
            chunk[:, *where] = in_turn(known.shown, columns).T
            unknown[where] = False
        free = np.split(unknown, len(self.outputs), axis=1)
        for low, high in self.order.tolist():
            np.copyto(fields[low], fields[high], where=free[low] & (fields[low] > fields[high]))
            np.copyto(fields[high], fields[low], where=free[high] & (fields[low] > fields[high]))

    @property
    def _span_length(self) -> int:
        """Count the steps of a span."""
        return self.dynamics.clock.scales.span

    @cached_property
    def _paths(self) -> ScorePaths:
        return self.dynamics.paths(self.sampler, [x.columns for x in self.outputs])

    @cached_property
    def _conditioner(self) -> Conditioner:
        assert self.given is not None
        clock = self.dynamics.clock
        steps = np.unique(np.concatenate([self.given.drawn, *(x.steps for x in self.given.means)]))
        return self.dynamics.process.conditioner(self.sampler, clock, self.given.known, steps)

    @cached_property
    def _steerings(self) -> list[Steering]:
        """List what meets each variable's means in turn, and leaves those before it as they are."""
        steerings = []
        fixed = np.empty(0, int)
        for means in self.given.means if self.given else ():
            steerings.append(Steering(means, self.sampler, self.dynamics, fixed))
            fixed = np.r_[fixed, means.sites]
        return steerings

    @cached_property
    def _like(self) -> Tensor:
        """Return a tensor of the kind that is drawn."""
        return tensor([], self.sampler.device)

    def _groups(self, members: range) -> list[range]:
        """Group the blocks of these members by the posterior draws that they share."""
        size = self.sampler.block
        period = max(1, len(self.outputs[0].draws) // size)
        blocks = range(members.start // size, -(-members.stop // size))
        return [blocks[k::period] for k in range(min(period, len(blocks)))]

    def _members(self, block: int) -> Array:
        """Number the members of a block."""
        return block * self.sampler.block + np.arange(self.sampler.block)

    def _draws(self, block: int) -> Array | None:
        """Number the posterior draws of a block's members, or return None for the estimates."""
        count = len(self.outputs[0].draws)
        return self._members(block) % count if count else None

    def _start(self, members: range) -> Position:
        """Draw each block's state from the climate, and smooth what is known less its free path."""
        given = self.given
        if given and not len(given.drawn):
            return Position(int(self.numbers[-1]) // self._span_length, {}, {})
        first = int(given.drawn[0] if given else self.numbers[0]) // self._span_length
        start, last = (x // self._span_length for x in given.extent) if given else (first, first)
        position = Position(first, {}, {})
        for blocks in self._groups(members):
            laws = [x.laws(self._members(blocks[0]), self._like) for x in self.outputs if given]
            for block in blocks:
                with turn(self.sampler.device):
                    origin = self._paths.start(block, self.sampler.block, start)
                    position.states[block] = origin
                    if not given:
                        continue
                    position.states[block], *differences = self._free_path(
                        given, origin, block, laws, range(start, last + 1), first
                    )
                solutions = position.solutions[block] = [self._conditioner.smooth(*differences)]
                for steering in self._steerings:
                    variable = steering.means.variable
                    scores = self._scores_at(steering.means.steps, origin, block, start, solutions)
                    taken = self._members(block) // given.run
                    shifts = steering.solve(scores, self.outputs[variable], laws[variable], taken)
                    solutions.append(shifts)
        return position

    def _scores_at(
        self, steps: Array, state: Any, block: int, now: int, solutions: list[Any]
    ) -> Array:
        """Draw a block's conditioned normal scores at these steps, from its state before `now`."""
        spans = np.unique(steps // self._span_length).tolist()
        scores = []
        with turn(self.sampler.device):
            for span, moved in zip(
                spans, self._paths.through(state, block, now, spans), strict=True
            ):
                normal = self._normal(moved, span, block) + self._update(solutions, span)
                scores.append(array(normal)[np.isin(self.dynamics.clock.numbers(span), steps)])
        return np.concatenate(scores)

    def _normal(self, moved: Drawn, span: int, block: int) -> Tensor:
        """Decode a whole span of a block's free path into (step, member, site) normal scores."""
        scores = self._paths.scores(moved, span, draws=self._draws(block))
        return as_normal(scores, self.sampler.recipe.scale)

    def _free_path(
        self, given: Given, state: Any, block: int, laws: list[Laws], spans: range, first: int
    ) -> tuple[Any, Array, Array, Array]:
        """Draw a block's free path through the `spans` in which anything is known.

        Return its state before span `first`, and then the known scores less the path's: those of
        the values, of the indices, and of the amplitudes of encoded fields.
        """
        paths = self._members(block)
        members = paths // given.run
        columns = paths if given.by_draw else members
        values = [np.empty((len(x.steps), len(paths)), np.float32) for x in given.used]
        indices = [in_turn(x.scores, members) for x in given.indices]
        if self.anchors:
            indices = [
                self.anchors.rescored(*x, paths) for x in zip(given.indices, indices, strict=True)
            ]
        amplitudes = []
        kept = state
        with_values = np.r_[given.known.steps, given.known.encoded] // self._span_length
        for span, needed in zip(spans, np.isin(spans, with_values), strict=True):
            kept = state if span == first else kept
            start = span * self._span_length
            end = start + self._span_length
            moved = self._paths.moved(state, block, span, normals=needed)
            state = moved.state
            if needed and moved.normals is not None:
                scores = array(self._normal(moved, span, block))
                for source, differences in zip(given.used, values, strict=True):
                    rows = slice(*np.searchsorted(source.steps, [start, end]))
                    if len((known := source.take(rows)).steps):
                        output = self.outputs[known.variable]
                        target = known.scores_under(output, laws[known.variable], members)
                        free = scores[known.steps - start, :, known.sites]
                        differences[rows] = target - given.replaced(known.steps)[:, None] * free
                for step in filter(given.encoded.__contains__, range(start, end)):
                    target = in_turn(given.encoded[step], columns)
                    free = array(moved.normals[: len(target), step - start])
                    amplitudes.append(target - given.replaced(step) * free)
            for index, target in zip(given.indices, indices, strict=True):
                inside = (index.steps >= start) & (index.steps < end)
                if inside.any() and moved.series is not None:
                    series = array(moved.series)
                    target[inside] -= series[index.series[inside], index.steps[inside] - start]
        none = np.empty((0, len(paths)), np.float32)
        return kept, np.vstack([none, *values]), np.vstack([none, *indices]), np.array(amplitudes)
