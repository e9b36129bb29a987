"""Reading a field that is observed or supposed, at the steps and sites of a model."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import ndtr

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.space.grid import spacing
from xvae_xr.domain.time.averaging import intervals
from xvae_xr.domain.time.covariates import line_up
from xvae_xr.domain.time.lengths import MONTH
from xvae_xr.domain.time.timeline import SPAN
from xvae_xr.dynamics.clock import Clock
from xvae_xr.margins.laws.base import LARGEST_SCORE
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.model.paths.places import WITHIN
from xvae_xr.model.record import Record
from xvae_xr.model.stages import Model


class Values(NamedTuple):
    """Known values in the order of their steps, with a column for each member of their source."""

    steps: Array  # (value,) numbers on the model's clock
    sites: Array  # (value,)
    predictand: Array  # (value, column), as the margins describe it
    scores: Array  # likewise: normal, under the estimated margins
    shown: Array  # likewise: on the scale that is asked for
    numbers: Array  # of the steps that were read,
    predictors: Predictors  # and what their margins depend on
    part: int = 0  # the variable's number

    @classmethod
    def read(
        cls, model: Model, field: Field, what: str, covariates: dict[str, Any], scale: str
    ) -> "Values":
        """Read "`after`", which has every site of the model, or "`given`", which has any."""
        record = model.record
        clock = model.clock
        parts: list[tuple[Array, Array, Array]] = []
        field = record.placed(_on_even_months(field, model))
        sites = np.arange(len(record.sites))
        cells = None
        if what == "`given`":
            sites, cells = _matched(record, field)
        own = record if len(sites) == len(record.sites) else record.at(sites)
        margins = (model.margins if own is record else model.margins.take(sites)).draw(None)
        for member in members_of(field):
            member = record.kind.arranged(member)
            seen = own.observe(member, _as_it_was(record, member.timeline, covariates), what, cells)
            numbers = clock.number(seen.timeline)
            if len(np.unique(numbers)) < len(numbers):
                raise ValueError(
                    f"{what} has shorter steps than the model ({record.timeline.describe()}). Give "
                    "it in the form of the training input, for example through block_maxima."
                )
            if clock.months and not parts:
                _check_form(record, member, seen.timeline, clock.months, what)
            conditions = record.conditions(
                seen.timeline, _as_it_was(record, seen.timeline, covariates)
            )
            predictors = record.predictors(conditions)
            values = own.predictand(seen, conditions)
            scores = record.support.normal_scores(margins(predictors), values[:, None])[:, 0]
            scores = scores.clip(-LARGEST_SCORE, LARGEST_SCORE)
            shown = {"data": seen.raw, "anomaly": seen.values, "uniform": ndtr(scores)}[scale]
            shown = record.outward(scale, censored=False)(shown)
            rows, columns = np.nonzero(np.isfinite(values))
            found = np.array([values, scores, shown], np.float32)[:, rows, columns]
            parts.append((numbers[rows], sites[columns], found))
            if not all(map(np.array_equal, parts[0][:2], parts[-1][:2])):
                raise ValueError(
                    f"the members of {what} have values at different dates or sites. Keep those "
                    f"that they share, with given.where(given.notnull().all({field.member!r}))."
                )
        values, scores, shown = np.stack([x[2] for x in parts], axis=-1)
        return cls(parts[0][0], parts[0][1], values, scores, shown, numbers, predictors)

    def take(self, rows: Array | slice) -> "Values":
        """Keep these values alone."""
        return self._replace(**{x: getattr(self, x)[rows] for x in self._fields[:5]})

    def among(self, model: Model, part: int) -> "Values":
        """Number the sites as those of this variable of a joint model."""
        return self._replace(sites=self.sites + model.columns[part].start, part=part)

    def at(self, sites: Array) -> "Values":
        """Keep the values at these sites alone, which are in order, and number them anew."""
        own = self.take(np.isin(self.sites, sites))
        return own._replace(sites=np.searchsorted(sites, own.sites))


def members_of(field: Field) -> list[Field]:
    """Split an ensemble, which is read once, into its members."""
    if field.member is None:
        return [field]
    data = field.data.compute()
    return [
        replace(field, data=data.isel({field.member: k}, drop=True), member=None)
        for k in range(data.sizes[field.member])
    ]


def check_steps(model: Model, own: Timeline, what: str) -> None:
    """Refuse steps that the model's clock cannot number. Those of `given` may be any days."""
    if not (own.dated or own.counts_years):
        raise ValueError(f"{what} must have dated steps, but it has {own.describe()}")
    if model.clock.months:
        return
    longer = own.step > 1.05 if what == "`after`" else own.step == MONTH or SPAN in own.labels.attrs
    if longer or not own.dated or Clock.of_days(own).year != model.clock.year:
        raise ValueError(
            f"{what} must have daily steps in the model's calendar, "
            f"{model.record.timeline.calendar}, but it has {own.describe()}"
            + (
                ". Put single days on a daily axis, with NaN between them. Monthly means steer a "
                "daily model as one of its `indices`."
            )
            * (longer and what == "`given`")
        )


def last_with_values(field: Field, end: int) -> int:
    """Find the row after the last before `end` that holds a value, reading as few as will do."""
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


def _on_even_months(field: Field, model: Model) -> Field:
    """Put NaN between months that lie apart, which would otherwise pass for longer steps."""
    own = field.timeline
    clock = model.clock
    if clock.months != 1 or not own.step > MONTH or SPAN in own.labels.attrs:
        return field
    numbers = clock.number(own)
    every = np.arange(numbers.min(), numbers.max() + 1)
    data = field.data.assign_coords({own.name: numbers}).reindex({own.name: every})
    labels = clock.steps(every, model.record.timeline).labels
    return replace(field, data=data.assign_coords({own.name: labels.values}))


def _matched(record: Record, field: Field) -> tuple[Array, Array]:
    """Find the model's sites that the field's places lie at, and those places' cells."""
    own = record.sites
    grid = field.grid
    try:
        return np.arange(len(own)), own.grid.match(grid, own.cells, "`given`")
    except ValueError:
        if not field.has_grid or grid.names.geographic != own.grid.names.geographic:
            raise ValueError(
                f"`given` needs the position of each of its sites, as {own.grid.names.y!r} and "
                f"{own.grid.names.x!r}, or else the names that the model's sites have"
            ) from None
    held = field.data.notnull().any([x for x in field.data.dims if x not in grid.dims])
    cells = np.flatnonzero(grid.flat(held.variable))
    gap = np.full(len(cells), np.inf)
    sites = np.zeros(len(cells), int)
    placed = np.isin(cells, grid.placed)
    gap[placed], sites[placed] = KDTree(own.points).query(own.grid.embed(grid.xy[cells[placed]]))
    near = gap <= WITHIN[len(own.grid.dims) < 2] * spacing(own.points, 0.9)
    if (names := record.station_names) is not None and names.name in grid.coords.coords:
        named = names[own.cells].get_indexer(grid.flat(grid.coords[names.name].variable)[cells])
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


def _check_form(record: Record, field: Field, steps: Timeline, months: int, what: str) -> None:
    own = record.timeline
    starts = intervals(own)[0] % months
    known = own.dated and (
        SPAN in own.labels.attrs or not np.isin(steps.months % 12, own.months % 12).all()
    )
    if known and not np.ptp(starts) and (intervals(steps)[0] % months != starts[0]).any():
        raise ValueError(
            f"the model's steps last {months} months, from month {int(starts[0]) + 1} of the "
            f"year, and those of {what} ({steps.describe()}) do not. Give it in the form of "
            "the training input, for example through block_maxima."
        )
    daily = getattr(record.kind.seasons, "submonthly", False) or record.support.amount
    if (
        daily
        and not field.timeline.submonthly
        and not re.search("m(ax|in)imum", str(field.data.attrs))
    ):
        warn(f"the model was fitted to days, so the months of {what} are taken as their maxima")


def _as_it_was(record: Record, steps: Timeline, given: dict[str, Any]) -> dict[str, Array]:
    """A scenario is for the future: observed steps take it only after the fit's series ends."""
    values = {}
    steps = record.kind.covering(steps)
    for name in given.keys() & record.series.keys():
        values[name] = np.array(line_up(name, record.series[name], steps, whole=False))
        if len(unknown := np.flatnonzero(np.isnan(values[name]))):
            values[name][unknown] = line_up(name, given[name], steps.take(unknown))
    return {name: values.get(name, given[name]) for name in given.keys() & set(record.margin_names)}
