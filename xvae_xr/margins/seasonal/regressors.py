"""What the seasonal regression is on: cyclic splines, and a straight line or indices.

Steps are given as `when`, a (step, 2 + index) array: the decimal year that sets the season, the
one that sets the straight line, and each index.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from xvae_xr._util import Array, checks
from xvae_xr.domain import Timeline
from xvae_xr.domain.time.covariates import TIME, line_up

_SEASONAL = 0.995  # share of an index's variance at which it is a season and no more
LIKE_TIME = 0.5  # share of a straight line that covariates explain if they can take its place


@dataclass(frozen=True)
class Regressors:
    """Cyclic cubic B-splines in the phase of the year; time and indices scaled to ±1."""

    splines: int
    trend: bool  # whether there is a straight line
    first: float  # decimal years
    last: float
    names: tuple[str, ...] = ()  # of the indices
    ranges: Array = field(default_factory=lambda: np.empty((2, 0)))  # their least and greatest
    lead: int = 0  # what the log spread follows: 0 for time, 1 for the first index, and so on

    @classmethod
    def of(
        cls, steps: Timeline, splines: int, trend: bool, indices: Mapping[str, Any], leading: int
    ) -> tuple["Regressors", Array]:
        """The regressors of these steps, and their `when`.

        The log spread follows whichever of the `leading` indices is most like time, if any.
        """
        years = steps.years
        when = np.column_stack([years, years, *(line_up(*item, steps) for item in indices.items())])
        values = when[:, 2:]
        count = checks.whole("splines", splines, 1, 366)
        plain = cls(count, trend, years[0], years[-1])
        for column, name in enumerate(indices):
            others = np.column_stack([plain.matrix(when[:, :2]), values[:, :column]])
            if (
                np.ptp(values[:, column]) < 1e-12
                or explained(values[:, column], others) > _SEASONAL
            ):
                raise ValueError(
                    f"{name!r} is constant, follows the season, or repeats another index or the "
                    "trend, so its effect cannot be told apart. Leave it out."
                )
        lead = (
            1 + int(np.argmax([explained(years, x[:, None]) for x in values.T[:leading]]))
            if leading
            else 0
        )
        ranges = np.array([values.min(axis=0), values.max(axis=0)])
        return cls(count, trend, years[0], years[-1], tuple(indices), ranges, lead), when

    def when(self, years: Array, given: Mapping[str, Array]) -> Array:
        """Steps at these decimal years, with the values of the indices and perhaps of time."""
        line = given[TIME] + years - np.floor(12 * years + 1e-6) / 12 if TIME in given else years
        return np.column_stack([years, line, *(given[name] for name in self.names)])

    @property
    def size(self) -> int:
        """The number of columns."""
        return self.splines + 1 + len(self.names)

    def scaled(self, when: Array) -> Array:
        """(step, 1 + index): time and the indices."""
        low, high = np.column_stack([[self.first, self.last], self.ranges])
        return np.asarray((2 * when[:, 1:] - low - high) / np.maximum(high - low, 1e-9))

    def leader(self, when: Array) -> Array:
        """The scaled variable that the log spread follows.

        It stops one range beyond the record, or the spread would grow without bound.
        """
        return self.scaled(when)[:, self.lead].clip(-3, 3)

    def seasons(self, years: Array) -> Array:
        """(step, spline). The splines sum to one, so they hold the intercept."""
        offset = (years % 1 * self.splines)[:, None] - np.arange(self.splines)
        turns = np.arange(-3, 4)[:, None, None] if self.splines < 4 else np.zeros((1, 1, 1))
        gap = np.abs((offset + self.splines / 2) % self.splines + self.splines * (turns - 0.5))
        return np.asarray(
            (np.maximum(2 - gap, 0) ** 3 - 4 * np.maximum(1 - gap, 0) ** 3).sum(0) / 6
        )

    def matrix(self, when: Array) -> Array:
        """(step, column): the splines, the straight line, and the indices."""
        scaled = self.scaled(when)
        scaled[:, 0] *= self.trend
        return np.column_stack([self.seasons(when[:, 0]), scaled])

    def pairs(self) -> tuple[Array, Array]:
        """The pairs of columns, i ≤ j, whose product is not always zero."""
        row, column = np.triu_indices(self.size)
        apart = np.minimum(column - row, self.splines - (column - row))
        overlap = (apart < 4) | (column >= self.splines)
        return row[overlap], column[overlap]

    def counting(self) -> Array:
        """Weights under which the products of `pairs` add up to one at every step."""
        row, column = self.pairs()
        return np.where(column < self.splines, 2.0 - (row == column), 0.0)


def explained(values: Array, columns: Array) -> float:
    """The share of the variance that a linear fit on (step, column) explains."""
    centred = values - values.mean()
    columns = columns - columns.mean(axis=0)
    residual = centred - columns @ np.linalg.lstsq(columns, centred, rcond=1e-9)[0]
    return float(1 - residual @ residual / max(centred @ centred, 1e-300))
