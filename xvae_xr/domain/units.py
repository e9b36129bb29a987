"""Units: their spellings and conversions, what a field measures, and where its units change."""

import itertools
import re
from functools import cache
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array

ZERO_CELSIUS = 273.15  # in kelvin
_SCALES = {"k": (1.0, 0.0), "c": (1.0, ZERO_CELSIUS), "f": (5 / 9, 459.67 * 5 / 9)}  # K = a x + b
_SCALE = "(?P<k>k|kelvins?)|(?P<c>c|cel[sc]ius|centigrade|℃)|(?P<f>f|fah?renheit|℉)"
_SHARES = {"%": 0.01, "percent": 0.01, "pct": 0.01, "1": 1.0, "fraction": 1.0, "(0 - 1)": 1.0}
_SALINITIES = re.compile(r"psu|pss(-?78)?|1e-0?3|0\.001")
_POWERS = r"[\d)]\s*(\*\*|\^)"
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

_SYMBOLS = {"k": "K", "c": "°C", "f": "°F"}
_PLAIN = {"km2": "km²", "m2": "m²", "degC": "°C", "week": "weeks", "day": "days"}

# Patterns that are sought in the names of a variable.
_DIFFERENCE = (
    r"anom|differen|departure|deviation|"
    r"\b(ssta|t2a|tpara|dtr|[cgh]dd|degree.days?|delta|hotspot|bias|error|spread|change|range)\b"
)
_NO_DIFFERENCE = (  # phrases that use those words for something else
    r"bias.?(correct|adjust|free)|climate.change|(short|medium|extended|long).range|"
    r"(plus|minus|\+|±).*deviation|(error|anomaly).correct"
)
_SEA = r"\b(sst|tos|thetao)\b|sea (surface|water).* temp"
_AMOUNT = r"precip|rain|snow|runoff|discharge|flow|wind|gust|\b(pr|prcp|rx\d+day)\b"
_FALLS = r"precip|\brain|snowfall|runoff|evap|\bprcp\b"
_SHORT_FALLS = r"\b(p|pr|prec|a?pcp|ppt|pet|rr\d*|rw|tp)\b"  # which need units to tell
_NO_TOTAL = r"rate\b|intens|precipitable|column|probab|depth|content|level|height|moist"
_HOT_SURFACE = r"skin|soil|surface temp|ground|potential|\b(lst|ts|skt)\b"
_CONCENTRATION = r"concentration|chlorophyll|turbidity|\b(chl|chla|chlor|pm\d+)\b"

_TOO_MANY_KELVIN = 150  # no anomaly is this large, and no temperature on Earth this low
_DENSITIES = ("kg m-3", "mol m-3")
_RATES = ("m s-1", "m3 s-1", "kg m-2 s-1")

_LASTING = 12  # steps that a new level must last, to count as a change of units
_FACTOR = 50  # units of one quantity mostly differ by 100 or more


def temperature_scale(units: Any) -> str | None:
    """Return "k", "c" or "f" for kelvin, Celsius or Fahrenheit, and None for any other units.

    Files write a bare C or F, which libraries of units read as coulombs and farads.
    """
    text = re.sub(
        r"delta|scale|degrees?|degs?|^o(?=[cf]$)|[°º˚â*_\s.()\[\]-]", "", str(units).lower()
    )
    named = re.fullmatch(_SCALE, text)
    return named and named.lastgroup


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


def is_unit(text: str) -> bool:
    """Tell whether text from a column's heading, such as that in brackets, names units."""
    word = text.lower()
    usual = re.fullmatch(r"‰|°|ppt|ppm|ntu|deg(rees?)?([ _].*|[nte])?", word) or word in _SHARES
    return bool(usual or _SALINITIES.fullmatch(word) or temperature_scale(text) or _parsed(text))


def involves_temperature(units: Any) -> bool:
    """Tell whether these are units of temperature, alone or with others, as in "K year-1"."""
    return any(map(temperature_scale, [units, *re.split(r"[\s/)]+", str(units))]))


@cache
def _factor(source: str, target: str) -> float | None:
    """Work out `factor` for two different spellings, and remember it."""
    first = source.lower()
    second = target.lower()
    if first in _SHARES and second in _SHARES:
        return _SHARES[first] / _SHARES[second]
    if _SALINITIES.fullmatch(first) and _SALINITIES.fullmatch(second):
        return 1.0
    if not (old := _parsed(source)) or not (new := _parsed(target)):
        return 1.0 if first == second else None
    water = _registry()("1000 kg / m**3")
    per_area = any(
        "[mass]" in x.dimensionality and x.dimensionality["[length]"] == -2 for x in (old, new)
    )
    for ratio in (old / new, *[old / new * water, old / new / water] * per_area):
        if ratio.dimensionless:
            return float(ratio)
    return None


@cache
def _parsed(text: str) -> Any:
    """Parse units as a pint quantity, or return None for temperatures and for unknown units."""
    # Units come from files, and pint would work out any arithmetic in them, such as 9**9**9.
    unsafe = len(text) > 60 or len(re.findall(r"\d+", text)) > 4 or re.search(_POWERS, text)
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


def is_anomaly(data: xr.DataArray) -> bool:
    """Tell whether the values are differences, by CF's `units_metadata` or else by their names."""
    stated = re.search("difference|on_scale", str(data.attrs.get("units_metadata")))
    if stated:
        return stated[0] == "difference"
    text = f"{_names(data)} {data.attrs.get('units')}".replace("_", " ")
    if not re.search(_DIFFERENCE, re.sub(_NO_DIFFERENCE, "", text)):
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
    return _named(data, _SEA)


def is_land_surface(data: xr.DataArray) -> bool:
    """Tell whether the names are those of the ground, which gets hotter than the air."""
    return _named(data, _HOT_SURFACE) and not is_sea(data)


def is_thermal(data: xr.DataArray) -> bool:
    """Tell whether the values are temperatures or their anomalies, by units or else by name."""
    if "units" in data.attrs:
        return temperature_scale(data.attrs["units"]) is not None
    return is_sea(data) or _named(data, r"\b(temp|tas|t2m|tmax|tmin)")


def is_amount(data: xr.DataArray) -> bool:
    """Tell whether the names or the units are those of rain, snow, flow or wind."""
    unit = data.attrs.get("units", "1")
    if is_anomaly(data) or is_thermal(data) or _named(data, "level|height|tide"):
        return False
    return _named(data, _AMOUNT) or unit == "mm" or any(factor(unit, rate) for rate in _RATES)


def time_methods(data: xr.DataArray) -> list[str]:
    """List what CF's `cell_methods` says was done along time, such as "sum", the latest last."""
    return re.findall(r"time: *(?:\w+: *)*(\w+)", str(data.attrs.get("cell_methods")))


def is_total(data: xr.DataArray) -> bool | None:
    """Tell whether each value is the sum over its step, as rain in mm is, and no rate or state.

    The answer is None for millimetres of something that the names leave open.
    """
    unit = re.sub("/ ?(time)?step", "", str(data.attrs.get("units", "1")).lower())
    if any(factor(unit, rate) for rate in _RATES):
        return False
    methods = time_methods(data)
    for method in reversed(methods):
        if re.match("sum|mean|max|min", method):
            return method.startswith("sum")
    if data.attrs.get("GRIB_stepType") == "accum":
        return True
    depth = factor(unit, "mm")
    if _named(data, _NO_TOTAL) or not (depth or unit == "1"):
        return False
    if _named(data, _FALLS) or (depth and _named(data, _SHORT_FALLS)):
        return True
    return None if unit == "mm" and "point" not in methods else False


def is_concentration(data: xr.DataArray) -> bool:
    """Tell whether the names or the units are those of a substance in water or air."""
    dense = any(factor(data.attrs.get("units", "1"), density) for density in _DENSITIES)
    return (dense or _named(data, _CONCENTRATION)) and not is_anomaly(data)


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
    ratio = next(filter(None, (factor(*pair) for pair in pairs)), None)
    if ratio and (target != "1" or ratio == 1 or _is_fraction(like)):
        return data.copy(data=data.data * ratio).assign_attrs(units=target)
    if source == "1" or (target in ("", "1") and not factor(source, "%")):
        return data
    raise ValueError(
        f"{what} is in {source!r}, which cannot be converted to the field's "
        f"{'lack of units' if target in ('', '1') else repr(target)}. Give it in the field's own "
        "units, as a bare number or with no attribute `units`, or correct the units of either."
    )


def _is_fraction(data: xr.DataArray) -> bool:
    """Tell whether values whose units are "1" are shares of one.

    This package's results have those units where their input stated none.
    """
    if _named(data, "fraction"):
        return True
    if data.chunks is None:
        return not (np.abs(data.values) > 2).any()  # humidity and ice can pass one
    return "xvae_xr" not in str(data.attrs.get("history"))


def symbol(units: Any) -> str:
    """Spell units for a reader, such as "°C" for "degC" and "km²" for "km2"."""
    if scale := temperature_scale(units):
        return _SYMBOLS[scale]
    if re.search(r"/|(^| )per( |$)", str(units)):
        return str(units)
    return " ".join(_PLAIN.get(word, word) for word in str(units).split(" "))


def for_readers(values: Any, unit: str) -> tuple[Any, str]:
    """Return values, and the units to write after them. Kelvin become degrees Celsius."""
    if temperature_scale(unit) == "k":
        difference = not is_absolute(unit, np.min(values))
        return convert(values, unit, "degC", difference=difference), " °C"
    return values, "" if unit == "1" else f" {symbol(unit)}"


def times(first: str, second: str) -> str:
    """Return the units of the product of two quantities."""
    return " ".join(x for x in (first, second) if x != "1") or "1"


def _names(data: xr.DataArray) -> str:
    """Join an array's name, long name and standard name into lower-case words."""
    names = data.name, data.attrs.get("long_name"), data.attrs.get("standard_name")
    return " ".join(map(str, names)).lower().replace("_", " ")


def _named(data: xr.DataArray, pattern: str) -> bool:
    """Tell whether a pattern occurs in an array's `_names`."""
    return bool(re.search(pattern, _names(data)))


MIXED = (
    "Are some values in kelvin, some in Celsius or some in Fahrenheit? xarray converts no units "
    "when it joins files, and may keep the old ones after arithmetic. Convert, and set `units`."
)


def check_one_scale(level: Array, labels: Array) -> None:
    """Refuse a series of temperatures that has a lasting jump, as from Celsius to kelvin."""
    rows = np.flatnonzero(np.isfinite(level))
    jumps = np.abs(np.diff(level[rows]))
    if not len(jumps) or jumps.max() < 15:
        return
    before, after = np.split(level[rows].astype(float), [jumps.argmax() + 1])
    shift = abs(after.mean() - before.mean())
    lasting = min(len(before), len(after)) >= _LASTING and shift > max(
        20, 2.5 * max(before.std(), after.std())
    )
    pairs = itertools.permutations("KCF", 2)
    miss = min(abs(convert(before.mean(), *pair) - after.mean()) for pair in pairs)
    # No weather changes by 150 degrees. A smaller jump must last, and match a conversion.
    if jumps.max() > 150 or (lasting and miss < 0.15 * shift):
        when = str(labels[rows[len(before)]])[:10]
        raise ValueError(
            f"the values jump from about {before[-1]:.0f} to {after[0]:.0f} at {when}. {MIXED}"
        )


def check_one_size(size: Array, labels: Array) -> None:
    """Refuse a record that starts or ends with a year or more of far smaller values.

    A river that all but stops in a drought passes, since it has low flows in other years too.
    """
    rows = np.flatnonzero(size > 0)
    if len(rows) < 2 * _LASTING:
        return
    high = np.flatnonzero(size[rows] > size[rows].max() / _FACTOR)
    for split in (high[0], high[-1] + 1):
        sides = np.split(rows, [split])
        if all(len(side) >= _LASTING and _over_a_year(labels[side[[0, -1]]]) for side in sides):
            before, after = (np.quantile(size[side], 0.9) for side in sides)
            small, large = sorted((size[side] for side in sides), key=np.max)
            apart = np.median(large) > _FACTOR / 10 * small.max()
            if apart and max(before / after, after / before) > _FACTOR:
                raise ValueError(
                    f"the values go from about {before:.2g} to {after:.2g} near "
                    f"{str(labels[rows[split]])[:10]}, and stay there, as if their units changed. "
                    "xarray joins files without converting them. Convert them, or select one part."
                )


def _over_a_year(ends: Array) -> bool:
    """Tell whether two labels are about a year or more apart. Labels that are not dates pass."""
    dated = ends.dtype.kind == "M" or hasattr(ends[0], "calendar")
    return not dated or bool(np.diff(ends).astype("m8[D]")[0] > np.timedelta64(330, "D"))
