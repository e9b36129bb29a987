"""The paper's margins, each site's from its own values, and their fit as a field is read."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import AnyArray, Array
from xvae_xr._util.arrays import beside
from xvae_xr.diagnostics.drift import sites_drift
from xvae_xr.domain import Covariates, Field, Timeline, units
from xvae_xr.domain.chunks import NO_VALID_CELL
from xvae_xr.domain.labels import writable
from xvae_xr.domain.time.covariates import TIME, as_fitted, as_mapping, as_series, line_up
from xvae_xr.domain.values import HUGE
from xvae_xr.kinds.choice import KINDS
from xvae_xr.kinds.observations import Observations, Sample
from xvae_xr.margins.bounds.support import Support, planned, sign_of
from xvae_xr.margins.censoring import with_drawn_days, with_drawn_maxima
from xvae_xr.margins.gev.fitting import SitewiseGev, Terms, fit_margins
from xvae_xr.margins.indices import checked_index
from xvae_xr.margins.options import MarginOptions
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.record import Record
from xvae_xr.margins.seasonal.cycle import LIKE_TIME, explained
from xvae_xr.margins.seasons import Seasons
from xvae_xr.margins.status import Status

MOST_CELLS = 1_000_000  # that hold data
MOST_VALUES = 500_000_000  # such cells × monthly maxima or replicates
_MOST_LAND = 20  # times as many cells in all
_QUICK_TO_READ = 50_000_000  # values
_MONTHS_FOR_HARMONICS = 72, 120  # for one and for two, each of which takes four parameters


class Conditions(NamedTuple):
    """Some steps, with all that their margins depend on."""

    steps: Timeline
    when: Array  # (step, time and forcings) of the seasonal cycle; no columns without one
    design: Array  # (step, term) of the GEV; likewise
    predictors: Predictors  # of the predictive margins


class Shifts(NamedTuple):
    """Pools of fields, of which each member gets one at random, added to its values."""

    pools: list[Array]  # each (field, site)
    pool_of_step: Array

    def add(self, values: AnyArray, step: int, *key: int) -> None:
        """Shift a step's (member, site) values in place, by fields that the seed `key` picks."""
        pool = self.pools[self.pool_of_step[step]]
        chosen = np.random.default_rng(key).integers(len(pool), size=len(values))
        values += beside(pool, values)[beside(chosen, values)]


@dataclass(frozen=True)
class SitewiseMargins:
    """A record with what is fitted at each site alone. `fit_sitewise` makes it."""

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

    @property
    def of_extreme_days(self) -> bool:
        """Tell whether each value is that of a month's most extreme day."""
        if self.seasons is None or self.record.daily:
            return False
        return self.seasons.submonthly or self.record.support.amount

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

    def trend_values(self, steps: Timeline, given: dict[str, Any]) -> Array:
        """Return the (step, mover) values of the covariates, on which an index is regressed.

        Each is as `given`, or else as fitted, or else the nearer end of the fitted series.
        """
        values = np.repeat(steps.years[:, None], len(self.movers), axis=1)
        for name, column in zip(self.movers, values.T, strict=True):
            if name == TIME:
                continue
            fitted = self.record.series[name]
            first, last = fitted.values[np.isfinite(fitted.values)][[0, -1]]
            column[:] = np.where(steps.years > self.record.timeline.years[0], last, first)
            for series in fitted, given.get(name, np.nan):
                if not isinstance(series, list | tuple | np.ndarray):  # those are of other steps
                    known = line_up(name, series, steps, whole=False)
                    np.copyto(column, known, where=~np.isnan(known))
        return values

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
        return seen.values * seen.spread + self.standardisation(conditions)[0]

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


def fit_sitewise(
    field: Field, options: MarginOptions, progress: bool, support: Support | None = None
) -> tuple[SitewiseMargins, Sample]:
    """Read the field, and fit each site's cycle and GEV. Return them with all that was read.

    A `support` that is given replaces the one that the field's names and units suggest.
    """
    kind = KINDS[options.kind]
    field = kind.arranged(field)
    runs = None
    if (dim := options.replicates) and dim in field.data.dims:
        runs = Timeline.of(dim, writable(field.data[dim]).values)

    def in_runs(field: Field) -> Field:
        return field.in_runs(runs.name) if runs else field

    stacked = in_runs(field)
    series = _checked_series(stacked, _planned_steps(stacked, options), options)  # before any read
    field = field.screened(np.inf if kind.own_scale else HUGE)
    if support is None and kind.seasonal:
        support = planned(in_runs(field), options.tail, options.bounds)
    support = support or Support(sign_of(options.tail))
    variable = in_runs(kind.inward(field, support, options.min_coverage))

    seasons = gev = None
    forcings = {}
    if kind.seasonal:
        forcings = {x: line_up(x, series[x], variable.timeline) for x in options.forcings}
        seasons = Seasons.fit(variable, kind.plan(variable, options), forcings, options, progress)
    sample = kind.read(variable, support, seasons, forcings, options, progress)
    if kind.has_margins and not sample.daily:
        gev, sample = _fit_gev(sample, variable.timeline, options)
    if seasons:
        seasons = replace(seasons, cycle=seasons.cycle.take(sample.sites.cells))
        if sample.daily and sample.support.censors:
            when = seasons.cycle.regressors.when(variable.timeline.years, forcings)
            sample = with_drawn_days(sample, variable.timeline, seasons.cycle, when)

    seen = sample.seen
    steps = seen.timeline
    if units.is_thermal(field.data) and not units.is_anomaly(field.data):
        highest = support.sign * np.fmax.reduce(seen.raw, axis=1)
        units.check_one_scale(highest, steps.labels.values)
    record = Record(
        kind,
        str(field.data.name or "field"),
        field.title,
        field.units,
        str(field.data.attrs.get("units_metadata", "")),
        str(field.data.attrs.get("history", "")),
        sample.sites,
        sample.status,
        seen,
        sample.support,
        Covariates.of(options.covariates, steps),
        series,
        runs,
        sample.daily,
        site_covariates=options.site_covariates,
    )
    line = False
    if gev and not seasons and _wants_line(options) and record.clock and not steps.pooled:
        # Covariates that rise with time take the line's place.
        line = explained(steps.position, gev.terms.covariates.values) < LIKE_TIME
    margins = SitewiseMargins(record, seasons, gev, line)
    if seasons and gev and seasons.true_maxima and seasons.submonthly:
        seasons = seasons.matched(steps, margins.training.when, seen.values, seen.raw)
    return replace(margins, seasons=seasons), sample


def _wants_line(options: MarginOptions) -> bool:
    """Tell whether the options ask for the default trend, a straight line in time."""
    return bool(not options.forcings and options.trend and not options.paper)


def _fit_gev(
    sample: Sample, all_steps: Timeline, options: MarginOptions
) -> tuple[SitewiseGev, Sample]:
    """Fit each site's GEV, and keep the sites at which that succeeds."""
    steps = sample.seen.timeline
    given = options.margin_covariates
    if not KINDS[options.kind].seasonal:  # no cycle has taken the trend out
        if options.forcings:
            given = {TIME: all_steps.dates.position} if isinstance(given, str) else given
            named = {} if given is None else as_mapping(given, "margin_covariates")
            given = options.forcings | {k: as_series(k, x, all_steps) for k, x in named.items()}
        elif given is None and _wants_line(options) and sites_drift(sample.seen.values, steps):
            given = TIME  # an evident trend would otherwise pass for dependence in training
    harmonics = options.harmonics
    if harmonics is None:
        all_year = steps.subannual and len(np.unique(steps.months % 12)) >= 10
        harmonics = sum(all_year and len(steps) >= least for least in _MONTHS_FOR_HARMONICS)
    terms = Terms.checked(harmonics, Covariates.of(given, steps, "margin_covariates"), steps)
    if sample.support.censors:
        sample = with_drawn_maxima(sample, terms.matrix(steps))
    gev, status = fit_margins(sample.seen.values.T, steps, terms)
    return gev.take(status == Status.FITTED), sample.keep(status)


def _checked_series(
    field: Field, steps: Timeline, options: MarginOptions
) -> dict[str, xr.DataArray]:
    """Return every covariate and index by name, refusing those that miss the planned `steps`."""
    series: dict[str, xr.DataArray] = {}
    for option, given in options.given_series().items():
        if option == "indices":
            even = field.timeline if options.kind == "daily" else steps
            series |= {name: checked_index(name, x, even) for name, x in given.items()}
        else:
            Covariates.of(given, steps, option)
            series |= {k: as_series(k, x, steps) for k, x in as_mapping(given, option).items()}
    return series


def _planned_steps(field: Field, options: MarginOptions) -> Timeline:
    """Return the steps that the record will have at most, refusing too many or too few."""
    kind = KINDS[options.kind]
    steps = kind.plan(field, options)
    data = field.arranged(field.timeline.name)
    cells = field.grid.size
    allowed = min(MOST_CELLS, MOST_VALUES / len(steps))
    if allowed < cells <= _MOST_LAND * allowed:  # a few steps show which are sea
        some = data[np.linspace(0, len(data) - 1, 4, dtype=int)]
        cells = int(some.notnull().any(field.timeline.name).sum().compute(scheduler="synchronous"))
    if cells > allowed:
        raise ValueError(
            f"{cells:,} cells × {len(steps):,} steps is past the size limit of "
            f"{MOST_CELLS:,} sea cells and {MOST_VALUES:,} values. Select a region, or coarsen it."
        )
    if len(steps) < kind.least and data.size < _QUICK_TO_READ and bool(data.isnull().all()):
        raise ValueError(NO_VALID_CELL)  # the more basic fault of the two
    kind.check_length(steps, options)
    return steps
