"""A table's file as text, whatever its encoding, and a workbook's sheets as the same."""

import codecs
import csv
import datetime
import io
import zipfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from xvae_xr._util import warn

MOST_BYTES = 2 * 10**9  # of text, or of a workbook unpacked
SUFFIXES = (".csv", ".tsv", ".tab", ".txt", ".dat", ".xlsx", ".xlsm", ".xls", ".ods")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_FOREIGN = {
    b"\xd0\xcf\x11\xe0": "an old or locked Excel file. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    b"\x89HDF": "NetCDF. Use xarray.open_dataset",
    b"CDF\x01": "NetCDF. Use xarray.open_dataset",
    b"CDF\x02": "NetCDF. Use xarray.open_dataset",
}
_CODE_PAGES = ("cp1252", "cp850", "mac_roman")

Opener = Callable[[], TextIO]


def sheets(path: Path, encoding: str | None, sheet: str | int | None) -> dict[str, Opener]:
    """The means to open each sheet that is not empty. A text file has one, named ""."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {str(path)!r}")
    _check_size(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(2**16)
    if start.startswith(b"PK\x03\x04"):
        return _workbook(path, sheet)
    for mark, what in _FOREIGN.items():
        if start.startswith(mark):
            raise ValueError(f"it is {what}.")
    try:
        encoding = codecs.lookup(encoding or _encoding(path, start)).name
    except LookupError:
        raise ValueError(f"`encoding` must name one, such as 'cp1250'; got {encoding!r}") from None
    return {"": partial(path.open, encoding="utf-8-sig" if encoding == "utf-8" else encoding)}


def _check_size(size: int) -> None:
    if size > MOST_BYTES:
        raise ValueError(
            f"it holds {size / 1e9:.3g} GB, past the size limit of {MOST_BYTES / 1e9:g} GB for a "
            "table. Split it, or convert it to NetCDF."
        )


def _encoding(path: Path, start: bytes) -> str:
    for mark, name in _MARKS.items():
        if start.startswith(mark):
            return name
    even, odd = (start[k::2].count(0) / max(len(start[k::2]), 1) for k in (0, 1))
    if max(even, odd) > 0.5 > 10 * min(even, odd):
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in start.rstrip(b"\0"):
        raise ValueError("it is not text. A table must be CSV, TSV or xlsx.")
    try:
        with path.open(encoding="utf-8") as file:
            while file.read(2**22):
                pass
    except UnicodeDecodeError:
        pass
    else:
        return "utf-8"
    # Code pages cannot be told apart in general, but each has a degree sign of its own.
    texts = {name: start.decode(name, "replace") for name in _CODE_PAGES}
    name = next((x for x, text in texts.items() if "°C" in text or "°F" in text), _CODE_PAGES[0])
    if any(min(start[k : k + 3]) > 127 for k in range(len(start) - 2)):
        warn(f"{path.name} is read as {name}. If its names look wrong, pass encoding=.")
    return "latin-1" if "\ufffd" in texts[name] else name


def _workbook(path: Path, sheet: str | int | None) -> dict[str, Opener]:
    import openpyxl

    try:
        with zipfile.ZipFile(path) as packed:
            _check_size(sum(item.file_size for item in packed.infolist()))
        with path.open("rb") as file:
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
            names = [page.title for page in book.worksheets]
            if sheet is not None:
                names = [_chosen(names, sheet)]
            texts = {name: _as_text(book[name]) for name in names}
    except (zipfile.BadZipFile, KeyError, OSError, SyntaxError) as error:
        raise ValueError(
            f"it is no whole xlsx workbook ({error}). Save it as xlsx or CSV."
        ) from error
    return {name: partial(io.StringIO, text) for name, text in texts.items() if text.strip()}


def _chosen(names: list[str], sheet: str | int) -> str:
    for number, name in enumerate(names):
        if sheet == number or str(sheet).lower() == name.lower():
            return name
    raise ValueError(f"it has no sheet {sheet!r}; it has {names}")


def _as_text(page: Any) -> str:
    page.reset_dimensions()  # some programs state them wrongly
    text = io.StringIO()
    rows = ([_cell(value) for value in row] for row in page.iter_rows(values_only=True))
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(rows)
    return text.getvalue()


def _cell(value: Any) -> str:
    if isinstance(value, datetime.timedelta):
        return str(value / datetime.timedelta(days=1))
    if isinstance(value, datetime.datetime) and not 2000 < value.microsecond < 998_000:
        value = (value + datetime.timedelta(milliseconds=2)).replace(microsecond=0)  # rounding
    return "" if value is None else " ".join(str(value).splitlines())
