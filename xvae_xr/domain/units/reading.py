"""Telling what a field measures from its units and names, and converting between fields."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import warn
from xvae_xr.domain.units.conversion import convert, factor, is_known, temperature_scale

_SYMBOLS = {"k": "K", "c": "°C", "f": "°F"}
_DIFFERENCE = re.compile(
    r"anom|differen|departure|deviation|\b(ssta|delta|hotspot|bias|error|spread|change|range)\b"
)
_NO_DIFFERENCE = re.compile(  # phrases that use those words for something else
    r"bias.?(correct|adjust|free)|climate.change|(short|medium|extended|long).range|"
    r"(plus|minus|\+|±).*deviation|(error|anomaly).correct"
)
_TOO_MANY_KELVIN = 150  # no anomaly is this large, and no temperature on Earth this low
_SEA = re.compile(r"\b(sst|tos|thetao)\b|sea (surface|water).* temp")
_AMOUNT = re.compile(r"precip|rain|snow|runoff|discharge|flow|wind|gust|\b(pr|prcp|rx\d+day)\b")
_CONCENTRATION = re.compile(r"concentration|chlorophyll|turbidity|\b(chl|chla|chlor|pm\d+)\b")
_DENSITIES = ("kg m-3", "mol m-3")
_RATES = ("m s-1", "m3 s-1", "kg m-2 s-1")


def is_anomaly(data: xr.DataArray) -> bool:
    """Tell whether the values are differences, by CF's `units_metadata` or else by their names."""
    stated = re.search("difference|on_scale", str(data.attrs.get("units_metadata")))
    if stated:
        return stated[0] == "difference"
    text = f"{_names(data)} {data.attrs.get('units')}".replace("_", " ")
    if not _DIFFERENCE.search(_NO_DIFFERENCE.sub("", text)):
        return False
    at_hand = isinstance(data.data, np.ndarray) and data.dtype.kind == "f" and data.size > 0
    return not (at_hand and is_absolute(data.attrs.get("units"), np.fmin.reduce(data.data, None)))


def is_absolute(units: Any, least: float) -> bool:
    """Tell whether values in kelvin have a minimum, `least`, that is too high for an anomaly."""
    return temperature_scale(units) == "k" and bool(least > _TOO_MANY_KELVIN)


def is_temperature(data: xr.DataArray) -> bool:
    """Tell whether the values are temperatures themselves, and not anomalies of them."""
    return temperature_scale(data.attrs.get("units")) is not None and not is_anomaly(data)


def is_sea(data: xr.DataArray) -> bool:
    """Tell whether the names are those of a temperature of the sea."""
    return bool(_SEA.search(_names(data)))


def is_thermal(data: xr.DataArray) -> bool:
    """Tell whether the values are temperatures or their anomalies, by units or else by name."""
    if "units" in data.attrs:
        return temperature_scale(data.attrs["units"]) is not None
    return is_sea(data) or bool(re.search(r"\b(temp|tas|t2m|tmax|tmin)", _names(data)))


def is_amount(data: xr.DataArray) -> bool:
    """Tell whether the names or the units are those of rain, snow, flow or wind."""
    names = _names(data)
    unit = data.attrs.get("units", "1")
    if is_anomaly(data) or is_thermal(data) or re.search("level|height|tide", names):
        return False
    return bool(_AMOUNT.search(names)) or unit == "mm" or any(factor(unit, x) for x in _RATES)


def is_concentration(data: xr.DataArray) -> bool:
    """Tell whether the names or the units are those of a substance in water or air."""
    unit = data.attrs.get("units", "1")
    dense = any(factor(unit, x) for x in _DENSITIES)
    return (dense or bool(_CONCENTRATION.search(_names(data)))) and not is_anomaly(data)


def converted(
    data: xr.DataArray, like: xr.DataArray, what: str, *, daily: bool = False
) -> xr.DataArray:
    """Convert `data` to the units of `like`, or refuse it if the two measure different things.

    Temperatures are converted as differences if either side is one. Where the steps are `daily`,
    an amount is also a rate for each day.
    """
    source, target = (str(x.attrs.get("units") or "") for x in (data, like))
    if not source or source == target:
        return data
    if temperature_scale(source) and temperature_scale(target):
        values = convert(data.data, source, target, difference=is_anomaly(data) or is_anomaly(like))
        return data.copy(data=values).assign_attrs(units=target)
    pairs = [(source, target), *[(f"{source} d-1", target), (source, f"{target} d-1")] * daily]
    if ratio := next(filter(None, (factor(*pair) for pair in pairs)), None):
        return data.copy(data=data.data * ratio).assign_attrs(units=target)
    cause = f"{what} is in {source!r}, which cannot be converted to {target or 'no units'!r}"
    if "1" not in (source, target) and is_known(source) and is_known(target):
        raise ValueError(f"{cause}. Give the same quantity, or correct its `units`.")
    if source != "1" and (target or factor(source, "%")):
        warn(f"{cause}, so its values are taken as they are")
    return data


def symbol(units: Any) -> str:
    """Spell units for a reader, such as "°C" for "degC" and "km²" for "km2"."""
    scale = temperature_scale(units)
    plain = {"km2": "km²", "m2": "m²", "degC": "°C", "week": "weeks", "day": "days"}
    words = str(units).split(" ")
    if scale:
        return _SYMBOLS[scale]
    if "/" in str(units) or "per" in words:
        return str(units)
    return " ".join(plain.get(word, word) for word in words)


def times(first: str, second: str) -> str:
    """Return the units of the product of two quantities."""
    return " ".join(x for x in (first, second) if x != "1") or "1"


def _names(data: xr.DataArray) -> str:
    """Join an array's name, long name and standard name into lower-case words."""
    names = data.name, data.attrs.get("long_name"), data.attrs.get("standard_name")
    return " ".join(map(str, names)).lower().replace("_", " ")
