"""Paths of scores: the dynamics draw correlated normals, and the dependence decodes them.

For each member, a path is drawn in three steps:

1. z[t], a vector that is N(0, I) at each step and correlated over time, from the dynamics'
   simulator. The equations are in `state_space`.
2. u[t] = decode(z[t]), a field of scores, by the dependence stage, each step by itself.
3. If the model has a `Persistence`, each site's series u is replaced by the nonlinear
   autoregression y[t] = ρ y[t−1] + m(y[t−1]) + s(y[t−1]) (u[t] − ρ u[t−1]), made normal again.

The caller then adds any correction for known values, and the margins turn scores into values.

Time is cut into spans of `clock.scales.span` steps, and members into blocks. Each pair of a block
and a span has its own random stream, so a value does not depend on which others are asked for.
"""

from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor

from xvae_xr._util import Array, in_threads
from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.runtime import array, tensor
from xvae_xr.dependence.sample.sampler import Sampler
from xvae_xr.dependence.state import NORMAL_GRID
from xvae_xr.dynamics.base import Drawn, Process
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.persistence import Persistence

_START = 13  # the key of the random streams for first states
_STEP = 14  # the key of the random streams for spans
ZERO = 2**22  # the key of step 0, since keys cannot be negative


class ScorePaths:
    """Draws paths of scores for a block of members, a span at a time.

    `persistence` lists each variable's sites with its `Persistence`, or None. If any variable has
    one, the `sampler` must decode to normal scores.
    """

    def __init__(
        self,
        sampler: Sampler,
        dynamics: Process,
        clock: Clock,
        persistence: list[tuple[slice, Persistence | None]],
    ) -> None:
        self._sampler = sampler
        self._clock = clock
        self._simulator = dynamics.simulator(sampler, clock)
        self._persistence = [
            (sites, law, Lookup.on(NORMAL_GRID, tensor(law.margin[None], sampler.device)))
            for sites, law in persistence
            if law
        ]
        self._warm_up = max((law.warm_up(clock) for _, law in persistence if law), default=0)

    def start(self, block: int, members: int, span: int) -> Any:
        """Draw a block's state before a span, from the stationary law."""
        first = span - bool(self._persistence)  # persistence warms up in the span before
        state = self._simulator.start(members, first, self._sampler.streams(_START, block))
        return self.passed(state, block, first, span)

    def passed(self, state: Any, block: int, first: int, end: int) -> Any:
        """Advance a state from before span `first` to before span `end`, without making fields."""
        for span in range(first, end):
            state = self.moved(state, block, span, normals=False, last=span == end - 1).state
        return state

    def moved(
        self, state: Any, block: int, span: int, *, normals: bool = True, last: bool = True
    ) -> Drawn:
        """Advance a state through one span, and draw the span's `normals` if they are wanted.

        Persistence also needs the normals of the `last` span before a wanted one, to warm up.
        """
        streams = self._sampler.streams(_STEP, block, ZERO + span)
        needed = normals or (last and bool(self._persistence))
        return self._simulator.run(state, span, streams, normals=needed)

    def scores(
        self, drawn: Drawn, span: int, within: slice = slice(None), draws: Array | None = None
    ) -> Tensor:
        """Decode a span's normals, or some steps `within` it, into (step, member, site) scores.

        `draws` numbers each member's posterior draw of the dependence.
        """
        assert drawn.normals is not None
        numbers = self._clock.numbers(span)
        if not self._persistence:
            return self._decoded(drawn.normals[:, within], numbers[within], draws)
        assert drawn.previous is not None
        normals = torch.cat([drawn.previous[:, -self._warm_up :], drawn.normals], 1)
        numbers = np.arange(numbers[0] - self._warm_up, numbers[-1] + 1)
        scores = self._decoded(normals, numbers, draws)
        for sites, law, to_normal in self._persistence:
            warm_up = law.warm_up(self._clock)
            changed = law.changed(scores[self._warm_up - warm_up :, :, sites], warm_up)
            scores[self._warm_up :, :, sites] = to_normal(changed.view(1, -1)).view_as(changed)
        return scores[self._warm_up :][within]

    def through(self, state: Any, block: int, now: int, spans: Iterable[int]) -> Iterator[Drawn]:
        """Draw each of these increasing spans in turn, from a state before span `now`."""
        for span in spans:
            drawn = self.moved(self.passed(state, block, now, span), block, span)
            yield drawn
            state = drawn.state
            now = span + 1

    def walk(self, block: int, members: int, spans: range) -> Array:
        """Draw a block's (step, member, site) scores through these spans."""
        drawn = self.through(self.start(block, members, spans[0]), block, spans[0], spans)
        return array(torch.cat([*map(self.scores, drawn, spans)]))

    def sample(self, members: int, spans: int) -> Array:
        """Draw (step, member, site) scores through the first `spans` spans, in two threads."""
        halves = in_threads(lambda block: self.walk(block, members // 2, range(spans)), range(2))
        return np.concatenate(halves, axis=1)

    def _decoded(self, normals: Tensor, numbers: Array, draws: Array | None) -> Tensor:
        """Decode (input, step, member) normals at numbered steps to (step, member, site) scores."""
        months = np.repeat(self._clock.calendar_months(numbers), normals.shape[2])
        scores = self._sampler.decode(normals.flatten(1), months, draws)
        return scores.reshape(*normals.shape[1:], -1)
