"""Giving each step a plain date that lies within the time that it stands for."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import axes
from xvae_xr.domain.space.grid import load
from xvae_xr.domain.time.dates import counted_dates, strays, typed_dates, written_dates
from xvae_xr.domain.time.timeline import SPAN, Timeline, span_of

_LEADS = ("step", "forecast_period", "lead_time", "leadtime", "lead")


def with_plain_dates(data: xr.DataArray) -> xr.DataArray:
    """Every coordinate that is time by its type or its units, as NumPy or cftime dates."""
    for name, coord in list(data.coords.items()):
        if coord.dtype.kind in "iuf" and " since " in str(coord.attrs.get("units")).lower():
            dates: Any = counted_dates(load(coord.variable).values, coord.attrs)
        elif coord.ndim == 1 and coord.chunks is None and coord.dtype.kind in "OM":
            dates = typed_dates(coord.variable.to_index())
            periods = re.match(r"period\[(\d*[QY])", str(coord.variable.to_index().dtype))
            coord = coord.assign_attrs({SPAN: span_of(f"{periods[1]}S")} if periods else {})
        else:
            continue
        if dates is not None:
            attrs = {k: v for k, v in coord.attrs.items() if k not in ("units", "calendar")}
            data = data.assign_coords({name: (coord.dims, np.asarray(dates), attrs)})
    return data


def dated_steps(data: xr.DataArray, dataset: xr.Dataset | None) -> tuple[xr.DataArray, str | None]:
    """`data` in time order and labelled by the best dates that it has, and its time dimension."""
    data = with_plain_dates(data)
    time = axes.find_time(data) or _written_as_text(data)
    if time is None or pooled_labels(data, time) is not None:
        return data, time
    if (found := _better_dates(data, time)) is not None:
        attrs = {key: value for key, value in data[time].attrs.items() if key == "bounds"}
        if data[time].dtype.kind == "f" and Timeline.of(time, found).looks_end_stamped():
            warn(
                f"{time!r} starts at {data[time].values[0]:.3f}, which is 1 February. If it is "
                "year + month / 12, take 1 / 12 from it."
            )
        data = data.assign_coords({time: (time, found, attrs)})
    if time not in data.indexes:
        return data, time
    if axes.holds_dates(data[time].variable):
        data = _within_bounds(data, time, dataset)
    else:
        _warn_if_meant_as_time(data[time])
    index = data.indexes[time]
    if index.hasnans:
        raise ValueError(f"{time!r} has missing stamps. Drop those steps first.")
    if not index.is_unique:
        raise ValueError(
            f"{time!r} repeats {index[index.duplicated()][0]}. Check for overlapping files, or "
            f"keep the first of each with .drop_duplicates({time!r})."
        )
    if not axes.holds_dates(data[time].variable):
        return data, time
    data = data if index.is_monotonic_increasing else data.sortby(time)
    if len(far := strays(data[time].values)):
        warn(
            f"{time!r} holds {str(data[time].values[far[0]])[:10]}, which is far from its other "
            "dates and would govern any trend. If it is a stray one, drop it."
        )
    return data, time


def pooled_labels(data: xr.DataArray, time: str) -> Array | None:
    """The date or the year of each replicate, where several members share each of them."""
    along = {str(n): c.variable for n, c in data.coords.items() if c.dims == (time,) and n != time}
    if axes.names_time(time) and not any(map(axes.names_member, along)):
        return None
    if time in data.indexes and axes.holds_dates(data[time].variable):
        return None
    labels = _carried_dates(data, time)
    if labels is None:
        labels = next(
            (load(v).values for n, v in along.items() if n.lower() in ("year", "time")), None
        )
    return labels if labels is not None and not pd.Index(labels).is_unique else None


def _written_as_text(data: xr.DataArray) -> str | None:
    """A dimension of any name whose labels spell dates."""
    texts = (str(dim) for dim in data.indexes if data[dim].dtype.kind in "USO")
    return next((dim for dim in texts if written_dates(dim, data[dim].values) is not None), None)


def _better_dates(data: xr.DataArray, time: str) -> Array | None:
    own = data[time]
    if not axes.holds_dates(own.variable):
        carried = _carried_dates(data, time)
        return (
            written_dates(time, own.values) if carried is None and time in data.indexes else carried
        )
    if _is_valid_time(own):
        return None
    for name, coord in data.coords.items():
        if time in coord.dims and axes.holds_dates(coord.variable) and _is_valid_time(coord):
            if coord.size == own.size:
                return load(coord.variable).values.ravel()
            warn(
                f"{time!r} dates each forecast by its start, and {name!r} differs by lead. Select "
                "one lead to date the steps by the time that they are valid for."
            )
            return None
    for name, coord in data.coords.items():
        lead = name in _LEADS or coord.attrs.get("standard_name") == "forecast_period"
        started = own.attrs.get("standard_name") == "forecast_reference_time"
        if lead and started and coord.size == 1 and coord.dtype.kind == "m":
            return np.asarray(
                own.to_index() + pd.Timedelta(coord.values.ravel()[0]).to_pytimedelta()
            )
    return None


def _is_valid_time(coord: xr.DataArray) -> bool:
    return coord.attrs.get("standard_name") == "time" or coord.name == "valid_time"


def _carried_dates(data: xr.DataArray, time: str) -> Array | None:
    """From another coordinate along `time`, or from those of the year, month and day."""
    along = {str(n).lower(): c for n, c in data.coords.items() if c.dims == (time,)}
    dated = [coord for coord in along.values() if axes.holds_dates(coord.variable)]
    if dated:
        return load(max(dated, key=_is_valid_time).variable).values
    parts = {n: along[n].values for n in ("year", "month", "day", "hour") if n in along}
    if {"year", "month"} <= set(parts) and all(x.dtype.kind in "iuf" for x in parts.values()):
        return np.asarray(pd.to_datetime({"day": 1} | parts).values)
    return None


def _within_bounds(data: xr.DataArray, time: str, dataset: xr.Dataset | None) -> xr.DataArray:
    """Stamps at or past the end of their bounds move to the middle; long steps note their span."""
    own = data[time]
    index = data.indexes[time]
    name = own.attrs.get("bounds") or own.encoding.get("bounds")
    ends = None if dataset is None else _bounds(dataset, time, name)
    if ends is None:
        if name and Timeline(own).looks_end_stamped():
            warn(
                f"{time!r} runs from a 1 February to a 1 January, so each month may be stamped at "
                f"its end, and its bounds {name!r} are absent. Call `.xvae` on the whole Dataset."
            )
        span = span_of(getattr(index, "freqstr", None) or str(index.freq))
        if SPAN in own.attrs or span is None or span[1] == 1 or own.dt.month[0] in (1, 12):
            return data
        return data.assign_coords({time: own.assign_attrs({SPAN: span})})
    start, end = ends
    stamps = own.values
    attrs = dict(own.attrs)
    if ((stamps >= end) | (stamps < start))[end > start].any():
        stamps = start + (end - start) / 2
    first, last = (Timeline.of(time, x).nearest_month_start() for x in (start, end))
    offset = Timeline.of(time, stamps).months - first
    length = last - first
    if length[0] > 1 and not np.ptp(length) and not np.ptp(offset):
        attrs[SPAN] = np.array([offset[0], length[0]])
    elif np.array_equal(stamps, own.values):
        return data
    return data.assign_coords({time: (time, stamps, attrs)})


def _bounds(dataset: xr.Dataset, time: str, name: Any) -> Array | None:
    """(2, step) dates."""
    usual = (name, f"{time}_bnds", f"{time}_bounds", f"{time}_bound")
    found = next((dataset[n].variable for n in usual if n in dataset.variables), None)
    if found is None or found.ndim != 2 or time not in found.dims:
        return None
    ends: Any = load(found).transpose(..., time).values
    if ends.dtype.kind in "iuf":
        ends = counted_dates(ends, dataset[time].encoding | dataset[time].attrs | found.attrs)
    return None if ends is None or len(ends) != 2 or pd.isna(ends).any() else np.sort(ends, axis=0)


def _warn_if_meant_as_time(labels: xr.DataArray) -> None:
    large = labels.dtype.kind in "iuf" and labels.min() >= 10_000
    unit = re.match(r"second|minute|hour|day|week|month", str(labels.attrs.get("units")).lower())
    if axes.names_time(labels.name) and (large or unit or labels.dtype.kind == "m"):
        warn(
            f"{labels.name!r} holds numbers such as {labels.values[0]} with no origin, so each "
            "step counts as an undated replicate and as a year. If they are dates, give them "
            "`units`, such as 'days since 1899-12-30' for a spreadsheet's."
        )
