"""Every day of a series. The network trains on a few days of each month."""

import dataclasses
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr._util.progress import compute
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.dependence.state import Spells
from xvae_xr.diagnostics.occurrence import occurrence
from xvae_xr.domain import Field, Sites, Timeline
from xvae_xr.domain.chunks import in_long_chunks, like_input
from xvae_xr.domain.time.days import day_numbers, days_named
from xvae_xr.dynamics.clock import Clock
from xvae_xr.heatwaves.daily import Daily
from xvae_xr.heatwaves.warm_spells import spells
from xvae_xr.kinds.base import Preparation
from xvae_xr.kinds.observations import Conditions, DailyRecord, Observations, Sample
from xvae_xr.kinds.seasonal import Seasonal, Seasons
from xvae_xr.margins.bounds.completion import censored_normal, completed, in_zones
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.daily import pareto
from xvae_xr.margins.daily.law import SEASONS, DailyLaw, power_sums
from xvae_xr.margins.daily.reading import Reading, read_days
from xvae_xr.margins.laws import Skewed
from xvae_xr.margins.seasonal.cycle import Cycle

_SAMPLE, _A_MONTH = 720, (2, 6)  # days in all, if that gives each month a number within these
_FEWEST_VALUES = 250_000  # a few sites have few pairs to average, so they need more days
_FOLLOWED = 512  # sites whose every day is held in memory
_LEAST_DAYS = 600  # at a site
_HARMONICS = 4  # of the censored regression, as many as the predictive spread has


@dataclass(frozen=True)
class Days(Seasonal):
    """A seasonal cycle and a trend are removed, and what is left follows a seasonal law."""

    name, noun, least, ample = "daily", "months", 36, 120
    family = Skewed
    seasons: Seasons = dataclasses.field()
    daily: DailyRecord = dataclasses.field()

    @classmethod
    def arranged(cls, field: Field) -> Field:
        """Shorter steps become daily means. Days may be missing, but monthly values are refused."""
        steps = field.timeline
        if not steps.dated or steps.pooled or 27 < steps.step < 32:
            raise ValueError(
                f"kind='daily' needs one run of dated steps, daily or finer, but the field has "
                f"{steps.describe()}. For monthly values use kind='series'."
            )
        if len(np.unique(day_numbers(steps))) == len(steps):
            return field
        daily = Daily.of(field.screened())
        coords = daily.coords | {steps.name: daily.labels.labels.variable}
        means = xr.DataArray(daily.values[daily.given], coords, [steps.name, *daily.dims])
        means = means.rename(field.data.name).assign_attrs(field.data.attrs)
        return replace(field, data=like_input(means, field.lazy), valid=None)

    @classmethod
    def plan(cls, field: Field, options: Preparation) -> Timeline:
        if options.harmonics or options.margin_covariates is not None:
            raise ValueError(
                "kind='daily' fits no GEV, so it takes no harmonics or margin_covariates. Give "
                "indices as `trend`."
            )
        if field.timeline.step > 1.05:
            raise ValueError(
                f"kind='daily' needs a value for most days, but the steps are "
                f"{field.timeline.step:.3g} days apart. Use kind='series'."
            )
        return field.timeline.take(sampled_days(field.timeline, field.grid.size))

    @staticmethod
    def length(steps: Timeline) -> int:
        return len(np.unique(_run_months(steps)))

    @classmethod
    def extent(cls, steps: Timeline) -> str:
        return f"{cls.length(steps)} months, from {steps.text(0)[:-3]} to {steps.text(-1)[:-3]}"

    @classmethod
    def prepare(cls, field: Field, options: Preparation, show: bool) -> tuple[Self, Sample]:
        days, rows = field.timeline, sampled_days(field.timeline, field.grid.size)
        seasons, trend = cls._fit_seasons(field, days.take(rows), options, show)
        cycle, followed = seasons.cycle, _followed(field, seasons)
        trained = np.isin(np.arange(len(days)), rows)
        kept = trained | (options.stride > 0) & (day_numbers(days) % max(options.stride, 1) == 0)
        when = cycle.regressors.when(days.years, trend)
        task = read_days(
            in_long_chunks(field.arranged(days.name), days.blocks("MS")[1]),
            when,
            days.months,
            kept,
            np.isin(cycle.cells, followed),
            cycle,
        )
        read: Reading = compute(task, "Daily anomalies", show)
        read.sample[..., read.counts.sum(axis=0) < _LEAST_DAYS] = np.nan
        seen = Observations(days.take(rows), *read.sample[:, trained[kept]])
        sample = cls._screened(
            field, options, cycle.cells, seen, constant=np.isnan(cycle.mean[:, 0])
        )
        order = np.argsort(cycle.cells)
        columns = order[np.searchsorted(cycle.cells, sample.sites.cells, sorter=order)]
        sites = np.flatnonzero(np.isin(sample.sites.cells, followed))
        if not len(sites):
            raise ValueError("too few cells can be fitted; mask those that are under ice or patchy")
        own = np.searchsorted(np.flatnonzero(np.isin(cycle.cells, followed)), columns[sites])
        cycle, series, values = (
            cycle.take(sample.sites.cells),
            read.series[:, own],
            read.sample[1][:, columns],
        )
        sums, found = read.sums[..., columns], None
        if sample.support.censors:
            found = _occurrence(series, days, sample.support)
            series, values = _completed(series, values, sites, kept, when, sample)
            anomalies = _anomalies(values, cycle, when[kept])
            rows = trained[kept] & np.isfinite(values).any(axis=1)
            sample = sample._replace(
                seen=Observations(sample.seen.timeline, anomalies[rows], values[rows])
            )
            season = (when[kept, 0] % 1 * SEASONS).astype(int)
            sums = np.stack([power_sums(anomalies[season == k]) for k in range(SEASONS)], axis=1)
            sums *= len(days) / kept.sum()
        law = DailyLaw.of(sums, (read.counts[:, columns] > 0).astype(np.int8))
        anomalies = _anomalies(series, cycle.at(sites), when)
        law = replace(law, pareto=_tail(anomalies, days, law.take(sites)))
        memory = _memory(anomalies, days, law.take(sites))
        daily = DailyRecord(days.dates, law, sites, *memory, found)
        sample = sample._replace(days=Observations(days.take(kept), values))
        return cls(replace(seasons, cycle=cycle), daily), sample

    def observe(self, field: Field, cells: Array, trend: dict[str, Array]) -> Observations:
        steps, raw = self.covering(field.timeline), super().observe(field, cells, trend).values
        baseline, spread = self.standardisation(Conditions(steps, np.empty(0), trend))
        return Observations(steps, (raw - baseline) / spread, raw, spread)

    def steps(self, training: Timeline, time: Any) -> Timeline:
        return days_named(self.daily.days, time)

    def covering(self, steps: Timeline) -> Timeline:
        return Timeline(steps.labels, self.daily.days)

    def design(self, steps: Timeline) -> Array:
        return _design(self.covering(steps))

    def step_keys(self, steps: Timeline) -> Array:
        return day_numbers(steps)

    def scores(self, values: Array, design: Array, steps: int) -> tuple[Array, int]:
        return self.daily.law.scores(values, design), 0

    def sitewise(self, conditions: Conditions) -> Skewed:
        return self.daily.law.at(conditions.design)

    def harmonics(self) -> list[int]:
        """The mean follows the cycle's splines, and higher moments are ever less well known."""
        return [self.seasons.cycle.regressors.splines // 2, 4, 2, 0]

    def unseen(self, design: Array) -> Array | None:
        """A site is not drawn in calendar months that it never has."""
        seen = self.daily.law.seen
        return None if seen.all() else seen[design[:, 1].astype(int)] == 0

    def clock(self, training: Timeline) -> Clock:
        return Clock.of_days(self.daily.days)

    def describe(self, title: str, units: str) -> tuple[str, str]:
        return f"standardised anomaly of {title}", "1"

    def standardisation(self, conditions: Conditions, *_: object) -> tuple[Array, Array]:
        """The (day, site) baseline and spread."""
        cycle, when = self.seasons.cycle, self._when(conditions)
        return cycle.baseline(when).astype(np.float32), cycle.spread(when).astype(np.float32)

    def _when(self, conditions: Conditions) -> Array:
        years = self.covering(conditions.steps).years
        return self.seasons.cycle.regressors.when(years, conditions.trend)


def sampled_days(days: Timeline, cells: int) -> Array:
    """The rows of a few days in each month, evenly spaced."""
    _, first, count = np.unique(_run_months(days), return_index=True, return_counts=True)
    wanted = max(_SAMPLE, _FEWEST_VALUES / cells)
    each = int(np.clip(round(wanted / len(first)), *_A_MONTH))
    return np.unique(first[:, None] + (count[:, None] * (np.arange(each) + 0.5) / each).astype(int))


def _run_months(days: Timeline) -> Array:
    """Number the months, and those of each run after the run before."""
    return np.asarray(days.months + days.runs * (1 + np.ptp(days.months)))


def _design(days: Timeline) -> Array:
    """Each day's share of the year, and its calendar month."""
    return np.column_stack([days.years % 1, days.months % 12])


def _followed(field: Field, seasons: Seasons) -> Array:
    sites = Sites.of(field.grid, seasons.cycle.cells[np.isfinite(seasons.cycle.mean[:, 0])])
    return np.asarray(sites.cells[even_sample(sites.points, _FOLLOWED)])


def _anomalies(values: Array, cycle: Cycle, when: Array) -> Array:
    return np.asarray((values - cycle.baseline(when)) / cycle.spread(when), np.float32)


def _completed(
    series: Array, values: Array, followed: Array, kept: Array, when: Array, sample: Sample
) -> tuple[Array, Array]:
    """Draw the censored values of all days at the `followed` sites, then the `kept` elsewhere."""
    angles = 2 * np.pi * np.outer(when[:, 0], 1 + np.arange(_HARMONICS))
    slow = (when - when.mean(axis=0)) / (when.std(axis=0) + 1e-12)
    design = np.c_[np.ones(len(when)), np.cos(angles), np.sin(angles), slow]
    limits, points = sample.support.limits, sample.sites.points
    series, free = series.copy(), np.where(np.isin(np.arange(len(points)), followed), np.inf, 0)

    def every_day(own: Array, rng: np.random.Generator) -> None:
        series[:, own] = completed(series[:, own], limits, design, censored_normal, rng)

    def elsewhere(own: Array, rng: np.random.Generator) -> None:
        ends = limits[0] - free[own], limits[1] + free[own]
        values[:, own] = completed(values[:, own], ends, design[kept], censored_normal, rng)

    in_zones(every_day, points[followed])
    values[:, followed] = series[kept]
    in_zones(elsewhere, points, 1)
    return series, values


def _occurrence(series: Array, days: Timeline, support: Support) -> Array:
    off = np.where(np.isnan(series), np.nan, support.sides(series) == 0)
    return occurrence(Clock.of_days(days).evenly(days, off))


def _tail(anomalies: Array, days: Timeline, law: DailyLaw) -> Array:
    some = np.arange(anomalies.shape[1])[:: -(-anomalies.size // pareto.MOST_VALUES)]
    return pareto.fit(law.take(some).normal_scores(anomalies[:, some], _design(days)), days.units())


def _memory(anomalies: Array, days: Timeline, law: DailyLaw) -> tuple[Spells, Array]:
    design, parts = _design(days), np.array_split(np.arange(len(days)), 1 + len(days) // 256)
    scores = np.concatenate([law.normal_scores(anomalies[x], design[x]) for x in parts])
    scores = Clock.of_days(days).evenly(days, scores)
    return spells(scores), scores.astype(np.float16)
