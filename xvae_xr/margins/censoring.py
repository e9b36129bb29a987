"""Completing a record whose values pile up at a bound, by drawing the values past it."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dependence.polynomials import fourier
from xvae_xr.domain import Timeline
from xvae_xr.kinds.observations import Observations, Sample
from xvae_xr.margins.bounds.completion import censored_gev, censored_normal, in_zones
from xvae_xr.margins.seasonal.cycle import Cycle

DAILY_HARMONICS = 4  # of the censored regression, and of a day's spread


def with_drawn_maxima(sample: Sample, design: Array) -> Sample:
    """Draw the censored maxima in place, from a GEV regression on the (step, term) `design`.

    Those of a series are drawn as anomalies.
    """
    seen = sample.seen
    raw = seen.raw

    def arguments(sites: Array) -> tuple:
        zone = seen.take(slice(None), sites)
        spread = 1 if zone.spread is None else zone.spread
        low, high = (zone.values + (limit - zone.raw) / spread for limit in sample.support.limits)
        return zone.values, low, high, design, censored_gev

    for sites, anomalies in in_zones(arguments, sample.sites.points, _censored(sample, raw)):
        zone = seen.take(slice(None), sites)
        spread = 1 if zone.spread is None else zone.spread
        if seen.standard is None:
            seen.values[:, sites] = anomalies
        raw[:, sites] = zone.raw + (anomalies - zone.values) * spread
    if seen.standard is None:
        return sample
    return sample._replace(seen=Observations.monthly(seen.timeline, raw, *seen.standard))


def with_drawn_days(sample: Sample, days: Timeline, cycle: Cycle, when: Array) -> Sample:
    """Draw the censored days in place: all `days` at the followed sites, then the other sites'."""
    assert sample.daily and sample.more_days and sample.every_day is not None
    followed = sample.daily.followed
    every_day = sample.every_day
    values = sample.more_days.values
    kept = np.isin(days.keys, sample.more_days.timeline.keys)
    trends = (when - when.mean(axis=0)) / (when.std(axis=0) + 1e-12)
    design = np.c_[fourier(when[:, 0], DAILY_HARMONICS), trends]
    low, high = sample.support.limits
    points = sample.sites.points
    drawn = np.zeros(len(points))  # infinite at the followed sites, to lift their limits
    drawn[followed] = np.inf

    def of_followed(sites: Array) -> tuple:
        return every_day[:, sites], low, high, design, censored_normal

    def of_all(sites: Array) -> tuple:
        limits = low - drawn[sites], high + drawn[sites]
        return values[:, sites], *limits, design[kept], censored_normal

    for sites, complete in in_zones(of_followed, points[followed], _censored(sample, every_day)):
        every_day[:, sites] = complete
    values[:, followed] = every_day[kept]
    for sites, complete in in_zones(of_all, points, _censored(sample, values), 1):
        values[:, sites] = complete
    steps = sample.seen.timeline
    trained = np.isin(days.keys, steps.keys)
    return sample._replace(
        seen=Observations.daily(steps, values[trained[kept]], cycle, when[trained])
    )


def _censored(sample: Sample, values: Array) -> Array:
    """Mark the sites at which any of the (step, site) values is censored."""
    ends = np.array([np.fmin.reduce(values), np.fmax.reduce(values)])
    return np.asarray(sample.support.sides(ends).any(axis=0))
