"""Tables with a column for each month of the year, or for each day of the month."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain.time.dates import month_starts
from xvae_xr.domain.values import looks_usual
from xvae_xr.tables.columns.column import Column, Columns
from xvae_xr.tables.months import month_numbers

_MONTHS = list(range(1, 13))
_DAYS = list(range(1, 32))


def with_a_row_for_each_step(columns: Columns) -> Columns:
    """Stack columns of months or days into one column of values and one of their numbers.

    A table with no such columns is returned as it is.
    """
    part, across = _step_columns(columns.numbers)
    if not across:
        return columns
    columns.use(across, f"values of one {part}")
    if not columns.with_role("year", "stamp"):
        for column in columns:
            if column.whole and (np.abs(column.values - 2000) < 1000).all():
                column.role = "year"
                break
    columns.use(columns.numbers.with_role(None), f"left out, beside the {part}s")
    first = across[0]
    values = np.column_stack([column.values for column in across]).ravel()
    positions, steps = np.divmod(np.arange(len(values)), len(across))
    rows = first.rows[positions]
    stacked = columns.take(positions)
    stacked += [
        Column(part, part, role=part, values=steps + 1.0, rows=rows),
        Column("value", "value", first.units, values=values, rows=rows, uses=first.uses),
    ]
    return stacked.take(~_padding(stacked, values))


def _step_columns(numbers: Columns) -> tuple[str, list[Column]]:
    """Find twelve columns of months or 31 of days, and return "month" or "day" with them."""
    labels = [column.label for column in numbers]
    for start in range(min(len(numbers) - 11, 8)):
        names = labels[start : start + 12]
        named = list(month_numbers(names).values())
        counted = [int(text) if text.isdecimal() else 0 for text in labels[start : start + 32]]
        if counted[:31] == _DAYS and 32 not in counted:
            if numbers.with_role("month"):
                return "day", numbers[start : start + 31]
        elif sorted(named) == _MONTHS and named[0] != 1:
            raise ValueError(
                f"its columns of months start with {names[0]!r}, so each row spans two years. Give "
                "it a row for each calendar year, or columns of year, month and value."
            )
        elif named == _MONTHS or (
            counted == _MONTHS and numbers[0].role == "year" and not numbers.with_role("month")
        ):
            return "month", numbers[start : start + 12]
    return "", []


def _padding(columns: Columns, values: Array) -> Array:
    """Mark the gaps that stand for days which their month lacks, such as 30 February."""
    parts = {column.role: column.values for column in reversed(columns.numbers)}
    if not {"year", "month", "day"} <= set(parts):
        return np.zeros(len(values), bool)
    month = np.nan_to_num(12 * parts["year"] + parts["month"]).clip(0, 12 * 10_000)
    lacking = parts["day"] > (month_starts(0, month + 1) - month_starts(0, month)).astype(int)
    marks = list(filter(looks_usual, np.unique(values[lacking])))
    return lacking & (np.isnan(values) | np.isin(values, marks))
