"""The rows of values under a header. Every other row is counted, with its reason."""

import bisect
import itertools
from collections import Counter
from collections.abc import Iterator

import numpy as np

from xvae_xr._util import Array, warn
from xvae_xr.domain.space.tabled import SUMMARY
from xvae_xr.tables.cells.dialects import Batch
from xvae_xr.tables.cells.kinds import BLANK, DATE, NUMBER, TEXT, comment_mark, kind_of, shapes_of
from xvae_xr.tables.cells.layout import TableLayout, padded
from xvae_xr.tables.cells.sheets import Sheet
from xvae_xr.tables.headings import Heading

USED = "used"
_TITLE_ROWS = 4  # within which a note above a header is its title


class Table(TableLayout):
    """Iterates over the rows of values, as (row, column) arrays of cells with their row numbers.

    `counts` has the number of rows that were used, and of those left out for each reason.
    """

    def __init__(self, sheet: Sheet) -> None:
        super().__init__(sheet)
        self.counts = Counter({USED: 0})
        self._doubts: dict[str, list[int]] = {}  # rows, by what a warning will say of them
        headed = (k for k, heading in enumerate(self.headings, 1) if heading.text)
        self._headed = max(headed, default=self.width)  # columns up to the last heading
        self._labels: set[str] = set()  # in the first column of the current batch
        self._titles: set[str] = set()  # the rows above the header
        # These rows matter only if values follow them.
        self._notes_with_numbers: list[int] = []
        self._faults: dict[int, str] = {}
        self._last_note = -_TITLE_ROWS

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        for batch in self.sheet.batches():
            above = bisect.bisect_left(batch.numbers, self.first)
            self.counts["in or above the header"] += above
            self._titles |= {"".join(map(str.strip, row)) for row in batch.rows[:above]}
            for row in batch.stray_quotes:
                if row >= self.first:
                    self._doubt("has a quote that would swallow later lines, so it is text", row)
            if not batch.rows:
                continue
            if self.key:
                self._labels = set(map(str.strip, {row[0] for row in batch.rows[above:] if row}))
            used = self._evident_values(batch.rows)
            used[:above] = False
            for k in np.flatnonzero(~used)[above:].tolist():
                used[k] = self._admit(batch, k)
            if not used.any():
                continue
            numbers = np.array(batch.numbers, np.int32)[used]
            self.counts[USED] += len(numbers)
            for row, what in self._faults.items():
                if row < numbers[-1]:
                    raise ValueError(f"row {row} {what}.")
            while self._notes_with_numbers and self._notes_with_numbers[0] < numbers[-1]:
                what = "holds numbers but no time, and is left out as a note"
                self._doubt(what, self._notes_with_numbers.pop(0))
            cells = itertools.chain.from_iterable(itertools.compress(batch.rows, used))
            yield np.fromiter(cells, object).reshape(-1, self.width), numbers
        self.counts["notes"] += self.sheet.notes

    def warn(self) -> None:
        """Issue one warning for each kind of doubt about the rows."""
        for what, rows in self._doubts.items():
            more = f" So do {len(rows) - 1:,} more, up to row {rows[-1]}." * (len(rows) > 1)
            warn(f"row {rows[0]} {what}.{more}")

    def _doubt(self, what: str, row: int) -> None:
        """Note a row to warn about. In the warning, `what` follows the row's number."""
        self._doubts.setdefault(what, []).append(row)

    def _evident_values(self, rows: list[list[str]]) -> Array:
        """Mark the rows that have the usual width and kind of date, as nearly all do."""
        codes, shapes = shapes_of([row[self.key] if len(row) == self.width else "" for row in rows])
        evident = np.array([kind_of(shape) == self.kinds[self.key] for shape in shapes])[codes]
        evident &= np.fromiter(map(len, rows), int) == self.width
        if any(map(comment_mark, self._labels)):
            evident &= [not comment_mark("".join(row[:1])) for row in rows]
        if self._headed < self.width:
            evident &= [not "".join(row[self._headed :]).strip() for row in rows]
        return evident

    def _admit(self, batch: Batch, k: int) -> bool:
        """Tell whether the unusual row `k` holds values, and if so give it the table's width."""
        cells = [cell.strip() for cell in batch.rows[k]]
        number = batch.numbers[k]
        if reason := self._reason_to_skip(cells, number):
            self.counts[reason] += 1
            return False
        if batch.lines and len(cells) < self.filled:
            aligned = self.alignment and self.alignment.cells(batch.lines[k])
            if aligned and aligned[self.key] == cells[self.key]:
                cells = aligned
            elif NUMBER in self.kinds[len(cells) :]:  # only the last row may be unfinished
                what = f"has {len(cells)} of {self.filled} cells between its spaces"
                self._doubt(f"{what}, so the last ones are taken as empty", number)
                self._faults[number] = f"{what}, so any may be absent. Write NA for each gap"
        if extra := [cell for cell in cells[self._headed :] if cell]:
            # After a stray comma, the last cell under a heading is not of its column's kind.
            last = self._headed - 1
            last_kind, *beyond = self.sheet.kinds(cells[last:])
            if last_kind not in (self.kinds[last], BLANK) or NUMBER in beyond:
                raise ValueError(
                    f"row {number} holds {extra[0]!r} in a column with no heading. Name that "
                    "column; or, if commas mark decimals too, save the table with semicolons."
                )
            self._doubt("has text beyond the last heading, which is left out", number)
        batch.rows[k] = padded(cells[: self._headed], self.width)
        return True

    def _reason_to_skip(self, cells: list[str], number: int) -> str | None:
        """Say why a row holds no values; return None for a row of values, even a faulty one."""
        label = next(filter(None, cells), "")
        if not label:
            return "empty"
        kinds = self.sheet.kinds(cells)
        key = "".join(cells[self.key : self.key + 1])
        key_kind = self.kinds[self.key]
        keyed = kind_of(key) == key_kind
        if mark := comment_mark(cells[0]):
            # "#1" is a name among names, but "#Reef" beside "Reef" is a row that was put aside.
            rest = cells[0][len(mark) :]
            among_names = self.kinds[0] == TEXT or self.headings[0].role == "site"
            if keyed and self.key and among_names and rest.strip() not in self._labels:
                return None
            if NUMBER in kinds and (keyed or kind_of(rest) == key_kind):
                self._doubt(f"starts with {mark!r}, and is left out as a comment", number)
            return "comments"
        # A sentence may start with a year or a date.
        words = {cell for cell, kind in zip(cells, kinds, strict=True) if kind == TEXT}
        prose = TEXT not in self.kinds and len(words) > max(2, len(cells) / 2) and kinds[1] == TEXT
        if keyed and not prose and (len(cells) > 1 or kinds[0] == DATE):
            return None
        if Heading.of(key).text == self.headings[self.key].text != "":
            self._check_repeated_header(cells, number)
            return "repeats of the header"
        if SUMMARY.match(label):
            self._doubt(f"starts with {label[:40]!r}, and is left out", number)
            return "summaries"
        numeric = [kind for kind, usual in zip(kinds, self.kinds, strict=False) if usual == NUMBER]
        complete = len(cells) >= max(self._headed - 1, 2)
        if complete and NUMBER in numeric and TEXT not in numeric and not label.endswith(":"):
            return None
        if NUMBER in kinds or DATE in kinds:
            self._notes_with_numbers.append(number)
        if "".join(cells) not in self._titles:
            self._last_note = number
        return "notes"

    def _check_repeated_header(self, cells: list[str], number: int) -> None:
        """Note a fault if the header comes again with other headings, or under a new title."""
        convention = self.sheet.convention
        again, first = (
            [(heading.key, heading.units) for heading in map(Heading.of, filter(None, row))]
            for row in (cells, self.header)
        )
        sited = any(heading.role == "site" for heading in self.headings)
        if again != first and len(again) > 1 and not convention.values.units:
            self._faults[number] = (
                "is a header with other headings or units than the first. Save each table as a "
                "file of its own"
            )
        elif number - self._last_note < _TITLE_ROWS and not (convention.name or sited):
            self._faults[number] = (
                f"repeats the header under a new title, in row {self._last_note}. If the rows "
                "below are another site's, add a column `site`. If not, delete that title"
            )
