"""The seasonal cycle: a regression of each cell's neighbourhood on cyclic splines and a trend.

The model is y = Xβ + exp(a + bt) ε, where t is `Regressors.leader` and ε is standard normal.
`regression.py` estimates it in one read of the archive.

In the paper a neighbourhood shares all of β, a and b. At a coast or an edge it is one-sided, so any
gradient shifts the anomalies there. By default each cell therefore keeps its level and its a, and
shares the season, the trend and b.

Steps are given as `when`, a (step, 2 + index) array. Its columns are the decimal year that sets the
season, the decimal year that sets the straight line, and each index.
"""

import math
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from numpy.polynomial import chebyshev
from scipy.interpolate import BSpline

from xvae_xr._util import Array, checks
from xvae_xr._util.pieces import in_pieces, slices
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.chunks import columns
from xvae_xr.domain.time.covariates import TIME, as_mapping, line_up
from xvae_xr.margins.seasonal.regression import Regression, add_sums

LIKE_TIME = 0.5  # the share of a straight line that covariates explain if they can take its place
_REDUNDANT = 0.995  # the share of an index that the other regressors explain if it adds nothing
_NEGLIGIBLE = 1e-9  # a range, or a relative singular value, that counts as zero
_CELLS_IN_CACHE = 4096  # with a month of days, a megabyte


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


@dataclass(frozen=True)
class Cycle:
    """The fitted baseline Xβ and spread exp(a + bt) of some cells."""

    regressors: Regressors
    cells: Array  # (cell,) flat numbers in the grid
    mean: Array  # (cell, column) β; NaN where a cell is constant or too short
    log_spread: Array  # (cell, 2) a and b

    def take(self, cells: Array) -> "Cycle":
        """Return the cycle of the cells with these flat numbers, in the order given."""
        order = np.argsort(self.cells)
        return self.at(order[np.searchsorted(self.cells, cells, sorter=order)])

    def at(self, rows: Array | slice) -> "Cycle":
        """Return the cycle of the cells at these positions in `cells`."""
        return Cycle(self.regressors, self.cells[rows], self.mean[rows], self.log_spread[rows])

    def or_none(self) -> "Cycle":
        """Give unfitted cells a baseline of 0 and a spread of 1, so they keep their raw values."""
        mean = np.nan_to_num(self.mean)
        return replace(self, mean=mean, log_spread=np.nan_to_num(self.log_spread))

    def with_indices(self, count: int, when: Array) -> "Cycle":
        """Keep the first `count` indices, and fix the others' effect at its mean over `when`."""
        full = self.regressors
        fewer = replace(full, names=full.names[:count], ranges=full.ranges[:, :count])
        mean = self.mean[:, : fewer.size].copy()
        fixed = self.mean[:, fewer.size :] @ full.scaled(when)[:, 1 + count :].mean(axis=0)
        mean[:, : full.splines] += fixed[:, None]
        return replace(self, regressors=fewer, mean=mean)

    def parts(self) -> Iterator[tuple[slice, "Cycle"]]:
        """Yield runs of cells with their cycle, so few that a month of values stays in cache."""
        for run in slices(len(self.cells), _CELLS_IN_CACHE):
            yield run, self.at(run)

    def baseline(self, when: Array) -> Array:
        """Return the fitted mean, of season and trend together, as (step, cell)."""
        return self.regressors.matrix(when) @ self.mean.T

    def spread(self, when: Array) -> Array:
        """Return the fitted standard deviation about the baseline, as (step, cell)."""
        return np.exp(chebyshev.chebvander(self.regressors.leader(when), 1) @ self.log_spread.T)

    def anomalies(self, values: Array, when: Array) -> Array:
        """Return (value − baseline) / spread for (step, cell) values, in the values' precision."""
        return np.asarray((values - self.baseline(when)) / self.spread(when), values.dtype)


def fit_cycle(
    field: Field,
    data: xr.DataArray,
    array: da.Array,
    neighbourhood: float,
    regressors: Regressors,
    when: Array,
    *,
    paper: bool = False,
) -> Delayed:
    """Lazily fit the `Cycle` of each cell to the cells within the distance `neighbourhood`.

    `data` is the field with time first, and `array` holds its values in the chunks to be read.
    """
    neighbourhood = float(checks.between("radius", neighbourhood, 0, np.inf, closed=True))
    weights = field.timeline.weights
    weights = np.ones(len(when)) if weights is None else weights
    sloped = regressors.trend or regressors.lead > 0
    by_step = regressors.matrix(when), regressors.leader(when), weights
    regression = dask.delayed(
        Regression(*by_step, regressors.splines, sloped, _CELLS_IN_CACHE), traverse=False
    )
    totals = []
    for column in columns(array):
        sums = [regression.sums(*block) for block in column]
        while len(sums) > 1:
            sums = [dask.delayed(add_sums)(*pair) for pair in in_pieces(sums, 2)]
        totals += sums

    # Other dimensions, such as depth or member, are layers that are never pooled.
    space = data[0]
    points = np.zeros((space.size, 1))
    layer = np.arange(space.size)
    if space.size > 1 and neighbourhood > 0:
        grid = field.grid
        points = grid.points[_flat_numbers(space, grid.dims)]
        layer = _flat_numbers(space, [dim for dim in space.dims if dim not in grid.dims])
        neighbourhood = float(grid.chord(neighbourhood))
    solve = dask.delayed(Regression.solve, nout=3)
    estimates = solve(regression, totals, points, layer, neighbourhood, paper)
    return dask.delayed(Cycle)(regressors, *estimates)


def _flat_numbers(space: xr.DataArray, dims: Sequence[Hashable]) -> Array:
    """Return each element's flat index along `dims` alone, in the order of `space.ravel()`."""
    shape = [space.sizes[dim] for dim in dims]
    numbers = xr.Variable(dims, np.arange(math.prod(shape)).reshape(shape))
    return numbers.set_dims(space.sizes).values.ravel()
