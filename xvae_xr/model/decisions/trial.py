"""Trying a user's statistic on a few altered members, to learn how it follows the paths."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain.arguments import Fields, Statistic

# What a statistic raises on part of the paths, if it names members or dates that are not there.
NOT_THERE = ValueError, LookupError, ArithmeticError
FAR = 4  # standard deviations, a shift that takes the paths past any likely threshold
_TRIED = 4  # members


@dataclass(frozen=True)
class Trial:
    """A statistic and its lazy paths, of which a few are drawn once they are needed."""

    statistic: Statistic
    paths: Fields

    @cached_property
    def fields(self) -> xr.Dataset:
        """Return the paths as a Dataset, even if they are of one variable."""
        return self.paths if isinstance(self.paths, xr.Dataset) else self.paths.to_dataset()

    @property
    def time(self) -> str:
        """Name the paths' dimension of time."""
        return str(next(iter(self.fields.values())).dims[1])

    def rise(self, change: Callable[[Any], Any]) -> Array:
        """Return how far the statistic rises as each variable is changed, or NaN if unknown."""
        with np.errstate(invalid="ignore"):
            return np.asarray(self._after(change) - self.before)

    def alone(self, rows: Array) -> Array:
        """Return the statistic of these steps alone: far lower, as they are, and far higher."""

        def shifted(deviations: int) -> Array:
            return self._after(lambda x: x[:, rows] + deviations * self.spreads[x.name])

        return np.array(np.broadcast_arrays(*map(shifted, (-2 * FAR, 0, 2 * FAR))))

    @cached_property
    def before(self) -> Array:
        """Return the statistic of the few members as they are."""
        return self._after(lambda x: x)

    @cached_property
    def spreads(self) -> dict[Any, float]:
        """Return each variable's standard deviation, or 1 if it has none."""
        return {name: float(x.std()) or 1 for name, x in self._some.items()}

    @cached_property
    def _some(self) -> xr.Dataset:
        return self.fields.isel(member=slice(_TRIED)).astype(float).compute()

    def _after(self, change: Callable[[Any], Any]) -> Array:
        with xr.set_options(keep_attrs=True), warnings.catch_warnings(action="ignore"):
            some: Any = self._some.map(change)
            some = some if isinstance(self.paths, xr.Dataset) else some[self.paths.name]
            try:
                return np.asarray(self.statistic(some), float)
            except NOT_THERE:
                return np.array(np.nan)


def holds(rise: Array, expected: Any, tolerance: float) -> bool:
    """Tell whether some rises are known, and all of those lie near the `expected` ones."""
    gap = np.abs(rise - expected)
    known = np.isfinite(gap)
    return bool(known.any() and (gap <= tolerance)[known].all())
