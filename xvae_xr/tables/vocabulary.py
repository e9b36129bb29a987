"""Telling the names of quantities from those of places, by whole words."""

import re
import unicodedata
from collections.abc import Sequence
from itertools import filterfalse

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
_SHORT = "sal|par|mei|amo|max|do"  # these may name places even when they stand alone
# These count only alone, since "flow_upper" and "flow_lower" are two gauges.
_ALONE = re.compile(r"snow(fall|depth)?|flow|discharge|gust|sun(shine)?|dew(point|pt)|pr|evap\w*")
_HINT = re.compile(f"{_CERTAIN.pattern}|{_COMMON.pattern}|{_SHORT}")
_PLACE = re.compile(
    r"reef|river|bay|point|rocks?|islands?|isle|lake|creek|beach|harbou?r|port|cape|hills?|mount|"
    r"peak|valley|park|airport|lighthouse|head|bank|shoal|cay|key|sound|inlet|cove|falls|springs|"
    r"city|town|pier|ridge|gap|pass|house|road|bridge|farm|lagoon|channel|strait|canyon|cave"
)
# Headings of columns that tell the places within one site apart.
ENCLOSURE = re.compile(r"(pen|cage|tank|farm|pond|well|plot|transect|mooring)(_?(no|nr|id|name))?$")
# Headings of columns that repeat with the calendar, the sun or the tide, and the labels in them.
_CYCLE = re.compile(
    r"(\w+_)?(season|saison|jahreszeit|quarter|qtr|week|weekday|dow|day|night|month|tag|wochentag|"
    r"jour|dia|dekad|pentad|half|tide|shift)(_\w+)?"
)
_IN_CYCLE = re.compile(
    r"(?i)(sun|wed|sat)(\w*day)?|(jan|jul)(uary|y)?|winter|djf|jja|q1|night|morning|[ap]\.?m\.?|"
    r"(high|low) (tide|water)|hw"
)
_CODE = re.compile(r"[A-Z][A-Z0-9_]+|[A-Za-z]\w{1,2}|[A-Za-z]{1,2}_\w+")


def without_accents(text: str) -> str:
    """Strip the accents from a text's letters."""
    return "".join(filterfalse(unicodedata.combining, unicodedata.normalize("NFKD", text)))


def words(label: str) -> list[str]:
    """Split a name at punctuation, digits and inner capitals, in lower case and with no accents."""
    spaced = re.sub(r"(?<=[a-z]{2})(?=[A-Z])", " ", without_accents(label))
    return re.findall(r"[^\W\d_]+", spaced.lower())


def names_quantity(label: str) -> bool:
    """Tell whether a name can be nothing but a quantity's, an index's or a scenario's."""
    label = re.sub(r"\([A-Z]+\)", "", label).strip() or label  # as in "Hobart (TAS)"
    parts = words(label)
    if _names_place(label):
        return False
    if any(map(_CERTAIN.fullmatch, parts)) or re.search("co2|t2m", label.lower()):
        return True
    written_as_place = label.istitle() or (label.isupper() and (" " in label or len(parts) == 1))
    if any(map(_HINT.fullmatch, parts)) and not written_as_place:
        return True
    known = all(
        _COMMON.fullmatch(word) or _ALONE.fullmatch(word) or word == "max" for word in parts
    )
    numbered = re.search(r"\d", label) and all(map(_ALONE.fullmatch, parts))
    return known and parts not in ([], ["max"]) and not numbered


def are_quantities(labels: Sequence[str]) -> tuple[bool, str | None]:
    """Tell whether names are of quantities and not of places, and return one that is in doubt."""
    hints = [set(filter(_HINT.fullmatch, words(label.partition(" (")[0]))) for label in labels]
    # A hint that all share counts, as in "Temp Reef 1" and "Temp Reef 2".
    if any(map(names_quantity, labels)) or set.intersection(*hints):
        return True, None
    likely = [
        label
        for label, hinted in zip(labels, hints, strict=True)
        if _is_agency_code(label) or (_ends_as_quantity(label) if _names_place(label) else hinted)
    ]
    if 2 * len(likely) > len(labels) or not likely or any(map(_names_place, labels)):
        return 2 * len(likely) > len(labels), None
    return 2 * len(likely) == len(labels), likely[0]


def names_part_of_cycle(key: str, labels: Sequence[str]) -> bool:
    """Tell whether a heading, or the labels under it, are those of weekdays, seasons or tides."""
    return bool(_CYCLE.fullmatch(key) or any(map(_IN_CYCLE.fullmatch, labels)))


def look_like_codes(labels: Sequence[str]) -> bool:
    """Tell whether names are very short or in capitals, with no stem such as S1 and S2 share."""
    return all(map(_CODE.fullmatch, labels)) and len({tuple(words(label)) for label in labels}) > 1


def _names_place(label: str) -> bool:
    """Tell whether a name has a word such as "reef" or "river"."""
    return any(map(_PLACE.fullmatch, words(label)))


def _ends_as_quantity(label: str) -> bool:
    """Tell whether a name ends in a quantity, as "River Level" does and "Wind River" does not."""
    last = words(label)[-1]
    return bool(_HINT.fullmatch(last) or _ALONE.fullmatch(last))


def _is_agency_code(label: str) -> bool:
    """Tell whether an agency has this code for a quantity."""
    rules = (form.rule(label.upper()) for form in every_form())
    return len(label) > 1 and not label.istitle() and any(rule.units for rule in rules)
