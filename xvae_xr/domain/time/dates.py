"""Dates in any calendar: from date objects, from counts since an origin, and from their parts."""

import datetime
import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array

STANDARD = "standard"
_MICROSECONDS_SINCE_1970 = "microseconds since 1970-01-01"
_NO_DATE = np.datetime64("NaT", "us")
_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap"}
_MONTH_LENGTHS = {
    "360_day": np.full(12, 30),
    "all_leap": np.array([31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31]),
}
_PARTIAL_DATE = re.compile(r"(\d{4})(?:[-/]?(\d\d?)(?:(?:[-/]|(?=\d\d$))(\d\d?))?(?:[-/T ].*)?)?")


class Dates(NamedTuple):
    """Dates of any calendar, held as NumPy datetimes so that they sort and subtract quickly.

    In a model's calendar the `stamps` only count the time since 1970, until they are `decoded`.
    """

    stamps: Array
    calendar: str = STANDARD

    @classmethod
    def of(cls, dates: Array) -> "Dates":
        """Convert an array of NumPy or cftime dates."""
        if dates.dtype.kind == "M":
            return cls(dates.astype("M8[us]"))
        microseconds = cftime.date2num(dates, _MICROSECONDS_SINCE_1970)
        return cls(microseconds.astype("M8[us]"), dates[0].calendar)

    @property
    def invalid(self) -> Array:
        """Mark the entries that are no date."""
        return np.isnat(self.stamps)

    def take(self, rows: Any) -> "Dates":
        """Select the dates at the given positions."""
        return Dates(self.stamps[rows], self.calendar)

    def shifted(self, offsets: Any) -> "Dates":
        """Add time differences to the dates."""
        return Dates(self.stamps + offsets, self.calendar)

    def decoded(self) -> Array:
        """Return the NumPy or cftime dates that xarray uses for this calendar."""
        stamps = self.stamps
        if self.calendar != STANDARD:
            return cftime.num2date(stamps.astype(int), _MICROSECONDS_SINCE_1970, self.calendar)
        return stamps.astype("M8[ns]") if fits_nanoseconds(stamps) else stamps

    def text(self, row: int) -> str:
        """Write one date with its time of day, for a message."""
        return str(self.take([row]).decoded()[0]).replace("T", " ")[:19]


def fits_nanoseconds(stamps: Array) -> bool:
    """Tell whether NumPy dates all lie in the years that `datetime64[ns]` can hold."""
    return bool(((stamps >= np.datetime64("1678")) & (stamps < np.datetime64("2262"))).all())


def month_starts(year: Any, month: Any = 1) -> Array:
    """Return the first day of each year and month. Month 13 is the next year's January."""
    return np.asarray(12 * (year - 1970) + month - 1).astype("M8[M]").astype("M8[D]")


def dates_of_parts(year: Array, month: Array, day: Array) -> Dates:
    """Build dates from whole years, months and days, with NaT where there is no such date.

    The calendar is the standard one, unless only the 360-day or the all-leap one has every date.
    """
    dates = month_starts(year, month) + (day - 1)
    in_range = (month >= 1) & (month <= 12) & (day >= 1)
    valid = in_range & (dates < month_starts(year, month + 1))
    years_with_february = np.unique(year[(month == 2) & (day == 28)])
    if in_range.all() and not valid.all() and len(years_with_february):
        for calendar, lengths in _MONTH_LENGTHS.items():
            # A mistyped day makes no calendar: a model has the extra days in every February.
            extended = np.isin(years_with_february, year[(month == 2) & (day == lengths[1])])
            evident = extended.mean() > 0.8 and (len(extended) > 1 or calendar == "360_day")
            if evident and (day <= lengths[month - 1]).all():
                starts = np.cumsum([0, *lengths])
                days = starts[-1] * (year - 1970) + starts[month - 1] + day - 1
                return Dates(days.astype("M8[D]").astype("M8[us]"), calendar)
    return Dates(np.where(valid, dates, _NO_DATE))


def dates_of_year_days(year: Array, day_of_year: Array) -> Dates:
    """Build dates from years and days of the year, with NaT where a year has no such day."""
    dates = month_starts(year) + (day_of_year - 1)
    return Dates(np.where((day_of_year >= 1) & (dates < month_starts(year + 1)), dates, _NO_DATE))


def typed_dates(index: pd.Index) -> pd.Index | None:
    """Convert date objects, periods or zoned dates to plain dates; return None for anything else.

    Local clock time is kept, since that is what a day or a month means to the user.
    """
    if index.inferred_type == "period":
        return pd.PeriodIndex(index).to_timestamp()
    if isinstance(index.dtype, pd.IntervalDtype) and index.dtype.subtype.kind == "M":
        return index.mid.tz_localize(None)
    if getattr(index, "tz", None):
        local = index.tz_localize(None)
    elif (
        index.dtype == object and len(index) and isinstance(index[0], datetime.date | np.datetime64)
    ):
        local = pd.DatetimeIndex([pd.Timestamp(date).tz_localize(None) for date in index])
    else:
        return None
    return local + repeated_hour_offsets(local, index)


def repeated_hour_offsets(local: pd.Index, zoned: pd.Index) -> Array:
    """Return one second for each time that repeats only because clocks went back, and else zero."""
    return (local.duplicated() & ~zoned.duplicated()).astype("m8[s]")


def counted_dates(counts: Array, attrs: Mapping[Any, Any]) -> Array | None:
    """Decode numbers whose units are "days since ..." or the like; return None for other units.

    Unlike in CF, "months since" and "years since" count calendar months, whatever their length.
    """
    match = re.fullmatch(r"\s*(\w+)\s+since\s+(.+)", str(attrs.get("units")), re.IGNORECASE)
    if match is None or counts.dtype.kind not in "iuf":
        return None
    calendar = str(attrs.get("calendar", STANDARD)).lower()
    calendar = _CALENDARS.get(calendar, calendar)
    unit = match[1].lower()
    units = f"{unit} since {match[2]}"
    flat = counts.ravel()
    if "year" in unit or "month" in unit:
        origin = cftime.num2date(0, f"days since {match[2]}", calendar)
        whole, fraction = np.divmod(
            np.round(flat.astype(float) * (12 if "year" in unit else 1), 4), 1
        )
        months = (12 * origin.year + origin.month - 1 + whole).astype(int)
        firsts = [origin.replace(year=m // 12, month=m % 12 + 1, day=1) for m in months]
        length = np.array([date.daysinmonth for date in firsts])
        units = "days since 1970-01-01"
        days = cftime.date2num(firsts, units, calendar)
        flat = days + np.minimum(origin.day, length) - 1 + fraction * length
    encoded = xr.Variable("time", flat, {"units": units, "calendar": calendar})
    return xr.coders.CFDatetimeCoder().decode(encoded).values.reshape(counts.shape)


def day_span(label: Any) -> tuple[int, int]:
    """Return the first and last day of a whole or partial date, such as "2016" or "Feb 2016".

    Days are counted from year 0 with 31 to each month, so the count holds in every calendar.
    """
    text = str(label).strip()
    if re.search("[A-Za-z]{3}", text) and re.search(r"\d{4}", text):
        date = pd.to_datetime(text, errors="coerce")
        form = "%Y-%m-%d" if re.search(r"\d\D+\d", text) else "%Y-%m"
        text = text if pd.isna(date) else date.strftime(form)
    match = _PARTIAL_DATE.fullmatch(text)
    if not (match and 1 <= int(match[2] or 1) <= 12 and 1 <= int(match[3] or 1) <= 31):
        raise ValueError(
            f"cannot read {text!r} as a date; write it as '2016-02-15', '2016-02' or '2016'"
        )
    year, month, day = match.groups()
    first = 31 * (12 * int(year) + int(month or 1) - 1) + int(day or 1) - 1
    last = 31 * (12 * int(year) + int(month or 12) - 1) + int(day or 31) - 1
    return first, last


def decimal_year(label: Any) -> float:
    """Return the time covariate at the first month of a whole or partial date."""
    return day_span(label)[0] // 31 / 12


def day_spans(time: Any, first: int = 0, last: int = 0) -> Array:
    """Return the (span, 2) first and last days, as in `day_span`, of a date, a list or a slice.

    An open slice runs from day `first` or to day `last`.
    """
    if isinstance(time, slice):
        first = first if time.start is None else day_span(time.start)[0]
        last = last if time.stop is None else day_span(time.stop)[1]
        return np.array([[first, last]])
    labels = time if isinstance(time, list | tuple) else np.ravel(np.asarray(time))
    return np.array([day_span(label) for label in labels], int).reshape(-1, 2)
