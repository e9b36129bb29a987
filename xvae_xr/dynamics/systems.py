"""Linear Gaussian state-space systems whose matrices repeat each year."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import reduce
from itertools import islice

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from xvae_xr._util import Array
from xvae_xr.dynamics.clock import SEASONS

TINY = 1e-12  # negligible beside a normal score; added to a divisor, it makes 0/0 zero


@dataclass(frozen=True)
class System:
    """A periodic state-space system with series y, state x and standard white noise e:

        y[t] = C x[t] + D e[t],    x[t+1] = A x[t] + B e[t].

    Each matrix has the season as its first axis, with one season for each step of the year.
    """

    transition: Array  # A
    shock: Array  # B
    readout: Array  # C
    direct: Array  # D
    start: Array  # the stationary covariance of x in the first season

    @classmethod
    def stationary(cls, transition: Array, shock: Array, readout: Array, direct: Array) -> "System":
        """Build a stable system from A, B, C and D, solving for its state's stationary covariance.

        The covariance solves the Lyapunov equation P = Φ P Φᵀ + Q, where Φ is the transition over
        a whole year and Q the covariance that a year's noise adds.
        """
        added = np.zeros(transition.shape[1:])
        for a, b in zip(transition, shock, strict=True):
            added = a @ added @ a.T + b @ b.T
        start = solve_discrete_lyapunov(over_a_year(transition), added, "bilinear")
        return cls(transition, shock, readout, direct, (start + start.T) / 2)

    def covariances(self) -> Iterator[Array]:
        """Yield the stationary covariance of the state x in each season in turn."""
        covariance = self.start
        for a, b in zip(self.transition, self.shock, strict=True):
            yield covariance
            covariance = a @ covariance @ a.T + b @ b.T

    def covariance(self, season: int) -> Array:
        """Return the stationary covariance of the state x in one season."""
        return next(islice(self.covariances(), season, None))

    def variances(self) -> Array:
        """Return the stationary (season, series, series) covariance of the series y."""
        seasons = zip(self.readout, self.covariances(), self.direct, strict=True)
        return np.array([c @ p @ c.T + d @ d.T for c, p, d in seasons])

    def autocovariance(self, lags: Array) -> Array:
        """Return the (series, lag) autocovariance of y, averaged over up to twelve seasons."""
        period = len(self.transition)
        seasons = np.unique(np.arange(SEASONS) * period // SEASONS)
        state = np.array([p for season, p in enumerate(self.covariances()) if season in seasons])
        # The covariance of x[t + lag] with y[t].
        link = self.transition[seasons] @ state @ self.readout[seasons].mT
        link += self.shock[seasons] @ self.direct[seasons].mT
        by_lag = []
        for lag in range(1, lags.max() + 1):
            later = (seasons + lag) % period
            by_lag.append(np.einsum("tsx,txs->s", self.readout[later], link) / len(seasons))
            link = self.transition[later] @ link
        return np.array(by_lag)[lags - 1].T


def over_a_year(transition: Array) -> Array:
    """Multiply (season, state, state) transition matrices into the transition of a whole year."""
    return reduce(np.matmul, transition[::-1])


def decays_of(time_scales: Array) -> Array:
    """Convert e-folding times τ, in steps, to AR(1) coefficients exp(−1/τ). A time of 0 gives 0."""
    return np.exp(-1 / (time_scales + TINY))


def recursion(decays: Array, turn: float) -> tuple[Array, Array]:
    """Return the matrix K and vector b of decaying sums of a series u: x[t+1] = K x[t] + b u[t].

    If `turn` is not zero, the last two sums are the real and imaginary parts of one complex sum
    that also rotates by this angle in a step. They let an anomaly come back in its season, as it
    does from below the summer's mixed layer (Alexander and Deser 1995).
    """
    kept = np.diag(decays)
    entry = np.ones(len(decays))
    if turn:
        cos = np.cos(turn)
        sin = np.sin(turn)
        kept[-2:, -2:] = decays[-1] * np.array([[cos, -sin], [sin, cos]])
        entry[-1] = 0
    return kept, entry


def single(matrix: Array) -> Array:
    """Round to float32, and zero the entries so small that products would be denormal and slow."""
    return np.where(np.abs(matrix) < TINY, 0, matrix).astype(np.float32)
