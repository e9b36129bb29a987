"""A file as sheets of cells: those of a workbook, one for a text, or one for each site in it."""

import itertools
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import NamedTuple

from xvae_xr.tables.cells import files, workbooks
from xvae_xr.tables.cells.dialects import Batch, fixed_widths, separated
from xvae_xr.tables.cells.kinds import DATE, JUDGED, holds_values, kind_of
from xvae_xr.tables.conventions import Convention, recognised
from xvae_xr.tables.headings import Heading
from xvae_xr.tables.options import Options

# So many rows, or characters, at the top of a file show how its table is laid out.
_TOP = 1500
_TOP_CHARACTERS = 2**19
_SEPARATORS = "\t;|, "  # a later one also parts a date from its time, or marks decimals
_SEPARATOR_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs", " ": "spaces"}


class Sheet(NamedTuple):
    """Rows of cells that can be read repeatedly, with what the file and the user say of them."""

    batches: Callable[[], Iterator[Batch]]
    form: str  # how the file was split into cells, in words
    convention: Convention
    blanks: frozenset[str]  # the marks of a gap, in lower case
    top_text: str
    options: Options
    separator: str = ""
    code_page_unstated: bool = False
    name: str = ""  # within a workbook
    origin: str = "1899-12-30"  # of serial numbers
    unsolved: Sequence[str] = ()  # the cells whose formulas have no stored value
    notes: int = 0  # lines under the table, which are in no batch

    def top(self) -> Batch:
        """Return the first rows."""
        batch = next(self.batches(), Batch([], []))
        return batch._replace(rows=batch.rows[:_TOP])

    def kinds(self, cells: Iterable[str]) -> list[str]:
        """Classify cells as `kind_of` does, with this sheet's marks of a gap."""
        return [kind_of(cell, self.blanks) for cell in cells]

    def filled_rows(self, skip: int = 0) -> list[list[str]]:
        """Return every row that is not empty, after skipping the first `skip`."""
        rows = [row for batch in self.batches() for row in batch.rows]
        return [row for row in rows[skip:] if "".join(row).strip()]


def sheets(path: Path, options: Options) -> list[Sheet]:
    """Open a file as sheets. Sheets with no `name` are sections of one table."""
    if files.is_workbook(path):
        return [_of_page(page, options) for page in workbooks.pages(path, options.sheet)]
    encoding = options.encoding or files.detected_encoding(path)
    chunks = partial(files.lines_of, path, encoding)
    top = next(chunks(), [])[:_TOP]
    enough = sum(end < _TOP_CHARACTERS for end in itertools.accumulate(map(len, top)))
    top = top[: max(enough, 4)]
    top_text = "".join(line[:2000] for line in top)
    convention = recognised(top_text)
    blanks = options.blanks(convention.gaps)
    if convention.widths:
        separator = ""
        split = partial(fixed_widths, convention, blanks)
        form = f"cells of fixed widths, with a row for each value, {encoding}"
    else:
        separator = options.separator or _separator(top, blanks)
        split = partial(separated, separator)
        form = f"cells between {_SEPARATOR_NAMES.get(separator, repr(separator))}, {encoding}"
    unstated = not options.encoding and encoding == files.WESTERN
    sheet = Sheet(
        lambda: split(chunks()), form, convention, blanks, top_text, options, separator, unstated
    )
    if not (pattern := convention.section or convention.end):
        return [sheet]
    lines = list(itertools.chain(*chunks()))
    starts = [k for k, line in enumerate(lines) if re.match(pattern, line)]
    if convention.end and starts:
        end = starts[0]
        batches = partial(split, [lines[:end]])
        blanks |= {lines[end].split()[0].lower()}
        return [sheet._replace(batches=batches, blanks=blanks, notes=len(lines) - end)]
    return [
        sheet._replace(batches=partial(split, [lines[start:end]], start + 1))
        for start, end in itertools.pairwise([0, *starts[1:], len(lines)])
    ]


def with_times_down(sheet: Sheet) -> Sheet:
    """Turn a table that has a row for each place and a column for each date. Others are kept."""
    for number, header in enumerate(sheet.top().rows[:20], 1):
        last = [cell.strip() for cell in header[-8:]]
        years = len(header) > 9 and all(len(cell) == 4 and "1000" < cell < "2999" for cell in last)
        dates = len(header) > 4 and set(sheet.kinds(last[-4:])) == {DATE}
        role = Heading.of(header[0]).role if dates or years else None
        if role in ("site", "counter"):
            table = ["time", *header[1:]], *sheet.filled_rows(number)
            rows = list(map(list, itertools.zip_longest(*table, fillvalue="")))
        elif role in ("lat", "lon", "x", "y"):  # the first two cells are a position
            rows = [[*header[:2], "time", "value"]]
            for row in sheet.filled_rows(number):
                rows += [[*row[:2], *pair] for pair in zip(header[2:], row[2:], strict=False)]
        else:
            continue
        form = f"{sheet.form}; turned, so its dates count as rows"
        return sheet._replace(batches=partial(_in_memory, rows), form=form)
    return sheet


def _separator(top: list[str], blanks: frozenset[str]) -> str:
    """Choose the first separator that gives nearly as many like rows of values as any other."""
    like_rows = {}
    for separator in _SEPARATORS:
        rows = (row for batch in separated(separator, [top]) for row in batch.rows if len(row) > 1)
        widths = Counter(
            len(row)
            for row in rows
            if holds_values(row, [kind_of(cell, blanks) for cell in row[:JUDGED]])
        )
        like_rows[separator] = max(widths.values(), default=0)
    return next(key for key, count in like_rows.items() if count >= 0.6 * max(like_rows.values()))


def _of_page(page: workbooks.Page, options: Options) -> Sheet:
    """Make a sheet of one page of a workbook."""
    top_text = "\n".join(",".join(row[:100]) for row in page.rows[:100])
    convention = recognised(top_text)
    return Sheet(
        partial(_in_memory, page.rows),
        f"the sheet {page.name!r} of a workbook",
        convention,
        options.blanks(convention.gaps),
        top_text,
        options,
        name=page.name,
        origin=page.origin,
        unsolved=page.unsolved,
    )


def _in_memory(rows: list[list[str]]) -> Iterator[Batch]:
    """Yield rows that are already split as one batch."""
    yield Batch(rows, range(1, len(rows) + 1))
