"""Telling the names of quantities from those of places, by whole words."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from xvae_xr.tables.conventions import every_form

# Each of these makes a heading a quantity's, whatever else it says.
_CERTAIN = re.compile(
    r"(air|water|sea|soil|surface|bottom|max|min|mean|avg|[aw])?temp(s|[cfk]|max|min|mean|avg)?|"
    r"\w*temperat\w*|\w*ssta?|tas(max|min)|t(max|min|mean|avg)|[wa]tmp|psal|salinit\w+|"
    r"enso|pdo|dmi|gmst|dhw|mmm|ssp|rcp|warming|anom(s|al\w+)?|index|scenarios?|"
    r"precip\w*|prcp|rainfall|\w*humid\w*|\w*pressure|oxygen|conduct\w*|turbid\w*|chl(a|orophyll)?|"
    r"hotspots?|values?|wspd|wdir|intensity|battv|volt(s|age)?|"
    r"(wind|wave)(speed|dir\w*|gust|height|period)|(sea|water)level|"
    r"niederschlag\w*|luftdruck|\w*feuchte|\w*geschwindigkeit|neerslag|lluvia|pluie|humedad"
)
# These name a quantity when they stand alone, but are also found in the names of places.
_COMMON = re.compile(
    r"ph|lux|min|mean|std|sd|pres|rh|depth|light|winds?|waves?|rain|level|quality|speed|height|"
    r"tos|tas|oni|nino|soi|nao|batt|battery"
)
_SHORT = re.compile(r"sal|par|mei|amo|max|do")  # which are places' names even alone
# These count only alone, since "flow_upper" and "flow_lower" are two gauges.
_ALONE = re.compile(r"snow(fall|depth)?|flow|discharge|gust|sun(shine)?|dew(point|pt)|pr|evap\w*")
_PLACE = re.compile(
    r"reef|river|bay|point|rocks?|islands?|isle|lake|creek|beach|harbou?r|port|cape|hills?|mount|"
    r"peak|valley|park|airport|lighthouse|head|bank|shoal|cay|key|sound|inlet|cove|falls|springs|"
    r"city|town|pier|ridge|gap|pass|house|road|bridge|farm|lagoon|channel|strait|canyon|cave"
)
_CODE = re.compile(r"[A-Z][A-Z0-9_]+|[A-Za-z]\w{1,2}|[A-Za-z]{1,2}_\w+")


class Verdict(NamedTuple):
    """Whether some names are of quantities, and the name that leaves it in doubt, if one does."""

    quantities: bool
    doubt: str | None = None


def words(label: str) -> list[str]:
    """Split a name at punctuation, digits and inner capitals, in lower case and with no accents."""
    text = "".join(x for x in unicodedata.normalize("NFKD", label) if not unicodedata.combining(x))
    return re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", text).lower())


def names_quantity(label: str) -> bool:
    """Tell whether a name can be nothing but a quantity's, an index's or a scenario's."""
    bare = re.sub(r"\([A-Z]+\)", "", label).strip() or label  # as in "Hobart (TAS)"
    own = words(bare)
    label = bare
    if any(map(_PLACE.fullmatch, own)):
        return False
    if any(map(_CERTAIN.fullmatch, own)) or re.search("co2|t2m", label.lower()):
        return True
    capitals = label.istitle() or (label.isupper() and (" " in label or len(own) == 1))
    if any(map(_hints, own)) and not capitals:  # so it is not written as places are
        return True
    known = [x for x in own if _COMMON.fullmatch(x) or _ALONE.fullmatch(x) or x == "max"]
    numbered = re.search(r"\d", label) and all(map(_ALONE.fullmatch, own))
    return bool(own) and known == own and own != ["max"] and not numbered


def judged(labels: Sequence[str]) -> Verdict:
    """Judge the names of the columns of a table, or those that one column holds."""
    if any(map(names_quantity, labels)):
        return Verdict(True)
    hints = [{x for x in words(label.partition(" (")[0]) if _hints(x)} for label in labels]
    if set.intersection(*hints):  # as in "Temp Reef 1" and "Temp Reef 2"
        return Verdict(True)
    places = [any(map(_PLACE.fullmatch, words(label))) for label in labels]
    likely = [
        label
        for label, own, place in zip(labels, hints, places, strict=True)
        if (own and not place) or _is_code(label) or (place and _ends_as_quantity(label))
    ]
    if 2 * len(likely) > len(labels) or not likely or any(places):
        return Verdict(2 * len(likely) > len(labels))
    return Verdict(2 * len(likely) == len(labels), likely[0])


def look_like_codes(labels: Sequence[str]) -> bool:
    """Tell whether names are very short or in capitals, with no stem such as S1 and S2 share."""
    return all(map(_CODE.fullmatch, labels)) and len({tuple(words(x)) for x in labels}) > 1


def _ends_as_quantity(label: str) -> bool:
    """Tell "River Level" from "Wind River"."""
    return _hints(last := words(label)[-1]) or bool(_ALONE.fullmatch(last))


def _hints(word: str) -> bool:
    return any(x.fullmatch(word) for x in (_CERTAIN, _COMMON, _SHORT))


def _is_code(label: str) -> bool:
    """Tell whether an agency has this code for a quantity."""
    rules = (form.rule(label.upper()) for form in every_form())
    return len(label) > 1 and not label.istitle() and any(rule.units for rule in rules)
