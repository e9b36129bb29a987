"""The Kalman smoother of a periodic `System` whose series are observed exactly, with gaps.

A forward pass finds the innovations, and a backward pass weights them, as in the state smoothing
recursion of Durbin and Koopman, Time Series Analysis by State Space Methods, chapter 4.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from xvae_xr._util import AnyArray, Array
from xvae_xr._util.arrays import HOST, beside, combined
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.filters import TINY, System, single

_NUGGET = 1e-6  # keeps the variance of the innovations invertible
_FORGOTTEN = 1e-6  # the share of a state below which forecasts from it are taken as zero


class Smoothed(NamedTuple):
    """The result of smoothing, from which `Smoother.at` gives the expected series at any step."""

    inside: Array  # (step, series, column), at the wanted steps up to the last known one
    state: Array  # (state, column), expected after the last known step


class _Step(NamedTuple):
    """The matrices of the Kalman filter at one step, which do not depend on the values."""

    transition: Array
    readout: Array
    variance: Array  # of the series, given the steps before
    link: Array  # the covariance of the next state with the series, given the steps before
    precision: Array  # the inverse variance of the series that are seen, with zeros for the others


class Smoother:
    """Finds the expected series of a system at the `wanted` steps, given values at other `steps`.

    `seen` marks the (step, series) values that are known. The gains are found once, and serve any
    number of columns of values. Weights w may be given too, at the steps `weighted`: the result is
    then E[y | values] + Cov[y, y at those steps | values] w, which is what kriging needs.
    """

    def __init__(
        self,
        system: System,
        clock: Clock,
        steps: Array,
        seen: Array,
        weighted: Array,
        wanted: Array,
    ) -> None:
        known = np.concatenate([steps, weighted])
        first = np.clip(wanted.min(), known.min() - clock.scales.reach, known.min())
        numbers = np.arange(first, known.max() + 1)
        self.series = system.readout.shape[1]
        self._inside = np.intersect1d(wanted, numbers)
        # From a step's place in the pass to its row of the values, the weights and the result.
        self._rows = [
            {place: row for row, place in enumerate((x - first).tolist())}
            for x in (steps, weighted, self._inside)
        ]
        seasons = clock.seasons(numbers)
        self._steps = []
        covariance = system.covariance(seasons[0])
        for place, season in enumerate(seasons):
            a = system.transition[season]
            b = system.shock[season]
            c = system.readout[season]
            d = system.direct[season]
            variance = c @ covariance @ c.T + d @ d.T
            link = a @ covariance @ c.T + b @ d.T
            precision = np.zeros_like(variance)
            if (row := self._rows[0].get(place)) is not None:
                block = np.ix_(seen[row], seen[row])
                precision[block] = np.linalg.inv((variance + _NUGGET * np.eye(self.series))[block])
            covariance = a @ covariance @ a.T + b @ b.T - link @ precision @ link.T
            covariance = (covariance + covariance.T) / 2
            self._steps.append(_Step(a, c, variance, link, precision))
        self._ahead = _forecast_matrices(system, clock, numbers[-1] + 1, wanted)

    def __call__(self, values: Array | None, weights: Array | None = None) -> Smoothed:
        """Smooth (step, series, column) values and weights. None means zeros, and NaN a gap."""
        like = weights if values is None else values
        assert like is not None
        steps = self._steps if like.dtype == float else self._single_steps
        value_rows, weight_rows, result_rows = self._rows
        first = min(result_rows, default=len(steps))
        inside = np.zeros((len(result_rows), *like.shape[1:]), like.dtype)
        pushes = {}  # by place: the precision times the innovation, plus any weight
        state = np.zeros((len(steps[0].transition), like.shape[2]), like.dtype)
        for place, step in enumerate(steps):
            expected = step.readout @ state
            push = None
            if place in result_rows:
                inside[result_rows[place]] = expected
            if weights is not None and place in weight_rows:
                push = weights[weight_rows[place]]
                expected += step.variance.dot(push)
            if place in value_rows:
                innovation = -expected if values is None else values[value_rows[place]] - expected
                innovation[np.isnan(innovation)] = 0
                push = step.precision.dot(innovation) + (0 if push is None else push)
            state = step.transition @ state
            if push is not None:
                state += step.link.dot(push)
                if place >= first:
                    pushes[place] = push
        later = np.zeros_like(state)  # the weighted sum of later innovations
        for place in reversed(range(first, len(steps))):
            step = steps[place]
            linked = step.link.T @ later
            weight = pushes.pop(place, 0) - step.precision.dot(linked)
            if place in result_rows:
                inside[result_rows[place]] += step.variance.dot(weight) + linked
            later = step.transition.T @ later + step.readout.T.dot(weight)
        return Smoothed(inside, state)

    def at(self, smoothed: Smoothed, numbers: Array, like: AnyArray = HOST) -> AnyArray:
        """Return the expected (step, series, column) values beside `like`, or 0 if not wanted."""
        state = smoothed.state
        ahead = np.zeros((len(numbers), self.series, len(state)), state.dtype)
        for row, number in enumerate(numbers.tolist()):
            ahead[row] = self._ahead.get(number, 0)
        expected = combined(ahead.reshape(-1, len(state)), beside(state, like))
        expected = expected.reshape(*ahead.shape[:2], -1)
        rows = np.flatnonzero(np.isin(numbers, self._inside))
        inside = smoothed.inside[np.searchsorted(self._inside, numbers[rows])]
        expected[beside(rows, like)] = beside(inside, like)
        return expected

    @cached_property
    def _single_steps(self) -> list[_Step]:
        """List the filter's matrices in single precision, for values that are single too."""
        return [_Step(*map(single, step)) for step in self._steps]


def _forecast_matrices(system: System, clock: Clock, first: int, wanted: Array) -> dict[int, Array]:
    """Map each wanted step from `first` on to the matrix that forecasts it from the first state."""
    matrices = {}
    is_wanted = set(wanted.tolist())
    moved = np.eye(system.transition.shape[1])
    for number in range(first, wanted.max() + 1):
        season = clock.seasons(number)
        if number in is_wanted:
            matrices[number] = single(system.readout[season] @ moved)
        moved = system.transition[season] @ moved
        if not (number - first + 1) % 64:  # now and then, since the check costs more than a step
            if np.abs(moved).max() < _FORGOTTEN:
                break
            moved[np.abs(moved) < TINY] = 0
    return matrices
