"""Units in their usual spellings, and what they say of a field."""

import re
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

_SCALES = {"k": (1.0, 0.0), "c": (1.0, 273.15), "f": (5 / 9, 459.67 * 5 / 9)}  # to kelvin
_SYMBOLS = {"k": "K", "c": "°C", "f": "°F"}
_WORDS = {"k": "kelvins?", "c": "cel[sc]ius|centigrade|℃", "f": "fah?renheit|℉"}
_DIFFERENCE = re.compile(
    r"anom|differen|departure|deviation|\b(ssta|delta|hotspot|bias|error|spread|change|range)\b"
)
_NO_DIFFERENCE = re.compile(  # phrases that use those words for something else
    r"bias.?(correct|adjust|free)|climate.change|(short|medium|extended|long).range|"
    r"(plus|minus|\+|±).*deviation|(error|anomaly).correct"
)
_TOO_MANY_KELVIN = 150  # for a difference
_SEA = re.compile(r"\b(sst|tos|thetao)\b|sea (surface|water).* temp")
_AMOUNT = re.compile(r"precip|rain|snow|runoff|discharge|flow|wind|gust|\b(pr|prcp|rx\d+day)\b")
_RATES = ("m s-1", "m3 s-1", "kg m-2 s-1")
_POWERS = re.compile(r"[\d)]\s*(\*\*|\^)")


def temperature_scale(units: Any) -> str | None:
    """ "k", "c" or "f"; None if these are not units of temperature.

    Files write a bare C or F, which libraries of units read as coulombs and farads.
    """
    text = re.sub(r"delta|degrees?|degs?|^o(?=[cf]$)|[°º˚â_\s.()\[\]-]", "", str(units).lower())
    return next((key for key, word in _WORDS.items() if re.fullmatch(f"{key}|{word}", text)), None)


def is_anomaly(data: xr.DataArray) -> bool:
    """Whether the values are differences, as CF's `units_metadata` or else their names say."""
    stated = re.search("difference|on_scale", str(data.attrs.get("units_metadata")))
    if stated:
        return stated[0] == "difference"
    text = f"{_names(data)} {data.attrs.get('units')}".replace("_", " ")
    if not _DIFFERENCE.search(_NO_DIFFERENCE.sub("", text)):
        return False
    at_hand = isinstance(data.data, np.ndarray) and data.dtype.kind == "f" and data.size > 0
    return not (at_hand and is_absolute(data.attrs.get("units"), np.fmin.reduce(data.data, None)))


def is_absolute(units: Any, least: float) -> bool:
    """Whether values from `least` upwards can be nothing but temperatures in kelvin."""
    return temperature_scale(units) == "k" and bool(least > _TOO_MANY_KELVIN)


def is_temperature(data: xr.DataArray) -> bool:
    """Whether the values are temperatures themselves, and not anomalies of them."""
    return temperature_scale(data.attrs.get("units")) is not None and not is_anomaly(data)


def is_sea(data: xr.DataArray) -> bool:
    """Whether the names are those of a temperature of the sea."""
    return bool(_SEA.search(_names(data)))


def is_thermal(data: xr.DataArray) -> bool:
    """Whether the values are in degrees, or have no units and a temperature's name."""
    if "units" in data.attrs:
        return temperature_scale(data.attrs["units"]) is not None
    return is_sea(data) or bool(re.search(r"\b(temp|tas|t2m|tmax|tmin)", _names(data)))


def is_amount(data: xr.DataArray) -> bool:
    """Whether the names or the units are those of rain, snow, flow or wind."""
    names, own = _names(data), data.attrs.get("units", "1")
    if is_anomaly(data) or is_thermal(data) or re.search("level|height|tide", names):
        return False
    return bool(_AMOUNT.search(names)) or (
        own != "1" and (own == "mm" or any(factor(own, x) for x in _RATES))
    )


def factor(source: Any, target: Any) -> float | None:
    """How many `target` units make one `source` unit; None if either is unknown or they differ."""
    return 1.0 if source == target else _factor(str(source), str(target))


def is_unit(text: str) -> bool:
    """Whether a heading's text, as in brackets, names units."""
    usual = re.fullmatch(
        r"%|‰|°|psu|pss(-?78)?|ppt|ppm|ntu|1|1e-3|deg(rees?)?([ _].*|[nte])?", text.lower()
    )
    return bool(
        usual or temperature_scale(text) or (re.search("[A-Za-z]", text) and _factor(text, text))
    )


def convert(values: Any, source: Any, target: Any, *, difference: bool = False) -> Any:
    """Values in the `target` units, if those measure the same thing, and else as they are."""
    old, new = temperature_scale(source), temperature_scale(target)
    if old is None or new is None:
        ratio = factor(source, target) if source and "1" not in (source, target) else None
        return values if ratio in (None, 1) else values * ratio
    if old == new:
        return values
    (ratio, offset), (new_ratio, new_offset) = _SCALES[old], _SCALES[new]
    return values * (ratio / new_ratio) + (0 if difference else (offset - new_offset) / new_ratio)


def converted(data: xr.DataArray, target: str, *, difference: bool) -> xr.DataArray:
    """`data` in the `target` units; a difference if it says so, or the other side does."""
    source = data.attrs.get("units")
    values = convert(data.data, source, target, difference=difference or is_anomaly(data))
    return data if values is data.data else data.copy(data=values).assign_attrs(units=target)


def symbol(units: Any) -> str:
    """Units as a reader writes them."""
    scale = temperature_scale(units)
    plain = {"1": "dimensionless", "km2": "km²", "m2": "m²", "degC week": "°C weeks"}
    return _SYMBOLS[scale] if scale else plain.get(str(units), str(units))


def _names(data: xr.DataArray) -> str:
    names = data.name, data.attrs.get("long_name"), data.attrs.get("standard_name")
    return " ".join(map(str, names)).lower().replace("_", " ")


@cache
def _registry() -> Any:
    import pint  # slow to set up, so only for units that need it

    return pint.UnitRegistry()


@cache
def _factor(source: str, target: str) -> float | None:
    def parse(text: str) -> Any:
        text = re.sub(
            r"(?<=[A-Za-z])(-?\d)(?!\d)", r"**\1", text.replace("_", " ")
        )  # CF's "m2 s-1"
        text = re.sub(r"\bmb\b", "mbar", text)
        return _registry()(re.sub(r"[A-Za-z]{4,}|K[Mm]", lambda word: word[0].lower(), text))

    # Units come from files, and pint would work out any arithmetic in them, such as 9**9**9.
    if any(
        len(text) > 60 or len(re.findall(r"\d+", text)) > 4 or _POWERS.search(text)
        for text in (source, target)
    ):
        return None
    try:
        return float(parse(source).to(parse(target).units).magnitude / parse(target).magnitude)
    except Exception:  # pint's parser raises errors of many types
        return None
