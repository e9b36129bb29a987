"""Each row's time, from one column or several."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr.io.tables import stamps
from xvae_xr.io.tables.columns import Column
from xvae_xr.io.tables.layout import DATE, NUMBER, TIME
from xvae_xr.io.tables.options import Options

MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_SECONDS = {"hour": (3600, 24), "minute": (60, 59), "second": (1, 60)}  # in each, and the most


class Times(NamedTuple):
    """Local clock time, a number for each row's time zone, and the columns that are left."""

    stamps: Array
    zones: Array | None
    others: list[Column]


def named(columns: list[Column], keyword: str, name: str) -> Column:
    """The column that a user names."""
    for column in columns:
        if column.heading.is_called(name):
            return column
    raise ValueError(
        f"{keyword}={name!r} names none of the columns {[x.heading.text for x in columns]}"
    )


def find_times(columns: list[Column], rows: Array, options: Options) -> Times:
    """Whatever else tells the time, such as a year beside a date, is not kept."""
    parts: dict[str, Column] = {}
    for column in columns:
        role = column.heading.role
        if role == "month" and "hour" in parts:  # "mm" twice
            role = "minute"
        if role in ("minute", "second") and "hour" not in parts:  # "min" may be a minimum
            continue
        if column.heading.tells_time and column.kind not in (DATE, TIME):
            parts.setdefault("clock" if role == "stamp" and role in parts else str(role), column)
    dated = sorted((x for x in columns if x.kind == DATE), key=lambda x: not x.heading.tells_time)
    main = (
        dated[0]
        if dated
        else None
        if {"year", "month"} <= set(parts) or {"year", "doy"} <= set(parts)
        else parts.get("stamp") or parts.get("year")
    )
    if options.time is not None:
        main = named(columns, "time", options.time)
    elif main is None and "year" not in parts:
        main = parts.get("day") or parts.get("month") or _unnamed(columns)
    if main is None:
        times = _from_parts(parts, rows)
    elif main.kind == NUMBER:
        times = stamps.dates_of_numbers(main.heading.text, main.values, main.heading.units, rows)
    else:
        times = stamps.dates_of_texts(main.heading.text, main.values, rows, options.dayfirst)

    clock = next((x for x in columns if x.kind == TIME), None)
    own = list(main.clocks.categories) if main is not None and main.kind == DATE else []
    if (
        main is not None
        and any(own)
        and (len(own) > 1 or (clock is None and len(dated) < 2) or own[0].strip("0:"))
    ):
        clock = Column(main.heading, TIME, main.clocks)
    elif clock is None and len(dated) > 1 and len(dated[1].values.categories) == 1:
        clock = Column(dated[1].heading, TIME, dated[1].clocks)  # a spreadsheet's day zero
    zones = None
    if clock is not None:
        of_day, zones = stamps.times_of_day(clock.heading.text, clock.values, rows)
        times += of_day
    elif (times == times.astype("M8[D]")).all():
        times += _counted_clock({k: x for k, x in parts.items() if x is not main}, rows)
    used = [main, *parts.values()]
    others = [x for x in columns if x.kind not in (DATE, TIME) and not any(x is y for y in used)]
    return Times(times, zones, others)


def _unnamed(columns: list[Column]) -> Column:
    first = columns[0]
    if first.kind == NUMBER and not first.heading.text and np.nanmin(first.values) > 999:
        return first
    raise ValueError(
        f"found no dates among the columns {[x.heading.text for x in columns[:12]]}. Name their "
        "column with time=."
    )


def _whole(column: Column, rows: Array, low: int, high: int) -> Array:
    values = column.values
    if column.kind != NUMBER:
        names = [text.lower()[:3] for text in values.categories]
        values = np.array([MONTHS.index(x) + 1 if x in MONTHS else np.nan for x in names])[
            values.codes
        ]
    if (bad := ~((values >= low) & (values <= high) & (values % 1 == 0))).any():
        cell = column.values[bad.argmax()]
        text = cell if isinstance(cell, str) else "" if np.isnan(cell) else f"{cell:g}"
        raise stamps.no_time(column.heading.text, rows[bad.argmax()], text)
    return np.asarray(values, np.int64)


def _from_parts(parts: dict[str, Column], rows: Array) -> Array:
    first = (_whole(parts["year"], rows, 100, 9999) - 1970).astype("M8[Y]")
    day = parts.get("day") if "month" in parts else parts["doy"]
    if "month" in parts:
        first = first.astype("M8[M]") + (_whole(parts["month"], rows, 1, 12) - 1)
    if day is None:
        return np.asarray(first.astype("M8[us]"))
    dates = first.astype("M8[D]") + (_whole(day, rows, 1, 366) - 1)
    if (bad := dates.astype(first.dtype) != first).any():
        raise stamps.no_time(day.heading.text, rows[bad.argmax()], f"{day.values[bad.argmax()]:g}")
    return np.asarray(dates.astype("M8[us]"))


def _counted_clock(parts: dict[str, Column], rows: Array) -> Array:
    """From columns of hours, minutes and seconds, or from one of shares of a day or of HHMM."""
    column = parts.get("clock") or parts.get("stamp") or parts.get("hour")
    if column is None or column.kind != NUMBER or pd.isna(column.values).all():
        return np.zeros(1, "m8[s]")
    if column.values.min() >= 0 and column.values.max() < 1:
        return stamps.days_as_time(column.values)
    if np.nanmax(column.values) > 24:
        hours, minutes = np.divmod(_whole(column, rows, 0, 2400), 100)
        return np.asarray((60 * hours + minutes).astype("m8[m]"))
    own = parts | {"hour": column}
    seconds = sum(
        size * _whole(own[k], rows, 0, most) for k, (size, most) in _SECONDS.items() if k in own
    )
    return np.asarray(seconds).astype("m8[s]")
