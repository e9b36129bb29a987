"""The rows of values under a header. Every other row is counted, with its reason."""

import bisect
import itertools
import re
from collections.abc import Iterator

import numpy as np

from xvae_xr._util import Array
from xvae_xr.tables.account import USED, Account
from xvae_xr.tables.cells.dialects import Batch
from xvae_xr.tables.cells.kinds import BLANK, DATE, NUMBER, TEXT, comment_mark, kind_of, shapes_of
from xvae_xr.tables.cells.layout import TableLayout, padded
from xvae_xr.tables.cells.sheets import Sheet
from xvae_xr.tables.headings import Heading

_SUMMARY = re.compile(r"(?i)((grand|sub) ?)?(totals?|sum|summe|mean|average|avg|min|max|count)\b.*")
_OTHER_HEADER = "is a header with other headings or units than the first"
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
        self._doubts: list[tuple[int, str]] = []  # about rows that matter only if values follow
        self._last_note = -_TITLE_ROWS

    def __iter__(self) -> Iterator[tuple[Array, Array]]:
        account = self._account
        for batch in self._sheet.batches():
            above = bisect.bisect_left(batch.numbers, self._layout.first)
            account.rows["in or above the header"] += above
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
            while self._doubts and self._doubts[0][0] < numbers[-1]:
                row, what = self._doubts.pop(0)
                if what == _OTHER_HEADER:
                    raise ValueError(f"row {row} {what}. Save each table as a file of its own.")
                account.doubt(what, row)
            cells = itertools.chain.from_iterable(itertools.compress(batch.rows, used))
            yield (
                np.fromiter(cells, object, len(numbers) * self._width).reshape(-1, self._width),
                numbers,
            )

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
            else:
                what = "has too few cells between its spaces, so the last ones are taken as empty"
                self._account.doubt(what, number)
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
        if keyed and (len(cells) > 1 or kinds[0] == DATE):
            return None
        if Heading.of(key).text == layout.headings[layout.key].text != "":
            self._check_repeated_header(cells, number)
            return "repeats of the header"
        if _SUMMARY.fullmatch(label):
            self._account.doubt(f"starts with {label[:40]!r}, and is left out", number)
            return "summaries"
        numeric = [
            kind for kind, usual in zip(kinds, layout.kinds, strict=False) if usual == NUMBER
        ]
        complete = len(cells) >= max(self._headed - 1, 2)
        if complete and NUMBER in numeric and TEXT not in numeric and not label.endswith(":"):
            return None
        if NUMBER in kinds or DATE in kinds:
            self._doubts.append((number, "holds numbers but no time, and is left out as a note"))
        self._last_note = number
        return "notes"

    def _check_repeated_header(self, cells: list[str], number: int) -> None:
        """Note a doubt if the header comes again with other headings, or under a new title."""
        convention = self._sheet.convention
        again, first = (
            [(heading.key, heading.units) for heading in map(Heading.of, filter(None, row))]
            for row in (cells, self._layout.header)
        )
        if again != first and len(again) > 1 and not convention.values.units:
            self._doubts.append((number, _OTHER_HEADER))
        elif number - self._last_note < _TITLE_ROWS and not convention.name:
            what = (
                "repeats the header under a title of its own, but its rows join the same series. "
                "If they are another site's, add a column `site`"
            )
            self._doubts.append((number, what))
