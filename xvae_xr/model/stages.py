"""The one model behind every answer: margins, dependence and dynamics."""

from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from xvae_xr._util import Array, in_threads, one_thread
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.sample.recipe import Latents, Recipe
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.dependence.state import Fitted, Spells
from xvae_xr.domain.space.patches import WIDE
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.memory import Memory
from xvae_xr.heatwaves.spells import spells
from xvae_xr.margins.laws import LARGEST_SCORE
from xvae_xr.margins.predictive.posterior import PredictiveMargins
from xvae_xr.margins.stage import KnownMargins, Margins
from xvae_xr.model.predictive import fit_predictive
from xvae_xr.model.record import Record

if TYPE_CHECKING:
    from xvae_xr.dependence.stage import Dependence

_CHECKED = 32, 46  # members and spans behind the spells of daily paths, or 128 years in all


class Model:
    """The three stages. Those that an older file lacks are fitted to its record when first used."""

    def __init__(
        self, record: Record, fitted: Fitted, dynamics: Memory | None, device: str
    ) -> None:
        self.record, self.fitted, self._dynamics, self.device = record, fitted, dynamics, device
        self._eofs: Eofs | None = None

    @cached_property
    def has_paths(self) -> bool:
        """Tell whether the record has even, dated steps."""
        return self.record.kind.clock(self.record.timeline) is not None

    @cached_property
    def clock(self) -> Clock:
        """Give the steps of a path, or explain why there are none."""
        steps = self.record.timeline
        if (clock := self.record.kind.clock(steps)) is not None:
            return clock
        if steps.submonthly:
            raise ValueError(
                "paths need steps of a month or more, and this model took shorter ones as "
                "replicates. Fit them with kind='series' or 'daily', or use `simulate`."
            )
        raise ValueError(
            "paths need dated steps, and this model has undated replicates "
            f"({steps.describe()}). Use `simulate`, which draws independent fields."
        )

    @property
    def predictive(self) -> PredictiveMargins | None:
        """Give the predictive margins, which a kind with no fitted law or no paths lacks."""
        if self.record.predictive is None:
            self.record = fit_predictive(self.record)
        return self.record.predictive

    @cached_property
    def short_sites(self) -> Array:
        """Mark the sites that have a reference, or under half as many values as the longest."""
        count = np.isfinite(self.record.observations.values).sum(axis=0)
        return np.asarray((2 * count < count.max()) | bool(self.record.reference))

    @property
    def margins(self) -> Margins:
        """Give the first stage."""
        points = self.record.sites.points
        law_at = partial(self.record.kind.known, self.fitted, points, self.device)
        return self.predictive or KnownMargins(law_at, np.arange(len(points)))

    def dependence(self, seed: int, block: int | None = None) -> "Dependence":
        """Give the second stage, at the mean covariates, to draw so many members at a time."""
        from xvae_xr.dependence.runtime import choose_device
        from xvae_xr.dependence.stage import dependence_of

        fitted, record = self.fitted, self.record
        latents: Latents = "independent" if fitted.independent_suffices else "copula"
        recipe = Recipe(
            fitted, record.sites.points, latents, fitted.typical, np.zeros(1, int),
            getattr(fitted.corrections, latents), record.kind.scale, seed,
            str(choose_device(self.device)), block,
        )  # fmt: skip
        with one_thread():
            stage = dependence_of(recipe, self._eofs)
            self._eofs = stage.eofs
        return stage

    @property
    def dynamics(self) -> Memory:
        """Give the third stage."""
        if self._dynamics is None:
            self._dynamics = self._fit_dynamics()
        return self._dynamics

    def stages(self) -> tuple[Record, Fitted, Memory | None]:
        """Give the three as the file holds them, with the warm spells of a daily model's paths."""
        if not self.has_paths:
            return self.record, self.fitted, None
        dynamics, daily = self.dynamics, self.record.kind.daily
        if daily is not None and self.fitted.spells is None:
            found = self._spells(dynamics, daily.followed, daily.law.seen)
            self.fitted = replace(self.fitted, spells=found)
        return self.record, self.fitted, dynamics

    @one_thread()
    def _fit_dynamics(self) -> Memory:
        """Fit the record's normal scores, at a sample of the sites if the domain is wide."""
        sites, dependence = even_sample(self.record.sites.points, WIDE), self.dependence(0)
        law = self.margins.take(sites).draw(None)(self.record.predictors(self.record.training))
        record, eofs = self.record.at(sites), dependence.at(sites).eofs
        values = record.kind.predictand(record.observations, self.record.training)
        scores = law.normal_scores(values[:, None])[:, 0].clip(-LARGEST_SCORE, LARGEST_SCORE)
        if (daily := record.kind.daily) is None:
            return Memory.of_record(
                eofs, self.clock.evenly(record.timeline, scores), self.clock.scales
            )
        followed = dependence.at(daily.followed)
        return Memory.of_lags(eofs, scores, self.clock.scales, daily.lags, followed)

    @one_thread()
    def _spells(self, dynamics: Memory, sites: Array, seen: Array) -> Spells:
        """Measure paths at these sites, in the calendar months in which they were `seen`."""
        (members, spans), clock = _CHECKED, self.clock
        dependence = self.dependence(0).at(sites)
        simulator, block = dynamics.simulator(dependence, clock.scales.span), members // 2

        def walk(half: int) -> Array:
            state, parts = simulator.start(block, dependence.streams(half)), []
            for span in range(spans):
                phases = clock.phases(span)
                state, normals = simulator.run(state, phases, dependence.streams(half, span))
                assert normals is not None
                scores = dependence.decode(normals.flatten(1)).reshape(len(phases), block, -1)
                parts.append(
                    np.where(seen[(12 * phases).astype(int)][:, None, sites], scores, np.nan)
                )
            return np.concatenate(parts)

        return spells(np.concatenate(in_threads(walk, range(2)), axis=1))
