"""The sheets of an xlsx workbook as rows of cells."""

import datetime
import re
import warnings
import zipfile
import zlib
from pathlib import Path
from typing import Any, NamedTuple

from xvae_xr.tables.cells.files import check_size

FORMULA = "#FORMULA"  # stands in a cell whose formula no spreadsheet has worked out
_MERGED = re.compile(rb'<(?:\w+:)?mergeCell ref="([A-Z]+\d+:[A-Z]+\d+)"')
_UNSOLVED = re.compile(
    rb'<c r="([A-Z]+\d+)"(?![^>]*t="str")[^>]*>'
    rb"<f\b(?:[^>]*/>|[^>]*>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>"
)
_DAMAGE = (zipfile.BadZipFile, zlib.error, EOFError, KeyError, IndexError, OSError, SyntaxError)


class Page(NamedTuple):
    """One sheet."""

    name: str
    rows: list[list[str]]
    origin: str  # the date from which it counts serial numbers
    unsolved: list[str]  # the cells that hold `FORMULA`, such as "B7"


def pages(path: Path, sheet: str | int | None) -> list[Page]:
    """Read the chosen sheet, or all."""
    import openpyxl

    try:
        with zipfile.ZipFile(path) as packed, path.open("rb") as file, warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # of styles, which are not read
            check_size(sum(item.file_size for item in packed.infolist()))
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            names = [page.title for page in book.worksheets]
            chosen = names if sheet is None else [_chosen(names, sheet)]
            return [_page(book[name], packed, f"{book.epoch:%Y-%m-%d}") for name in chosen]
    except (*_DAMAGE, TypeError, RuntimeError) as error:
        raise ValueError(
            f"it is no whole xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error


def _chosen(names: list[str], sheet: str | int) -> str:
    for number, name in enumerate(names):
        if sheet == number or str(sheet).lower() == name.lower():
            return name
    raise ValueError(f"it has no sheet {sheet!r}; it has {names}")


def _page(page: Any, packed: zipfile.ZipFile, origin: str) -> Page:
    """The library's quick reader passes over merged cells and formulas, so the XML gives those."""
    from openpyxl.utils.cell import coordinate_to_tuple, range_boundaries

    page.reset_dimensions()  # some programs state them wrongly
    rows = [[_text(value) for value in row] for row in page.iter_rows(values_only=True)]
    source = packed.read(page._worksheet_path)

    def put(row: int, column: int, text: str) -> None:
        rows[row - 1] += [""] * (column - len(rows[row - 1]))
        rows[row - 1][column - 1] = text

    unsolved = [found.decode() for found in _UNSOLVED.findall(source)]
    for cell in unsolved:
        row, column = coordinate_to_tuple(cell)
        put(row, column, FORMULA)
    for found in _MERGED.findall(source):
        column, top, _, bottom = range_boundaries(found.decode())
        for row in range(top + 1, min(bottom, len(rows)) + 1):
            put(row, column, "".join(rows[top - 1][column - 1 : column]))
    return Page(page.title, rows, origin, unsolved)


def _text(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return str(value / datetime.timedelta(days=1))
    if isinstance(value, datetime.datetime) and not 2000 < value.microsecond < 998_000:
        value = (value + datetime.timedelta(milliseconds=2)).replace(microsecond=0)  # rounding
    return "" if value is None else str(value)
