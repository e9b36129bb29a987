"""Coral heat stress, as NOAA Coral Reef Watch defines it."""

import itertools
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import DIFFERENCE, Field, units
from xvae_xr.heatwaves.daily import Daily, own_rows
from xvae_xr.heatwaves.detection import warn_of_missing_days
from xvae_xr.risk.thresholds import check_against

ALERTS = ("no_stress", "watch", "warning", *(f"alert_level_{k}" for k in range(1, 6)))
_RESULTS = {
    "hotspot": ("coral bleaching HotSpot", "degC"),
    "dhw": ("degree heating weeks", "degC week"),
    "alert": ("bleaching alert level", "1"),
    "alert_7day": ("highest bleaching alert level of seven days", "1"),
}
_WINDOW, _WEEK, _MOST_MISSING = 84, 7, 16  # days
_STEPS = np.array([4, 8, 12, 16, 20])  # °C weeks
_ROUNDING = 1e-4  # °C; of kelvin in float32, and far below any product's precision


def degree_heating_weeks(field: Field, mmm: Any) -> xr.Dataset:
    """See `XvaeAccessor.degree_heating_weeks`."""
    daily, *found, _ = _heat_stress(field, mmm)
    variables = {
        name: (x, *about) for x, (name, about) in zip(found, _RESULTS.items(), strict=True)
    }
    return _flagged(daily.labelled(variables, None, "degree_heating_weeks"))


def peak_stress(field: Field, mmm: Any, freq: str) -> xr.Dataset:
    """Give each block's highest degree heating weeks and alert level.

    Where a hot day's twelve weeks are incomplete, its alert is that of the days that are there.
    """
    daily, _, dhw, *_, least = _heat_stress(field, mmm)
    labels, starts, _, _ = daily.days.blocks(freq)
    variables = {}
    for name, values in (("dhw", dhw), ("alert", least)):
        blocks = (values[first:last] for first, last in itertools.pairwise(starts))
        peaks = [da.reduction(x, _highest, _highest, 0, dtype=x.dtype) for x in blocks]
        variables[name] = da.stack(peaks), f"highest {_RESULTS[name][0]}", _RESULTS[name][1]
    return _flagged(daily.labelled(variables, labels.labels, "degree_heating_weeks"))


def _highest(values: Array, axis: tuple[int, ...], keepdims: Any) -> Array:
    """Unlike `nanmax`, this gives NaN for land without a warning."""
    return np.asarray(np.fmax.reduce(values, axis, keepdims=keepdims))


def _heat_stress(field: Field, mmm: Any) -> tuple[Any, ...]:
    """Give the field's days, and the lazy results of `_stress`."""
    if field.units != "1" and units.temperature_scale(field.units) is None:
        raise ValueError(
            f"degree heating weeks need a temperature, but the field is in {field.units!r}"
        )
    daily = Daily.of(field)
    mmm = mmm.get("mmm", mmm) if isinstance(mmm, xr.Dataset) else mmm
    if not isinstance(mmm, xr.DataArray) and np.ndim(mmm) == 1:
        raise ValueError(f"`mmm` must be a number, or a map as a DataArray; got {mmm!r}")
    if len(daily.days) < _WINDOW:
        warn(f"`dhw` sums {_WINDOW} days and the field has {len(daily.days)}, so it is all NaN")
    degree = units.convert(1.0, field.units, "degC", difference=True)
    inputs = daily.with_margins(_WINDOW + _WEEK - 2, 0), daily.beside(mmm, daily.days.name, "`mmm`")
    return daily, *daily.mapped(partial(_stress, field.units, degree), *inputs, count=5)


def _flagged(result: xr.Dataset) -> xr.Dataset:
    for name, variable in result.items():
        levels = np.arange(len(ALERTS), dtype=variable.dtype)
        flags = {"flag_values": levels, "flag_meanings": " ".join(ALERTS)}
        variable.attrs |= flags if "alert" in str(name) else DIFFERENCE
    return result


def _stress(unit: str, degree: float, values: Array, mmm: Array, block_info: Any = None) -> Array:
    """Give the `_RESULTS`, and the least that the alert can be, for the days after the margin."""
    own = values[_WINDOW + _WEEK - 2 :]
    first_day = own_rows(block_info).start - _WEEK + 1
    check_against(own[:: -(-len(own) // 8)], mmm, unit)
    if (np.isnan(mmm[0]) & np.isfinite(own).any(axis=0)).any():
        warn("`mmm` is missing at cells that hold data; their results are NaN")
    hotspot = np.maximum((values - mmm) * degree, 0)
    missing = np.isnan(hotspot)
    hot = hotspot >= 1 - _ROUNDING
    dhw = _running(np.where(hot, hotspot, 0), np.float64) / 7
    land = missing.all(axis=0)
    if (missing[-len(own) :] & ~land).any():
        warn_of_missing_days()
    gaps = _running(missing, np.int32) if (missing & ~land).any() else _WINDOW * land
    hotspot = hotspot[_WINDOW - 1 :]
    hot = hot[_WINDOW - 1 :]
    least = np.where(np.isnan(hotspot), np.nan, hotspot > _ROUNDING).astype(values.dtype)
    least[hot] = 2 + np.searchsorted(_STEPS, dhw[hot] + _ROUNDING)
    dhw[np.broadcast_to(gaps > _MOST_MISSING, dhw.shape)] = np.nan
    dhw[: max(0, _WINDOW - 1 - first_day)] = np.nan
    unknown = hot & np.isnan(dhw)
    alert = np.where(unknown, np.nan, least)
    week = np.where(unknown, np.inf, least)
    week = reduce(np.fmax, (week[k : k + len(own)] for k in range(_WEEK)))
    week[np.isinf(week)] = np.nan
    results = [x[-len(own) :] for x in (hotspot, dhw, alert, week, least)]
    return np.moveaxis(np.stack(results, dtype=values.dtype), 0, -1)


def _running(values: Array, dtype: type) -> Array:
    """Sums over each whole window."""
    total: Array = np.cumsum(values, axis=0, dtype=dtype)
    return np.concatenate([total[_WINDOW - 1 : _WINDOW], total[_WINDOW:] - total[:-_WINDOW]])
