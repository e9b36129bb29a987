"""Coral heat stress, as NOAA Coral Reef Watch defines it.

The HotSpot is the excess of a day over the warmest month's mean. Degree heating weeks (DHW) are
the sum of the last twelve weeks' HotSpots of 1 °C or more, divided by seven.
"""

import itertools
from functools import partial, reduce
from typing import Any

import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import DIFFERENCE, Field, units
from xvae_xr.heatwaves.daily import Daily, chunk_rows, filled
from xvae_xr.heatwaves.detection import a_few, warn_of_missing_days
from xvae_xr.heatwaves.outlooks import observed_past
from xvae_xr.risk.thresholds import check_against

ALERTS = ("no_stress", "watch", "warning", *(f"alert_level_{k}" for k in range(1, 6)))
_RESULTS = {
    "hotspot": ("coral bleaching HotSpot", "degC"),
    "dhw": ("degree heating weeks", "degC week"),
    "alert": ("bleaching alert level", "1"),
    "alert_7day": ("highest bleaching alert level of seven days", "1"),
}
_WEEK = 7
_WINDOW = 12 * _WEEK  # days
_MARGIN = _WINDOW + _WEEK - 2  # the earlier days on which a day's `alert_7day` depends
_MOST_MISSING = 16  # days in a row that are filled in; a window that still lacks more is NaN
_ALERT_DHW = (4, 8, 12, 16, 20)  # °C weeks at which alert levels 1 to 5 begin
_LEAST_SHIFT = 0.5  # degrees; a sea can change by less in a day, however calm it has been
_ROUNDING = 1e-4  # °C; above the rounding of kelvin in float32, and below any product's precision


def degree_heating_weeks(field: Field, mmm: Any) -> xr.Dataset:
    """Return each day's HotSpot, DHW and alert levels. See `XvaeAccessor.degree_heating_weeks`."""
    daily, stress = _heat_stress(field, mmm)
    variables = {name: (stress[k], *_RESULTS[name]) for k, name in enumerate(_RESULTS)}
    return _labelled(daily, variables, None)


def peak_stress(field: Field, mmm: Any, freq: str) -> xr.Dataset:
    """Return each calendar block's highest degree heating weeks and alert level.

    Where a hot day's twelve weeks are incomplete, its alert comes from the days that are there.
    """
    daily, (_, dhw, _, _, least_alert) = _heat_stress(field, mmm)
    blocks, starts, _, _ = daily.days.blocks(freq)
    variables = {}
    for name, values in (("dhw", dhw), ("alert", least_alert)):
        peaks = [
            da.reduction(values[first:end], _highest, _highest, 0, dtype=values.dtype)
            for first, end in itertools.pairwise(starts)
        ]
        title, unit = _RESULTS[name]
        variables[name] = da.stack(peaks), f"highest {title}", unit
    return _labelled(daily, variables, blocks.labels)


def _highest(values: Array, axis: tuple[int, ...], keepdims: Any) -> Array:
    """Take the maximum that skips NaN. Unlike `nanmax`, it gives NaN for land without a warning."""
    return np.fmax.reduce(values, axis, keepdims=keepdims)


def _heat_stress(field: Field, mmm: Any) -> tuple[Daily, list[da.Array]]:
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


def _labelled(daily: Daily, variables: dict[str, Any], along: xr.DataArray | None) -> xr.Dataset:
    """Build a Dataset as `Daily.labelled` does, with the alert levels named as CF flags."""
    dataset = daily.labelled(variables, along, "degree_heating_weeks")
    for name, variable in dataset.items():
        levels = np.arange(len(ALERTS), dtype=variable.dtype)
        flags = {"flag_values": levels, "flag_meanings": " ".join(ALERTS)}
        variable.attrs |= flags if "alert" in str(name) else DIFFERENCE
    return dataset


def _stress(unit: str, earlier: int, values: Array, mmm: Array, block_info: Any = None) -> Array:
    """Compute the heat stress of one chunk, whose `values` come with their margins.

    The record has so many `earlier` days before its first.
    The result is (day, ..., 5): the four `_RESULTS`, and then the least alert level that the known
    days imply.
    """
    values = filled(values, _MOST_MISSING)[_MOST_MISSING:-_MOST_MISSING]
    days = len(values) - _MARGIN
    check_against(a_few(values[-days:]), mmm, unit)
    if earlier and not chunk_rows(block_info).start and _jumps(values[: _MARGIN + 1]):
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
    dhw[: max(0, _MARGIN - earlier - chunk_rows(block_info).start)] = np.nan
    unknown = hot & np.isnan(dhw)
    alert = np.where(unknown, np.nan, least)
    weekly = np.where(unknown, np.inf, least)  # an unknown alert makes its whole week unknown
    weekly = reduce(np.fmax, (weekly[k : k + days] for k in range(_WEEK)))
    weekly[np.isinf(weekly)] = np.nan
    stress = [array[-days:] for array in (hotspot, dhw, alert, weekly, least)]
    return np.moveaxis(np.stack(stress, dtype=values.dtype), 0, -1)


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
