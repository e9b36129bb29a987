"""Splitting lines of text into rows of cells: at a separator, at spaces, or at fixed widths."""

import csv
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.tables.cells.kinds import DATE, NUMBER, kind_of
from xvae_xr.tables.conventions import Convention

Lines = Iterable[list[str]]  # many at a time
_TOKEN = re.compile(r'"([^"]*)"(?!\S)|(\S+)')


class Batch(NamedTuple):
    """Some rows of cells, with the number of the line on which each starts."""

    rows: list[list[str]]
    numbers: Sequence[int]
    lines: Sequence[str] = ()  # the rows as written, if the cells stand between spaces
    stray_quotes: Sequence[int] = ()  # the numbers of the lines whose quotes were taken as text


def separated(separator: str, chunks: Lines, first: int = 1) -> Iterator[Batch]:
    """Split lines, numbered from `first`, at runs of spaces or at a separator as RFC 4180 does."""
    lines: list[str] = []
    for chunk in itertools.chain(chunks, [[]]):
        lines = lines + chunk
        used = len(lines)
        numbers = range(first, first + used)
        if separator == " ":
            batch = Batch([_split_at_spaces(line) for line in lines], numbers, lines)
        elif any('"' in line for line in lines):
            batch, used = _split_quoted(separator, lines, first, last=not chunk)
        else:
            batch = Batch([line.split(separator) for line in lines], numbers)
        if batch.rows:
            yield batch
        first += used
        lines = lines[used:]


def _split_at_spaces(line: str) -> list[str]:
    """Split a line at runs of spaces, except within quotes."""
    return (
        [quoted or bare for quoted, bare in _TOKEN.findall(line)] if '"' in line else line.split()
    )


def _split_quoted(separator: str, lines: list[str], first: int, *, last: bool) -> tuple[Batch, int]:
    """Split lines whose quoted cells may hold line breaks, and count the lines that were used.

    Unless these are the `last` lines, the final row is left, since it may go on.
    """
    rows: list[list[str]] = []
    numbers: list[int] = []
    stray_quotes: list[int] = []
    batch = Batch(rows, numbers, (), stray_quotes)
    used = 0
    while used < len(lines):
        start = used
        rest = map(lines.__getitem__, range(start, len(lines)))
        reader = csv.reader(rest, delimiter=separator, skipinitialspace=True)
        try:
            for row in reader:
                if (end := start + reader.line_num) == len(lines) and not last:
                    return batch, used
                if _swallows_rows(separator, row, lines[used:end]):
                    raise csv.Error
                rows.append(row)
                numbers.append(first + used)
                used = end
        except csv.Error:  # also raised for a cell past the library's limit of length
            cells = lines[used].split(separator)
            rows.append([re.sub(r'^\s*"(.*)"\s*$', r"\1", cell) for cell in cells])
            numbers.append(first + used)
            if separator != "\t":  # TSV has no quoting, though spreadsheets quote in it too
                stray_quotes.append(first + used)
            used += 1
    return batch, used


def _swallows_rows(separator: str, row: list[str], lines: list[str]) -> bool:
    """Tell whether a quote in a row takes in whole rows of values, as a ditto mark would."""
    if len(lines) == 1:
        return separator == "\t" and lines[0].rstrip("\n").split("\t").count('"') > 1
    for cell in row:
        if "\n" in cell and cell.count(separator) >= max(len(row) - 1, 1):
            parts = cell.replace("\n", separator).split(separator)
            kinds = [kind_of(part) for part in parts[:500]]
            if DATE in kinds or kinds.count(NUMBER) > 1:
                return True
    return False


def fixed_widths(form: Convention, blanks: frozenset[str], chunks: Lines) -> Iterator[Batch]:
    """Split lines of a few leading cells and a group for each day or month, into a row a group."""
    ends = itertools.accumulate([0, *form.widths, *list(form.step_widths) * form.steps])
    spans = list(itertools.pairwise(ends))
    lead = len(form.widths)
    group = len(form.step_widths)
    first = 1
    for lines in chunks:
        rows = []
        numbers = []
        for number, line in enumerate(lines, first):
            cells = [line[start:end].strip() for start, end in spans]
            for step, start in enumerate(range(lead, len(cells), group), 1):
                # Days that a month lacks are written as gaps.
                if (step < 29 and line.strip()) or cells[start] not in blanks:
                    rows.append([*cells[:lead], str(step), *cells[start : start + group]])
                    numbers.append(number)
        yield Batch(rows, numbers)
        first += len(lines)


class Alignment(NamedTuple):
    """The characters that each column covers, in a table whose cells stand between spaces."""

    starts: Array
    ends: Array

    @classmethod
    def of(cls, lines: Sequence[str]) -> "Alignment | None":
        """Measure lines that have every cell; return None if their columns overlap."""
        spans = np.array([[token.span() for token in _TOKEN.finditer(line)] for line in lines])
        starts = spans[..., 0].min(axis=0)
        ends = spans[..., 1].max(axis=0)
        return cls(starts, ends) if (starts[1:] >= ends[:-1]).all() else None

    def cells(self, line: str) -> list[str] | None:
        """Put each cell of a short line in its column; return None if two fall in one."""
        row = [""] * len(self.starts)
        for token in _TOKEN.finditer(line):
            overlap = np.minimum(self.ends, token.end()) - np.maximum(self.starts, token.start())
            if row[column := overlap.argmax()]:
                return None
            row[column] = token[2] or token[1]
        return row
