"""Straight-line trends with intervals that allow for autocorrelation."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks, warn
from xvae_xr.diagnostics.autocorrelation import allow, joined
from xvae_xr.domain import DIFFERENCE, Field, Timeline, banded, with_history
from xvae_xr.domain.chunks import over_dims

_LEAST_STEPS = 5
_FEWEST_EFFECTIVE = 4  # independent values, below which a warning calls the interval too narrow


def trend(field: Field, level: float) -> xr.Dataset:
    """Fit a straight line in time at each site. See `XvaeAccessor.trend`."""
    timeline = field.timeline
    level = checks.probability("level", level)
    if len(timeline) < _LEAST_STEPS:
        raise ValueError(
            f"a trend needs {_LEAST_STEPS} steps or more; the field has {timeline.describe()}"
        )
    steps = TrendAxis.of(timeline)

    def fit(values: Array) -> Array:
        fits = np.apply_along_axis(linear_trend, -1, values, steps, level)
        effective = fits[..., 3][np.isfinite(fits[..., 3])]
        if len(effective) and (usual := np.median(effective)) < _FEWEST_EFFECTIVE:
            warn(
                "the record is short for how long its swings last, so the trend's interval may be "
                f"too narrow: it holds about {usual:.0f} independent values."
            )
        return fits[..., :3]

    data = field.data.mean(field.member) if field.member else field.data
    slopes = over_dims(fit, [(data, [timeline.name])], [{"bound": 3}])
    units = f"{field.units} year-1".removeprefix("1 ") if timeline.dated else field.units
    slopes = banded(slopes, f"trend in {field.title}", units, level, **DIFFERENCE)
    return with_history(slopes, field.data.attrs, "trend", level=level)


class TrendAxis(NamedTuple):
    """Each step's decimal year, season, unit and weight in the regression of a trend."""

    time: Array
    season: Array  # each has its own intercept
    units: Array  # the groups of steps, such as years, between which there is autocorrelation
    weights: Array

    @classmethod
    def of(cls, timeline: Timeline) -> "TrendAxis":
        """Describe the steps. Calendar months are seasons, unless the steps are years."""
        time = timeline.years
        weights = np.ones(len(time)) if timeline.weights is None else timeline.weights
        seasonal = timeline.dated and not timeline.annual
        season = np.floor(time % 1 * 12 + 1e-6).astype(int) * seasonal
        return cls(time, season, joined(timeline.units()), weights)


def linear_trend(values: Array, steps: TrendAxis, level: float) -> Array:
    """Regress one series on time by weighted least squares, with an intercept for each season.

    Return the slope, the two ends of its interval, and the effective number n (1 − ρ) / (1 + ρ) of
    its n units. All are NaN if the series has too few values.
    """
    present = np.isfinite(values)
    values = values[present].astype(float)
    time, season, units, weights = (x[present] for x in steps)
    units = np.unique(units, return_inverse=True)[1]
    seasons, season = np.unique(season, return_inverse=True)

    def means(series: Array, groups: Array) -> Array:
        return np.bincount(groups, weights * series) / np.bincount(groups, weights)

    if len(values) < max(_LEAST_STEPS, len(seasons) + 3) or units.max() < 2:
        return np.full(4, np.nan)
    time, values = (x - means(x, season)[season] for x in (time, values))
    if not time.any():
        return np.full(4, np.nan)
    influence = weights * time / (weights @ time**2)
    line = np.column_stack([np.ones(units.max() + 1), means(time, units)])
    half, rho, _ = allow(means(values, units), np.bincount(units, influence), line, level)
    slope = influence @ values
    return np.array([slope, slope - half, slope + half, len(line) * (1 - rho) / (1 + rho)])
