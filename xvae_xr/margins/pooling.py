"""Fitting the predictive margins to a record: their family of laws, their data and their priors."""

from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array
from xvae_xr._util.pieces import thinned
from xvae_xr.diagnostics.autocorrelation import joined
from xvae_xr.domain import Timeline, units
from xvae_xr.kinds.observations import Sample
from xvae_xr.margins.censoring import DAILY_HARMONICS
from xvae_xr.margins.laws.base import EstimableFamily
from xvae_xr.margins.laws.gev import GEV
from xvae_xr.margins.laws.spline import Spline
from xvae_xr.margins.predictive.posterior import Panel, PredictiveMargins, ReadModels
from xvae_xr.margins.record import Record
from xvae_xr.margins.sitewise import SitewiseMargins

_SAMPLE = 64  # sites behind an amount's pivot, and behind the search for repeated years
# The splines' knots, as normal scores. The last is passed once in two years, and once in five.
_DAILY_KNOTS = (-2.3, -1.3, 0.0, 1.3, 2.3, 3.0)
_MONTHLY_KNOTS = (-2.1, -1.3, 0.0, 1.3, 2.1)


class SiteValues(NamedTuple):
    """The (step, site) values that predictive margins are fitted to."""

    steps: Timeline
    values: Array
    points: Array  # (site, axis)
    changes: Array  # (site,) the time of a change in how often a site is read, or NaN

    @classmethod
    def of(cls, margins: SitewiseMargins, sample: Sample | None = None) -> "SiteValues":
        """Take the record's observations, or the larger `sample` of days that was read."""
        record = margins.record
        seen = (sample and sample.more_days) or record.observations
        changes = np.full(record.sites.grid.size, sample.changes if sample else np.nan)
        values = margins.predictand(seen, margins.training)
        return cls(seen.timeline, values, record.sites.points, changes[record.sites.cells])


def choose_family(
    margins: SitewiseMargins, nearly_normal: bool
) -> tuple[EstimableFamily, list[int]]:
    """Return the family of laws, and the annual harmonics of the mean, the spread and each ratio.

    Higher moments are ever less well known, so they get fewer. Six give each calendar month a mean
    of its own. Months that are not `nearly_normal`, as a temperature's are, get a Gumbel's tail.
    """
    harmonics = margins.gev.terms.harmonics if margins.gev else 0
    if margins.seasons is None:
        return GEV, [harmonics, harmonics, 0]
    if margins.record.daily:
        of_mean = margins.seasons.cycle.regressors.splines // 2
        return Spline.through("normal", _DAILY_KNOTS), [of_mean, DAILY_HARMONICS, 2, 2, 1, 1, 0, 0]
    spline = Spline.through("normal" if nearly_normal else "gumbel", _MONTHLY_KNOTS)
    return spline, [6, max(2, harmonics), 2, 1, 1, 0, 0]


def fit_predictive(
    margins: SitewiseMargins,
    data: SiteValues,
    response: str = "auto",
    seed: int = 0,
    read_models: ReadModels | None = None,
) -> PredictiveMargins:
    """Fit the predictive margins to `data`, and keep its first sites, which are the record's."""
    record = margins.record
    support = record.support
    steps, values, points, _ = data
    if not (rows := np.isfinite(values).any(axis=1) & ~repeated(record, steps)).all():
        steps = steps.take(rows)
        values = values[rows]
    steps, _, _, predictors = margins.conditions(steps, {})
    clusters = steps.units() if record.clock else joined(steps.units())
    if not (steps.dated or record.clock):
        predictors = predictors._replace(years=clusters)
    least = max(np.nanmin(values), support.limits[0])
    if response == "scale" and least < 0:
        raise ValueError(
            "response='scale' needs the upper tail of an amount, which is never negative, but the "
            f"values that are fitted go down to {least:g}. Use response='shift'."
        )

    named = xr.DataArray(name=f"{record.name} {record.title}")
    named.attrs = {} if record.units == "1" else {"units": record.units}
    thermal = units.is_thermal(named)
    amount = (support.amount or support.power != 1 or units.is_amount(named)) and least >= 0
    pivot = 0.0
    if amount and support.censors and record.daily:
        pivot = support.pivot(thinned(values, _SAMPLE), steps.months % 12)
    kelvin = np.inf
    if units.temperature_scale(record.units):
        kelvin = float(units.convert(1, "K", record.units, difference=True))
    changes = data.changes if record.clock and not steps.runs.any() else None
    table = pd.DataFrame(points[:, :0] if record.reference else record.covariates_of_sites())
    covariates = ((table - table.mean()) / table.std()).fillna(0).to_numpy()  # a gap is the mean
    fitted = PredictiveMargins.fit(
        Panel(values, points, predictors, clusters, steps.runs, changes, covariates),
        *choose_family(margins, thermal or (support.power != 1 and not support.amount)),
        response,
        quantity="temperature" if thermal else "amount" if amount else "other",
        seed=seed,
        pivot=pivot,
        kelvin=kelvin,
        read_models=read_models,
    )
    return fitted.take(slice(len(record.sites)))


def repeated(record: Record, steps: Timeline) -> Array:
    """Mark the `steps` of the years in which a run only repeats an earlier run's values."""
    if record.runs is None:
        return np.zeros(len(steps), bool)
    values = thinned(record.observations.raw, _SAMPLE).clip(*record.support.limits)
    table = np.column_stack([record.timeline.years, np.nan_to_num(values)])
    new_rows = np.unique(table, axis=0, return_index=True)[1]

    def years_and_runs(timeline: Timeline) -> Array:
        return np.floor(timeline.years + 1e-6) + 1j * timeline.runs

    return ~np.isin(years_and_runs(steps), years_and_runs(record.timeline)[new_rows])
