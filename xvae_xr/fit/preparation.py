"""From a user's field to the training record: the steps before any training."""

from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array, checks, warn
from xvae_xr.domain import Covariates, Field, Timeline, units
from xvae_xr.domain.chunks import NO_VALID_CELL
from xvae_xr.domain.labels import writable
from xvae_xr.domain.sentinels import HUGE
from xvae_xr.domain.time.covariates import TIME, as_mapping, as_series
from xvae_xr.domain.time.timeline import RUN
from xvae_xr.domain.units.changes import warn_if_units_change
from xvae_xr.dynamics.clock import Clock
from xvae_xr.fit.reference import joined, near_the_sites, on_one_map
from xvae_xr.kinds.base import Preparation
from xvae_xr.kinds.choice import KINDS, choose_kind
from xvae_xr.kinds.days import Days
from xvae_xr.kinds.seasonal import Seasonal
from xvae_xr.kinds.series import Series
from xvae_xr.margins.bounds.choice import checked_bounds, planned, sign_of
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.predictive.design import RESPONSES
from xvae_xr.margins.seasonal.regressors import LIKE_TIME, explained
from xvae_xr.margins.status import warn_of_unfitted
from xvae_xr.model import cautions
from xvae_xr.model.indices import Indices, checked_index
from xvae_xr.model.predictive import Evidence, fit_predictive, with_daily_scores
from xvae_xr.model.record import Record

_DAILY_VALUES = 4_000_000  # that the predictive margins read, which takes a second or two
_LONGEST_STRIDE = 8  # days, beyond which they read the network's own sample
_COVERAGE, _SCATTERED_COVERAGE = 0.8, 0.4  # of a month's steps, by default
MOST_CELLS = 1_000_000  # that hold data
_MOST_LAND = 20  # times as many in all
MOST_VALUES = 500_000_000  # such cells × monthly maxima or replicates


def settle(field: Field, wanted: Preparation, *, paper: bool) -> Preparation:
    """The options with each "auto" decided, and the `paper`'s preset applied."""
    kind = choose_kind(field, wanted.kind)
    covariates = wanted.covariates
    harmonics = wanted.harmonics
    if isinstance(covariates, str):
        checks.one_of("covariates", covariates, ("auto", "time"))
        if covariates == "auto":
            covariates = None if paper else kind.covariates
    if paper and covariates is not None:
        raise ValueError("the paper's decoder reads no covariates; drop `covariates` or `preset`")
    if harmonics is not None or paper:
        harmonics = checks.whole("harmonics", harmonics or 0, 0)
    options = replace(wanted, kind=kind.name, covariates=covariates, harmonics=harmonics)
    options = replace(options, paper=paper)
    if options.min_coverage is None:
        scattered = _COVERAGE if paper else _SCATTERED_COVERAGE
        options = replace(options, min_coverage=_COVERAGE, scattered_coverage=scattered)
    checks.one_of("response", options.response, RESPONSES)
    options = replace(options, bounds=checked_bounds(options.bounds))
    if not kind.has_margins and (
        sign_of(options.tail) < 0 or options.bounds not in ("auto", (None, None))
    ):
        raise ValueError(
            f"kind={kind.name!r} comes on a scale of its own, so it takes no `bounds` and no lower "
            "`tail`. Use kind='maxima'."
        )
    if options.response != "auto" or options.reference is not None:
        steps = field.timeline
        plain = kind.name == "maxima" and (steps.pooled or Clock.of_blocks(steps) is None)
        if not kind.has_margins or plain:
            raise ValueError(
                "`response` and `reference` are for `project`, which needs dated steps "
                "and kind 'series', 'daily' or 'maxima' of a month or more. For several runs, "
                "name their dimension as `replicates`."
            )
    if options.indices is not None:
        options = replace(options, indices=_checked_indices(field, options))
    if options.replicates is not None:
        options = _checked_replicates(field, options)
    if options.reference is not None:
        options = replace(options, reference=near_the_sites(options.reference, field))
    if field.timeline.pooled:  # the replicates lose their dates, so covariates are lined up first
        for what, given in _given_series(options, time=True).items():
            lined = Covariates.of(given, field.timeline, what)
            names = ["year" if name == TIME else name for name in lined.names]
            options = replace(options, **{what: dict(zip(names, lined.values.T, strict=True))})  # type: ignore[arg-type]
    return options


def _given_series(options: Preparation, *, time: bool = False) -> dict[str, Any]:
    """The options that hold series, or also "time", by name."""
    given = {what: getattr(options, what) for what in ("covariates", "margin_covariates")}
    given |= {"trend": options.forcings or None, "indices": options.indices}
    return {k: v for k, v in given.items() if v is not None and (time or not isinstance(v, str))}


def _checked_indices(field: Field, options: Preparation) -> dict[str, Any]:
    """Name the indices, and refuse them where there are no paths for them to join."""
    given = options.indices
    steps = field.timeline
    kind = KINDS[options.kind]
    if isinstance(given, xr.DataArray | pd.Series):
        given = {str(given.name or "index"): given}
    if not isinstance(given, Mapping | pd.DataFrame) or not len(given):
        raise ValueError(
            f"`indices` must be a series over time, or several by name; got {options.indices!r}"
        )
    if steps.pooled or not (issubclass(kind, Seasonal) or Clock.of_blocks(steps)):
        raise ValueError(
            "`indices` join the dynamics, which need days, months or years with their dates, and "
            f"the field has {steps.describe()}. For several runs, name them as `replicates`."
        )
    named = as_mapping(given, "indices")
    others = _given_series(replace(options, indices=None))
    taken = {TIME, *(name for what, x in others.items() for name in as_mapping(x, what))}
    if twice := sorted(taken & set(named)):
        raise ValueError(
            f"{twice[0]!r} names both an index and a covariate. A series either forces the climate "
            "or swings with it, so give it once, or rename it."
        )
    if field.grid.size == 1 and field.data.name in named:
        raise ValueError(f"index {field.data.name!r} has the field's own name; rename it")
    return named


def _checked_replicates(field: Field, options: Preparation) -> Preparation:
    """Line each covariate that differs between the runs up with the field's runs."""
    dim = options.replicates
    data = field.data
    if dim in data.coords and not data[dim].ndim:  # a single run, which is no dimension any more
        data = data.expand_dims(str(dim))
    if dim not in data.dims or dim in (field.time, *field.grid.dims) or field.timeline.pooled:
        raise ValueError(
            f"`replicates` must name the dimension of independent runs over the same dates; got "
            f"{dim!r}, and the field has {data.dims}"
        )
    if options.reference is not None:
        raise ValueError(
            "`reference` follows one run of weather, so it cannot go with `replicates`"
        )

    def lined(name: str, given: Any) -> Any:
        if dim not in getattr(given, "dims", ()):
            return given
        if (
            dim in given.indexes
            and dim in data.indexes
            and data.indexes[dim].isin(given.indexes[dim]).all()
        ):
            given = given.sel({dim: data[dim].values})
        elif (
            given.sizes[dim] != data.sizes[dim] or dim in given.indexes.keys() & data.indexes.keys()
        ):
            raise ValueError(f"covariate {name!r} lacks some of the field's runs along {dim!r}")
        return given.drop_vars([k for k, x in given.coords.items() if dim in x.dims]).rename(
            {dim: RUN}
        )

    changes: dict[str, Any] = {
        what: {name: lined(name, x) for name, x in as_mapping(given, what).items()}
        for what, given in _given_series(options).items()
    }
    return replace(options, **changes)


def prepare(field: Field, options: Preparation, seed: int, show: bool) -> Record:
    """Read the field and any reference, and fit the margins."""
    other: Field | None = options.reference
    size = max(x.data.size for x in (field, other or field))
    options = replace(
        options, stride=-(-size // _DAILY_VALUES) * (size <= _LONGEST_STRIDE * _DAILY_VALUES)
    )
    record, evidence, followed = _read(field, options, show)
    warn_of_unfitted(record.status)
    if other is not None:
        try:
            alike = replace(options, covariates=None, indices=None, support=record.support)
            longer, theirs, _ = _read(other, alike, show)
        except ValueError as error:
            raise ValueError(f"in `reference`: {error}") from error
        evidence = joined(record, evidence, longer, theirs, placed=on_one_map(field, other))
        steps = longer.timeline
        count = len(longer.sites)
        words = f"{count} site{'s' * (count > 1)} from {steps.text(0)[:4]} to {steps.text(-1)[:4]}"
        for caution in cautions.of_the_margins(fit_predictive(longer, theirs)):
            warn(f"in `reference`, {caution}")
            words += f"; there, {caution.split('. ')[0]}"
        record = replace(record, reference=words)
    if options.response != "auto" and not record.movers:
        warn("`response` has no effect, since the fit has no trend. Give an index as `trend`.")
    record = fit_predictive(record, evidence, options.response, seed)
    if options.indices is not None and (clock := record.kind.clock(record.timeline)):
        even = clock.spanned(record.all_steps).repeated(len(record.runs or [0]))
        series = {name: record.series[name] for name in options.indices}
        indices = Indices.fit(series, even, record.forcing(even, {}))
        record = replace(record, indices=indices)
    return record if followed is None else with_daily_scores(record, followed)


def _read(field: Field, options: Preparation, show: bool) -> tuple[Record, Evidence, Array | None]:
    """Read the field and fit its sitewise margins. Days give their followed sites' values too."""
    kind = KINDS[options.kind]
    runs = None
    field = kind.arranged(field)
    screen = partial(Field.screened, huge=np.inf if kind.own_scale else HUGE)
    whole = field
    if options.replicates in field.data.dims:
        assert options.replicates is not None
        runs = Timeline.of(options.replicates, writable(field.data[options.replicates]).values)
        whole = screen(field)
        field = whole.in_runs(options.replicates)
    steps = _planned_steps(field, options)
    series: dict[str, Any] = {}
    for what, given in _given_series(options).items():  # refused now, not after the archive is read
        if what == "indices":
            even = field.timeline if kind is Days else steps
            series |= {name: checked_index(name, x, even) for name, x in given.items()}
            continue
        Covariates.of(given, steps, what)
        series |= {name: as_series(name, x, steps) for name, x in as_mapping(given, what).items()}
    field = field if runs else screen(field)
    support = options.support or Support(sign_of(options.tail))
    if options.support is None and issubclass(kind, Seasonal):
        support = planned(field, options.tail, options.bounds)
    own = kind.inward(whole if runs else field, support, options.min_coverage)
    own = own.in_runs(options.replicates) if runs else own
    kind, (sites, seen, status, support, days, followed, changes) = kind.prepare(
        own, replace(options, support=support), show
    )
    if units.is_thermal(field.data) and not units.is_anomaly(field.data):  # on a cluster too
        warn_if_units_change(
            support.sign * np.fmax.reduce(seen.raw, axis=1), seen.timeline.labels.values
        )
    name = str(field.data.name or "field")
    history = str(field.data.attrs.get("history", ""))
    covariates = Covariates.of(options.covariates, seen.timeline)
    record = Record(
        kind,
        name,
        field.title,
        field.units,
        history,
        sites,
        status,
        seen,
        covariates,
        series,
        runs=runs,
        units_metadata=str(field.data.attrs.get("units_metadata", "")),
        support=support,
        sitewise_events=options.paper,
    )
    if isinstance(kind, Series):
        record = replace(record, kind=kind.matched(seen, record.training))
    record = replace(record, line=_takes_a_line(record, options))
    return record, Evidence.of(record, days, changes), followed


def _takes_a_line(record: Record, options: Preparation) -> bool:
    """Tell whether maxima get the default trend, which covariates that rise with time replace."""
    gev = record.kind.margins
    if gev is None or record.kind.seasons or options.forcings or not options.trend or options.paper:
        return False
    in_time = record.kind.clock(record.timeline) is not None and not record.timeline.pooled
    return in_time and explained(record.timeline.position, gev.terms.covariates.values) < LIKE_TIME


def _planned_steps(field: Field, options: Preparation) -> Timeline:
    """The steps that the record will have at most, if their number suits a fit."""
    kind = KINDS[options.kind]
    steps: Timeline = kind.plan(field, options)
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
    if len(steps) < kind.least and data.size < 5e7 and bool(data.isnull().all()):
        raise ValueError(NO_VALID_CELL)  # the more basic fault of the two
    kind.check_length(steps, options)
    return steps
