"""A column's dates and times of day.

`domain.time.written` reads the dates. This module adds what only a table has: row numbers in
errors, clocks in cells of their own, and the serial numbers of spreadsheets and loggers.
"""

import contextlib
import re

import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr.domain.time.dates import Dates, counted_dates, month_starts
from xvae_xr.domain.time.written import DayOrMonthFirst, NoDate, written_dates
from xvae_xr.tables.cells.kinds import CLOCK
from xvae_xr.tables.columns.column import Column
from xvae_xr.tables.months import in_english

_MJD_ORIGIN = "1858-11-17"
_CALENDAR = re.compile(r"(.* since [^(,;]*?)\W+(?:calendar\W*)?(36[056]_day|noleap|all_leap)\W*")
_OFFSET = re.compile(r"(?i)(?:Z|UTC|GMT)?\s*(?:([-+])(\d\d?):?(\d\d)?)?")
_ROUNDING_OF_DAYS = 4.4  # seconds: half of the fourth decimal of a day is 4.32


def dates_of(
    column: Column, time_of_day: Array | None, origin: str, dayfirst: bool | None
) -> Dates:
    """Read each row's date, parsing each distinct cell once. Serial numbers count from `origin`."""
    if column.numeric:
        if (blank := np.isnan(column.values)).any():
            raise column.no_time(blank)
        labels, codes = np.unique(column.values, return_inverse=True)
    else:
        labels = np.array(in_english(column.values.categories.tolist()), object)
        codes = column.values.codes
    clocks = None if time_of_day is None else (codes, time_of_day)
    try:
        dates = _counted(labels, column.units) or written_dates(
            column.text, labels, dayfirst, clocks
        )
    except DayOrMonthFirst as error:
        raise ValueError(
            f"{column.text!r} holds dates such as {labels[error.position]}, which may have the day "
            "or the month first. Pass dayfirst=True or dayfirst=False."
        ) from None
    except NoDate as error:
        raise column.no_time(codes == error.position) from None
    if dates is None and not column.numeric:
        raise column.no_time(codes == 0)
    return (dates or _from_serials(column.text, labels, origin)).take(codes)


def _counted(labels: Array, units: str | None) -> Dates | None:
    """Decode numbers whose units are such as "days since 2000-01-01, noleap"; else return None."""
    stated = _CALENDAR.fullmatch(units or "")
    attrs = {"units": stated[1], "calendar": stated[2]} if stated else {"units": units}
    with contextlib.suppress(OverflowError):
        dates = counted_dates(labels, attrs)
        if dates is not None and (stated or dates.dtype.kind == "M"):
            return Dates.of(dates)
    return None


def _from_serials(name: str, numbers: Array, origin: str) -> Dates:
    """Read sorted numbers as years, as days since `origin`, or as Unix time, by their size."""
    low = numbers[0]
    high = numbers[-1]
    if low >= 1 and 999 < high < 3000 and not np.ptp(numbers % 1):
        return Dates.of(month_starts(numbers // 1))
    if 3000 <= low <= high < 110_000:  # 1908 to 2201
        origin = _MJD_ORIGIN if re.search(r"(?i)\bmjd\b|modified jul", name) else origin
        return Dates.of(np.datetime64(origin) + days_as_time(numbers))
    for unit, per_second in (("s", 1), ("ms", 1000)):
        if 1e8 <= low / per_second <= high / per_second < 5e9:  # 1973 to 2128
            return Dates.of(numbers.round().astype(f"M8[{unit}]"))
    raise ValueError(
        f"{name!r} holds numbers from {low:.10g} to {high:.10g}, which are no dates. Name "
        "another column with time=, or head this one as in 'time (days since 2000-01-01)'."
    )


def days_as_time(days: Array) -> Array:
    """Convert days to seconds, or to whole minutes if all lie within rounding of one."""
    seconds = days * 86_400
    minutes = 60 * np.round(seconds / 60)
    on_minutes = np.abs(seconds - minutes).max() < _ROUNDING_OF_DAYS
    on_minutes &= len(np.unique(minutes)) == len(np.unique(seconds))
    return (minutes if on_minutes else np.round(seconds)).astype("m8[s]")


def times_of_day(column: Column) -> tuple[Array, pd.Categorical]:
    """Return each row's time since midnight, and the time zone that is written after it."""
    clocks = column.values if column.clocks is None else column.clocks
    seconds = np.zeros(len(clocks.categories))
    zones = [""] * len(seconds)
    for code, text in enumerate(clocks.categories):
        if not text.strip("-:"):
            continue
        if not (match := CLOCK.fullmatch(text)):
            raise column.no_time(clocks.codes == code, text)
        *parts, half, zones[code] = match.groups("")
        hour, minute, second = (float(part.replace(",", ".") or 0) for part in parts)
        if minute > 59 or second > 60 or hour + minute / 60 > (13 if half else 24):
            raise column.no_time(clocks.codes == code, text)
        if half:
            hour = hour % 12 + 12 * (half in "pP")
        seconds[code] = 3600 * hour + 60 * minute + second
    times = np.round(seconds * 1e6).astype("m8[us]")
    return times[clocks.codes], pd.Categorical(zones)[clocks.codes]


def offset_of(zone: str) -> float:
    """Return the hours by which a zone such as "+10:00" or "Z" is ahead of UTC; else NaN."""
    match = _OFFSET.fullmatch(zone.strip())
    if match is None or not match[0]:
        return np.nan
    return (int(match[2] or 0) + int(match[3] or 0) / 60) * (-1 if match[1] == "-" else 1)
