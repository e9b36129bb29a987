"""Straight-line trends with intervals that allow for autocorrelation."""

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

    def fit(values: Array) -> Array:
        fits = linear_trends(values, timeline, level)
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


def linear_trends(series: Array, timeline: Timeline, level: float) -> Array:
    """Regress (..., step) series on time by weighted least squares, with an intercept by season.

    Calendar months are the seasons, unless the steps are years. Autocorrelation is allowed for
    between units of steps, such as years. Return, along the last axis, the slope, the two ends of
    its interval, and the effective number n (1 − ρ) / (1 + ρ) of the n units. All are NaN for a
    series with too few values.
    """
    years = timeline.years
    months = np.floor(years % 1 * 12 + 1e-6) * (timeline.dated and not timeline.annual)
    lengths = np.ones(len(years)) if timeline.weights is None else timeline.weights
    steps = years, months, joined(timeline.units()), lengths

    def fit(values: Array) -> Array:
        present = np.isfinite(values)
        values = values[present].astype(float)
        time, season, units, weights = (x[present] for x in steps)
        units = np.unique_inverse(units)[1]
        seasons, season = np.unique_inverse(season)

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

    return np.apply_along_axis(fit, -1, series)
