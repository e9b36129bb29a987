"""Each row's time, from one column or several."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain.time.dates import full_years, strays
from xvae_xr.tables.cells.kinds import DATE, NUMBER, TEXT, TIME
from xvae_xr.tables.columns import stamps
from xvae_xr.tables.columns.column import Column, named, used
from xvae_xr.tables.columns.stamps import STANDARD
from xvae_xr.tables.months import month_numbers
from xvae_xr.tables.options import Options

_DAY_ZERO = re.compile("1899|190[04]|1970")  # on which spreadsheets put a time of day
_COMPARED = 1000  # rows that show whether a column repeats a part of the time
_SECONDS = {"hour": (3600, 24), "minute": (60, 59), "second": (1, 60)}  # in each, and the most


class Times(NamedTuple):
    """The time on each row's clock."""

    stamps: Array
    calendar: str = STANDARD
    zones: pd.Categorical | None = None

    def text(self, row: int) -> str:
        """Write one row's time."""
        date = stamps.dated(self.stamps[[row]], self.calendar)[0]
        return str(date).replace("T", " ")[:19]


def find_times(
    columns: list[Column], rows: Array, origin: str, options: Options
) -> tuple[Times, list[Column]]:
    """Give the times, and the columns that are left."""
    parts = _parts(columns)
    main = named(columns, "time", options.time) if options.time else _main(columns, parts)
    clock = _written_clock(columns, main)
    of_day, zones = (None, None) if clock is None else stamps.times_of_day(*clock[1:], rows)
    if main is None or (main.role == "year" and {"month", "doy"} & set(parts)):
        taken = [
            parts.get(x) for x in ("year", *(("month", "day") if "month" in parts else ["doy"]))
        ]
        values, calendar = _from_parts(parts, rows)
    elif main.kind == NUMBER:
        heading = main.heading
        taken = [main]
        years = _years(main, rows) if main.role == "year" and main.whole else None
        values, calendar = (
            stamps.dates_of_numbers(heading.text, main.values, heading.units, rows, origin)
            if years is None
            else stamps.Dates((years - 1970).astype("M8[Y]").astype("M8[us]"))
        )
    else:
        name = main.heading.text
        taken = [main]
        values, calendar = stamps.dates_of_texts(name, main.values, of_day, rows, options.dayfirst)
    if main is not None and main.kind == DATE and not options.time:
        _warn_of_second_clock(columns, main)
    if clock is not None and of_day is not None:
        of_day, halves = _half_days(columns, of_day)
        values = values + of_day
        taken = [*taken, clock[0], *halves]
    elif (values == values.astype("M8[D]")).all():
        counted, more = _counted_clock({k: x for k, x in parts.items() if x is not main}, rows)
        values = values + counted
        taken = taken + more
    if zone := next((x for x in columns if x.role == "zone"), None):
        zones = zone.values
        taken = [*taken, zone]
    columns = used(columns, taken, "time")
    times = Times(values, calendar, zones)
    again = [x for x in columns if x.kind in (DATE, TIME) or _tells_it_again(x, times)]
    _warn_of_strays(times, rows)
    return times, used(columns, again, "left out, since other columns give the time")


def _parts(columns: list[Column]) -> dict[str, Column]:
    """Take the first column for each part of a time. Only a date itself may have decimals."""
    parts: dict[str, Column] = {}
    for column in columns:
        role = "minute" if column.role == "month" and "hour" in parts else column.role  # "mm" twice
        if role in ("minute", "second") and "hour" not in parts:  # "min" may be a minimum
            continue
        if not column.heading.tells_time or column.kind in (DATE, TIME):
            continue
        if role in ("stamp", "clock", "year", "hour") or column.kind != NUMBER or column.whole:
            parts.setdefault(str(role), column)
    return parts


def _main(columns: list[Column], parts: dict[str, Column]) -> Column | None:
    """Find the column of whole dates; None where several columns make them up."""
    if dated := [x for x in columns if x.kind == DATE]:
        return min(dated, key=lambda column: not column.heading.tells_time)
    if "year" in parts and {"month", "doy"} & set(parts) and parts["year"].whole:
        return None
    for role in ("stamp", "year", "clock", "day", "month"):
        if role in parts and not (role == "stamp" and "year" in parts and _too_small(parts[role])):
            return parts[role]
    if columns[0].kind == NUMBER and columns[0].role == "counter" and not _too_small(columns[0]):
        return columns[0]
    raise ValueError(
        f"found no dates among the columns {[x.heading.text for x in columns[:12]]}. Name their "
        "column with time=."
    )


def _too_small(column: Column) -> bool:
    return column.kind == NUMBER and not np.fmin.reduce(column.values) > 999


def _written_clock(
    columns: list[Column], main: Column | None
) -> tuple[Column, str, pd.Categorical] | None:
    """Find the times of day: beside the dates, in a column of their own, or on a day zero."""
    others = [x for x in columns if x.kind == DATE and x is not main]
    clock = next((x for x in columns if x.kind == TIME), None)
    own = list(main.clocks.categories) if main is not None and main.kind == DATE else []
    lone = clock is None and not others
    if main is not None and any(own) and (len(own) > 1 or lone or own[0].strip("0:")):
        return main, main.heading.text, main.clocks
    if clock is not None:
        blank = dict.fromkeys((x for x in clock.values.categories if not x.strip("-:")), "")
        texts = pd.Categorical(np.asarray(clock.values.map(lambda x: blank.get(x, x))))
        return clock, clock.heading.text, texts if blank else clock.values
    if others and all(map(_DAY_ZERO.search, others[0].values.categories)):
        return others[0], others[0].heading.text, others[0].clocks
    return None


def _whole(column: Column, rows: Array, low: int, high: int) -> Array:
    values = column.values
    if column.kind != NUMBER:
        names = values.categories.tolist()
        each = (month_numbers([name]) or {} for name in names[:99])  # to find the row at fault
        known = month_numbers(names) or {name: x for own in each for name, x in own.items()}
        numbers = [float(x) if x.isdecimal() else known.get(x) for x in names]
        values = np.array(numbers, float)[values.codes]
    if (bad := ~((values >= low) & (values <= high) & (values % 1 == 0))).any():
        cell = column.values[bad.argmax()]
        text = cell if isinstance(cell, str) else "" if np.isnan(cell) else f"{cell:g}"
        raise stamps.no_time(column.heading.text, rows[bad.argmax()], text)
    return np.asarray(values, np.int64)


def _years(column: Column, rows: Array) -> Array | None:
    """Give years in full; None if the numbers are too large to be years, as 198201 is."""
    if column.kind == NUMBER and np.fmax.reduce(column.values) > 9999:
        return None
    years = _whole(column, rows, 0, 9999)
    # A model's run counts its years from one, where a calendar's start anywhere and are padded.
    if years.max() < 100 and (years[0] != 1 or column.heading.key == "yy"):
        return full_years(column.heading.text, years, f"{years[0]:02}")
    return years


def _from_parts(parts: dict[str, Column], rows: Array) -> stamps.Dates:
    if (year := _years(parts["year"], rows)) is None:
        year = _whole(parts["year"], rows, 1, 9999)
    if "month" in parts:
        day = parts.get("day")
        days = np.ones(len(rows), int) if day is None else _whole(day, rows, 1, 31)
        found, lacking = stamps.dates_of_parts(year, _whole(parts["month"], rows, 1, 12), days)
    else:
        day = parts["doy"]
        first = (year - 1970).astype("M8[Y]")
        dates = first.astype("M8[D]") + (_whole(day, rows, 1, 366) - 1)
        found = stamps.Dates(dates.astype("M8[us]"))
        lacking = dates.astype("M8[Y]") != first
    if day is not None and lacking.any():
        row = lacking.argmax()
        raise stamps.no_time(day.heading.text, rows[row], str(day.values[row]).removesuffix(".0"))
    return found


def _counted_clock(parts: dict[str, Column], rows: Array) -> tuple[Array, list[Column]]:
    """Read columns of hours, minutes and seconds, or one of shares of a day or of HHMM."""
    column = parts.get("clock") or parts.get("hour")
    if column is None or column.kind != NUMBER or np.isnan(column.values).all():
        return np.zeros(1, "m8[s]"), []
    low = column.values.min()
    high = column.values.max()
    if not column.whole and low >= 0 and high <= 24:
        if column.heading.key == "hours":  # of sunshine, say
            return np.zeros(1, "m8[s]"), []
        shares = high < 1 and column.role == "clock"
        return stamps.days_as_time(column.values / (1 if shares else 24)), [column]
    if np.nanmax(column.values) > 24:
        hours, minutes = np.divmod(_whole(column, rows, 0, 2400), 100)
        return np.asarray((60 * hours + minutes).astype("m8[m]")), [column]
    own = {k: x for k, x in (parts | {"hour": column}).items() if k in _SECONDS}
    seconds = sum(_SECONDS[k][0] * _whole(x, rows, 0, _SECONDS[k][1]) for k, x in own.items())
    return np.asarray(seconds).astype("m8[s]"), list(own.values())


def _tells_it_again(column: Column, times: Times) -> bool:
    """Tell a year or a decimal date beside the dates from a "wave period" or a wind's "DD"."""
    if not column.heading.tells_time or column.kind != NUMBER:
        return column.heading.tells_time and column.role != "stamp"
    values = column.values[:_COMPARED]
    dates = times.stamps[:_COMPARED]
    if column.role in ("stamp", "clock") or not column.whole:
        rising = (np.diff(values[np.argsort(dates, kind="stable")]) >= 0).all()
        return bool(rising and not _too_small(column)) or column.role in ("clock", "doy")
    own = xr.DataArray(stamps.dated(dates, times.calendar)).dt
    part = getattr(own, str(column.role).replace("doy", "dayofyear")).values
    # Where one of two is local time, their days differ now and then, and their hours always.
    return column.role == "hour" or bool(np.mean(values % 100 == part % 100) > 0.5)


def _half_days(columns: list[Column], of_day: Array) -> tuple[Array, list[Column]]:
    """Move a clock of twelve hours by a column of AM and PM."""
    for column in (x for x in columns if x.kind == TEXT):
        names = [x.lower().replace(".", "") for x in column.values.categories]
        if set(names) <= {"am", "pm"} and of_day.max() < np.timedelta64(13, "h"):
            half = np.timedelta64(12, "h")
            return of_day % half + half * (np.array(names) == "pm")[column.values.codes], [column]
    return of_day, []


def _warn_of_second_clock(columns: list[Column], main: Column) -> None:
    """Warn of loggers side by side, as in "time, North, time, South"."""
    for before, other, after in zip(columns, columns[1:], columns[2:], strict=False):
        if (before.kind, other.kind, after.kind) != (NUMBER, DATE, NUMBER) or other is main:
            continue
        pairs = (other.values, main.values), (other.clocks, main.clocks)
        if other.heading.tells_time and not all(np.array_equal(*pair) for pair in pairs):
            warn(
                f"the column {other.heading.text!r} before {after.heading.text!r} holds other "
                "times, which are not used. If each logger has its own, save each in a file."
            )


def _warn_of_strays(times: Times, rows: Array) -> None:
    dates = np.sort(times.stamps.astype(np.int64))
    dates = dates[np.diff(dates, prepend=dates[0] - 1) > 0].astype(times.stamps.dtype)
    if len(far := strays(dates)):
        row = int(np.argmax(times.stamps == dates[far[0]]))
        warn(
            f"row {rows[row]} is dated {times.text(row)[:10]}, far from the other rows. If that is "
            "a stray date, mend the row or delete it."
        )
