"""Fitting the predictive margins to a record."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import SITES_AT_ONCE, Array, in_threads
from xvae_xr._util.scores import as_normal
from xvae_xr.diagnostics.autocorrelation import joined
from xvae_xr.domain import Timeline, units
from xvae_xr.dynamics.clock import Clock
from xvae_xr.heatwaves.warm_spells import spells
from xvae_xr.kinds.observations import Observations
from xvae_xr.margins.laws.base import LARGEST_SCORE
from xvae_xr.margins.predictive.posterior import Panel, PredictiveMargins
from xvae_xr.model.record import Record

_SAMPLE = 64  # sites behind an amount's pivot, and behind the search for repeated years
_DAYS_AT_ONCE = 256  # whose laws at the followed sites then take a few MB


class Evidence(NamedTuple):
    """The (step, site) values that predictive margins are fitted to, with their sites' points."""

    steps: Timeline
    values: Array
    points: Array
    changes: Array  # (site,) the time of a change in how often it is read, or NaN

    @classmethod
    def of(
        cls, record: Record, days: Observations | None = None, changes: Array | None = None
    ) -> "Evidence":
        """Take a record's own observations, or a larger sample of its `days`."""
        seen = days or record.observations
        values = record.kind.predictand(seen, record.training)
        changes = np.full(len(record.sites), np.nan) if changes is None else changes
        return cls(seen.timeline, values, record.sites.points, changes)

    def beside(self, other: "Evidence", clock: Clock) -> "Evidence":
        """Add the sites of another record after these, at the steps that either has."""
        both = np.concatenate([clock.number(x.steps) for x in (self, other)])
        _, first, rows = np.unique(both, return_index=True, return_inverse=True)
        values = np.full((len(first), len(self.points) + len(other.points)), np.nan)
        values[rows[: len(self.steps)], : len(self.points)] = self.values
        values[rows[len(self.steps) :], len(self.points) :] = other.values
        labels = np.concatenate([x.steps.labels.values for x in (self, other)])[first]
        steps = Timeline.of(self.steps.name, labels, self.steps.labels.attrs)
        points = np.concatenate([self.points, other.points])
        changes = np.concatenate([self.changes, other.changes])
        return Evidence(Timeline(steps.labels, self.steps), values, points, changes)


def fit_predictive(
    record: Record, evidence: Evidence | None = None, response: str = "auto", seed: int = 0
) -> Record:
    """Give the record with its predictive margins, if it can have any."""
    kind = record.kind
    in_time = kind.clock(record.timeline) is not None
    if not kind.has_margins or (record.sitewise_events and not in_time):
        return record
    steps, values, points, changes = evidence or Evidence.of(record)
    if not (rows := np.isfinite(values).any(axis=1) & ~repeated(record, steps)).all():
        steps = steps.take(rows)
        values = values[rows]
    predictors = record.predictors(record.conditions(steps, {}))
    steps = kind.covering(steps)
    errors_apart = steps.units() if in_time else joined(steps.units())
    if not (steps.dated or in_time):
        predictors = predictors._replace(years=errors_apart)
    named = xr.DataArray(name=f"{record.name} {record.title}")
    named.attrs = {} if record.units == "1" else {"units": record.units}
    least = max(np.nanmin(values), record.support.limits[0])
    if response == "scale" and least < 0:
        raise ValueError(
            "response='scale' needs the upper tail of an amount, which is never negative, but the "
            f"values that are fitted go down to {least:g}. Use response='shift'."
        )
    support = record.support
    amount = (support.amount or support.power != 1 or units.is_amount(named)) and least >= 0
    pivot = 0.0
    if amount and support.censors and kind.daily:
        pivot = support.pivot(values[:, :: -(-values.shape[1] // _SAMPLE)], steps.months % 12)
    one_run = in_time and not steps.runs.any()
    thermal = units.is_thermal(named)
    margins = PredictiveMargins.fit(
        Panel(values, points, predictors, errors_apart, steps.runs, changes if one_run else None),
        *kind.family(thermal or (support.power != 1 and not support.amount)),
        response,
        quantity="temperature" if thermal else "amount" if amount else "other",
        seed=seed,
        pivot=pivot,
        kelvin=_kelvin(record.units),
    )
    return replace(record, predictive=margins.take(np.arange(len(record.sites))))


def _kelvin(unit: str) -> float:
    """Give one kelvin in a unit of temperature, and infinity in any other."""
    if units.temperature_scale(unit) is None:
        return np.inf
    return float(units.convert(1.0, "K", unit, difference=True))


def repeated(record: Record, steps: Timeline) -> Array:
    """Mark the steps of the years in which a run only repeats an earlier run's values."""
    if record.runs is None:
        return np.zeros(len(steps), bool)
    observed = record.timeline
    sample = np.arange(len(record.sites))[:: -(-len(record.sites) // _SAMPLE)]
    values = record.observations.raw[:, sample].clip(*record.support.limits)
    table = np.column_stack([observed.years, np.nan_to_num(values)])
    new = np.unique(table, axis=0, return_index=True)[1]

    def run_years(timeline: Timeline) -> Array:
        return np.asarray(np.floor(timeline.years + 1e-6) + 1j * timeline.runs)

    return ~np.isin(run_years(steps), run_years(observed)[new])


def normal_scores(record: Record, sites: Array | slice = slice(None)) -> Array:
    """Give the (step, site) scores of a record under its predictive margins, or else its own."""
    if record.predictive is None:
        return as_normal(record.at(sites).training_scores(), "gumbel").astype(np.float32)
    predictors = record.predictors(record.training)

    def of_sites(some: Array) -> Array:
        part = record.at(some)
        assert part.predictive is not None
        values = part.kind.predictand(part.observations, record.training)
        scores = part.predictive.draw(None)(predictors).normal_scores(values[:, None])[:, 0]
        return np.asarray(scores.clip(-LARGEST_SCORE, LARGEST_SCORE), np.float32)

    sites = np.arange(len(record.sites))[sites]
    batches = np.array_split(sites, -(-len(sites) // SITES_AT_ONCE))
    scores = np.concatenate(in_threads(of_sites, batches), axis=1)
    scores[repeated(record, record.timeline)] = np.nan
    return scores


def with_daily_scores(record: Record, values: Array) -> Record:
    """Give a daily record the scores and spells of the (day, site) values of its followed sites."""
    daily = record.kind.daily
    assert daily is not None and record.predictive is not None
    days = daily.days if record.runs is None else daily.days.repeated(len(record.runs))
    laws = record.predictive.take(daily.followed).draw(None)
    predictors = record.predictors(record.conditions(days, {}))
    scores = np.empty(values.shape, np.float32)
    for rows in np.array_split(np.arange(len(days)), 1 + len(days) // _DAYS_AT_ONCE):
        scores[rows] = laws(predictors.take(rows)).normal_scores(values[rows, None])[:, 0]
    scores[repeated(record, days)] = np.nan
    scores = Clock.of_days(days).evenly(days, scores.clip(-2 * LARGEST_SCORE, 2 * LARGEST_SCORE))
    daily = replace(daily, spells=spells(scores), scores=scores.astype(np.float16))
    return replace(record, kind=replace(record.kind, daily=daily))  # type: ignore[type-var]
