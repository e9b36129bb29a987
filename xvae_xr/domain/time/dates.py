"""Dates as people and programs write them."""

import datetime
import re
from collections.abc import Mapping
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain.time.lengths import in_days

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?|\d{4}/\d\d/\d\d")
_OTHER_TEXT = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([T ].*)?|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}-?Q\d|"
    r"(?=.*\d{2})[\d\s,/.:-]*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\d\s,/.:-]*",
    re.IGNORECASE,
)
_SHORT_YEAR = r"^((?:\d\d?[-/.]\d\d?|[^:]*[A-Za-z]{3}[^:]*?)[-/.,\s]+)(\d\d)((?:[T\s]+\d\d?:.*)?)$"
_DIGITS = {6: "%Y%m", 7: "%Y%j", 8: "%Y%m%d", 10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}
_MOST_STRAYS = 5  # at each end
_CALENDARS = {"360": "360_day", "365": "noleap", "366": "all_leap"}


class NoDate(ValueError):
    """One label among written dates is none."""

    def __init__(self, message: str, place: int = 0) -> None:
        super().__init__(message)
        self.place = place


class DayOrMonthFirst(NoDate):
    """Written dates could have either order."""


def typed_dates(index: pd.Index) -> pd.Index | None:
    """Date objects, periods and dates in a time zone as plain dates; None for anything else.

    Local clock time is kept, since that is what a day or a month means to the user.
    """
    if index.dtype == object and len(index):
        if isinstance(index[0], pd.Period):
            index = pd.PeriodIndex(index)
        elif isinstance(index[0], datetime.date | np.datetime64):
            return _apart(
                pd.DatetimeIndex([pd.Timestamp(x).tz_localize(None) for x in index]), index
            )
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if isinstance(index.dtype, pd.IntervalDtype) and index.dtype.subtype.kind == "M":
        return index.mid.tz_localize(None)
    return _apart(index.tz_localize(None), index) if getattr(index, "tz", None) else None


def _apart(local: pd.Index, original: pd.Index) -> pd.Index:
    """The hour that comes twice when clocks go back gets a second more the second time."""
    return local + pd.to_timedelta(1 * (local.duplicated() & ~original.duplicated()), "s")


def counted_dates(values: Array, attrs: Mapping[Any, Any]) -> Array | None:
    """Numbers whose units are "days since", "months since" or the like, as dates."""
    found = re.fullmatch(r"\s*(\w+)\s+since\s+(.+)", str(attrs.get("units")), re.IGNORECASE)
    if found is None or values.dtype.kind not in "iuf":
        return None
    calendar = str(attrs.get("calendar", "standard")).lower()
    calendar = _CALENDARS.get(calendar, calendar)
    unit = found[1].lower()
    if months := 12 * ("year" in unit) + (
        "month" in unit
    ):  # calendar months, whatever their length
        origin = cftime.num2date(0, f"days since {found[2]}", calendar)
        whole, part = np.divmod(np.round(values.ravel().astype(float) * months, 4), 1)
        year, month = np.divmod(12 * origin.year + origin.month - 1 + whole.astype(int), 12)
        firsts = [
            origin.replace(year=y, month=m + 1, day=1) for y, m in zip(year, month, strict=True)
        ]
        length = np.array([date.daysinmonth for date in firsts])
        days = cftime.date2num(firsts, "days since 1970-01-01", calendar)
        values = (days + np.minimum(origin.day, length) - 1 + part * length).reshape(values.shape)
    units = "days since 1970-01-01" if months else f"{unit} since {found[2]}"
    raw = xr.Variable(
        [f"d{k}" for k in range(values.ndim)], values, {"units": units, "calendar": calendar}
    )
    return xr.coders.CFDatetimeCoder().decode(raw).values


def written_dates(name: str, labels: Array, dayfirst: bool | None = None) -> Array | None:
    """Labels such as "1982-01-31", "Jan 1982", 19820131 or 1982.04 as dates; else None."""
    if labels.dtype.kind in "iuf":
        return _numbers(name, labels)
    if labels.dtype.kind not in "USO" or not isinstance(labels[0], str | bytes):
        return None
    text = pd.Index(labels.astype(str)).str.strip()
    if text.str.fullmatch(r"\d+(\.\d+)?").all():
        return _numbers(name, text.to_numpy(float))
    if _ISO.fullmatch(text[0]):
        local = text.str.replace(
            r"(?<=\d)([T ][\d:.]+?) ?(Z|UTC|[+-]\d\d:?\d\d)$", r"\1", regex=True
        )
        dates = _all_valid(name, text, pd.to_datetime(local, format="ISO8601", errors="coerce"))
        return np.asarray(_apart(pd.Index(dates), text))
    return _other_text(name, text, dayfirst) if looks_like_a_date(text[0]) else None


def looks_like_a_date(text: str) -> bool:
    """Whether this is written as dates are, and not as a plain number."""
    return bool(_ISO.fullmatch(text) or _OTHER_TEXT.fullmatch(text))


def _other_text(name: str, text: pd.Index, dayfirst: bool | None) -> Array:
    text = text.str.replace(r"(?<=[A-Za-z]{3})\.", "", regex=True)
    text = _with_centuries(
        name, text.str.replace(r"(?<=\d)(?=[A-Za-z]{3})|(?<=[A-Za-z]{3})(?=\d)", " ", regex=True)
    )
    numeric = text.str.extract(r"^(\d\d?)[-/.](\d\d?)[-/.]\d+(?:[T ].*)?$").astype(float)
    first = pd.Index(numeric[0])
    second = pd.Index(numeric[1])
    if np.isnan(first[0]):  # pandas would guess the order of each later one on its own
        dates = pd.to_datetime(text, format="mixed", errors="coerce")
        return _all_valid(name, text, dates.where(first.isna()))
    if dayfirst is None and max(first.max(), second.max()) <= 12 and (first != second).any():
        place = int(np.argmax(first != second))
        raise DayOrMonthFirst(
            f"{name!r} holds dates such as {text[place]}, which may have the day or "
            "the month first. Convert them with pandas.to_datetime(..., dayfirst=...).",
            place,
        )
    if dayfirst is None:
        dayfirst = (first > 12).sum() > (second > 12).sum()
    dates = pd.to_datetime(text, format="mixed", dayfirst=dayfirst, errors="coerce")
    return _all_valid(name, text, dates.where(dates.day == (first if dayfirst else second)))


def _with_centuries(name: str, text: pd.Index) -> pd.Index:
    parts = text.str.extract(_SHORT_YEAR)
    if parts[1].hasnans or text.str.contains(r"\d{4}").any():
        return text
    years = full_years(name, parts[1].to_numpy(int), text[0])
    return pd.Index(parts[0] + years.astype(str) + parts[2])


def full_years(name: str, years: Array, example: str) -> Array:
    """Put years of two digits in the centuries that keep them together and end before 2070."""
    own = np.unique(years)
    last = own[np.diff(own, append=own[0] + 100).argmax()]
    years = last + (2000 if last < 70 else 1900) - (last - years) % 100
    warn(
        f"{name!r} holds years of two digits, as in {example}. They are taken as {years.min()} to "
        f"{years.max()}. If that is wrong, write the years in full."
    )
    return years


def strays(dates: Array) -> Array:
    """Find the few of these sorted dates that lie decades or centuries from the rest."""
    few = min(_MOST_STRAYS, len(dates) // 10)
    if not few:
        return np.empty(0, int)
    ends = np.r_[: few + 1, len(dates) - few - 1 : len(dates)]
    own = dates[ends].astype("M8[s]") if dates.dtype.kind == "M" else dates[ends]
    years = in_days(own - own[few]) / 365.25  # nanoseconds would overflow after 292 years
    span = years[few + 1]
    return np.asarray(ends[np.maximum(-years, years - span) > min(max(2 * span, 30), 200)])


def _numbers(name: str, labels: Array) -> Array | None:
    if not np.isfinite(labels).all():
        return None
    low = float(labels.min())
    high = float(labels.max())
    if low >= 1000 and high < 3000:
        months = np.round(100 * (labels.astype(float) % 1), 1)
        if np.isin(months, np.arange(1, 13)).all() and np.ptp(months) and np.ptp(labels) > 0.5:
            return _numbers(name, np.round(100 * labels.astype(float)))  # 1990.01 to 1990.12
        return _decimal_years(labels.astype(float))
    digits = len(str(int(low)))
    if (
        digits not in _DIGITS
        or not 1000 <= low / 10 ** (digits - 4) <= high / 10 ** (digits - 4) < 3000
    ):
        return None
    text = pd.Index(labels.astype(np.int64).astype(str))
    dates = pd.to_datetime(text, format=_DIGITS[digits], errors="coerce")
    if dates.isna().mean() > 0.05:  # numbers of some other sort
        return None
    hours = np.round(24 * (labels % 1)) if digits in (7, 8) else np.zeros(len(labels))
    return _all_valid(name, text, dates + pd.to_timedelta(hours, "h"))


def _decimal_years(years: Array) -> Array | None:
    """Steps shorter than a year. Rounding may have put each a little before its day or month."""
    gaps = np.diff(np.unique(years))
    if not len(gaps) or (step := np.median(gaps)) > 0.75:
        return None
    if step > 0.07:
        return np.asarray(
            (np.floor(12 * years + 0.12) - 12 * 1970).astype("datetime64[M]"), "M8[s]"
        )
    start, end = (
        (np.floor(years) - 1970 + k).astype("datetime64[Y]").astype("M8[s]") for k in (0, 1)
    )
    seconds = years % 1 * (end - start).astype(float)
    if step > 0.8 / 365:
        days = start + (np.floor(seconds / 86400 + 0.25) * 86400).astype("m8[s]")
        if len(np.unique(days)) == len(np.unique(years)):
            return np.asarray(days)
    return np.asarray(start + (60 * np.round(seconds / 60)).astype("m8[s]"))


def _all_valid(name: str, text: pd.Index, dates: pd.Index) -> Array:
    if dates.hasnans:
        raise NoDate(
            f"{name!r} holds written dates, but {text[dates.isna()][0]} is none in the standard "
            "calendar. Replace them, for example with xarray.date_range(..., calendar=...).",
            int(dates.isna().argmax()),
        )
    return np.asarray(dates.values)


def month_span(label: Any) -> tuple[int, int]:
    """The first and last month of a date, or of a partial one such as "2016" or "Feb 2016"."""
    text = str(label).strip()
    if re.search("[A-Za-z]{3}", text) and re.search(r"\d{4}", text):
        date = pd.to_datetime(text, errors="coerce")
        text = text if pd.isna(date) else f"{date:%Y-%m}"
    found = re.fullmatch(r"(\d{4})(?:[-/]?(\d{1,2})(?:[-/T ].*|\d\d)?)?", text)
    if found is None or not 1 <= int(found[2] or 1) <= 12:
        raise ValueError(f"cannot read {text!r} as a date; write it as '2016-02' or '2016'")
    year = 12 * int(found[1])
    return year + int(found[2] or 1) - 1, year + int(found[2] or 12) - 1
