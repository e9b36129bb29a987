"""The way between a quantity and the unbounded variable whose upper tail the model describes.

Rain is that variable squared where it is positive, and zero elsewhere. A freezing sea is the
variable or the freezing point, whichever is higher. For minima the variable is the data negated.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr, ndtri

from xvae_xr._util import Array
from xvae_xr.margins.laws.base import Law


@dataclass(frozen=True)
class Support:
    """Bounds and limits are in the data's units. Values at or past a limit are at its bound."""

    sign: int = 1  # −1 for the lower tail
    power: float = 1.0  # of an amount, whose daily values are too skewed as they are
    low: float = -np.inf
    high: float = np.inf
    low_limit: float = -np.inf
    high_limit: float = np.inf
    amount: bool = False  # whether it is one such as rain, whose season is no mean to subtract

    @property
    def tail(self) -> str:
        """Name the tail that is modelled."""
        return "upper" if self.sign > 0 else "lower"

    @property
    def extreme(self) -> str:
        """Name the most extreme of some values."""
        return "highest" if self.sign > 0 else "lowest"

    @property
    def censors(self) -> bool:
        """Tell whether the record has values at a bound."""
        return self.low_limit > self.low or self.high_limit < self.high

    @property
    def limits(self) -> tuple[float, float]:
        """Give the limits on the model's variable, the lesser first."""
        low, high = np.sort(self.inward(np.array([self.low_limit, self.high_limit])))
        return float(low), float(high)

    def inward(self, values: Array) -> Array:
        """Turn data into the model's variable. A power is taken in float64, so it can be undone."""
        if self.power != 1:
            values = np.sign(values) * np.abs(values.astype(float)) ** self.power
        return values if self.sign > 0 else -values

    def restored(self, values: Array) -> Array:
        """Undo `inward`, with no regard to the bounds."""
        if self.power != 1:
            values = (values * np.abs(values) ** (1 / self.power - 1)).astype(np.float32)
        return values if self.sign > 0 else -values

    def outward(self, values: Array) -> Array:
        """Turn the model's variable into data, perhaps overwriting it."""
        values = self.restored(values)
        if np.isfinite(self.low) and (past := values <= self.low_limit).any():
            np.copyto(values, self.low, where=past)
        if np.isfinite(self.high) and (past := values >= self.high_limit).any():
            np.copyto(values, self.high, where=past)
        return values

    def sides(self, values: Array) -> Array:
        """Give −1 where the model's variable is censored from below, and 1 where from above."""
        low, high = self.limits
        return np.asarray((values >= high).view(np.int8) - (values <= low).view(np.int8))

    def pivot(self, values: Array, seasons: Array) -> float:
        """Give the level about which a small change in the spread leaves an amount's total alone.

        It is in standard deviations above the mean, at the median site of these (step, site)
        values of the model's variable. Each value counts by the amount's slope there.
        """
        table = pd.DataFrame(values).groupby(seasons)
        slope = np.where(self.sides(values) == 0, np.abs(values) ** (1 / self.power - 1), 0)
        gaps = values - table.transform("mean").values
        spreads = table.transform("std").values
        above, size = (np.nansum(slope * x, axis=0) for x in (gaps, spreads))
        return round(float(np.median(above / np.maximum(size, 1e-30))), 2)

    def normal_scores(self, law: Law, values: Array) -> Array:
        """Give the normal scores of new values, and at a bound the mean of all that lie past it."""
        if not self.censors:
            return law.normal_scores(values)
        return past_the_limit(law.normal_scores(values.clip(*self.limits)), self.sides(values))


def truncated(limits: Array, sides: Array | int, shares: Array) -> Array:
    """Give the normal scores past their limits, beyond which lie these shares of that tail."""
    ends = np.asarray(-sides * limits, float)
    return np.asarray(
        -sides * np.minimum(ndtri((shares * ndtr(ends)).clip(1e-300, 1 - 1e-7)), ends)
    )


def past_the_limit(scores: Array, sides: Array) -> Array:
    """Replace each censored score, which is that of its limit, by a truncated normal's mean."""
    ratio = np.exp(-(scores**2) / 2 - log_ndtr(-sides * scores)) / np.sqrt(2 * np.pi)
    return np.where(sides == 0, scores, sides * ratio).astype(scores.dtype)
