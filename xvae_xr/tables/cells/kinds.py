"""What a cell looks like: a date, a time of day, a number, a text or nothing."""

import re
from functools import lru_cache

import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr.domain.time.written import looks_like_a_date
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
JUDGED = 40  # cells at the start of a row that show what the row is


def kind_of(cell: str, blanks: frozenset[str] = BLANKS) -> str:
    """Classify a cell as a date, a time, a number, a text or blank. Asterisks alone are blank."""
    cell = plain(cell)
    if cell.lower() in blanks or not cell.strip("*"):
        return BLANK
    return _kind_of_shape(cell.translate(_SHAPES)) if len(cell) < _LONGEST else TEXT


def holds_values(row: list[str], kinds: list[str]) -> bool:
    """Tell whether a row could be one of values. After a "#" it needs a date or only numbers."""
    if comment_mark(row[0]):
        return len(row) > 2 and (DATE in kinds[1:] or kinds.count(NUMBER) == len(kinds) - 1)
    return len(row) > 1 and (DATE in kinds or NUMBER in kinds)


def comment_mark(cell: str) -> str:
    """Return the "#" or "//" that starts a comment, or "". "#N/A" and "#DIV/0!" start none."""
    match = _COMMENT.match(cell)
    return match[1] if match and cell.strip().lower() not in BLANKS else ""


def shapes_of(cells: list[str]) -> tuple[Array, list[str]]:
    """Return each cell's position among the distinct shapes, and the shapes.

    A cell's shape is its text with a 1 for every digit.
    """
    codes, shapes = pd.factorize(np.array("\0".join(cells).translate(_SHAPES).split("\0"), object))
    return codes, shapes.tolist()


def dates_and_clocks(stamps: Array) -> Array:
    """Split written stamps into a (2, stamp) array of their dates and their times of day.

    Stamps of one shape are mostly cut at one place, which is much quicker than parsing each.
    """
    codes, shapes = shapes_of(stamps.tolist())
    parts = np.empty((2, len(stamps)), object)
    for code, rows in pd.Series(codes).groupby(codes).indices.items():
        shape = shapes[code].rstrip()
        date, clock = _date_and_clock(plain(shape))
        alike = stamps[rows].tolist()
        if shape.startswith(date) and shape.endswith(clock):
            clock_span = slice(len(shape) - len(clock), len(shape))
            parts[0, rows] = [stamp[: len(date)] for stamp in alike]
            parts[1, rows] = [stamp[clock_span] for stamp in alike]
        else:
            parts[:, rows] = np.array([_date_and_clock(plain(stamp)) for stamp in alike], object).T
    return parts


def _date_and_clock(text: str) -> tuple[str, str]:
    """Split one stamp into its date, without weekdays or ordinals, and its time of day."""
    start = _CLOCK_START.search(text := _DIGITS_AND_MINUTES.sub(r"\1-\2-\3 ", text))
    date, clock = (text[: start.start()], text[start.end() :]) if start else (text, "")
    if date[-3:-2] == "-" and date[0].isdigit():
        return date, clock
    if eastern := _EASTERN.fullmatch(date):
        return "-".join(part.zfill(2) for part in eastern.groups() if part), clock
    return _WORDS.sub("", date), clock


@lru_cache(2**14)
def _kind_of_shape(cell: str) -> str:
    """Classify a cell that is not blank by its shape, which has a 1 for every digit."""
    if CLOCK.fullmatch(cell):
        return TIME
    date, clock = _date_and_clock(cell)
    if (clock and not CLOCK.fullmatch(clock)) or re.search('[";|]', date):
        return TEXT
    if looks_like_a_date(date) and not re.fullmatch(r"\d+(\.\d{3})+", cell):
        return DATE
    if (named := _NAMED_MONTH.fullmatch(date)) and is_month(named[1]):
        return DATE
    return NUMBER if _NUMBER.fullmatch(cell) else TEXT
