"""The observations that an outlook starts from."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.time.averaging import intervals
from xvae_xr.domain.time.covariates import line_up
from xvae_xr.domain.time.timeline import SPAN
from xvae_xr.dynamics.clock import Clock
from xvae_xr.kinds.observations import Observations
from xvae_xr.margins.laws import LARGEST_SCORE
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.model.record import Record
from xvae_xr.model.stages import Model


class Past(NamedTuple):
    """Observed steps, by their numbers on the model's clock."""

    numbers: Array
    seen: Observations
    predictors: Predictors
    predictand: Array  # (step, site), as the margins describe it
    scores: Array  # (step, site), normal, under the estimated margins

    @classmethod
    def of(cls, model: Model, after: Field, wanted: Array, given: dict[str, Any]) -> "Past":
        """The steps of `after` that are `wanted`, or that the forecast reads."""
        record, clock, after = model.record, model.clock, _up_to_last_value(after)
        own = after.timeline
        if not (own.dated or own.counts_years):
            raise ValueError(f"`after` must have dated steps, but it has {own.describe()}")
        if not clock.months and (
            own.step > 1.05 or not own.dated or Clock.of_days(own).year != clock.year
        ):
            raise ValueError(
                f"`after` must have daily steps in the model's calendar, "
                f"{record.timeline.calendar}, but it has {own.describe()}"
            )
        numbers = clock.number(own)
        if wanted.min() < numbers.min():
            raise ValueError(
                f"`time` starts before `after`, which has {own.describe()}. Start later, or "
                "give a longer `after`."
            )
        recent = np.flatnonzero(
            numbers >= min(wanted.min(), numbers.max() - clock.scales.history - clock.scales.span)
        )
        after = record.kind.arranged(replace(after, data=after.data.isel({own.name: recent})))
        seen = record.observe(after, _as_it_was(record, after.timeline, given), "`after`")
        if len(np.unique(clock.number(seen.timeline))) < len(seen.timeline):
            raise ValueError(
                f"`after` has shorter steps than the model ({record.timeline.describe()}). Give it "
                "in the form of the training input, for example through block_maxima."
            )
        if clock.months:
            _check_form(record, after, seen.timeline, clock.months)
        known = np.isin(clock.number(seen.timeline), wanted)
        covered = np.unique(wanted[wanted <= clock.number(seen.timeline).max()])
        if lost := len(covered) * len(record.sites) - np.isfinite(seen.values[known]).sum():
            warn(
                f"`after` has gaps within `time`, so {lost} values are NaN in every member. Start "
                "`time` after them, or fill them, for example with `emulate(data=...)`."
            )
        conditions = record.conditions(seen.timeline, _as_it_was(record, seen.timeline, given))
        predictors, values = record.predictors(conditions), record.kind.predictand(seen, conditions)
        scores = model.margins.draw(None)(predictors).normal_scores(values[:, None])[:, 0]
        scores = scores.clip(-LARGEST_SCORE, LARGEST_SCORE)
        return cls(clock.number(seen.timeline), seen, predictors, values, scores)

    def at(self, sites: Array) -> "Past":
        """Keep these sites alone."""
        parts = self.predictand[:, sites], self.scores[:, sites]
        return Past(self.numbers, self.seen.take(slice(None), sites), self.predictors, *parts)

    @property
    def end(self) -> int:
        """The number of the first step to come."""
        return int(self.numbers[-1]) + 1

    def values(self, numbers: Array, scale: str) -> Array:
        """The (step, site) observations of these steps."""
        rows, seen = self.rows(numbers)
        values = self.seen.raw if scale == "data" else self.seen.values
        return np.where(
            seen[:, None], ndtr(self.scores[rows]) if scale == "uniform" else values[rows], np.nan
        )

    def rows(self, numbers: Array) -> tuple[Array, Array]:
        """The row of each step, or of the next that was observed, and whether it is its own."""
        rows = np.searchsorted(self.numbers, numbers)
        return rows, self.numbers[rows] == numbers


def _up_to_last_value(after: Field) -> Field:
    """Drop the steps of NaN that pad a file to the end of a year, reading as few as will do."""
    time, end, count = after.timeline.name, len(after.timeline), 1
    while end:
        start = max(0, end - count)
        steps = after.data.isel({time: slice(start, end)}).notnull()
        if len(seen := np.flatnonzero(steps.any(set(steps.dims) - {time}).values)):
            return replace(after, data=after.data.isel({time: slice(start + seen[-1] + 1)}))
        end, count = start, 32 * count
    raise ValueError("`after` holds no value")


def _check_form(record: Record, after: Field, steps: Timeline, months: int) -> None:
    own = record.timeline
    starts = intervals(own)[0] % months
    known = own.dated and (
        SPAN in own.labels.attrs or not np.isin(steps.months % 12, own.months % 12).all()
    )
    if known and not np.ptp(starts) and (intervals(steps)[0] % months != starts[0]).any():
        raise ValueError(
            f"the model's steps last {months} months, from month {int(starts[0]) + 1} of the "
            f"year, and those of `after` ({steps.describe()}) do not. Give it in the form of "
            "the training input, for example through block_maxima."
        )
    daily = getattr(record.kind.seasons, "submonthly", False)
    if daily and not after.timeline.submonthly and "maximum" not in str(after.data.attrs):
        warn("the model was fitted to days, so the months of `after` are taken as their maxima")


def _as_it_was(record: Record, steps: Timeline, given: dict[str, Any]) -> dict[str, Array]:
    """A scenario is for the future: observed steps take it only after the fit's series ends."""
    values, steps = {}, record.kind.covering(steps)
    for name in given.keys() & record.series.keys():
        values[name] = np.array(line_up(name, record.series[name], steps, whole=False))
        if len(unknown := np.flatnonzero(np.isnan(values[name]))):
            values[name][unknown] = line_up(name, given[name], steps.take(unknown))
    return {name: values.get(name, given[name]) for name in given.keys() & set(record.margin_names)}
