"""Dates and times of day as they are written in cells."""

import re
from typing import Any

import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr.domain.time.dates import DayOrMonthFirst, NoDate, counted_dates, written_dates

CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?\s?m\.?)?\s*"
    r"((?:Z|[A-Z]{3,4})?\s*(?:[-+]\d\d?(?::?\d\d)?)?)",
    re.IGNORECASE,
)
_CLOCK_START = re.compile(r"[T\s,_]+(?=\d\d?:\d\d)")
_WORDS = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+|(?<=\d)(st|nd|rd|th)\b|^'", re.IGNORECASE
)
_SERIALS, _EPOCHS = (3000, 110_000), {"s": (1e8, 5e9), "ms": (1e11, 5e12)}


def parted(text: str) -> tuple[str, str]:
    """A stamp's date, and its time of day."""
    start = _CLOCK_START.search(text)
    date, clock = (text[: start.start()], text[start.end() :]) if start else (text, "")
    return (date if date[-3:-2] == "-" and date[0].isdigit() else _WORDS.sub("", date)), clock


def no_time(name: str, row: int, text: Any) -> ValueError:
    """The error for one cell."""
    cause = f"holds {text!r}, which is no date or time like the others," if text else "has no time"
    return ValueError(f"row {row} {cause} under {name!r}. Mend that row, or delete it.")


def dates_of_texts(name: str, texts: pd.Categorical, rows: Array, dayfirst: bool | None) -> Array:
    """Each different text is parsed once."""
    labels = texts.categories.to_numpy(object)
    try:
        if (dates := written_dates(name, labels, dayfirst)) is None:
            raise NoDate("")
    except DayOrMonthFirst as error:
        raise ValueError(
            f"{name!r} holds dates such as {labels[error.place]}, which may have the day or the "
            "month first. Pass dayfirst=True or dayfirst=False."
        ) from None
    except NoDate as error:
        raise no_time(
            name, rows[np.argmax(texts.codes == error.place)], labels[error.place]
        ) from None
    return np.asarray(dates.astype("M8[us]")[texts.codes])


def dates_of_numbers(name: str, values: Array, units: str | None, rows: Array) -> Array:
    """Years, numbers that spell dates, a spreadsheet's serial numbers, or seconds since 1970."""
    if np.isnan(values).any():
        raise no_time(name, rows[np.isnan(values).argmax()], "")
    labels, codes = np.unique(values, return_inverse=True)
    dates = counted_dates(labels, {"units": units})
    if dates is None:
        try:
            dates = written_dates(name, labels)
        except NoDate as error:
            raise no_time(
                name, rows[np.argmax(codes == error.place)], f"{labels[error.place]:.15g}"
            ) from None
    if (
        dates is None
        and labels[0] >= 1
        and labels[-1] < _SERIALS[0]
        and not np.ptp(labels % 1)
        and labels[-1] > 999
    ):
        dates = (np.floor(labels) - 1970).astype("M8[Y]")
    if dates is None and _SERIALS[0] <= labels[0] <= labels[-1] < _SERIALS[1]:
        dates = np.datetime64("1899-12-30") + days_as_time(labels)
    for unit, (low, high) in _EPOCHS.items():
        if dates is None and low <= labels[0] <= labels[-1] < high:
            dates = labels.round().astype(np.int64).astype(f"M8[{unit}]")
    if dates is None or dates.dtype.kind != "M":
        raise ValueError(
            f"{name!r} holds numbers from {labels[0]:.10g} to {labels[-1]:.10g}, which are no "
            "dates. Name another column with time=, or state units such as 'days since 2000-01-01'."
        )
    return np.asarray(dates.astype("M8[us]")[codes])


def days_as_time(days: Array) -> Array:
    """To the second, or to the minute where that is all that their few decimals hide."""
    seconds = days * 86_400
    minutes = 60 * np.round(seconds / 60)
    rounded = np.abs(seconds - minutes).max() < 4.4 and len(np.unique(minutes)) == len(
        np.unique(seconds)
    )
    return np.asarray((minutes if rounded else np.round(seconds)).astype("m8[s]"))


def times_of_day(name: str, texts: pd.Categorical, rows: Array) -> tuple[Array, Array]:
    """Each row's clock time, and a number for its time zone."""
    seconds, zones = np.zeros(len(texts.categories)), [""] * len(texts.categories)
    for place, text in enumerate(texts.categories):
        if not text:
            continue
        found = CLOCK.fullmatch(text)
        hour, minute, second = (
            (float((x or "0").replace(",", ".")) for x in found.groups()[:3])
            if found
            else (0, 0, 0)
        )
        if not found or minute > 59 or second > 60 or hour + minute / 60 > (13 if found[4] else 24):
            raise no_time(name, rows[np.argmax(texts.codes == place)], text)
        hour = hour % 12 + 12 * (found[4].lower() == "p") if found[4] else hour
        seconds[place], zones[place] = 3600 * hour + 60 * minute + second, found[5]
    times = np.round(seconds * 1e6).astype("m8[us]")
    return times[texts.codes], np.unique(zones, return_inverse=True)[1].astype(np.int8)[texts.codes]
