"""Dates and times of day as they are written in cells.

Dates are NumPy's. In a model's calendar they only count its days since 1970, until `dated`.
"""

import re
from typing import Any, NamedTuple

import cftime
import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr.domain.time.dates import (
    DayOrMonthFirst,
    NoDate,
    counted_dates,
    full_years,
    written_dates,
)
from xvae_xr.tables.cells.kinds import CLOCK
from xvae_xr.tables.months import in_english

STANDARD = "standard"
_SINCE = "microseconds since 1970-01-01"
_MJD_ORIGIN = "1858-11-17"
_SERIALS = (3000, 110_000)
_EPOCHS = {"s": (1e8, 5e9), "ms": (1e11, 5e12)}
_OFFSET = re.compile(r"(?:Z|UTC|GMT)?\s*(?:([-+])(\d\d?):?(\d\d)?)?", re.IGNORECASE)
_THREE_PARTS = r"^(\d{1,4})[-/.](\d\d?)[-/.](\d{1,4})$"
_MONTH_LENGTHS = {
    "360_day": [30] * 12,
    "all_leap": [31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31],
}


class Dates(NamedTuple):
    """A date for each row."""

    values: Array
    calendar: str = STANDARD


def no_time(name: str, row: int, text: Any) -> ValueError:
    """Make the error for one cell."""
    cause = f"holds {text!r}, which is no date or time like the others," if text else "has no time"
    return ValueError(f"row {row} {cause} under {name!r}. Mend that row, or delete it.")


def dated(stamps: Array, calendar: str) -> Array:
    """Give stamps as the dates that xarray takes for their calendar."""
    if calendar != STANDARD:
        return np.asarray(cftime.num2date(stamps.astype("M8[us]").astype(int), _SINCE, calendar))
    fits = np.datetime64("1678") < stamps.min() <= stamps.max() < np.datetime64("2262")
    return stamps.astype("M8[ns]") if fits else stamps


def dates_of_parts(year: Array, month: Array, day: Array) -> tuple[Dates, Array]:
    """Give the dates in a calendar that has them all, or mark those that the standard lacks."""
    first = (12 * (year - 1970) + month - 1).astype("M8[M]")
    dates = first.astype("M8[D]") + (day - 1)
    lacking = (dates.astype("M8[M]") != first) | (month < 1) | (month > 12)
    # A mistyped day or two make no calendar: a model has them in every February that it covers.
    ends = np.unique(year[(month == 2) & (day == 28)])
    for calendar, lengths in _MONTH_LENGTHS.items() if lacking.any() and len(ends) else ():
        starts = np.cumsum([0, *lengths])
        own = np.clip(month, 1, 12) - 1
        fits = (own == month - 1) & (day >= 1) & (day <= np.array(lengths)[own])
        always = np.isin(ends, year[(month == 2) & (day == lengths[1])]).mean() > 0.8
        if fits.all() and always and (len(ends) > 1 or calendar == "360_day"):
            days = starts[-1] * (year - 1970) + starts[own] + day - 1
            return Dates(days.astype("M8[D]").astype("M8[us]"), calendar), ~fits
    return Dates(dates.astype("M8[us]")), lacking


def dates_of_texts(
    name: str, texts: pd.Categorical, clock: Array | None, rows: Array, dayfirst: bool | None
) -> Dates:
    """Parse each different text once. The times of day on the `clock` may settle their order."""
    written = texts.categories.tolist()
    codes = texts.codes
    labels = pd.Index(in_english(written), object)
    parts = labels.str.extract(_THREE_PARTS).to_numpy(float)
    if np.isfinite(parts).all():
        first, second, third = parts.astype(int).T
        timed = clock is not None and len(np.unique(clock)) > 2
        if labels.str.match(r"\d{4}").all():
            found, lacking = dates_of_parts(first, second, third)
            if not lacking.any():
                return found._replace(values=found.values[codes])
        elif dayfirst is None and _year_comes_first(first, second, third, timed=timed):
            labels = pd.Index([f"{c}.{b}.{a:02}" for a, b, c in parts.astype(int)], object)
            dayfirst = True
        elif dayfirst is None and clock is not None:
            dayfirst = _order_by_midnights(first, second, codes, clock)
    try:
        if (dates := written_dates(name, labels.to_numpy(object), dayfirst)) is None:
            raise NoDate("")
    except DayOrMonthFirst as error:
        raise ValueError(
            f"{name!r} holds dates such as {written[error.place]}, which may have the day or the "
            "month first. Pass dayfirst=True or dayfirst=False."
        ) from None
    except NoDate as error:
        if np.isfinite(parts).all() and (third > 31).all():
            for month, day in ((second, first), (first, second)):
                if not (model := dates_of_parts(third, month, day))[1].any():
                    return model[0]._replace(values=model[0].values[codes])
        raise no_time(name, rows[np.argmax(codes == error.place)], written[error.place]) from None
    if (early := dates.astype("M8[Y]") < np.datetime64("0100")).any() and len(written[0]) < 7:
        raise ValueError(f"{name!r} holds {written[early.argmax()]!r}. Write its years in full.")
    return Dates(np.asarray(dates.astype("M8[us]")[codes]))


def _year_comes_first(first: Array, second: Array, third: Array, *, timed: bool) -> bool:
    """Tell 22.06.03 by its last part, which moves on from date to date as days do.

    Years move on too in annual values, but those never start again, nor are they `timed`.
    """
    if first.max() > 99 or second.max() > 12 or not 1 <= third.min() <= third.max() <= 31:
        return False
    changes = [np.count_nonzero(np.diff(part)) for part in (first, second, third)]
    again = np.ptp(np.sign(np.diff(third))) > 1 if len(third) > 2 else False
    return bool(changes[2] > 2 * max(changes[:2]) and (timed or again))


def _order_by_midnights(first: Array, second: Array, codes: Array, clock: Array) -> bool | None:
    """Readings that run on through midnight show which part of their date is the day."""
    steps = np.diff(clock) % np.timedelta64(1, "D")
    within = np.diff(codes) == 0
    across = np.flatnonzero(np.diff(codes))
    if within.sum() < 3 * len(across) or not len(across):
        return None
    across = across[steps[across] == np.median(steps[within])]
    moves = [part[codes[across + 1]] - part[codes[across]] for part in (first, second)]
    for dayfirst, (day, month) in ((True, moves), (False, moves[::-1])):
        if len(across) and (day == 1).all() and not month.any():
            return dayfirst
    return None


def dates_of_numbers(
    name: str, values: Array, units: str | None, rows: Array, origin: str
) -> Dates:
    """Read years, numbers that spell dates, days since a spreadsheet's `origin`, or Unix time."""
    if np.isnan(values).any():
        raise no_time(name, rows[np.isnan(values).argmax()], "")
    labels, codes = np.unique(values, return_inverse=True)
    low = labels[0]
    high = labels[-1]
    dates = None
    if (found := _spelt_out(name, labels) or _in_a_model_calendar(labels, units)) is not None:
        return found._replace(values=found.values[codes])
    origin = _MJD_ORIGIN if re.search(r"(?i)\bmjd\b|modified jul", name) else origin
    try:
        if max(-low, high) < 1e15:
            dates = counted_dates(labels, {"units": units})
            dates = written_dates(name, labels) if dates is None else dates
    except NoDate as error:
        row = rows[np.argmax(codes == error.place)]
        raise no_time(name, row, f"{labels[error.place]:.15g}") from None
    except OverflowError:
        pass
    if dates is None and low >= 1 and 999 < high < _SERIALS[0] and not np.ptp(labels % 1):
        dates = (np.floor(labels) - 1970).astype("M8[Y]")
    if dates is None and _SERIALS[0] <= low <= high < _SERIALS[1]:
        dates = np.datetime64(origin) + days_as_time(labels)
    for unit, (least, most) in _EPOCHS.items():
        if dates is None and least <= low <= high < most:
            dates = labels.round().astype(np.int64).astype(f"M8[{unit}]")
    if dates is None or dates.dtype.kind != "M":
        raise ValueError(
            f"{name!r} holds numbers from {low:.10g} to {high:.10g}, which are no dates. Name "
            "another column with time=, or head this one as in 'time (days since 2000-01-01)'."
        )
    return Dates(np.asarray(dates.astype("M8[us]")[codes]))


def _spelt_out(name: str, labels: Array) -> Dates | None:
    """Read YYYYMMDD, or YYMMDD where serial numbers could hardly all spell dates by chance."""
    low = labels[0]
    high = labels[-1]
    stated = "yymmdd" in name.lower()
    short = low > 100 and high < 1e6 and (stated or (len(labels) > 12 and high - low > 70))
    if (labels % 1).any() or not (short or 10_000_101 <= low <= high < 30_000_000):
        return None
    year, month, day = (
        x.astype(int) for x in (labels // 10_000, labels // 100 % 100, labels % 100)
    )
    if short and (
        dates_of_parts(2000 + year, month, day)[1].any() or (day.max() < 13 and not stated)
    ):
        return None
    year = full_years(name, year, f"{low:06.0f}") if short else year
    found, lacking = dates_of_parts(year, month, day)
    return None if lacking.any() else found


def _in_a_model_calendar(labels: Array, units: str | None) -> Dates | None:
    found = re.fullmatch(
        r"(.* since [^(,;]*?)\W+(?:calendar\W*)?(36[056]_day|noleap|all_leap)\W*", units or ""
    )
    if found is None:
        return None
    dates = counted_dates(labels, {"units": found[1], "calendar": found[2]})
    return Dates(undated(np.asarray(dates)), found[2])


def undated(dates: Array) -> Array:
    """Undo `dated`."""
    if dates.dtype.kind != "M":
        dates = cftime.date2num(dates, _SINCE)
    return np.asarray(dates.astype("M8[us]"))


def days_as_time(days: Array) -> Array:
    """Round days to the second, or to the minute where that is all that their decimals hide."""
    seconds = days * 86_400
    minutes = 60 * np.round(seconds / 60)
    rounded = np.abs(seconds - minutes).max() < 4.4
    rounded &= len(np.unique(minutes)) == len(np.unique(seconds))
    return np.asarray((minutes if rounded else np.round(seconds)).astype("m8[s]"))


def times_of_day(name: str, texts: pd.Categorical, rows: Array) -> tuple[Array, pd.Categorical]:
    """Give each row's clock time, and the time zone that is written after it."""
    seconds = np.zeros(len(texts.categories))
    zones = [""] * len(texts.categories)
    for place, text in enumerate(texts.categories):
        if not text:
            continue
        found = CLOCK.fullmatch(text)
        parts = found.groups()[:3] if found else ("0", "0", "0")
        hour, minute, second = (float((x or "0").replace(",", ".")) for x in parts)
        if not found or minute > 59 or second > 60 or hour + minute / 60 > (13 if found[4] else 24):
            raise no_time(name, rows[np.argmax(texts.codes == place)], text)
        hour = hour % 12 + 12 * (found[4].lower() == "p") if found[4] else hour
        seconds[place] = 3600 * hour + 60 * minute + second
        zones[place] = found[5]
    times = np.round(seconds * 1e6).astype("m8[us]")
    return times[texts.codes], pd.Categorical(zones)[texts.codes]


def offset_of(zone: str) -> float:
    """Give the hours by which a zone such as "+10:00" or "Z" is ahead of UTC; else NaN."""
    found = _OFFSET.fullmatch(zone.strip())
    if found is None or not zone.strip():
        return np.nan
    return (int(found[2] or 0) + int(found[3] or 0) / 60) * (-1 if found[1] == "-" else 1)
