"""Reading a field into a record, and fitting its sitewise margins on the way."""

from dataclasses import replace

import numpy as np
import xarray as xr

from xvae_xr.diagnostics.drift import sites_drift
from xvae_xr.domain import Covariates, Field, Timeline, units
from xvae_xr.domain.chunks import NO_VALID_CELL
from xvae_xr.domain.labels import writable
from xvae_xr.domain.sentinels import HUGE
from xvae_xr.domain.time.covariates import TIME, as_mapping, as_series, line_up
from xvae_xr.domain.units.changes import warn_if_units_change
from xvae_xr.kinds.choice import KINDS
from xvae_xr.kinds.observations import Sample
from xvae_xr.margins.bounds.choice import planned, sign_of
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.censoring import with_drawn_days, with_drawn_maxima
from xvae_xr.margins.gev.fitting import SitewiseGev, Terms, fit_margins
from xvae_xr.margins.indices import checked_index
from xvae_xr.margins.options import MarginOptions
from xvae_xr.margins.record import Record
from xvae_xr.margins.seasonal.regressors import LIKE_TIME, explained
from xvae_xr.margins.seasonal.seasons import Seasons
from xvae_xr.margins.sitewise import SitewiseMargins
from xvae_xr.margins.status import Status

MOST_CELLS = 1_000_000  # that hold data
MOST_VALUES = 500_000_000  # such cells × monthly maxima or replicates
_MOST_LAND = 20  # times as many cells in all
_QUICK_TO_READ = 50_000_000  # values
_MONTHS_FOR_HARMONICS = 72, 120  # for one and for two, each of which takes four parameters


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

    steps = _planned_steps(in_runs(field), options)
    series = _checked_series(in_runs(field), steps, options)  # before the archive is read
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

    steps = sample.seen.timeline
    if units.is_thermal(field.data) and not units.is_anomaly(field.data):
        highest = support.sign * np.fmax.reduce(sample.seen.raw, axis=1)
        warn_if_units_change(highest, steps.labels.values)
    record = Record(
        kind,
        str(field.data.name or "field"),
        field.title,
        field.units,
        str(field.data.attrs.get("units_metadata", "")),
        str(field.data.attrs.get("history", "")),
        sample.sites,
        sample.status,
        sample.seen,
        sample.support,
        Covariates.of(options.covariates, steps),
        series,
        runs,
        sample.daily,
    )
    line = False
    if gev and not seasons and _wants_line(options) and record.clock and not steps.pooled:
        # Covariates that rise with time take the line's place.
        line = explained(steps.position, gev.terms.covariates.values) < LIKE_TIME
    return SitewiseMargins(record, seasons, gev, line).with_true_maxima(), sample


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
        some = data[np.unique(np.linspace(0, len(data) - 1, 4).astype(int))]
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
