"""The names of the months, in the languages in which tables come."""

import re
from collections.abc import Collection
from functools import cache

from xvae_xr.tables.vocabulary import words

ENGLISH = ("Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec")
_LANGUAGES = (
    "en de nl fr es pt it ca ro sv da nb is fi et pl cs sk sl hr hu ru uk el tr id ms fil sw"
)
_INITIALS = "DJFMAMJJASONDJ"  # three in a row name a season, which counts as its middle month


def month_numbers(names: Collection[str]) -> dict[str, int]:
    """Map each name to its month, from 1, if all are months of one language; else map none."""
    readings = _readings(names)
    if len(readings) > 1:  # "listopad" is October in Croatian and November in Polish
        raise ValueError(f"the months {sorted(names)} differ by language. Write them as numbers.")
    return dict(zip(names, readings.pop(), strict=True)) if readings else {}


def is_month(word: str) -> bool:
    """Tell whether a word of three letters or more names a month in any of the languages."""
    return bool(_readings([word]))


def in_english(texts: list[str]) -> list[str]:
    """Translate the months in written dates to English abbreviations."""
    word = re.compile(r"(?:\bde\s+)?([^\W\d_]{3,})\.?(?:\s+de\b)?")
    names = {name for text in texts for name in word.findall(text)}
    if not names or not (numbers := month_numbers(names)):
        return texts
    return [word.sub(lambda match: ENGLISH[numbers[match[1]] - 1], text) for text in texts]


def _readings(names: Collection[str]) -> set[tuple[int, ...]]:
    """Number the months in each language that has all these names. English overrules the others."""
    keys = [" ".join(words(name)) for name in names]
    readings = set()
    for language in _LANGUAGES.split():
        known = _names(language)
        if set(keys) <= known.keys():
            readings.add(tuple(known[key] for key in keys))
            if language == "en":
                break
    return readings


@cache
def _names(language: str) -> dict[str, int]:
    """Map a language's names of months, and each unambiguous start of one, to their numbers."""
    from babel.dates import get_month_names

    starts: dict[str, set[int]] = {}
    for width in ("wide", "abbreviated"):
        for context in ("format", "stand-alone"):
            for number, name in get_month_names(width, context, language).items():  # type: ignore[arg-type]
                word = "".join(words(name)[-1:])
                for length in range(min(3, len(word)), len(word) + 1):
                    starts.setdefault(word[:length], set()).add(number)
    known = {key: min(numbers) for key, numbers in starts.items() if key and len(numbers) == 1}
    if language == "en":
        return known | {_INITIALS[k : k + 3].lower(): k + 1 for k in range(12)}
    return known | ({"mrz": 3, "maerz": 3, "janner": 1} if language == "de" else {})
