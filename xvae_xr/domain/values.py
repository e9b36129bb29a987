"""Screening a field's values as they are read: what is not data is named, and becomes NaN."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.sentinels import far_from_the_rest, looks_usual, refuse_fill_values
from xvae_xr.domain.units.changes import MIXED, Levels

_AIR, _SEA = (-100.0, 70.0), (-5.0, 45.0)  # °C that can be
_MANY_CELLS = 16  # too many to be all zero by chance
_FEW_STEPS = 0.05
_NEAR_ZERO = 5  # degrees; values about this small are differences, whatever they are called


@dataclass(frozen=True)
class Screen:
    """What is known of a field's values before any is read. It judges each chunk alone."""

    units: str
    thermal: bool
    anomaly: bool
    sea: bool
    valid: tuple[float, float] | None
    huge: float
    axis: int | None  # of time
    labels: Array
    levels: Levels

    @classmethod
    def apply(
        cls, data: xr.DataArray, time: str | None, valid: tuple[float, float] | None, huge: float
    ) -> xr.DataArray:
        """`data` screened: lazily if it is in dask, and else now."""
        thermal = units.is_thermal(data)
        anomaly = units.is_anomaly(data)
        traits = str(data.attrs.get("units", "")), thermal, anomaly, units.is_sea(data)
        axis, labels = (
            (None, np.empty(0)) if time is None else (data.dims.index(time), data[time].values)
        )
        levels = Levels(labels, temperatures=thermal and not anomaly)
        screen = cls(*traits, valid, huge, axis, labels, levels)
        if data.chunks is None:
            return data.copy(deep=False, data=screen.chunk(data.values))
        meta = np.empty((0,) * data.ndim, data.dtype)
        return data.copy(deep=False, data=data.data.map_blocks(screen.chunk, meta=meta))

    def chunk(self, values: Array, block_info: Any = None) -> Array:
        """One chunk, which is copied only if it has to change."""
        values = _with_plain_nan(values)
        if not values.size:
            return values
        place = [0] * values.ndim
        if block_info is not None:
            place = [start for start, _ in block_info[0]["array-location"]]
        first = 0 if self.axis is None else place.pop(self.axis)
        steps = _Steps(values[None] if self.axis is None else np.moveaxis(values, self.axis, 0))
        if self.valid is not None:
            self._outside_range(steps, *self.valid)
        refuse_fill_values(steps.values, steps.ends, self.huge)
        self._zeros(steps, first)
        self._sentinels(steps, first)
        named = self.thermal and not self.anomaly and self._temperatures(steps, first)
        if self.anomaly and units.is_absolute(self.units, steps.ends[0]):
            warn(
                f"the field is named as a difference, but holds {steps.ends[0]:.0f} K. Set its "
                "attribute `units_metadata` to 'temperature: on_scale'."
            )
        if self.axis is not None and not named:
            self.levels.add(tuple(place), first, steps.low, steps.high)
        return steps.values[0] if self.axis is None else np.moveaxis(steps.values, 0, self.axis)

    def _outside_range(self, steps: "_Steps", low: float, high: float) -> None:
        if steps.ends[0] < low or steps.ends[1] > high:
            bad = (steps.flat < low) | (steps.flat > high)
            rule = f"outside the field's valid range, {low:g} to {high:g}"
            rejected = steps.flat[bad]
            if 2 * len(rejected) > np.isfinite(steps.flat).sum() and np.ptp(rejected) > 0:
                warn(f"most values lie {rule}. That range looks out of date, and is ignored.")
            else:
                steps.drop(bad, f"values such as {rejected[0]:g} lie {rule}")

    def _zeros(self, steps: "_Steps", first: int) -> None:
        zero = (steps.low == 0) & (steps.high == 0)
        if self.axis is None or not zero.any():
            return
        zero &= np.isfinite(steps.flat).sum(axis=1) >= _MANY_CELLS
        others = steps.flat[~zero]  # dry days are data, and then there are zeros on other days too
        others = others[:, (np.nan_to_num(others) != 0).any(axis=0)]
        rare = (others == 0).sum() < 1e-3 * np.isfinite(others).sum()
        if self.thermal and not self.anomaly:
            rare |= not others.size
        else:  # and so is a season without ice or snow
            rare &= zero.sum() <= max(_FEW_STEPS * len(zero), len(zero) >= 10)
        if zero.any() and rare:
            steps.drop(zero[:, None], f"every value at {self._named(first, zero)} is 0")

    def _sentinels(self, steps: "_Steps", first: int) -> None:
        least_gap = None if not self.thermal else 6.0 if self.sea else 20.0
        for _ in range(4):  # a file may use several
            low, high = steps.ends
            suspects = list(filter(looks_usual, {low, high}))
            if self.thermal and not self.anomaly and (low == 0 or (self.sea and low < 0 < high)):
                suspects.append(0.0)
            if (
                not suspects
                or not (bad := far_from_the_rest(steps.flat, suspects, least_gap)).any()
            ):
                return
            found = " and ".join(f"{value:g}" for value in np.unique(steps.flat[bad]))
            when = "" if self.axis is None else f", at {self._named(first, bad.any(axis=1))}"
            steps.drop(bad, f"the field holds {found}, far from its cells' other values{when}")

    def _temperatures(self, steps: "_Steps", first: int) -> bool:
        """Whether some values were named as being in other units."""
        level = (steps.low + steps.high) / 2
        if np.isnan(level).all() or (
            np.nanmedian(np.abs(level)) < _NEAR_ZERO and max(np.abs(steps.ends)) < 50
        ):
            return False
        low = -np.inf
        high = np.inf
        if units.temperature_scale(self.units):
            low, high = units.convert(np.array(_SEA if self.sea else _AIR), "degC", self.units)
        if steps.ends[0] >= low and steps.ends[1] <= high:
            return False
        bad = (steps.flat < low) | (steps.flat > high)
        found = np.unique(steps.flat[bad])
        cause = (
            f"the field holds {found[len(found) // 2]:g}, which is no temperature in {self.units}"
        )
        if len(found) <= 3 and (
            len(found) < bad.sum() or 2 * bad.sum() < np.isfinite(steps.flat).sum()
        ):
            steps.drop(bad, cause)
            return False
        when = "" if self.axis is None else f", from {self._named(first, bad.any(axis=1), 1)}"
        warn(f"{cause}{when}. {MIXED}")
        return True

    def _named(self, first: int, chosen: Any, most: int = 3) -> str:
        labels = self.labels[first + np.flatnonzero(chosen)]
        more = f" and {len(labels) - most} more steps" if len(labels) > most > 1 else ""
        return ", ".join(str(label)[:10] for label in labels[:most]) + more


class _Steps:
    """(step, ...) values with each step's least and greatest, from which most checks are made."""

    def __init__(self, values: Array) -> None:
        self._hold(values)

    def _hold(self, values: Array) -> None:
        self.values = values
        rest = tuple(range(1, values.ndim))
        self.low = np.fmin.reduce(values, axis=rest)
        self.high = np.fmax.reduce(values, axis=rest)
        self.ends = float(np.fmin.reduce(self.low)), float(np.fmax.reduce(self.high))

    @property
    def flat(self) -> Array:
        return self.values.reshape(len(self.values), -1)

    def drop(self, bad: Array, cause: str) -> None:
        warn(f"{cause}. They count as missing; mask them yourself to silence this.")
        self._hold(np.where(bad, np.nan, self.flat).reshape(self.values.shape))


def _with_plain_nan(values: Array) -> Array:
    """Masked values, and the signalling NaN that `fmax` does not skip, as ordinary NaN."""
    values = np.ma.filled(values, np.nan) if np.ma.isMaskedArray(values) else np.asarray(values)
    try:
        with np.errstate(invalid="raise", over="ignore"):
            values.sum()
    except FloatingPointError:
        with np.errstate(invalid="ignore"):
            return np.where(np.isnan(values), np.nan, values)
    return values
