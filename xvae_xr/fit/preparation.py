"""From a user's field to the training record: the steps before any training."""

from dataclasses import replace
from typing import Any

import numpy as np

from xvae_xr._util import checks
from xvae_xr.domain import Covariates, Field, Timeline, units
from xvae_xr.domain.chunks import NO_VALID_CELL
from xvae_xr.domain.sentinels import HUGE
from xvae_xr.domain.time.covariates import TIME, as_mapping, as_series
from xvae_xr.domain.units.changes import warn_if_units_change
from xvae_xr.kinds.base import Preparation
from xvae_xr.kinds.choice import KINDS, choose_kind
from xvae_xr.margins.status import warn_of_unfitted
from xvae_xr.model.record import Record

MOST_CELLS = 1_000_000  # that hold data
_MOST_LAND = 20  # times as many in all
MOST_VALUES = 500_000_000  # such cells × monthly maxima or replicates


def settle(field: Field, wanted: Preparation, *, paper: bool) -> Preparation:
    """The options with each "auto" decided, and the `paper`'s preset applied."""
    kind, covariates, harmonics = (
        choose_kind(field, wanted.kind),
        wanted.covariates,
        wanted.harmonics,
    )
    if isinstance(covariates, str):
        checks.one_of("covariates", covariates, ("auto", "time"))
        if covariates == "auto":
            covariates = None if paper else kind.covariates
    if paper and covariates is not None:
        raise ValueError("the paper's decoder reads no covariates; drop `covariates` or `preset`")
    if harmonics is not None or paper:
        harmonics = checks.whole("harmonics", harmonics or 0, 0)
    options = replace(wanted, kind=kind.name, covariates=covariates, harmonics=harmonics)
    if field.timeline.pooled:  # the replicates lose their dates, so covariates are lined up first
        for what, given in _given_series(options, time=True).items():
            lined = Covariates.of(given, field.timeline, what)
            names = ["year" if name == TIME else name for name in lined.names]
            options = replace(options, **{what: dict(zip(names, lined.values.T, strict=True))})  # type: ignore[arg-type]
    return options


def _given_series(options: Preparation, *, time: bool = False) -> dict[str, Any]:
    """The options that hold series, or also "time", by name."""
    given = {what: getattr(options, what) for what in ("covariates", "margin_covariates")}
    given |= {"trend": options.indices or None}
    return {k: v for k, v in given.items() if v is not None and (time or not isinstance(v, str))}


def prepare(field: Field, options: Preparation, show: bool) -> Record:
    """Check the size, read the field, and fit its margins."""
    kind = KINDS[options.kind]
    field = kind.arranged(field)
    steps = _planned_steps(field, options)
    series: dict[str, Any] = {}
    for what, given in _given_series(options).items():  # refused now, not after the archive is read
        Covariates.of(given, steps, what)
        series |= {name: as_series(name, x, steps) for name, x in as_mapping(given, what).items()}
    field = field.screened(np.inf if kind.own_scale else HUGE)
    kind, (sites, seen, status) = kind.prepare(field, options, show)
    if units.is_thermal(field.data) and not units.is_anomaly(field.data):  # on a cluster too
        warn_if_units_change(np.fmax.reduce(seen.raw, axis=1), seen.timeline.labels.values)
    warn_of_unfitted(status)
    name, history = str(field.data.name or "field"), str(field.data.attrs.get("history", ""))
    covariates = Covariates.of(options.covariates, seen.timeline)
    return Record(
        kind, name, field.title, field.units, history, sites, status, seen, covariates, series
    )


def _planned_steps(field: Field, options: Preparation) -> Timeline:
    """The steps that the record will have at most, if their number suits a fit."""
    kind = KINDS[options.kind]
    steps: Timeline = kind.plan(field, options)
    data, cells = field.arranged(field.timeline.name), field.grid.size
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
    kind.check_length(steps)
    return steps
