"""Finding a field's support, from the user's bounds, its names and units, and piles of values."""

import numbers
import re
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks
from xvae_xr.domain import Field, units
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.status import FREEZING_POINTS

Bounds = tuple[float | None, float | None] | str
_UNBOUNDED = (-np.inf, np.inf)
_ROOT = 1 / 2  # the power of an amount, whose spline then has an exponential tail
_NEARLY_LOG = 1 / 8  # the power of any other quantity that zero bounds
# The steps and the cells that are read to choose the power.
_STEPS = 3000
_CELLS = 64
_MOST_VALUES = 2**21  # that are searched for a pile
# A pile has at least this count and share of the values, and so many times the next values' count.
_PILE_COUNT = 10
_PILE_SHARE = 0.005
_PILE_RATIO = 3
_PACKING = 1e-5  # of the largest value: over half a step of 16 bits, and under a whole one
# The standard deviation over the mean, from which zero is taken to bound a positive quantity.
_VARIATION = 0.4
_VARIATION_OF_CONCENTRATION = 0.15
_ROUNDING = 0.01  # of the values' range, by which they may pass a bound
# In °C: where sea water freezes, and the range that products give under ice.
_FREEZING = -1.8
_UNDER_ICE = (FREEZING_POINTS[0], -1.6)
_OPEN_WATER = 5.0  # °C, which an anomaly that is named as a temperature would not reach


def checked_bounds(bounds: Any) -> Bounds:
    """Validate the option `bounds`. Return "auto", or (low, high) with None for an open end."""
    if isinstance(bounds, str) and bounds == "auto":
        return bounds
    pair = (None, None) if bounds is None else bounds
    is_pair = isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2
    if is_pair and all(isinstance(end, numbers.Real | None) for end in pair):
        low, high = (end if np.isfinite(end) else None for end in np.array(pair, float).tolist())
        if low is None or high is None or low < high:
            return low, high
    raise ValueError(
        "`bounds` must be 'auto', None, or (low, high) with low below high, where either may be "
        f"None; got {bounds!r}"
    )


def sign_of(tail: Any) -> int:
    """Validate the option `tail`, and return 1 for "upper" or −1 for "lower"."""
    checks.one_of("tail", tail, ("upper", "lower"))
    return 1 if tail == "upper" else -1


def planned(field: Field, tail: str, bounds: Bounds) -> Support:
    """Decide from a small sample whether a field is an amount like rain, and which power it takes.

    These are needed before the archive is read. `bounded` adds the bounds afterwards.
    """
    support = Support(sign_of(tail))
    data = field.arranged(field.timeline.name)
    if units.is_thermal(data) or bounds == (None, None):
        return support
    middle = data[max(0, len(data) - _STEPS) // 2 :][:_STEPS]
    stride = -(-data[0].size // _CELLS)
    values = np.asarray(middle.data.reshape(len(middle), -1)[:, ::stride])
    if np.isnan(values).all():  # they fell on land
        values = np.ones((1, 1))
    values = _snapped(-values if -np.nanmin(values) > np.nanmax(values) else values)
    ordered = np.sort(values[np.isfinite(values)])
    if ordered[0] < -_ROUNDING * ordered[-1] or _named_bounds(data, ordered)[1] < np.inf:
        return support
    auto = bounds == "auto"
    at_zero = units.is_amount(data) or (_piles(ordered) and not ordered[0]) if auto else 0 in bounds
    amount = bool(at_zero) and field.timeline.submonthly
    if amount or (auto and ordered[0] > 0 and _near_zero(data, values)):
        return replace(support, amount=amount, power=_ROOT if at_zero else _NEARLY_LOG)
    return support


def bounded(support: Support, bounds: Bounds, data: xr.DataArray, seen: Array) -> Support:
    """Add the bounds and their censoring limits to a support.

    `seen` holds the record's (step, site) values of the model's variable. Bounds that are "auto"
    come from the name and units of `data`, and from piles of equal values at either end.
    """
    seen = seen[:, :: -(-seen.size // _MOST_VALUES)]
    seen = seen[:, np.fmin.reduce(seen) < np.fmax.reduce(seen)]  # land may be filled with a number
    if not seen.size:
        return support
    values = _snapped(np.sort(support.restored(seen[np.isfinite(seen)])))
    slack = _ROUNDING * np.ptp(values)

    def hold(low: float, high: float) -> bool:
        return values[0] >= low - slack and values[-1] <= high + slack

    if isinstance(bounds, str):
        low, high = _named_bounds(data, values)
        low = low if support.power == 1 else 0
        # The data may have been negated, or may pass their usual ceiling.
        candidates = (low, high), (0 - high, 0 - low), (low, np.inf), _UNBOUNDED
        low, high = next(ends for ends in candidates if hold(*ends))
        ice = None if _piles(values) else _under_ice(data, values)
        low = _piled_floor(values, low)
        high = 0 - _piled_floor(-values[::-1], -high)
    else:
        ice = None
        low = -np.inf if bounds[0] is None else bounds[0]
        high = np.inf if bounds[1] is None else bounds[1]
        if not hold(low, high):
            raise ValueError(
                f"`bounds` are {bounds}, but the values run from {values[0]:g} to {values[-1]:g}. "
                "Give bounds in the field's units, or clip the values to them first."
            )
    low, low_limit = ice or (float(low), _limit(values, low))
    high_limit = 0 - _limit(-values[::-1], -high)
    return replace(support, low=low, low_limit=low_limit, high=float(high), high_limit=high_limit)


def _named_bounds(data: xr.DataArray, values: Array) -> tuple[float, float]:
    """Return the bounds that the data's name and units imply, given their sorted values."""
    stated = str(data.attrs.get("units", "1"))
    names = f"{data.name} {data.attrs.get('standard_name')}"
    if units.is_anomaly(data):
        return _UNBOUNDED
    if stated.lower() in ("%", "percent"):
        return 0, 100
    if stated == "1" and re.search("_fraction|relative_h", names):
        return 0, 1
    if units.is_sea(data) and units.is_temperature(data):
        freezing, warm = units.convert(np.array([_FREEZING, _OPEN_WATER]), "degC", stated)
        return (freezing, np.inf) if values[-1] > warm and values[0] >= freezing else _UNBOUNDED
    return (0, np.inf) if units.is_amount(data) or units.is_concentration(data) else _UNBOUNDED


def _snapped(values: Array) -> Array:
    """Make zeros exact, where they pile up and a packed file has given them back only nearly."""
    zeros = np.abs(values) < _PACKING * np.nanmax(np.abs(values))
    return np.where(zeros, 0, values) if zeros.mean() >= _PILE_SHARE else values


def _near_zero(data: xr.DataArray, values: Array) -> bool:
    """Tell whether positive (step, site) values vary so much that zero must be what bounds them."""
    values = values[:, np.isfinite(values).any(axis=0)]
    variation = np.median(np.nanstd(values, axis=0) / np.nanmean(values, axis=0))
    least = _VARIATION_OF_CONCENTRATION if units.is_concentration(data) else _VARIATION
    return variation > least and not units.is_anomaly(data)


def _piled_floor(values: Array, floor: float) -> float:
    """Raise a floor to the least of the sorted values, if they pile up there."""
    # `str` gives the value as it was written, whatever its precision.
    return float(str(values[0])) if values[0] > floor and _piles(values) else floor


def _limit(values: Array, floor: float) -> float:
    """Return the censoring limit of sorted values: halfway from the floor to the next value.

    If no value is at the floor, the limit is the floor itself.
    """
    at_floor = np.searchsorted(values, values.dtype.type(floor), "right")
    return float((floor + values[at_floor].item()) / 2 if 0 < at_floor < len(values) else floor)


def _piles(values: Array) -> bool:
    """Tell whether the least of sorted values is far commoner than rounding would make it."""
    counts = np.unique_counts(values).counts[:4]
    least = max(_PILE_COUNT, _PILE_SHARE * len(values))
    return len(counts) == 4 and counts[0] >= max(least, _PILE_RATIO * counts[1:].mean())


def _under_ice(data: xr.DataArray, values: Array) -> tuple[float, float] | None:
    """Return the floor and the limit of sea temperatures that gather near freezing, if they do.

    This serves a sea that freezes in too few cells to make a pile, or at no single temperature.
    """
    if not (units.is_sea(data) and units.is_temperature(data)):
        return None
    coldest, limit = units.convert(np.array(_UNDER_ICE), "degC", data.attrs["units"])
    frozen, near = np.searchsorted(values, [limit, limit + (limit - coldest) / 2], "right")
    if values[0] < coldest or frozen < max(_PILE_COUNT, near - frozen):
        return None
    median = values[frozen // 2]
    floor = float(str(median))
    return floor, _limit(values, floor) if median == values[0] else float(limit)
