"""Reading a table's body, a part at a time, into compact columns."""

import re
from collections import Counter
from collections.abc import Iterable

import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr.tables.cells.kinds import BLANK, DATE, NUMBER, TEXT, TIME, all_parted
from xvae_xr.tables.cells.layout import Layout
from xvae_xr.tables.cells.workbooks import FORMULA
from xvae_xr.tables.columns import numbers
from xvae_xr.tables.columns.column import Column
from xvae_xr.tables.headings import Heading, plain, unguarded
from xvae_xr.tables.options import Options
from xvae_xr.tables.vocabulary import names_quantity

_LABELS = ("site", "quantity", "units", "identifier", "flag", "zone", "unused")  # read as texts
_LETTERED = re.compile(r"(.+?)[ _]\(?([A-Za-z])\)?")
_ONLY_SITES = re.compile(r"site|station|location|(\w+_)?(name|id|code)")


def read_columns(
    body: Iterable[tuple[Array, Array]], layout: Layout, separator: str, options: Options
) -> tuple[list[Column], Array]:
    """Give the columns, and each row's number in the file."""
    pairs = zip(_borne_out(layout, options), layout.kinds, strict=True)
    readers = [_Reader(heading, kind, options.blanks) for heading, kind in pairs]
    decimal = options.decimal
    every = []
    for cells, rows in body:
        coded = [pd.factorize(column) for column in cells.T]
        numeric = (
            (reader.heading, found)
            for reader, (_, found) in zip(readers, coded, strict=True)
            if reader.kind in (NUMBER, BLANK)
        )
        decimal = decimal or numbers.decimal_mark(numeric, separator)
        for reader, (codes, found) in zip(readers, coded, strict=True):
            reader.add(codes, found, rows, decimal or ".")
        every.append(rows)
    if not every:
        raise ValueError("it has a header, but no rows of values")
    return [reader.column() for reader in readers], np.concatenate(every)


def _borne_out(layout: Layout, options: Options) -> list[Heading]:
    """Drop the roles and units that the table gainsays: a column "Reef" of 28.5 holds values."""
    keys = Counter(x.key for x in layout.headings)
    headings = []
    lettered = [_LETTERED.fullmatch(x.text) for x in layout.headings]
    stems = {found[1] for found in lettered if found and found[2] not in "CFKcfkmV"}
    pairs = zip(layout.headings, layout.kinds, strict=True)
    no_others = not any(x.role is None and kind in (NUMBER, BLANK) for x, kind in pairs)
    for heading, kind, measured, letter in zip(*layout[:3], lettered, strict=True):
        if (
            letter
            and letter[1] in stems
            and sum(bool(x and x[1] == letter[1]) for x in lettered) > 1
        ):
            heading = heading._replace(label=heading.text, units=None)  # "Site (A)" to "Site (C)"
        site = heading.role == "site"
        numeric = kind == NUMBER
        values = measured and not (site and _ONLY_SITES.fullmatch(heading.key))
        values |= numeric and ((site and keys[heading.key] > 1) or bool(options.wide))
        values |= numeric and no_others and heading.role == "flag"  # such as "air quality"
        if options.site is not None and heading.is_called(options.site):
            heading = heading._replace(role="site")
        elif heading.key.startswith("q_") and heading.key[2:] in keys and not measured:
            heading = heading._replace(role="flag")
        elif heading.role in _LABELS and not heading.rule.role:
            dated = kind in (DATE, TIME) and not site
            heading = heading._replace(role=None if values or dated else heading.role)
        elif heading.key == "min" and "max" in keys:
            heading = heading._replace(role=None)
        headings.append(heading)
    return headings


class _Texts:
    """Each row's number in a list of the different texts."""

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._parts: list[Array] = []

    def add(self, texts: Iterable[str], codes: Array) -> None:
        known = self._numbers
        own = np.array([known.setdefault(text, len(known)) for text in texts], np.int32)
        self._parts.append(own[codes])

    def whole(self) -> pd.Categorical:
        categories = pd.Index(list(self._numbers), object)
        return pd.Categorical.from_codes(np.concatenate(self._parts), categories)


class _Reader:
    """One column. One that starts empty holds numbers, unless its first cells are texts."""

    def __init__(self, heading: Heading, kind: str, blanks: frozenset[str]) -> None:
        self.heading = heading
        self.kind = kind
        self._blanks = blanks
        self._measured = bool(heading.units or heading.rule.units) and heading.role is None
        if heading.role in _LABELS or (
            kind == BLANK and re.search("note|comment|remark", heading.key)
        ):
            self.kind = TEXT
        elif kind in (TEXT, TIME) and (heading.small or (self._measured and kind == TEXT)):
            self.kind = NUMBER
        self._texts = _Texts()
        self._clocks = _Texts()
        self._numbers = list[Array]()
        self._gaps = [float(x) for x in blanks if numbers.PLAIN.fullmatch(x)]

    def add(self, codes: Array, found: Array, rows: Array, decimal: str) -> None:
        """Take rows that hold the different cells `found`, by their `codes`."""
        if self.kind in (NUMBER, BLANK):
            values, fault, stated = numbers.parsed(found, self.heading, decimal, self._blanks)
            if fault is None and np.isinf(values).any():
                fault = int(np.isinf(values).argmax())
            if fault is None:
                self.heading = self.heading._replace(units=stated)
                self._numbers.append(np.where(np.isin(values, self._gaps), np.nan, values)[codes])
                return
            begun = np.isfinite(np.concatenate([values, *self._numbers])).any()
            if begun or self.kind == NUMBER or self._measured or names_quantity(self.heading.label):
                raise self._no_number(found[fault].strip(), rows[np.argmax(codes == fault)])
            self.kind = TEXT
            self._texts.add([""], np.zeros(sum(map(len, self._numbers)), int))
        if self.kind == DATE:
            for texts, parts in zip((self._texts, self._clocks), all_parted(found), strict=True):
                own, different = pd.factorize(parts)
                texts.add(different.tolist(), own[codes])
        else:
            self._texts.add([unguarded(plain(text)) for text in found.tolist()], codes)

    def column(self) -> Column:
        if self.kind in (NUMBER, BLANK):
            return Column(self.heading, NUMBER, np.concatenate(self._numbers))
        clocks = self._clocks.whole() if self.kind == DATE else None
        return Column(self.heading, self.kind, self._texts.whole(), clocks)

    def _no_number(self, text: str, row: int) -> ValueError:
        cause = f"{text[:60]!r} under {self.heading.text!r}, which is no number. Mend it"
        if text == FORMULA:
            cause = (
                f"a formula with no stored value under {self.heading.text!r}. Open the workbook "
                "in a spreadsheet and save it"
            )
        return ValueError(
            f"row {row} holds {cause}, or if it marks a gap, pass missing={text[:60]!r}."
        )
