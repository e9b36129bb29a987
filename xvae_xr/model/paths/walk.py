"""One task's share of an ensemble of paths: some members, through some steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, cast

import numpy as np
from torch import Tensor

from xvae_xr._util import Array, one_thread
from xvae_xr._util.scores import gumbel_to_normal, normal_to_gumbel
from xvae_xr.dependence.stage import Dependence
from xvae_xr.domain.space.patches import Placer
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.stage import Dynamics, Forecast, Simulator
from xvae_xr.kinds.base import Kind
from xvae_xr.kinds.observations import Conditions, Shifts
from xvae_xr.margins.laws import Family, Law, Uniform, rescaled
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.stage import Laws, Margins
from xvae_xr.model.paths.outlook import Past

_START, _STEP, _SHIFT = 13, 14, 15  # keys of the random streams
_ZERO = 2**22  # the key of step 0, since keys cannot be negative


class Position(NamedTuple):
    """Where each block of members stands before a span."""

    span: int
    states: dict[int, Tensor]
    forecasts: dict[int, Forecast]  # of the observed past less the block's own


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

    An outlook draws a free path through the observed past too. The forecast of the difference
    between the two is then added to the path's future, which conditions it on the observations.
    """

    margins: Margins
    dependence: Dependence
    dynamics: Dynamics
    clock: Clock
    kind: Kind
    wanted: Wanted
    shifts: Shifts | None
    past: Past | None
    place: Placer

    def __getstate__(self) -> dict[str, Any]:
        return {name: x for name, x in vars(self).items() if name != "_simulator"}

    @one_thread()
    def advance(self, before: Position | None, members: range, steps: range) -> Position:
        """Find the position from which to go on after these steps, whose fields are not made."""
        span, states, forecasts = self._start(members) if before is None else before
        end = max(span, int(self.wanted.numbers[steps.stop]) // self.clock.scales.span)
        states = {block: self._passed(state, block, span, end) for block, state in states.items()}
        return Position(end, states, forecasts)

    @one_thread()
    def run(self, before: Position, members: range, steps: range) -> Array:
        """Give (member, step, cell) values."""
        size, length = self.dependence.block, self.clock.scales.span
        numbers, states = self.wanted.numbers[steps.start : steps.stop], dict(before.states)
        result = np.empty((len(members), len(steps), self.place.size), np.float32)
        known = 0 if self.past is None else int(np.searchsorted(numbers, self.past.end))
        if self.past is not None and known:
            self.place(self.past.values(numbers[:known], self.wanted.scale), result[0, :known])
            result[1:, :known] = result[0, :known]
        for draws, blocks in self._groups(members):
            laws, now = self.margins.draw(draws), before.span
            for span in np.unique(numbers[known:] // length).tolist():
                every = span * length + np.arange(length)
                first, last = np.maximum(np.searchsorted(numbers, [every[0], every[-1] + 1]), known)
                # Unwanted steps borrow a law, so that no rounding depends on the request.
                law = self._law(
                    laws, steps.start + np.searchsorted(numbers, every).clip(first, last - 1)
                )
                rows = slice(None) if last - first == length else numbers[first:last] - every[0]
                for block in blocks:
                    state = self._passed(states[block], block, now, span)
                    states[block], scores = self._scores(state, block, span)
                    if before.forecasts:
                        scores = self._conditioned(scores, before.forecasts[block], span, every)
                    values = law.values(scores)[rows]
                    if self.shifts is not None:
                        for row, own in enumerate(values, first):
                            key = (
                                self.dependence.recipe.seed,
                                _SHIFT,
                                block,
                                _ZERO + int(numbers[row]),
                            )
                            self.shifts.add(own, steps[row], *key)
                    target = result[block * size - members.start :][:size, first:last]
                    self.place(values.swapaxes(0, 1)[: len(target)], target)
                now = span + 1
        return result

    @cached_property
    def _simulator(self) -> Simulator:
        return self.dynamics.simulator(self.dependence, self.clock.scales.span)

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

    def _passed(self, state: Tensor, block: int, first: int, end: int) -> Tensor:
        for span in range(first, end):
            state = self._simulator.run(
                state, None, self.dependence.streams(_STEP, block, _ZERO + span)
            )[0]
        return state

    def _scores(self, state: Tensor, block: int, span: int) -> tuple[Tensor, Array]:
        """Give the state after a span, and its (step, member, site) scores."""
        streams = self.dependence.streams(_STEP, block, _ZERO + span)
        state, normals = self._simulator.run(state, self.clock.phases(span), streams)
        assert normals is not None
        return state, self.dependence.decode(normals.flatten(1)).reshape(*normals.shape[1:], -1)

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
        """Draw states of the climate, at the first step or else at the end of the past."""
        past, length, size = self.past, self.clock.scales.span, self.dependence.block
        states = {
            block: self._simulator.start(size, self.dependence.streams(_START, block))
            for _, blocks in self._groups(members)
            for block in blocks
        }
        if past is None:
            return Position(int(self.wanted.numbers[0]) // length, states, {})
        eofs, sites = self.dependence.eofs, len(self.dependence.recipe.points)
        forecasts = {block: self.dynamics.forecast(eofs, sites, size) for block in states}
        for draws, blocks in self._groups(members):
            laws = self.margins.draw(draws)
            for span in range(
                (past.end - self.clock.scales.history) // length, -(-past.end // length)
            ):
                rows, seen = past.rows(np.arange(span * length, min((span + 1) * length, past.end)))
                values = past.predictand[rows, None].astype(np.float32)
                observed = laws(past.predictors.take(rows)).normal_scores(values)
                for block in blocks:
                    state, own = self._scores(states[block], block, span)
                    difference = (observed - self._normal(own[: len(rows)])).astype(np.float32)
                    difference[~seen] = np.nan
                    phases = self.clock.phases(span)[: len(rows)]
                    forecasts[block].observe(difference.transpose(2, 0, 1), phases)
                    if len(rows) == length:  # or else the future goes on within this span
                        states[block] = state
        return Position(past.end // length, states, forecasts)

    def _conditioned(self, scores: Array, forecast: Forecast, span: int, numbers: Array) -> Array:
        assert self.past is not None
        ahead = np.maximum(numbers - self.past.end, 0)
        scores = self._normal(scores) + forecast.expected(ahead, self.clock.phases(span))
        scores = scores if self.kind.scale == "normal" else normal_to_gumbel(scores)
        return np.ascontiguousarray(scores, np.float32)

    def _normal(self, scores: Array) -> Array:
        if self.kind.scale == "normal":
            return scores
        return np.asarray(np.clip(gumbel_to_normal(scores.astype(float)), -8, 8))
