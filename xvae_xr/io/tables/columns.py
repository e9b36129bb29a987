"""Reading a table's body, a part at a time, into compact columns."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, TextIO

import numpy as np
import pandas as pd

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.io.tables.headings import Heading, plain, standard, unguarded
from xvae_xr.io.tables.layout import BLANK, DATE, NUMBER, TEXT, Layout, kind_of
from xvae_xr.io.tables.options import Options
from xvae_xr.io.tables.stamps import parted

_CELLS_AT_ONCE, _SPARE = 2**20, 4  # spare columns show cells that have no heading
_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|sum|summe|mean|average|avg|min|max|count)\b.*", re.I
)
_PLAIN = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}]\d*)?") for mark in ".,"
}
_SIDE = re.compile(r"\s*°?\s*([NSEWnsew])$")
_DEGREES = re.compile(r"\s*(°\s?[CF]?|%)$")


class Texts:
    """Each row's number in a list of the different texts."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._parts: list[Array] = []

    def add(self, texts: list[str], codes: Array) -> None:
        """Rows that hold these `texts`, by their `codes`."""
        known = self._numbers
        own = np.array([known.setdefault(text, len(known)) for text in texts], np.int32)
        self._parts.append(own[codes])

    def whole(self) -> pd.Categorical:
        """In the order in which they first come."""
        return pd.Categorical.from_codes(
            np.concatenate(self._parts), pd.Index(self._numbers, object)
        )


@dataclass
class Column:
    """Numbers, or texts. Written dates have their times of day beside them."""

    heading: Heading
    kind: str
    values: Any
    clocks: Any = None


def read_columns(file: TextIO, layout: Layout, options: Options) -> tuple[list[Column], Array]:
    """The columns, and each row's number in the file."""
    readers = [_Reader(*each, options) for each in zip(layout.headings, layout.kinds, strict=True)]
    decimal, numbers = options.decimal, []
    for cells, rows in _parts(file, layout, options.blanks):
        decimal = decimal or _decimal(readers, cells, layout.separator)
        for reader, column in zip(readers, cells.T, strict=True):
            reader.add(column, rows, decimal)
        numbers.append(rows)
    if not numbers:
        raise ValueError("it has a header, but no rows of values")
    return [reader.column() for reader in readers], np.concatenate(numbers)


def _parts(file: TextIO, layout: Layout, blanks: frozenset[str]) -> Iterator[tuple[Array, Array]]:
    """(row, column) texts and their rows' numbers, but for empty rows, remarks and headers."""
    for _ in range(layout.skipped):
        file.readline()
    width, first = len(layout.headings), layout.skipped + 1
    key = next((layout.kinds.index(x) for x in (DATE, NUMBER) if x in layout.kinds), 0)
    options = {"header": None, "dtype": object, "na_filter": False, "skip_blank_lines": False}
    separator = r"\s+" if layout.separator == " " else layout.separator
    size, names = max(1, _CELLS_AT_ONCE // width), range(width + _SPARE)
    try:
        for part in pd.read_csv(
            file, sep=separator, names=names, chunksize=size, skipinitialspace=True, **options
        ):
            cells, rows = part.to_numpy(), first + np.arange(len(part), dtype=np.int32)
            first += len(part)
            odd = [
                k
                for k, x in enumerate(cells[:, key].tolist())
                if not (x[:1].isdigit() and x[-1].isdigit())
            ]
            odd += [k for k, x in enumerate(cells[:, 0].tolist()) if x[:1] == "#"] if key else []
            kept = np.ones(len(cells), bool)
            kept[odd] = [_holds_values(cells[k], rows[k], key, layout, blanks) for k in odd]
            cells, rows = cells[kept], rows[kept]
            _check_width(cells, rows, layout)
            if len(rows):
                yield cells[:, :width], rows
    except pd.errors.ParserError as error:
        cause = re.sub(
            r"(line|row) (\d+)",
            lambda m: f"row {int(m[2]) + layout.skipped + (m[1] == 'row')}",
            str(error),
        )
        raise ValueError(f"{cause.split('C error:')[-1].strip()}. Mend that row.") from error


def _holds_values(
    row: Array, number: int, key: int, layout: Layout, blanks: frozenset[str]
) -> bool:
    cells = [cell.strip("\0\x1a \t") for cell in row]
    if kind_of(cells[key], blanks) == layout.kinds[key] and not cells[0].startswith("#"):
        return True
    label = next(filter(None, cells), "")
    if (
        not label
        or re.match("#|//", label)
        or Heading.of(cells[key]).text == layout.headings[key].text != ""
    ):
        return False
    if _SUMMARY.fullmatch(label):
        warn(f"row {number} starts with {label!r}, and is left out")
        return False
    kinds = [
        kind_of(cell, blanks)
        for cell, kind in zip(cells, layout.kinds, strict=False)
        if kind == NUMBER
    ]
    return NUMBER in kinds or cells[key][:1].isdigit()


def _check_width(cells: Array, rows: Array, layout: Layout) -> None:
    """Values past the last heading mean that a row's cells have slipped."""
    named = max(
        (k + 1 for k, x in enumerate(layout.headings) if x.text), default=len(layout.headings)
    )
    for row in np.flatnonzero((cells[:, named:] != "").any(axis=1)):
        if extra := next(filter(str.strip, cells[row, named:]), ""):
            raise ValueError(
                f"row {rows[row]} holds {extra!r} in a column with no heading. Name that column; "
                "or, if commas mark decimals too, save the table with semicolons."
            )


def _decimal(readers: list["_Reader"], cells: Array, separator: str) -> str | None:
    """The decimal mark, if these cells show it."""
    votes, doubtful = {".": 0, ",": 0}, None
    for reader, column in zip(readers, cells.T, strict=True):
        if reader.kind not in (NUMBER, BLANK):
            continue
        small = reader.heading.small
        for text in pd.unique(column)[:2000]:
            marks = re.findall("[.,]", text)
            if (
                not marks
                or kind_of(text.strip(), frozenset()) != NUMBER
                or marks.count(marks[-1]) > 1
            ):
                continue
            if small or len(marks) > 1 or not _GROUPED[marks[-1]].fullmatch(text.strip()):
                votes[marks[-1]] += 1
            elif marks[-1] == ",":
                doubtful = text
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if doubtful and separator != ";":
        raise ValueError(
            f"it holds numbers such as {doubtful}, whose comma may mark decimals or thousands. "
            "Pass decimal=',' or decimal='.'."
        )
    return "," if doubtful else None


class _Reader:
    """One column."""

    def __init__(self, heading: Heading, kind: str, options: Options) -> None:
        self.heading, self.kind, self._blanks = heading, kind, options.blanks
        named = options.site is not None and heading.is_called(options.site)
        if (
            named
            or heading.role in ("site", "quantity")
            or (
                kind == BLANK
                and not heading.measured
                and not heading.units
                and re.search("note|comment|remark", heading.key)
            )
        ):
            self.kind = TEXT
        elif kind == TEXT and (heading.small or (heading.units and heading.role is None)):
            self.kind = NUMBER
        self._texts, self._clocks, self._numbers = Texts(), Texts(), list[Array]()
        self._sentinels = [float(x) for x in self._blanks if _PLAIN.fullmatch(x)]

    def add(self, cells: Array, rows: Array, decimal: str | None) -> None:
        codes, found = pd.factorize(cells)
        if self.kind in (NUMBER, BLANK):
            values, bad = self._as_numbers(found, decimal or ".")
            if bad is None:
                self._numbers.append(
                    np.where(np.isin(values, self._sentinels), np.nan, values)[codes]
                )
                return
            if (
                self.kind == NUMBER
                or self.heading.measured
                or self.heading.units
                or np.isfinite(np.concatenate([values, *self._numbers])).any()
            ):
                raise ValueError(
                    f"row {rows[np.argmax(codes == bad)]} holds {found[bad].strip()!r} under "
                    f"{self.heading.text!r}, which is no number. Mend it, or if it marks a gap, "
                    f"pass missing={found[bad].strip()!r}."
                )
            self.kind = TEXT  # remarks that start late
            self._texts.add([""], np.zeros(sum(map(len, self._numbers)), int))
        texts = [text.strip() for text in found.tolist()]
        if self.kind == DATE:
            dates, clocks = zip(*map(parted, texts), strict=True)
            self._texts.add(list(dates), codes)
            self._clocks.add(list(clocks), codes)
        else:
            self._texts.add([unguarded(plain(text)) for text in texts], codes)

    def column(self) -> Column:
        if self.kind in (NUMBER, BLANK):
            return Column(self.heading, NUMBER, np.concatenate(self._numbers))
        clocks = self._clocks.whole() if self.kind == DATE else None
        return Column(self.heading, self.kind, self._texts.whole(), clocks)

    def _as_numbers(self, texts: Array, decimal: str) -> tuple[Array, int | None]:
        """The values, and the place of the first text that is neither a number nor blank."""
        other, values = "," if decimal == "." else ".", np.full(len(texts), np.nan)
        for place, text in enumerate(texts.tolist()):
            if other not in text and _PLAIN.fullmatch(bare := text.replace(",", ".")):
                values[place] = float(bare)
                continue
            if (text := unguarded(plain(text))).lower() in self._blanks:
                continue
            if self.heading.role in ("lat", "lon") and (side := _SIDE.search(text)):
                text = "-" * (side[1] in "SWsw") + text[: side.start()]
            if degrees := _DEGREES.search(text):
                stated, text = standard(degrees[1]), text[: degrees.start()]
                if units.temperature_scale(stated) and self.heading.units not in (None, stated):
                    return values, place
                self.heading = self.heading._replace(units=self.heading.units or stated)
            text = re.sub(r"(?<=\d)[\s'’](?=\d{3})", "", text.replace("−", "-"))
            grouped = _GROUPED[other].fullmatch(text) and not self.heading.small
            if grouped and (other == "," or decimal in text):
                text = text.replace(other, "")
            elif grouped or (other == "," and other in text):
                return values, place
            if not _PLAIN.fullmatch(text := text.replace(",", ".")):
                return values, place
            values[place] = float(text)
        return values, None
