"""The one model behind every answer: margins, dependence and dynamics."""

import itertools
from dataclasses import replace
from functools import cached_property, partial
from typing import TYPE_CHECKING

import numpy as np

from xvae_xr._util import Array, one_thread
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.sample.recipe import Latents, Recipe, Scale
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.dependence.state import Copula, Fitted, Spells
from xvae_xr.domain.space.patches import WIDE
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.persistence import Persistence
from xvae_xr.dynamics.state_space import Sequence, StateSpace, fit_dynamics
from xvae_xr.heatwaves.warm_spells import spells
from xvae_xr.margins.predictive.posterior import PredictiveMargins
from xvae_xr.margins.stage import KnownMargins, Margins
from xvae_xr.model.predictive import normal_scores
from xvae_xr.model.record import Record

if TYPE_CHECKING:
    from xvae_xr.dependence.stage import Dependence

_SAMPLE = 32, 46, 32  # members, spans and steps of a span in a sample of paths: 128 years of days
_TABULATED_SITES = 64  # whose paths give the persistence its table


class Model:
    """The three stages. Dynamics that an older file lacks are fitted when first used."""

    joint = False  # whether its results are Datasets

    def __init__(
        self, record: Record, fitted: Fitted, dynamics: StateSpace | None, device: str
    ) -> None:
        self.record = record
        self.fitted = fitted
        self._dynamics = dynamics
        self.device = device
        self._plain: Eofs | None = None  # the copula's own EOFs
        self._eofs: Eofs | None = None  # and the patterns of the dynamics
        self.order: Array = np.empty((0, 2), int)  # pairs of variables that must not cross

    @property
    def parts(self) -> list["Model"]:
        """List the model of each variable, on this one's clock."""
        return [self]

    @property
    def columns(self) -> list[slice]:
        """List each variable's sites among those of the dependence and the dynamics."""
        ends = np.cumsum([0, *(len(x.record.sites) for x in self.parts)]).tolist()
        return [slice(*x) for x in itertools.pairwise(ends)]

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
        """Give the predictive margins, which a kind with no fitted law lacks."""
        return self.record.predictive

    def short_sites(self, own: Record) -> Array:
        """Mark the sites of `own` with a reference, or under half as many values as the longest."""
        count = np.isfinite(own.observations.raw).sum(axis=0)
        if len(count) < len(self.record.sites) and self.predictive is not None:
            longest = self.record.observations.raw[:, [self.predictive.years.argmax()]]
            return np.asarray((2 * count < np.isfinite(longest).sum()) | bool(own.reference))
        return np.asarray((2 * count < count.max()) | bool(own.reference))

    @property
    def margins(self) -> Margins:
        """Give the first stage."""
        points = self.record.sites.points
        law_at = partial(self.record.kind.known, self.fitted, points, self.device)
        return self.predictive or KnownMargins(law_at, np.arange(len(points)))

    def dependence(self, seed: int, block: int | None = None) -> "Dependence":
        """Give the second stage, at the mean covariates, to draw so many members at a time."""
        if self._eofs is None:
            with one_thread():
                self._eofs = self.dynamics.turned(self.dependence_alone().eofs)
        normal = any(x.dynamics.persistence or x.record.scale == "normal" for x in self.parts)
        return self._dependence(seed, block, self._eofs, "normal" if normal else "gumbel")

    def dependence_alone(self) -> "Dependence":
        """Give the same with the copula's own EOFs, which owe nothing to the dynamics."""
        return self._dependence(0, None, None)

    def _dependence(
        self, seed: int, block: int | None, eofs: Eofs | None, scale: Scale = "normal"
    ) -> "Dependence":
        from xvae_xr.dependence.runtime import choose_device
        from xvae_xr.dependence.stage import dependence_of

        fitted = self.fitted
        record = self.record
        latents: Latents = "independent" if fitted.independent else "copula"
        if len(record.sites) == 1:  # its score is then its own pattern, with no noise beside it
            alone = Copula.gaussian(np.ones((1, 1)), fitted.copula.sample_size)
            fitted = replace(fitted, copula=alone)
            latents = "copula"
        steps = fitted.typical.untilted(fitted.untilted & (latents == "independent"))
        recipe = Recipe(
            fitted, record.sites.points, latents, steps, np.zeros(1, int),
            getattr(fitted.corrections, latents), scale, seed,
            str(choose_device(self.device)), block,
        )  # fmt: skip
        with one_thread():
            stage = dependence_of(recipe, eofs or self._plain)
            self._plain = self._plain or stage.eofs
        return stage

    @property
    def dynamics(self) -> StateSpace:
        """Give the third stage."""
        if self._dynamics is None:
            self._dynamics = self._fit_dynamics()
            if (daily := self.record.kind.daily) is not None:
                kind = replace(self.record.kind, daily=replace(daily, scores=None))  # type: ignore[type-var]
                self.record = replace(self.record, kind=kind)
        return self._dynamics

    def stages(self) -> tuple[Record, Fitted, StateSpace | None]:
        """Give the three as the file holds them, with the warm spells of a daily model's paths."""
        if not self.has_paths:
            return self.record, self.fitted, None
        dynamics = self.dynamics
        daily = self.record.kind.daily
        if daily is not None and self.fitted.spells is None:
            found = self._spells(dynamics, daily.followed, daily.seen)
            self.fitted = replace(self.fitted, spells=found)
        return self.record, self.fitted, dynamics

    def normal_scores(self, sites: Array | slice = slice(None)) -> Array:
        """Give the (step, site) scores of the record under the estimated margins."""
        if self.predictive is not None or not self.has_paths:
            return normal_scores(self.record, sites)
        sites = np.arange(len(self.record.sites))[sites]
        law = self.margins.take(sites).draw(None)(self.record.predictors(self.record.training))
        return law.normal_scores(self.record.observations.raw[:, None, sites])[:, 0]

    @one_thread()
    def _fit_dynamics(self) -> StateSpace:
        """Fit the record's normal scores, at a sample of the sites if the domain is wide."""
        if (daily := self.record.kind.daily) is not None and daily.scores is not None:
            sites = daily.followed
            scores = daily.scores.astype(np.float32)
        else:
            sites = even_sample(self.record.sites.points, WIDE)
            scores = self.clock.evenly(self.record.timeline, self.normal_scores(sites))
        eofs = self.dependence_alone().at(sites).eofs
        dynamics = fit_dynamics(eofs, self._sequence(scores), self.clock)
        some = even_sample(self.record.sites.points, _TABULATED_SITES)
        draw_paths = partial(self._sample_paths, dynamics, some)
        return replace(dynamics, persistence=Persistence.fit(scores, self.clock, draw_paths))

    def index_scores(self, numbers: Array, runs: int = 1) -> Array:
        """Standardise the indices as they were fitted: (step, run, index), with NaN for gaps."""
        record = self.record
        found = np.empty((len(numbers), runs, len(record.index_names)), np.float32)
        if record.indices is not None:
            steps = self.clock.steps(numbers, record.all_steps).repeated(runs)
            movers = record.forcing(steps, {})
            for number, name in enumerate(record.index_names):
                own = record.indices.scores(name, record.series[name], steps, movers)
                found[..., number] = own.reshape(runs, -1).T
        return found

    def _sequence(self, scores: Array) -> Sequence:
        """Set the indices beside (step, run, site) scores."""
        first = int(self.clock.number(self.record.all_steps).min())
        numbers = first + np.arange(len(scores))
        return Sequence(first, scores, self.index_scores(numbers, scores.shape[1]))

    @one_thread()
    def _sample_paths(self, dynamics: StateSpace, sites: Array) -> Array:
        """Draw (step, member, site) normal scores under these dynamics."""
        from xvae_xr.dynamics.paths import ScorePaths

        members, spans, length = _SAMPLE
        members *= int(np.clip(_TABULATED_SITES // len(sites), 1, 8))  # few sites cost little
        eofs = dynamics.turned(self.dependence_alone().eofs)
        dependence = self._dependence(0, None, eofs, "normal").at(sites)
        clock = self.clock._replace(scales=self.clock.scales._replace(span=length))
        persistence = [(slice(None), dynamics.persistence)]
        paths = ScorePaths(dependence.alone(), dynamics, clock, persistence)
        return paths.sample(members, spans)

    def _spells(self, dynamics: StateSpace, sites: Array, seen: Array) -> Spells:
        """Measure paths at these sites, in the calendar months in which they were `seen`."""
        scores = self._sample_paths(dynamics, sites)
        months = (12 * np.arange(len(scores)) // self.clock.year).astype(int) % 12
        return spells(np.where(seen[months][:, None, sites], scores, np.nan))
