"""The leading patterns and the indices, as a seasonal autoregression on their running averages.

Each series is a sum of exponential averages of them all, with coefficients that follow the first
harmonic of the year, plus an innovation. The averages are the state, so a few of them give a long
memory, and the cross terms let patterns oscillate and travel.
"""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dynamics.systems import System


@dataclass(frozen=True)
class Coupling:
    """The first series are the leading patterns, and any others are the indices."""

    period: int  # steps in a year, or 1 where there is no season
    kept: Array  # (average, average): what a step keeps of a series' averages,
    entry: Array  # (average,) and what it adds of the series
    coefficients: Array  # (series, wave, average × series), for the waves 1, cos and sin
    innovations: Array  # (season, series, series) covariance, at the start of equal seasons
    shares: Array  # (pattern,) of the field's variance
    gain: float  # the share of the filters' squared error that it saved on years left out

    def __getstate__(self) -> dict[str, Any]:
        return {x.name: getattr(self, x.name) for x in fields(self)}

    @property
    def patterns(self) -> int:
        """Count the patterns among the series."""
        return len(self.shares)

    @cached_property
    def observed(self) -> System:
        """Give the regression as it was fitted, which forecasts best."""
        seasons = len(self.innovations)
        before, share = np.divmod(np.arange(self.period) * seasons / self.period, 1)
        early, late = (self.innovations[(before.astype(int) + k) % seasons] for k in (0, 1))
        direct = np.linalg.cholesky(early + share[:, None, None] * (late - early))
        readout = self._readout()
        entry = self._entry()
        return System.stationary(self.transition(), entry @ direct, readout, direct)

    @cached_property
    def driving(self) -> System:
        """Give the same with its patterns uncorrelated and of unit variance in every season.

        A single step then has the law of the dependence stage. Of all such whitenings, this one
        changes the field least (Kessy, Lewin and Strimmer 2018).
        """
        system = self.observed
        count = self.patterns
        variance = system.variances()
        whitening = np.eye(len(self.coefficients)) / np.sqrt(variance.diagonal(0, 1, 2))[:, None]
        sizes = self.shares / self.shares.max()
        values, vectors = np.linalg.eigh(variance[:, :count, :count] * np.outer(sizes, sizes))
        whitening[:, :count, :count] = vectors / np.sqrt(values)[:, None] @ vectors.mT * sizes
        return replace(system, readout=whitening @ system.readout, direct=whitening @ system.direct)

    def transition(self) -> Array:
        """Give the (season, state, state) matrices that move the averages on."""
        kept = np.kron(self.kept, np.eye(len(self.coefficients)))
        return np.asarray(kept + self._entry() @ self._readout())

    def _readout(self) -> Array:
        own = waves(np.arange(self.period), self.period)
        return np.asarray(np.einsum("tw,rws->trs", own, self.coefficients))

    def _entry(self) -> Array:
        return np.kron(self.entry[:, None], np.eye(len(self.coefficients)))


def waves(seasons: Array, period: int) -> Array:
    """Give 1, cos and sin of the year along a last axis; the two are zero if there is no season."""
    angle = 2 * np.pi * seasons / period
    seasonal = period > 1
    return np.stack([np.ones_like(angle), seasonal * np.cos(angle), np.sin(angle)], axis=-1)
