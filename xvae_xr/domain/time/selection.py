"""The steps that a user's `time` names."""

import contextlib
import re
from typing import Any

import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr.domain.time.dates import month_span
from xvae_xr.domain.time.timeline import Timeline


def select(timeline: Timeline, time: Any) -> Array:
    """Rows chosen as `.sel` would, but always as a list. A date also picks its month."""
    if time is None:
        return np.arange(len(timeline))
    if timeline.dates is not timeline:
        return np.flatnonzero(
            np.isin(timeline.labels, timeline.dates.labels[select(timeline.dates, time)])
        )
    if isinstance(time, list | tuple) and any(isinstance(item, str) for item in time):
        return np.concatenate([select(timeline, item) for item in time])
    if timeline.labels.dtype.kind in "iuf":
        time = _as_number(time)
    rows = timeline.labels.copy(data=np.arange(len(timeline)))
    try:
        found = np.ravel(rows.sel({timeline.name: time}).values)
    except (KeyError, IndexError, TypeError, ValueError):
        found = np.empty(0, int)
        if timeline.dated and not isinstance(time, slice):
            spans = [month_span(item) for item in _items(time)]
            parts = [
                np.flatnonzero((timeline.months >= a) & (timeline.months <= b)) for a, b in spans
            ]
            found = np.concatenate(parts) if parts and all(map(len, parts)) else found
    if not len(found):
        raise ValueError(f"time={time!r} selects no step; the record holds {timeline.describe()}")
    return found


def extend(timeline: Timeline, time: Any) -> Timeline:
    """The steps that `time` names, in or beyond the record, in the months that it covers."""
    if time is not None and timeline.counts_years and timeline.labels.dtype.kind in "iu":
        with contextlib.suppress(ValueError):  # any other selector picks from the record
            return _in_years(timeline, time)
    if time is None or not timeline.dated or timeline.submonthly:
        return timeline.take(select(timeline, time))
    spans = _spans(time, timeline.months[0], timeline.months[-1])
    stamps = dict(zip(timeline.months.tolist(), timeline.labels.values, strict=True))
    seasons = {month % 12: stamp for month, stamp in stamps.items()}
    wanted = []
    for first, last in spans:
        months = [month for month in range(first, last + 1) if month % 12 in seasons]
        if not months:
            raise ValueError(
                f"time={time!r} names no step that the record could have: it covers the "
                f"calendar months {sorted(month + 1 for month in seasons)}"
            )
        wanted += months[:: time.step] if isinstance(time, slice) else months
    dates = [stamps.get(month) or _moved(seasons[month % 12], month) for month in wanted]
    values = np.array(dates, dtype=object)
    if timeline.labels.dtype.kind == "M":
        fits = all(1678 * 12 <= month < 2262 * 12 for month in wanted)
        unit = timeline.labels.dtype if fits else "datetime64[s]"
        values = np.array([np.datetime64(date, "s") for date in dates]).astype(unit)
    return Timeline(Timeline.of(timeline.name, values, timeline.labels.attrs).labels, timeline)


def _in_years(timeline: Timeline, time: Any) -> Timeline:
    labels = timeline.labels.values
    spans = _spans(time, 12 * int(labels.min()), 12 * int(labels.max()))
    years = [year for first, last in spans for year in range(first // 12, last // 12 + 1)]
    years = years[:: time.step] if isinstance(time, slice) else years
    values = np.array(years, labels.dtype)
    return Timeline(Timeline.of(timeline.name, values, timeline.labels.attrs).labels, timeline)


def _spans(time: Any, first: int, last: int) -> list[tuple[int, int]]:
    """The runs of months that `time` names; an open slice ends at `first` or `last`."""
    if isinstance(time, slice):
        first = first if time.start is None else month_span(time.start)[0]
        last = last if time.stop is None else month_span(time.stop)[1]
        spans = [(first, last)] * bool(first <= last)
    else:
        spans = [month_span(item) for item in _items(time)]
    if not spans:
        raise ValueError(f"time={time!r} names no step; a slice must run forwards")
    return spans


def _as_number(time: Any) -> Any:
    """A label typed as text, such as "2016", for an axis of numbers."""
    if isinstance(time, slice):
        return slice(_as_number(time.start), _as_number(time.stop), time.step)
    return float(time) if isinstance(time, str) and re.fullmatch(r"-?\d+\.?\d*", time) else time


def _items(time: Any) -> list[Any]:
    return list(time) if isinstance(time, list | tuple) else list(np.ravel(np.asarray(time)))


def _moved(stamp: Any, month: int) -> Any:
    """The same day and hour in another year."""
    date = pd.Timestamp(stamp).to_pydatetime() if isinstance(stamp, np.datetime64) else stamp
    return date.replace(year=month // 12, day=min(date.day, 28) if date.month == 2 else date.day)
