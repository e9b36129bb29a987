"""Coral heat stress, as NOAA Coral Reef Watch defines it.

The HotSpot is the excess of a day over the warmest month's mean. Degree heating weeks (DHW) are
the sum of the last twelve weeks' HotSpots of 1 °C or more, divided by seven.
"""

from dataclasses import replace
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, units
from xvae_xr.heatwaves.daily import Daily, filled
from xvae_xr.heatwaves.detection import a_few, warn_of_missing_days
from xvae_xr.heatwaves.outlooks import observed_past
from xvae_xr.margins.maxima.blocks import Blocks
from xvae_xr.margins.maxima.labelled import lazy_maxima
from xvae_xr.risk.thresholds import check_against

ALERTS = ("no_stress", "watch", "warning", *(f"alert_level_{k}" for k in range(1, 6)))
_WEEK = 7
_WINDOW = 12 * _WEEK  # days
_MARGIN = _WINDOW + _WEEK - 2  # the earlier days on which a day's `alert_7day` depends
_MOST_MISSING = 16  # days in a row that are filled in; a window that still lacks more is NaN
_ALERT_DHW = (4, 8, 12, 16, 20)  # °C weeks at which alert levels 1 to 5 begin
_LEAST_SHIFT = 0.5  # degrees; a sea can change by less in a day, however calm it has been
_ROUNDING = 1e-4  # °C; above the rounding of kelvin in float32, and below any product's precision


def degree_heating_weeks(field: Field, mmm: Any) -> xr.Dataset:
    """Return each day's HotSpot, DHW and alert levels. See `XvaeAccessor.degree_heating_weeks`."""
    daily, (hotspot, dhw, alert, weekly, _) = _heat_stress(field, mmm)
    variables = {
        "hotspot": (hotspot, "coral bleaching HotSpot", "degC"),
        "dhw": (dhw, "degree heating weeks", "degC week"),
        "alert": (alert, "bleaching alert level", ALERTS),
        "alert_7day": (weekly, "highest bleaching alert level of seven days", ALERTS),
    }
    return daily.labelled(variables, None, "degree_heating_weeks")


def peak_stress(field: Field, mmm: Any, freq: str) -> xr.Dataset:
    """Return each calendar block's highest degree heating weeks and alert level.

    Where a hot day's twelve weeks are incomplete, its alert comes from the days that are there.
    """
    daily, (_, dhw, _, _, least_alert) = _heat_stress(field, mmm)
    blocks = replace(Blocks.of(daily.days, freq, 0), months=None)  # one day is enough in any season
    variables = {
        "dhw": (lazy_maxima(dhw, blocks), "highest degree heating weeks", "degC week"),
        "alert": (lazy_maxima(least_alert, blocks), "highest bleaching alert level", ALERTS),
    }
    return daily.labelled(variables, blocks.timeline.labels, "degree_heating_weeks")


def _heat_stress(field: Field, mmm: Any) -> tuple[Daily, da.Array]:
    """Check the arguments, and return the field by day with the five lazy arrays of `_stress`."""
    if field.units != "1" and units.temperature_scale(field.units) is None:
        raise ValueError(
            f"degree heating weeks need a temperature, but the field is in {field.units!r}"
        )
    daily = Daily.of(field)
    mmm = mmm.get("mmm", mmm) if isinstance(mmm, xr.Dataset) else mmm
    if not isinstance(mmm, xr.DataArray) and np.ndim(mmm) == 1:
        raise ValueError(f"`mmm` must be a number, or a map as a DataArray; got {mmm!r}")
    past = observed_past(daily, _WINDOW - 1, "heat stress")
    earlier = 0 if past is None else len(past)
    if earlier + len(daily.days) < _WINDOW:
        raise ValueError(
            f"degree heating weeks sum {_WINDOW} days, and the field has {len(daily.days)}. Start "
            "it twelve weeks before the days that you need."
        )
    values = daily.with_margins(_MARGIN + _MOST_MISSING, _MOST_MISSING, past)
    limit = daily.aligned(mmm, daily.days.name, "`mmm`")
    return daily, daily.mapped(partial(_stress, field.units, earlier), values, limit, count=5)


def _stress(unit: str, earlier: int, cuts: Array, values: Array, mmm: Array) -> Array:
    """Compute the heat stress of one chunk, whose `values` come with their margins.

    `cuts` starts with the number of the chunk's first day, and the record has so many `earlier`
    days before its day 0. The result is (day, 5, ...): the HotSpot, the DHW, the alert level, its
    maximum over a week, and the least alert level that the known days imply.
    """
    values = filled(values, _MOST_MISSING)[_MOST_MISSING:-_MOST_MISSING]
    days = len(values) - _MARGIN
    check_against(a_few(values[-days:]), mmm, unit)
    if earlier and not cuts[0] and _jumps(values[: _MARGIN + 1]):
        raise ValueError(
            "the outlook's values have been changed, and no longer follow the observed days before "
            "it. Draw it with `time` starting twelve weeks before the end of `after`."
        )
    if (np.isnan(mmm[0]) & np.isfinite(values[-days:]).any(axis=0)).any():
        warn("`mmm` is missing at cells that hold data; their results are NaN")
    hotspot = np.maximum((values - mmm) * units.convert(1, unit, "degC", difference=True), 0)
    hot = hotspot >= 1 - _ROUNDING
    dhw = _window_sums(np.where(hot, hotspot, 0), np.float64) / _WEEK
    land = np.isnan(hotspot[_MARGIN * bool(earlier) :]).all(axis=0)
    missing = np.isnan(hotspot) & ~land
    if missing[-days:].any():
        warn_of_missing_days()
    # From here on, the arrays begin six days before the chunk.
    hotspot = hotspot[_WINDOW - 1 :]
    hot = hot[_WINDOW - 1 :]
    least = np.where(np.isnan(hotspot), np.nan, hotspot > _ROUNDING).astype(values.dtype)
    least[hot] = ALERTS.index("warning") + np.searchsorted(_ALERT_DHW, dhw[hot] + _ROUNDING)
    dhw[:, land] = np.nan
    if missing.any():
        dhw[_window_sums(missing, np.int32) > _MOST_MISSING] = np.nan
    # These windows start before the record.
    dhw[: max(0, _MARGIN - earlier - cuts[0])] = np.nan
    unknown = hot & np.isnan(dhw)
    alert = np.where(unknown, np.nan, least)
    weekly = np.where(unknown, np.inf, least)  # an unknown alert makes its whole week unknown
    weekly = reduce(np.fmax, (weekly[k : k + days] for k in range(_WEEK)))
    weekly[np.isinf(weekly)] = np.nan
    stress = [array[-days:] for array in (hotspot, dhw, alert, weekly, least)]
    return np.stack(stress, axis=1, dtype=values.dtype)


def _jumps(values: Array) -> bool:
    """Tell whether the last day's mean change is too large for the weather, as after a shift.

    The earlier days are alike in all members, so the number of distinct series there counts them.
    """
    flat = values.reshape(len(values), -1)
    flat = flat[:, np.isfinite(flat[-2:]).all(axis=0)]
    if not flat.size:
        return False
    members = flat.shape[1] / len(np.unique(np.nansum(flat[:-1], axis=0)))
    *earlier, last = np.ma.masked_invalid(np.diff(flat, axis=0)).mean(axis=1).filled(np.nan)
    usual = np.nanstd([0, *earlier])
    return bool(abs(last) > max(usual * (1.5 + 4 / np.sqrt(members)), _LEAST_SHIFT))


def _window_sums(values: Array, dtype: type) -> Array:
    """Sum (day, ...) values over every whole window of twelve weeks."""
    total: Array = np.cumsum(values, axis=0, dtype=dtype)
    return np.concatenate([total[_WINDOW - 1 : _WINDOW], total[_WINDOW:] - total[:-_WINDOW]])
