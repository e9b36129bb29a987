"""One task's share of an ensemble of paths: some members, through some steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from xvae_xr._util import VALUES_IN_CACHE, Array, one_thread
from xvae_xr._util.scores import as_normal
from xvae_xr.dependence.laws.noise import to_gumbel
from xvae_xr.dependence.runtime import array
from xvae_xr.dependence.stage import Dependence
from xvae_xr.domain.space.patches import Placer
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.paths import ZERO, ScorePaths
from xvae_xr.dynamics.stage import Conditioner, Dynamics
from xvae_xr.margins.laws.base import Law
from xvae_xr.margins.stage import Laws
from xvae_xr.model.joint.variables import in_order
from xvae_xr.model.paths.anchors import Anchors
from xvae_xr.model.paths.given import Given
from xvae_xr.model.paths.part import Part, drawn_laws

_SHIFT = 15  # the key of a random stream
_MOST_KEPT = 2048  # sites, whose draws of the margins take about 60 MB


class Position(NamedTuple):
    """Where each block of members stands before a span."""

    span: int
    states: dict[int, Any]
    solutions: dict[int, Any]  # of the smoother, for what is known less the block's own values


class _Leg(NamedTuple):
    """The steps of a span that are decoded at once, and stay in the cache until they are values."""

    within: slice  # the span
    rows: Array | slice  # of its own, that are wanted
    wanted: slice  # those among the task's steps
    laws: list[Law]


@dataclass(frozen=True)
class Walk:
    """The dynamics move normals on, the dependence decodes them, and the margins give values.

    A free path is drawn through whatever is known too. The difference between the two is then
    smoothed and added to the path, which conditions it (Durbin and Koopman 2002).
    """

    parts: list[Part]
    dependence: Dependence
    dynamics: Dynamics
    clock: Clock
    numbers: Array  # of the steps that are asked for, in order
    draws: int  # of the posterior; none keeps the estimates
    order: Array  # pairs of variables that must not cross
    given: Given | None
    anchors: Anchors | None  # for known indices, under posterior draws
    place: Placer

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name[0] != "_"}

    @one_thread()
    def advance(self, before: Position | None, members: range, steps: range) -> Position:
        """Find the position from which to go on after these steps, whose fields are not made."""
        span, states, solutions = self._start(members) if before is None else before
        end = max(span, int(self.numbers[steps.stop]) // self.clock.scales.span)
        states = {
            block: self._paths.passed(state, block, span, end) for block, state in states.items()
        }
        return Position(end, states, solutions)

    @one_thread()
    def run(self, before: Position, members: range, steps: range) -> Array:
        """Give (member, step, cell) values."""
        size = self.dependence.block
        length = self.clock.scales.span
        numbers = self.numbers[steps.start : steps.stop]
        states = dict(before.states)
        result = np.empty((len(members), len(steps), self.place.size), np.float32)
        drawn = numbers if self.given is None else np.intersect1d(numbers, self.given.drawn)
        known = int(np.searchsorted(numbers, drawn[0])) if len(drawn) else len(numbers)
        result[:, :known] = np.nan
        for blocks in self._groups(members):
            drawn_margins = self._laws(blocks[0])
            now = before.span
            for span in np.unique(drawn // length).tolist():
                legs = self._legs(span, steps, known, drawn_margins)
                for block in blocks:
                    state = self._paths.passed(states[block], block, now, span)
                    moved = self._paths.moved(state, block, span)
                    states[block] = moved.state
                    target = result[block * size - members.start :][:size]
                    added = None
                    if before.solutions:
                        every = self.clock.numbers(span)
                        added = self._conditioner.expected(before.solutions[block], every)
                    for leg in legs:
                        scores = self._paths.scores(moved, span, leg.within, self._draws(block))
                        scale = self._scale
                        if added is not None:
                            scores = as_normal(scores, scale) + added[leg.within]
                            scores = np.ascontiguousarray(scores, np.float32)
                            scale = "normal"
                        values = self._values(scores, scale, leg, steps[leg.wanted], block)
                        self.place(values.swapaxes(0, 1)[: len(target)], target[:, leg.wanted])
                now = span + 1
        self._finish(result, numbers, members)
        return result

    def _legs(self, span: int, steps: range, known: int, margins: list[Laws]) -> list[_Leg]:
        """List the legs that hold any of a task's `steps` after the first so many."""
        numbers = self.numbers[steps.start : steps.stop]
        found = []
        width = max(self.parts[-1].sites.stop, self.dependence.inputs[0]) * self.dependence.block
        length = 2 ** int(np.log2(max(2 * VALUES_IN_CACHE / width, 1)))
        length = self.clock.scales.span if self._paths.whole_spans else length
        for start in range(0, self.clock.scales.span, length):
            within = slice(start, start + length)
            own = self.clock.numbers(span)[within]
            first, last = np.maximum(np.searchsorted(numbers, [own[0], own[-1] + 1]), known)
            if last > first:
                # Unwanted steps borrow a law, so that no rounding depends on the request.
                lent = steps.start + np.searchsorted(numbers, own).clip(first, last - 1)
                laws = [x.law(drawn, lent) for x, drawn in zip(self.parts, margins, strict=True)]
                rows = slice(None) if last - first == len(own) else numbers[first:last] - own[0]
                found.append(_Leg(within, rows, slice(first, last), laws))
        return found

    def _values(self, scores: Array, scale: str, leg: _Leg, steps: range, block: int) -> Array:
        """Turn a leg's scores on this `scale` into (step, member, site) values of its `steps`."""
        found = []
        for part, law in zip(self.parts, leg.laws, strict=True):
            own = scores[..., part.sites]
            if scale != part.takes:
                own = array(to_gumbel(torch.from_numpy(np.ascontiguousarray(own))))
            values = law.values(own)[leg.rows]
            if part.shifts is not None:
                for step, fields in zip(steps, values, strict=True):
                    key = (
                        self.dependence.recipe.seed,
                        _SHIFT,
                        block,
                        ZERO + int(self.numbers[step]),
                    )
                    part.shifts.add(fields, step, *key)
            found.append(part.outward(values))
        return found[0] if len(found) == 1 else np.concatenate(found, axis=2)

    def _finish(self, result: Array, numbers: Array, members: range) -> None:
        """Put in the values that are known, and keep each pair of variables in its order."""
        fields = np.split(result, len(self.parts), axis=2)
        fixed = np.zeros(result.shape[1:], bool)
        for target, ordered in zip(fields, in_order(fields, self.order), strict=True):
            if ordered is not target:
                target[...] = ordered
        for own in self.given.shown if self.given else ():
            part = own.take(slice(*np.searchsorted(own.steps, [numbers[0], numbers[-1] + 1])))
            where = np.searchsorted(numbers, part.steps), self.place.cells[part.sites]
            columns = np.array(members) // (self.given.run if self.given else 1)
            result[:, *where] = part.shown[:, columns % part.shown.shape[1]].T
            fixed[where] = True
        free = np.split(~fixed, len(self.parts), axis=1)
        for low, high in self.order.tolist() if fixed.any() else ():
            np.copyto(fields[low], fields[high], where=free[low] & (fields[low] > fields[high]))
            np.copyto(fields[high], fields[low], where=free[high] & (fields[low] > fields[high]))

    @property
    def _scale(self) -> str:
        return self.dependence.recipe.scale

    @cached_property
    def _paths(self) -> ScorePaths:
        persistence = [(x.sites, x.persistence) for x in self.parts]
        return ScorePaths(self.dependence, self.dynamics, self.clock, persistence)

    @cached_property
    def _conditioner(self) -> Conditioner:
        assert self.given is not None
        given = self.given
        return self.dynamics.conditioner(self.dependence, self.clock, given.known, given.drawn)

    @cached_property
    def _kept(self) -> dict[int, list[Laws]]:
        return {}

    @property
    def _period(self) -> int:
        """Count the blocks after which the draws repeat. Member m has draw m mod their count."""
        return max(1, self.draws // self.dependence.block)

    def _groups(self, members: range) -> list[range]:
        """Group the blocks that share their draws."""
        size = self.dependence.block
        blocks = range(members.start // size, -(-members.stop // size))
        return [blocks[k :: self._period] for k in range(min(self._period, len(blocks)))]

    def _draws(self, block: int) -> Array | None:
        """Number the posterior draws of a block's members."""
        size = self.dependence.block
        return (block * size + np.arange(size)) % self.draws if self.draws else None

    def _laws(self, block: int) -> list[Laws]:
        """Draw a block's margins. A small domain keeps them for its other tasks."""
        key = block % self._period
        if (found := self._kept.get(key)) is None:
            found = drawn_laws([x.margins for x in self.parts], self.draws, self._draws(block))
            if self.parts[-1].sites.stop <= _MOST_KEPT:
                self._kept[key] = found
        return found

    def _start(self, members: range) -> Position:
        """Draw states of the climate, and take them through all that is known."""
        given = self.given
        length = self.clock.scales.span
        size = self.dependence.block
        if given is not None and not len(given.drawn):
            return Position(int(self.numbers[-1]) // length, {}, {})
        first = int(self.numbers[0] if given is None else given.drawn[0]) // length
        start, last = (first, first) if given is None else (x // length for x in given.extent)
        found = Position(first, {}, {})
        for blocks in self._groups(members):
            laws = None if given is None else self._laws(blocks[0])
            for block in blocks:
                state = self._paths.start(block, size, start)
                if laws is not None:
                    spans = range(start, last + 1)
                    state, *differences = self._through(state, block, laws, spans, first)
                    found.solutions[block] = self._conditioner.smooth(*differences)
                found.states[block] = state
        return found

    def _through(
        self, state: Any, block: int, laws: list[Laws], spans: range, first: int
    ) -> tuple[Any, Array, Array, Array]:
        """Give the state before span `first`, and the known scores less the free path's."""
        assert self.given is not None
        length = self.clock.scales.span
        size = self.dependence.block
        kept = state
        numbers = block * size + np.arange(size)
        used = self.given.used
        members = numbers // self.given.run
        columns = numbers if self.given.by_draw else members
        values = [np.empty((len(x.steps), size), np.float32) for x in used]
        series = [x.scores[:, members % x.scores.shape[1]] for x in self.given.series]
        if self.anchors is not None:
            pairs = zip(self.given.series, series, strict=True)
            series = [self.anchors.rescored(*x, self.draws, numbers % self.draws) for x in pairs]
        amplitudes = []
        for span in spans:
            kept = state if span == first else kept
            ends = [span * length, (span + 1) * length]
            rows = [slice(*np.searchsorted(x.steps, ends)) for x in used]
            encoded = {k: x for k, x in self.given.encoded.items() if ends[0] <= k < ends[1]}
            needed = bool(encoded) or any(x.stop > x.start for x in rows)
            moved = self._paths.moved(state, block, span, normals=needed)
            state = moved.state
            if needed and moved.normals is not None:
                scores = self._paths.scores(moved, span, draws=self._draws(block))
                own = as_normal(scores, self._scale)
                for known, target, some in zip(used, values, rows, strict=True):
                    if len((part := known.take(some)).steps):
                        free = own[part.steps - ends[0], :, part.sites]
                        target[some] = (
                            self.parts[part.part].scores(part, laws[part.part], members) - free
                        )
                for step, whole in encoded.items():
                    free = array(moved.normals[: len(whole), step - ends[0]])
                    amplitudes.append(whole[:, columns % whole.shape[1]] - free)
            for index, target in zip(self.given.series, series, strict=True):
                some = slice(*np.searchsorted(index.steps, ends))
                if some.stop > some.start and moved.series is not None:
                    drawn = array(moved.series)
                    target[some] -= drawn[index.series[some], index.steps[some] - ends[0]]
        none = np.empty((0, size), np.float32)
        return (
            kept,
            np.concatenate([none, *values]),
            np.concatenate([none, *series]),
            np.array(amplitudes),
        )
