"""The rows of values under a header. Every other row is counted, with its reason."""

import bisect
import itertools
from collections.abc import Iterator

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain.space.tabled import SUMMARY
from xvae_xr.tables.account import USED, Account
from xvae_xr.tables.cells.dialects import Batch
from xvae_xr.tables.cells.kinds import BLANK, DATE, NUMBER, TEXT, comment_mark, kind_of, shapes_of
from xvae_xr.tables.cells.layout import TableLayout, padded
from xvae_xr.tables.cells.sheets import Sheet
from xvae_xr.tables.headings import Heading

_TITLE_ROWS = 4  # within which a note above a header is its title


class Body:
    """Iterates over the rows of values, as (row, column) arrays of cells with their row numbers."""

    def __init__(self, sheet: Sheet, layout: TableLayout, account: Account) -> None:
        self._sheet = sheet
        self._layout = layout
        self._account = account
        self._width = len(layout.headings)
        headed = (k for k, heading in enumerate(layout.headings, 1) if heading.text)
        self._headed = max(headed, default=self._width)  # columns up to the last heading
        self._labels: set[str] = set()  # in the first column of the current batch
        self._titles: set[str] = set()  # the rows above the header
        # These rows matter only if values follow them.
        self._notes_with_numbers: list[int] = []
        self._faults: list[tuple[int, str]] = []
        self._last_note = -_TITLE_ROWS

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        account = self._account
        for batch in self._sheet.batches():
            above = bisect.bisect_left(batch.numbers, self._layout.first)
            account.rows["in or above the header"] += above
            self._titles |= {"".join(map(str.strip, row)) for row in batch.rows[:above]}
            for row in batch.stray_quotes:
                if row >= self._layout.first:
                    account.doubt("has a quote that would swallow later lines, so it is text", row)
            batch = batch.take(slice(above, None))
            if not batch.rows:
                continue
            if self._layout.key:
                self._labels = set(map(str.strip, {row[0] for row in batch.rows if row}))
            used = self._evident_values(batch.rows)
            for k in np.flatnonzero(~used).tolist():
                used[k] = self._admit(batch, k)
            if not used.any():
                continue
            numbers = np.array(batch.numbers, np.int32)[used]
            account.rows[USED] += len(numbers)
            for row, what in self._faults:
                if row < numbers[-1]:
                    raise ValueError(f"row {row} {what}.")
            while self._notes_with_numbers and self._notes_with_numbers[0] < numbers[-1]:
                what = "holds numbers but no time, and is left out as a note"
                account.doubt(what, self._notes_with_numbers.pop(0))
            cells = itertools.chain.from_iterable(itertools.compress(batch.rows, used))
            yield (
                np.fromiter(cells, object, len(numbers) * self._width).reshape(-1, self._width),
                numbers,
            )
        account.rows["notes"] += self._sheet.notes

    def _evident_values(self, rows: list[list[str]]) -> Array:
        """Mark the rows that have the usual width and kind of date, as nearly all do."""
        key = self._layout.key
        width = self._width
        codes, shapes = shapes_of([row[key] if len(row) == width else "" for row in rows])
        evident = np.array([kind_of(shape) == self._layout.kinds[key] for shape in shapes])[codes]
        evident &= np.fromiter(map(len, rows), int) == width
        if any(map(comment_mark, self._labels)):
            evident &= [not comment_mark("".join(row[:1])) for row in rows]
        if self._headed < width:
            evident &= [not "".join(row[self._headed :]).strip() for row in rows]
        return evident

    def _admit(self, batch: Batch, k: int) -> bool:
        """Tell whether the unusual row `k` holds values, and if so give it the table's width."""
        layout = self._layout
        blanks = self._sheet.blanks
        cells = [cell.strip() for cell in batch.rows[k]]
        number = batch.numbers[k]
        if reason := self._reason_to_skip(cells, number):
            self._account.rows[reason] += 1
            return False
        if batch.lines and len(cells) < layout.filled:
            aligned = layout.alignment and layout.alignment.cells(batch.lines[k])
            if aligned and aligned[layout.key] == cells[layout.key]:
                cells = aligned
            elif NUMBER in layout.kinds[len(cells) :]:  # only the last row may be unfinished
                what = f"has {len(cells)} of {layout.filled} cells between its spaces"
                self._account.doubt(f"{what}, so the last ones are taken as empty", number)
                self._faults.append(
                    (number, f"{what}, so any may be absent. Write NA for each gap")
                )
        if extra := [cell for cell in cells[self._headed :] if cell]:
            # After a stray comma, the last cell under a heading is not of its column's kind.
            last = self._headed - 1
            slipped = kind_of(cells[last], blanks) not in (layout.kinds[last], BLANK)
            if slipped or any(kind_of(cell, blanks) == NUMBER for cell in extra):
                raise ValueError(
                    f"row {number} holds {extra[0]!r} in a column with no heading. Name that "
                    "column; or, if commas mark decimals too, save the table with semicolons."
                )
            self._account.doubt("has text beyond the last heading, which is left out", number)
        batch.rows[k] = padded(cells[: self._headed], self._width)
        return True

    def _reason_to_skip(self, cells: list[str], number: int) -> str | None:
        """Say why a row holds no values; return None for a row of values, even a faulty one."""
        layout = self._layout
        label = next(filter(None, cells), "")
        if not label:
            return "empty"
        kinds = [kind_of(cell, self._sheet.blanks) for cell in cells]
        key = "".join(cells[layout.key : layout.key + 1])
        key_kind = layout.kinds[layout.key]
        keyed = kind_of(key) == key_kind
        if mark := comment_mark(cells[0]):
            # "#1" is a name among names, but "#Reef" beside "Reef" is a row that was put aside.
            rest = cells[0][len(mark) :]
            among_names = layout.kinds[0] == TEXT or layout.headings[0].role == "site"
            if keyed and layout.key and among_names and rest.strip() not in self._labels:
                return None
            if NUMBER in kinds and (keyed or kind_of(rest) == key_kind):
                self._account.doubt(f"starts with {mark!r}, and is left out as a comment", number)
            return "comments"
        # A sentence may start with a year or a date.
        words = {cell for cell, kind in zip(cells, kinds, strict=True) if kind == TEXT}
        prose = (
            TEXT not in layout.kinds and len(words) > max(2, len(cells) / 2) and kinds[1] == TEXT
        )
        if keyed and not prose and (len(cells) > 1 or kinds[0] == DATE):
            return None
        if Heading.of(key).text == layout.headings[layout.key].text != "":
            self._check_repeated_header(cells, number)
            return "repeats of the header"
        if SUMMARY.match(label):
            self._account.doubt(f"starts with {label[:40]!r}, and is left out", number)
            return "summaries"
        numeric = [
            kind for kind, usual in zip(kinds, layout.kinds, strict=False) if usual == NUMBER
        ]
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
        convention = self._sheet.convention
        again, first = (
            [(heading.key, heading.units) for heading in map(Heading.of, filter(None, row))]
            for row in (cells, self._layout.header)
        )
        sited = any(heading.role == "site" for heading in self._layout.headings)
        if again != first and len(again) > 1 and not convention.values.units:
            what = (
                "is a header with other headings or units than the first. Save each table as a "
                "file of its own"
            )
            self._faults.append((number, what))
        elif number - self._last_note < _TITLE_ROWS and not (convention.name or sited):
            what = (
                f"repeats the header under a new title, in row {self._last_note}. If the rows "
                "below are another site's, add a column `site`. If not, delete that title"
            )
            self._faults.append((number, what))
