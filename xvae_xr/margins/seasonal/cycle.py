"""The seasonal cycle: a regression of each cell's neighbourhood on cyclic splines and a trend.

The model is y = Xβ + exp(a + bt) ε, where t is `Regressors.leader` and ε is standard normal. Every
cell has the same regressors X, so the stacked regression of a neighbourhood needs only each cell's
sums, pooled afterwards. The likelihood of b needs Σ r² exp(−2bt) over the residuals r, which a
short Chebyshev series in t turns into sums as well. One read of the archive, in any order, is
therefore enough.

In the paper a neighbourhood shares all of β, a and b. At a coast or an edge it is one-sided, so any
gradient shifts the anomalies there. By default each cell therefore keeps its level and its a, and
shares the season, the trend and b.

Steps are given as `when`, a (step, 2 + index) array. Its columns are the decimal year that sets the
season, the decimal year that sets the straight line, and each index.
"""

import math
from collections.abc import Hashable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.interpolate import BSpline
from scipy.spatial import KDTree

from xvae_xr._util import Array, checks, in_threads, one_thread
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.chunks import Block, columns, live_columns
from xvae_xr.domain.time.covariates import TIME, as_mapping, line_up

LIKE_TIME = 0.5  # the share of a straight line that covariates explain if they can take its place
_REDUNDANT = 0.995  # the share of an index that the other regressors explain if it adds nothing
_NEGLIGIBLE = 1e-9  # a range, or a relative singular value, that counts as zero

SLAB = 32  # steps at a time; most splines are zero on so short a stretch
_CELLS_IN_CACHE = 4096  # with `SLAB` steps, a megabyte
_SITES_AT_ONCE = 512
_ORDER = 9  # Chebyshev terms: the error is 1e-8 if the spread changes e-fold over the record
_STEEPEST = 1.5  # bound on b, which lets the spread change twentyfold
_RIDGE = 1e-11  # times the count: just above the rounding of the sums
_MOST_NEWTON_STEPS = 30
_PRECISION = 1e-9  # of b, and of a distance as a share of the neighbourhood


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
        for run in _slices(len(self.cells), _CELLS_IN_CACHE):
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


def beside_cycle(array: da.Array, cycle: Cycle) -> Iterator[tuple[Array, Delayed, list[Block]]]:
    """Pair each spatial chunk of a (time, ...) array with the cycle of the cells in it.

    Each item holds the cells' positions in the whole cycle; their `Cycle` and their positions in
    the chunk, as one delayed pair; and the chunk's blocks in time order.
    """
    cycle = cycle.or_none()
    for column in columns(array):
        if len(positions := np.flatnonzero(np.isin(cycle.cells, column[0].cells))):
            in_chunk = np.searchsorted(column[0].cells, cycle.cells[positions])
            yield positions, dask.delayed((cycle.at(positions), in_chunk), traverse=False), column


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
    totals = []
    for column in columns(array):
        sums = [
            dask.delayed(_block_sums)(values, cells, when[rows], weights[rows], regressors)
            for rows, cells, values in column
        ]
        while len(sums) > 1:
            sums = [dask.delayed(_add_sums)(*sums[pair]) for pair in _slices(len(sums), 2)]
        totals += sums

    # Other dimensions, such as depth or member, are layers that are never pooled.
    space = data[0]
    points = np.zeros((space.size, 1))
    layer = np.arange(space.size)
    if space.size > 1 and neighbourhood > 0:
        grid = field.grid
        points = grid.points[_flat_numbers(space, grid.dims)]
        layer = _flat_numbers(space, tuple(dim for dim in space.dims if dim not in grid.dims))
        neighbourhood = float(grid.chord(neighbourhood))
    return dask.delayed(_solve)(totals, regressors, points, layer, neighbourhood, paper)


def _flat_numbers(space: xr.DataArray, dims: tuple[Hashable, ...]) -> Array:
    """Return each element's flat index along `dims` alone, in the order of `space.ravel()`."""
    shape = [space.sizes[dim] for dim in dims]
    numbers = xr.Variable(dims, np.arange(math.prod(shape)).reshape(shape))
    return numbers.set_dims(dict(space.sizes)).values.ravel()


def _slices(length: int, width: int) -> list[slice]:
    """Cut `range(length)` into consecutive slices of this width."""
    return [slice(start, start + width) for start in range(0, length, width)]


class _Sums(NamedTuple):
    """The regression's sums over time, each against every Chebyshev polynomial of t."""

    cells: Array  # (cell,) that hold any data, increasing
    response: Array  # (cell, (column + 1) × order): X'y, then y'y
    gappy: Array  # (gappy cell,), increasing
    missed: Array  # (gappy cell, pair × order): what its gaps take from X'X
    gram: Array  # (pair × order,): X'X of a cell with no gaps


@one_thread()
def _block_sums(
    values: Array, cells: Array, when: Array, weights: Array, regressors: Regressors
) -> _Sums:
    """Return the sums of one (step, ...) block, whose flattened cells have the numbers `cells`."""
    values = values.reshape(len(values), -1)
    live = live_columns(values)
    if len(live) < len(cells):
        values = values.take(live, axis=1)
    gappy = np.flatnonzero(np.isnan(values).any(axis=0))
    row, column = regressors.pairs()
    matrix = regressors.matrix(when)
    polynomials = chebyshev.chebvander(regressors.leader(when), _ORDER - 1) * weights[:, None]
    linear, square = (
        (factor[:, :, None] * polynomials[:, None]).reshape(len(when), -1)
        for factor in (matrix, matrix[:, row] * matrix[:, column])
    )
    response = np.zeros((linear.shape[1] + _ORDER, len(live)))
    missed = np.zeros((square.shape[1], len(gappy)))
    for run in _slices(len(live), _CELLS_IN_CACHE):
        holes = slice(*np.searchsorted(gappy, [run.start, run.stop]))
        for rows in _slices(len(values), SLAB):
            slab = values[rows, run].astype(float)
            if holes.stop > holes.start:
                used = square[rows].any(axis=0)
                gaps = np.isnan(slab[:, gappy[holes] - run.start]).astype(float)
                missed[used, holes] += square[rows, used].T @ gaps
                np.nan_to_num(slab, copy=False)
            used = linear[rows].any(axis=0)
            response[:-_ORDER][used, run] += linear[rows, used].T @ slab
            response[-_ORDER:, run] += polynomials[rows].T @ np.square(slab, out=slab)
    return _Sums(cells[live], response.T, cells[live][gappy], missed.T, square.sum(axis=0))


def _add_sums(*parts: _Sums) -> _Sums:
    """Add up the sums of one spatial chunk over different times."""
    cells = np.unique(np.concatenate([part.cells for part in parts]))
    absent = [np.setdiff1d(cells, part.cells, assume_unique=True) for part in parts]
    gappy = np.unique(np.concatenate([*absent, *(part.gappy for part in parts)]))
    response = np.zeros((len(cells), parts[0].response.shape[1]), order="F")  # as the parts are
    missed = np.zeros((len(gappy), len(parts[0].gram)))
    for part, unseen in zip(parts, absent, strict=True):
        rows = np.searchsorted(cells, part.cells) if len(unseen) else slice(None)
        response[rows] += part.response
        missed[np.searchsorted(gappy, part.gappy)] += part.missed
        missed[np.searchsorted(gappy, unseen)] += part.gram
    return _Sums(cells, response, gappy, missed, np.sum([part.gram for part in parts], axis=0))


def _solve(
    parts: list[_Sums],
    regressors: Regressors,
    points: Array,
    layer: Array,
    neighbourhood: float,
    paper: bool,
) -> Cycle:
    """Fit each cell to the cells of its `layer` that are less than `neighbourhood` away.

    `parts` cover the whole record, for different cells. `points` and `layer` are indexed
    by cell number. Constant cells are neither fitted nor pooled.
    """
    *by_cell, (gram, *_) = zip(*parts, strict=True)
    cells, response, gappy, missed = (
        np.ascontiguousarray(arrays[0]) if len(parts) == 1 else np.concatenate(arrays)
        for arrays in by_cell
    )
    each = sparse.eye_array(len(cells), format="csr")
    gap_rows = each[:, np.isin(cells, gappy)]
    seasons = np.arange(regressors.size) < regressors.splines
    # The splines sum to one, so their sums add up to plain counts and totals.
    counting = regressors.counting()
    count = gram[::_ORDER] @ counting - gap_rows @ (missed[:, ::_ORDER] @ counting)
    total = response[:, : regressors.splines * _ORDER : _ORDER].sum(axis=1)
    power = response[:, -_ORDER]
    usable = np.flatnonzero(power - total**2 / np.maximum(count, 1) > 1e-12 * power)

    # A further coordinate puts the layers, and cells with no position, out of each other's reach.
    place = points[cells[usable]]
    alone = ~np.isfinite(place).all(axis=1) | (neighbourhood == 0)
    apart = np.where(alone, -1 - np.arange(len(place)), layer[cells[usable]])
    place = np.column_stack([np.nan_to_num(place), apart * (2 * neighbourhood + 1)])
    tree = KDTree(place)
    mean = np.full((len(cells), regressors.size), np.nan)
    log_spread = np.full((len(cells), 2), np.nan)
    moments = np.full((len(cells), _ORDER), np.nan)  # the means of r² T_m(t)
    mean_time = np.zeros(len(cells))

    def pool_of(batch: slice) -> sparse.csr_array:
        near = KDTree(place[batch]).sparse_distance_matrix(
            tree, neighbourhood * (1 - _PRECISION), output_type="ndarray"
        )
        shape = len(usable[batch]), len(cells)
        return sparse.csr_array((np.ones(len(near)), (near["i"], usable[near["j"]])), shape)

    def sums_of(pool: sparse.csr_array, step: int = 1) -> tuple[Array, Array]:
        lost = (pool @ gap_rows @ missed)[:, ::step]
        return (pool @ response)[:, ::step], np.outer(pool.sum(axis=1), gram[::step]) - lost

    def fit_mean(batch: slice) -> None:
        sites = usable[batch]
        pool = pool_of(batch)
        target, square = _normal_equations(*sums_of(pool, _ORDER), regressors)
        enough = pool @ count > 1.5 * regressors.size
        if not paper:  # each neighbour's sums are taken about its mean, which frees its level
            others = pool - each[sites]
            near = np.unique(others.nonzero()[1])
            sums = _normal_equations(*sums_of(each[near], _ORDER), regressors)[1] @ seasons
            shares = others[:, near] * (1 / count[near])
            target -= shares @ (sums * total[near, None])
            outer = (sums[:, None] * sums[..., None]).reshape(len(near), square[0].size)
            square -= (shares @ outer).reshape(square.shape)
            pool = each[sites]
        # A tiny ridge leaves the seasons that were never seen at the overall mean.
        square += _RIDGE * (pool @ count)[:, None, None] * np.eye(regressors.size)
        target += _RIDGE * np.outer(pool @ total, seasons)
        mean[sites] = np.linalg.solve(square, target[..., None])[..., 0]
        moments[sites], mean_time[sites] = _moments(mean[sites], *sums_of(pool), regressors)
        moments[sites[~enough]] = np.nan

    def fit_spread(batch: slice) -> None:
        sites = usable[batch]
        pool = (each[sites] if paper else pool_of(batch)) @ weighting
        trend = regressors.trend or regressors.lead > 0
        shared = pool @ relative
        log_spread[sites] = _log_spread(
            moments[sites], shared, pool @ mean_time / np.maximum(shared[:, 0], 1), trend
        )

    batches = _slices(len(usable), _SITES_AT_ONCE)
    in_threads(fit_mean, batches)
    fitted = np.isfinite(moments[:, 0])
    mean[~fitted] = np.nan
    weighting = sparse.diags_array(count * fitted)
    relative = np.nan_to_num(moments / moments[:, :1])
    in_threads(fit_spread, batches)
    return Cycle(regressors, cells, mean, log_spread)


def _normal_equations(
    response: Array, squares: Array, regressors: Regressors
) -> tuple[Array, Array]:
    """Return each site's X'y and X'X, from its plain sums in the order of `Regressors.pairs`."""
    row, column = regressors.pairs()
    gram = np.zeros((len(squares), regressors.size, regressors.size))
    gram[:, row, column] = gram[:, column, row] = squares
    return response[:, :-1], gram


def _moments(
    mean: Array, response: Array, squares: Array, regressors: Regressors
) -> tuple[Array, Array]:
    """Return each site's means of r² T_m(t), or NaN if it has no residual r, and its mean of t.

    T_m are the Chebyshev polynomials. `mean` is β, and `response` and `squares` are laid out as
    `_Sums.response` and `_Sums.gram`.
    """
    size = regressors.size
    row, column = regressors.pairs()
    response = response.reshape(-1, size + 1, _ORDER)
    squares = squares.reshape(-1, len(row), _ORDER)
    count, total_time = (regressors.counting() @ squares[..., :2]).T
    products = mean[:, row] * mean[:, column] * (2 - (row == column))
    residual = (
        response[:, size]
        - 2 * np.einsum("sc,sco->so", mean, response[:, :size])
        + np.einsum("sp,spo->so", products, squares)
    )
    residual[residual[:, 0] <= 1e-13 * response[:, size, 0]] = np.nan
    return residual / count[:, None], total_time / count


def _log_spread(moments: Array, shared: Array, mean_time: Array, trend: bool) -> Array:
    """Return the (site, 2) maximum-likelihood a and b of log spread = a + bt, or else b = 0.

    `moments` give a quadrature for the mean of r² times any smooth function of t, and so a. Those
    `shared` with the neighbours, on any scale, give b. With a profiled out, b minimises
    log mean(r² exp(−2bt)) + 2b mean(t), which is convex, and Newton's method finds it.
    """
    nodes = chebyshev.chebpts1(_ORDER)
    quadrature = np.linalg.inv(chebyshev.chebvander(nodes, _ORDER - 1))
    slope = np.zeros(len(moments))
    for _ in range(_MOST_NEWTON_STEPS):
        tilt = np.exp(-2 * np.outer(slope, nodes))
        tilted = shared @ quadrature * tilt
        variance = np.maximum(tilted.sum(axis=1), 1e-300)
        centre = tilted @ nodes / variance
        curvature = np.maximum(tilted @ nodes**2 / variance - centre**2, 1e-3)
        step = np.clip((centre - mean_time) / curvature, -1, 1) / 2
        previous = slope
        slope = np.clip(slope + trend * step, -_STEEPEST, _STEEPEST)
        if not (np.abs(slope - previous) > _PRECISION).any():
            break
    variance = np.maximum(np.vecdot(moments @ quadrature, tilt), 1e-300)
    return np.column_stack([np.log(variance) / 2, np.where(np.isnan(variance), np.nan, slope)])
