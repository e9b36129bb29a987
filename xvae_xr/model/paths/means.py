"""Conditioning paths on means: over the days of a month, over the sites of a coarse cell, or both.

A path's normal scores are shifted by the kriging of one number for each mean, under a covariance
that is separable in time and space. So the shift passes smoothly from one month or cell to the
next, fades towards the steps that are known, and leaves the path its own weather. The numbers are
found by Newton's method, since a mean of values is not linear in the scores.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from xvae_xr._util import Array
from xvae_xr._util.arrays import combined
from xvae_xr.dependence.sample.sampler import Sampler
from xvae_xr.dynamics.conditioning.linear import loadings
from xvae_xr.dynamics.stage import Dynamics
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.model.output import Laws, Output

_LEAST_RESIDUAL = 0.01  # of a site's variance, so that the patterns need not explain a mean wholly
_SETTLED = 1e-3  # normal scores: the last step of Newton's method, and that of its slope
_MOST_ROUNDS = 50  # rain takes about 20, since its mean jumps whenever a day turns wet


class Means(NamedTuple):
    """One variable's known means. Each is over a *period* of steps and a *cell* of sites."""

    variable: int
    steps: Array  # (step,) numbers on the model's clock
    periods: Array  # (step,) numbers from 0
    predictors: Predictors  # of the margins at the steps
    known: Array  # the steps whose values are known, which must stay as they are
    sites: Array  # (site,) in order
    cells: Array  # (site,) columns of the `anomalies`
    normal: Array  # (period, site) expected values, in the data's units
    anomalies: Array  # (period, member, cell) from the normal, or NaN

    def at(self, sites: Array) -> "Means":
        """Return the means at these sorted sites alone, which are numbered anew from 0."""
        kept = np.isin(self.sites, sites)
        return self._replace(
            sites=np.searchsorted(sites, self.sites[kept]),
            cells=self.cells[kept],
            normal=self.normal[:, kept],
        )


def averaging(groups: Array) -> sparse.csr_array:
    """Return the (group, item) matrix that averages the items of each group, numbered from 0."""
    weights = 1 / np.bincount(groups)[groups]
    return sparse.csr_array((weights.astype(np.float32), (groups, np.arange(len(groups)))))


def averaged(matrix: sparse.csr_array, values: Array, axis: int) -> Array:
    """Apply an `averaging` matrix along one axis of the values."""
    return combined(matrix, values.swapaxes(0, axis)).swapaxes(0, axis)


class Steering:
    """Finds the shifts of the scores that give paths their `means`, but for the `fixed` sites."""

    def __init__(self, means: Means, sampler: Sampler, dynamics: Dynamics, fixed: Array) -> None:
        self.means = means
        self._fixed = fixed
        clock = dynamics.clock
        self._held, self._cells = np.unique(means.cells, return_inverse=True)
        self._over_cells = averaging(self._cells)
        self._over_periods = averaging(means.periods)
        maps = loadings(sampler, fixed[:0], clock.calendar_months(means.steps))
        rest = np.maximum(1 - np.sum(maps[means.sites] ** 2, axis=1), _LEAST_RESIDUAL)

        # The first pattern of each band stands for it, and the number past the last for the rest.
        self._steps = np.r_[means.steps, means.known]
        lags = np.arange(1, np.ptp(self._steps) + clock.scales.reach)
        firsts = np.union1d(np.arange(dynamics.process.coupled + 1), sampler.eofs.edges)
        curves = dynamics.process.autocorrelation(sampler.eofs, firsts, lags, clock)
        curves = np.pad(curves, ((0, 0), (1, 0)), constant_values=1)
        shares = np.r_[np.mean(maps[means.sites] ** 2, axis=0), rest.mean()]
        self._by_lag = np.append(np.add.reduceat(shares, firsts) @ curves, 0)
        over = averaging(np.r_[means.periods, means.periods[-1] + 1 + np.arange(len(means.known))])
        precision = np.linalg.inv(over @ (over @ self._covariance(self._steps)).T)
        self._in_time = over.T @ precision[:, : len(means.normal)]

        # A pattern that lasts longer has a greater share of a period's mean.
        days = np.flatnonzero(means.periods == 0)
        lasting = curves[:, np.abs(days - days[:, None])].mean(axis=(1, 2))
        self._maps = maps * np.sqrt(np.repeat(lasting[:-1] / lasting[-1], np.diff(firsts)))
        self._of_cells = self._over_cells @ self._maps[means.sites]
        weighted = self._of_cells.T / (self._over_cells**2 @ rest)
        self._in_space = np.linalg.solve(weighted @ self._of_cells + np.eye(len(maps.T)), weighted)

    def solve(self, scores: Array, output: Output, laws: Laws, members: Array) -> Array:
        """Return the (period, member, site) shifts for the (step, member, site) scores of a block.

        Its paths have these `laws`, and take these `members` of the means, modulo their count.
        """
        means = self.means
        support = output.support
        columns = output.columns
        law: Any = laws(means.predictors)
        in_time = self._weights(means.steps)
        anomalies = means.anomalies[:, members % means.anomalies.shape[1]][..., self._held]
        targets = anomalies + averaged(self._over_cells, means.normal, 1)[:, None]
        targets = support.inward(targets.clip(support.low, support.high))

        def errors(scores: Array) -> Array:
            values = support.outward(law.at_normal_scores(scores[..., columns]))
            values = averaged(self._over_periods, values, 0)[..., means.sites - columns.start]
            return np.nan_to_num(targets - support.inward(averaged(self._over_cells, values, 2)))

        shifts = np.zeros(targets.shape)
        step = np.zeros(targets.shape)
        longest = np.ones(targets.shape)
        for _ in range(_MOST_ROUNDS):
            shifted = scores + np.tensordot(in_time, self._spread(shifts), 1)
            error = errors(shifted)
            slope = (error - errors(shifted + 10 * _SETTLED)) / (10 * _SETTLED)
            # Steps shrink at each turn, or a month that is all dry would be passed to and fro.
            longest = np.minimum(longest * np.where(error * step < 0, 0.5, 1.2), 1)
            step = np.clip(error / np.maximum(slope, 1e-30), -longest, longest)
            shifts += step
            if np.abs(step).max() < _SETTLED:
                break
        return self._spread(shifts)

    def shift(self, shifts: Array, numbers: Array) -> Array:
        """Return the (step, member, site) shift of the scores at these steps, given `solve`'s."""
        return np.tensordot(self._weights(numbers), shifts, 1)

    def _spread(self, shifts: Array) -> Array:
        """Krige (period, member, cell) shifts to all the sites, keeping the mean of each cell."""
        amplitudes = shifts @ self._in_space.T
        spread = amplitudes @ self._maps.T
        spread[..., self.means.sites] += (shifts - amplitudes @ self._of_cells.T)[..., self._cells]
        spread[..., self._fixed] = 0
        return spread.astype(np.float32)

    def _weights(self, numbers: Array) -> Array:
        """Return the (step, period) kriging weights of these steps."""
        return (self._covariance(numbers) @ self._in_time).astype(np.float32)

    def _covariance(self, numbers: Array) -> Array:
        """Return the covariance of a site's scores at these steps with those that are given."""
        return self._by_lag.take(np.abs(numbers[:, None] - self._steps), mode="clip")
