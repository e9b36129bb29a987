"""Reading a field that is observed or supposed, at the steps and sites of a model."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, Timeline, units
from xvae_xr.domain.space.grid import spacing
from xvae_xr.domain.time.averaging import intervals
from xvae_xr.domain.time.covariates import line_up
from xvae_xr.domain.time.timeline import MONTH, SPAN
from xvae_xr.dynamics.clock import Clock
from xvae_xr.kinds.days import LONGEST_DAY
from xvae_xr.kinds.observations import Observations
from xvae_xr.margins.laws.base import LARGEST_SCORE
from xvae_xr.margins.new_data import observe
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.record import Record
from xvae_xr.margins.stage import Margins
from xvae_xr.model.output import Laws, Output, in_turn, posterior_of
from xvae_xr.model.paths.places import WITHIN, nearest_sites
from xvae_xr.model.stages import Model

# Unmarked months are maxima if so many of them equal the record's, to this relative precision.
_COMPARED = 6
_SAME = 1e-5
_COMPARED_SITES = 256  # so that a wide record is not read whole
_A_YEAR = 12  # months
_OTHER_STEP = 1.5  # a mean normal score that no drought keeps up for a year or more


class Values(NamedTuple):
    """One source's known values in the order of their steps, with a column for each member."""

    steps: Array  # (value,) numbers on the model's clock
    sites: Array  # (value,)
    predictand: Array  # (value, column), as the margins describe it
    scores: Array  # likewise: normal, under the estimated margins
    shown: Array  # likewise: on the scale that is asked for
    numbers: Array  # of the steps that were read,
    predictors: Predictors  # and what their margins depend on
    variable: int

    @classmethod
    def read(
        cls,
        model: Model,
        variable: int,
        field: Field,
        what: str,
        covariates: dict[str, Any],
        scale: str,
        *,
        thin: bool = False,
    ) -> "Values":
        """Read a variable's field: "`after`", which has every site, or "`given`", which has any.

        With `thin`, a month counts however few of its steps have values.
        """
        margins = model.margins[variable]
        record = margins.record
        clock = model.clock
        field = record.placed(_on_even_months(field, record, clock))
        sites, cells = matched(record, field) if what == "`given`" else (None, None)
        at = slice(None) if sites is None or len(sites) == len(record.sites) else sites
        sites = np.arange(len(record.sites))[at] + model.dependence.columns[variable].start
        margins = margins.take(at)
        if thin and margins.seasons:
            margins = replace(margins, seasons=replace(margins.seasons, min_coverage=0))
        laws = posterior_of(model, variable, at).draw(None)
        members: list[Array] = []
        for member in map(record.kind.arranged, members_of(field)):
            seen = observe(
                margins, member, _as_it_was(margins, member.timeline, covariates), what, cells
            )
            numbers = clock.number(seen.timeline)
            if len(np.unique(numbers)) < len(numbers):
                raise ValueError(
                    f"{what} has shorter steps than the model ({record.timeline.describe()}). Give "
                    "it in the form of the training input, for example through block_maxima."
                )
            conditions = margins.conditions(
                seen.timeline, _as_it_was(margins, seen.timeline, covariates)
            )
            values = margins.new_predictand(seen, conditions)
            scores = record.support.normal_scores(laws(conditions.predictors), values[:, None])
            scores = scores[:, 0].clip(-LARGEST_SCORE, LARGEST_SCORE)
            shown = {"data": seen.raw, "anomaly": seen.values, "uniform": ndtr(scores)}[scale]
            shown = record.outward(scale, censored=False)(shown)
            rows, columns = np.nonzero(np.isfinite(values))
            if not members:
                places = np.array([numbers[rows], sites[columns]])
                if clock.months:
                    _check_form(margins, member, seen, clock.months, what)
                if clock.months and what == "`after`" and not thin and units.is_total(field.data):
                    _check_step(scores)
            elif not np.array_equal(places, [numbers[rows], sites[columns]]):
                raise ValueError(
                    f"the members of {what} have values at different dates or sites. Keep those "
                    f"that they share, with given.where(given.notnull().all({field.member!r}))."
                )
            members.append(np.array([values, scores, shown], np.float32)[:, rows, columns])
        arrays: list[Any] = [*places, *np.stack(members, axis=-1), numbers]
        return cls._make([*arrays, conditions.predictors, variable])

    def take(self, rows: Array | slice) -> "Values":
        """Return these values alone."""
        return self._replace(**{x: getattr(self, x)[rows] for x in self._fields[:5]})

    def between(self, first: int, end: int) -> "Values":
        """Return the values from step `first` up to, but without, step `end`."""
        return self.take(slice(*np.searchsorted(self.steps, [first, end])))

    def at(self, sites: Array) -> "Values":
        """Return the values at these sorted sites alone, which are numbered anew from 0."""
        kept = self.take(np.isin(self.sites, sites))
        return kept._replace(sites=np.searchsorted(sites, kept.sites))

    def scores_under(self, output: Output, laws: Laws, members: Array) -> Array:
        """Return the (value, member) normal scores under each member's own `laws`."""
        steps, rows = np.unique(self.steps, return_inverse=True)
        sites = self.sites - output.columns.start
        values = self.predictand
        if values.shape[1] > 1:
            values = in_turn(values, members)
        shape = len(steps), values.shape[1], output.columns.stop - output.columns.start
        fields = np.full(shape, np.nan, np.float32)
        fields[rows, :, sites] = values
        law = laws(self.predictors.take(np.searchsorted(self.numbers, steps)))
        return np.asarray(output.support.normal_scores(law, fields)[rows, :, sites])


def members_of(field: Field) -> list[Field]:
    """Split an ensemble into its members, reading it only once."""
    if field.member is None:
        return [field]
    data = field.data.compute()
    return [
        replace(field, data=data.isel({field.member: k}, drop=True), member=None)
        for k in range(data.sizes[field.member])
    ]


def check_steps(model: Model, steps: Timeline, what: str) -> None:
    """Refuse steps that the model's clock cannot number. Those of `given` may be any days."""
    if not steps.has_years:
        raise ValueError(f"{what} must have dated steps, but it has {steps.describe()}")
    if model.clock.months:
        return
    longer = steps.step > LONGEST_DAY if what == "`after`" else SPAN in steps.labels.attrs
    if longer or not steps.dated or Clock.of_days(steps).year != model.clock.year:
        raise ValueError(
            f"{what} must have daily steps in the model's calendar, "
            f"{model.record.timeline.calendar}, but it has {steps.describe()}"
            + ". It may also hold the means of single months."
            * (what == "`given`")
        )


def last_with_values(field: Field, end: int) -> int:
    """Return one past the last row before `end` that holds a value, or 0, reading few rows."""
    time = field.timeline.name
    count = 1
    while end:
        start = max(0, end - count)
        steps = field.data.isel({time: slice(start, end)}).notnull()
        if len(seen := np.flatnonzero(steps.any(set(steps.dims) - {time}).values)):
            return int(start + seen[-1] + 1)
        end = start
        count = 32 * count
    return 0


def _on_even_months(field: Field, record: Record, clock: Clock) -> Field:
    """Put NaN between months that lie apart, which would otherwise pass for longer steps."""
    steps = field.timeline
    if clock.months != 1 or not steps.step > MONTH or SPAN in steps.labels.attrs:
        return field
    every = clock.spanned(steps)
    data = field.data.assign_coords({steps.name: clock.number(steps)}).reindex({steps.name: every})
    labels = clock.steps(every, record.timeline).labels
    return replace(field, data=data.assign_coords({steps.name: labels.values}))


def matched(record: Record, field: Field) -> tuple[Array, Array]:
    """Return the model's sites at which the field has places, and those places' cells."""
    fitted = record.sites
    grid = field.grid
    try:
        return np.arange(len(fitted)), fitted.grid.match(grid, fitted.cells, "`given`")
    except ValueError:
        if not field.has_grid or grid.geographic != fitted.grid.geographic:
            raise ValueError(
                f"`given` needs the position of each of its sites, as {fitted.grid.names.y!r} and "
                f"{fitted.grid.names.x!r}, or else the names that the model's sites have"
            ) from None
    held = field.data.notnull().any([x for x in field.data.dims if x not in grid.dims])
    cells = np.flatnonzero(grid.flat(held.variable))
    gap, sites = (x[cells] for x in nearest_sites(fitted, grid))
    near = gap <= WITHIN[len(fitted.grid.dims) < 2] * spacing(fitted.points, 0.9)
    if (names := record.station_names) is not None and names.name in grid.coords.coords:
        named = names[fitted.cells].get_indexer(grid.flat(grid.coords[names.name].variable)[cells])
        near = near | (named >= 0)
        sites = np.where(named >= 0, named, sites)
    if not near.any():
        raise ValueError("`given` has no value at any of the model's sites, or within their cells")
    if not near.all():
        warn(f"{(~near).sum()} places of `given` are at no site of the model, and are left out")
    if len(np.unique(sites[near])) < near.sum():
        raise ValueError(
            "`given` has several places in one of the model's cells. Average them, or put it on "
            "the model's grid, for example with interp_like."
        )
    order = np.argsort(sites[near])
    return sites[near][order], cells[near][order]


def _check_form(margins: Margins, field: Field, seen: Observations, months: int, what: str) -> None:
    """Refuse steps that start in other months than the model's, and means in place of maxima."""
    record = margins.record
    steps = seen.timeline
    fitted = record.timeline
    starts = intervals(fitted)[0] % months
    known = fitted.dated and (
        SPAN in fitted.labels.attrs or not np.isin(steps.months % 12, fitted.months % 12).all()
    )
    if known and not np.ptp(starts) and (intervals(steps)[0] % months != starts[0]).any():
        raise ValueError(
            f"the model's steps last {months} months, from month {int(starts[0]) + 1} of the "
            f"year, and those of {what} ({steps.describe()}) do not. Give it in the form of "
            "the training input, for example through block_maxima."
        )
    if not margins.of_extreme_days or field.timeline.submonthly:
        return
    _, rows, fitted_rows = np.intersect1d(steps.months, fitted.months, return_indices=True)
    if what == "`after`" and len(rows) >= _COMPARED and record.runs is None:
        recorded = record.observations.raw[:, :_COMPARED_SITES][fitted_rows]
        if np.isclose(seen.raw[rows, :_COMPARED_SITES], recorded, rtol=_SAME).mean() > 0.5:
            return
    if re.search("m(ax|in)imum", str(field.data.attrs)):
        return
    if what == "`given`" and "mean" not in units.time_methods(field.data):
        warn("the model was fitted to days, so the months of `given` are taken as their maxima")
        return
    raise ValueError(
        f"the model describes each month's {record.support.extreme} day, and the months of {what} "
        "may be means. Give its days, or their monthly maxima from block_maxima."
    )


def _check_step(scores: Array) -> None:
    """Refuse amounts whose (month, site) normal scores show another step than the fit's."""
    if len(scores) >= _A_YEAR and abs(mean := np.nanmean(scores)) > _OTHER_STEP:
        raise ValueError(
            f"the monthly maxima of `after` are far {'above' if mean > 0 else 'below'} the model's "
            "throughout, as if each amount covered another length of time. Add its steps up to "
            "those that were fitted, as with .resample(time='1D').sum()."
        )


def _as_it_was(margins: Margins, steps: Timeline, given: dict[str, Any]) -> dict[str, Array]:
    """Return the covariates of observed steps: as fitted, and as `given` only after that ends."""
    values = {}
    record = margins.record
    steps = record.covering(steps)
    for name in given.keys() & record.series.keys():
        values[name] = np.array(line_up(name, record.series[name], steps, whole=False))
        if len(unknown := np.flatnonzero(np.isnan(values[name]))):
            values[name][unknown] = line_up(name, given[name], steps.take(unknown))
    used = given.keys() & {*margins.forcings, *margins.gev_covariates}
    return {name: values.get(name, given[name]) for name in used}
