"""Numbering days so that all years and calendars agree, and selecting spans of days."""

import contextlib
from typing import Any

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain.time.dates import Dates, day_spans
from xvae_xr.domain.time.selection import date_objects, with_dates
from xvae_xr.domain.time.timeline import Timeline

YEAR = 366
LEAP_DAY = 59
_FIRSTS = np.cumsum([0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])
_SLACK = 7  # days: files often lack a day or two at an end, and some months have only 28


def day_of_year(steps: Timeline) -> Array:
    """Number each step's day from 0, as in a leap year. A 30 February counts as the 29th."""
    month = steps.months % 12
    day = _FIRSTS[month] + steps.day - 1
    return np.minimum(day, _FIRSTS[month + 1] - 1)


def day_numbers(steps: Timeline) -> Array:
    """Count the whole days from 1970 to each step, in the steps' calendar."""
    return Dates.of(steps.labels.values).stamps.astype("M8[D]").astype(np.int64)


def days_named(record: Timeline, time: Any) -> Timeline:
    """Return the days that `time` names, in or beyond a daily record, in the months it covers."""
    if time is None:
        return record
    spans = day_spans(time, *_day_codes(record)[[0, -1]])
    codes = np.array([code for first, last in spans for code in range(first, last + 1)], int)
    months = np.unique(record.months % 12)
    stamp = date_objects(record)[0]
    dates = []
    for code in codes[np.isin(codes // 31 % 12, months)].tolist():
        month, day = divmod(code, 31)
        with contextlib.suppress(ValueError):  # the calendar lacks that day
            dates.append(stamp.replace(year=month // 12, month=month % 12 + 1, day=day + 1))
    if not dates:
        raise ValueError(
            f"time={time!r} names no day that the record could have. A slice must run forwards, "
            f"and the record covers the calendar months {(months + 1).tolist()}."
        )
    return with_dates(record, dates[:: time.step] if isinstance(time, slice) else dates)


def rows_between(steps: Timeline, span: Any, what: str) -> slice:
    """Return the rows from a first to a last date, whole or partial, both within the record."""
    ends = (span.start, span.stop) if isinstance(span, slice) else span
    if np.ndim(ends) != 1 or len(ends) != 2:
        raise ValueError(
            f"{what} must be a first and a last date, as ('1982', '2011'); got {span!r}"
        )
    codes = _day_codes(steps)
    first, last = day_spans(slice(*ends), codes[0], codes[-1])[0]
    if first > last:
        raise ValueError(f"{what} must run forwards; got {span!r}")
    rows = slice(*np.searchsorted(codes, [first, last + 1]).tolist())
    if first < codes[0] - _SLACK or last > codes[-1] + _SLACK or rows.start == rows.stop:
        raise ValueError(
            f"{what} {span!r} reaches outside the record, which has {steps.describe()}. Choose "
            "years within it."
        )
    return rows


def _day_codes(steps: Timeline) -> Array:
    """Number each step's day as `day_span` does, with 31 days to each month."""
    return 31 * steps.months + steps.day - 1
