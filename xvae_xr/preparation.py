"""From a user's field to the training record: the steps before any training."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

from xvae_xr._progress import compute
from xvae_xr._scores import uniform_to_gumbel
from xvae_xr._types import Array
from xvae_xr._warn import warn
from xvae_xr.domain import units
from xvae_xr.domain.chunks import NO_VALID_CELL, in_long_chunks
from xvae_xr.domain.covariates import Covariates
from xvae_xr.domain.field import Field
from xvae_xr.domain.grid import Sites
from xvae_xr.domain.timeline import Timeline
from xvae_xr.margins.chi_square import gev_test
from xvae_xr.margins.cycle import Cycle
from xvae_xr.margins.gev import Parameters
from xvae_xr.margins.gev_fit import Terms, fit_sites, least_maxima
from xvae_xr.margins.maxima import Blocks
from xvae_xr.margins.seasonal import fit_cycle
from xvae_xr.margins.status import Status, screen, summarise, warn_of_unfitted
from xvae_xr.reading import read_peaks, read_values
from xvae_xr.record import Margins, Observations, Record, Seasons

MOST_CELLS = 1_000_000
MOST_VALUES = 500_000_000  # cells × monthly maxima or replicates
_WIDELY_REJECTED = 0.3  # share of the sites, at the 5% level
_NOTABLE_LOSS = 0.05  # share of the maxima
_WIDEST_TEMPERATURE_SPAN = 180
_LEAST_STEPS = {"series": 36, "other": 15}
_SHORT_STEPS = {"series": 120, "other": 30}


@dataclass(frozen=True)
class Preparation:
    """The options that shape the record."""

    kind: str
    covariates: Any
    harmonics: int | None
    margin_covariates: Any
    neighbourhood: float
    splines: int
    trend: bool
    min_coverage: float


def resolve_kind(field: Field, kind: str) -> str:
    """ "auto" is "series" for dated values, monthly or finer, and "maxima" otherwise."""
    timeline = field.timeline
    if kind == "auto":
        return "series" if timeline.subannual else "maxima"
    if kind == "series" and len(timeline) > 1 and not timeline.subannual:
        raise ValueError(
            f"kind='series' needs dated steps, monthly or finer, but the field has "
            f"{timeline.describe()}. For block maxima use kind='maxima'."
        )
    return kind


def prepare(field: Field, options: Preparation, show: bool) -> Record:
    """Check the size, read the field, and fit its margins."""
    kind, grid = options.kind, field.grid
    months = None
    if kind == "series" and len(field.timeline) > 1:
        months = Blocks.of(field.timeline, "MS", options.min_coverage)
    steps = _planned_steps(field, kind, months)
    for what in ("covariates", "margin_covariates"):  # refused now, not after the archive is read
        given = getattr(options, what)
        if given is not None and not isinstance(given, str):
            Covariates.of(given, steps, what)

    seasons = None
    if months is not None:
        cycle = _fit_cycle(field, months, options, show)
        cells, seen = cycle.cells, read_peaks(field, cycle, months, show)
    else:
        cells, values = read_values(field, kind, show)
        seen = Observations(field.timeline, values, None, None)

    status = np.full(grid.size, Status.NO_DATA, np.int8)
    found = screen((seen.values if seen.peak is None else seen.peak).T, least_maxima(1))
    status[cells] = np.where(found == Status.NO_DATA, Status.TOO_SHORT, found)
    if kind == "series":
        status[cells[np.isnan(cycle.mean[:, 0]) & (found == Status.FITTED)]] = Status.CONSTANT
    sites, seen = _keep_fitted(Sites(grid, cells), seen, status)
    _check_length(kind, seen.timeline, warn_if_short=True)
    if months is not None:
        _warn_of_lost_maxima(months, seen, options.min_coverage)
    _warn_of_mixed_units(seen, field.units)

    margins = None
    if kind in ("series", "maxima"):
        margins, status[sites.cells] = _fit_margins(seen, options)
        good = status[sites.cells] == Status.FITTED
        if not good.all():
            _refuse_if_none(status)
            sites, seen = (
                Sites(grid, sites.cells[good]),
                seen.take(np.arange(len(seen.values)), good),
            )
            margins = margins.take(good)
    if kind == "series":
        seasons = Seasons(cycle.take(sites.cells), field.timeline.submonthly, options.min_coverage)
    warn_of_unfitted(status)
    return Record(
        kind=kind,
        name=str(field.data.name or "field"),
        title=field.title,
        units=field.units,
        history=str(field.data.attrs.get("history", "")),
        sites=sites,
        status=status,
        observations=seen,
        covariates=Covariates.of(options.covariates, seen.timeline),
        seasons=seasons,
        margins=margins,
    )


def _planned_steps(field: Field, kind: str, months: Blocks | None) -> Timeline:
    """The steps that the record will have at most, if their number suits a fit."""
    data, steps = field.arranged(field.timeline.name), field.timeline
    if months is not None:
        whole = np.diff(months.starts) >= months.needed
        steps = months.timeline.take(whole) if whole.any() else steps.take([0])
    cells = field.grid.size
    if cells > MOST_CELLS or cells * len(steps) > MOST_VALUES:
        raise ValueError(
            f"{cells:,} cells × {len(steps):,} steps is past the size limit of "
            f"{MOST_CELLS:,} cells and {MOST_VALUES:,} values. Select a region, or coarsen it."
        )
    try:
        _check_length(kind, steps, warn_if_short=False)
    except ValueError:
        if data.size < 5e7 and bool(data.isnull().all()):  # the more basic fault of the two
            raise ValueError(NO_VALID_CELL) from None
        raise
    return steps


def _check_length(kind: str, steps: Timeline, *, warn_if_short: bool) -> None:
    key, noun = ("series", "months") if kind == "series" else ("other", "replicates")
    if len(steps) < _LEAST_STEPS[key]:
        raise ValueError(
            f"the record is too short to fit: it has {steps.describe()}, and needs at least "
            f"{_LEAST_STEPS['series']} whole months (3 years) of a series, or "
            f"{_LEAST_STEPS['other']} maxima or replicates. Use a longer record."
        )
    if warn_if_short and len(steps) < _SHORT_STEPS[key]:
        warn(
            f"the record is short: {len(steps)} {noun}. Tails and trends are poorly known from "
            f"fewer than {_SHORT_STEPS[key]}."
        )


def _warn_of_lost_maxima(months: Blocks, seen: Observations, min_coverage: float) -> None:
    inner = np.count_nonzero(np.diff(months.starts)) - 2  # the first and the last may be partial
    lost = 1 - np.isfinite(seen.values).sum() / (inner * seen.values.shape[1])
    if lost > _NOTABLE_LOSS:
        warn(
            f"{lost:.0%} of the monthly maxima are missing, since a month needs "
            f"{min_coverage:.0%} of its steps; {seen.timeline.describe()} hold any. To keep "
            "more, lower `min_coverage`."
        )


def _warn_of_mixed_units(seen: Observations, unit: str) -> None:
    if units.temperature_scale(unit) is None:
        return
    values = seen.values if seen.peak is None else seen.peak
    span = np.median(np.fmax.reduce(values) - np.fmin.reduce(values))
    if span > _WIDEST_TEMPERATURE_SPAN:
        warn(
            f"a typical cell's values span {span:.0f} {unit}. Are some of the files in kelvin and "
            "others not? xarray joins them without converting."
        )


def _fit_cycle(field: Field, months: Blocks, options: Preparation, show: bool) -> Cycle:
    data = field.arranged(field.timeline.name)
    array = in_long_chunks(data, months.starts)
    task = fit_cycle(
        field,
        data,
        array,
        radius=options.neighbourhood,
        splines=options.splines,
        trend=options.trend,
    )
    cycle: Cycle = compute(task, "Seasonal cycle", show)
    if not len(cycle.cells):
        raise ValueError(NO_VALID_CELL)
    return cycle


def _keep_fitted(read: Sites, seen: Observations, status: Array) -> tuple[Sites, Observations]:
    """The sites that passed, in their standard order, and the steps at which any was seen."""
    _refuse_if_none(status)
    sites = Sites.of(read.grid, np.flatnonzero(status == Status.FITTED))
    order = np.argsort(read.cells)
    columns = order[np.searchsorted(read.cells, sites.cells, sorter=order)]
    rows = np.flatnonzero(np.isfinite(seen.values)[:, columns].any(axis=1))
    return sites, seen.take(rows, columns)


def _refuse_if_none(status: Array) -> None:
    if not (status == Status.FITTED).any():
        raise ValueError(
            f"no cell can be fitted: {summarise(status)}. If gaps leave too few whole months, "
            "lower `min_coverage`."
        )


def _fit_margins(seen: Observations, options: Preparation) -> tuple[Margins, Array]:
    timeline, harmonics = seen.timeline, options.harmonics
    if harmonics is None:
        # Two harmonics take eight more parameters, which need a decade of whole years.
        all_year = timeline.subannual and len(np.unique(timeline.months % 12)) >= 10
        harmonics = int(np.searchsorted([72, 120], len(timeline), "right")) if all_year else 0
    covariates = Covariates.of(options.margin_covariates, timeline, "margin_covariates")
    terms = Terms.checked(harmonics, covariates, timeline)
    design, values = terms.matrix(timeline), seen.values.T
    fit = fit_sites(values, design, threads=True)
    test = gev_test(values, fit.theta, design)
    misfit, tested = None, np.flatnonzero(np.isfinite(test[2]))
    if (test[2, tested] < 0.05).sum() > _WIDELY_REJECTED * len(tested):
        some = tested[:: -(-len(tested) // 2000)]
        levels = ndtr(np.linspace(-1, 1, 41) * ndtri(1 - 1 / len(timeline)))
        found = np.nanquantile(Parameters.of(fit.theta[some], design).score(values[some]), levels)
        misfit = np.stack([found + 1e-4 * np.arange(len(levels)), uniform_to_gumbel(levels)])
    return Margins(terms, fit.theta, fit.covariance, fit.log_likelihood, test, misfit), fit.status
