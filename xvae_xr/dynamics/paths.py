"""Paths of scores: the dynamics move the normals on, and the dependence decodes them."""

from typing import Any

import numpy as np
import torch

from xvae_xr._util import Array, in_threads
from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.runtime import tensor
from xvae_xr.dependence.sample.sampler import Sampler
from xvae_xr.dependence.state import NORMAL_GRID
from xvae_xr.dynamics.base import Drawn, Process
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.persistence import Persistence
from xvae_xr.dynamics.timescales import DAYS, MONTHS

_START, _STEP = 13, 14  # keys of the random streams
ZERO = 2**22  # the key of step 0, since keys cannot be negative


class ScorePaths:
    """Draws each block of members a span at a time, from random streams of its own.

    `persistence` has each variable's sites, and its departure from step to step if it has one.
    The scores must then be normal ones.
    """

    def __init__(
        self,
        dependence: Sampler,
        dynamics: Process,
        clock: Clock,
        persistence: list[tuple[slice, Persistence | None]],
    ) -> None:
        self._dependence = dependence
        self._clock = clock
        self._simulator = dynamics.simulator(dependence, clock)
        self._persistence = [
            (sites, law, Lookup.on(NORMAL_GRID, tensor(law.margin[None], torch.device("cpu"))))
            for sites, law in persistence
            if law is not None
        ]
        self._usual_span = (MONTHS if clock.months else DAYS).span
        self._start = max((x.start(self._usual_span) for _, x, _ in self._persistence), default=0)

    @property
    def whole_spans(self) -> bool:
        """Tell whether some steps of a span cost as much as all of them."""
        return bool(self._persistence)

    def start(self, block: int, members: int, span: int) -> Any:
        """Draw the state before a span from the climate."""
        first = span - bool(self._persistence)
        state = self._simulator.start(members, first, self._dependence.streams(_START, block))
        return self.passed(state, block, first, span)

    def passed(self, state: Any, block: int, first: int, end: int) -> Any:
        """Move a state on through some spans whose fields are not wanted."""
        for span in range(first, end):
            state = self.moved(state, block, span, normals=False, last=span == end - 1).state
        return state

    def moved(
        self, state: Any, block: int, span: int, *, normals: bool = True, last: bool = True
    ) -> Drawn:
        """Move on through a span. Persistence needs the `last` one before a wanted span too."""
        streams = self._dependence.streams(_STEP, block, ZERO + span)
        needed = normals or (last and bool(self._persistence))
        return self._simulator.run(state, span, streams, normals=needed)

    def scores(
        self, drawn: Drawn, span: int, within: slice = slice(None), draws: Array | None = None
    ) -> Array:
        """Give the (step, member, site) scores of a span, or of some steps `within` it."""
        assert drawn.normals is not None
        normals = drawn.normals[:, within]
        numbers = self._clock.numbers(span)[within]
        if self._start:
            assert drawn.previous is not None
            normals = torch.cat([drawn.previous[:, -self._start :], drawn.normals], 1)
            numbers = self._clock.numbers(span)[0] + np.arange(-self._start, drawn.normals.shape[1])
        months = np.repeat(self._clock.calendar_months(numbers), normals.shape[2])
        scores = self._dependence.decode(normals.flatten(1), months, draws)
        scores = scores.reshape(*normals.shape[1:], -1)
        for sites, law, margin in self._persistence:
            start = law.start(self._usual_span)
            changed = torch.from_numpy(
                law.changed(scores[self._start - start :, :, sites])[start - 1 :]
            )
            scores[self._start :, :, sites] = (
                margin(changed.reshape(1, -1)).view_as(changed).numpy()
            )
        return scores[self._start :][within] if self._start else scores

    def sample(self, members: int, spans: int) -> Array:
        """Draw whole (step, member, site) paths from the clock's origin on, in two blocks."""

        def walk(block: int) -> Array:
            state = self.start(block, members // 2, 0)
            parts = []
            for span in range(spans):
                drawn = self.moved(state, block, span)
                parts.append(self.scores(drawn, span))
                state = drawn.state
            return np.concatenate(parts)

        return np.concatenate(in_threads(walk, range(2)), axis=1)
