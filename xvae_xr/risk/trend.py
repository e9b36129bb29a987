"""Straight-line trends with intervals that allow for autocorrelation."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks, warn
from xvae_xr.diagnostics.autocorrelation import allow, joined
from xvae_xr.domain import DIFFERENCE, Field, Timeline, banded, with_history
from xvae_xr.domain.chunks import over_dims

_LEAST_STEPS = 5
_FEWEST_EFFECTIVE = 4


def trend(field: Field, level: float) -> xr.Dataset:
    """See `XvaeAccessor.trend`."""
    timeline = field.timeline
    level = checks.probability("level", level)
    if len(timeline) < _LEAST_STEPS:
        raise ValueError(
            f"a trend needs {_LEAST_STEPS} steps or more; the field has {timeline.describe()}"
        )
    data = field.data.mean(field.member) if field.member else field.data
    fit = partial(_trends, TrendAxis.of(timeline), level)
    slopes = over_dims(fit, [(data, [timeline.name])], [{"bound": 3}])
    units = f"{field.units} year-1".removeprefix("1 ") if timeline.dated else field.units
    result = banded(slopes, f"trend in {field.title}", units, level, **DIFFERENCE)
    return with_history(result, field.data.attrs, "trend", level=level)


class TrendAxis(NamedTuple):
    """What a trend needs to know of each step."""

    time: Array
    season: Array  # each has an intercept of its own
    units: Array
    weights: Array

    @classmethod
    def of(cls, timeline: Timeline) -> "TrendAxis":
        """Calendar months are seasons, unless the steps are a year or more apart."""
        time = timeline.years
        weights = timeline.weights
        seasonal = timeline.dated and not timeline.annual
        season = np.floor(time % 1 * 12 + 1e-6).astype(int) * seasonal
        return cls(
            time,
            season,
            joined(timeline.units()),
            np.ones(len(time)) if weights is None else weights,
        )


def linear_trend(values: Array, steps: TrendAxis, level: float) -> Array:
    """The least-squares slope, the ends of its interval, and the effective number of units."""
    present = np.isfinite(values)
    values = values[present].astype(float)
    time, season, units, weights = (x[present] for x in steps)
    units = np.unique(units, return_inverse=True)[1]

    def means(x: Array, groups: Array) -> Array:
        return np.bincount(groups, weights * x) / np.maximum(np.bincount(groups, weights), 1e-300)

    if len(values) < max(_LEAST_STEPS, len(np.unique(season)) + 3) or units.max() < 2:
        return np.full(4, np.nan)
    time, values = (x - means(x, season)[season] for x in (time, values))
    if np.abs(time).max() == 0:
        return np.full(4, np.nan)
    influence = weights * time / (weights @ time**2)
    line = np.column_stack([np.ones(units.max() + 1), means(time, units)])
    found = allow(means(values, units), np.bincount(units, influence), line, level)
    effective = len(line) * (1 - found.lag_one) / (1 + found.lag_one)
    return np.r_[influence @ values + np.array([0, -found.half, found.half]), effective]


def _trends(steps: TrendAxis, level: float, values: Array) -> Array:
    found = np.apply_along_axis(linear_trend, -1, values, steps, level)
    effective = found[..., 3][np.isfinite(found[..., 3])]
    if len(effective) and np.median(effective) < _FEWEST_EFFECTIVE:
        warn(
            "the record is short for how long its swings last, so the trend's interval may be too "
            f"narrow: it holds about {np.median(effective):.0f} independent values."
        )
    return found[..., :3]
