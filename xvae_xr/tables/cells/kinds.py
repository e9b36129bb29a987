"""What a cell looks like: a date, a time of day, a number, a text or nothing."""

import re
from functools import lru_cache

import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr.domain.time.dates import looks_like_a_date
from xvae_xr.tables.headings import plain
from xvae_xr.tables.months import is_month
from xvae_xr.tables.options import BLANKS

DATE = "date"
TIME = "time"
NUMBER = "number"
TEXT = "text"
BLANK = "blank"
CLOCK = re.compile(
    r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?\s*(?:([ap])\.?\s?m\.?)?\s*"
    r"((?:Z|[A-Z]{3,4})?\s*(?:[-+]\d\d?(?::?\d\d)?)?)",
    re.IGNORECASE,
)
_SHAPES = str.maketrans("023456789", "1" * 9)  # cells of one shape are of one kind
_CLOCK_START = re.compile(r"[T\s,_]+(?=\d\d?:\d\d)")
_WORDS = re.compile(
    r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*\W+|(?<=\d)(st|nd|rd|th)\b|^'|"
    r"^[^\W\d_]{2,}\.?,? (?=\d\d?\.? [^\W\d_].* \d{4})",  # a weekday in any language
    re.IGNORECASE,
)
_DIGITS_AND_MINUTES = re.compile(r"^(\d{4})(\d\d)(\d\d) ?(?=\d\d:\d\d)")
_EASTERN = re.compile(r"(\d{4}) ?[年년] ?(\d\d?) ?[月월](?: ?(\d\d?) ?[日일])?")
_NAMED_MONTH = re.compile(r"(?:\d\d?[-./ ]+(?:de )?)?([^\W\d_]{3,})\.?[-./ ]+(?:de )?\d\d(\d\d)?")
_NUMBER = re.compile(r"[-+−]?[\d.,'\s]*\d[.,]?([eE][-+]?\d+)?(\s*(°\s?[CF]?|%)|[*#])?")
_COMMENT = re.compile(r"\s*(?!#[A-Z/0]+[!?]|#FORMULA)((#|//)+)")
_LONGEST = 60  # characters of a date or a number


def kind_of(cell: str, blanks: frozenset[str] = BLANKS) -> str:
    """Give the kind of a cell. Asterisks alone are a gap, as Fortran writes one."""
    cell = plain(cell)
    if cell.lower() in blanks or not cell.strip("*"):
        return BLANK
    return _of_shape(cell.translate(_SHAPES)) if len(cell) < _LONGEST else TEXT


def comment_mark(cell: str) -> str:
    """Give the "#" or "//" that starts a cell, if it is no spreadsheet's "#N/A" or "#DIV/0!"."""
    found = _COMMENT.match(cell)
    return found[1] if found and cell.strip().lower() not in BLANKS else ""


def shapes_of(cells: list[str]) -> tuple[Array, list[str]]:
    """Number the cells by their shape, which has a 1 for every digit, and give those shapes."""
    codes, shapes = pd.factorize(np.array("\0".join(cells).translate(_SHAPES).split("\0"), object))
    return codes, shapes.tolist()


def all_parted(stamps: Array) -> Array:
    """Give (2, stamp) dates and times of day. Those of one shape mostly part at one place."""
    codes, shapes = shapes_of(stamps.tolist())
    found = np.empty((2, len(stamps)), object)
    for shape, rows in zip(shapes, pd.Series(codes).groupby(codes).indices.values(), strict=True):
        date, clock = _parted(plain(shape))
        own = stamps[rows].tolist()
        if shape.startswith(date) and shape.rstrip().endswith(clock):
            start = len(shape.rstrip()) - len(clock)
            end = len(shape.rstrip())
            found[0, rows] = [x[: len(date)] for x in own]
            found[1, rows] = [x[start:end] for x in own]
        else:
            found[:, rows] = np.array([_parted(plain(x)) for x in own], object).T
    return found


def _parted(text: str) -> tuple[str, str]:
    """Part a stamp into its date and its time of day."""
    start = _CLOCK_START.search(text := _DIGITS_AND_MINUTES.sub(r"\1-\2-\3 ", text))
    date, clock = (text[: start.start()], text[start.end() :]) if start else (text, "")
    if date[-3:-2] == "-" and date[0].isdigit():
        return date, clock
    if eastern := _EASTERN.fullmatch(date):
        return "-".join(part.zfill(2) for part in eastern.groups() if part), clock
    return _WORDS.sub("", date), clock


@lru_cache(2**14)
def _of_shape(cell: str) -> str:
    if CLOCK.fullmatch(cell):
        return TIME
    date, clock = _parted(cell)
    if (clock and not CLOCK.fullmatch(clock)) or re.search('[";|]', date):
        return TEXT
    if looks_like_a_date(date) and not re.fullmatch(r"\d+(\.\d{3})+", cell):
        return DATE
    if (named := _NAMED_MONTH.fullmatch(date)) and is_month(named[1]):
        return DATE
    return NUMBER if _NUMBER.fullmatch(cell) else TEXT
