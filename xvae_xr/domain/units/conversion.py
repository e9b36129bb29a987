"""Units in their usual spellings, and the conversions between them."""

import re
from functools import cache
from typing import Any

_SCALES = {"k": (1.0, 0.0), "c": (1.0, 273.15), "f": (5 / 9, 459.67 * 5 / 9)}  # K = a x + b
_WORDS = {"k": "kelvins?", "c": "cel[sc]ius|centigrade|℃", "f": "fah?renheit|℉"}
_SHARES = {"%": 0.01, "percent": 0.01, "pct": 0.01, "1": 1.0, "fraction": 1.0, "(0 - 1)": 1.0}
_SALINITIES = re.compile(r"psu|pss(-?78)?|1e-0?3|0\.001")
_POWERS = re.compile(r"[\d)]\s*(\*\*|\^)")
# From the spellings of CF and of weather services to those of pint, in turn.
_SPELLINGS = {
    r"(deg(rees?)?[ _]?|°\s?)C(elsius)?\b": "kelvin",  # within compound units, a difference
    r"(deg(rees?)?[ _]?|°\s?)F(ahrenheit)?\b": "rankine",
    r"_| of water equivalent": " ",
    r"\bw(?=[/ ]m)": "W",
    r"\b(?!\w+Hg)[A-Za-z]{4,}|K[Mm]": lambda word: word[0].lower(),
    r"(US )?survey f(oo|ee)t": "survey_foot",
    r"^ms-1$": "m s-1",
    r"\bkts?\b": "knot",
    r"\b(kmh|kph)\b": "km/h",
    r"\bcfs\b": "ft3/s",
    r"\bcumecs?\b": "m3/s",
    r"\bmb\b": "mbar",
    r"(?<=[A-Za-z])(-?\d)(?!\d)": r"**\1",
    r"(?<=[A-Za-z\d])\.(?=[A-Za-z])": " ",
}


def temperature_scale(units: Any) -> str | None:
    """Return "k", "c" or "f" for kelvin, Celsius or Fahrenheit, and None for any other units.

    Files write a bare C or F, which libraries of units read as coulombs and farads.
    """
    text = re.sub(r"delta|degrees?|degs?|^o(?=[cf]$)|[°º˚â*_\s.()\[\]-]", "", str(units).lower())
    return next((key for key, word in _WORDS.items() if re.fullmatch(f"{key}|{word}", text)), None)


def factor(source: Any, target: Any) -> float | None:
    """Return the factor from `source` to `target` units, or None if they cannot be converted.

    A mass of water on an area is also its depth, so a flux converts to millimetres a day.
    """
    return 1.0 if source == target else _factor(str(source).strip(), str(target).strip())


def convert(values: Any, source: Any, target: Any, *, difference: bool = False) -> Any:
    """Convert values to the `target` units, or return them unchanged if that is not possible.

    A `difference` of temperatures is scaled with no offset.
    """
    old = temperature_scale(source)
    new = temperature_scale(target)
    if old is None or new is None:
        ratio = factor(source, target) if source and target else None
        return values if ratio in (None, 1) else values * ratio
    if old == new:
        return values
    ratio, offset = _SCALES[old]
    new_ratio, new_offset = _SCALES[new]
    return values * (ratio / new_ratio) + (0 if difference else (offset - new_offset) / new_ratio)


def is_known(text: str) -> bool:
    """Tell whether the text is a temperature scale, a share such as "%", or a pint unit."""
    return bool(temperature_scale(text) or text.lower() in _SHARES or _parsed(text) is not None)


def is_unit(text: str) -> bool:
    """Tell whether text from a column's heading, such as that in brackets, names units."""
    usual = re.fullmatch(r"‰|°|ppt|ppm|ntu|deg(rees?)?([ _].*|[nte])?", text.lower())
    return bool(usual or _SALINITIES.fullmatch(text.lower()) or is_known(text))


def involves_temperature(units: Any) -> bool:
    """Tell whether these are units of temperature, alone or with others, as in "K year-1"."""
    return any(map(temperature_scale, [units, *re.split(r"[\s/)]+", str(units))]))


@cache
def _factor(source: str, target: str) -> float | None:
    """Work out `factor` for two different spellings, and remember it."""
    if source.lower() in _SHARES and target.lower() in _SHARES:
        return _SHARES[source.lower()] / _SHARES[target.lower()]
    if _SALINITIES.fullmatch(source.lower()) and _SALINITIES.fullmatch(target.lower()):
        return 1.0
    if (old := _parsed(source)) is None or (new := _parsed(target)) is None:
        return 1.0 if source.lower() == target.lower() else None
    water = _registry()("1000 kg / m**3")
    per_area = any(
        "[mass]" in x.dimensionality and x.dimensionality["[length]"] == -2 for x in (old, new)
    )
    for ratio in (old / new, *[old / new * water, old / new / water] * per_area):
        if ratio.dimensionless:
            return float(ratio.to("").magnitude)
    return None


@cache
def _parsed(text: str) -> Any:
    # Units come from files, and pint would work out any arithmetic in them, such as 9**9**9.
    """Parse units as a pint quantity, or return None for temperatures and for unknown units."""
    unsafe = len(text) > 60 or len(re.findall(r"\d+", text)) > 4 or _POWERS.search(text)
    if unsafe or temperature_scale(text) or not re.search("[A-Za-z]", text):
        return None
    for ours, theirs in _SPELLINGS.items():
        text = re.sub(ours, theirs, text)  # type: ignore[call-overload]
    try:
        quantity = 1.0 * _registry()(text)
        return quantity if quantity.magnitude > 0 and quantity.units else None
    except Exception:  # pint's parser raises errors of many types
        return None


@cache
def _registry() -> Any:
    """Build pint's registry of units, once."""
    import pint  # slow to set up, so only for units that need it

    return pint.UnitRegistry()
