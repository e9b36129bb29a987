"""Small linear state-space systems that repeat each year, and their Kalman smoother."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from xvae_xr._util import Array
from xvae_xr.dynamics.clock import Clock

_NUGGET = 1e-6  # keeps the variance of the innovations invertible
_FORGOTTEN = 1e-6  # of a state, beyond which it is not followed further


@dataclass(frozen=True)
class System:
    """The series y = C x + D e, where x moves on to A x + B e and e is standard white noise.

    Each matrix has the season as its first axis, with one season for each step of the year.
    """

    transition: Array  # A
    shock: Array  # B
    readout: Array  # C
    direct: Array  # D
    start: Array  # the stationary covariance of x in the first season

    @classmethod
    def stationary(cls, transition: Array, shock: Array, readout: Array, direct: Array) -> "System":
        """Complete a stable system with the covariance to which its state returns each year."""
        added = np.zeros(transition.shape[1:])
        for a, b in zip(transition, shock, strict=True):
            added = a @ added @ a.T + b @ b.T
        start = solve_discrete_lyapunov(over_a_year(transition), added, "bilinear")
        return cls(transition, shock, readout, direct, (start + start.T) / 2)

    def covariances(self) -> Iterator[Array]:
        """Give the stationary covariance of the state in each season in turn."""
        own = self.start
        for a, b in zip(self.transition, self.shock, strict=True):
            yield own
            own = a @ own @ a.T + b @ b.T

    def covariance(self, season: int) -> Array:
        """Give the stationary covariance of the state in one season."""
        return next(x for k, x in enumerate(self.covariances()) if k == season)

    def variances(self) -> Array:
        """Give the stationary (season, series, series) covariance of y."""
        parts = zip(self.readout, self.covariances(), self.direct, strict=True)
        return np.array([c @ p @ c.T + d @ d.T for c, p, d in parts])

    @property
    def some_seasons(self) -> Array:
        """List up to twelve seasons that are spread over the year."""
        return np.unique(np.arange(12) * len(self.transition) // 12)

    def lagged(self, lags: Array) -> Array:
        """Give the (lag, season, later series, series) covariance, from each of `some_seasons`."""
        count = len(self.transition)
        seasons = self.some_seasons
        kept = set(lags.tolist())
        state = np.array([x for k, x in enumerate(self.covariances()) if k in seasons])
        link = self.transition[seasons] @ state @ self.readout[seasons].mT
        link += self.shock[seasons] @ self.direct[seasons].mT
        found = []
        for lag in range(1, lags.max() + 1):
            own = (seasons + lag) % count
            if lag in kept:
                found.append(self.readout[own] @ link)
            link = self.transition[own] @ link
        return np.array(found)


def over_a_year(transition: Array) -> Array:
    """Multiply the seasons' transitions. A system is stable if no eigenvalue of this reaches 1."""
    product = np.eye(transition.shape[1])
    for each in transition:
        product = each @ product
    return product


class Smoothed(NamedTuple):
    """The expected series at the wanted steps among the known ones, and the state after those."""

    inside: Array  # (step, series, column)
    state: Array  # (state, column)


class _Step(NamedTuple):
    transition: Array
    readout: Array
    variance: Array  # of y, given the steps before
    link: Array  # its covariance with the next state
    precision: Array  # of the series that are seen, with zeros for the others


class Smoother:
    """The expectation of a system's series at `wanted` steps, given the values that are `seen`.

    The gains are found once, and serve any number of columns of values. At the steps `pushed`,
    weights may be given too, and the conditional covariance with those steps times the weights is
    then added. That lets further values be conditioned on, by kriging.
    """

    def __init__(
        self, system: System, clock: Clock, steps: Array, seen: Array, pushed: Array, wanted: Array
    ) -> None:
        known = np.concatenate([steps, pushed])
        first = min(known.min(), max(wanted.min(), known.min() - clock.scales.reach))
        self._numbers = numbers = np.arange(first, known.max() + 1)
        self._inside = np.intersect1d(wanted, numbers)
        self._rows = [
            dict(zip((x - first).tolist(), range(len(x)), strict=True))
            for x in (steps, pushed, self._inside)
        ]
        seasons = clock.seasons(numbers)
        self._steps = []
        covariance = system.covariance(seasons[0])
        self.series = system.readout.shape[1]
        for place, season in enumerate(seasons):
            a = system.transition[season]
            b = system.shock[season]
            c = system.readout[season]
            d = system.direct[season]
            variance = c @ covariance @ c.T + d @ d.T
            link = a @ covariance @ c.T + b @ d.T
            precision = np.zeros_like(variance)
            if (row := self._rows[0].get(place)) is not None:
                own = np.ix_(seen[row], seen[row])
                precision[own] = np.linalg.inv(variance[own] + _NUGGET * np.eye(seen[row].sum()))
            covariance = a @ covariance @ a.T + b @ b.T - link @ precision @ link.T
            covariance = (covariance + covariance.T) / 2
            self._steps.append(_Step(a, c, variance, link, precision))
        self._ahead = _ahead(system, clock, int(numbers[-1]) + 1, wanted)

    def __call__(self, values: Array | None, weights: Array | None = None) -> Smoothed:
        """Smooth (step, series, column) values, which are zero if None. NaN tells nothing."""
        like = weights if values is None else values
        assert like is not None
        steps = self._steps if like.dtype == float else self._single
        of_value, of_weight, of_result = self._rows
        shape = like.shape[1:]
        first = min(of_result, default=len(steps))
        inside = np.zeros((len(of_result), *shape), like.dtype)
        kept = {}
        state = np.zeros((len(steps[0].transition), shape[1]), like.dtype)
        for place, step in enumerate(steps):
            expected = step.readout @ state
            push = None
            if place in of_result:
                inside[of_result[place]] = expected
            if weights is not None and place in of_weight:
                push = weights[of_weight[place]]
                expected += step.variance.dot(push)
            if place in of_value:
                innovation = -expected if values is None else values[of_value[place]] - expected
                innovation[np.isnan(innovation)] = 0
                push = step.precision.dot(innovation) + (0 if push is None else push)
            state = step.transition @ state
            if push is not None:
                state += step.link.dot(push)
                if place >= first:
                    kept[place] = push
        later = np.zeros_like(state)
        for place in range(len(steps) - 1, first - 1, -1):
            step = steps[place]
            linked = step.link.T @ later
            weight = kept.pop(place, 0) - step.precision.dot(linked)
            if place in of_result:
                inside[of_result[place]] += step.variance.dot(weight) + linked
            later = step.transition.T @ later + step.readout.T.dot(weight)
        return Smoothed(inside, state)

    def at(self, smoothed: Smoothed, numbers: Array) -> Array:
        """Give (step, series, column) expectations, which are zero at steps that are not wanted."""
        state = smoothed.state
        ahead = np.zeros((len(numbers), self.series, len(state)), state.dtype)
        for row, number in enumerate(numbers.tolist()):
            ahead[row] = self._ahead.get(number, 0)
        found = (ahead.reshape(-1, len(state)) @ state).reshape(*ahead.shape[:2], -1)
        inside = np.isin(numbers, self._inside)
        found[inside] = smoothed.inside[np.searchsorted(self._inside, numbers[inside])]
        return np.asarray(found)

    @cached_property
    def _single(self) -> list[_Step]:
        return [_Step(*map(single, step)) for step in self._steps]


def single(matrix: Array) -> Array:
    """Round to float32, without entries so small that their products are denormal, and slow."""
    return np.where(np.abs(matrix) < 1e-12, 0, matrix).astype(np.float32)


def _ahead(system: System, clock: Clock, first: int, wanted: Array) -> dict[int, Array]:
    """Give, for each wanted step from `first` on, the matrix that forecasts it from that state."""
    found = {}
    kept = set(wanted.tolist())
    moved = np.eye(system.transition.shape[1])
    for number in range(first, int(wanted.max()) + 1):
        season = clock.seasons(number)
        if number in kept:
            found[number] = single(system.readout[season] @ moved)
        moved = system.transition[season] @ moved
        if not (number - first + 1) % 64:
            if np.abs(moved).max() < _FORGOTTEN:
                break
            moved[np.abs(moved) < 1e-30] = 0
    return found
