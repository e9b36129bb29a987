"""Dating a forecast that is laid out by its start and its lead, as its providers publish it."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain.axes import find_member, holds_dates
from xvae_xr.domain.time.covariates import TIME
from xvae_xr.domain.time.dates import month_starts
from xvae_xr.domain.time.stamps import LEADS, with_plain_dates
from xvae_xr.domain.time.timeline import SPAN, Timeline, in_days, span_attribute
from xvae_xr.domain.units import time_methods

# In order of preference. A lagged ensemble's `indexing_time` is the start that its members share.
_STARTS = ("indexing_time", "forecast_reference_time", "s", "init", "init_time", "initial_time")
_COUNTED_FROM_ONE = ("forecastmonth", "leadtime_month", "fcmonth")
_LEADS = (*_COUNTED_FROM_ONE, "verifying_time", "valid_month", "target", "l", *LEADS)
_SHORTEST_MONTH = 28  # days
MODEL = "model"  # the dimension of a forecast by several models


def start_and_lead(data: xr.DataArray | xr.Dataset) -> tuple[str, str] | None:
    """Name a forecast's coordinates of start and lead, or return None for any other data."""
    axes = {str(k): x for k, x in data.coords.items() if not x.ndim or x.dims == (k,)}

    def find(names: tuple[str, ...], standard_name: str) -> str | None:
        named = (k for name in names for k in axes if k.lower() == name)
        marked = (k for k, x in axes.items() if x.attrs.get("standard_name") == standard_name)
        return next(named, None) or next(marked, None)

    lead = find(_LEADS, "forecast_period")
    start = find(_STARTS, "forecast_reference_time")
    if start is None and TIME in axes and axes[TIME].attrs.get("standard_name") != TIME:
        start = TIME
    if lead is None or start is None:
        return None
    # A run of analyses, or of forecasts at one short lead, is an ordinary series.
    short = bool(re.match("hour|day", str(axes[lead].attrs.get("units"))))
    if axes[lead].dtype.kind == "m":
        short = axes[lead].values.max() < np.timedelta64(_SHORTEST_MONTH, "D")
    arrays = data.values() if isinstance(data, xr.Dataset) else [data]
    lone = short and axes[lead].size == 1 and not any(map(_statistic, arrays))
    return None if lone else (start, lead)


def dated_forecast(data: xr.DataArray, what: str) -> xr.DataArray:
    """Put a forecast from one start on the dates that it is for. Other data are returned as such.

    Monthly steps are stamped on their first days, and marked as means unless they are extremes.
    """
    if (names := start_and_lead(data)) is None:
        return data
    start, lead = names
    data = with_plain_dates(data)
    if not holds_dates(data[start]):
        raise ValueError(f"{what} needs dates as its start, {start!r}, which has plain numbers")
    if data[start].size > 1:
        raise ValueError(
            f"{what} has {data[start].size} starts along {start!r}. Choose one, such as the latest "
            f"with .isel({start}=-1)."
        )
    data = data.squeeze(start) if start in data.dims else data
    data = data if lead in data.dims else data.expand_dims(lead)
    first = Timeline.of(TIME, data[start].values.reshape(1))
    statistic = _statistic(data)
    valid = _valid(first, data[lead], what, monthly=bool(statistic))
    dated = [k for k, x in data.coords.items() if lead in x.dims or holds_dates(x)]
    members = {k: "member" for k in data.dims if k in ("M", "ensmem")}
    data = data.drop_vars(dated).rename({lead: TIME, **members})
    data = data.assign_coords(time=valid)
    if valid.dtype.kind != "i":
        return data
    data = data.isel(time=valid >= 0)
    if not data.indexes[TIME].is_unique:
        raise ValueError(f"{what} has several leads in one month; check the units of {lead!r}")
    months = np.arange(valid[valid >= 0].min(), valid.max() + 1)
    data = data.reindex(time=months)
    method = {"max": "maximum", "min": "minimum"}.get(statistic, "mean")
    if statistic or not time_methods(data):
        data = data.assign_attrs(cell_methods=f"{TIME}: {method}")
    return on_months(data, months)


def by_start(data: xr.DataArray, what: str) -> list[tuple[int, xr.DataArray]]:
    """List the month of each start, from the year 0, with the `dated_forecast` from it."""
    if (names := start_and_lead(data)) is None:
        raise ValueError(
            f"{what} needs a start and a lead, such as 'init' and 'lead', but has the coordinates "
            f"{list(data.coords)}"
        )
    start = names[0]
    data = with_plain_dates(data)
    each = data.transpose(start, ...) if start in data.dims else [data]
    dated = [dated_forecast(x, what) for x in each]
    return list(zip(Timeline.of(TIME, data[start].values.ravel()).months, dated, strict=True))


def on_months(data: xr.DataArray, months: Array) -> xr.DataArray:
    """Label the steps as these whole months, which are counted from the year 0."""
    dates = month_starts(0, months + 1).astype("M8[s]")
    return data.assign_coords(time=(TIME, dates, span_attribute("MS")))


def as_given(data: Any) -> Any:
    """Date a forecast, and make one ensemble of its models' members. Leave other data as they are.

    Files pad a model's members and leads with NaN, so only the steps that all members have stay.
    """
    if isinstance(data, xr.Dataset) and start_and_lead(data):
        return xr.Dataset({k: as_given(x) for k, x in data.items() if start_and_lead(x)})
    if not isinstance(data, xr.DataArray):
        return data
    forecast = start_and_lead(data) is not None
    data = dated_forecast(data, "`given`")
    members = [x for x in (MODEL, find_member(data)) if x in data.dims]
    if (
        TIME not in data.dims
        or not members
        or not (forecast or SPAN in data[TIME].attrs or MODEL in members)
    ):
        return data
    data = data.stack(pooled=members, create_index=False).drop_vars(members, errors="ignore")
    data = data.rename(pooled="member").transpose("member", TIME, ...)
    held = data.notnull().any(data.dims[2:]).compute()
    members_held = held.any(TIME)
    shared = held[members_held].all("member")
    if (cut := held.any("member") & ~shared).any():
        months = ", ".join(data[TIME][cut].dt.strftime("%Y-%m").values)
        warn(f"only some members of `given` reach {months}, so it is left out there")
    return data[members_held].where(shared) if members_held.any() else data


def _statistic(data: xr.DataArray) -> str:
    """Return "mean", "max" or "min" for GRIB's monthly statistics of a forecast, or else ""."""
    kind = str(data.attrs.get("GRIB_dataType"))
    return kind[2:] if kind in ("fcmean", "fcmax", "fcmin", "hcmean") else ""


def _valid(start: Timeline, lead: xr.DataArray, what: str, *, monthly: bool) -> Array:
    """Return the date of each lead, or its month from the year 0 if the steps are `monthly`.

    The month is −1 for a lead that cfgrib lists only because another start has it.
    """
    values = lead.values
    unit = str(lead.attrs.get("units", "")).lower()
    if str(lead.name).lower() in _COUNTED_FROM_ONE:  # from the first whole month
        return start.months + values.astype(int) - (start.day == 1)
    if lead.dtype.kind in "iuf":
        if unit.startswith("month") or (not unit and (values % 1 == 0.5).all()):
            return start.months + np.floor(values).astype(int)
        if not re.fullmatch("(hour|day)s?", unit):
            raise ValueError(
                f"{what} has leads in {unit or 'no'} units. Set those of {lead.name!r} to "
                "'months', where 0 is the month of the start, or to 'days' or 'hours'."
            )
        values = pd.to_timedelta(values, unit)
    if holds_dates(lead):
        return Timeline.of(TIME, values).months
    gaps = pd.to_timedelta(values)
    valid = Timeline.of(TIME, [start.labels.to_index()[0] + x for x in gaps.to_pytimedelta()])
    ends = valid.day == 1  # cfgrib dates a month by its end
    lengths = in_days(np.diff(gaps.values)) if len(gaps) > 1 else in_days(gaps.values) * ends
    if not monthly and np.median(lengths) < _SHORTEST_MONTH:
        return valid.labels.values
    return np.where(ends, valid.months - 1, -1) if ends.any() and gaps.min() else valid.months
