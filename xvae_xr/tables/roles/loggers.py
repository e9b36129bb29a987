"""Loggers side by side, each with its own times, as in "time, North, time, South"."""

import itertools
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from xvae_xr.tables.cells.kinds import DATE, TIME
from xvae_xr.tables.columns.column import Column, Columns
from xvae_xr.tables.vocabulary import words

Logger = tuple[Columns, Columns]  # its columns of times, and of numbers


def on_shared_rows(columns: Columns) -> None:
    """Give the loggers one set of times, with a row for each that any of them has a value at."""
    uncounted = [column for column in columns if column.role != "counter" or _is_time(column)]
    runs = [Columns(run) for _, run in itertools.groupby(uncounted, _is_time)]
    if len(runs) < 4:
        return
    if not _is_time(uncounted[0]) and _is_time(uncounted[-1]):  # times may follow their values
        runs.reverse()
    shared = Columns() if _is_time(runs[0][0]) else runs.pop(0)
    while len(runs) > 2 and len(runs[0]) > len(runs[2]):  # one date may serve several clocks
        shared.append(runs[0].pop(0))
    pairs = zip(runs[::2], runs[1::2], strict=False)
    loggers = [(times, rest.numbers) for times, rest in pairs]
    # In "date, highest, day, lowest, day" each day describes the value before it.
    if (len(runs) % 2 and _words(runs[-1]) == _words(runs[-3])) or not _have_times_apart(loggers):
        return
    held = [
        np.flatnonzero(np.isfinite([column.values for column in numbers]).any(axis=0))
        for _, numbers in loggers
    ]
    parts = [
        Columns(shared + times).take(rows) for (times, _), rows in zip(loggers, held, strict=True)
    ]
    keys = list(map(_end_to_end, zip(*parts, strict=True)))
    logger_of = np.repeat(range(len(held)), list(map(len, held)))
    cells = _cells(keys)
    turn = cells.groupby([*cells, logger_of]).cumcount()  # a logger may repeat an hour
    row_of = cells.groupby([*cells, turn], sort=False).ngroup().to_numpy()
    firsts = np.unique(row_of, return_index=True)[1]
    kept = shared + loggers[0][0]
    for column, key in zip(kept, keys, strict=True):
        vars(column).update(vars(key.take(firsts)))
    for k, (times, numbers) in enumerate(loggers):
        columns.use(times if k else (), "time")
        for column in numbers:
            values = np.full(len(firsts), np.nan)
            values[row_of[logger_of == k]] = column.values[held[k]]
            column.values = values
            column.rows = kept[0].rows
        kept += numbers
    columns.use(set(columns) - set(kept), "left out, beside loggers")


def _is_time(column: Column) -> bool:
    """Tell whether a column holds dates or times, and no "wave period"."""
    if not column.numeric:
        return column.kind in (DATE, TIME)
    if column.role in ("stamp", "clock", "year"):
        return not column.below_years
    return column.tells_time and column.whole


def _have_times_apart(loggers: list[Logger]) -> bool:
    """Tell whether these are loggers whose times differ, and refuse headings that leave it open."""
    forms = {tuple(column.kind for column in times) for times, _ in loggers}
    if len(forms) != 1 or not all(numbers for _, numbers in loggers):
        return False
    first, *others = (_cells(times) for times, _ in loggers)
    if all(map(first.equals, others)):
        return False
    # "Date 2" and "Date North" before "North" are headed as "Date" is.
    names = {frozenset(_words(times) - _words(numbers)) for times, numbers in loggers}
    if len(names) == 1:
        return True
    for (_, before), (times, after) in itertools.pairwise(loggers):
        # A "date of peak" after the "peak" describes it.
        if times[0].kind == DATE and times[0].tells_time and not _words(times) & _words(before):
            raise ValueError(
                f"{after[0].text!r} may be dated by {times[0].text!r}, or by an "
                "earlier column. If one column dates all values, name it with time=. If each "
                "logger has its own, give those columns one heading."
            )
    return False


def _words(columns: Columns) -> set[str]:
    """Collect the words of the headings, without single letters, which number the columns."""
    return {word for column in columns for word in words(column.label) if len(word) > 1}


def _cells(columns: list[Column]) -> pd.DataFrame:
    """Write the columns' values and times of day as texts."""
    parts = [part for column in columns for part in (column.values, column.clocks)]
    return pd.DataFrame(np.array([part for part in parts if part is not None], str).T)


def _end_to_end(parts: tuple[Column, ...]) -> Column:
    """Join columns of one kind, under the heading of the first."""

    def join(name: str) -> Any:
        arrays = [getattr(part, name) for part in parts]
        if isinstance(arrays[0], pd.Categorical):
            return union_categoricals(arrays).remove_unused_categories()
        return None if arrays[0] is None else np.concatenate(arrays)

    return replace(parts[0], values=join("values"), rows=join("rows"), clocks=join("clocks"))
