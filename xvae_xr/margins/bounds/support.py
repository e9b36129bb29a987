"""The way between a quantity and the unbounded variable whose upper tail the model describes.

Rain is that variable squared where it is positive, and zero elsewhere. A freezing sea is the
variable or the freezing point, whichever is higher. For minima the variable is the data negated.

A value's *side* is −1 where it is censored from below, 1 where from above, and otherwise 0.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy.special import log_ndtr, ndtr, ndtri

from xvae_xr._util import Array
from xvae_xr.margins.laws.base import Law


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

    def restored(self, values: Array) -> Array:
        """Turn the model's variable back into the data's units, with no regard to the bounds."""
        if self.power != 1:
            values = (values * np.abs(values) ** (1 / self.power - 1)).astype(np.float32)
        return values if self.sign > 0 else -values

    def outward(self, values: Array) -> Array:
        """Turn the model's variable into data that keep to the bounds, perhaps overwriting it."""
        values = self.restored(values)
        if np.isfinite(self.low):
            np.copyto(values, self.low, where=values <= self.low_limit)
        if np.isfinite(self.high):
            np.copyto(values, self.high, where=values >= self.high_limit)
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
