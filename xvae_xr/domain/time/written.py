"""Dates as people write them, in text or in digits, whether on an axis or in a table's column."""

import re

import numpy as np
import pandas as pd

from xvae_xr._util import Array, warn
from xvae_xr.domain.time.dates import (
    Dates,
    dates_of_parts,
    dates_of_year_days,
    month_starts,
    repeated_hour_offsets,
)

_ISO = re.compile(r"\d{4}-\d\d(-\d\d([T ].*)?)?|\d{4}/\d\d/\d\d")
_OTHER_TEXT = re.compile(
    r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}([T ].*)?|\d{4}[-/]\d\d?|\d\d?[-/]\d{4}|\d{4}-?Q\d|"
    r"(?=.*\d{2})[\d\s,/.:-]*(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\d\s,/.:-]*",
    re.IGNORECASE,
)
_ZONE = r"(?<=\d)([T ][\d:.]+?) ?(Z|UTC|[+-]\d\d:?\d\d)$"
_THREE_NUMBERS = r"^(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})((?:[T ]+\d.*)?)$"
_SHORT_YEAR = r"^([^:]*[A-Za-z]{3}[^:]*?[-/.,\s]+)(\d\d)((?:[T\s]+\d\d?:.*)?)$"
_MOST_MISTYPED = 0.05  # of numbers that spell no date, beyond which they are of some other sort
# For each row of a table: the position of its date among the labels, and its time of day.
RowClocks = tuple[Array, Array]


class NoDate(ValueError):
    """The label at `position` among written dates is not a date."""

    def __init__(self, message: str, position: int = 0) -> None:
        super().__init__(message)
        self.position = position


class DayOrMonthFirst(NoDate):
    """Written dates could have either the day or the month first."""


def looks_like_a_date(text: str) -> bool:
    """Tell whether a text is written as dates are, and not as a plain number."""
    return bool(_ISO.fullmatch(text) or _OTHER_TEXT.fullmatch(text))


def written_dates(
    name: str, labels: Array, dayfirst: bool | None = None, clocks: RowClocks | None = None
) -> Dates | None:
    """Read labels such as "1982-01-31", "Jan 1982", 19820131 or 1982.04 as dates in local time.

    Return None if they are not meant as dates, and raise `NoDate` if only some of them are.
    Where the dates leave the order of day and month open, `dayfirst` or the `clocks` settle it.
    """
    if labels.dtype.kind in "iuf":
        return _from_numbers(name, labels.astype(float))
    if not isinstance(labels[0], str | bytes):
        return None
    texts = pd.Index(labels.astype(str)).str.strip()
    if texts.str.fullmatch(r"\d+(\.\d+)?").all():
        return _from_numbers(name, texts.to_numpy(float))
    if not looks_like_a_date(texts[0]):
        return None
    local = texts.str.replace(_ZONE, r"\1", regex=True)
    # pandas would guess the order of day and month for each such label separately.
    short_start = local.str.match(r"\d{1,3}[-/.]\d\d?[-/.]\d")
    _refuse_invalid(name, labels, short_start != short_start[0])
    parts = local.str.extract(_THREE_NUMBERS)
    if short_start[0] or not parts[0].hasnans:
        _refuse_invalid(name, labels, parts[0].isna())
        dates = _from_three_numbers(name, texts, parts, dayfirst, clocks)
    else:
        dates = _from_other_text(name, local)
    _refuse_invalid(name, labels, dates.invalid)
    return dates.shifted(repeated_hour_offsets(local, texts))


def full_years(name: str, years: Array, example: str) -> Array:
    """Put two-digit years in the centuries that keep them together and end before 2070.

    Years that would then end in the future are refused, as they may be a century earlier.
    """
    distinct = np.unique(years)
    last = distinct[np.diff(distinct, append=distinct[0] + 100).argmax()]
    years = last + (2000 if last < 70 else 1900) - (last - years) % 100
    cause = f"{name!r} holds years of two digits, as in {example}"
    span = f"{years.min()} to {years.max()}"
    if years.max() > pd.Timestamp.now().year:
        raise ValueError(f"{cause}, which may be {span} or a century earlier. Write them in full.")
    warn(f"{cause}. They are taken as {span}. If that is wrong, write the years in full.")
    return years


def _refuse_invalid(name: str, labels: Array, invalid: Array) -> None:
    """Raise `NoDate` for the first label that is marked as invalid, if any is."""
    if invalid.any():
        position = int(invalid.argmax())
        raise NoDate(
            f"{name!r} holds written dates, but {labels[position]} is none in the standard "
            "calendar. Replace them, for example with xarray.date_range(..., calendar=...).",
            position,
        )


def _from_three_numbers(
    name: str, texts: pd.Index, parts: pd.DataFrame, dayfirst: bool | None, clocks: RowClocks | None
) -> Dates:
    """Read dates such as 31.01.1982 in any order; `parts` has three numbers and a time of day."""
    numbers = parts[[0, 1, 2]].to_numpy(int).T
    first, second, _ = numbers
    year_first = len(parts[0][0]) > 2 or (
        dayfirst is None and _short_year_comes_first(numbers, clocks)
    )
    if numbers[:2].max() > 12:
        dayfirst = (first > 12).sum() > (second > 12).sum()
    elif dayfirst is None and clocks is not None:
        dayfirst = _day_comes_first_at_midnight(numbers[:2], *clocks)
    if not year_first and dayfirst is None and (first != second).any():
        position = int(np.argmax(first != second))
        raise DayOrMonthFirst(
            f"{name!r} holds dates such as {texts[position]}, which may have the day or "
            "the month first. Convert them with pandas.to_datetime(..., dayfirst=...).",
            position,
        )
    # The places of the year, the month and the day.
    order = [0, 1, 2] if year_first else [2, 1, 0] if dayfirst else [2, 0, 1]
    year, month, day = numbers[order]
    if (short := parts[order[0]].str.len() <= 2).any():
        year[short] = full_years(name, year[short], texts[short.argmax()])
    form = "ISO8601" if _ISO.fullmatch(texts[0]) else "mixed"
    times = pd.to_datetime("1970-01-01" + parts[3], format=form, errors="coerce")
    return dates_of_parts(year, month, day).shifted(times.values.astype("M8[us]").view("m8[us]"))


def _short_year_comes_first(numbers: Array, clocks: RowClocks | None) -> bool:
    """Tell whether dates such as 22.06.03 end in the day, which changes from date to date.

    The year changes as often in annual values, but it never starts again nor has times of day.
    """
    _, second, third = numbers
    if second.max() > 12 or not 1 <= third.min() <= third.max() <= 31:
        return False
    changes = np.count_nonzero(np.diff(numbers), axis=1)
    starts_again = len(third) > 2 and np.ptp(np.sign(np.diff(third))) > 1
    timed = clocks is not None and len(pd.unique(clocks[1])) > 2
    return bool(changes[2] > 2 * changes[:2].max() and (timed or starts_again))


def _day_comes_first_at_midnight(pairs: Array, codes: Array, time_of_day: Array) -> bool | None:
    """Tell the day from the month by the part that moves on when readings run through midnight."""
    intervals = np.diff(time_of_day) % np.timedelta64(1, "D")
    same_date = np.diff(codes) == 0
    if same_date.all() or same_date.sum() < 3 * (~same_date).sum():
        return None
    midnights = ~same_date & (intervals == np.median(intervals[same_date]))
    moves = set(zip(*np.diff(pairs[:, codes])[:, midnights], strict=True))
    if moves not in ({(1, 0)}, {(0, 1)}):
        return None
    return moves == {(1, 0)}


def _from_other_text(name: str, texts: pd.Index) -> Dates:
    """Read dates with named months, and partial dates such as 1982-01, with NaT for any other."""
    if _ISO.fullmatch(texts[0]):
        return Dates.of(pd.to_datetime(texts, format="ISO8601", errors="coerce").values)
    texts = texts.str.replace(r"(?<=[A-Za-z]{3})\.", "", regex=True)
    texts = texts.str.replace(r"(?<=\d)(?=[A-Za-z]{3})|(?<=[A-Za-z]{3})(?=\d)", " ", regex=True)
    parts = texts.str.extract(_SHORT_YEAR)
    if not parts[1].hasnans and not texts.str.contains(r"\d{4}").any():
        years = full_years(name, parts[1].to_numpy(int), texts[0])
        texts = pd.Index(parts[0] + years.astype(str) + parts[2])
    dates = pd.to_datetime(texts, format="mixed", errors="coerce")
    if (yearless := dates.year < 100).any() and len(texts[0]) < 8:
        raise ValueError(f"{name!r} holds {texts[yearless][0]!r}. Write its years in full.")
    return Dates.of(dates.values)


def _from_numbers(name: str, numbers: Array) -> Dates | None:
    """Read decimal years, or numbers whose digits spell a date; return None for other numbers."""
    if not (np.isfinite(numbers) & (numbers > 100)).all():
        return None
    if dates := _from_yymmdd(name, numbers):
        return dates
    if not 1000 <= numbers.min() <= numbers.max() < 3000:
        return _from_digits(name, numbers)
    months = np.round(100 * (numbers % 1), 1)
    if np.isin(months, np.arange(1, 13)).all() and np.ptp(months) and np.ptp(numbers // 1):
        return _from_digits(name, np.round(100 * numbers))  # 1990.01 to 1990.12
    return _from_decimal_years(numbers)


def _from_yymmdd(name: str, numbers: Array) -> Dates | None:
    """Read YYMMDD, if the name says so or serial numbers could hardly all spell dates by chance."""
    if numbers.max() >= 10**6 or (numbers % 1).any():
        return None
    year, month, day = numbers.astype(int) // [[10_000], [100], [1]] % 100
    evident = len(numbers) > 12 and np.ptp(numbers) > 70 and day.max() > 12
    if not (evident or "yymmdd" in name.lower()):
        return None
    if dates_of_parts(2000 + year, month, day).invalid.any():
        return None
    dates = dates_of_parts(full_years(name, year, f"{numbers.min():06.0f}"), month, day)
    return None if dates.invalid.any() else dates


def _from_digits(name: str, numbers: Array) -> Dates | None:
    """Read YYYYMM, YYYYDDD, or YYYYMMDD with any of HH, MM and SS or with a fraction of a day."""
    digits = len(str(int(numbers.min())))
    if digits not in (6, 7, 8, 10, 12, 14) or numbers.max() >= 3000 * 10 ** (digits - 4):
        return None
    whole = numbers.astype(np.int64)
    year, rest = np.divmod(whole, 10 ** (digits - 4))
    if digits == 7:
        dates = dates_of_year_days(year, rest)
    else:
        pairs = rest * 10 ** (14 - digits) // 100 ** np.arange(4, -1, -1)[:, None] % 100
        month, day, hour, minute, second = pairs
        valid_clock = (hour < 24) & (minute < 60) & (second <= 60)
        dates = dates_of_parts(year, month * valid_clock, day + (digits == 6))
        dates = dates.shifted((3600 * hour + 60 * minute + second).astype("m8[s]"))
    if dates.invalid.mean() > _MOST_MISTYPED:
        return None
    _refuse_invalid(name, whole, dates.invalid)
    hours = np.round(24 * (numbers % 1)) * (digits in (7, 8))
    return dates.shifted(hours.astype("m8[h]"))


def _from_decimal_years(years: Array) -> Dates | None:
    """Read decimal years at steps shorter than a year, as months, days or minutes.

    Rounding may have put a value a little before the start of its month or day, so each is
    moved on by a small part of a step before it is truncated.
    """
    distinct = np.unique(years)
    if len(distinct) < 2 or (step := np.median(np.diff(distinct))) > 0.75:
        return None
    if step > 0.07:  # a month is 0.083 years
        return Dates.of(month_starts(0, np.floor(12 * years + 0.12) + 1))
    start = month_starts(years // 1)
    days = years % 1 * (month_starts(years // 1 + 1) - start).astype(float)
    dates = start + np.floor(days + 0.25).astype("m8[D]")
    if step > 0.8 / 365 and len(np.unique(dates)) == len(distinct):
        return Dates.of(dates)
    return Dates.of(start + np.round(1440 * days).astype("m8[m]"))
