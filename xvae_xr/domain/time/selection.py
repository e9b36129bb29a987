"""Finding the steps that a user's `time` argument names."""

import contextlib
import re
from typing import Any

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain.time.dates import day_spans, fits_nanoseconds
from xvae_xr.domain.time.timeline import Timeline


def select(timeline: Timeline, time: Any) -> Array:
    """Return the rows that `.sel(time=time)` picks. A date that is no label picks its month."""
    if time is None:
        return np.arange(len(timeline))
    dates = timeline.dates
    if dates is not timeline:
        return np.flatnonzero(np.isin(timeline.labels, dates.labels[select(dates, time)]))
    if isinstance(time, list | tuple) and any(isinstance(item, str) for item in time):
        return np.concatenate([select(timeline, item) for item in time])
    if timeline.labels.dtype.kind in "iuf":
        time = _as_number(time)
    positions = timeline.labels.copy(data=np.arange(len(timeline)))
    try:
        rows = np.ravel(positions.sel({timeline.name: time}).values)
    except (KeyError, IndexError, TypeError, ValueError):
        rows = np.empty(0, int)
        if timeline.dated and not isinstance(time, slice):
            spans = day_spans(time) // 31
            within = (timeline.months >= spans[:, :1]) & (timeline.months <= spans[:, 1:])
            if within.any(axis=1).all():
                rows = np.nonzero(within)[1]
    if not len(rows):
        raise ValueError(f"time={time!r} selects no step; the record holds {timeline.describe()}")
    return rows


def extend(timeline: Timeline, time: Any) -> Timeline:
    """Return the steps that `time` names, in or beyond the record, in the months it covers."""
    labels = timeline.labels.values
    stride = time.step if isinstance(time, slice) else None
    if time is not None and timeline.counts_years and labels.dtype.kind in "iu":
        with contextlib.suppress(ValueError):  # any other selector picks from the record
            spans = _month_spans(time, 12 * int(labels.min()), 12 * int(labels.max())) // 12
            years = [year for first, last in spans for year in range(first, last + 1)]
            return timeline.with_labels(np.array(years[::stride], labels.dtype))
    if time is None or not timeline.dated or timeline.submonthly:
        return timeline.take(select(timeline, time))
    stamps = dict(zip(timeline.months.tolist(), date_objects(timeline), strict=True))
    seasons = {month % 12: stamp for month, stamp in stamps.items()}
    wanted = []
    for first, last in _month_spans(time, *timeline.months[[0, -1]]):
        months = [month for month in range(first, last + 1) if month % 12 in seasons]
        if not months:
            raise ValueError(
                f"time={time!r} names no step that the record could have: it covers the "
                f"calendar months {sorted(month + 1 for month in seasons)}"
            )
        wanted += months[::stride]
    dates = [stamps.get(month) or _in_year(seasons[month % 12], month // 12) for month in wanted]
    return with_dates(timeline, dates)


def date_objects(timeline: Timeline) -> list[Any]:
    """Return the steps as `datetime` or cftime objects, whose parts can be replaced."""
    labels = timeline.labels.values
    return (labels.astype("M8[s]") if labels.dtype.kind == "M" else labels).tolist()


def with_dates(timeline: Timeline, dates: list[Any]) -> Timeline:
    """Return a timeline of other date objects, in the same type of array if that can hold them."""
    dtype = timeline.labels.dtype
    if dtype.kind == "M" and not fits_nanoseconds(np.array(dates, "M8[s]")):
        dtype = np.dtype("M8[s]")
    return timeline.with_labels(np.array(dates, dtype))


def _month_spans(time: Any, first: int, last: int) -> Array:
    """Return the (span, 2) months that `time` names. An open slice ends at `first` or `last`."""
    spans = day_spans(time, 31 * first, 31 * last) // 31
    if not len(spans) or (np.diff(spans) < 0).any():
        raise ValueError(f"time={time!r} names no step; a slice must run forwards")
    return spans


def _as_number(time: Any) -> Any:
    """Convert a label typed as text, such as "2016", for an axis of numbers."""
    if isinstance(time, slice):
        return slice(_as_number(time.start), _as_number(time.stop), time.step)
    return float(time) if isinstance(time, str) and re.fullmatch(r"-?\d+\.?\d*", time) else time


def _in_year(date: Any, year: int) -> Any:
    """Move a date to another year. A day past 28 February becomes the 28th."""
    return date.replace(year=year, day=min(date.day, 28) if date.month == 2 else date.day)
