"""Finding each row's time, in one column or several."""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain.time.dates import Dates, dates_of_parts, dates_of_year_days
from xvae_xr.domain.time.written import full_years
from xvae_xr.tables.cells.kinds import DATE, NUMBER, TEXT, TIME
from xvae_xr.tables.cells.sheets import Sheet
from xvae_xr.tables.columns.column import Column, Columns
from xvae_xr.tables.columns.stamps import dates_of, days_as_time, times_of_day
from xvae_xr.tables.headings import TIME_ROLES
from xvae_xr.tables.months import month_numbers

_DAY_ZERO = re.compile("1899|190[04]|1970")  # years in which spreadsheets put a bare time of day
_COMPARED = 1000  # rows that show whether a column repeats a part of the time
_CLOCK_PARTS = {"hour": ("m8[h]", 24), "minute": ("m8[m]", 59), "second": ("m8[s]", 60)}


def take_times(columns: Columns, sheet: Sheet) -> tuple[Dates, pd.Categorical | None]:
    """Remove the columns that tell the time, and return each row's local time and its zone."""
    parts = _time_parts(columns)
    name = sheet.options.time
    main = columns.named("time", name) if name else _date_column(columns, parts)
    clock = _clock_column(columns, main)
    time_of_day, zones = times_of_day(clock) if clock else (None, None)
    # Under a heading "year", numbers such as 198201 spell whole dates.
    if main.role == "year" and (
        {"month", "doy"} & set(parts) or (main.whole and not (main.values > 9999).any())
    ):
        dates = _take_date_parts(columns, main, parts)
    else:
        dates = dates_of(main, time_of_day, sheet.origin, sheet.options.dayfirst)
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


def _date_column(columns: Columns, parts: dict[str, Column]) -> Column:
    """Find the column of whole dates, or that of the years if several columns make them up."""
    if dated := columns.of_kind(DATE):
        return (dated.with_role(*TIME_ROLES) or dated)[0]
    if "year" in parts and {"month", "doy"} & set(parts) and parts["year"].whole:
        return parts["year"]
    for role in ("stamp", "year", "clock", "day", "month"):
        if role in parts and not (role == "stamp" and "year" in parts and parts[role].below_years):
            return parts[role]
    first = columns[0]
    if first.numeric and first.role == "counter" and not first.below_years:
        return first
    raise ValueError(
        f"found no dates among the columns {columns.headings()[:12]}. Name their column with time=."
    )


def _clock_column(columns: Columns, main: Column) -> Column | None:
    """Find the written times of day: beside the dates, in a column of times, or on a day zero."""
    other_dates = [column for column in columns.of_kind(DATE) if column is not main]
    clock = columns.of_kind(TIME).first()
    beside = list(main.clocks.categories) if main.kind == DATE else []
    if any(beside) and (len(beside) > 1 or beside[0].strip("0:") or not (clock or other_dates)):
        return main
    if not clock and other_dates and all(map(_DAY_ZERO.search, other_dates[0].values.categories)):
        return other_dates[0]
    return clock


def _whole_numbers(column: Column, low: int, high: int) -> Array:
    """Read a column as integers from `low` to `high`. The names of months count as numbers."""
    values = column.values
    if not column.numeric:
        names = values.categories.tolist()
        months = month_numbers(names)
        if not months:  # one by one, to find the row at fault
            for name in names[:99]:
                months |= month_numbers([name])
        numbers = [float(name) if name.isdecimal() else months.get(name) for name in names]
        values = np.array(numbers, float)[values.codes]
    if (invalid := values != np.clip(values // 1, low, high)).any():
        raise column.no_time(invalid)
    return values.astype(np.int64)


def _take_date_parts(columns: Columns, year: Column, parts: dict[str, Column]) -> Dates:
    """Read and remove the years, with any columns of month and day or of the day of the year."""
    years = _whole_numbers(year, 0, 9999)
    # A model's run counts its years from one, where a calendar's start anywhere and are padded.
    if years.max() < 100 and (years[0] != 1 or year.key == "yy"):
        years = full_years(year.text, years, f"{years[0]:02}")
    month = parts.get("month")
    day = parts.get("day" if month else "doy")
    days = _whole_numbers(day, 1, 31 if month else 366) if day else np.ones_like(years)
    if month:
        dates = dates_of_parts(years, _whole_numbers(month, 1, 12), days)
    else:
        dates = dates_of_year_days(years, days)
    if day and dates.invalid.any():
        raise day.no_time(dates.invalid)
    columns.use([year, month, day], "time")
    return dates


def _take_numeric_clock(columns: Columns, parts: dict[str, Column]) -> Array | int:
    """Read and remove a time of day in numbers: hours and minutes, HHMM, or a share of a day."""
    column = parts.get("clock") or parts.get("hour")
    if column is None or not column.numeric or np.isnan(column.values).all():
        return 0
    high = column.values.max()
    decimal = not column.whole and column.values.min() >= 0 and high <= 24
    if decimal and column.key == "hours":  # of sunshine, say
        return 0
    columns.use([column], "time")
    if decimal:
        return days_as_time(column.values / (1 if high < 1 and column.role == "clock" else 24))
    if (column.values > 24).any():
        hours, minutes = np.divmod(_whole_numbers(column, 0, 2400), 100)
        return (60 * hours + minutes).astype("m8[m]")
    columns.use([parts.get("minute"), parts.get("second")], "time")
    parts["hour"] = column
    return sum(
        _whole_numbers(parts[role], 0, most).astype(unit)
        for role, (unit, most) in _CLOCK_PARTS.items()
        if role in parts
    )


def _take_half_days(columns: Columns, time_of_day: Array) -> Array:
    """Read and remove a column of AM and PM, and return the times on a 24-hour clock."""
    for column in columns.texts:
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
    if not column.tells_time or not column.numeric:
        return column.tells_time and column.role != "stamp"
    values = column.values[:_COMPARED]
    dates = dates.take(slice(_COMPARED))
    if column.role in ("stamp", "clock") or not column.whole:
        rising = (np.diff(values[np.argsort(dates.stamps, kind="stable")]) >= 0).all()
        return (rising and not column.below_years) or column.role in ("clock", "doy")
    part = getattr(xr.DataArray(dates.decoded()).dt, str(column.role).replace("doy", "dayofyear"))
    # Where one of two is local time, their days differ now and then, and their hours always.
    return column.role == "hour" or np.mean(values % 100 == part.values % 100) > 0.5
