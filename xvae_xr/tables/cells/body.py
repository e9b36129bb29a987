"""The rows of values under a header. Every other row is counted, with its reason."""

import itertools
import re
from collections.abc import Iterator

import numpy as np

from xvae_xr._util import Array
from xvae_xr.tables.account import USED, Account
from xvae_xr.tables.cells.dialects import Batch
from xvae_xr.tables.cells.kinds import BLANK, DATE, NUMBER, TEXT, comment_mark, kind_of, shapes_of
from xvae_xr.tables.cells.layout import Layout
from xvae_xr.tables.cells.sheets import Sheet
from xvae_xr.tables.headings import Heading

_SUMMARY = re.compile(
    r"((grand|sub) ?)?(totals?|sum|summe|mean|average|avg|min|max|count)\b.*", re.IGNORECASE
)
_OTHER_HEADER = "is a header with other headings or units than the first"
_TITLE_ROWS = 4  # within which a note above a header is its title


class Body:
    """Gives (row, column) cells, some at a time, with the numbers of their rows."""

    def __init__(
        self, sheet: Sheet, layout: Layout, blanks: frozenset[str], account: Account
    ) -> None:
        self._sheet = sheet
        self._layout = layout
        self._blanks = blanks
        self._account = account
        self._width = len(layout.headings)
        named = (k + 1 for k, heading in enumerate(layout.headings) if heading.text)
        self._named = max(named, default=self._width)
        self._labels: set[str] = set()  # in the first column of the rows at hand
        self._doubts: list[tuple[int, str]] = []  # of rows that matter only if values follow
        self._last_note = -_TITLE_ROWS

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        for batch in self._sheet.batches():
            above = int(np.searchsorted(batch.numbers, self._layout.first))
            self._account.count("in or above the header", above)
            for row in (row for row in batch.stray_quotes if row >= self._layout.first):
                self._account.doubt(
                    "has a quote that would swallow later lines, so it is text", row
                )
            batch = Batch(batch.rows[above:], batch.numbers[above:], batch.lines[above:])
            if not batch.rows:
                continue
            if self._layout.key:
                self._labels = set(map(str.strip, {row[0] for row in batch.rows if row}))
            used = self._plain(batch)
            others = np.flatnonzero(~used).tolist()
            used[others] = [self._admit(batch, k) for k in others]
            if not used.any():
                continue
            self._account.count(USED, int(used.sum()))
            numbers = batch.numbers[used].astype(np.int32)
            while self._doubts and self._doubts[0][0] < numbers[-1]:
                row, what = self._doubts.pop(0)
                if what == _OTHER_HEADER:
                    raise ValueError(f"row {row} {what}. Save each table as a file of its own.")
                self._account.doubt(what, row)
            flat = itertools.chain.from_iterable(itertools.compress(batch.rows, used))
            cells = np.fromiter(flat, object, len(numbers) * self._width)
            yield cells.reshape(-1, self._width), numbers

    def _plain(self, batch: Batch) -> Array:
        """Mark the rows that evidently hold values, as nearly all do."""
        key = self._layout.key
        rows = batch.rows
        width = self._width
        plain = np.fromiter(map(len, rows), int, len(rows)) == width
        codes, shapes = shapes_of([row[key] if len(row) == width else "" for row in rows])
        plain &= np.array([kind_of(x) == self._layout.kinds[key] for x in shapes])[codes]
        if any(map(comment_mark, self._labels)):
            plain &= [not comment_mark("".join(row[:1])) for row in rows]
        if self._named < width:
            plain &= [not "".join(row[self._named :]).strip() for row in rows]
        return plain

    def _admit(self, batch: Batch, k: int) -> bool:
        """Judge any other row by its shape. One of values is given the table's width."""
        cells = [cell.strip() for cell in batch.rows[k]]
        number = int(batch.numbers[k])
        if (reason := self._reason(cells, number)) is not None:
            self._account.count(reason)
            return False
        if batch.lines and len(cells) < self._layout.filled:
            cells = self._lined_up(cells, batch.lines[k], number)
        if extra := [cell for cell in cells[self._named :] if cell]:
            if any(kind_of(cell, self._blanks) == NUMBER for cell in extra) or self._slipped(cells):
                raise ValueError(
                    f"row {number} holds {extra[0]!r} in a column with no heading. Name that "
                    "column; or, if commas mark decimals too, save the table with semicolons."
                )
            self._account.doubt("has text beyond the last heading, which is left out", number)
        batch.rows[k] = cells[: self._named] + [""] * (self._width - min(len(cells), self._named))
        return True

    def _reason(self, cells: list[str], number: int) -> str | None:
        """Say why a row is not one of values; None if it is, or if it is a faulty one."""
        layout = self._layout
        label = next(filter(None, cells), "")
        if not label:
            return "empty"
        kinds = [kind_of(cell, self._blanks) for cell in cells]
        key = "".join(cells[layout.key : layout.key + 1])
        keyed = kind_of(key) == layout.kinds[layout.key]
        numbers = [own for own, kind in zip(kinds, layout.kinds, strict=False) if kind == NUMBER]
        whole = NUMBER in numbers and TEXT not in numbers and len(cells) >= self._named - 1
        if mark := comment_mark(cells[0]):
            # "#1" is a name among names, but "#Reef" beside "Reef" is a row that was put aside.
            rest = cells[0][len(mark) :]
            name = layout.kinds[0] == TEXT or layout.headings[0].role == "site"
            if keyed and layout.key and name and rest.strip() not in self._labels:
                return None
            if NUMBER in kinds and (keyed or kind_of(rest) == layout.kinds[layout.key]):
                self._account.doubt(f"starts with {mark!r}, and is left out as a comment", number)
            return "comments"
        if keyed and (len(cells) > 1 or kinds[0] == DATE):
            return None
        if Heading.of(key).text == layout.headings[layout.key].text != "":
            self._check_header(cells, number)
            return "repeats of the header"
        if _SUMMARY.fullmatch(label):
            self._account.doubt(f"starts with {label[:40]!r}, and is left out", number)
            return "summaries"
        if whole and len(cells) > 1 and not label.endswith(":"):
            return None
        if NUMBER in kinds or DATE in kinds:
            self._doubts.append((number, "holds numbers but no time, and is left out as a note"))
        self._last_note = number
        return "notes"

    def _check_header(self, cells: list[str], number: int) -> None:
        """Doubt a header that comes again with other headings, or under a title of its own."""
        own, first = (
            [(x.key, x.units) for x in map(Heading.of, filter(None, row))]
            for row in (cells, self._layout.header)
        )
        if own != first and len(own) > 1 and not self._sheet.convention.values.units:
            self._doubts.append((number, _OTHER_HEADER))
        elif number - self._last_note < _TITLE_ROWS and not self._sheet.convention.name:
            what = "repeats the header under a title of its own, but its rows join the same series"
            self._doubts.append(
                (number, f"{what}. If they are another site's, add a column `site`")
            )

    def _slipped(self, cells: list[str]) -> bool:
        """Tell whether the last cell under a heading is not of its kind, as after a stray comma."""
        last = self._named - 1
        return kind_of(cells[last], self._blanks) not in (self._layout.kinds[last], BLANK)

    def _lined_up(self, cells: list[str], line: str, number: int) -> list[str]:
        alignment = self._layout.alignment
        found = alignment and alignment.cells(line)
        if not found or found[self._layout.key] != cells[self._layout.key]:
            what = "has too few cells between its spaces, so the last ones are taken as empty"
            self._account.doubt(what, number)
            return cells
        return found
