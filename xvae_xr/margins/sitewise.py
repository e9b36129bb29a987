"""The paper's margins, each site's from its own values: a seasonal cycle, and then a GEV."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain import Covariates, Timeline
from xvae_xr.domain.time.covariates import TIME, as_fitted, line_up
from xvae_xr.kinds.observations import Observations
from xvae_xr.margins.gev.fitting import SitewiseGev
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.record import Record
from xvae_xr.margins.seasonal.seasons import Seasons


class Conditions(NamedTuple):
    """Some steps, with all that their margins depend on."""

    steps: Timeline
    when: Array  # (step, time and forcings) of the seasonal cycle; no columns without one
    design: Array  # (step, term) of the GEV; likewise
    predictors: Predictors  # of the predictive margins

    def take(self, rows: Array) -> "Conditions":
        """Return the conditions of these steps alone."""
        steps = self.steps.take(rows)
        return Conditions(steps, self.when[rows], self.design[rows], self.predictors.take(rows))


class Shifts(NamedTuple):
    """Pools of fields, of which each member gets one at random, added to its values."""

    pools: list[Array]  # each (field, site)
    pool_of_step: Array

    def add(self, values: Array, step: int, *key: int) -> None:
        """Shift a step's (member, site) values in place, by fields that the seed `key` picks."""
        pool = self.pools[self.pool_of_step[step]]
        values += pool[np.random.default_rng(key).integers(len(pool), size=len(values))]


@dataclass(frozen=True)
class SitewiseMargins:
    """A record with what is fitted at each site alone. `sitewise_fit` makes it."""

    record: Record
    seasons: Seasons | None  # of a series or of days
    gev: SitewiseGev | None  # of a series or of maxima
    line: bool  # whether maxima, which have no cycle to hold it, have a straight trend in time

    @property
    def forcings(self) -> tuple[str, ...]:
        """Name the series whose effect the seasonal cycle takes out."""
        return self.seasons.cycle.regressors.names if self.seasons else ()

    @property
    def gev_covariates(self) -> tuple[str, ...]:
        """Name the covariates of the GEV's location and scale."""
        return self.gev.terms.covariates.names if self.gev else ()

    @property
    def movers(self) -> tuple[str, ...]:
        """Name every covariate that moves the margins, with "time" for a straight trend."""
        line = self.seasons.cycle.regressors.trend if self.seasons else self.line
        return tuple(dict.fromkeys([*[TIME] * line, *self.forcings, *self.gev_covariates]))

    @cached_property
    def training(self) -> Conditions:
        """Return the conditions of the training steps."""
        return self.conditions(self.record.timeline, {})

    def conditions(self, steps: Timeline, given: dict[str, Any]) -> Conditions:
        """Return the conditions of any steps, with covariates as `given` and else as fitted."""
        steps = self.record.covering(steps)
        values = self.forcings_at(steps, given)
        when = design = np.empty((len(steps), 0))
        if self.seasons:
            years = steps.years if self.record.daily else steps.position + self.seasons.half_month
            when = self.seasons.cycle.regressors.when(years, values)
        if self.gev:
            covariates = self.values_of(self.gev.terms.covariates, steps, given)
            design = self.gev.terms.matrix(steps, covariates)
            values |= dict(zip(self.gev_covariates, covariates.T, strict=True))
        # A time that is given names a month, in which the step keeps its place.
        values[TIME] = values.get(TIME, steps.position) + steps.years - steps.position
        predictors = Predictors(steps.years, {name: values[name] for name in self.movers})
        return Conditions(steps, when, design, predictors)

    def forcings_at(self, steps: Timeline, given: dict[str, Any]) -> dict[str, Array]:
        """Return the cycle's forcings at these steps, by name, with "time" if it is `given`."""
        return {
            name: line_up(name, given[name], steps)
            if name in given
            else as_fitted(name, self.record.series, steps)
            for name in (*self.forcings, *given.keys() & {TIME})
        }

    def values_of(self, covariates: Covariates, steps: Timeline, given: dict[str, Any]) -> Array:
        """Return the (step, covariate) values of fitted `covariates`, as `given` or as fitted."""
        return covariates.at(steps, self.record.timeline, given, self.record.series)

    def standardisation(
        self, conditions: Conditions, seen: Observations | None = None
    ) -> tuple[Any, Any]:
        """Return the (step, site) baseline and spread: value = baseline + spread × anomaly.

        Where a month was `seen`, they are those that give its observed value back.
        """
        if self.seasons is None:
            return 0, 1
        baseline, spread = self.seasons.standardisation(conditions.steps, conditions.when)
        if seen is not None and seen.spread is not None:
            np.copyto(baseline, seen.baseline(), where=np.isfinite(seen.values))
            np.copyto(spread, seen.spread, where=np.isfinite(seen.values))
        return baseline, spread

    @property
    def _papers_months(self) -> bool:
        """Tell whether a month's value is that on the day of its largest anomaly."""
        return bool(self.seasons and self.gev and not self.seasons.true_maxima)

    def predictand(self, seen: Observations, conditions: Conditions) -> Array:
        """Return the (step, site) values that the predictive margins describe.

        They are the raw ones, but that the paper's months are moved to mid-month.
        """
        if not self._papers_months or seen.standard is not None:
            return seen.raw
        return np.asarray(seen.values * seen.spread + self.standardisation(conditions)[0])

    def shifts(self, steps: Timeline) -> Shifts | None:
        """Return what moves the paper's new months from mid-month to the day of their maximum.

        In spring and autumn that day matters as much as the anomaly does. So a new month borrows
        the days of an observed year, as the baseline on those days less the one at mid-month.
        """
        if not (self._papers_months and self.seasons and self.seasons.submonthly):
            return None
        baseline = self.record.observations.baseline() - self.standardisation(self.training)[0]
        baseline = np.nan_to_num(baseline).astype(np.float32)
        months, pool_of_step = np.unique(steps.months % 12, return_inverse=True)
        pools = [baseline[self.record.timeline.months % 12 == month] for month in months]
        return Shifts(pools, pool_of_step)

    def with_true_maxima(self) -> "SitewiseMargins":
        """Fit the way from a month's largest anomaly to its true maximum, where the two differ."""
        seasons = self.seasons
        if not (seasons and self.gev and seasons.true_maxima and seasons.submonthly):
            return self
        seen = self.record.observations
        seasons = seasons.matched(seen.timeline, self.training.when, seen.values, seen.raw)
        return replace(self, seasons=seasons)
