"""The neighbourhood regression on trend and cyclic splines, from sums alone.

Every site has the same regressors, so the stacked regression of a neighbourhood needs only
each site's sums, pooled afterwards. The likelihood for the trend in log spread needs
Σ r² exp(−2bt), which a short Chebyshev series in t turns into sums as well. One read of
the archive, in any order, is therefore enough.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.spatial import KDTree
from scipy.special import iv

from xvae_xr._util import Array, in_threads, one_thread
from xvae_xr.domain.chunks import live_columns
from xvae_xr.margins.seasonal.regressors import Regressors

_ORDER = 9  # Chebyshev terms: the error is 1e-8 if the spread changes e-fold over the record
_STEEPEST = 1.5  # bound on b, which lets the spread change twentyfold
SLAB = 32  # steps at a time; most splines are zero on so short a stretch
_CELLS_IN_CACHE = 4096  # with `SLAB` steps, a megabyte
_SITES_AT_ONCE = 512


@dataclass(frozen=True)
class Sums:
    """Sums over time against Chebyshev polynomials, for the cells that hold any data."""

    cells: Array  # (cell,), increasing
    response: Array  # (cell, (column + 1) × order): X'y, then y'y
    gram: Array  # (pair × order,): X'X of a cell with no gaps
    gappy: Array  # (gappy cell,), increasing
    missed: Array  # (gappy cell, pair × order): what its gaps take from X'X


@dataclass(frozen=True)
class Cycle:
    """The fitted baseline and spread of some cells."""

    regressors: Regressors
    cells: Array  # (cell,)
    mean: Array  # (cell, column); NaN where a cell is constant or too short
    log_spread: Array  # (cell, 2): intercept and slope

    def take(self, cells: Array) -> "Cycle":
        """The fit of these cells, in their order."""
        order = np.argsort(self.cells, kind="stable")
        return self.at(order[np.searchsorted(self.cells, cells, sorter=order)])

    def at(self, rows: Array | slice) -> "Cycle":
        """Keep the cells at these places among its own."""
        return Cycle(self.regressors, self.cells[rows], self.mean[rows], self.log_spread[rows])

    def or_none(self) -> "Cycle":
        """Let a cell with no fit keep its raw values, from which its status is told."""
        mean = np.nan_to_num(self.mean)
        log_spread = np.nan_to_num(self.log_spread)
        return replace(self, mean=mean, log_spread=log_spread)

    def with_indices(self, count: int, when: Array) -> "Cycle":
        """The cycle of the first `count` indices, with the others at their mean over `when`."""
        own = self.regressors
        fewer = replace(own, names=own.names[:count], ranges=own.ranges[:, :count])
        mean = self.mean[:, : fewer.size].copy()
        held = self.mean[:, fewer.size :] @ own.scaled(when)[:, 1 + count :].mean(axis=0)
        mean[:, : own.splines] += held[:, None]
        return replace(self, regressors=fewer, mean=mean)

    def parts(self) -> Iterator[tuple[slice, "Cycle"]]:
        """Runs of cells, few enough that a month of their values stays in the processor's cache."""
        for start in range(0, len(self.cells), _CELLS_IN_CACHE):
            own = slice(start, start + _CELLS_IN_CACHE)
            yield own, self.at(own)

    def baseline(self, when: Array) -> Array:
        """(step, cell)."""
        return np.asarray(self.regressors.matrix(when) @ self.mean.T)

    def spread(self, when: Array) -> Array:
        """(step, cell)."""
        line = np.column_stack([np.ones(len(when)), self.regressors.leader(when)])
        return np.asarray(np.exp(line @ self.log_spread.T))

    def anomalies(self, values: Array, when: Array) -> Array:
        """Standardise (step, cell) values, in their own precision."""
        return np.asarray((values - self.baseline(when)) / self.spread(when), values.dtype)


@one_thread()
def block_sums(
    values: Array, cells: Array, when: Array, weights: Array | None, regressors: Regressors
) -> Sums:
    """The sums of one (step, ...) block whose flattened cells have the numbers `cells`."""
    values = values.reshape(len(values), -1)
    live = live_columns(values)
    if len(live) < len(cells):
        values = values.take(live, axis=1)
    gappy = np.flatnonzero(np.isnan(values).any(axis=0))
    row, column = regressors.pairs()
    matrix = regressors.matrix(when)
    powers = chebyshev.chebvander(regressors.leader(when), _ORDER - 1)
    if weights is not None:
        powers = powers * weights[:, None]
    linear, square = (
        (factor[:, :, None] * powers[:, None, :]).reshape(len(when), -1)
        for factor in (matrix, matrix[:, row] * matrix[:, column])
    )
    slabs = [slice(start, start + SLAB) for start in range(0, len(values), SLAB)]
    response = np.zeros((linear.shape[1] + _ORDER, len(live)))
    missed = np.zeros((square.shape[1], len(gappy)))
    for start in range(0, len(live), _CELLS_IN_CACHE):
        own = slice(start, start + _CELLS_IN_CACHE)
        holes = slice(*np.searchsorted(gappy, [own.start, own.stop]))
        for rows in slabs:
            slab = values[rows, own].astype(np.float64)
            if holes.stop > holes.start:
                used = np.flatnonzero(square[rows].any(axis=0))
                gaps = np.isnan(slab[:, gappy[holes] - start]).astype(np.float64)
                missed[used, holes] += square[rows, used].T @ gaps
                np.nan_to_num(slab, copy=False)
            used = np.flatnonzero(linear[rows].any(axis=0))
            response[used, own] += linear[rows, used].T @ slab
            response[-_ORDER:, own] += powers[rows].T @ np.square(slab, out=slab)
    return Sums(cells[live], response.T, square.sum(axis=0), cells[live][gappy], missed.T)


def add_sums(*parts: Sums) -> Sums:
    """Join the sums of the same cells over different times."""
    cells = np.unique(np.concatenate([part.cells for part in parts]))
    absent = [np.setdiff1d(cells, part.cells, assume_unique=True) for part in parts]
    gappy = np.unique(np.concatenate([*absent, *(part.gappy for part in parts)]))
    response = np.zeros((len(cells), parts[0].response.shape[1]), order="F")  # as the parts are
    missed = np.zeros((len(gappy), len(parts[0].gram)))
    for part, unseen in zip(parts, absent, strict=True):
        response[np.searchsorted(cells, part.cells) if len(unseen) else slice(None)] += (
            part.response
        )
        missed[np.searchsorted(gappy, part.gappy)] += part.missed
        missed[np.searchsorted(gappy, unseen)] += part.gram
    return Sums(cells, response, np.sum([part.gram for part in parts], axis=0), gappy, missed)


def solve(
    parts: list[Sums], regressors: Regressors, points: Array, layer: Array, neighbourhood: float
) -> Cycle:
    """Fit each cell to the cells of its `layer` less than `neighbourhood` away.

    `parts` cover the whole record, for different cells. `points` and `layer` are indexed
    by cell number. Constant cells are neither fitted nor pooled.
    """
    cells, response, gappy, missed = (
        _joined([getattr(part, name) for part in parts])
        for name in ("cells", "response", "gappy", "missed")
    )
    gap_rows = sparse.csr_array(
        (np.ones(len(gappy)), (np.flatnonzero(np.isin(cells, gappy)), np.arange(len(gappy)))),
        shape=(len(cells), len(gappy)),
    )
    # The splines sum to one, so their sums add up to plain counts and totals.
    counting = regressors.counting()
    count = parts[0].gram[::_ORDER] @ counting - gap_rows @ (missed[:, ::_ORDER] @ counting)
    total = response[:, : regressors.splines * _ORDER : _ORDER].sum(axis=1)
    power = response[:, -_ORDER]
    usable = np.flatnonzero(power - total**2 / np.maximum(count, 1) > 1e-12 * power)

    mean = np.full((len(cells), regressors.size), np.nan)
    log_spread = np.full((len(cells), 2), np.nan)
    place = points[cells[usable]]
    alone = ~np.isfinite(place).all(axis=1) | (neighbourhood == 0)
    apart = np.where(alone, -1 - np.arange(len(place)), layer[cells[usable]])
    place = np.column_stack([np.nan_to_num(place), apart * (2 * neighbourhood + 1)])
    tree = KDTree(place)

    def fit_batch(start: int) -> None:
        batch = slice(start, start + _SITES_AT_ONCE)
        near = KDTree(place[batch]).sparse_distance_matrix(
            tree, neighbourhood * (1 - 1e-9), output_type="ndarray"
        )
        pool = sparse.csr_array(
            (np.ones(len(near)), (near["i"], usable[near["j"]])),
            shape=(len(place[batch]), len(cells)),
        )
        squares = np.outer(pool.sum(axis=1), parts[0].gram) - (pool @ gap_rows) @ missed
        fit = _regress(pool @ response, squares, pool @ count, regressors)
        mean[usable[batch]], log_spread[usable[batch]] = fit

    in_threads(fit_batch, range(0, len(usable), _SITES_AT_ONCE))
    return Cycle(regressors, cells, mean, log_spread)


def _joined(arrays: list[Array]) -> Array:
    return np.ascontiguousarray(arrays[0]) if len(arrays) == 1 else np.concatenate(arrays)


def _regress(
    response: Array, squares: Array, count: Array, regressors: Regressors
) -> tuple[Array, Array]:
    size = regressors.size
    row, column = regressors.pairs()
    response = response.reshape(len(count), size + 1, _ORDER)
    squares = squares.reshape(len(count), len(row), _ORDER)
    gram = np.zeros((len(count), size, size))
    gram[:, row, column] = gram[:, column, row] = squares[:, :, 0]
    # Solved about the overall mean, where a tiny ridge leaves seasons that were never seen.
    level = np.zeros((len(count), size))
    level[:, : regressors.splines] = (response[:, : regressors.splines, 0].sum(axis=1) / count)[
        :, None
    ]
    centred = response[:, :size, :1] - gram @ level[..., None]
    ridge = 1e-11 * count[:, None, None] * np.eye(size)
    mean = level + np.linalg.solve(gram + ridge, centred)[..., 0]

    products = mean[:, row] * mean[:, column] * (2.0 - (row == column))
    residual = (
        response[:, size]
        - 2 * np.einsum("sc,sco->so", mean, response[:, :size])
        + np.einsum("sp,spo->so", products, squares)
    )
    fitted = (residual[:, 0] > 1e-13 * response[:, size, 0]) & (count > 1.5 * size)
    residual[~fitted] = np.eye(_ORDER)[0]
    mean_time = squares[:, :, 1] @ regressors.counting() / count
    log_spread = _spread_trend(residual, count, mean_time, regressors.trend or regressors.lead > 0)
    return np.where(fitted[:, None], mean, np.nan), np.where(fitted[:, None], log_spread, np.nan)


def _spread_trend(residual: Array, count: Array, mean_time: Array, trend: bool) -> Array:
    """Maximise the Gaussian likelihood of log spread = a + bt.

    `residual` holds Σ r² T_m(t). With a profiled out, b minimises
    log Σ r² exp(−2bt) + 2b·mean(t), which is convex.
    """
    order = np.arange(_ORDER)
    weighted = residual * np.where(order, 2.0, 1.0)

    def moments(slope: Array) -> tuple[Array, Array, Array]:
        """Σ r² t^k exp(−2bt) for k = 0, 1, 2, since exp(xt) = Σ' 2 I_m(x) T_m(t)."""
        bessel = iv(np.abs(np.arange(-2, _ORDER + 2)), -2 * slope[:, None])
        once = (bessel[:, :-2] + bessel[:, 2:]) / 2
        twice = (once[:, :-2] + once[:, 2:]) / 2
        plain, first, second = (
            np.sum(weighted * x, 1) for x in (bessel[:, 2:-2], once[:, 1:-1], twice)
        )
        return np.maximum(plain, 1e-300), first, second

    slope = np.zeros(len(count))
    for _ in range(30 if trend else 0):
        plain, first, second = moments(slope)
        variance = np.maximum(second / plain - (first / plain) ** 2, 1e-3)
        step = np.clip((first / plain - mean_time) / (2 * variance), -0.5, 0.5)
        slope, previous = np.clip(slope + step, -_STEEPEST, _STEEPEST), slope
        if np.abs(slope - previous).max() < 1e-9:
            break
    return np.column_stack([0.5 * np.log(moments(slope)[0] / count), slope])
