"""A variable's support, found from the user's bounds, its names and units, and piles of values.

The model describes the upper tail of an unbounded variable. Rain is that variable squared where it
is positive, and zero elsewhere. A freezing sea is the variable or the freezing point, whichever is
higher. For minima the variable is the data negated.

A value's *side* is −1 where it is censored from below, 1 where from above, and otherwise 0.
"""

import numbers
import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import log_ndtr, ndtr, ndtri

from xvae_xr._util import AnyArray, Array, checks
from xvae_xr._util.arrays import floored, library
from xvae_xr.domain import Field, units
from xvae_xr.margins.laws.base import Law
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


@dataclass(frozen=True)
class Support:
    """A quantity's modelled tail, power transform and bounds.

    Bounds and limits are in the data's units. A value at or past a limit is censored, and is
    reported as the bound.
    """

    sign: int = 1  # −1 for the lower tail
    power: float = 1.0  # of an amount, whose daily values are too skewed as they are
    low: float = -np.inf
    high: float = np.inf
    low_limit: float = -np.inf
    high_limit: float = np.inf
    amount: bool = False  # whether it is one such as rain, whose season is no mean to subtract

    @property
    def tail(self) -> str:
        """Name the tail that is modelled: "upper" or "lower"."""
        return "upper" if self.sign > 0 else "lower"

    @property
    def extreme(self) -> str:
        """Return the word for the modelled extreme in a sentence: "highest" or "lowest"."""
        return "highest" if self.sign > 0 else "lowest"

    @property
    def censors(self) -> bool:
        """Tell whether the record has values at a bound."""
        return self.low_limit > self.low or self.high_limit < self.high

    @property
    def limits(self) -> tuple[float, float]:
        """Return the censoring limits on the scale of the model's variable, the lesser first."""
        low, high = sorted(self.inward(np.array([self.low_limit, self.high_limit])).tolist())
        return low, high

    def inward(self, values: Array) -> Array:
        """Turn data into the model's variable. A power is taken in float64, so it can be undone."""
        if self.power != 1:
            values = np.sign(values) * np.abs(values.astype(float)) ** self.power
        return values if self.sign > 0 else -values

    def restored(self, values: AnyArray) -> AnyArray:
        """Turn the model's variable back into the data's units, with no regard to the bounds."""
        if self.power != 1:
            values = values * abs(values) ** (1 / self.power - 1)
            values = values.astype(np.float32) if library(values) is np else values
        return values if self.sign > 0 else -values

    def outward(self, values: AnyArray) -> AnyArray:
        """Turn the model's variable into data that keep to the bounds, perhaps overwriting it."""
        values = self.restored(values)
        if np.isfinite(self.low):
            values = floored(values, self.low_limit, self.low)
        if np.isfinite(self.high):
            values = -floored(-values, -self.high_limit, -self.high)
        return values

    def sides(self, values: Array) -> Array:
        """Return −1 where the model's variable is censored from below, 1 from above, and else 0."""
        return censored_sides(values, *self.limits)

    def pivot(self, values: Array, seasons: Array) -> float:
        """Return the level about which a small change in the spread keeps an amount's total.

        It is in standard deviations above the mean, at the median site of these (step, site)
        values of the model's variable. Each value counts by the amount's slope there.
        """
        by_season = pd.DataFrame(values).groupby(seasons)
        slope = np.where(self.sides(values) == 0, np.abs(values) ** (1 / self.power - 1), 0)
        above = np.nansum(slope * (values - by_season.transform("mean").values), axis=0)
        spread = np.nansum(slope * by_season.transform("std").values, axis=0)
        return round(float(np.median(above / np.maximum(spread, 1e-30))), 2)

    def normal_scores(self, law: Law, values: Array) -> Array:
        """Return the normal scores of values under a law. A censored one gets its expectation."""
        if not self.censors:
            return law.normal_scores(values)
        return past_the_limit(law.normal_scores(values.clip(*self.limits)), self.sides(values))


def censored_sides(values: Array, low: Array | float, high: Array | float) -> Array:
    """Return −1 for values at or below `low`, 1 for those at or above `high`, and else 0."""
    return (values >= high).view(np.int8) - (values <= low).view(np.int8)


def truncated(limits: Array, sides: Array | int, shares: Array) -> Array:
    """Return quantiles of standard normals that are truncated to one side of their `limits`.

    Each quantile has its share of the truncated law further out, so uniform shares give draws.
    """
    ends = np.asarray(-sides * limits, float)
    return -sides * np.minimum(ndtri((shares * ndtr(ends)).clip(1e-300, 1 - 1e-7)), ends)


def past_the_limit(scores: Array, sides: Array) -> Array:
    """Replace each censored normal score, given as its limit c, by the mean beyond that limit.

    The mean is the inverse Mills ratio: φ(c) / Φ(−c) above a limit, and −φ(c) / Φ(c) below.
    """
    ratio = np.exp(-(scores**2) / 2 - log_ndtr(-sides * scores)) / np.sqrt(2 * np.pi)
    return np.where(sides == 0, scores, sides * ratio).astype(scores.dtype)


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
