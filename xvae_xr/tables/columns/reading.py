"""Reading a table's body, a batch at a time, into compact columns."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api.types import union_categoricals

from xvae_xr._util import Array
from xvae_xr.tables.account import Account
from xvae_xr.tables.cells.body import Body
from xvae_xr.tables.cells.kinds import BLANK, DATE, NUMBER, TEXT, TIME, dates_and_clocks
from xvae_xr.tables.cells.layout import TableLayout
from xvae_xr.tables.cells.sheets import Sheet
from xvae_xr.tables.cells.workbooks import FORMULA
from xvae_xr.tables.columns import numbers
from xvae_xr.tables.columns.column import Column, Columns
from xvae_xr.tables.headings import Heading, plain
from xvae_xr.tables.options import Options
from xvae_xr.tables.vocabulary import names_quantity

_LABELS = ("site", "quantity", "units", "identifier", "flag", "zone", "unused")  # read as texts
_NUMERIC = (NUMBER, BLANK)
_LETTERED = re.compile(r"(.+?)[ _]\(?([A-Za-z])\)?")
_ONLY_SITES = re.compile(r"site|station|location|(\w+_)?(name|id|code)")


def read_columns(sheet: Sheet, layout: TableLayout, options: Options, account: Account) -> Columns:
    """Read the rows of values as typed columns, and count every row in the `account`."""
    pairs = zip(_corrected_headings(layout, options), layout.kinds, strict=True)
    readers = [_ColumnReader(heading, kind, sheet.blanks) for heading, kind in pairs]
    decimal = options.decimal
    row_numbers = []
    for cells, rows in Body(sheet, layout, account):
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


def _corrected_headings(layout: TableLayout, options: Options) -> list[Heading]:
    """Drop the roles and units that the cells contradict: a column "Reef" of 28.5 holds values."""
    keys = Counter(heading.key for heading in layout.headings)
    # In "Site (A)" to "Site (C)" the letters are not units, as those that cannot be units show.
    lettered = list(
        filter(None, (_LETTERED.fullmatch(heading.text) for heading in layout.headings))
    )
    stems = Counter(match[1] for match in lettered)
    series = {match[1] for match in lettered if match[2] not in "CFKcfkmV" and stems[match[1]] > 1}
    in_series = {match[0] for match in lettered if match[1] in series}
    columns = list(zip(layout.headings, layout.kinds, layout.measured, strict=True))
    has_values = any(heading.role is None and kind in _NUMERIC for heading, kind, _ in columns)
    headings = []
    for heading, kind, measured in columns:
        if heading.text in in_series:
            heading = heading._replace(label=heading.text, units=None)
        role = heading.role
        site = role == "site"
        if options.site is not None and heading.is_called(options.site):
            role = "site"
        elif heading.key.startswith("q_") and heading.key[2:] in keys and not measured:
            role = "flag"
        elif role in _LABELS and not heading.rule.role:
            only_values = role == "flag" and not has_values  # such as "air quality"
            if (
                (measured and not (site and _ONLY_SITES.fullmatch(heading.key)))
                or (
                    kind == NUMBER
                    and ((site and keys[heading.key] > 1) or options.wide or only_values)
                )
                or (kind in (DATE, TIME) and not site)
            ):
                role = None
        elif heading.key == "min" and "max" in keys:
            role = None
        headings.append(heading._replace(role=role))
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
        self._has_units = bool(heading.units or heading.rule.units) and heading.role is None
        remarks = kind == BLANK and re.search("note|comment|remark", heading.key)
        if heading.role in _LABELS or remarks:
            self.kind = TEXT
        elif kind in (TEXT, TIME) and (heading.small or (self._has_units and kind == TEXT)):
            self.kind = NUMBER
        self._texts: list[pd.Categorical] = []
        self._clocks: list[pd.Categorical] = []
        self._numbers: list[Array] = []
        self._gaps = [float(mark) for mark in blanks if numbers.PLAIN.fullmatch(mark)]

    def add(self, codes: Array, cells: Array, rows: Array, decimal: str) -> None:
        """Append the `rows` that hold `cells[codes]`, where the `cells` are distinct."""
        if self.heading.rule.means:
            cells = np.array(list(map(self.heading.rule.meaning, cells)), object)
        if self.kind in _NUMERIC:
            values, fault, units = numbers.parse(cells, self.heading, decimal, self._blanks)
            if fault is None and np.isinf(values).any():
                fault = int(np.isinf(values).argmax())
            if fault is None:
                self.heading = self.heading._replace(units=units)
                self._numbers.append(np.where(np.isin(values, self._gaps), np.nan, values)[codes])
                return
            begun = np.isfinite(np.concatenate([values, *self._numbers])).any()
            if (
                begun
                or self.kind == NUMBER
                or self._has_units
                or names_quantity(self.heading.label)
            ):
                raise self._no_number(cells[fault].strip(), rows[np.argmax(codes == fault)])
            self.kind = TEXT
            self._texts.append(_categorical([""], np.zeros(sum(map(len, self._numbers)), int)))
        if self.kind == DATE:
            dates, clocks = dates_and_clocks(cells)
            self._texts.append(_categorical(dates, codes))
            self._clocks.append(_categorical(clocks, codes))
        else:
            self._texts.append(_categorical([plain(cell) for cell in cells], codes))

    def column(self, rows: Array) -> Column:
        """Return the finished column, given the numbers of all its rows."""
        if self.kind in _NUMERIC:
            return Column(self.heading, NUMBER, np.concatenate(self._numbers), rows)
        texts = union_categoricals(self._texts)
        clocks = union_categoricals(self._clocks) if self.kind == DATE else None
        return Column(self.heading, self.kind, texts, rows, texts if self.kind == TIME else clocks)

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
