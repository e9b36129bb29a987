"""One task's share of an ensemble of paths: some members, through some steps."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from xvae_xr._util import Array, one_thread
from xvae_xr._util.scores import gumbel_to_normal, gumbel_to_uniform, normal_to_gumbel
from xvae_xr.dependence.sample.recipe import OwnScale, Shifts
from xvae_xr.domain.space.patches import Placer
from xvae_xr.dynamics.clock import Clock, DayClock
from xvae_xr.dynamics.memory import Forecast
from xvae_xr.dynamics.paths import PathSampler, State
from xvae_xr.kinds.base import Kind
from xvae_xr.kinds.observations import Conditions
from xvae_xr.model.paths.laws import Errors, Gev, Law, Laws, Refits, Skewed
from xvae_xr.model.paths.outlook import Past
from xvae_xr.model.paths.refits import COUNT

_SHIFT = 15  # a random stream
_ZERO = 2**20  # the key of step 0, since keys cannot be negative


class Position(NamedTuple):
    """Where each block of members stands before a span."""

    span: int
    states: list[State]
    forecasts: list[Forecast]  # of the observed past less the block's own; none without a past


@dataclass(frozen=True)
class Walk:
    """All that the tasks of one ensemble share.

    An outlook draws a free path through the observed past too. The forecast of the difference
    between the two is then added to the path's future, which conditions it on the observations.
    """

    sampler: PathSampler
    clock: Clock | DayClock
    kind: Kind
    refits: Refits | Errors | None
    conditions: Conditions  # of the wanted steps, in order
    numbers: Array
    scale: str
    shifts: Shifts | None
    past: Past | None
    place: Placer

    @one_thread()
    def advance(self, before: Position | None, members: range, steps: range) -> Position:
        """The position from which to go on after these steps, whose fields are not made."""
        blocks = self._blocks(members)
        span, states, forecasts = self._start(blocks) if before is None else before
        end = max(span, int(self.numbers[steps.stop]) // self.sampler.span)
        states = [self._passed(*each, span, end) for each in zip(states, blocks, strict=True)]
        return Position(end, states, forecasts)

    @one_thread()
    def run(self, before: Position, members: range, steps: range) -> Array:
        """(member, step, cell) values."""
        sampler, numbers = self.sampler, self.numbers[steps.start : steps.stop]
        result = np.empty((len(members), len(steps), self.place.size), np.float32)
        known = 0 if self.past is None else int(np.searchsorted(numbers, self.past.end))
        if self.past is not None and known:
            self.place(self.past.values(numbers[:known], self.scale), result[0, :known])
            result[1:, :known] = result[0, :known]
        laws = self._laws(self.conditions.take(np.array(steps)), self.scale)
        (now, states, forecasts), blocks = before, self._blocks(members)
        states = list(states)
        for span in np.unique(numbers[known:] // sampler.span).tolist():
            every = span * sampler.span + np.arange(sampler.span)
            first, last = np.maximum(np.searchsorted(numbers, [every[0], every[-1] + 1]), known)
            # Steps that are not wanted borrow a law, so that no rounding depends on the request.
            rows, law = np.searchsorted(numbers, every).clip(first, last - 1), {}
            wanted = slice(None) if last - first == len(every) else numbers[first:last] - every[0]
            for index, block in enumerate(blocks):
                state = self._passed(states[index], block, now, span)
                states[index], scores = sampler.run(state, block, span, self.clock.phases(span))
                if forecasts:
                    scores = self._conditioned(scores, forecasts[index], span, every)
                if (own := self._refits_of(block)).start not in law:
                    law[own.start] = laws.at(rows, own)
                values = self._values(scores, law[own.start], steps[first], block)[wanted]
                target = result[index * sampler.block :][: sampler.block, first:last]
                self.place(values.swapaxes(0, 1)[: len(target)], target)
            now = span + 1
        return result

    def _blocks(self, members: range) -> range:
        return range(members.start // self.sampler.block, -(-members.stop // self.sampler.block))

    def _passed(self, state: State, block: int, first: int, end: int) -> State:
        for span in range(first, end):
            state = self.sampler.run(state, block, span, None)[0]
        return state

    def _start(self, blocks: range) -> Position:
        """Draws of the climate, at the first step or else at the end of the past."""
        sampler, past = self.sampler, self.past
        states = [sampler.start(block) for block in blocks]
        if past is None:
            return Position(int(self.numbers[0]) // sampler.span, states, [])
        forecasts, end = [sampler.memory.blank(sampler.block) for _ in blocks], past.end
        for span in range(
            (end - self.clock.scales.history) // sampler.span, -(-end // sampler.span)
        ):
            phases, first = self.clock.phases(span), span * sampler.span
            rows, seen = past.rows(np.arange(first, min(first + sampler.span, end)))
            for index, block in enumerate(blocks):
                state, own = sampler.run(states[index], block, span, phases)
                law = self._past_laws.at(rows, self._refits_of(block))
                scores = past.scores[rows, None]
                if isinstance(law, Gev | Skewed):  # each member's own margins
                    scores = law.normal_scores(past.seen.values[rows, None].astype(np.float32))
                scores = np.tile(scores, (1, sampler.block // scores.shape[1], 1))
                difference = (scores - self._normal(own[: len(rows)])).astype(np.float32)
                difference[~seen] = np.nan
                sampler.memory.observe(
                    forecasts[index], difference.transpose(2, 0, 1), phases[: len(rows)]
                )
                if len(rows) == sampler.span:  # or else the future goes on within this span
                    states[index] = state
        return Position(end // sampler.span, states, forecasts)

    @cached_property
    def _past_laws(self) -> Laws:
        assert self.past is not None
        return self._laws(self.past.conditions, "anomaly")

    def _laws(self, conditions: Conditions, scale: str) -> Laws:
        return Laws(self.kind, self.sampler.recipe.fitted, self.refits, conditions, scale)

    def _conditioned(self, scores: Array, forecast: Forecast, span: int, numbers: Array) -> Array:
        assert self.past is not None
        ahead = np.maximum(numbers - self.past.end, 0)
        scores = self._normal(scores) + self.sampler.memory.expected(
            forecast, ahead, self.clock.phases(span)
        )
        scores = scores if self.sampler.recipe.normal else normal_to_gumbel(scores)
        return np.ascontiguousarray(scores, np.float32)

    def _normal(self, scores: Array) -> Array:
        if self.sampler.recipe.normal:
            return scores
        return np.asarray(np.clip(gumbel_to_normal(scores.astype(float)), -8, 8))

    def _refits_of(self, block: int) -> slice:
        """Member m takes refit m modulo their count."""
        first = 0 if self.refits is None else block * self.sampler.block % COUNT
        return slice(first, first + self.sampler.block)

    def _values(self, scores: Array, law: Law, step: int, block: int) -> Array:
        if law is None:
            normal = self.sampler.recipe.normal
            return (
                ndtr(scores.clip(-5.2, 5.2)) if normal else gumbel_to_uniform(scores.clip(-4, 16))
            )
        if isinstance(law, OwnScale):
            return self.sampler.own_scale(scores[0])[None]
        law.values(scores.reshape(len(scores), -1, *law.offset.shape[1:]).swapaxes(0, 1))
        if self.shifts is not None:
            pool = self.shifts.pools[self.shifts.pool_of_step[step]]
            key = [self.sampler.recipe.seed, _SHIFT, block, _ZERO + int(self.numbers[step])]
            scores += pool[np.random.default_rng(key).integers(len(pool), size=scores.shape[1])]
        return scores
