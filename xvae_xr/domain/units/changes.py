"""Noticing that a record's units change, though it is read in chunks and in any order."""

import itertools
from typing import Any

import numpy as np

from xvae_xr._util import Array, warn
from xvae_xr.domain.units.conversion import convert

_LASTING = 12  # steps that a new level must last, to count as a change of units
_FACTOR = 50  # units of one quantity mostly differ by 100 or more


class Levels:
    """Collects each step's typical value, chunk by chunk, and checks each whole series for a jump.

    It lives in the process that reads, so no chunk waits for another.
    """

    def __init__(self, labels: Array, *, temperatures: bool) -> None:
        self._labels = labels
        self._temperatures = temperatures
        self._seen: dict[Any, dict[int, Array]] = {}

    def add(self, column: Any, first: int, low: Array, high: Array) -> None:
        """Record the minima and maxima of a chunk's steps, which start at step `first`.

        Once the spatial chunk `column` has every step, warn if its units seem to change.
        """
        parts = self._seen.setdefault(column, {})
        parts[first] = (low + high) / 2 if self._temperatures else np.maximum(-low, high)
        whole = sum(map(len, list(parts.values()))) == len(self._labels)
        if whole and self._seen.pop(column, {}):
            check = warn_if_units_change if self._temperatures else _warn_if_size_changes
            check(np.concatenate([parts[start] for start in sorted(parts)]), self._labels)


MIXED = (
    "Are some values in kelvin, some in Celsius or some in Fahrenheit? xarray joins files without "
    "converting their units. Convert them, and set `units`."
)


def warn_if_units_change(level: Array, labels: Array) -> None:
    """Warn if a series of temperatures has a lasting jump, as from Celsius to kelvin."""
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
        warn(f"the values jump from about {before[-1]:.0f} to {after[0]:.0f} at {when}. {MIXED}")


def _warn_if_size_changes(size: Array, labels: Array) -> None:
    """Warn if the record starts or ends with a year or more of far smaller values."""
    rows = np.flatnonzero(size > 0)
    if len(rows) < 2 * _LASTING:
        return
    large = np.flatnonzero(size[rows] > size[rows].max() / _FACTOR)
    for split in (large[0], large[-1] + 1):
        sides = np.split(rows, [split])
        if all(len(side) >= _LASTING and _over_a_year(labels[side[[0, -1]]]) for side in sides):
            before, after = (np.quantile(size[side], 0.9) for side in sides)
            if max(before / after, after / before) > _FACTOR:
                warn(
                    f"the values go from about {before:.2g} to {after:.2g} near "
                    f"{str(labels[rows[split]])[:10]}, and stay there. Do their units change? "
                    "xarray joins files without converting them. Convert them, and set `units`."
                )


def _over_a_year(ends: Array) -> bool:
    """Tell whether two labels are about a year or more apart. Labels that are not dates pass."""
    dated = ends.dtype.kind == "M" or hasattr(ends[0], "calendar")
    return not dated or bool(np.diff(ends).astype("m8[D]")[0] > np.timedelta64(330, "D"))
