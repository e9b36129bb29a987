"""The regression y = Xβ + exp(a + bt) ε of each cell's neighbourhood, from sums over time.

Every cell has the same regressors X, so the stacked regression of a neighbourhood needs only each
cell's sums, pooled afterwards. The likelihood of b needs Σ r² exp(−2bt) over the residuals r, which
a short Chebyshev series in t turns into sums as well. One read of the archive, in any order, is
therefore enough.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev
from scipy import sparse
from scipy.spatial import KDTree

from xvae_xr._util import Array, in_threads, one_thread
from xvae_xr._util.arrays import combined
from xvae_xr._util.pieces import slices
from xvae_xr.domain.chunks import live_columns

SLAB = 32  # steps at a time; most splines are zero on so short a stretch
_SITES_AT_ONCE = 512  # which only sizes the batches
_ORDER = 9  # Chebyshev terms: the error is 1e-8 if the spread changes e-fold over the record
_STEEPEST = 1.5  # bound on b, which lets the spread change twentyfold
_RIDGE = 1e-11  # times the count: just above the rounding of the sums
_MOST_NEWTON_STEPS = 30  # a cap, in case the steps never reach `_PRECISION`
_PRECISION = 1e-9  # of b, and of a distance as a share of the neighbourhood


class Sums(NamedTuple):
    """The regression's sums over time, each against every Chebyshev polynomial of t."""

    cells: Array  # (cell,) that hold any data, increasing
    response: Array  # (cell, (column + 1) × order): X'y, then y'y
    gappy: Array  # (gappy cell,), increasing
    missed: Array  # (gappy cell, (1 + pair) × order): what its gaps take from `gram`
    gram: Array  # ((1 + pair) × order,): the count of steps, then X'X, for a cell with no gaps


def add_sums(*parts: Sums) -> Sums:
    """Add up the sums of one spatial chunk over different times."""
    cells = np.unique(np.concatenate([part.cells for part in parts]))
    absent = [np.setdiff1d(cells, part.cells, assume_unique=True) for part in parts]
    gappy = np.unique(np.concatenate([*absent, *(part.gappy for part in parts)]))
    response = np.zeros((len(cells), parts[0].response.shape[1]), order="F")  # as the parts are
    missed = np.zeros((len(gappy), len(parts[0].gram)))
    for part, unseen in zip(parts, absent, strict=True):
        rows = cells.searchsorted(part.cells) if len(unseen) else slice(None)
        response[rows] += part.response
        missed[gappy.searchsorted(part.gappy)] += part.missed
        missed[gappy.searchsorted(unseen)] += part.gram
    return Sums(cells, response, gappy, missed, np.sum([part.gram for part in parts], axis=0))


@dataclass(frozen=True)
class Regression:
    """What the regressions of all cells share."""

    matrix: Array  # (step, column) X
    leader: Array  # (step,) t
    weights: Array  # (step,)
    splines: int  # the number of X's first columns that are cyclic cubic B-splines
    sloped: bool  # or else b is zero
    cells_at_once: int

    def pairs(self) -> Array:
        """Return the rows i and the columns j ≥ i of the entries of X'X that can be non-zero."""
        row, column = entries = np.array(np.triu_indices(self.matrix.shape[1]))
        apart = np.minimum(column - row, self.splines - (column - row))
        return entries[:, (apart < 4) | (column >= self.splines)]

    @one_thread()
    def sums(self, steps: slice, cells: Array, values: Array) -> Sums:
        """Return the sums of one (step, ...) block, whose flattened cells have these numbers."""
        values = values.reshape(len(values), -1)
        live = live_columns(values)
        if len(live) < len(cells):
            values = values.take(live, axis=1)
        gappy = np.flatnonzero(np.isnan(values).any(axis=0))
        matrix = self.matrix[steps]
        products = np.insert(matrix[:, self.pairs()].prod(axis=1), 0, 1, axis=1)
        polynomials = chebyshev.chebvander(self.leader[steps], _ORDER - 1)
        polynomials *= self.weights[steps, None]
        linear, square = (
            (factor[:, :, None] * polynomials[:, None]).reshape(len(values), -1)
            for factor in (matrix, products)
        )
        response = np.zeros((linear.shape[1] + _ORDER, len(live)))
        missed = np.zeros((square.shape[1], len(gappy)))
        for run in slices(len(live), self.cells_at_once):
            holes = slice(*gappy.searchsorted([run.start, run.stop]))
            for rows in slices(len(values), SLAB):
                slab = values[rows, run].astype(float)
                if holes.stop > holes.start:
                    used = square[rows].any(axis=0)
                    gaps = np.isnan(slab[:, gappy[holes] - run.start]).astype(float)
                    missed[used, holes] += square[rows, used].T @ gaps
                    np.nan_to_num(slab, copy=False)
                used = linear[rows].any(axis=0)
                response[:-_ORDER][used, run] += linear[rows, used].T @ slab
                response[-_ORDER:, run] += polynomials[rows].T @ np.square(slab, out=slab)
        return Sums(cells[live], response.T, cells[live][gappy], missed.T, square.sum(axis=0))

    def solve(
        self, parts: list[Sums], points: Array, layer: Array, neighbourhood: float, paper: bool
    ) -> tuple[Array, Array, Array]:
        """Fit each cell to the cells of its `layer` that are less than `neighbourhood` away.

        `parts` cover the whole record, for different cells. `points` and `layer` are indexed by
        cell number. Return the cells, their β, and their a and b. Constant cells are neither fitted
        nor pooled. Unless the method is the `paper`'s, each cell keeps its own level and its own a.
        """
        *by_cell, (gram, *_) = zip(*parts, strict=True)
        cells, response, gappy, missed = (
            np.ascontiguousarray(arrays[0]) if len(parts) == 1 else np.concatenate(arrays)
            for arrays in by_cell
        )
        each = sparse.eye_array(len(cells), format="csr")
        gap_rows = each[:, np.isin(cells, gappy)]
        size = self.matrix.shape[1]
        # The entries of [X y]'[X y], in the order of the sums that follow the count.
        row, column = np.c_[self.pairs(), [range(size + 1), [size] * (size + 1)]]
        count = gram[0] - gap_rows @ missed[:, 0]
        total = response[:, : self.splines * _ORDER : _ORDER].sum(axis=1)  # the splines sum to one
        power = response[:, -_ORDER]
        usable = np.flatnonzero(power - total**2 / np.maximum(count, 1) > 1e-12 * power)

        # A further coordinate keeps apart the layers, and the cells that have no position.
        place = points[cells[usable]]
        alone = ~np.isfinite(place).all(axis=1) | (neighbourhood == 0)
        apart = np.where(alone, -1 - np.arange(len(place)), layer[cells[usable]])
        place = np.c_[np.nan_to_num(place), apart * (2 * neighbourhood + 1)]
        tree = KDTree(place)
        mean, log_spread, moments = (np.full((len(cells), n), np.nan) for n in (size, 2, _ORDER))
        mean_time = np.zeros(len(cells))

        def pool_of(batch: slice) -> sparse.csr_array:
            """Flag the neighbours of a batch of the usable cells, as (site, cell)."""
            near = KDTree(place[batch]).sparse_distance_matrix(
                tree, neighbourhood * (1 - _PRECISION), output_type="ndarray"
            )
            shape = len(usable[batch]), len(cells)
            return sparse.csr_array((np.ones(len(near)), (near["i"], usable[near["j"]])), shape)

        def sums_of(pool: sparse.csr_array, step: int) -> Array:
            """Add up each pool's sums. With a `step` of `_ORDER`, only the plain ones are kept."""
            lost = (pool @ gap_rows @ missed)[:, ::step]
            squares = np.outer(pool.sum(axis=1), gram[::step]) - lost
            return np.hstack([squares, (pool @ response)[:, ::step]])

        def normal_equations(pool: sparse.csr_array) -> Array:
            """Return each pool's [X'X X'y]."""
            square = np.zeros((pool.shape[0], size + 1, size + 1))
            square[:, row, column] = square[:, column, row] = sums_of(pool, _ORDER)[:, 1:]
            return square[:, :-1]

        def fit_mean(batch: slice) -> None:
            """Estimate β, and the means of t and of r² times each Chebyshev polynomial of t."""
            sites = usable[batch]
            pool = pool_of(batch)
            equations = normal_equations(pool)
            enough = pool @ count > 1.5 * size
            if not paper:  # each neighbour's sums are taken about its mean, which frees its level
                others = pool - each[sites]
                near = np.unique(others.nonzero()[1])
                totals = normal_equations(each[near])[:, : self.splines].sum(axis=1)
                outer = totals[:, :-1, None] * totals[:, None]
                equations -= combined(others[:, near] / count[near], outer)
                pool = each[sites]
            # A tiny ridge leaves the seasons that were never seen at the overall mean.
            equations[:, range(size), range(size)] += _RIDGE * (pool @ count)[:, None]
            equations[:, : self.splines, -1] += _RIDGE * (pool @ total)[:, None]
            mean[sites] = np.linalg.solve(equations[..., :-1], equations[..., -1:])[..., 0]

            sums = sums_of(pool, 1).reshape(len(sites), -1, _ORDER)
            factors = np.insert(mean[sites], size, -1, axis=1)  # of X and y in minus the residual
            products = factors[:, row] * factors[:, column] * (2 - (row == column))
            squares = np.einsum("sp,spo->so", products, sums[:, 1:])
            squares[~enough | (squares[:, 0] <= 1e-13 * sums[:, -1, 0])] = np.nan
            moments[sites] = squares / sums[:, 0, :1]
            mean_time[sites] = sums[:, 0, 1] / sums[:, 0, 0]

        def fit_spread(batch: slice) -> None:
            """Estimate a and b."""
            sites = usable[batch]
            pool = (each[sites] if paper else pool_of(batch)) @ weighting
            shared = pool @ relative
            times = pool @ mean_time / np.maximum(shared[:, 0], 1)
            log_spread[sites] = _log_spread(moments[sites], shared, times, self.sloped)

        batches = slices(len(usable), _SITES_AT_ONCE)
        in_threads(fit_mean, batches)
        fitted = np.isfinite(moments[:, 0])
        mean[~fitted] = np.nan
        weighting = sparse.diags_array(count * fitted)
        relative = np.nan_to_num(moments / moments[:, :1])
        in_threads(fit_spread, batches)
        return cells, mean, log_spread


def _log_spread(moments: Array, shared: Array, mean_time: Array, sloped: bool) -> Array:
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
        slope = np.clip(slope + sloped * step, -_STEEPEST, _STEEPEST)
        if not (np.abs(slope - previous) > _PRECISION).any():
            break
    variance = np.maximum(np.vecdot(moments @ quadrature, tilt), 1e-300)
    return np.column_stack([np.log(variance) / 2, np.where(np.isnan(variance), np.nan, slope)])
