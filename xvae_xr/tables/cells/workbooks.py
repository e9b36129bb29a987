"""The sheets of an xlsx workbook as rows of cells."""

import datetime
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any

from xvae_xr.tables.cells.files import check_size

FORMULA = "#FORMULA"  # stands in a cell whose formula no spreadsheet has worked out
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, SyntaxError)


class Page:
    """The values that one worksheet stores, as texts."""

    def __init__(self, worksheet: Any) -> None:
        worksheet.reset_dimensions()  # some programs state them wrongly
        self.name = worksheet.title
        self.rows = [list(map(_text, row)) for row in worksheet.values]
        self.origin = f"{worksheet.parent.epoch:%Y-%m-%d}"  # of serial numbers
        self.unsolved: list[str] = []  # the cells that hold `FORMULA`, such as "B7"

    def has_gaps(self) -> bool:
        """Tell whether any cell is empty, or any row is shorter than another."""
        return any("" in row or len(row) != len(self.rows[0]) for row in self.rows)

    def mark_unsolved(self, formulas: Any, values: Any) -> None:
        """Mark the formulas with no stored value, given the sheet as `formulas` and as `values`."""
        blank_formulas = {
            (row, column)
            for row, texts in enumerate(self.rows, 1)
            for column, text in enumerate(texts, 1)
            if not text and formulas.cell(row, column).data_type == "f"
        }
        for row, cells in enumerate(values.rows if blank_formulas else (), 1):
            for column, cell in enumerate(cells, 1):
                # The type "str" marks a formula that was worked out, and gave an empty text.
                if (row, column) in blank_formulas and cell.data_type != "str":
                    self.rows[row - 1][column - 1] = FORMULA
                    self.unsolved.append(cell.coordinate)

    def fill_merged(self, worksheet: Any) -> None:
        """Repeat the text of each merged cell down the rows that it covers."""
        for merged in worksheet.merged_cells.ranges:
            column = merged.min_col - 1
            covered = self.rows[merged.min_row - 1 : merged.max_row]
            for row in covered:
                row += [""] * (column + 1 - len(row))
                row[column] = covered[0][column]


def pages(path: Path, sheet: str | int | None) -> list[Page]:
    """Read the worksheet of this name or number, or all of them if `sheet` is None."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as packed, path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
            check_size(sum(item.file_size for item in packed.infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            chosen = list(map(Page, book if sheet is None else [_worksheet(book, sheet)]))
            # Only the slower, full reader shows merged cells and formulas. Both look like gaps.
            if with_gaps := list(filter(Page.has_gaps, chosen)):
                full = openpyxl.load_workbook(file)
                for page in with_gaps:
                    page.mark_unsolved(full[page.name], book[page.name])
                    page.fill_merged(full[page.name])
            return chosen
    except (*_DAMAGE, TypeError, RuntimeError) as error:
        raise ValueError(
            f"it is no whole xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error


def _worksheet(book: Any, sheet: str | int) -> Any:
    """Find the worksheet of this name or number."""
    for number, worksheet in enumerate(book):
        if sheet == number or str(sheet).lower() == worksheet.title.lower():
            return worksheet
    raise ValueError(f"it has no sheet {sheet!r}; it has {[each.title for each in book]}")


def _text(value: Any) -> str:
    """Write a cell's value as text. A duration is in days, and a time loses its rounding error."""
    if isinstance(value, datetime.timedelta):
        return str(value / datetime.timedelta(days=1))
    if isinstance(value, datetime.datetime) and not 2000 < value.microsecond < 998_000:
        value = (value + datetime.timedelta(milliseconds=2)).replace(microsecond=0)
    return "" if value is None else str(value)
