"""Numbers as they are written in cells."""

import re
from collections.abc import Container, Iterable

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain import units
from xvae_xr.tables.cells.kinds import NUMBER, kind_of
from xvae_xr.tables.headings import Heading, plain, standard

PLAIN = re.compile(r"[-+]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}]\d*)?") for mark in ".,"
}
_SIDE = re.compile(r"\s*°?\s*([NSEWnsew])$")
_DEGREES = re.compile(r"\s*(°\s?[CF]?|%)$")
_VOTERS = 2000  # distinct cells of each column that vote on the decimal mark


def decimal_mark(columns: Iterable[tuple[Heading, Array]], separator: str) -> str | None:
    """Infer the decimal mark from the distinct cells of numeric columns; None if none shows it."""
    votes = {".": 0, ",": 0}
    doubtful = None
    for heading, cells in columns:
        small = heading.small
        for text in cells[:_VOTERS]:
            marks = re.findall("[.,]", text)
            if not marks or marks.count(marks[-1]) > 1 or kind_of(text, frozenset()) != NUMBER:
                continue
            if small or len(marks) > 1 or not _GROUPED[marks[-1]].fullmatch(text.strip()):
                votes[marks[-1]] += 1
            elif marks[-1] == ",":
                doubtful = text.strip()
    if any(votes.values()):
        return max(votes, key=votes.__getitem__)
    if doubtful and separator != ";":
        raise ValueError(
            f"it holds numbers such as {doubtful}, whose comma may mark decimals or thousands. "
            "Pass decimal=',' or decimal='.'."
        )
    return "," if doubtful else None


def number(text: str, heading: Heading, decimal: str, blanks: Container[str] = ()) -> float:
    """Read a cell that may have groups of thousands, units, a hemisphere or a footnote.

    A gap gives NaN, and a cell that is no number gives infinity. A `heading` with no units takes
    those that the cell states.
    """
    thousands = "," if decimal == "." else "."
    if thousands not in text and PLAIN.fullmatch(bare := text.replace(",", ".").strip()):
        return float(bare)
    if (text := plain(text)).lower() in blanks or not text.strip("*"):
        return np.nan
    if heading.role in ("lat", "lon") and (side := _SIDE.search(text)):
        text = "-" * (side[1] in "SWsw") + text[: side.start()]
    stated = None
    if suffix := _DEGREES.search(text):
        stated = standard(suffix[1])
        text = text[: suffix.start()]
        if units.temperature_scale(stated) and heading.units not in (None, stated):
            return np.inf
    text = re.sub(r"(?<=\d)([\s'’](?=\d{3})|[*#]$)", "", text.replace("−", "-"))
    grouped = _GROUPED[thousands].fullmatch(text) and not heading.small
    if grouped and (thousands == "," or decimal in text):
        text = text.replace(thousands, "")
    elif grouped or (thousands == "," and thousands in text):
        return np.inf
    if not PLAIN.fullmatch(text := text.replace(",", ".")):
        return np.inf
    heading.units = heading.units or stated
    return float(text)


def degrees(text: str) -> float:
    """Read a position such as "-42.5", "42,5" or "42.5 °S". An empty cell is NaN."""
    position = number(text, Heading("", "", role="lat"), "," if "," in text else ".")
    if np.isinf(position):
        raise ValueError(f"{text!r} is no position. Write it in decimal degrees, such as -42.5.")
    return position
