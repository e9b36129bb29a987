"""Finding the header, the units and the first row of values, from the top of a sheet."""

import itertools
import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from xvae_xr.domain import units
from xvae_xr.tables.cells.dialects import Alignment
from xvae_xr.tables.cells.kinds import BLANK, DATE, NUMBER, TEXT, TIME, kind_of
from xvae_xr.tables.cells.sheets import Sheet, holds_values
from xvae_xr.tables.headings import Heading
from xvae_xr.tables.months import ENGLISH
from xvae_xr.tables.options import Options

MOST_COLUMNS = 50_000  # each column is read apart, so more would take minutes
_JUDGED, _SAMPLED = 40, 20_000  # the first columns of each row; cells of the body
_FEW_LABELS = 8  # distinct numbers in a row, up to which it labels the columns, as depths do
_ABOUT_SITES = re.compile(r"(elevation|elev|altitude|alt|depth|id|code)(_m)?")
_TIME_FORMAT = re.compile(
    r"utc|gmt.*|ts|rn|mo|dy|mn|local.*|[ymdhs]+([-/:. t]+[ymdhsz]+)+|yyyy|.* since .*|units?"
)
_PARTS = {"year": 2999, "month": 12, "day": 31, "hour": 24, "minute": 59}  # and their greatest


class NoTable(ValueError):
    """The sheet holds no rows of dated values."""


class Layout(NamedTuple):
    """Where a table is in its sheet, and what its columns hold."""

    headings: list[Heading]
    kinds: list[str]
    measured: list[bool]  # whether each column's cells are written as measurements are
    key: int  # the column that shows a row to be one of values: that of the dates, as a rule
    first: int  # the number of the first row under the header
    places: dict[str, list[str]]  # the rows "lat" and "lon" of a wide table
    header: list[str]  # as it is written
    filled: int  # the cells that a row usually has
    alignment: Alignment | None


def find_layout(sheet: Sheet, options: Options) -> Layout:
    """Work back from the usual row of values to the header above it."""
    top = _Top(sheet, options.blanks)
    header = None if sheet.convention.headings else top.header()
    first = top.first_row(header)
    body = [top.rows[k] for k in top.fitting if k >= first] or top.rows[first:]
    sample = body[:: max(1, len(body) * top.width // _SAMPLED)]
    kinds = _usual([[kind_of(cell, options.blanks) for cell in row] for row in sample])
    about = [] if header is None else [top.aligned(k) for k in range(header + 1, first)]
    names = list(sheet.convention.headings) or (
        _names_by_values(body, kinds, top.key) if header is None else top.names(header, kinds)
    )
    width = max(len(names), top.width)
    names = _padded(names, width, "")
    kinds = _padded(kinds, width, BLANK)
    below = _padded(next(filter(_holds_units, about), []), width, "")
    headings = [
        Heading.of(name, unit * (not re.fullmatch("units?:?|-", unit.lower())), sheet.convention)
        for name, unit in zip(names, below, strict=True)
    ]
    columns = zip(*(_padded(row, width, "") for row in sample), strict=True)
    places = {str(Heading.of(x).role): row for row in about for x in row[: top.key + 1]}
    return Layout(
        headings,
        kinds,
        [_are_measured(cells, options.blanks) for cells in columns],
        top.key,
        top.numbers[first],
        {role: _padded(places[role], width, "") for role in ("lat", "lon") if role in places},
        [] if header is None else top.rows[header],
        top.width,
        top.alignment,
    )


class _Top:
    """The first rows of a sheet, without the empty ones."""

    def __init__(self, sheet: Sheet, blanks: frozenset[str]) -> None:
        batch = sheet.top()
        if (widest := max(map(len, batch.rows), default=0)) > MOST_COLUMNS:
            raise ValueError(
                f"it has {widest:,} columns, past the size limit of {MOST_COLUMNS:,}. Write a row "
                "for each site and time instead, or convert it to NetCDF."
            )
        kept = [k for k, row in enumerate(batch.rows) if "".join(row).strip()]
        self.rows = [[cell.strip() for cell in batch.rows[k]] for k in kept]
        self.numbers = [int(batch.numbers[k]) for k in kept]
        self.lines = [batch.lines[k] for k in kept] if batch.lines else []
        self.kinds = [[kind_of(cell, blanks) for cell in row[:_JUDGED]] for row in self.rows]
        valued = [k for k, row in enumerate(self.rows) if holds_values(row, self.kinds[k])]
        if not valued:
            start = "\n".join(",".join(row[:9]) for row in self.rows[:3])[:80]
            raise NoTable(
                f"found no rows with a time and a value; it starts {start!r}. If its columns are "
                "parted in an unusual way, pass separator=."
                if self.rows
                else "it is empty"
            )
        # Lines about the table may outnumber those of a short one, but they hold fewer values.
        weights: Counter[int] = Counter()
        for k in reversed(valued):
            weights[len(self.rows[k])] += self.kinds[k].count(NUMBER) + 2 * (DATE in self.kinds[k])
        self.width = weights.most_common(1)[0][0]
        whole = [k for k in valued if len(self.rows[k]) == self.width]
        whole = whole[len(whole) // 2 :]
        self.usual = _usual([self.kinds[k] for k in whole])
        self.key = self._key([self.rows[k] for k in whole])
        self.fitting = [k for k in valued if self._fits(k)] or whole
        full = [k for k in self.fitting if len(self.rows[k]) == self.width] or whole
        self.alignment = Alignment.of([self.lines[k] for k in full]) if self.lines else None

    def _key(self, rows: list[list[str]]) -> int:
        """Take the dates, or else the first numbers that are long enough to be years."""
        numbers = [k for k, kind in enumerate(self.usual) if kind == NUMBER]
        long = (k for k in numbers if re.match(r"(1[6-9]|2[0-2])\d\d", rows[-1][k]))
        return self.usual.index(DATE) if DATE in self.usual else next(long, [*numbers, 0][0])

    def _fits(self, k: int) -> bool:
        pairs = list(zip(self.kinds[k], self.usual, strict=False))
        alike = sum(own in (kind, BLANK) or kind == BLANK for own, kind in pairs)
        if self.lines and 2 * len(self.rows[k]) < self.width:
            return False
        keyed = len(pairs) > self.key and self.kinds[k][self.key] == self.usual[self.key]
        return keyed and alike > 0.6 * len(pairs)

    def header(self) -> int | None:
        """Find the row that names time and the other columns, or else the nearest that could."""
        key = self.key
        usual = self.usual
        for k in range(self.fitting[len(self.fitting) // 2] + 1):
            if self._names_time(k) and self._leads_to_values(k):
                return k
        above = (k for k in reversed(range(self.fitting[0])) if not self._is_about(k, False))
        above = (k for k in above if self.kinds[k][key : key + 1] != [usual[key]])
        least = max(key, 1, self.width // 2 * bool(self.lines))
        return next((k for k in above if len(self.rows[k]) > least), None)

    def first_row(self, header: int | None) -> int:
        """Find the first row that is not about the table, even if it is a faulty one."""
        if header is None:
            first = self.fitting[0]
            while (
                first and len(self.rows[first - 1]) == self.width and self._has_numbers(first - 1)
            ):
                first -= 1
            return first
        rows = (k for k in range(header + 1, len(self.rows)) if not self._is_about(k, True))
        if (found := next(rows, None)) is None:
            raise NoTable("it has a header, but no rows of values")
        return found

    def names(self, header: int, kinds: list[str]) -> list[str]:
        """Give the header's cells. Between spaces, some may be missing or stand in two rows."""
        names = list(self.rows[header])
        if len(names) == self.width - 1 and self._is_shifted(names):
            return ["", *names]  # R gives its column of row names no heading
        if not self.lines:
            return names
        names = names[names[0] == "#" and len(names) > self.width :]
        if len(names) == self.width - 1 and kinds[self.key : self.key + 2] == [DATE, TIME]:
            return [*names[: self.key + 1], "time", *names[self.key + 1 :]]
        if len(names) == self.width - 1 and self.usual[0] == DATE and not self.alignment:
            return ["", *names]
        if len(names) < self.width:
            names = self.aligned(header)
        repeated = len({*names}) < len(names) - 1 and header > 0
        upper = self.aligned(header - 1) if repeated else []
        return [a + b for a, b in itertools.zip_longest(upper[: len(names)], names, fillvalue="")]

    def aligned(self, k: int) -> list[str]:
        """Give a row with each cell under its column."""
        short = self.alignment is not None and len(self.rows[k]) < self.width
        return (self.alignment and short and self.alignment.cells(self.lines[k])) or self.rows[k]

    def _is_shifted(self, names: list[str]) -> bool:
        return self.key > 0 and Heading.of(names[self.key - 1]).role in ("stamp", "clock")

    def _has_numbers(self, k: int) -> bool:
        return NUMBER in self.kinds[k] and holds_values(self.rows[k], self.kinds[k])

    def _names_time(self, k: int) -> bool:
        row = self.rows[k]
        kinds = self.kinds[k]
        key = self.key
        if len(row) <= key or kinds[key] == self.usual[key] or DATE in kinds[:3]:
            return False
        used = sum(kind != BLANK for kind in self.usual)
        if sum(map(bool, row)) < max(2, 0.6 * used) or kinds[:2] == [TEXT, TIME]:
            return False
        if self.lines and len(row) > self.width + 2:  # a sentence
            return False
        return any(len(cell) < 50 and Heading.of(cell).tells_time for cell in row[: key + 3])

    def _leads_to_values(self, header: int) -> bool:
        """Tell whether no other row that could be a header stands between it and the values."""
        end = next((k for k in self.fitting if k > header), len(self.rows))
        between = [k for k in range(header + 1, end) if not _holds_units(self.rows[k])]
        if any(self._names_time(k) and self.rows[k][0] != self.rows[header][0] for k in between):
            return False
        between = [k for k in between if not self._is_about(k, True)]
        between = [k for k in between if not (self.key == 0 and self.kinds[k][0] == DATE)]
        return not any(TEXT in self.kinds[k][1:] and NUMBER not in self.kinds[k] for k in between)

    def _is_about(self, k: int, under_header: bool) -> bool:
        """Tell whether this is a row of units, of widths, of positions or of remarks, or a rule."""
        row = self.rows[k]
        kinds = self.kinds[k]
        label = Heading.of(self.rows[k][0])
        if k in self.fitting[:1]:
            return False
        if label.role in ("lat", "lon") or (_ABOUT_SITES.fullmatch(label.key) and NUMBER in kinds):
            return True
        if _is_rule(row):
            return True
        remark = under_header and row[0][:1] in ("", "#")
        return (
            not {DATE, NUMBER, TIME} & set(kinds[: self.key + 1])
            and (remark or _holds_units(row))
            and kinds.count(NUMBER) <= row.count("1")
        )


def _usual(rows: list[list[str]]) -> list[str]:
    columns = itertools.zip_longest(*rows, fillvalue=BLANK)
    counts = (Counter(kind for kind in column if kind != BLANK) for column in columns)
    return [max(x, key=lambda kind: (x[kind], kind != TEXT), default=BLANK) for x in counts]


def _are_measured(cells: Sequence[str], blanks: frozenset[str]) -> bool:
    """Tell numbers with decimals from a few labels such as 1.1 and 1.2, which keep coming."""
    kinds = {cell: kind_of(cell, blanks) for cell in set(cells)}
    numbers = [cell for cell in cells if kinds[cell] == NUMBER]
    decimals = sum(bool(re.search(r"[.,]\d", cell)) for cell in numbers)
    few = 2 <= len(set(numbers)) <= min(len(numbers) / 3, _FEW_LABELS)
    return 2 * decimals > len(numbers) and not few and TEXT not in kinds.values()


def _is_rule(row: list[str]) -> bool:
    """Tell a line of dashes, or the widths and types under an RDB header, such as "20d"."""
    return all(re.fullmatch(r"\d+[sdn]|[-=_ ]*", cell) for cell in row)


def _holds_units(row: list[str]) -> bool:
    if _is_rule(row):
        return False
    cells = [cell.strip("#()[] ") for cell in row[:_JUDGED] if cell.strip("#()[]- ")]
    found = [bool(_TIME_FORMAT.fullmatch(x.lower())) or units.is_unit(x) for x in cells]
    few = len(cells) < 2 * sum(found) + 4  # or else it is a sentence with a "C" in it
    return (few and any(map(units.temperature_scale, cells))) or sum(found) > len(found) / 2


def _names_by_values(rows: list[list[str]], kinds: list[str], key: int) -> list[str]:
    """Name a headerless table's columns. A date has further parts for as long as it repeats."""
    names = [
        "time" if k == key else "value" + f"_{k}" * (len(kinds) > 2) for k in range(len(kinds))
    ]
    if kinds[key] != NUMBER or not all(re.fullmatch(r"\d\d(\d\d)?", row[key]) for row in rows):
        return names
    names[key] = "year"
    for k, (part, most) in enumerate(list(_PARTS.items())[1 : len(kinds) - key - 1], key + 1):
        repeats = len({tuple(row[:k]) for row in rows}) < len(rows)
        cells = (cell for row in rows for cell in row[k : k + 1])
        if not repeats or not all(x.isdecimal() and int(x) <= most for x in cells):
            break
        names[k] = part
    if len(kinds) - key == 13 and "month" not in names:
        names[key + 1 :] = ENGLISH
    return names


def _padded(cells: list[str], width: int, filler: str) -> list[str]:
    return cells[:width] + [filler] * (width - len(cells))
