"""Numbers as they are written in cells."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain import units
from xvae_xr.tables.cells.kinds import NUMBER, kind_of
from xvae_xr.tables.headings import Heading, plain, standard, unguarded

PLAIN = re.compile(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?")
_GROUPED = {
    mark: re.compile(rf"[-+]?[1-9]\d{{0,2}}(\{mark}\d{{3}})+([^\d{mark}]\d*)?") for mark in ".,"
}
_SIDE = re.compile(r"\s*°?\s*([NSEWnsew])$")
_DEGREES = re.compile(r"\s*(°\s?[CF]?|%)$")
_VOTERS = 2000  # different cells of each column


class Parsed(NamedTuple):
    """Some cells as numbers."""

    values: Array
    fault: int | None  # the place of the first that is neither a number nor a gap
    units: str | None  # of the heading, or else of the cells


def decimal_mark(columns: Iterable[tuple[Heading, Array]], separator: str) -> str | None:
    """Give the decimal mark, if the different cells of these columns of numbers show it."""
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


def parsed(cells: Array, heading: Heading, decimal: str, blanks: frozenset[str]) -> Parsed:
    """Read numbers, which may have groups of thousands, units, a hemisphere or a footnote."""
    other = "," if decimal == "." else "."
    values = np.full(len(cells), np.nan)
    stated = heading.units
    for place, text in enumerate(cells.tolist()):
        if other not in text and PLAIN.fullmatch(bare := text.strip().replace(",", ".")):
            values[place] = float(bare)
            continue
        if (text := unguarded(plain(text))).lower() in blanks or not text.strip("*"):
            continue
        if heading.role in ("lat", "lon") and (side := _SIDE.search(text)):
            text = "-" * (side[1] in "SWsw") + text[: side.start()]
        if degrees := _DEGREES.search(text):
            own = standard(degrees[1])
            text = text[: degrees.start()]
            if units.temperature_scale(own) and stated not in (None, own):
                return Parsed(values, place, stated)
            stated = stated or own
        text = re.sub(r"(?<=\d)([\s'’](?=\d{3})|[*#]$)", "", text.replace("−", "-"))
        grouped = _GROUPED[other].fullmatch(text) and not heading.small
        if grouped and (other == "," or decimal in text):
            text = text.replace(other, "")
        elif grouped or (other == "," and other in text):
            return Parsed(values, place, stated)
        if not PLAIN.fullmatch(text := text.replace(",", ".")):
            return Parsed(values, place, stated)
        values[place] = float(text)
    return Parsed(values, None, stated)


def degrees(text: str) -> float:
    """Read a position such as "-42.5", "42,5" or "42.5 °S". An empty cell is NaN."""
    decimal = "," if "," in text else "."
    found = parsed(np.array([text], object), Heading("", "", role="lat"), decimal, frozenset([""]))
    if found.fault is not None:
        raise ValueError(f"{text!r} is no position. Write it in decimal degrees, such as -42.5.")
    return float(found.values[0])
