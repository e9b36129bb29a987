"""The third stage: how the normals behind the fields move from one step to the next."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xvae_xr._util import Array, one_thread
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.dependence.stage import Dependence, aligned
from xvae_xr.dependence.state import Problem, Spells
from xvae_xr.domain import Timeline
from xvae_xr.domain.space import patches
from xvae_xr.dynamics.base import Process
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.persistence import Persistence
from xvae_xr.dynamics.state_space import EvenScores, fit_dynamics
from xvae_xr.heatwaves.warm_spells import spells

if TYPE_CHECKING:
    from xvae_xr.dependence.sample.sampler import Sampler
    from xvae_xr.dynamics.paths import ScorePaths

# A sample of paths has so many members, spans, and steps to a span: 128 years of days in all.
_MEMBERS = 32
_SPANS = 46
_SPAN = 32
_TABULATED_SITES = 64  # whose paths give the persistence its table


@dataclass(frozen=True)
class RecordScores(Problem):
    """One variable's record on standard scales, with the dates that the dynamics need."""

    steps: Timeline  # of `in_time`
    clock: Clock | None  # None if those are not even, dated steps
    indices: Array  # (step, run, index) normal scores, at every step of the clock that they span
    seen: Array | None  # (12, site): whether a site of a daily record has that calendar month


class Memory(NamedTuple):
    """The dynamics of one variable alone."""

    clock: Clock
    process: Process
    persistence: Persistence | None = None  # a departure from the Gaussian, from step to step
    spells: Spells | None = None  # the warm spells of a daily model's paths


@dataclass(frozen=True)
class Dynamics:
    """One process for the normals of all the variables, and each variable's own memory."""

    process: Process
    memories: list[Memory]

    @classmethod
    @one_thread()
    def fit(cls, dependence: Dependence, scores: Sequence[RecordScores]) -> "Dynamics | None":
        """Fit each variable's memory, and a joint model's process. Undated records have none."""
        if scores[0].clock is None:
            return None
        memories = list(map(_fit_memory, dependence.variables, scores))
        process = _fit_process(dependence, scores)[0] if dependence.link else memories[0].process
        return cls(process, memories)

    @classmethod
    def alone(cls, memory: Memory) -> "Dynamics":
        """Return the dynamics of a model of one variable."""
        return cls(memory.process, [memory])

    @property
    def clock(self) -> Clock:
        """Return the steps of a path, which are numbered as the first variable's are."""
        return self.memories[0].clock

    @property
    def persists(self) -> bool:
        """Tell whether any variable's memory follows its level."""
        return any(x.persistence for x in self.memories)

    def with_span(self, steps: int) -> "Dynamics":
        """Return the same dynamics, to be drawn so many steps at a time."""
        first, *others = self.memories
        clock = first.clock._replace(scales=first.clock.scales._replace(span=steps))
        return replace(self, memories=[first._replace(clock=clock), *others])

    def paths(self, sampler: "Sampler", columns: list[slice]) -> "ScorePaths":
        """Return what draws paths of the sampler's scores, whose variables have these `columns`."""
        from xvae_xr.dynamics.paths import ScorePaths

        persistence = [(k, x.persistence) for k, x in zip(columns, self.memories, strict=True)]
        return ScorePaths(sampler, self.process, self.clock, persistence)


def _fit_process(dependence: Dependence, scores: Sequence[RecordScores]) -> tuple[Process, Array]:
    """Fit the process to the variables' normal scores, at a sample of a wide domain's sites.

    Return it with those (step, run, site) scores, which lie at even steps.
    """
    first = scores[0]
    clock = first.clock
    assert clock is not None
    sampled_sites = []
    sampled_values = []
    for variable, columns in zip(scores, dependence.columns, strict=True):
        kept = even_sample(variable.points[variable.in_time.sites], patches.WIDE)
        sampled_sites.append(columns.start + variable.in_time.sites[kept])
        sampled_values.append(variable.in_time.values[:, kept])
    sites = np.concatenate(sampled_sites)
    values = np.hstack(aligned([x.keys for x in scores], sampled_values))
    if first.own_scale:  # whose margins come with the dependence
        values = dependence.own_law(sites).normal_scores(np.exp(first.fields[:, sites]))
    even = clock.evenly(first.steps, values)
    sequence = EvenScores(int(clock.number(first.steps).min()), even, first.indices)
    return fit_dynamics(dependence.sampler().at(sites).eofs, sequence, clock), even


def _fit_memory(dependence: Dependence, scores: RecordScores) -> Memory:
    """Fit one variable's process and persistence, and measure the spells of daily paths."""
    clock = scores.clock
    assert clock is not None
    process, even = _fit_process(dependence, [scores])
    sampler = dependence.sampler(eofs=process.turned(dependence.eofs))

    def draw_paths(memory: Memory, sites: Array) -> Array:
        members = _MEMBERS * int(np.clip(_TABULATED_SITES // len(sites), 1, 8))  # few cost little
        dynamics = Dynamics.alone(memory).with_span(_SPAN)
        return dynamics.paths(sampler.at(sites).alone(), [slice(None)]).sample(members, _SPANS)

    gaussian = Memory(clock, process)
    sites = even_sample(scores.points, _TABULATED_SITES)
    persistence = Persistence.fit(even, clock, lambda: draw_paths(gaussian, sites))
    memory = Memory(clock, process, persistence)
    if scores.seen is None:
        return memory
    sites = scores.in_time.sites
    paths = draw_paths(memory, sites)
    months = (12 * np.arange(len(paths)) // clock.year).astype(int) % 12
    return memory._replace(
        spells=spells(np.where(scores.seen[months][:, None, sites], paths, np.nan))
    )
