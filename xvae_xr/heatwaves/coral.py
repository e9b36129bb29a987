"""Coral heat stress, as NOAA Coral Reef Watch defines it."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, units
from xvae_xr.heatwaves.daily import Daily, own_rows
from xvae_xr.heatwaves.detection import warn_of_missing_days
from xvae_xr.risk.thresholds import check_against

ALERTS = ("no_stress", "watch", "warning", *(f"alert_level_{k}" for k in range(1, 6)))
_WINDOW, _MOST_MISSING = 84, 16  # days
_STEPS = np.array([4, 8, 12, 16, 20])  # °C weeks
_ROUNDING = 1e-4  # °C; of kelvin in float32, and far below any product's precision


def degree_heating_weeks(field: Field, mmm: Any) -> xr.Dataset:
    """See `XvaeAccessor.degree_heating_weeks`."""
    if field.units != "1" and units.temperature_scale(field.units) is None:
        raise ValueError(
            f"degree heating weeks need a temperature, but the field is in {field.units!r}"
        )
    daily, mmm = Daily.of(field), mmm.get("mmm", mmm) if isinstance(mmm, xr.Dataset) else mmm
    if not isinstance(mmm, xr.DataArray) and np.ndim(mmm) == 1:
        raise ValueError(f"`mmm` must be a number, or a map as a DataArray; got {mmm!r}")
    if len(daily.days) < _WINDOW:
        warn(f"`dhw` sums {_WINDOW} days and the field has {len(daily.days)}, so it is all NaN")
    values, degree = daily.values, units.convert(1.0, field.units, "degC", difference=True)
    hotspot, dhw, alert = daily.mapped(
        partial(_stress, field.units, degree),
        daily.with_margins(_WINDOW - 1, 0),
        daily.beside(mmm, daily.days.name, "`mmm`"),
        count=3,
    )
    variables = {
        "hotspot": (hotspot, "coral bleaching HotSpot", "degC"),
        "dhw": (dhw, "degree heating weeks", "degC week"),
        "alert": (alert, "bleaching alert level", "1"),
    }
    result = daily.labelled(variables, None, "degree_heating_weeks")
    flags = np.arange(len(ALERTS), dtype=values.dtype)
    result.alert.attrs |= {"flag_values": flags, "flag_meanings": " ".join(ALERTS)}
    result.hotspot.attrs["units_metadata"] = "temperature: difference"
    return result


def _stress(unit: str, degree: float, values: Array, mmm: Array, block_info: Any = None) -> Array:
    """HotSpot, DHW and alert along a last axis, for all days but the margin before them."""
    own, first_day = values[_WINDOW - 1 :], own_rows(block_info).start
    check_against(own[:: -(-len(own) // 8)], mmm, unit)
    if (np.isnan(mmm[0]) & np.isfinite(own).any(axis=0)).any():
        warn("`mmm` is missing at cells that hold data; their results are NaN")
    hotspot = np.maximum((values - mmm) * degree, 0)
    missing, hot = np.isnan(hotspot), hotspot >= 1 - _ROUNDING
    dhw = _running(np.where(hot, hotspot, 0), np.float64) / 7
    land = missing.all(axis=0)
    if (missing[_WINDOW - 1 :] & ~land).any():
        warn_of_missing_days()
    gaps = _running(missing, np.int32) if (missing & ~land).any() else _WINDOW * land
    dhw[np.broadcast_to(gaps > _MOST_MISSING, dhw.shape)] = np.nan
    dhw[: max(0, _WINDOW - 1 - first_day)] = np.nan
    hotspot, hot = hotspot[_WINDOW - 1 :], hot[_WINDOW - 1 :]
    alert = np.where(np.isnan(hotspot), np.nan, hotspot > _ROUNDING)
    alert[hot] = 2 + np.searchsorted(_STEPS, dhw[hot] + _ROUNDING) + 0 * dhw[hot]
    return np.moveaxis(np.stack([hotspot, dhw, alert], dtype=values.dtype), 0, -1)


def _running(values: Array, dtype: type) -> Array:
    """Sums over each whole window."""
    total: Array = np.cumsum(values, axis=0, dtype=dtype)
    return np.concatenate([total[_WINDOW - 1 : _WINDOW], total[_WINDOW:] - total[:-_WINDOW]])
