"""A table's file as lines of text, whatever its encoding."""

import codecs
import itertools
from pathlib import Path

from xvae_xr._util import warn
from xvae_xr.tables.cells.dialects import Lines

MOST_BYTES = 2 * 10**9  # of text, or of a workbook unpacked
SUFFIXES = (
    ".csv",
    ".tsv",
    ".tab",
    ".txt",
    ".dat",
    ".rdb",
    ".dly",
    ".xlsx",
    ".xlsm",
    ".xls",
    ".ods",
)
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
# More rows at once keep the garbage collector busy, and fewer make a wide table slow.
_CHARACTERS_AT_ONCE = 2**18
_FEWEST_LINES = 512


def encoding_of(path: Path, given: str | None) -> str | None:
    """Check the file and name its encoding, or give None for a workbook."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {str(path)!r}")
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        start = file.read(2**16)
    if start.startswith(b"PK\x03\x04"):
        return None
    for mark, what in _FOREIGN.items():
        if start.startswith(mark):
            raise ValueError(f"it is {what}.")
    try:
        "".encode(name := given or _encoding(path, start))
    except LookupError:
        raise ValueError(f"`encoding` must name one, such as 'cp1250'; got {given!r}") from None
    return codecs.lookup(name).name


def lines_of(path: Path, encoding: str) -> Lines:
    """Give the lines, without the padding and the end mark that some loggers leave."""
    with path.open(encoding="utf-8-sig" if encoding == "utf-8" else encoding) as file:
        while lines := file.readlines(_CHARACTERS_AT_ONCE):
            lines += itertools.islice(file, max(0, _FEWEST_LINES - len(lines)))
            text = "".join(lines)
            if "\0" in text or "\x1a" in text or "\ufeff" in text:
                lines = [line.translate({0: None, 0x1A: None, 0xFEFF: None}) for line in lines]
            yield lines


def check_size(size: int) -> None:
    """Refuse so many bytes if they are too many."""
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
    if b"\0" in start.rstrip(b"\0\r\n"):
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
