"""A file as sheets of cells: those of a workbook, or a text's one, or one for each site."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from xvae_xr.tables.cells import files, workbooks
from xvae_xr.tables.cells.dialects import Batch, Delimited, Dialect, FixedWidths, Spaced
from xvae_xr.tables.cells.kinds import DATE, NUMBER, comment_mark, kind_of
from xvae_xr.tables.conventions import Convention, recognised
from xvae_xr.tables.headings import Heading
from xvae_xr.tables.options import Options

SERIAL_ORIGIN = "1899-12-30"
_TOP, _TOP_CHARACTERS = 1500, 2**19  # the rows that show how a table is laid out
_SEPARATORS = "\t;|, "  # a later one also parts a date from its time, or marks decimals


class Sheet(NamedTuple):
    """Rows of cells, which can be read again and again."""

    batches: Callable[[], Iterator[Batch]]
    form: str  # in words
    convention: Convention = Convention()
    separator: str = ""
    name: str = ""  # within a workbook
    origin: str = SERIAL_ORIGIN
    above: str = ""  # the text at the top of the file
    unsolved: tuple[str, ...] = ()

    def top(self) -> Batch:
        """Give the first rows."""
        rows, numbers, lines, _ = next(self.batches(), Batch([], np.empty(0, int)))
        return Batch(rows[:_TOP], numbers[:_TOP], lines[:_TOP])


def sheets(path: Path, options: Options) -> list[Sheet]:
    """Open a file. Sheets with no `name` are parts of one table."""
    encoding = files.encoding_of(path, options.encoding)
    if encoding is None:
        return [_of_page(page) for page in workbooks.pages(path, options.sheet)]
    lines = partial(files.lines_of, path, encoding)
    top = next(lines(), [])[:_TOP]
    enough = np.searchsorted(np.cumsum([len(line) for line in top]), _TOP_CHARACTERS)
    top = top[: max(int(enough), 4)]
    above = "".join(line[:2000] for line in top)
    convention = recognised(above)
    dialect = _dialect(top, convention, options)
    form = ", ".join(filter(None, [convention.name, dialect.name, encoding]))
    sheet = partial(Sheet, form=form, convention=convention, above=above)
    sheet = partial(sheet, separator=getattr(dialect, "separator", ""))
    if convention.section is None:
        return [sheet(lambda: dialect.batches(lines(), 1))]
    whole = [line for some in lines() for line in some]
    starts = [k for k, line in enumerate(whole) if re.match(convention.section, line)]
    return [
        sheet(partial(_section, dialect, whole[start:end], start + 1))
        for start, end in itertools.pairwise([0, *starts[1:], len(whole)])
    ]


def with_times_down(sheet: Sheet, options: Options) -> Sheet:
    """Turn a table that has a row for each place and a column for each date."""
    for number, cells in enumerate(sheet.top().rows[:20]):
        last = [cell.strip() for cell in cells[-8:]]
        years = len(cells) > 9 and all(len(x) == 4 and "1000" < x < "2999" for x in last)
        dates = len(cells) > 4 and all(kind_of(x, options.blanks) == DATE for x in last[-4:])
        role = Heading.of(cells[0]).role if dates or years else None
        if role in ("site", "counter", "lat", "lon", "x", "y"):
            rows = [row for batch in sheet.batches() for row in batch.rows][number + 1 :]
            rows = [row for row in rows if "".join(row).strip()]
            turned = _turned(cells, rows) if role in ("site", "counter") else _stacked(cells, rows)
            form = f"{sheet.form}; turned, so its dates count as rows"
            return sheet._replace(batches=partial(_in_memory, turned), form=form)
    return sheet


def _turned(header: list[str], rows: list[list[str]]) -> list[list[str]]:
    columns = itertools.zip_longest(["time", *header[1:]], *rows, fillvalue="")
    return [list(column) for column in columns]


def _stacked(header: list[str], rows: list[list[str]]) -> list[list[str]]:
    """Give a row for each place and date, where the first two cells are a position."""
    values = ([*row[:2], *pair] for row in rows for pair in zip(header[2:], row[2:], strict=False))
    return [[*header[:2], "time", "value"], *values]


def holds_values(cells: list[str], kinds: list[str]) -> bool:
    """Tell whether a row could be one of values. After a "#" it must be a whole one."""
    if comment_mark(cells[0]):
        return len(cells) > 2 and (DATE in kinds[1:] or kinds.count(NUMBER) == len(kinds) - 1)
    return len(cells) > 1 and (DATE in kinds or NUMBER in kinds)


def _dialect(top: list[str], convention: Convention, options: Options) -> Dialect:
    """Take the first separator that gives nearly as many like rows as any other does."""
    if convention.widths:
        blanks = options.with_gaps(convention.gaps).blanks
        return FixedWidths(
            convention.widths, convention.step_widths, convention.steps, blanks.__contains__
        )
    scores: dict[Dialect, int] = {}
    for separator in options.separator or _SEPARATORS:
        dialect: Dialect = Spaced() if separator == " " else Delimited(separator)
        widths = Counter(
            len(row)
            for batch in dialect.batches(iter([top]), 1)
            for row in batch.rows
            if len(row) > 1 and _is_valued(row, options)
        )
        scores[dialect] = max(widths.values(), default=0)
    return next(x for x, score in scores.items() if score >= 0.6 * max(scores.values()))


def _is_valued(row: list[str], options: Options) -> bool:
    kinds = [kind_of(cell, options.blanks) for cell in row[:40]]
    return holds_values(row[:40], kinds)


def _of_page(page: workbooks.Page) -> Sheet:
    above = "\n".join(",".join(row[:100]) for row in page.rows[:100])
    convention = recognised(above)
    form = ", ".join(filter(None, [convention.name, f"the sheet {page.name!r} of a workbook"]))
    batches = partial(_in_memory, page.rows)
    return Sheet(batches, form, convention, "", page.name, page.origin, above, tuple(page.unsolved))


def _in_memory(rows: list[list[str]]) -> Iterator[Batch]:
    yield Batch(list(rows), 1 + np.arange(len(rows)))


def _section(dialect: Dialect, lines: list[str], first: int) -> Iterator[Batch]:
    return dialect.batches(iter([lines]), first)
