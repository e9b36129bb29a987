"""Tables with a column for each month of the year, or for each day of the month."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain.sentinels import looks_usual
from xvae_xr.tables.cells.kinds import NUMBER
from xvae_xr.tables.columns.column import Column, used
from xvae_xr.tables.headings import Heading
from xvae_xr.tables.months import month_numbers


def with_a_row_for_each_step(columns: list[Column], rows: Array) -> tuple[list[Column], Array]:
    """Stack those columns into one of values and one of months or days. Other tables are kept."""
    numbers = [x for x in columns if x.kind == NUMBER]
    part, across = _across(numbers)
    if not across:
        return columns, rows
    rest = used(columns, across, f"values of one {part}")
    if not any(x.role in ("year", "stamp") for x in rest):
        for year in [x for x in rest if x.whole and (np.abs(x.values - 2000) < 1000).all()][:1]:
            year.heading = year.heading._replace(role="year")
    summaries = [x for x in rest if x.kind == NUMBER and x.role is None]
    rest = used(rest, summaries, f"left out, beside the {part}s")
    count = len(across)
    first = across[0].heading
    repeated = np.repeat(np.arange(len(rows)), count)
    steps = np.tile(np.arange(1.0, count + 1), len(rows))
    values = np.column_stack([x.values for x in across]).ravel()
    stacked = [
        *(column.take(repeated) for column in rest),
        Column(Heading(part, part, role=part), NUMBER, steps),
        Column(Heading("value", "value", first.units), NUMBER, values, uses=across[0].uses),
    ]
    kept = np.flatnonzero(~_padding(stacked, values))
    return [column.take(kept) for column in stacked], rows[repeated[kept]]


def _across(numbers: list[Column]) -> tuple[str, list[Column]]:
    labels = [x.heading.label for x in numbers]
    for start in range(min(len(numbers) - 11, 8)):
        found = month_numbers(own := labels[start : start + 12])
        counted = [label.lstrip("0") for label in labels[start : start + 32]]
        if counted[:31] == [str(day) for day in range(1, 32)] and "32" not in counted:
            if any(x.role == "month" for x in numbers):
                return "day", numbers[start : start + 31]
        elif found and len(set(found.values())) == 12 and found[own[0]] != 1:
            raise ValueError(
                f"its columns of months start with {own[0]!r}, so each row spans two years. Give "
                "it a row for each calendar year, or columns of year, month and value."
            )
        elif (found and [found[x] for x in own] == list(range(1, 13))) or (
            counted == [str(month) for month in range(1, 13)]
            and numbers[0].role == "year"
            and not any(x.role == "month" for x in numbers)
        ):
            return "month", numbers[start : start + 12]
    return "", []


def _padding(columns: list[Column], values: Array) -> Array:
    """Mark the gaps that stand for days which their month lacks."""
    parts = {x.role: x.values for x in reversed(columns) if x.kind == NUMBER}
    if not {"year", "month", "day"} <= set(parts):
        return np.zeros(len(values), bool)
    month = np.nan_to_num(12 * (parts["year"] - 1970) + parts["month"] - 1).clip(-1e5, 1e5)
    start, end = ((month + k).astype("M8[M]").astype("M8[D]") for k in (0, 1))
    lacking = parts["day"] > (end - start).astype(int)
    marks = [x for x in np.unique(values[lacking]) if np.isnan(x) or looks_usual(x)]
    return np.asarray(lacking & (np.isnan(values) | np.isin(values, marks)))
