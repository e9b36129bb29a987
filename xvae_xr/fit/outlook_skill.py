"""The skill of outlooks by lead and starting month, beside that of damped persistence."""

from collections.abc import Callable
from dataclasses import replace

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


@one_thread()
def sums(model: Model, field: Field, origin: int, end: int, add: Callable[..., None]) -> Array:
    """Judge the median outlook from the end of each month, in the years from `origin` to `end`.

    The result is (sum, forecast, lead, starting month), for Σ fo, Σ f², Σ o² and Σ 1 of the
    forecast and the observed anomalies. `add` is given the year and the (forecast, site) absolute
    errors of each next step. Persistence damps normal scores, so that it too gives a median.
    """
    clock = model.clock
    leads = leads_of(model.clock)
    sites = even_sample(model.record.sites.points, _MOST_SITES)
    margins = model.margins[0].take(sites)
    record = margins.record
    year = months_of(field.timeline) // 12
    rows = (year < end) & (year >= (-np.inf if clock.months else origin - _DAILY_YEARS))
    seen = observe(margins, replace(field, data=field.data.isel({field.timeline.name: rows})), {})
    conditions = margins.conditions(seen.timeline, {})
    numbers = clock.number(seen.timeline)
    laws = posterior_of(model, 0, sites).draw(None)
    predictors = conditions.predictors

    def values(scores: Array, rows: Array) -> Array:
        scores = from_normal(scores, margins.scale)
        drawn = laws(predictors.take(rows)).values(scores[:, None].astype(np.float32))
        return record.support.outward(drawn[:, 0])

    observed = margins.new_predictand(seen, conditions)
    every = np.arange(len(numbers))
    scores = record.support.normal_scores(laws(predictors), observed[:, None].astype(np.float32))
    scores = scores[:, 0].clip(-LARGEST_SCORE, LARGEST_SCORE)
    median = values(0 * observed, every)
    anomaly = record.support.restored(observed) - median
    months = months_of(seen.timeline)
    fitted = months // 12 < origin
    early = clock.evenly(seen.timeline, scores)[: np.ptp(numbers[fitted]) + 1]
    damping = [_damping(early, x) for x in leads]
    sampler = model.path_sampler().at(sites)

    starts = every[np.r_[np.diff(months) > 0, False] & (every >= every[fitted].max())]
    totals = np.zeros((4, 2, len(leads), 12))
    for month in np.unique(months[starts] % 12):
        in_month = starts[months[starts] % 12 == month]
        expected = _expected(model, sampler, scores, numbers, numbers[in_month])
        for k, lead in enumerate(leads):
            later = np.searchsorted(numbers, numbers[in_month] + lead).clip(max=every[-1])
            truth = np.where(
                (numbers[later] == numbers[in_month] + lead)[:, None], anomaly[later], np.nan
            )
            forecasts = expected[k], damping[k] * np.nan_to_num(scores[in_month])
            both = np.array([values(x, later) for x in forecasts]) - median[later]
            known = np.isfinite(truth + both[0])
            if lead == 1:
                for row, step in enumerate(later):
                    add(months[step] // 12, abs(both[:, row] - truth[row]))
            terms: list[Array | int] = [both * truth, both**2, truth**2, 1]
            for total, term in zip(totals, terms, strict=True):
                total[:, k, month] = np.where(known, term, 0).sum(axis=(-2, -1))
    return totals


def labelled(totals: Array, clock: Clock, units: str) -> xr.Dataset:
    """Turn the `sums` of all the fits into the anomaly correlation and the RMSE."""
    months = np.flatnonzero(totals[3].any(axis=(0, 1)))
    product, forecast, observed, count = np.where(totals[3] > 0, totals, np.nan)[..., months]
    step, unit = clock.step
    labels = [
        axis("forecast", ["outlook", "damped persistence"]),
        axis("lead", step * leads_of(clock), long_name="lead", units=unit),
        axis("start_month", 1 + months, long_name="calendar month of the last observation"),
    ]
    correlation = product / np.sqrt(forecast * observed + 1e-30)
    error = np.sqrt(np.maximum(forecast - 2 * product + observed, 0) / count)
    return xr.Dataset(
        {
            "outlook_correlation": described(
                xr.DataArray(correlation, labels), "anomaly correlation", "1"
            ),
            "outlook_rmse": described(xr.DataArray(error, labels), "RMSE", units, **DIFFERENCE),
        }
    )


def _expected(
    model: Model, sampler: Sampler, scores: Array, numbers: Array, starts: Array
) -> Array:
    """Return the expected (lead, start, site) normal scores after each of the `starts`.

    Those lie in one season, so they are the columns of one pass of the smoother.
    """
    clock = model.clock
    margins = model.margins[0]
    process = model.require_dynamics().process
    sites = scores.shape[1]
    back = np.arange(1 - clock.scales.history, 1)
    wanted = starts + back[:, None]
    rows = np.searchsorted(numbers, wanted)
    fields = np.where((numbers[rows] == wanted)[..., None], scores[rows], np.nan).swapaxes(1, 2)
    steps = np.repeat(wanted[:, 0], sites)
    places = np.tile(np.arange(sites), len(back))

    back = np.arange(1 - clock.scales.index_history, 1)
    wanted = starts + back[:, None]
    names = margins.index_names
    indices = margins.index_scores(np.arange(wanted.min(), wanted.max() + 1))[wanted - wanted.min()]
    series = np.tile(np.arange(len(names)), len(back)) + process.coupled

    known = Known(steps, places, np.repeat(wanted[:, 0], len(names)), series, steps[:0])
    later = starts[0] + leads_of(clock)
    smoother = process.conditioner(sampler, clock, known, later)
    both = fields, indices[:, :, 0].swapaxes(1, 2)
    return smoother.expected(smoother.smooth(*(x.reshape(-1, len(starts)) for x in both)), later)


def _damping(scores: Array, lead: int) -> Array:
    """Return the sites' slopes of (step, 1, site) scores on those `lead` steps before, shrunk."""
    early = scores[:-lead, 0]
    late = scores[lead:, 0]
    product = early * late
    power = np.where(np.isnan(product), 0, early**2).sum(axis=0) + 1e-12
    slopes = np.nansum(product, axis=0) / power
    return shrunk(slopes, (1 - slopes**2).clip(1e-3) / power, np.zeros(len(power), int))
