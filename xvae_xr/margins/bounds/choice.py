"""Finding a field's support, from the user's bounds, its names and units, and piles of values."""

import math
import numbers
import re
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks
from xvae_xr.domain import Field, units
from xvae_xr.margins.bounds.support import Support

Bounds = tuple[float | None, float | None] | str
# The powers of an amount, whose spline then has an exponential tail, and of any other quantity that
# zero bounds, which is nearly a logarithm.
_ROOT = 1 / 2
_NEARLY_LOG = 1 / 8
_STEPS, _CELLS = 3000, 64  # that are read to tell them
_MOST_VALUES = 2**21  # that are searched for a pile
_PILE = 10, 0.005, 3  # the least count and share, and how many times as many as the next values
_PACKING = 1e-5  # of the largest value: over half a step of 16 bits, and under a whole one
_VARIATION = 0.4, 0.15  # standard deviation over mean, of any quantity and of a concentration
_ROUNDING = 0.01  # of the values' range, by which they may pass a bound
# In °C: where sea water freezes, and the range that products give under ice.
_FREEZING = -1.8
_UNDER_ICE = (-2.3, -1.6)
_OPEN_WATER = 5.0  # °C, which an anomaly that is named as a temperature would not reach


def checked_bounds(bounds: Any) -> Bounds:
    """Give "auto" or a pair."""
    if isinstance(bounds, str) and bounds == "auto":
        return bounds
    pair = (None, None) if bounds is None else bounds
    if isinstance(pair, tuple | list | np.ndarray) and len(pair) == 2:
        ends = [
            x if x is None or not isinstance(x, numbers.Real) or math.isfinite(x) else None
            for x in pair
        ]
        if all(x is None or isinstance(x, numbers.Real) for x in ends):
            low, high = (None if x is None else float(x) for x in ends)
            if low is None or high is None or low < high:
                return low, high
    raise ValueError(
        "`bounds` must be 'auto', None, or (low, high) with low below high, where either may be "
        f"None; got {bounds!r}"
    )


def sign_of(tail: Any) -> int:
    """Give 1 for the "upper" tail and −1 for the "lower"."""
    checks.one_of("tail", tail, ("upper", "lower"))
    return 1 if tail == "upper" else -1


def planned(field: Field, tail: str, bounds: Bounds) -> Support:
    """Find what is needed before the archive is read: whether it is an amount, and its power."""
    support = Support(sign_of(tail))
    data = field.arranged(field.timeline.name)
    if units.is_thermal(data) or bounds == (None, None):
        return support
    first = max(0, len(data) - _STEPS) // 2
    stride = -(-data[0].size // _CELLS)
    some = data[first : first + _STEPS].data.reshape(min(_STEPS, len(data)), -1)[:, ::stride]
    values = np.asarray(some)
    if np.isnan(values).all():  # they fell on land
        values = np.ones((1, 1))
    values = -values if np.nanmax(np.abs(values)) > np.nanmax(values) else values
    values = _snapped(values)
    known = np.sort(values[np.isfinite(values)])
    at_zero = (
        0 in bounds
        if bounds != "auto"
        else units.is_amount(data) or (_piles(known) and not known[0])
    )
    amount = bool(at_zero) and field.timeline.submonthly
    positive = bounds == "auto" and known[0] > 0 and _near_zero(data, values)
    if not (amount or positive) or known[0] < -_ROUNDING * known[-1] or _by_name(data, known)[1]:
        return support
    return replace(support, amount=amount, power=_ROOT if at_zero else _NEARLY_LOG)


def bounded(support: Support, bounds: Bounds, data: xr.DataArray, seen: Array) -> Support:
    """Complete a support, given the (step, site) values of the model's variable."""
    seen = seen[:, :: -(-seen.size // _MOST_VALUES)]
    seen = seen[:, np.fmin.reduce(seen) < np.fmax.reduce(seen)]  # land may be filled with a number
    values = np.sort(support.restored(seen[np.isfinite(seen)]))
    if not len(values):
        return support
    values = _snapped(values)
    slack = _ROUNDING * (values[-1] - values[0])

    def hold(low: float | None, high: float | None) -> bool:
        return (low is None or values[0] >= low - slack) and (
            high is None or values[-1] <= high + slack
        )

    low: Any
    high: Any
    if not isinstance(bounds, str):
        low, high = bounds
        if not hold(low, high):
            raise ValueError(
                f"`bounds` are {bounds}, but the values run from {values[0]:g} to {values[-1]:g}. "
                "Give bounds in the field's units, or clip the values to them first."
            )
    else:
        low, high = _by_name(data, values)
        low = 0.0 if support.power != 1 else low
        if not hold(low, high):  # it may have been negated, or pass its usual ceiling
            mirrored = tuple(x and -x for x in (high, low))
            low, high = next(x for x in (mirrored, (low, None), (None, None)) if hold(*x))
    floor = _end(values, low, search=bounds == "auto")
    ceiling = _end(-values[::-1], high and -high, search=bounds == "auto")
    if bounds == "auto" and not _piles(values) and (ice := _under_ice(data, values)):
        floor = ice
    return replace(
        support, low=floor[0], low_limit=floor[1], high=0 - ceiling[0], high_limit=0 - ceiling[1]
    )


def _by_name(data: xr.DataArray, values: Array) -> tuple[float | None, float | None]:
    own = str(data.attrs.get("units", "1"))
    names = f"{data.name} {data.attrs.get('standard_name')}"
    if units.is_anomaly(data):
        return None, None
    if own.lower() in ("%", "percent") or (own == "1" and re.search("_fraction|relative_h", names)):
        return 0.0, 1.0 if own == "1" else 100.0
    if units.is_sea(data) and units.is_temperature(data):
        freezing, warm = units.convert(np.array([_FREEZING, _OPEN_WATER]), "degC", own)
        return float(freezing) if values[-1] > warm and values[0] >= freezing else None, None
    return 0.0 if units.is_amount(data) or units.is_concentration(data) else None, None


def _snapped(values: Array) -> Array:
    """Make zeros exact, where they pile up and a packed file has given them back only nearly."""
    zeros = np.abs(values) < _PACKING * np.nanmax(np.abs(values))
    return np.where(zeros, 0, values) if zeros.mean() >= _PILE[1] else values


def _near_zero(data: xr.DataArray, values: Array) -> bool:
    """Tell whether positive (step, site) values vary so much that zero must be what bounds them."""
    values = values[:, np.isfinite(values).any(axis=0)]
    variation = np.median(np.nanstd(values, axis=0) / np.nanmean(values, axis=0))
    return bool(variation > _VARIATION[units.is_concentration(data)]) and not units.is_anomaly(data)


def _end(values: Array, bound: float | None, *, search: bool) -> tuple[float, float]:
    """Give the floor of sorted values, and the limit: halfway to the next, if any are at it."""
    if search and _piles(values) and (bound is None or values[0] > bound):
        bound = float(str(values[0]))  # as it was written, whatever its precision
    if bound is None:
        return -np.inf, -np.inf
    above = values[values > values.dtype.type(bound)]
    return bound, bound if len(above) in (0, len(values)) else (bound + float(above[0])) / 2


def _piles(values: Array) -> bool:
    """Tell whether the least of sorted values is far commoner than rounding would make it."""
    counts = np.unique(values, return_counts=True)[1][:4]
    least = max(_PILE[0], _PILE[1] * len(values))
    return len(counts) == 4 and bool(counts[0] >= max(least, _PILE[2] * counts[1:].mean()))


def _under_ice(data: xr.DataArray, values: Array) -> tuple[float, float] | None:
    """Find the floor and limit of a sea that freezes in few of its cells, or at no single point."""
    if not (units.is_sea(data) and units.is_temperature(data)):
        return None
    coldest, limit = units.convert(np.array(_UNDER_ICE), "degC", data.attrs["units"])
    frozen, near = np.searchsorted(values, [limit, limit + (limit - coldest) / 2], "right")
    if values[0] < coldest or frozen < max(_PILE[0], near - frozen):
        return None
    floor = float(str(values[frozen // 2]))
    if values[frozen // 4] == values[frozen // 2] == values[0]:
        return _end(values, floor, search=False)
    return floor, float(limit)
