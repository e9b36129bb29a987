"""One task's share of an ensemble of paths: some members, through some steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np

from xvae_xr._util import Array, one_thread
from xvae_xr._util.scores import as_normal, normal_to_gumbel
from xvae_xr.dependence.runtime import array
from xvae_xr.dependence.stage import Dependence
from xvae_xr.domain.space.patches import Placer
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.stage import Conditioner, Drawn, Dynamics, Simulator
from xvae_xr.kinds.base import Kind
from xvae_xr.kinds.observations import Conditions, Shifts
from xvae_xr.margins.laws import Family, Law, Uniform, rescaled
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.stage import Laws, Margins
from xvae_xr.model.paths.given import Given
from xvae_xr.model.paths.reading import Values

_START, _STEP, _SHIFT = 13, 14, 15  # keys of the random streams
_ZERO = 2**22  # the key of step 0, since keys cannot be negative


class Position(NamedTuple):
    """Where each block of members stands before a span."""

    span: int
    states: dict[int, Any]
    solutions: dict[int, Any]  # of the smoother, for what is known less the block's own values


class Wanted(NamedTuple):
    """The steps that are asked for, in order, and the form of their values."""

    numbers: Array
    conditions: Conditions
    predictors: Predictors
    scale: str
    draws: int  # of the margins' posterior; none keeps the estimates


@dataclass(frozen=True)
class Walk:
    """The dynamics move normals on, the dependence decodes them, and the margins give values.

    A free path is drawn through whatever is known too. The difference between the two is then
    smoothed and added to the path, which conditions it (Durbin and Koopman 2002).
    """

    margins: Margins
    dependence: Dependence
    dynamics: Dynamics
    clock: Clock
    kind: Kind
    wanted: Wanted
    shifts: Shifts | None
    given: Given | None
    place: Placer

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name[0] != "_"}

    @one_thread()
    def advance(self, before: Position | None, members: range, steps: range) -> Position:
        """Find the position from which to go on after these steps, whose fields are not made."""
        span, states, solutions = self._start(members) if before is None else before
        end = max(span, int(self.wanted.numbers[steps.stop]) // self.clock.scales.span)
        states = {block: self._passed(state, block, span, end) for block, state in states.items()}
        return Position(end, states, solutions)

    @one_thread()
    def run(self, before: Position, members: range, steps: range) -> Array:
        """Give (member, step, cell) values."""
        size, length = self.dependence.block, self.clock.scales.span
        numbers, states = self.wanted.numbers[steps.start : steps.stop], dict(before.states)
        result = np.empty((len(members), len(steps), self.place.size), np.float32)
        drawn = numbers if self.given is None else np.intersect1d(numbers, self.given.drawn)
        known = int(np.searchsorted(numbers, drawn[0])) if len(drawn) else len(numbers)
        result[:, :known] = np.nan
        for draws, blocks in self._groups(members):
            laws, now = self.margins.draw(draws), before.span
            for span in np.unique(drawn // length).tolist():
                every = span * length + np.arange(length)
                first, last = np.maximum(np.searchsorted(numbers, [every[0], every[-1] + 1]), known)
                # Unwanted steps borrow a law, so that no rounding depends on the request.
                law = self._law(
                    laws, steps.start + np.searchsorted(numbers, every).clip(first, last - 1)
                )
                rows = slice(None) if last - first == length else numbers[first:last] - every[0]
                for block in blocks:
                    state = self._passed(states[block], block, now, span)
                    moved = self._moved(state, block, span)
                    states[block], scores = moved.state, self._decoded(moved)
                    if before.solutions:
                        scores = self._conditioned(scores, before.solutions[block], every)
                    values = law.values(scores)[rows]
                    if self.shifts is not None:
                        for row, fields in enumerate(values, first):
                            key = (
                                self.dependence.recipe.seed,
                                _SHIFT,
                                block,
                                _ZERO + int(numbers[row]),
                            )
                            self.shifts.add(fields, steps[row], *key)
                    target = result[block * size - members.start :][:size, first:last]
                    self.place(values.swapaxes(0, 1)[: len(target)], target)
                now = span + 1
        for own in self.given.shown if self.given else ():
            part = own.take(slice(*np.searchsorted(own.steps, [numbers[0], numbers[-1] + 1])))
            shown = part.shown[:, np.array(members) % part.shown.shape[1]].T
            result[:, np.searchsorted(numbers, part.steps), self.place.cells[part.sites]] = shown
        return result

    @cached_property
    def _simulator(self) -> Simulator:
        return self.dynamics.simulator(self.dependence, self.clock)

    @cached_property
    def _conditioner(self) -> Conditioner:
        assert self.given is not None
        given = self.given
        return self.dynamics.conditioner(self.dependence, self.clock, given.known, given.drawn)

    def _groups(self, members: range) -> list[tuple[Array | None, range]]:
        """Group the blocks that share their draws. Member m has draw m mod their count."""
        size = self.dependence.block
        blocks = range(members.start // size, -(-members.stop // size))
        if not (count := self.wanted.draws):
            return [(None, blocks)]
        period = max(1, count // size)
        return [
            ((x * size + np.arange(size)) % count, blocks[k::period])
            for k, x in enumerate(blocks[:period])
        ]

    def _passed(self, state: Any, block: int, first: int, end: int) -> Any:
        for span in range(first, end):
            state = self._moved(state, block, span, normals=False).state
        return state

    def _moved(self, state: Any, block: int, span: int, *, normals: bool = True) -> Drawn:
        streams = self.dependence.streams(_STEP, block, _ZERO + span)
        return self._simulator.run(state, span, streams, normals=normals)

    def _decoded(self, drawn: Drawn) -> Array:
        """Give a span's (step, member, site) scores."""
        assert drawn.normals is not None
        scores = self.dependence.decode(drawn.normals.flatten(1))
        return scores.reshape(*drawn.normals.shape[1:], -1)

    def _law(self, laws: Laws, rows: Array) -> Law:
        """Give the law of these wanted steps, on the wanted scale."""
        if self.wanted.scale == "uniform":
            return Uniform(normal=self.kind.scale == "normal")
        law = laws(self.wanted.predictors.take(rows))
        if self.wanted.scale == "anomaly" and self.kind.seasons is not None:
            both = self.kind.standardisation(self.wanted.conditions.take(rows), None)
            baseline, spread = (x[:, None].astype(np.float32) for x in both)
            law = rescaled(cast(Family, law), -baseline / spread, 1 / spread)
        if (unseen := self.kind.unseen(self.wanted.conditions.design[rows])) is not None:
            law = rescaled(
                cast(Family, law), np.where(unseen, np.nan, 0).astype("f4")[:, None], 1.0
            )
        return law

    def _start(self, members: range) -> Position:
        """Draw states of the climate, and take them through all that is known."""
        given, length, size = self.given, self.clock.scales.span, self.dependence.block
        if given is not None and not len(given.drawn):
            return Position(int(self.wanted.numbers[-1]) // length, {}, {})
        first = int(self.wanted.numbers[0] if given is None else given.drawn[0]) // length
        start, last = (first, first) if given is None else (x // length for x in given.extent)
        found = Position(first, {}, {})
        for draws, blocks in self._groups(members):
            laws = None if given is None else self.margins.draw(draws)
            for block in blocks:
                state = self._simulator.start(size, start, self.dependence.streams(_START, block))
                if laws is not None:
                    spans = range(start, last + 1)
                    state, *differences = self._through(state, block, laws, spans, first)
                    found.solutions[block] = self._conditioner.smooth(*differences)
                found.states[block] = state
        return found

    def _through(
        self, state: Any, block: int, laws: Laws, spans: range, first: int
    ) -> tuple[Any, Array, Array, Array]:
        """Give the state before span `first`, and the known scores less the free path's."""
        assert self.given is not None
        length, size, kept = self.clock.scales.span, self.dependence.block, state
        members, used = block * size + np.arange(size), self.given.used
        values = [np.empty((len(x.steps), size), np.float32) for x in used]
        series = [x.scores[:, members % x.scores.shape[1]] for x in self.given.series]
        amplitudes = []
        for span in spans:
            kept, ends = state if span == first else kept, [span * length, (span + 1) * length]
            rows = [slice(*np.searchsorted(x.steps, ends)) for x in used]
            encoded = {k: x for k, x in self.given.encoded.items() if ends[0] <= k < ends[1]}
            needed = bool(encoded) or any(x.stop > x.start for x in rows)
            moved = self._moved(state, block, span, normals=needed)
            state = moved.state
            if moved.normals is not None:
                own = as_normal(self._decoded(moved), self.kind.scale)
                for known, target, some in zip(used, values, rows, strict=True):
                    if len((part := known.take(some)).steps):
                        free = own[part.steps - ends[0], :, part.sites]
                        target[some] = _scores(part, laws, members, own.shape[2]) - free
                for step, whole in encoded.items():
                    free = array(moved.normals[: len(whole), step - ends[0]])
                    amplitudes.append(whole[:, members % whole.shape[1]] - free)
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

    def _conditioned(self, scores: Array, solution: Any, numbers: Array) -> Array:
        scores = as_normal(scores, self.kind.scale) + self._conditioner.expected(solution, numbers)
        scores = scores if self.kind.scale == "normal" else normal_to_gumbel(scores.clip(-8, 8))
        return np.ascontiguousarray(scores, np.float32)


def _scores(known: Values, laws: Laws, members: Array, sites: int) -> Array:
    """Give the (value, member) normal scores of known values, under each member's own margins."""
    steps, rows = np.unique(known.steps, return_inverse=True)
    count = known.predictand.shape[1]
    columns = known.predictand if count == 1 else known.predictand[:, members % count]
    fields = np.full((len(steps), columns.shape[1], sites), np.nan, np.float32)
    fields[rows, :, known.sites] = columns
    law = laws(known.predictors.take(np.searchsorted(known.numbers, steps)))
    return np.asarray(law.normal_scores(fields)[rows, :, known.sites])
