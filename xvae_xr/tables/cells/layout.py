"""Finding the header, the units and the first row of values, from the top of a sheet."""

import itertools
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from xvae_xr.domain import units
from xvae_xr.tables.cells.dialects import Alignment
from xvae_xr.tables.cells.kinds import (
    BLANK,
    DATE,
    JUDGED,
    NUMBER,
    TEXT,
    TIME,
    holds_values,
)
from xvae_xr.tables.cells.sheets import Sheet
from xvae_xr.tables.headings import Heading
from xvae_xr.tables.months import ENGLISH

MOST_COLUMNS = 50_000  # each column is read apart, so more would take minutes
_SAMPLED = 20_000  # cells of the body that show each column's kind
_MOST = 0.6  # the share of a row's cells that counts as most of them
_FEW_LABELS = 8  # distinct numbers in a row, up to which it labels the columns, as depths do
_ABOUT_SITES = re.compile(r"(elevation|elev|altitude|alt|depth|id|code)(_m)?")
_TIME_FORMAT = re.compile(
    r"utc|gmt.*|ts|rn|mo|dy|mn|local.*|[ymdhs]+([-/:. t]+[ymdhsz]+)+|yyyy|.* since .*|units?"
)
_GREATEST = {"month": 12, "day": 31, "hour": 24, "minute": 59}


class NoTable(ValueError):
    """The sheet holds no rows of dated values."""


@dataclass(eq=False)
class _Row:
    """A row near the top of a sheet."""

    index: int  # among the rows that are not empty
    number: int  # in the file
    cells: list[str]
    kinds: list[str]  # of the first cells
    line: str  # as written, if the cells stand between spaces


class TableLayout:
    """Where a table is in its sheet, and what its columns hold.

    The usual row of values is found among the first rows, and then the header above it.

    Attributes:
        filled: The number of cells that a row usually has.
        key: The column that shows a row to be one of values: that of the dates, as a rule.
        alignment: Where the columns lie, if the cells stand between spaces.
        header: The cells of the header as they are written, if there is one.
        first: The number of the first row under the header.
        width: The number of columns, each of which has one of the `headings` and `kinds`.
        measured: Whether each column's cells are written as measurements are.
        places: The rows "lat" and "lon" of a wide table.
    """

    def __init__(self, sheet: Sheet) -> None:
        self.sheet = sheet
        self._rows = _top_rows(sheet)
        self._find_usual_row()
        header = None if sheet.convention.headings else self._find_header()
        first = self._first_row(header)
        self.header = header.cells if header else []
        self.first = first.number
        fitting = [row for row in self._fitting if row.index >= first.index]
        body = [row.cells for row in fitting or self._rows[first.index :]]
        sample = body[:: max(1, len(body) * self.filled // _SAMPLED)]
        kinds = _usual_kinds(map(sheet.kinds, sample))
        if header:
            names = self._names(header, kinds)
            between = list(map(self._aligned, self._rows[header.index + 1 : first.index]))
        else:
            names = list(sheet.convention.headings) or _names_by_values(body, kinds, self.key)
            between = []
        self.width = width = max(len(names), self.filled)
        stated = padded(next(filter(_holds_units, between), []), width)
        self.headings = [
            Heading.of(name, re.sub("(?i)^(units?:?|-)$", "", unit), sheet.convention)
            for name, unit in zip(padded(names, width), stated, strict=True)
        ]
        self.kinds = padded(kinds, width, BLANK)
        columns = zip(*(padded(row, width) for row in sample), strict=True)
        self.measured = [_are_measured(cells, sheet.kinds(cells)) for cells in columns]
        by_role = {Heading.of(cell).role: row for row in between for cell in row[: self.key + 1]}
        self.places = {
            role: padded(by_role[role], width) for role in ("lat", "lon") if role in by_role
        }

    def _find_usual_row(self) -> None:
        """Find the width and the kinds of the usual row of values, and the rows that fit it."""
        valued = [row for row in self._rows if holds_values(row.cells, row.kinds)]
        if not valued:
            start = "\n".join(",".join(row.cells[:9]) for row in self._rows[:3])[:80]
            raise NoTable(
                f"found no rows with a time and a value; it starts {start!r}. If its columns are "
                "parted in an unusual way, pass separator=."
                if start
                else "it is empty"
            )
        # Lines about the table may outnumber those of a short one, but they hold fewer values.
        weights: Counter[int] = Counter()
        for row in reversed(valued):
            weights[len(row.cells)] += row.kinds.count(NUMBER) + 2 * (DATE in row.kinds)
        self.filled = max(weights, key=weights.__getitem__)
        late = [row for row in valued if len(row.cells) == self.filled]
        late = late[len(late) // 2 :]
        self._usual = _usual_kinds(row.kinds for row in late)
        self.key = _key_column(late[-1].cells, self._usual)
        self._fitting = list(filter(self._fits, valued)) or late
        full = [row for row in self._fitting if len(row.cells) == self.filled] or late
        self.alignment = Alignment.of([row.line for row in full]) if late[0].line else None

    def _fits(self, row: _Row) -> bool:
        """Tell whether a row has the usual kind of cell in the key column and in most others."""
        if row.line and 2 * len(row.cells) < self.filled:
            return False
        pairs = zip(row.kinds, self._usual, strict=False)
        alike = [kind == usual or BLANK in (kind, usual) for kind, usual in pairs]
        return self._has_usual_key(row) and sum(alike) > _MOST * len(alike)

    def _has_usual_key(self, row: _Row) -> bool:
        """Tell whether a row's cell in the key column is of the usual kind."""
        return len(row.kinds) > self.key and row.kinds[self.key] == self._usual[self.key]

    def _find_header(self) -> _Row | None:
        """Find the row that names time and the other columns, or else the nearest that could."""
        for row in self._rows[: self._fitting[len(self._fitting) // 2].index + 1]:
            if self._names_time(row) and self._leads_to_values(row):
                return row
        for row in reversed(self._rows[: self._fitting[0].index]):
            wide_enough = len(row.cells) > max(self.key, 1, self.filled // 2 if row.line else 0)
            if wide_enough and not self._has_usual_key(row) and not self._describes(row, False):
                return row
        return None

    def _first_row(self, header: _Row | None) -> _Row:
        """Find the first row of values, even a faulty one, below the header and any units."""
        if header:
            for row in self._rows[header.index + 1 :]:
                if not self._describes(row, True):
                    return row
            raise NoTable("it has a header, but no rows of values")
        first = self._fitting[0]
        for row in reversed(self._rows[: first.index]):
            numeric = NUMBER in row.kinds and holds_values(row.cells, row.kinds)
            if not numeric or len(row.cells) != self.filled:
                break
            first = row
        return first

    def _names(self, header: _Row, kinds: list[str]) -> list[str]:
        """Return a heading for each column. Between spaces, some may be absent or in two rows."""
        names = header.cells
        key = self.key
        one_short = len(names) == self.filled - 1
        if one_short and key and Heading.of(names[key - 1]).role in ("stamp", "clock"):
            return ["", *names]  # R gives its column of row names no heading
        if not header.line:
            return names
        if names[0] == "#" and len(names) > self.filled:
            names = names[1:]
        if one_short and kinds[key : key + 2] == [DATE, TIME]:
            return [*names[: key + 1], "time", *names[key + 1 :]]
        if one_short and self._usual[0] == DATE and not self.alignment:
            return ["", *names]
        if len(names) < self.filled:
            names = self._aligned(header)
        if len(set(names)) >= len(names) - 1 or not header.index:
            return names
        upper = padded(self._aligned(self._rows[header.index - 1]), len(names))
        return [start + end for start, end in zip(upper, names, strict=True)]

    def _aligned(self, row: _Row) -> list[str]:
        """Return a row with each cell in its column, if the cells stand between spaces."""
        if self.alignment and len(row.cells) < self.filled:
            return self.alignment.cells(row.line) or row.cells
        return row.cells

    def _names_time(self, row: _Row) -> bool:
        """Tell whether a row could be a header, and has a heading for the time."""
        cells = row.cells
        if len(cells) <= self.key or self._has_usual_key(row) or DATE in row.kinds[:3]:
            return False
        filled = len(self._usual) - self._usual.count(BLANK)
        if sum(map(bool, cells)) < max(2, _MOST * filled) or row.kinds[:2] == [TEXT, TIME]:
            return False
        if row.line and len(cells) > self.filled + 2:  # a sentence
            return False
        return any(len(cell) < 50 and Heading.of(cell).tells_time for cell in cells[: self.key + 3])

    def _leads_to_values(self, header: _Row) -> bool:
        """Tell whether no other possible header stands between this one and the values."""
        for row in self._rows[header.index + 1 :]:
            if row in self._fitting:
                break
            if _holds_units(row.cells):
                continue
            if self._names_time(row) and row.cells[0] != header.cells[0]:
                return False
            dated = self.key == 0 and row.kinds[0] == DATE
            worded = TEXT in row.kinds[1:] and NUMBER not in row.kinds
            if worded and not dated and not self._describes(row, True):
                return False
        return True

    def _describes(self, row: _Row, under_header: bool) -> bool:
        """Tell whether a row holds units, widths, positions or remarks, or is a ruled line."""
        if row is self._fitting[0]:
            return False
        label = Heading.of(row.cells[0])
        about_sites = _ABOUT_SITES.fullmatch(label.key) and NUMBER in row.kinds
        if label.role in ("lat", "lon") or about_sites or _is_rule(row.cells):
            return True
        remark = under_header and row.cells[0][:1] in ("", "#")
        return (
            not {DATE, NUMBER, TIME} & set(row.kinds[: self.key + 1])
            and (remark or _holds_units(row.cells))
            and row.kinds.count(NUMBER) <= row.cells.count("1")
        )


def _top_rows(sheet: Sheet) -> list[_Row]:
    """Return the first rows of a sheet that are not empty."""
    batch = sheet.top()
    rows: list[_Row] = []
    lines = batch.lines or itertools.repeat("")
    for cells, number, line in zip(batch.rows, batch.numbers, lines, strict=False):
        if len(cells) > MOST_COLUMNS:
            raise ValueError(
                f"it has {len(cells):,} columns, past the size limit of {MOST_COLUMNS:,}. "
                "Write a row for each site and time instead, or convert it to NetCDF."
            )
        if any(cells := [cell.strip() for cell in cells]):
            rows.append(_Row(len(rows), number, cells, sheet.kinds(cells[:JUDGED]), line))
    return rows


def _key_column(cells: list[str], kinds: list[str]) -> int:
    """Choose the column of dates, or else the first of numbers that start as years do."""
    if DATE in kinds:
        return kinds.index(DATE)
    numbers = [k for k, kind in enumerate(kinds) if kind == NUMBER]
    return min(numbers, key=lambda k: not re.match(r"(1[6-9]|2[0-2])\d\d", cells[k]), default=0)


def _usual_kinds(rows: Iterable[list[str]]) -> list[str]:
    """Return each column's commonest kind of cell, ignoring blanks."""
    columns = itertools.zip_longest(*rows, fillvalue=BLANK)
    return [
        max(count, key=lambda kind: (kind != BLANK, count[kind], kind != TEXT))
        for count in map(Counter, columns)
    ]


def _are_measured(cells: Sequence[str], kinds: list[str]) -> bool:
    """Tell whether cells are measurements with decimals, and not a few labels such as 1.1, 1.2."""
    numbers = [cell for cell, kind in zip(cells, kinds, strict=True) if kind == NUMBER]
    decimals = sum(bool(re.search(r"[.,]\d", cell)) for cell in numbers)
    few = 2 <= len(set(numbers)) <= min(len(numbers) / 3, _FEW_LABELS)
    return 2 * decimals > len(numbers) and not few and TEXT not in kinds


def _is_rule(row: list[str]) -> bool:
    """Tell whether a row is a line of dashes, or the widths under an RDB header, such as "20d"."""
    return all(re.fullmatch(r"\d+[sdn]|[-=_ ]*", cell) for cell in row)


def _holds_units(row: list[str]) -> bool:
    """Tell whether a row states the columns' units or formats of time."""
    if _is_rule(row):
        return False
    cells = [cell.strip("#()[] ") for cell in row[:JUDGED] if cell.strip("#()[]- ")]
    known = sum(bool(_TIME_FORMAT.fullmatch(cell.lower())) or units.is_unit(cell) for cell in cells)
    few_others = len(cells) < 2 * known + 4  # or else it is a sentence with a "C" in it
    return 2 * known > len(cells) or (few_others and any(map(units.temperature_scale, cells)))


def _names_by_values(rows: list[list[str]], kinds: list[str], key: int) -> list[str]:
    """Name the columns of a table with no header.

    Numbers after a year are its month, day and so on, for as long as the date so far repeats.
    """
    names = [
        "time" if k == key else "value" + f"_{k}" * (len(kinds) > 2) for k in range(len(kinds))
    ]
    if kinds[key] != NUMBER or not all(re.fullmatch(r"\d\d(\d\d)?", row[key]) for row in rows):
        return names
    names[key] = "year"
    for k, (part, most) in zip(range(key + 1, len(kinds) - 1), _GREATEST.items(), strict=False):
        repeats = len({tuple(row[:k]) for row in rows}) < len(rows)
        cells = (cell for row in rows for cell in row[k : k + 1])
        if not repeats or not all(cell.isdecimal() and int(cell) <= most for cell in cells):
            break
        names[k] = part
    if len(kinds) - key == 13 and "month" not in names:
        names[key + 1 :] = ENGLISH
    return names


def padded(cells: list[str], width: int, filler: str = "") -> list[str]:
    """Cut or fill a row to the given width."""
    return cells[:width] + [filler] * (width - len(cells))
