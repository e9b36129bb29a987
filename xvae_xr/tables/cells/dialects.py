"""Lines of text as rows of cells, by the rules of each format."""

import csv
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple, Protocol

import numpy as np

from xvae_xr._util import Array
from xvae_xr.tables.cells.kinds import DATE, NUMBER, kind_of

Lines = Iterator[list[str]]  # many at a time
_NAMES = {",": "commas", ";": "semicolons", "\t": "tabs"}
_TOKEN = re.compile(r'"([^"]*)"(?!\S)|(\S+)')


class Batch(NamedTuple):
    """Some rows, with the number of the line on which each starts."""

    rows: list[list[str]]
    numbers: Array
    lines: Sequence[str] = ()  # where the cells' places in them matter
    stray_quotes: Sequence[int] = ()  # the numbers of the lines whose quotes were taken as text


class Dialect(Protocol):
    """A way to write rows as text."""

    @property
    def name(self) -> str: ...

    def batches(self, lines: Lines, first: int) -> Iterator[Batch]:
        """Give the rows of these lines, of which the `first` has that number."""


class Delimited(NamedTuple):
    """CSV as RFC 4180 has it, with any separator. A quoted cell may hold line breaks.

    TSV has no quoting, though spreadsheets quote in it too. So a quote that would swallow whole
    rows of values, as a ditto mark does, is text.
    """

    separator: str

    @property
    def name(self) -> str:
        return f"cells between {_NAMES.get(self.separator, repr(self.separator))}"

    def batches(self, lines: Lines, first: int) -> Iterator[Batch]:
        waiting: list[str] = []
        for more in itertools.chain(lines, [[]]):
            waiting += more
            if not any('"' in line for line in waiting):
                rows = [line.split(self.separator) for line in waiting]
                used = len(waiting)
                batch = Batch(rows, first + np.arange(used))
            else:
                batch, used = self._quoted(waiting, first, last=not more)
            if batch.rows:
                yield batch
            first = first + used
            waiting = waiting[used:]

    def _quoted(self, lines: list[str], first: int, *, last: bool) -> tuple[Batch, int]:
        """Unless these are the `last` lines, the final row waits, since it may go on."""
        rows = list[list[str]]()
        starts = list[int]()
        stray = list[int]()
        at = 0
        while at < len(lines):
            rest = map(lines.__getitem__, range(at, len(lines)))
            base = at
            reader = csv.reader(rest, delimiter=self.separator, skipinitialspace=True)
            try:
                for row in reader:
                    if (end := base + reader.line_num) == len(lines) and not last:
                        return Batch(rows, first + np.array(starts, np.int64), (), stray), at
                    if self._swallows(row, lines[at], end - at):
                        raise csv.Error
                    rows.append(row)
                    starts.append(at)
                    at = end
            except csv.Error:  # also for a cell past the library's limit of length
                cells = lines[at].split(self.separator)
                rows.append([re.sub(r'^\s*"(.*)"\s*$', r"\1", cell) for cell in cells])
                starts.append(at)
                stray += [first + at] * (self.separator != "\t")
                at += 1
        return Batch(rows, first + np.array(starts, np.int64), (), stray), at

    def _swallows(self, row: list[str], line: str, lines: int) -> bool:
        if lines == 1:
            return self.separator == "\t" and line.rstrip("\n").split("\t").count('"') > 1
        for cell in row:
            if "\n" in cell and cell.count(self.separator) >= max(len(row) - 1, 1):
                parts = cell.replace("\n", self.separator).split(self.separator)
                kinds = [kind_of(part) for part in parts[:500]]
                if DATE in kinds or kinds.count(NUMBER) > 1:
                    return True
        return False


class Spaced:
    """Cells between runs of spaces. An empty one shows only in how the others line up."""

    name = "cells between spaces"

    def batches(self, lines: Lines, first: int) -> Iterator[Batch]:
        for some in lines:
            rows = [_tokens(line) if '"' in line else line.split() for line in some]
            yield Batch(rows, first + np.arange(len(some)), some)
            first += len(some)


class FixedWidths(NamedTuple):
    """Lines of some cells, then the same few for each day or month. Each of those becomes a row."""

    widths: Sequence[int]
    step_widths: Sequence[int]
    steps: int
    is_gap: Callable[[str], bool]

    @property
    def name(self) -> str:
        return "cells of fixed widths, with a row for each value"

    def batches(self, lines: Lines, first: int) -> Iterator[Batch]:
        ends = itertools.accumulate([0, *self.widths, *list(self.step_widths) * self.steps])
        spans = list(itertools.pairwise(ends))
        lead = len(self.widths)
        each = len(self.step_widths)
        for some in lines:
            rows = []
            numbers = []
            for number, line in enumerate(some, first):
                cells = [line[start:end].strip() for start, end in spans]
                for step, start in enumerate(range(lead, len(cells), each), 1):
                    # Days that a month lacks are written as gaps.
                    if (step < 29 and line.strip()) or not self.is_gap(cells[start]):
                        rows.append([*cells[:lead], str(step), *cells[start : start + each]])
                        numbers.append(number)
            yield Batch(rows, np.array(numbers, int))
            first += len(some)


class Alignment(NamedTuple):
    """The characters that each column of a spaced table covers."""

    starts: Array
    ends: Array

    @classmethod
    def of(cls, lines: Sequence[str]) -> "Alignment | None":
        """Measure lines that have every cell; None unless their columns keep apart."""
        spans = np.array([[found.span() for found in _TOKEN.finditer(x)] for x in lines])
        starts = spans[..., 0].min(axis=0)
        ends = spans[..., 1].max(axis=0)
        return cls(starts, ends) if (starts[1:] >= ends[:-1]).all() else None

    def cells(self, line: str) -> list[str] | None:
        """Put each cell of a short line under its column; None if two fall under one."""
        row = [""] * len(self.starts)
        for found in _TOKEN.finditer(line):
            overlap = np.minimum(self.ends, found.end()) - np.maximum(self.starts, found.start())
            if row[column := int(overlap.argmax())]:
                return None
            row[column] = found[2] or found[1]
        return row


def _tokens(line: str) -> list[str]:
    return [found[2] or found[1] for found in _TOKEN.finditer(line)]
