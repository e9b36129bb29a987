"""Giving each step a plain date that lies within the time that it stands for."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import axes, units
from xvae_xr.domain.space.grid import load
from xvae_xr.domain.time.dates import Dates, counted_dates, typed_dates
from xvae_xr.domain.time.timeline import (
    ALMOST_A_DAY,
    MONTH,
    SPAN,
    Timeline,
    in_days,
    span_attribute,
)
from xvae_xr.domain.time.written import written_dates

LEADS = ("step", "forecast_period", "lead_time", "leadtime", "lead")
_MOST_STRAYS = 5  # at each end of a record
_SAMPLED = 16  # fields that show whether a lazy grid has values at some time of day


def with_plain_dates(data: xr.DataArray) -> xr.DataArray:
    """Convert each coordinate that is time, by its type or units, to NumPy or cftime dates."""
    for name, coord in list(data.coords.items()):
        if coord.dtype.kind in "iuf" and " since " in str(coord.attrs.get("units")).lower():
            dates: Any = counted_dates(load(coord).values, coord.attrs)
        elif coord.ndim == 1 and coord.chunks is None and coord.dtype.kind in "OM":
            index = coord.variable.to_index()
            dates = typed_dates(index)
            if periods := re.match(r"period\[(\d*[QY])", str(index.dtype)):
                coord = coord.assign_attrs(span_attribute(f"{periods[1]}S"))
        else:
            continue
        if dates is not None:
            attrs = {
                key: value for key, value in coord.attrs.items() if key not in ("units", "calendar")
            }
            data = data.assign_coords({name: (coord.dims, np.asarray(dates), attrs)})
    return data


def dated_steps(data: xr.DataArray, dataset: xr.Dataset | None) -> tuple[xr.DataArray, str | None]:
    """Return `data` in time order with the best dates that it has, and its time dimension.

    The `dataset` that it came from may hold the bounds of the steps.
    """
    data = with_plain_dates(data)
    time = axes.find_time(data) or _written_as_text(data)
    if time is None or pooled_labels(data, time) is not None:
        return data, time
    if (dates := _better_dates(data, time)) is not None:
        attrs = {key: value for key, value in data[time].attrs.items() if key == "bounds"}
        if data[time].dtype.kind == "f" and Timeline.of(time, dates).looks_end_stamped():
            raise ValueError(
                f"{time!r} starts at {data[time].values[0]:.3f}, which is 1 February as a decimal "
                "year, and January as year + month / 12. For January, take 1 / 12 from it; for "
                "February, add 1 / 24."
            )
        data = data.assign_coords({time: (time, dates, attrs)})
    if time not in data.indexes:
        return data, time
    dated = axes.holds_dates(data[time])
    if dated:
        data = _within_bounds(data, time, dataset)
    index = data.indexes[time]
    if index.hasnans:
        raise ValueError(f"{time!r} has missing stamps. Drop those steps first.")
    if not index.is_unique:
        raise ValueError(
            f"{time!r} repeats {index[index.duplicated()][0]}. Check for overlapping files, or "
            f"keep the first of each with .drop_duplicates({time!r})."
        )
    if not dated:
        return data, time
    data = data if index.is_monotonic_increasing else data.sortby(time)
    return _on_one_clock(data, time), time


def _on_one_clock(data: xr.DataArray, time: str) -> xr.DataArray:
    """Settle steps at exactly two times of day, which joining files with other stamps leaves.

    A time of day that holds no value is dropped. Days that come at noon in one file and at
    midnight in an overlapping one are refused. The sites of a network may differ in their clocks.
    """
    steps = Timeline(data[time])
    hours, clock = np.unique(steps.time_of_day, return_inverse=True)
    if len(hours) != 2 or in_days(np.diff(steps.labels.values)).min() > np.ptp(hours) + 0.01:
        return data
    rows = [np.flatnonzero(clock == k) for k in range(2)]
    filled = [x for x in rows if not _holds_nothing(data.variable.isel({time: x}), time)]
    if len(filled) == 1:
        return data.isel({time: filled[0]})
    earlier, later = sorted(rows, key=np.min)
    staggered = later[0] > 2 and later[0] < earlier[-1] < later[-1] - 2
    if staggered and hours.tolist() == [0, 0.5] and data.ndim != 2:
        raise ValueError(
            f"{time!r} has days twice from {steps.text(later[0])}, at noon and at midnight, as "
            "overlapping files would. Keep one of each: "
            f".assign_coords({time}=data.{time}.dt.floor('D')).drop_duplicates({time!r})."
        )
    return data


def _holds_nothing(values: xr.Variable, time: str) -> bool:
    """Tell whether all values are NaN. Of a lazy grid a few steps are read, and of sites none."""
    if values.chunks is None:
        return bool(values.isnull().all())
    rows = np.unique(np.linspace(0, values.sizes[time] - 1, _SAMPLED).astype(int))
    return values.ndim > 2 and all(load(values.isel({time: x})).isnull().all() for x in rows)


def check_no_strays(labels: xr.DataArray) -> None:
    """Refuse a few sorted dates that lie decades or centuries from all the others.

    A stray is further from the bulk than twice the bulk's span, taken as 30 to 200 years.
    """
    few = min(_MOST_STRAYS, labels.size // 10)
    if not few or not axes.holds_dates(labels):
        return
    ends = np.r_[: few + 1, labels.size - few - 1 : labels.size]
    outer = Dates.of(labels.values[ends]).stamps
    years = in_days(outer - outer[few]) / (12 * MONTH)
    span = years[few + 1]
    rows = ends[np.maximum(-years, years - span) > np.clip(2 * span, 30, 200)]
    if len(rows):
        raise ValueError(
            f"{labels.name!r} holds the stray date {str(labels.values[rows[0]])[:10]}, which is "
            "far from its other dates and would govern any trend. Mend it, or leave it out with "
            f".drop_isel({labels.name}={rows.tolist()})."
        )


def pooled_labels(data: xr.DataArray, time: str) -> Array | None:
    """Return each replicate's date or year if several members share them, and else None."""
    along = _coords_along(data, time)
    along.pop(time, None)
    if axes.names_time(time) and not any(map(axes.names_member, along)):
        return None
    if time in data.indexes and axes.holds_dates(data[time]):
        return None
    labels = _carried_dates(data, time)
    if labels is None:
        years = (coord for name, coord in along.items() if name.lower() in ("year", "time"))
        labels = next((load(coord).values for coord in years), None)
    return labels if labels is not None and not pd.Index(labels).is_unique else None


def _coords_along(data: xr.DataArray, time: str) -> dict[str, xr.DataArray]:
    """Return the coordinates that vary along `time` alone, by name."""
    return {str(name): coord for name, coord in data.coords.items() if coord.dims == (time,)}


def _written_as_text(data: xr.DataArray) -> str | None:
    """Find a dimension of any name whose labels are texts that spell dates."""
    texts = (str(dim) for dim in data.indexes if data[dim].dtype.kind in "USO")
    return next((dim for dim in texts if written_dates(dim, data[dim].values)), None)


def _better_dates(data: xr.DataArray, time: str) -> Array | None:
    """Return dates for steps that have none, or a forecast's valid times; else None."""
    labels = data[time]
    if not axes.holds_dates(labels):
        carried = _carried_dates(data, time)
        if carried is not None or time not in data.indexes:
            return carried
        written = written_dates(time, labels.values)
        return None if written is None else written.decoded()
    if _is_valid_time(labels):
        return None
    for name, coord in data.coords.items():
        if time in coord.dims and axes.holds_dates(coord) and _is_valid_time(coord):
            if coord.size == labels.size:
                return load(coord).values.ravel()
            warn(
                f"{time!r} dates each forecast by its start, and {name!r} differs by lead. Select "
                "one lead to date the steps by the time that they are valid for."
            )
            return None
    if labels.attrs.get("standard_name") == "forecast_reference_time":
        for name, coord in data.coords.items():
            is_lead = name in LEADS or coord.attrs.get("standard_name") == "forecast_period"
            if is_lead and coord.size == 1 and coord.dtype.kind == "m":
                lead = pd.Timedelta(coord.values.ravel()[0]).to_pytimedelta()
                return np.asarray(labels.to_index() + lead)
    return None


def _is_valid_time(coord: xr.DataArray) -> bool:
    """Tell whether a coordinate is the time for which a forecast is valid, and not its start."""
    return coord.attrs.get("standard_name") == "time" or coord.name == "valid_time"


def _carried_dates(data: xr.DataArray, time: str) -> Array | None:
    """Return the dates that another coordinate along `time` holds, or its year, month and day."""
    along = {name.lower(): coord for name, coord in _coords_along(data, time).items()}
    dated = [coord for coord in along.values() if axes.holds_dates(coord)]
    if dated:
        return load(max(dated, key=_is_valid_time)).values
    parts = {name: along[name].values for name in along.keys() & {"year", "month", "day", "hour"}}
    if {"year", "month"} <= set(parts) and all(part.dtype.kind in "iuf" for part in parts.values()):
        return pd.to_datetime({"day": 1} | parts).values
    return None


def _within_bounds(data: xr.DataArray, time: str, dataset: xr.Dataset | None) -> xr.DataArray:
    """Centre the stamps if any lies outside its bounds, and note the span of long steps."""
    labels = data[time]
    index = data.indexes[time]
    name = axes.cf_attribute(labels, "bounds")
    ends = None if dataset is None else _bounds(dataset, time, name)
    if ends is None:
        if name and Timeline(labels).looks_end_stamped():
            raise ValueError(
                f"{time!r} runs from a 1 February to a 1 January, so each month may be stamped at "
                f"its end, and its bounds {name!r} are absent. Call `.xvae` on the whole Dataset. "
                "If the stamps do start their months, add a day to them."
            )
        if name and units.is_total(data) and Timeline(labels).step < ALMOST_A_DAY:
            raise ValueError(
                f"the amounts may be stamped at the ends of their steps, and the bounds {name!r} "
                "that would tell are absent. Call `.xvae` on the whole Dataset, or delete "
                f"`bounds` from the attributes and the encoding of {time!r}."
            )
        if SPAN in labels.attrs or index[0].month in (1, 12):
            return data
        span = span_attribute(getattr(index, "freqstr", None) or str(index.freq))
        if not span or span[SPAN][1] == 1:
            return data
        return data.assign_coords({time: labels.assign_attrs(span)})
    start, end = ends
    stamps = labels.values
    attrs = dict(labels.attrs)
    if ((stamps >= end) | (stamps < start))[end > start].any():
        stamps = start + (end - start) / 2
    first, last = (Timeline.of(time, edge).nearest_month_start() for edge in (start, end))
    offset = Timeline.of(time, stamps).months - first
    length = last - first
    if length[0] > 1 and not np.ptp(length) and not np.ptp(offset):
        attrs[SPAN] = np.array([offset[0], length[0]])
    elif np.array_equal(stamps, labels.values):
        return data
    return data.assign_coords({time: (time, stamps, attrs)})


def _bounds(dataset: xr.Dataset, time: str, name: str) -> Array | None:
    """Return the (2, step) dates of the time bounds in a Dataset, or None if it has none."""
    candidates = (name, f"{time}_bnds", f"{time}_bounds", f"{time}_bound")
    bounds = next((dataset.variables[key] for key in candidates if key in dataset.variables), None)
    if bounds is None or bounds.ndim != 2 or time not in bounds.dims:
        return None
    ends: Any = load(bounds).transpose(..., time).values
    if ends.dtype.kind in "iuf":
        ends = counted_dates(ends, dataset[time].encoding | dataset[time].attrs | bounds.attrs)
    return None if ends is None or len(ends) != 2 or pd.isna(ends).any() else np.sort(ends, axis=0)


def check_numbers(labels: xr.DataArray) -> None:
    """Refuse numeric labels that seem to count time but state no origin."""
    large = labels.dtype.kind in "iuf" and labels.min() >= 10_000
    unit = re.match(r"second|minute|hour|day|week|month", str(labels.attrs.get("units")).lower())
    dated = axes.holds_dates(labels)
    if not dated and axes.names_time(labels.name) and (large or unit or labels.dtype.kind == "m"):
        raise ValueError(
            f"{labels.name!r} holds numbers such as {labels.values[0]} with no origin. If they are "
            "dates, give them `units`, such as 'days since 1899-12-30' for a spreadsheet's. If the "
            f"steps are replicates, each of a year, use .drop_vars({labels.name!r})."
        )
