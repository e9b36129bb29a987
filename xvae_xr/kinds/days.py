"""Every day of a series. The network trains on a few days of each month."""

import dataclasses
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr._util.progress import compute
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.diagnostics.occurrence import occurrence
from xvae_xr.domain import Field, Sites, Timeline
from xvae_xr.domain.chunks import in_long_chunks, like_input
from xvae_xr.domain.time.days import day_numbers, days_named
from xvae_xr.dynamics.clock import Clock
from xvae_xr.heatwaves.daily import Daily
from xvae_xr.kinds.base import Preparation
from xvae_xr.kinds.observations import Conditions, DailyRecord, Observations, Sample
from xvae_xr.kinds.seasonal import Seasonal, Seasons
from xvae_xr.margins.bounds.completion import censored_normal, completed, in_zones
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.daily.reading import Reading, read_days
from xvae_xr.margins.laws.base import EstimableFamily, LocationScale
from xvae_xr.margins.laws.spline import Spline
from xvae_xr.margins.seasonal.cycle import Cycle

_SAMPLE, _A_MONTH = 720, (2, 6)  # days in all, if that gives each month a number within these
_FEWEST_VALUES = 250_000  # a few sites have few pairs to average, so they need more days
_FOLLOWED = 512  # sites whose every day is held in memory
_LEAST_DAYS = 600  # at a site
_KNOTS = (-2.3, -1.3, 0.0, 1.3, 2.3, 3.0)  # normal scores; the last is passed once in two years
_RATIO_HARMONICS = [2, 2, 1, 1, 0, 0]
_HARMONICS = 4  # of the spread, and of the censored regression


@dataclass(frozen=True)
class Days(Seasonal):
    """The predictive margins give the days their scores, and a cycle their anomalies."""

    name = "daily"
    noun = "months"
    least = 36
    ample = 120
    has_margins = True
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
        days = field.timeline
        rows = sampled_days(field.timeline, field.grid.size)
        seasons, trend = cls._fit_seasons(field, days.take(rows), options, show)
        cycle = seasons.cycle
        followed = _followed(field, seasons)
        trained = np.isin(np.arange(len(days)), rows)
        kept = trained | (options.stride > 0) & (day_numbers(days) % max(options.stride, 1) == 0)
        when = cycle.regressors.when(days.years, trend)
        task = read_days(
            in_long_chunks(field.arranged(days.name), days.blocks("MS")[1]),
            days.months,
            kept,
            np.isin(cycle.cells, followed),
            cycle,
        )
        read: Reading = compute(task, "Daily anomalies", show)
        read.sample[..., read.counts.sum(axis=0) < _LEAST_DAYS] = np.nan
        seen = _standardised(
            days.take(rows), read.sample[trained[kept]], cycle.or_none(), when[rows]
        )
        sample = cls._screened(
            field, options, cycle.cells, seen, constant=np.isnan(cycle.mean[:, 0])
        )
        order = np.argsort(cycle.cells)
        columns = order[np.searchsorted(cycle.cells, sample.sites.cells, sorter=order)]
        sites = np.flatnonzero(np.isin(sample.sites.cells, followed))
        if not len(sites):
            raise ValueError("too few cells can be fitted; mask those that are under ice or patchy")
        own = np.searchsorted(np.flatnonzero(np.isin(cycle.cells, followed)), columns[sites])
        cycle = cycle.take(sample.sites.cells)
        series = read.series[:, own]
        values = read.sample[:, columns]
        wet_and_dry = None
        if sample.support.censors:
            wet_and_dry = _occurrence(series, days, sample.support)
            series, values = _completed(series, values, sites, kept, when, sample)
            rows = trained[kept] & np.isfinite(values).any(axis=1)
            seen = _standardised(sample.seen.timeline, values[rows], cycle, when[kept][rows])
            sample = sample._replace(seen=seen)
        months = (read.counts[:, columns] > 0).astype(np.int8)
        daily = DailyRecord(days.dates, months, sites, occurrence=wet_and_dry)
        sample = sample._replace(days=Observations(days.take(kept), values), followed=series)
        return cls(replace(seasons, cycle=cycle), daily), sample

    def observe(self, field: Field, cells: Array, trend: dict[str, Array]) -> Observations:
        steps = self.covering(field.timeline)
        raw = super().observe(field, cells, trend).values
        baseline, spread = self.standardisation(Conditions(steps, np.empty(0), trend))
        return Observations(steps, (raw - baseline) / spread, raw, spread)

    def steps(self, training: Timeline, time: Any) -> Timeline:
        return days_named(self.daily.days, time)

    def covering(self, steps: Timeline) -> Timeline:
        return Timeline(steps.labels, self.daily.days)

    def design(self, steps: Timeline) -> Array:
        """Give each day's share of the year, and its calendar month."""
        days = self.covering(steps)
        return np.column_stack([days.years % 1, days.months % 12])

    def step_keys(self, steps: Timeline) -> Array:
        return day_numbers(steps)

    def sitewise(self, conditions: Conditions) -> LocationScale | None:
        return None if self.daily.law is None else self.daily.law.at(conditions.design[:, 0])

    def family(self, nearly_normal: bool) -> tuple[EstimableFamily, list[int]]:
        """The mean follows the cycle's splines, and higher moments are ever less well known."""
        of_mean = self.seasons.cycle.regressors.splines // 2
        return Spline.through("normal", _KNOTS), [of_mean, _HARMONICS, *_RATIO_HARMONICS]

    def unseen(self, design: Array) -> Array | None:
        """A site is not drawn in calendar months that it never has."""
        seen = self.daily.seen
        return None if seen.all() else seen[design[:, 1].astype(int)] == 0

    def clock(self, training: Timeline) -> Clock:
        return Clock.of_days(self.daily.days)

    def describe(self, title: str, units: str) -> tuple[str, str]:
        return f"standardised anomaly of {title}", "1"

    def standardisation(self, conditions: Conditions, *_: object) -> tuple[Array, Array]:
        """The (day, site) baseline and spread."""
        cycle = self.seasons.cycle
        when = self._when(conditions)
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


def _standardised(days: Timeline, values: Array, cycle: Cycle, when: Array) -> Observations:
    parts = [part.anomalies(values[:, sites], when) for sites, part in cycle.parts()]
    return Observations(days, np.concatenate(parts, axis=1), values)


def _followed(field: Field, seasons: Seasons) -> Array:
    sites = Sites.of(field.grid, seasons.cycle.cells[np.isfinite(seasons.cycle.mean[:, 0])])
    return np.asarray(sites.cells[even_sample(sites.points, _FOLLOWED)])


def _completed(
    series: Array, values: Array, followed: Array, kept: Array, when: Array, sample: Sample
) -> tuple[Array, Array]:
    """Draw the censored values of all days at the `followed` sites, then the `kept` elsewhere."""
    angles = 2 * np.pi * np.outer(when[:, 0], 1 + np.arange(_HARMONICS))
    slow = (when - when.mean(axis=0)) / (when.std(axis=0) + 1e-12)
    design = np.c_[np.ones(len(when)), np.cos(angles), np.sin(angles), slow]
    limits = sample.support.limits
    points = sample.sites.points
    series = series.copy()
    free = np.where(np.isin(np.arange(len(points)), followed), np.inf, 0)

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
