"""The skill of outlooks by lead and starting month, beside that of damped persistence."""

from collections.abc import Callable

import numpy as np
import xarray as xr

from xvae_xr._util import Array, one_thread
from xvae_xr._util.scores import from_normal
from xvae_xr.dependence.sample.sampler import Sampler
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.domain import DIFFERENCE, Field, axis, described
from xvae_xr.dynamics.base import Known
from xvae_xr.dynamics.clock import Clock, months_of
from xvae_xr.fit.rivals import shrunk
from xvae_xr.margins.laws.base import LARGEST_SCORE
from xvae_xr.margins.new_data import observe
from xvae_xr.model.output import posterior_of
from xvae_xr.model.stages import Model

_DAYS = np.array([1, 3, 7, 14, 30, 60])
_DAILY_YEARS = 10  # before the outlooks, which give the damping of a daily record
_MOST_SITES = 8192  # that are judged


def leads_of(clock: Clock) -> Array:
    """List the leads that are judged, in steps."""
    return 1 + np.arange(max(1, 12 // clock.months)) if clock.months else _DAYS


def in_years(field: Field, start: float, end: int) -> Field:
    """Select a field's steps from the year `start` until the year `end` begins."""
    year = months_of(field.timeline) // 12
    return field.during((year >= start) & (year < end))


@one_thread()
def sums(model: Model, field: Field, origin: int, end: int, add: Callable[..., None]) -> Array:
    """Judge the median outlook from the end of each month, in the years from `origin` to `end`.

    The result is (sum, forecast, lead, starting month), for Σ fo, Σ f², Σ o² and Σ 1 of the
    forecast and the observed anomalies. `add` is given the year and the (forecast, site) absolute
    errors of each next step. Persistence damps normal scores, so that it too gives a median.
    """
    clock = model.clock
    leads = leads_of(clock)
    sites = even_sample(model.record.sites.points, _MOST_SITES)
    margins = model.margins[0].take(sites)
    support = margins.record.support
    start = -np.inf if clock.months else origin - _DAILY_YEARS
    seen = observe(margins, in_years(field, start, end), {})
    conditions = margins.conditions(seen.timeline, {})
    numbers = clock.number(seen.timeline)
    laws = posterior_of(model, 0, sites).draw(None)
    predictors = conditions.predictors

    def values(scores: Array, rows: Array) -> Array:
        scores = from_normal(scores, margins.scale)
        drawn = laws(predictors.take(rows)).values(scores[:, None].astype(np.float32))
        return support.outward(drawn[:, 0])

    observed = margins.new_predictand(seen, conditions)
    scores = support.normal_scores(laws(predictors), observed[:, None].astype(np.float32))
    scores = scores[:, 0].clip(-LARGEST_SCORE, LARGEST_SCORE)
    median = values(0 * observed, np.arange(len(numbers)))
    anomaly = support.restored(observed) - median
    months = months_of(seen.timeline)
    last = np.searchsorted(months, 12 * origin) - 1  # of the steps that were fitted
    early = clock.evenly(seen.timeline, scores)[: numbers[last] - numbers[0] + 1, 0]
    damping = [_damping(early, x) for x in leads]
    sampler = model.path_sampler().at(sites)

    starts = last + np.flatnonzero(np.diff(months[last:]))
    totals = np.zeros((4, 2, len(leads), 12))
    for month in np.unique(months[starts] % 12):
        in_month = starts[months[starts] % 12 == month]
        expected = _expected(model, sampler, scores, numbers, numbers[in_month])
        for k, lead in enumerate(leads):
            later, truth = _at_steps(anomaly, numbers, numbers[in_month] + lead)
            forecasts = expected[k], damping[k] * np.nan_to_num(scores[in_month])
            both = np.array([values(x, later) for x in forecasts]) - median[later]
            if lead == 1:
                for row, step in enumerate(later):
                    add(months[step] // 12, abs(both[:, row] - truth[row]))
            terms = np.broadcast_arrays(both * truth, both**2, truth**2, 1)
            totals[..., k, month] = np.sum(terms, (-2, -1), where=np.isfinite(truth + both[0]))
    return totals


def labelled(totals: Array, clock: Clock, units: str) -> xr.Dataset:
    """Turn the `sums` of all the fits into the anomaly correlation and the RMSE."""
    step, unit = clock.step
    labels = [
        axis("forecast", ["outlook", "damped persistence"]),
        axis("lead", step * leads_of(clock), long_name="lead", units=unit),
        axis("start_month", range(1, 13), long_name="calendar month of the last observation"),
    ]
    judged = np.where(totals[3] > 0, totals, np.nan)
    product, forecast, observed, count = (xr.DataArray(x, labels) for x in judged)
    correlation = product / (forecast * observed + 1e-30) ** 0.5
    error = ((forecast - 2 * product + observed).clip(0) / count) ** 0.5
    skill = {
        "outlook_correlation": described(correlation, "anomaly correlation", "1"),
        "outlook_rmse": described(error, "RMSE", units, **DIFFERENCE),
    }
    return xr.Dataset(skill).dropna("start_month", how="all")


def _expected(
    model: Model, sampler: Sampler, scores: Array, numbers: Array, starts: Array
) -> Array:
    """Return the expected (lead, start, site) normal scores after each of the `starts`.

    Those lie in one season, so they are the columns of one pass of the smoother.
    """
    clock = model.clock
    process = model.require_dynamics().process
    steps, sites, fields = _histories(scores, numbers, starts, clock.scales.history)
    length = clock.scales.index_history
    span = np.arange(starts[0] - length, starts[-1]) + 1
    index_scores = model.margins[0].index_scores(span)[:, 0]
    index_steps, series, indices = _histories(index_scores, span, starts, length)
    known = Known(steps, sites, index_steps, series + process.coupled, steps[:0])
    later = starts[0] + leads_of(clock)
    smoother = process.conditioner(sampler, clock, known, later)
    return smoother.expected(smoother.smooth(fields, indices), later)


def _histories(values: Array, numbers: Array, starts: Array, length: int) -> tuple[Array, ...]:
    """Gather the (step, column) values of the `length` steps up to each start, as (value, start).

    Return them after the step and the column of each value, as those are for the first start.
    """
    wanted = starts + np.arange(1 - length, 1)[:, None]
    rows, columns = np.indices((length, values.shape[1])).reshape(2, -1)
    return wanted[rows, 0], columns, _at_steps(values, numbers, wanted)[1][rows, :, columns]


def _at_steps(values: Array, numbers: Array, wanted: Array) -> tuple[Array, Array]:
    """Return the rows and the values of the `wanted` steps, with NaN for those not in `numbers`."""
    rows = np.searchsorted(numbers[:-1], wanted)
    return rows, np.where((numbers[rows] == wanted)[..., None], values[rows], np.nan)


def _damping(scores: Array, lead: int) -> Array:
    """Return the sites' slopes of (step, site) scores on those `lead` steps before, shrunk."""
    early = scores[:-lead]
    late = scores[lead:]
    product = early * late
    power = np.where(np.isnan(product), 0, early**2).sum(axis=0) + 1e-12
    slopes = np.nansum(product, axis=0) / power
    return shrunk(slopes, (1 - slopes**2).clip(1e-3) / power, np.zeros(len(power), int))
