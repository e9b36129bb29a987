"""Reading a table's body, a batch at a time, into compact columns."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from xvae_xr._util import Array
from xvae_xr.tables.cells.body import Table
from xvae_xr.tables.cells.kinds import BLANK, DATE, NUMBER, TEXT, TIME, dates_and_clocks
from xvae_xr.tables.cells.workbooks import FORMULA
from xvae_xr.tables.columns import numbers
from xvae_xr.tables.columns.column import Column, Columns
from xvae_xr.tables.headings import Heading, plain
from xvae_xr.tables.vocabulary import names_quantity

_LABELS = ("site", "quantity", "units", "identifier", "flag", "zone", "unused")  # read as texts
_NUMERIC = (NUMBER, BLANK)
_LETTERED = re.compile(r"(.+?)[ _]\(?([A-Za-z])\)?")
_ONLY_SITES = re.compile(r"site|station|location|(\w+_)?(name|id|code)")


def read_columns(table: Table) -> Columns:
    """Read the rows of values as typed columns."""
    sheet = table.sheet
    pairs = zip(_corrected_headings(table), table.kinds, strict=True)
    readers = [_ColumnReader(heading, kind, sheet.blanks) for heading, kind in pairs]
    decimal = sheet.options.decimal
    row_numbers = []
    for cells, rows in table:
        coded = dict(zip(readers, map(pd.factorize, cells.T), strict=True))
        numeric = (
            (reader.heading, coded[reader][1]) for reader in readers if reader.kind in _NUMERIC
        )
        decimal = decimal or numbers.decimal_mark(numeric, sheet.separator)
        for reader, (codes, distinct) in coded.items():
            reader.add(codes, distinct, rows, decimal or ".")
        row_numbers.append(rows)
    if not row_numbers:
        raise ValueError("it has a header, but no rows of values")
    rows = np.concatenate(row_numbers)
    return Columns(reader.column(rows) for reader in readers)


def _corrected_headings(table: Table) -> list[Heading]:
    """Drop the roles and units that the cells contradict: a column "Reef" of 28.5 holds values."""
    options = table.sheet.options
    headings = list(map(replace, table.headings))
    keys = Counter(heading.key for heading in headings)
    # In "Site (A)" to "Site (C)" the letters are not units, as those that cannot be units show.
    lettered = {
        heading: match for heading in headings if (match := _LETTERED.fullmatch(heading.text))
    }
    stems = Counter(match[1] for match in lettered.values())
    series = {match[1] for match in lettered.values() if match[2] not in "CFKcfkmV"}
    for heading, match in lettered.items():
        if match[1] in series and stems[match[1]] > 1:
            heading.label = heading.text
            heading.units = None
    columns = list(zip(headings, table.kinds, table.measured, strict=True))
    has_values = any(heading.role is None and kind in _NUMERIC for heading, kind, _ in columns)
    for heading, kind, measured in columns:
        site = heading.role == "site"
        if options.site is not None and heading.is_called(options.site):
            heading.role = "site"
        elif heading.key.startswith("q_") and heading.key[2:] in keys and not measured:
            heading.role = "flag"
        elif heading.role in _LABELS and not heading.rule.role:
            only_values = heading.role == "flag" and not has_values  # such as "air quality"
            wide = options.wide or (site and keys[heading.key] > 1)
            if (
                (measured and not (site and _ONLY_SITES.fullmatch(heading.key)))
                or (kind == NUMBER and (wide or only_values))
                or (kind in (DATE, TIME) and not site)
            ):
                heading.role = None
        elif heading.key == "min" and "max" in keys:
            heading.role = None
    return headings


def _categorical(texts: Sequence[str] | Array, codes: Array) -> pd.Categorical:
    """Return `texts[codes]` as a Categorical whose categories are in order of appearance."""
    positions, distinct = pd.factorize(np.array(texts, object))
    return pd.Categorical.from_codes(positions[codes], pd.Index(distinct, object))


class _ColumnReader:
    """Builds one column. One that starts empty holds numbers, unless its first cells are texts."""

    def __init__(self, heading: Heading, kind: str, blanks: frozenset[str]) -> None:
        self.heading = heading
        self.kind = kind
        self._blanks = blanks
        has_units = (heading.units or heading.rule.units) and heading.role is None
        remarks = kind == BLANK and re.search("note|comment|remark", heading.key)
        if heading.role in _LABELS or remarks:
            self.kind = TEXT
        elif kind in (TEXT, TIME) and (heading.small or (has_units and kind == TEXT)):
            self.kind = NUMBER
        self._surely_numeric = has_units or self.kind == NUMBER
        self._texts: list[pd.Categorical] = []
        self._clocks: list[pd.Categorical] = []
        self._numbers: list[Array] = []
        self._gaps = [float(mark) for mark in blanks if numbers.PLAIN.fullmatch(mark)]

    def add(self, codes: Array, cells: Array, rows: Array, decimal: str) -> None:
        """Append the `rows` that hold `cells[codes]`, where the `cells` are distinct."""
        if self.heading.rule.means:
            cells = np.array(list(map(self.heading.rule.meaning, cells)), object)
        if self.kind in _NUMERIC:
            values = np.array(
                [numbers.number(cell, self.heading, decimal, self._blanks) for cell in cells]
            )
            if not np.isinf(values).any():
                self._numbers.append(np.where(np.isin(values, self._gaps), np.nan, values)[codes])
                return
            fault = np.isinf(values).argmax()
            begun = np.isfinite(np.concatenate([values[:fault], *self._numbers])).any()
            if begun or self._surely_numeric or names_quantity(self.heading.label):
                raise self._no_number(cells[fault].strip(), rows[np.argmax(codes == fault)])
            self.kind = TEXT
            self._texts.append(_categorical([""], np.zeros(sum(map(len, self._numbers)), int)))
        if self.kind == DATE:
            texts, clocks = dates_and_clocks(cells)
            self._clocks.append(_categorical(clocks, codes))
        else:
            texts = list(map(plain, cells))
        self._texts.append(_categorical(texts, codes))

    def column(self, rows: Array) -> Column:
        """Return the finished column, given the numbers of all its rows."""
        if self.kind in _NUMERIC:
            return Column(**vars(self.heading), values=np.concatenate(self._numbers), rows=rows)
        texts = union_categoricals(self._texts)
        clocks = union_categoricals(self._clocks) if self._clocks else None
        return Column(**vars(self.heading), kind=self.kind, values=texts, rows=rows, clocks=clocks)

    def _no_number(self, text: str, row: int) -> ValueError:
        """Make the error for a cell that should be a number and is not."""
        cause = f"{text[:60]!r} under {self.heading.text!r}, which is no number. Mend it"
        if text == FORMULA:
            cause = (
                f"a formula with no stored value under {self.heading.text!r}. Open the workbook "
                "in a spreadsheet and save it"
            )
        return ValueError(
            f"row {row} holds {cause}, or if it marks a gap, pass missing={text[:60]!r}."
        )
