"""A table's file as lines of text."""

import codecs
import itertools
import re
from collections.abc import Iterable, Iterator
from pathlib import Path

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
WESTERN = "cp1252"
# A table has too few words to tell one code page from another, so the library is offered only one.
_ENCODINGS = ["utf_8", "utf_16", "utf_16_le", "utf_16_be", "utf_32", WESTERN]
# Matches any character but those that Windows' Western, Central European, Turkish and Baltic code
# pages all write with the same byte.
_DIFFERS_BY_CODE_PAGE = re.compile("[^\0-\x7fÄÖÜÉÓäöüéóß°µ±·–—’]")
_OTHER_FORMATS: dict[bytes | tuple[bytes, ...], str] = {
    b"\xd0\xcf\x11\xe0": "an old or locked Excel file. Save it as xlsx or CSV",
    b"\x1f\x8b": "compressed. Unpack it first",
    (b"\x89HDF", b"CDF\x01", b"CDF\x02"): "NetCDF. Use xarray.open_dataset",
}
# More rows at once keep the garbage collector busy, and fewer make a wide table slow.
_CHARACTERS_AT_ONCE = 2**18
_FEWEST_LINES = 512


def is_workbook(path: Path) -> bool:
    """Tell an xlsx workbook from text, and refuse a file that is absent, too large or neither."""
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {str(path)!r}")
    check_size(path.stat().st_size)
    with path.open("rb") as file:
        signature = file.read(4)
    for marks, what in _OTHER_FORMATS.items():
        if signature.startswith(marks):
            raise ValueError(f"it is {what}.")
    return signature == b"PK\x03\x04"


def detected_encoding(path: Path) -> str:
    """Name the encoding of a text file, as charset-normalizer detects it."""
    import charset_normalizer

    matches = charset_normalizer.from_path(path, cp_isolation=_ENCODINGS)
    # Every UTF-8 file is also some text in a code page, and hardly ever the other way round.
    match = min(matches, key=lambda match: match.encoding != "utf_8", default=None)
    if match is None:
        raise ValueError(
            "it is not text in an evident encoding. A table must be CSV, TSV or xlsx. If it is "
            "one, name its encoding, as in encoding='cp1252'."
        )
    return codecs.lookup(match.encoding).name


def check_spelling(names: Iterable[str]) -> None:
    """Refuse names that were read as cp1252 but would be spelt otherwise in another code page."""
    for name in filter(_DIFFERS_BY_CODE_PAGE.search, names):
        raise ValueError(
            f"it does not state its code page, so {name[:60]!r} may be misspelt. If that is right, "
            "pass encoding='cp1252'. If not, name the code page, as in encoding='cp1250' for "
            "Central Europe, or save the file as UTF-8."
        )


def lines_of(path: Path, encoding: str) -> Iterator[list[str]]:
    """Yield lists of lines, without byte-order marks or the padding that some loggers leave."""
    with path.open(encoding=encoding) as file:
        while lines := file.readlines(_CHARACTERS_AT_ONCE):
            lines += itertools.islice(file, max(0, _FEWEST_LINES - len(lines)))
            text = "".join(lines)
            if "\0" in text or "\x1a" in text or "\ufeff" in text:
                if re.search("[^\0\n]\0+[^\0\n\x1a]", text):
                    raise ValueError("it is not text. A table must be CSV, TSV or xlsx.")
                lines = [re.sub("[\0\x1a\ufeff]", "", line) for line in lines]
            yield lines


def check_size(size: int) -> None:
    """Refuse a table whose size in bytes is past the limit."""
    if size > MOST_BYTES:
        raise ValueError(
            f"it holds {size / 1e9:.3g} GB, past the size limit of {MOST_BYTES // 10**9} GB for "
            "a table. Split it, or convert it to NetCDF."
        )
