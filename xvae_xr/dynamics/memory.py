"""How long each pattern of a field lasts, and the forecast that follows from it.

A field of normal scores is split into the modes of the knots' correlation and what they leave at
each site. Large patterns last longer than small ones, so bands of modes have filters of their own.
The last band is what the modes leave.
"""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from xvae_xr._util import Array
from xvae_xr.dependence.spatial.knots import sparse_basis
from xvae_xr.dependence.state import Copula
from xvae_xr.dynamics.filters import Filters, Timescales, autocorrelation, fit_weights
from xvae_xr.dynamics.lags import gap, shifted

_RIDGE = 0.1  # about the share of the variance that the knots leave
_MOST_SITES = 2000  # behind the filter of what is left


@dataclass(frozen=True)
class Modes:
    """A copula whose factor's columns are its modes, largest first, at some sites."""

    copula: Copula
    edges: Array  # of the bands
    points: Array
    knots: Array
    radius: Array

    @classmethod
    def of(cls, copula: Copula, points: Array, knots: Array, radius: Array) -> "Modes":
        """One mode's autocorrelation is noisy, so ever more of the smaller ones share a band."""
        variance, vectors = np.linalg.eigh((copula.factor.T @ copula.factor).astype(float))
        count = len(variance)
        edges = np.unique(np.r_[0, np.geomspace(1, count, 1 + count.bit_length()).round()])
        if np.ptp(variance) < 1e-9:  # independent knots are all alike
            edges = np.array([0, count])
        copula = replace(copula, factor=copula.factor @ vectors[:, ::-1])
        return cls(copula, edges.astype(int), points, knots, radius)

    def at(self, points: Array, knots: Array) -> "Modes":
        """At other points, which these knots reach."""
        return Modes(
            self.copula.at(knots), self.edges, points, self.knots[knots], self.radius[knots]
        )

    @property
    def bands(self) -> list[slice]:
        """Of the modes."""
        return [slice(*ends) for ends in itertools.pairwise(self.edges.tolist())]

    def split(self, fields: Array) -> tuple[Array, Array]:
        """(site, field) scores as (mode, field) and what those leave. Gaps are filled in turn."""
        (basis, _, inverse), present = self._matrices, np.isfinite(fields)
        smooth = np.zeros(fields.shape, np.float32)
        for _ in range(1 if present.all() else 12):
            modes = inverse @ (basis.T @ np.where(present, fields, smooth))
            smooth = self.smooth(modes)
        return np.where(present.any(axis=0), modes, np.nan), fields - smooth

    def smooth(self, modes: Array) -> Array:
        """The (site, field) scores of (mode, field)."""
        return np.asarray(self._matrices[0] @ (self._matrices[1] @ modes))

    def shares(self, scores: Array) -> Array:
        """Each band's share of the variance of (step, site) scores, and that of what is left."""
        modes, rest = self.split(scores.T)
        parts = [self._matrices[0] @ (self._matrices[1][:, x] @ modes[x]) for x in self.bands]
        power = np.array([np.nanmean(x**2) for x in (*parts, rest)], float)
        return np.asarray(power / power.sum())

    def autocorrelation(self, scores: Array, lags: int) -> tuple[Array, Array]:
        """(band, lag) of (step, site) scores at even steps, and the pairs behind each."""
        modes, rest = self.split(scores.T)
        series = [*(modes[band] for band in self.bands), rest[:: -(-len(rest) // _MOST_SITES)]]
        correlation, pairs = zip(*(autocorrelation(x.T, lags) for x in series), strict=True)
        return np.array(correlation), pairs[0]

    @cached_property
    def _matrices(self) -> tuple[sparse.csr_array, Array, Array]:
        """The basis, the factor, and the way from the basis's sums of a field to its modes."""
        basis, factor = sparse_basis(self.points, self.knots, self.radius), self.copula.factor
        gram = factor.T @ ((basis.T @ basis) @ factor) + _RIDGE * np.eye(factor.shape[1])
        inverse = np.linalg.solve(gram, factor.T)
        return basis.astype(np.float32), factor.astype(np.float32), inverse.astype(np.float32)


def fit_filters(correlation: Array, pairs: Array, lags: Array, scales: Timescales) -> Filters:
    """From (season, band, lag) autocorrelations."""

    def fit(wanted: Array) -> Filters:
        weights = [[fit_weights(band, pairs, lags, scales) for band in own] for own in wanted]
        return Filters.of(np.array(weights), scales.decays)

    filters = fit(correlation)
    if len(correlation) == 1:
        return filters
    # A filter that changes with the season forgets faster than any of its seasons' own would.
    lost = gap(correlation.mean(axis=0), filters.autocorrelation(lags, 365.25))
    return fit(shifted(correlation, lost))


class Forecast(NamedTuple):
    """The states of the modes' and the sites' filters, as (part, series, member)."""

    modes: Array
    rest: Array


@dataclass(frozen=True)
class Memory:
    """The filters that the record's modes follow, and those that make paths do the same."""

    modes: Modes
    scales: Timescales
    observed: Filters
    driving: Filters  # the noise takes the last band's

    def blank(self, members: int) -> Forecast:
        """The forecast from nothing."""
        sizes, parts = (self.modes.edges[-1], len(self.modes.points)), len(self.observed.decay)
        return Forecast(*(np.zeros((parts, size, members), np.float32) for size in sizes))

    def observe(self, forecast: Forecast, fields: Array, phases: Array) -> None:
        """Move a forecast on through (site, step, member) scores. NaN tells nothing."""
        decay = self.observed.decay.astype(np.float32)[:, None, None]
        modes, rest = (
            x.reshape(len(x), *fields.shape[1:])
            for x in self.modes.split(fields.reshape(len(fields), -1))
        )
        series = [
            *((forecast.modes[:, x], modes[x]) for x in self.modes.bands),
            (forecast.rest, rest),
        ]
        terms = (x.astype(np.float32) for x in self.observed.at(phases))
        for (state, values), h, spread in zip(series, *terms, strict=True):
            for step in range(len(phases)):
                news = (values[:, step] - np.einsum("p,psm->sm", h[step], state)) / spread[step]
                state *= decay
                state += np.where(np.isnan(news), 0, news)

    def expected(self, forecast: Forecast, ahead: Array, phases: Array) -> Array:
        """(step, member, site) scores, so many steps `ahead` of the forecast's own."""
        h = (self.observed.at(phases)[0] * self.observed.decay ** ahead[:, None]).astype(np.float32)
        h[np.abs(h) < 1e-12] = 0  # denormal numbers are slow
        bands = zip(h, self.modes.bands, strict=False)
        modes = np.concatenate([x @ forecast.modes[:, band].swapaxes(0, 1) for x, band in bands])
        smooth = self.modes.smooth(modes.reshape(len(modes), -1)).reshape(-1, *modes.shape[1:])
        return np.asarray((smooth + h[-1] @ forecast.rest.swapaxes(0, 1)).transpose(1, 2, 0))
