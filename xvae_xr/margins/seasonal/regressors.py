"""The regressors of the seasonal cycle: cyclic splines, and a straight line or indices.

Steps are given as `when`, a (step, 2 + index) array. Its columns are the decimal year that sets the
season, the decimal year that sets the straight line, and each index.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.interpolate import BSpline

from xvae_xr._util import Array, checks
from xvae_xr.domain import Timeline
from xvae_xr.domain.time.covariates import TIME, as_mapping, line_up

LIKE_TIME = 0.5  # the share of a straight line that covariates explain if they can take its place
_REDUNDANT = 0.995  # the share of an index that the other regressors explain if it adds nothing
_NEGLIGIBLE = 1e-9  # a range, or a relative singular value, that counts as zero


@dataclass(frozen=True)
class Regressors:
    """Cyclic cubic B-splines in the phase of the year, beside time and indices scaled to ±1."""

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
        """Return the regressors of a record's steps, and the steps as `when`.

        The log spread follows whichever of the first `leading` indices is most like time. If
        `leading` is zero, it follows time.
        """
        years = steps.years
        when = np.column_stack([years, years, *(line_up(*item, steps) for item in indices.items())])
        series = when[:, 2:]
        plain = cls(checks.whole("splines", splines, 1, 366), trend, years[0], years[-1])
        for column, name in enumerate(indices):
            others = np.column_stack([plain.matrix(when[:, :2]), series[:, :column]])
            index = series[:, column]
            if np.ptp(index) < 1e-12 or explained(index, others) > _REDUNDANT:
                raise ValueError(
                    f"{name!r} is constant, follows the season, or repeats another index or the "
                    "trend, so its effect cannot be told apart. Leave it out."
                )
        likeness = [explained(years, index[:, None]) for index in series.T[:leading]]
        lead = 1 + int(np.argmax(likeness)) if leading else 0
        ranges = np.array([series.min(axis=0), series.max(axis=0)])
        return replace(plain, names=tuple(indices), ranges=ranges, lead=lead), when

    def when(self, years: Array, given: Mapping[str, Array]) -> Array:
        """Build `when` for these decimal years, from the `given` values of the indices.

        If time is given too, it sets the straight line at the start of each step's month.
        """
        line = given[TIME] + years - np.floor(12 * years + 1e-6) / 12 if TIME in given else years
        return np.column_stack([years, line, *(given[name] for name in self.names)])

    @property
    def size(self) -> int:
        """Count the columns of `matrix`."""
        return self.splines + 1 + len(self.names)

    def scaled(self, when: Array) -> Array:
        """Return time and the indices as (step, 1 + index), scaled to span ±1 over the record."""
        low, high = np.column_stack([[self.first, self.last], self.ranges])
        return (2 * when[:, 1:] - low - high) / np.maximum(high - low, _NEGLIGIBLE)

    def leader(self, when: Array) -> Array:
        """Return the scaled variable, time or an index, in which the log spread is linear.

        It stops one range beyond the record, or the spread would grow without bound.
        """
        return self.scaled(when)[:, self.lead].clip(-3, 3)

    def matrix(self, when: Array) -> Array:
        """Return the (step, column) regressors: the splines, the straight line, and the indices.

        The splines sum to one, so they hold the intercept. Without a trend the line is zero.
        """
        count = self.splines
        wrapped = np.eye(count)[np.arange(-1, count + 2) % count]
        seasons = BSpline(np.arange(-3, count + 4), wrapped, 3)(when[:, 0] % 1 * count)
        scaled = self.scaled(when)
        scaled[:, 0] *= self.trend
        return np.column_stack([seasons, scaled])

    def pairs(self) -> tuple[Array, Array]:
        """Return the rows i and the columns j ≥ i of the entries of X'X that can be non-zero."""
        row, column = np.triu_indices(self.size)
        apart = np.minimum(column - row, self.splines - (column - row))
        overlap = (apart < 4) | (column >= self.splines)
        return row[overlap], column[overlap]

    def counting(self) -> Array:
        """Return the weights under which the entries of X'X at `pairs` add up to the step count."""
        row, column = self.pairs()
        return (column < self.splines) * (2 - (row == column))


def explained(values: Array, columns: Array) -> float:
    """Return the R² of a linear regression of values on (step, column) regressors."""
    centred = values - values.mean()
    columns = columns - columns.mean(axis=0)
    residual = centred - columns @ np.linalg.lstsq(columns, centred, _NEGLIGIBLE)[0]
    return float(1 - residual @ residual / max(centred @ centred, 1e-300))


def trend_indices(trend: Any) -> dict[str, Any]:
    """Return the series in the option `trend` by name. True, False and None hold none."""
    if trend is None or isinstance(trend, int | np.bool_):
        return {}
    if not isinstance(trend, xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame | Mapping):
        raise ValueError(
            "`trend` must be True, False, or a DataArray, Series or Dataset over time; "
            f"got {trend!r}"
        )
    return as_mapping(trend, "trend")
