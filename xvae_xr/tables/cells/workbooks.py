"""The sheets of an xlsx workbook as rows of cells."""

import datetime
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from xvae_xr.tables.cells.files import check_size

FORMULA = "#FORMULA"  # stands in a cell whose formula no spreadsheet has worked out
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, LookupError, OSError, SyntaxError)


class Page(NamedTuple):
    """The cells of one worksheet, as texts."""

    name: str
    rows: list[list[str]]
    origin: str  # the date from which the workbook counts serial numbers
    unsolved: list[str]  # the cells that hold `FORMULA`, such as "B7"


def pages(path: Path, sheet: str | int | None) -> list[Page]:
    """Read the worksheet of this name or number, or all of them if `sheet` is None."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as packed, path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
            check_size(sum(item.file_size for item in packed.infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            origin = f"{book.epoch:%Y-%m-%d}"
            chosen = [_page(worksheet, origin) for worksheet in _chosen(book.worksheets, sheet)]
            # Only the slower, full reader shows merged cells and formulas. Both look like gaps.
            if with_gaps := [page for page in chosen if _has_gaps(page.rows)]:
                full = openpyxl.load_workbook(file)
                for page in with_gaps:
                    _mark_unsolved(page, full[page.name], book[page.name])
                    _fill_merged(page.rows, full[page.name])
            return chosen
    except (*_DAMAGE, TypeError, RuntimeError) as error:
        raise ValueError(
            f"it is no whole xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error


def _chosen(worksheets: list[Any], sheet: str | int | None) -> list[Any]:
    """Select the worksheet of this name or number, or all of them if `sheet` is None."""
    if sheet is None:
        return worksheets
    for number, worksheet in enumerate(worksheets):
        if sheet == number or str(sheet).lower() == worksheet.title.lower():
            return [worksheet]
    raise ValueError(f"it has no sheet {sheet!r}; it has {[each.title for each in worksheets]}")


def _page(worksheet: Any, origin: str) -> Page:
    """Read the values that a worksheet stores."""
    worksheet.reset_dimensions()  # some programs state them wrongly
    rows = [[_text(value) for value in row] for row in worksheet.values]
    return Page(worksheet.title, rows, origin, [])


def _has_gaps(rows: list[list[str]]) -> bool:
    """Tell whether any cell is empty, or any row is shorter than another."""
    return any("" in row or len(row) != len(rows[0]) for row in rows)


def _mark_unsolved(page: Page, formulas: Any, values: Any) -> None:
    """Mark the formulas with no stored value, given a worksheet as `formulas` and as `values`."""
    blank_formulas = {
        (row, column)
        for row, texts in enumerate(page.rows, 1)
        for column, text in enumerate(texts, 1)
        if not text and formulas.cell(row, column).data_type == "f"
    }
    for row, cells in enumerate(values.rows if blank_formulas else (), 1):
        for column, cell in enumerate(cells, 1):
            # The type "str" marks a formula that was worked out, and gave an empty text.
            if (row, column) in blank_formulas and cell.data_type != "str":
                page.rows[row - 1][column - 1] = FORMULA
                page.unsolved.append(cell.coordinate)


def _fill_merged(rows: list[list[str]], worksheet: Any) -> None:
    """Repeat the text of each merged cell down the rows that it covers."""
    for merged in worksheet.merged_cells.ranges:
        column = merged.min_col - 1
        covered = rows[merged.min_row - 1 : merged.max_row]
        for row in covered:
            row += [""] * (column + 1 - len(row))
            row[column] = covered[0][column]


def _text(value: Any) -> str:
    """Write a cell's value as text. A duration is in days, and a time loses its rounding error."""
    if isinstance(value, datetime.timedelta):
        return str(value / datetime.timedelta(days=1))
    if isinstance(value, datetime.datetime) and not 2000 < value.microsecond < 998_000:
        value = (value + datetime.timedelta(milliseconds=2)).replace(microsecond=0)
    return "" if value is None else str(value)
