"""What paths need beyond a fit. It is derived from the record, so any saved model has it."""

import copy
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtri

from xvae_xr._util import Array, in_threads, one_thread, warn
from xvae_xr.dependence.sample.recipe import Latents, Recipe
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.dependence.state import Fitted, Spells
from xvae_xr.domain.space.patches import WIDE
from xvae_xr.dynamics.clock import Clock, DayClock, months_of
from xvae_xr.dynamics.lags import LAGS, shifted
from xvae_xr.dynamics.memory import Memory, Modes, fit_filters
from xvae_xr.heatwaves.spells import spells
from xvae_xr.kinds.days import Days
from xvae_xr.kinds.maxima import Maxima
from xvae_xr.kinds.observations import Conditions, DailyRecord
from xvae_xr.model.paths.laws import LARGEST_SCORE, Errors, Refits
from xvae_xr.model.paths.pooling import Neighbourhoods
from xvae_xr.model.paths.refits import refit
from xvae_xr.model.paths.swings import Seen, slow_terms
from xvae_xr.model.record import Record

if TYPE_CHECKING:
    from xvae_xr.dynamics.paths import PathSampler

_REGION_KM = 500.0
_KEPT_PARTS = 6
_CHECKED_MEMBERS, _CHECKED_SPANS = 32, 46  # four years each
_HEAVIEST_SHAPE = 0.5  # above which there is no variance, and moments mislead


class Climate:
    """A model's memory and refits, each worked out when first asked for."""

    def __init__(self, record: Record, fitted: Fitted, device: str) -> None:
        self.record, self.fitted, self.device = record, fitted, device
        self._parts: dict[bytes, Climate] = {}

    def part(self, sites: Array) -> "Climate":
        """For the margins at some sites of a wide domain. The last few are kept."""
        key = sites.tobytes()
        found = self._parts.get(key) or Climate(self.record.at(sites), self.fitted, self.device)
        self._parts = dict([*self._parts.items(), (key, found)][-_KEPT_PARTS:])
        return found

    def in_spans(self, span: int) -> "Climate":
        """One that draws so many months at once, which is quicker for a few long paths."""
        other, scales = copy.copy(self), self.clock.scales._replace(span=span)
        other.clock, other.memory = (
            self.clock._replace(scales=scales),
            replace(self.memory, scales=scales),
        )
        return other

    @property
    def has_refits(self) -> bool:
        """Whether the kind has fitted margins."""
        return isinstance(self.record.kind, Maxima | Days)

    @cached_property
    def clock(self) -> Clock | DayClock:
        """The steps of a path."""
        daily = self.record.kind.daily
        return Clock.of(self.record.timeline) if daily is None else DayClock.of(daily.days)

    @cached_property
    def conditions(self) -> Conditions:
        """Those of the record."""
        return self.record.conditions(self.record.timeline, {})

    @cached_property
    @one_thread()
    def memory(self) -> Memory:
        """Fitted to the record's normal scores."""
        from xvae_xr.dependence.laws.copula import independent_prior

        (fitted, points), own = self.fitted.behind_copula(self.record.sites.points), self
        if len(points) > WIDE:  # a sample tells as much
            sites = even_sample(points, WIDE)
            points, own = points[sites], Climate(self.record.at(sites), fitted, self.device)
        record, copula = own.record, fitted.copula
        if fitted.independent_suffices:
            copula = independent_prior(fitted.typical.alpha[0], fitted.typical.log_tilt[0])
        modes = Modes.of(copula, points, fitted.knots, fitted.radius)
        scores = own.normal_scores(record.observations.values, self.conditions)
        if self.record.kind.daily is not None:
            return self._of_days(modes, scores, self.record.kind.daily)
        numbers, scales = self.clock.number(record.timeline), self.clock.scales
        even = np.full((numbers.max() + 1, len(record.sites)), np.nan, np.float32)
        even[numbers], lags = scores, min(scales.history, len(even) // 3)
        correlation, pairs = modes.autocorrelation(even, lags)
        filters = fit_filters(correlation[None], pairs, 1 + np.arange(lags), scales)
        return Memory(modes, scales, filters, filters)

    @cached_property
    def refits(self) -> Refits | Errors | None:
        """None for a kind with no fitted margins."""
        kind, record = self.record.kind, self.record
        if not isinstance(kind, Maxima | Days):
            return None
        if (
            isinstance(kind, Maxima)
            and (shape := np.median(kind.margins.theta[:, -1])) > _HEAVIEST_SHAPE
        ):
            warn(
                f"the GEV's shape is about {shape:.2f}, and refits by moments understate so "
                "heavy a tail. Fit the logarithm of the field, or pass uncertainty=False."
            )
        points, order = record.sites.points, np.argsort(months_of(record.timeline), kind="stable")
        reach = (
            _REGION_KM if record.sites.grid.names.geographic else np.ptp(points, axis=0).max() / 4
        )
        values = record.observations.values * kind.standardisation(self.conditions, None)[1]
        designs, months = (
            kind.designs(self.conditions.take(order)),
            months_of(record.timeline)[order],
        )
        draws = refit(values[order], designs, months, Neighbourhoods(points, reach or 1.0))
        seen = Seen(record.timeline.years[order], slow_terms(designs))
        if isinstance(kind, Days):
            return Errors.of(draws, designs, seen, kind.seasons.cycle.log_spread[:, 1])
        return Refits.of(draws, designs, seen)

    def sampler(
        self,
        seed: int,
        sites: Array | slice = slice(None),
        memory: Memory | None = None,
        block: int | None = None,
    ) -> "PathSampler":
        """The generator of scores at the model's sites, or at some."""
        from xvae_xr.dependence.runtime import choose_device
        from xvae_xr.dependence.sample.patches import at_sites
        from xvae_xr.dynamics.paths import PathSampler

        fitted, points = self.fitted.behind_copula(self.record.sites.points)
        latents: Latents = "independent" if fitted.independent_suffices else "copula"
        correction, device = getattr(fitted.corrections, latents), str(choose_device(self.device))
        steps, keys, normal = fitted.typical, np.zeros(1, int), self.record.kind.daily is not None
        recipe = Recipe(
            fitted,
            points,
            latents,
            steps,
            keys,
            correction,
            None,
            seed,
            device,
            normal=normal,
            block=block,
        )
        return PathSampler(at_sites(recipe, sites), memory or self.memory)

    @one_thread()
    def spells(self) -> Spells | None:
        """Those of daily paths, at the sites and in the seasons of the record's own."""
        if (daily := self.record.kind.daily) is None:
            return None
        sampler, phases = self.sampler(0, daily.followed), self.clock.phases

        def walk(block: int) -> Array:
            state, parts = sampler.start(block), []
            for span in range(_CHECKED_SPANS):
                state, scores = sampler.run(state, block, span, phases(span))
                seen = daily.law.seen[(12 * phases(span)).astype(int)][:, None, daily.followed]
                parts.append(np.where(seen, scores, np.nan))
            return np.concatenate(parts)

        blocks = range(-(-_CHECKED_MEMBERS // sampler.block))
        return spells(np.concatenate(in_threads(walk, blocks), axis=1))

    def normal_scores(self, values: Array, conditions: Conditions) -> Array:
        """(step, site) values under the estimated margins."""
        record, typical = self.record, self.fitted.typical.take(np.zeros(len(values), int))
        scores = record.scores(values, conditions.design)[0]
        model = replace(self.fitted, steps=typical), record.sites.points, self.device
        return np.clip(
            ndtri(record.kind.uniform(values, scores, *model)), -LARGEST_SCORE, LARGEST_SCORE
        )

    def _of_days(self, modes: Modes, scores: Array, daily: DailyRecord) -> Memory:
        from xvae_xr.dynamics.matching import shifts

        scales, lags = self.clock.scales, daily.lags
        correlation = lags.between(modes.shares(scores))
        filters = fit_filters(correlation, lags.pairs, LAGS, scales)
        memory = Memory(modes, scales, filters, filters)
        wanted = np.where(lags.pairs > 0, lags.shares @ lags.correlation.mean(axis=0), 0)
        more = shifts(self.sampler(0, daily.followed, memory), correlation.mean(axis=0), wanted)
        return replace(
            memory, driving=fit_filters(shifted(correlation, more), lags.pairs, LAGS, scales)
        )
