"""Fitting a record's predictive margins, and showing them as a labelled Dataset."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain import Timeline, axis, described, units, with_history
from xvae_xr.dynamics.clock import Clock
from xvae_xr.kinds.observations import Observations
from xvae_xr.margins.predictive.design import FACTOR, MEAN, SPREAD, Predictors
from xvae_xr.margins.predictive.posterior import PredictiveMargins, Series
from xvae_xr.model.record import Record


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
    named = xr.DataArray(name=f"{record.name} {record.title}", attrs={"units": record.units})
    found = PredictiveMargins.fit(
        Series(values, points, predictors, own.years, own.units(), own.runs),
        kind.family,
        kind.harmonics(),
        response,
        amount=units.is_amount(named) and bool(np.nanmin(values) >= 0),
        seed=seed,
    )
    return replace(record, predictive=found.take(np.arange(len(record.sites))))


def labelled(record: Record, margins: PredictiveMargins) -> xr.Dataset:
    """See `Emulator.predictive_margins`."""
    design, terms, sites = margins.design, margins.design.terms, record.sites
    seasonal = design.seasons.shape[1] > 1
    months = np.unique(record.timeline.months % 12) if seasonal else np.zeros(1, int)
    phase = (months + record.timeline.submonthly / 2) / 12
    usual = Predictors(
        phase, dict(zip(design.names, np.outer(design.summary[0], phase**0), strict=True))
    )
    matrix, month = design.matrix(usual), axis("month", 1 + months, long_name="calendar month")
    result = xr.Dataset(attrs={"family": margins.family, "response": design.response})

    def add(name: str, title: str, unit: str, values: Array, *along: xr.DataArray) -> None:
        shape = (*map(len, along), len(sites))
        result[name] = described(
            sites.label(np.broadcast_to(values, shape).astype("f4"), *along), title, unit
        )

    def with_error(
        name: str, title: str, unit: str, both: tuple[Array, Array], along: xr.DataArray
    ) -> None:
        add(name, title, unit, both[0], along)
        add(f"{name}_error", f"standard error of the {title}", unit, both[1], along)

    moments = design.moments(matrix, margins.fits.estimate.T)
    names = (
        ("mean", "mean"),
        ("spread", "spread"),
        ("l_skewness", "L-skewness"),
        ("l_kurtosis", "L-kurtosis"),
    )
    for part, (values, (name, title)) in enumerate(zip(moments, names, strict=False)):
        error = margins.errors(matrix * (terms.part == part)) * (values if part == SPREAD else 1)
        unit = record.units if part <= SPREAD else "1"
        with_error(name, f"{title} of {record.title}", unit, (values, error), month)
    for name, values in vars(margins.draw(None)(usual)).items():
        unit = record.units if name in ("location", "scale") else "1"
        add(name, f"{name} of the {margins.family} law", unit, values[:, 0], month)
    for part, name, title, unit in (
        (MEAN, "mean_trend", "shift", record.units),
        (FACTOR, "log_factor", "change in the log of mean and spread", "1"),
        (SPREAD, "spread_trend", "further change in the log of the spread", "1"),
    ):
        if len(own := np.flatnonzero(terms.slow & (terms.part == part))):
            rows = np.eye(len(terms.part))[own] / design.summary[1, :, None]
            both = rows @ margins.fits.estimate.T, margins.errors(rows)
            with_error(
                name,
                f"{title} for one unit of the covariate",
                unit,
                both,
                axis("covariate", list(design.names)),
            )
    add("years", "length of the site's record", "year", margins.years)
    add(
        "borrowed",
        "correlation with the longer records that it borrows from",
        "1",
        margins.fits.correlation,
    )
    add("jump_year", "first year after a jump in the record", "1", margins.jumps[0])
    add("jump", "size of that jump", record.units, margins.jumps[1])
    result = result if seasonal else result.squeeze("month", drop=True)
    return with_history(result, {"history": record.history}, "fit", kind=record.kind.name)
