"""Numbering days so that all years and calendars agree, and spans of days."""

import contextlib
import re
from typing import Any

import cftime
import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr.domain.time.dates import month_span
from xvae_xr.domain.time.timeline import Timeline

YEAR = 366
LEAP_DAY = 59
_FIRSTS = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def day_of_year(steps: Timeline) -> Array:
    """From 0, as in a leap year. A 30 February shares the number of the 29th."""
    month = steps.months % 12
    day = _FIRSTS[month] + steps.labels.dt.day.values - 1
    return np.asarray(np.minimum(day, _FIRSTS[month + 1] - 1))


def day_numbers(steps: Timeline) -> Array:
    """Whole days since 1970, in the steps' own calendar."""
    labels = steps.labels.values
    if labels.dtype.kind == "M":
        return np.asarray(labels.astype("M8[D]").astype(np.int64))
    return np.floor(cftime.date2num(labels, "days since 1970-01-01")).astype(np.int64)


def days_named(record: Timeline, time: Any) -> Timeline:
    """The days that `time` names, in or beyond a daily record, in the months that it covers."""
    if time is None:
        return record
    if isinstance(time, slice):
        own = _codes(record)
        ends = [
            own[-k] if x is None else _day_span(x)[k] for k, x in enumerate((time.start, time.stop))
        ]
        codes = np.arange(ends[0], ends[1] + 1)
    else:
        items = time if isinstance(time, list | tuple) else np.ravel(np.asarray(time))
        spans = [np.arange(first, last + 1) for first, last in map(_day_span, items)]
        codes = np.concatenate([np.empty(0, int), *spans])
    months = np.unique(record.months % 12)
    labels = _dates(codes[np.isin(codes // 31 % 12, months)], record.labels.values[0])
    if not len(labels):
        raise ValueError(
            f"time={time!r} names no day that the record could have. A slice must run forwards, "
            f"and the record covers the calendar months {(months + 1).tolist()}."
        )
    labels = labels[:: time.step] if isinstance(time, slice) else labels
    return Timeline(Timeline.of(record.name, labels, record.labels.attrs).labels, record)


def rows_between(steps: Timeline, span: Any, what: str) -> slice:
    """The steps from a first to a last date, whole or partial. Both must be in the record."""
    ends = (span.start, span.stop) if isinstance(span, slice) else span
    if np.ndim(ends) != 1 or len(ends) != 2:
        raise ValueError(
            f"{what} must be a first and a last date, as ('1982', '2011'); got {span!r}"
        )
    own = _codes(steps)
    first, last = (own[-k] if x is None else _day_span(x)[k] for k, x in enumerate(ends))
    if first > last:
        raise ValueError(f"{what} must run forwards; got {span!r}")
    rows = slice(*np.searchsorted(own, [first, last + 1]).tolist())
    # Files often lack a day or two at an end, and some months have 28 days.
    if first < own[0] - 7 or last > own[-1] + 7 or rows.start == rows.stop:
        raise ValueError(
            f"{what} {span!r} reaches outside the record, which has {steps.describe()}. Choose "
            "years within it."
        )
    return rows


def _codes(steps: Timeline) -> Array:
    """Counting 31 days to each month."""
    return np.asarray(31 * steps.months + steps.labels.dt.day.values - 1)


def _day_span(label: Any) -> tuple[int, int]:
    """The codes of the first and the last day of a date, whole or partial."""
    first, last = month_span(label)
    text = str(label).strip()
    found = re.match(r"\d{4}(?:[-/]\d\d?[-/]|\d\d(?=\d\d$))(\d\d?)", text)
    if found is None and re.search("[A-Za-z]{3}", text) and len(re.findall(r"\d+", text)) > 1:
        found = re.match(r"(\d+)", str(pd.to_datetime(text).day))
    days = (int(found[1]),) * 2 if found else (1, 31)
    if not 1 <= days[0] <= 31:
        raise ValueError(f"cannot read {text!r} as a date; write it as '2016-02-15'")
    return 31 * first + days[0] - 1, 31 * last + days[1] - 1


def _dates(codes: Array, like: Any) -> Array:
    """Those that the calendar has, of the type and at the hour of the date `like`."""
    month, day = np.divmod(codes, 31)
    if isinstance(like, np.datetime64):
        first = (month - 12 * 1970).astype("M8[M]")
        days = first.astype("M8[D]") + day
        fits = ((month >= 1678 * 12) & (month < 2262 * 12)).all()
        hour = like - like.astype("M8[D]")
        return np.asarray(
            days[days.astype("M8[M]") == first] + (hour if fits else hour.astype("m8[s]"))
        )
    dates = []
    for own, number in zip(month.tolist(), day.tolist(), strict=True):
        with contextlib.suppress(ValueError):
            dates.append(like.replace(year=own // 12, month=own % 12 + 1, day=number + 1))
    return np.array(dates, object)
