"""Fitting the predictive margins to a record."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain import Timeline, units
from xvae_xr.dynamics.clock import Clock
from xvae_xr.kinds.observations import Observations
from xvae_xr.margins.laws import Skewed
from xvae_xr.margins.predictive.posterior import PredictiveMargins, Series
from xvae_xr.model.record import Record

_SAMPLE = 64  # sites behind an amount's pivot


class Evidence(NamedTuple):
    """The (step, site) values that predictive margins are fitted to, with their sites' points."""

    steps: Timeline
    values: Array
    points: Array

    @classmethod
    def of(cls, record: Record, days: Observations | None = None) -> "Evidence":
        """Take a record's own observations, or a larger sample of its `days`."""
        seen = days or record.observations
        return cls(
            seen.timeline, record.kind.predictand(seen, record.training), record.sites.points
        )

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
        return Evidence(Timeline(steps.labels, self.steps), values, points)


def fit_predictive(
    record: Record, evidence: Evidence | None = None, response: str = "auto", seed: int = 0
) -> Record:
    """Give the record with its predictive margins, if it can have any."""
    kind = record.kind
    if kind.family is None or kind.clock(record.timeline) is None:
        return record
    steps, values, points = evidence or Evidence.of(record)
    if not (rows := np.isfinite(values).any(axis=1)).all():
        steps, values = steps.take(rows), values[rows]
    own, predictors = kind.covering(steps), record.predictors(record.conditions(steps, {}))
    named = xr.DataArray(name=f"{record.name} {record.title}")
    named.attrs = {} if record.units == "1" else {"units": record.units}
    least = max(np.nanmin(values), record.support.limits[0])
    if response == "scale" and least < 0:
        raise ValueError(
            "response='scale' needs the upper tail of an amount, which is never negative, but the "
            f"values that are fitted go down to {least:g}. Use response='shift'."
        )
    amount = (record.support.amount or units.is_amount(named)) and least >= 0
    dry_days = amount and record.support.censors and kind.family is Skewed
    some, months = (
        values[:, :: -(-values.shape[1] // _SAMPLE)],
        np.floor(12 * predictors.phase + 1e-6),
    )
    found = PredictiveMargins.fit(
        Series(values, points, predictors, own.years, own.units(), own.runs),
        kind.family,
        kind.harmonics(),
        response,
        quantity="temperature" if units.is_thermal(named) else "amount" if amount else "other",
        seed=seed,
        pivot=record.support.pivot(some, months) if dry_days else 0.0,
    )
    return replace(record, predictive=found.take(np.arange(len(record.sites))))
