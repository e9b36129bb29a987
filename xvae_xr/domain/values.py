"""Screening a field's values as they are read: sentinels such as −999 are named, and become NaN."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.chunks import in_long_chunks
from xvae_xr.domain.time.timeline import Timeline
from xvae_xr.domain.time.totals import check_not_running

HUGE = 1e19  # just below the usual fill value of climate models, 1e20
_MOST_SENTINELS = 4  # rounds of masking a least and a greatest value, since a file may use several
_STANDARD = np.array([-999, -999.9, -9999, -9999.9, -99999, -32767, -32768, 99999, 32767], "f4")
# The digits of usual sentinels: a repeated digit, a power of ten, an integer's limit.
_USUAL = re.compile(r"9+|(\d)\1\1+|1|3276[678]|6553[45]|255|12[78]|214748")
_ENOUGH = 20  # other values that a cell needs, for a suspect to be compared with their range

_POSSIBLE_IN_AIR = (-115.0, 70.0)  # °C, a little beyond the world's records
_POSSIBLE_AT_SEA = (-5.0, 45.0)
_POSSIBLE_ON_LAND = (-115.0, 130.0)
_MANY_CELLS = 16  # too many to be all zero by chance
_NEAR_ZERO = 5  # degrees; values about this small are differences, whatever they are called


def _is_fill_value(values: Array, end: float) -> bool:
    """Tell whether the least or the greatest of the values is huge, or a standard fill value.

    One that is close to the other values is data, as 99,999 Pa is.
    """
    if not (HUGE <= abs(end) < np.inf or np.float32(end) in _STANDARD):
        return False
    gaps = np.abs(values[np.isfinite(values) & (values != end)] - end)
    return not (len(gaps) >= _ENOUGH and gaps.min() < np.median(gaps) / 2 < 0.1 * abs(end))


def looks_usual(value: float) -> bool:
    """Tell whether a number has the digits of a usual sentinel, such as −99.9, 8888 or 327.67."""
    digits = f"{abs(value):.5e}".split("e")[0].replace(".", "").rstrip("0")
    least = 0 if len(digits) == 5 and digits[:4] in ("3276", "6553") else 80  # packed, at any scale
    return abs(value) >= (9 if digits[:1] == "9" else least) and bool(_USUAL.fullmatch(digits))


def _far_from_the_rest(values: Array, suspects: list[float], least_gap: float | None) -> Array:
    """Mark the (step, cell) values that equal a suspect and lie far from their cell's other values.

    With `least_gap`, which is for temperatures, far is beyond that gap and half of the cell's
    range. Other data have longer tails, and must be several ranges off. A cell with few other
    values is judged by the range of all cells.
    """
    suspected = np.isin(values, np.array(suspects, values.dtype))
    if not suspected.any():
        return suspected
    rest = np.where(suspected, np.nan, values)
    low = np.fmin.reduce(rest)
    high = np.fmax.reduce(rest)
    counts = np.isfinite(rest).sum(axis=0)
    few = counts < _ENOUGH
    enough = counts.sum() >= _ENOUGH / 2
    low[few] = np.fmin.reduce(low) if enough else np.nan
    high[few] = np.fmax.reduce(high) if enough else np.nan
    sentinel = np.zeros(values.shape, bool)
    width = high - low
    for value in suspects:
        gap = np.maximum(low - value, value - high)
        if least_gap is not None:
            # A few zeros may be a cell's weather, but many are land.
            unsure = few & (value == 0) & (suspected.sum(axis=0) < _ENOUGH)
            far = (gap > np.maximum(least_gap, width / 2)) & ~unsure
        elif value < 0:
            far = (gap > 3 * width) | (low >= 0)
        else:  # rainfall and its like have true outliers
            unlikely = value >= 999 or len(f"{value:.5g}".replace(".", "").strip("0")) > 3
            unlikely |= f"{value:.4g}" == "99.9"
            times = 2.5 if unlikely else np.where(low == 0, np.inf, 8)
            far = (width > 0) & (gap > times * width)
        sentinel |= (values == value) & far
    return sentinel


def without_sentinels(what: str, values: Array, least_gap: float | None = None) -> Array:
    """Return a copy of one series with its sentinels and fill values as NaN, and warn of them.

    `what` names the series in the warning. `least_gap` is that of `_far_from_the_rest`.
    """
    column = values.reshape(-1, 1)
    for _ in range(_MOST_SENTINELS):
        ends = {way.reduce(column, axis=None, initial=np.nan) for way in (np.fmin, np.fmax)}
        bad = _far_from_the_rest(column, list(filter(looks_usual, ends)), least_gap)
        for end in ends:
            if _is_fill_value(column, end):
                bad |= column == end
        if not bad.any():
            break
        warn(f"{what} holds {column[bad][0]:g}, which counts as missing")
        column = np.where(bad, np.nan, column)
    return column.reshape(values.shape).copy()


def screen_values(
    data: xr.DataArray, time: str | None, valid: tuple[float, float] | None, huge: float
) -> xr.DataArray:
    """Mask the values that are not data, and refuse fill values. A dask array stays lazy.

    `valid` is the range that the file states. A magnitude of `huge` or more is a fill value.
    """
    screen = _Screen(data, time, valid, huge)
    values = np.moveaxis(data.data, data.get_axis_num(time), 0) if time else data.data[None]
    if data.chunks is None:
        values = screen.chunk(values)
    else:
        # Chunks are merged, in whole months, until each shows its cells' usual values.
        if max(values.chunks[0]) < min(2 * _ENOUGH, len(values)):
            steps = Timeline(data[time])
            months = steps.months if steps.dated else np.zeros(1)
            starts = np.flatnonzero(np.diff(months, prepend=-1))
            values = in_long_chunks(xr.DataArray(values), starts)
        values = values.map_blocks(screen.chunk, meta=np.empty(0, data.dtype))
    values = np.moveaxis(values, 0, data.get_axis_num(time)) if time else values[0]
    return data.copy(deep=False, data=values)


class _Screen:
    """Screens one (step, ...) chunk at a time, given what a field's attributes say.

    A field with no time axis is one step with no label. The screen holds no values but each step's
    typical one. It lives in the process that reads, so no chunk waits for another.
    """

    def __init__(
        self, data: xr.DataArray, time: str | None, valid: tuple[float, float] | None, huge: float
    ) -> None:
        self.units = str(data.attrs.get("units", ""))
        self.thermal = units.is_thermal(data)
        self.anomaly = units.is_anomaly(data)
        self.temperatures = self.thermal and not self.anomaly
        self.sea = units.is_sea(data)
        self.possible = _POSSIBLE_AT_SEA if self.sea else _POSSIBLE_IN_AIR
        if units.is_land_surface(data):
            self.possible = _POSSIBLE_ON_LAND
        self.total = time and units.is_total(data) and Timeline(data[time]).dated
        self.valid = valid
        self.huge = huge
        self.labels = data[time].values if time else np.empty(0)
        self.levels: dict[Any, dict[int, Array]] = {}  # by spatial chunk, then by first step

    def chunk(self, values: Array, block_info: Any = None) -> Array:
        """Return one chunk with NaN for what is not data. It is copied only if it changes."""
        values = _with_plain_nan(values)
        if not values.size:
            return values
        (first, last), *place = block_info[0]["array-location"] if block_info else [(0, None)]
        steps = _Steps(values, self.labels[first:last])
        if self.valid is not None:
            steps.mask_outside(*self.valid)
        steps.refuse_fill_values(self.huge)
        if len(self.labels):
            self._mask_steps_of_zeros(steps)
        self._mask_sentinels(steps)
        if self.temperatures:
            self._check_temperatures(steps)
        if self.anomaly and units.is_absolute(self.units, steps.ends[0]):
            raise ValueError(
                f"the field is named as a difference, but holds {steps.ends[0]:.0f} K. Set its "
                "attribute `units_metadata` to 'temperature: on_scale'."
            )
        if self.total:
            check_not_running(steps.flat, steps.labels)
        self._check_levels(steps, first, tuple(place))
        return steps.values

    def _check_levels(self, steps: "_Steps", first: int, place: Any) -> None:
        """Note each step's typical value, and refuse a series whose units change.

        The check is made once the spatial chunk at this `place` has every step.
        """
        parts = self.levels.setdefault(place, {})
        if self.temperatures:
            parts[first] = (steps.low + steps.high) / 2
        else:
            parts[first] = np.maximum(-steps.low, steps.high)
        whole = sum(map(len, list(parts.values()))) == len(self.labels)
        if whole and self.levels.pop(place, {}):
            check = units.check_one_scale if self.temperatures else units.check_one_size
            check(np.concatenate([parts[start] for start in sorted(parts)]), self.labels)

    def _mask_steps_of_zeros(self, steps: "_Steps") -> None:
        """Mask the steps at which every cell is zero, unless zeros are usual in the chunk."""
        zero = (steps.low == 0) & (steps.high == 0)
        if not zero.any():
            return
        zero &= np.isfinite(steps.flat).sum(axis=1) >= _MANY_CELLS
        others = steps.flat[~zero]  # dry days are data, and then there are zeros on other days too
        others = others[:, (np.nan_to_num(others) != 0).any(axis=0)]
        rare = (others == 0).sum() < 1e-3 * np.isfinite(others).sum()
        if self.temperatures:
            rare |= not others.size
        else:  # a season without ice or snow is data too, so such steps must be few
            rare &= zero.sum() <= max(0.05 * len(zero), len(zero) >= 10)
        if zero.any() and rare:
            steps.drop(zero[:, None], f"every value{steps.when(' at', zero)} is 0")

    def _mask_sentinels(self, steps: "_Steps") -> None:
        """Mask extremes that are written like sentinels and lie far from their cell's values."""
        least_gap = (6.0 if self.sea else 20.0) if self.thermal else None  # degrees
        for _ in range(_MOST_SENTINELS):
            low, high = steps.ends
            suspects = list(filter(looks_usual, {low, high}))
            if self.temperatures and (low == 0 or (self.sea and low < 0 < high)):
                suspects.append(0.0)
            if not suspects:
                return
            bad = _far_from_the_rest(steps.flat, suspects, least_gap)
            if not bad.any():
                return
            sentinels = " and ".join(f"{value:g}" for value in np.unique(steps.flat[bad]))
            when = steps.when(", at", bad.any(axis=1))
            steps.drop(bad, f"the field holds {sentinels}, far from its cells' other values{when}")

    def _check_temperatures(self, steps: "_Steps") -> None:
        """Find values that cannot be temperatures in the stated units.

        A few distinct ones are sentinels, and are masked. More mean other units, and are refused.
        """
        level = (steps.low + steps.high) / 2
        if np.isnan(level).all() or not units.temperature_scale(self.units):
            return
        if np.nanmedian(np.abs(level)) < _NEAR_ZERO and max(np.abs(steps.ends)) < 50:
            return
        low, high = units.convert(np.array(self.possible), "degC", self.units)
        # A field may have been negated, to model its minima.
        if any(low <= min(ends) and max(ends) <= high for ends in np.outer([1, -1], steps.ends)):
            return
        bad = (steps.flat < low) | (steps.flat > high)
        distinct = np.unique(steps.flat[bad])
        example = distinct[len(distinct) // 2]
        cause = f"the field holds {example:g}, which is no temperature in {self.units}"
        if len(distinct) <= 3 and (
            len(distinct) < bad.sum() or 2 * bad.sum() < np.isfinite(steps.flat).sum()
        ):
            steps.drop(bad, cause)
        else:
            raise ValueError(
                f"{cause}{steps.when(', from', bad.any(axis=1), most=1)}. {units.MIXED} Mask any "
                "that are faulty. If they are differences, put 'anomaly' in the `long_name`; if "
                "all are right as they are, delete the attribute `units`."
            )


class _Steps:
    """A chunk's (step, ...) values, with each step's minimum and maximum, which most checks use.

    A field with no time axis has no `labels`.
    """

    def __init__(self, values: Array, labels: Array) -> None:
        self.labels = labels
        self._hold(values)

    def _hold(self, values: Array) -> None:
        """Store the values, and recompute the extremes of each step and of the whole chunk."""
        self.values = values
        space = tuple(range(1, values.ndim))
        self.low = np.fmin.reduce(values, axis=space)
        self.high = np.fmax.reduce(values, axis=space)
        self.ends = float(np.fmin.reduce(self.low)), float(np.fmax.reduce(self.high))

    @property
    def flat(self) -> Array:
        """Return the values as (step, cell)."""
        return self.values.reshape(len(self.values), -1)

    def drop(self, bad: Array, cause: str) -> None:
        """Set the values to NaN where the (step, cell) mask is true, and warn of the cause."""
        warn(f"{cause}. They count as missing; mask them yourself to silence this.")
        self._hold(np.where(bad, np.nan, self.flat).reshape(self.values.shape))

    def when(self, preposition: str, chosen: Any, most: int = 3) -> str:
        """List the dates of at most `most` of the chosen steps, for a warning."""
        if not len(self.labels):
            return ""
        labels = self.labels[np.flatnonzero(chosen)]
        dates = ", ".join(str(label)[:10] for label in labels[:most])
        more = f" and {len(labels) - most} more steps" if len(labels) > most > 1 else ""
        return f"{preposition} {dates}{more}"

    def mask_outside(self, low: float, high: float) -> None:
        """Mask the values outside a file's valid range, unless the range rejects most of them."""
        if self.ends[0] < low or self.ends[1] > high:
            bad = (self.flat < low) | (self.flat > high)
            rule = f"outside the field's valid range, {low:g} to {high:g}"
            rejected = self.flat[bad]
            if 2 * len(rejected) > np.isfinite(self.flat).sum() and np.ptp(rejected) > 0:
                warn(f"most values lie {rule}. That range looks out of date, and is ignored.")
            else:
                self.drop(bad, f"values such as {rejected[0]:g} lie {rule}")

    def refuse_fill_values(self, huge: float) -> None:
        """Raise if the least or the greatest value is infinite, `huge` or a standard fill value."""
        for end in self.ends:
            if np.isinf(end):
                raise ValueError(
                    "the field holds infinite values. Mask them first: "
                    "data.where(np.isfinite(data))."
                )
            if abs(end) >= huge or (abs(end) < HUGE and _is_fill_value(self.values, end)):
                raise ValueError(
                    f"the field holds {end:g}, which looks like an undecoded fill value. Mask it "
                    f"first, for example with data.where(abs(data) < {abs(end) * 0.99:.3g})."
                )


def _with_plain_nan(values: Array) -> Array:
    """Turn masked values, and the signalling NaN that `fmax` does not skip, into ordinary NaN."""
    values = np.asarray(np.ma.filled(values, np.nan))
    try:
        with np.errstate(invalid="raise", over="ignore"):
            values.sum()
    except FloatingPointError:
        with np.errstate(invalid="ignore"):
            return np.where(np.isnan(values), np.nan, values)
    return values
