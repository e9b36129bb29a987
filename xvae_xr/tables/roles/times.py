"""Finding each row's time, in one column or several."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain.time.dates import Dates, dates_of_parts, dates_of_year_days, month_starts
from xvae_xr.domain.time.written import full_years
from xvae_xr.tables.cells.kinds import DATE, NUMBER, TEXT, TIME
from xvae_xr.tables.columns.column import Column, Columns
from xvae_xr.tables.columns.stamps import dates_of, days_as_time, times_of_day
from xvae_xr.tables.headings import TIME_ROLES
from xvae_xr.tables.months import month_numbers
from xvae_xr.tables.options import Options

_DAY_ZERO = re.compile("1899|190[04]|1970")  # years in which spreadsheets put a bare time of day
_COMPARED = 1000  # rows that show whether a column repeats a part of the time
_CLOCK_PARTS = {"hour": ("m8[h]", 24), "minute": ("m8[m]", 59), "second": ("m8[s]", 60)}


def take_times(
    columns: Columns, origin: str, options: Options
) -> tuple[Dates, pd.Categorical | None]:
    """Remove the columns that tell the time, and return each row's local time and its zone."""
    parts = _time_parts(columns)
    main = columns.named("time", options.time) if options.time else _date_column(columns, parts)
    clock = _clock_column(columns, main)
    time_of_day, zones = times_of_day(clock) if clock else (None, None)
    if main is None or (main.role == "year" and {"month", "doy"} & set(parts)):
        dates = _take_date_parts(columns, parts)
    else:
        years = _years(main) if main.role == "year" and main.whole else None
        if years is None:
            dates = dates_of(main, time_of_day, origin, options.dayfirst)
        else:
            dates = Dates.of(month_starts(years))
        columns.use([main], "time")
    if time_of_day is not None:
        dates = dates.shifted(_take_half_days(columns, time_of_day))
    elif (dates.stamps == dates.stamps.astype("M8[D]")).all():
        unused = {role: column for role, column in parts.items() if column is not main}
        dates = dates.shifted(_take_numeric_clock(columns, unused))
    if zone := columns.with_role("zone").first():
        zones = zone.values
    columns.use({clock, zone} & set(columns), "time")
    again = [column for column in columns if _repeats_the_time(column, dates)]
    columns.use(again, "left out, since other columns give the time")
    return dates, zones


def _time_parts(columns: Columns) -> dict[str, Column]:
    """Find the first column for each part of a time. Months, days and minutes must be whole."""
    parts: dict[str, Column] = {}
    for column in columns.with_role(*TIME_ROLES).of_kind(NUMBER, TEXT):
        role = "minute" if column.role == "month" and "hour" in parts else column.role  # "mm" twice
        if role in ("minute", "second") and "hour" not in parts:  # "min" may be a minimum
            continue
        if role in ("stamp", "clock", "year", "hour") or column.kind == TEXT or column.whole:
            parts.setdefault(str(role), column)
    return parts


def _date_column(columns: Columns, parts: dict[str, Column]) -> Column | None:
    """Find the column of whole dates; return None if several columns make them up."""
    if dated := columns.of_kind(DATE):
        return (dated.with_role(*TIME_ROLES) or dated)[0]
    if "year" in parts and {"month", "doy"} & set(parts) and parts["year"].whole:
        return None
    for role in ("stamp", "year", "clock", "day", "month"):
        if role in parts and not (role == "stamp" and "year" in parts and _too_small(parts[role])):
            return parts[role]
    first = columns[0]
    if first.kind == NUMBER and first.role == "counter" and not _too_small(first):
        return first
    raise ValueError(
        f"found no dates among the columns {columns.headings()[:12]}. Name their column with time=."
    )


def _too_small(column: Column) -> bool:
    """Tell whether a column holds numbers below 1000, which can be neither years nor dates."""
    return column.kind == NUMBER and not np.fmin.reduce(column.values) > 999


def _clock_column(columns: Columns, main: Column | None) -> Column | None:
    """Find the written times of day: beside the dates, in a column of times, or on a day zero."""
    other_dates = [column for column in columns.of_kind(DATE) if column is not main]
    clock = columns.of_kind(TIME).first()
    beside = list(main.clocks.categories) if main and main.kind == DATE else []
    if any(beside) and (len(beside) > 1 or beside[0].strip("0:") or not (clock or other_dates)):
        return main
    if not clock and other_dates and all(map(_DAY_ZERO.search, other_dates[0].values.categories)):
        return other_dates[0]
    return clock


def _whole_numbers(column: Column, low: int, high: int) -> Array:
    """Read a column as integers from `low` to `high`. The names of months count as numbers."""
    values = column.values
    if column.kind != NUMBER:
        names = values.categories.tolist()
        months = month_numbers(names) or {}
        if not months:  # one by one, to find the row at fault
            for name in names[:99]:
                months |= month_numbers([name]) or {}
        numbers = [float(name) if name.isdecimal() else months.get(name) for name in names]
        values = np.array(numbers, float)[values.codes]
    if (invalid := ~((values >= low) & (values <= high) & (values % 1 == 0))).any():
        raise column.no_time(invalid)
    return values.astype(np.int64)


def _years(column: Column) -> Array | None:
    """Read years in full; return None if the numbers are too large to be years, as 198201 is."""
    if column.kind == NUMBER and np.fmax.reduce(column.values) > 9999:
        return None
    years = _whole_numbers(column, 0, 9999)
    # A model's run counts its years from one, where a calendar's start anywhere and are padded.
    if years.max() < 100 and (years[0] != 1 or column.heading.key == "yy"):
        return full_years(column.heading.text, years, f"{years[0]:02}")
    return years


def _take_date_parts(columns: Columns, parts: dict[str, Column]) -> Dates:
    """Read and remove the columns of year, month and day, or those of year and day of the year."""
    if (year := _years(parts["year"])) is None:
        year = _whole_numbers(parts["year"], 1, 9999)
    if month := parts.get("month"):
        day = parts.get("day")
        days = _whole_numbers(day, 1, 31) if day else np.ones_like(year)
        dates = dates_of_parts(year, _whole_numbers(month, 1, 12), days)
    else:
        day = parts["doy"]
        dates = dates_of_year_days(year, _whole_numbers(day, 1, 366))
    if day and (invalid := np.isnat(dates.stamps)).any():
        raise day.no_time(invalid)
    columns.use([parts["year"], month, day], "time")
    return dates


def _take_numeric_clock(columns: Columns, parts: dict[str, Column]) -> Array | int:
    """Read and remove a time of day in numbers: hours and minutes, HHMM, or a share of a day."""
    column = parts.get("clock") or parts.get("hour")
    if column is None or column.kind != NUMBER or np.isnan(column.values).all():
        return 0
    high = column.values.max()
    decimal = not column.whole and column.values.min() >= 0 and high <= 24
    if decimal and column.heading.key == "hours":  # of sunshine, say
        return 0
    columns.use([column], "time")
    if decimal:
        return days_as_time(column.values / (1 if high < 1 and column.role == "clock" else 24))
    if np.nanmax(column.values) > 24:
        hours, minutes = np.divmod(_whole_numbers(column, 0, 2400), 100)
        return (60 * hours + minutes).astype("m8[m]")
    columns.use([parts.get("minute"), parts.get("second")], "time")
    parts = parts | {"hour": column}
    return sum(
        _whole_numbers(parts[role], 0, most).astype(unit)
        for role, (unit, most) in _CLOCK_PARTS.items()
        if role in parts
    )


def _take_half_days(columns: Columns, time_of_day: Array) -> Array:
    """Read and remove a column of AM and PM, and return the times on a 24-hour clock."""
    for column in columns.of_kind(TEXT):
        names = column.values.categories.str.lower().str.replace(".", "")
        if set(names) <= {"am", "pm"} and time_of_day.max() < np.timedelta64(13, "h"):
            columns.use([column], "time")
            half = np.timedelta64(12, "h")
            return time_of_day % half + half * (names == "pm")[column.values.codes]
    return time_of_day


def _repeats_the_time(column: Column, dates: Dates) -> bool:
    """Tell a year or a decimal date beside the dates from a "wave period" or a wind's "DD"."""
    if column.kind in (DATE, TIME):
        return True
    if not column.heading.tells_time or column.kind != NUMBER:
        return column.heading.tells_time and column.role != "stamp"
    values = column.values[:_COMPARED]
    dates = dates.take(slice(_COMPARED))
    if column.role in ("stamp", "clock") or not column.whole:
        rising = (np.diff(values[np.argsort(dates.stamps, kind="stable")]) >= 0).all()
        return (rising and not _too_small(column)) or column.role in ("clock", "doy")
    part = getattr(xr.DataArray(dates.decoded()).dt, str(column.role).replace("doy", "dayofyear"))
    # Where one of two is local time, their days differ now and then, and their hours always.
    return column.role == "hour" or np.mean(values % 100 == part.values % 100) > 0.5
