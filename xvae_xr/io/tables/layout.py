"""Finding the separator, the header and the first row of values, from the top of a table."""

import csv
import itertools
import re
from collections import Counter
from typing import NamedTuple, TextIO

from xvae_xr.domain import units
from xvae_xr.domain.time.dates import looks_like_a_date
from xvae_xr.io.tables.headings import Heading, plain
from xvae_xr.io.tables.options import Options
from xvae_xr.io.tables.stamps import CLOCK, parted

_LINES, _LONGEST_LINE = 600, 2**24
_SEPARATORS = "\t;|, "
_NUMBER = re.compile(r"[-+−]?[\d.,'\s]*\d[.,]?([eE][-+]?\d+)?(\s*(°\s?[CF]?|%))?")
_ABOUT_SITES = re.compile(r"(elevation|elev|altitude|alt|depth|id|code)(_m)?")
_TIME_FORMAT = re.compile(
    r"utc|gmt.*|ts|local.*|[ymdhs]+([-/:. t]+[ymdhsz]+)+|yyyy|.* since .*|units?"
)
DATE, TIME, NUMBER, TEXT, BLANK = "date", "time", "number", "text", "blank"


class NoTable(ValueError):
    """The text holds no rows of dated values."""


class Layout(NamedTuple):
    """Where a table is in its file, and what its columns hold."""

    separator: str
    headings: list[Heading]
    kinds: list[str]
    skipped: int  # lines above the values
    places: dict[str, list[str]]  # the rows "lat" and "lon" of a wide table


def kind_of(cell: str, blanks: frozenset[str]) -> str:
    """What a cell looks like."""
    cell = cell if cell.isascii() else plain(cell)
    if cell.lower() in blanks:
        return BLANK
    if CLOCK.fullmatch(cell):
        return TIME
    if (
        len(cell) < 60
        and looks_like_a_date(parted(cell)[0])
        and not re.fullmatch(r"\d+(\.\d{3})+", cell)
    ):
        return DATE
    return NUMBER if _NUMBER.fullmatch(cell) else TEXT


def find_layout(file: TextIO, options: Options) -> Layout:
    """From the first few hundred lines."""
    lines = list(itertools.islice(iter(lambda: file.readline(_LONGEST_LINE), ""), _LINES))
    if not any(line.strip() for line in lines):
        raise NoTable("it is empty")
    tries = [_Rows(lines, x, options.blanks) for x in options.separator or _SEPARATORS]
    # Spaces also part a date from its time, and commas a number from its decimals.
    most = max(tried.score for tried in tries)
    if not most:
        raise NoTable(
            f"found no rows with a time and a value; it starts {''.join(lines[:3])[:80]!r}. If its "
            "columns are parted in an unusual way, pass separator=."
        )
    return next(tried for tried in tries if tried.score > 0.6 * most).layout()


class _Rows:
    """The top of a table under one separator, without its empty rows."""

    def __init__(self, lines: list[str], separator: str, blanks: frozenset[str]) -> None:
        self.separator, self.rows, self.lines, self._blanks = separator, [], [], blanks
        for number, line in enumerate(lines):
            cells = line.split()
            if separator != " " or '"' in line:
                own = line.strip() if separator == " " else line
                cells = next(csv.reader([own], delimiter=separator, skipinitialspace=True), [])
            if any(cells := [cell.strip() for cell in cells]):
                self.rows.append(cells)
                self.lines.append(number)
        self.kinds = [[kind_of(cell, blanks) for cell in row[:40]] for row in self.rows]
        self.valued = [
            k
            for k, (row, kinds) in enumerate(zip(self.rows, self.kinds, strict=True))
            if not re.match("#|//", row[0]) and len(row) > 1 and (DATE in kinds or NUMBER in kinds)
            and not any(re.search("[\t;]", cell) for cell in row[:1])
        ]  # fmt: skip
        width = Counter(len(self.rows[k]) for k in self.valued).most_common(1)
        self.score = width[0][1] if width else 0

    def layout(self) -> Layout:
        later = self.valued[len(self.valued) // 2 :]
        usual = self._usual([self.kinds[k] for k in later])
        key = usual.index(DATE) if DATE in usual else usual.index(NUMBER) if NUMBER in usual else 0

        def fits(k: int) -> bool:
            pairs = list(zip(self.kinds[k], usual, strict=False))
            alike = sum(own in (kind, BLANK) or kind == BLANK for own, kind in pairs)
            return (
                len(pairs) > key and self.kinds[k][key] == usual[key] and alike > 0.6 * len(pairs)
            )

        fitting = [k for k in self.valued if fits(k)] or self.valued
        named = (k for k in range(fitting[len(fitting) // 2] + 1) if self._is_header(k, key, usual))
        header = next((k for k in named if self._leads_to(k, fitting, key)), None)
        if header is None:
            above = (k for k in reversed(range(fitting[0])) if not self._is_about(k, key, False))
            above = (k for k in above if self.kinds[k][key : key + 1] != [usual[key]])
            header = next((k for k in above if len(self.rows[k]) > max(key, 1)), None)
        first = (
            header + 1
            if header is not None
            else min(k for k in self.valued if k >= fitting[0] or self.kinds[k][0] == usual[0])
        )
        while header is not None and first < len(self.rows) and self._is_about(first, key):
            first += 1
        if first == len(self.rows):
            raise NoTable("it has a header, but no rows of values")
        body = [self.rows[k] for k in self.valued if k >= first] or self.rows[first:]
        names = [] if header is None else self.rows[header]
        width = max(len(names), *map(len, body))
        about = (
            []
            if header is None
            else [self.rows[k] + [""] * width for k in range(header + 1, first)]
        )
        below = next((row for row in about if self._holds_units(row)), [""] * width)
        below = ["" if re.fullmatch("units?:?|-", cell.lower()) else cell for cell in below]
        names = names + [""] * (width - len(names))
        if header is None:
            names = ["time" if k == key else "value" + f"_{k}" * (width > 2) for k in range(width)]
        step = max(1, len(body) * width // 20_000)
        kinds = self._usual([[kind_of(x, self._blanks) for x in row] for row in body[::step]])
        places = {str(Heading.of(label).role): row for row in about for label in row[: key + 1]}
        return Layout(
            self.separator,
            [Heading.of(name, unit) for name, unit in zip(names, below, strict=False)],
            kinds + [BLANK] * (width - len(kinds)),
            self.lines[first],
            {role: places[role] for role in ("lat", "lon") if role in places},
        )

    @staticmethod
    def _usual(rows: list[list[str]]) -> list[str]:
        columns = itertools.zip_longest(*rows, fillvalue=BLANK)
        counts = (Counter(kind for kind in column if kind != BLANK) for column in columns)
        return [
            max(count, key=lambda kind: (count[kind], kind != TEXT), default=BLANK)
            for count in counts
        ]

    def _is_header(self, k: int, key: int, usual: list[str]) -> bool:
        """It names time, and nearly every column."""
        row, used = self.rows[k], sum(kind != BLANK for kind in usual)
        if len(row) <= key or self.kinds[k][key] == usual[key] or DATE in self.kinds[k][:3]:
            return False
        if sum(map(bool, row)) < max(2, 0.6 * used) or self.kinds[k][:2] == [TEXT, TIME]:
            return False
        return any(Heading.of(cell).tells_time and len(cell) < 50 for cell in row[: key + 3])

    def _leads_to(self, header: int, fitting: list[int], key: int) -> bool:
        """No other row that could be a header stands between it and the values."""
        end = next((k for k in fitting if k > header), len(self.rows))
        between = (k for k in range(header + 1, end) if not self._is_about(k, 0))
        between = (k for k in between if not (key == 0 and self.kinds[k][0] == DATE))
        return not any(TEXT in self.kinds[k][1:] and NUMBER not in self.kinds[k] for k in between)

    def _is_about(self, k: int, key: int, under_header: bool = True) -> bool:
        """A row of units, of positions or of remarks under the header."""
        row, label = self.rows[k], Heading.of(self.rows[k][0])
        if label.role in ("lat", "lon") or (
            _ABOUT_SITES.fullmatch(label.key) and NUMBER in self.kinds[k]
        ):
            return True
        valued = {DATE, NUMBER, TIME} & set(self.kinds[k][: key + 1])
        return (
            not valued
            and (self._holds_units(row) or (under_header and row[0][:1] in ("", "#")))
            and self.kinds[k].count(NUMBER) <= row.count("1")
        )

    @staticmethod
    def _holds_units(row: list[str]) -> bool:
        cells = [cell.strip("#()[] ") for cell in row[:40] if cell.strip("#()[]- ")]
        found = [bool(_TIME_FORMAT.fullmatch(x.lower())) or units.is_unit(x) for x in cells]
        return any(map(units.temperature_scale, cells)) or sum(found) > len(found) / 2
