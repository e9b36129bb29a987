"""The fitted dynamics: a linear Gaussian state-space model of the normals behind each field.

The dependence stage decodes a vector z[t] of independent standard normals into a field of scores.
The first entries of z are the amplitudes of spatial patterns, and the others are noise. The
dynamics correlate z over time, but leave it N(0, I) at each step. With e standard white noise:

- The leading patterns, with any indices, follow one seasonal vector autoregression (`Coupling`):

      z[t] = C[t] x[t] + D[t] e[t],    x[t+1] = A[t] x[t] + B[t] e[t].

- Every other entry follows a scalar filter, independently of the rest (`Filters`). The patterns
  of one band share h and σ, and so does all the noise:

      z[t] = h[t] · x[t] + σ[t] e[t],    x[t+1] = K x[t] + b e[t].

An EOF of a wide domain spans several seas, and would give them all one memory. Any rotation of the
EOFs leaves the dependence as it is, so the `Patterns` can be those that differ most in memory.

The coefficients repeat each year. After decoding, `Persistence` may make each site's memory depend
on its level. `simulation` draws z, `paths` turns it into scores, and `conditioning` adjusts those
scores to agree with known values.
"""

import itertools
from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
from scipy.special import fdtri

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.state import principal_axes
from xvae_xr.dynamics.base import Conditioner, Known, Process, Simulator
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.conditioning.smoothing import Smoothing
from xvae_xr.dynamics.coupling import Coupling, fit_coupling
from xvae_xr.dynamics.filters import MOST_SITES, TINY, Filters, fit_filters

if TYPE_CHECKING:
    from xvae_xr.dependence.sample.sampler import Sampler

_BANDS = 10  # with equal shares of the variance
_NOTABLE = 0.03  # the standard deviation of the sites' autocorrelation, below which seas are alike
_MOST_SITES = 4096  # whose series are held in memory; a sea's memory shows in far fewer

_STEPS_A_PATTERN = 12  # that the coupling needs, or three averages in three waves would fit noise
_LEAST_SHARE = 1e-3  # of the variance, for a pattern to be coupled


@dataclass(frozen=True)
class Patterns:
    """The patterns that the dynamics were fitted to, kept since new EOFs could differ in sign."""

    rotation: Array  # (column of the copula's factor, pattern)
    edges: Array  # the number of the first pattern of each band, and then the count of patterns
    seas: bool  # whether the bands separate seas whose memory differs


def sorted_by_memory(eofs: Eofs, amplitudes: Array, coupled: int, lags: Array) -> Patterns | None:
    """Rotate the EOFs after the first `coupled` ones into bands from long memory to short.

    Memory is the mean autocorrelation at these `lags`. The result is None unless both halves of the
    (step, run, pattern) `amplitudes` show that the sites' memories differ by more than the EOFs'
    bands explain. The new patterns are the eigenvectors of the EOFs' memories plus the sites'.
    """
    if len(amplitudes) < 8 * lags.max() or eofs.edges[-1] < coupled + 2:
        return None
    maps = eofs.maps(most_sites=_MOST_SITES)[:, coupled:]
    amplitudes = amplitudes[..., coupled:]
    edges = np.unique(np.maximum(eofs.edges - coupled, 0))
    variance, covariance = np.add.reduceat(_moments(amplitudes, lags), edges[:-1], axis=1)
    of_eofs = np.repeat(covariance / (variance + TINY), np.diff(edges))
    weights = maps**2 * np.nanmean(amplitudes**2, axis=(0, 1))
    explained = weights @ of_eofs / (weights.sum(axis=1) + TINY)
    halves = (_moments(half @ maps.T, lags) for half in np.array_split(amplitudes, 2))
    early, late = (covariance / (variance + TINY) - explained for variance, covariance in halves)
    signal = np.cov(early, late, bias=True)[0, 1]
    noise = np.var(early - late) / 4
    # An F test at 5%, in which the sites count as the few patterns that make most of the variance.
    sizes = np.sum(maps**2, axis=0)
    freedom = sizes.sum() ** 2 / np.sum(sizes**2)
    if signal < _NOTABLE**2 + noise * (fdtri(freedom, freedom, 0.95) - 1):
        return None

    excess = (early + late) / 2
    of_sites = signal / (signal + noise) * (excess - excess.mean())
    unit = maps / (np.sqrt(sizes) + TINY)
    memory = np.diag(of_eofs) + unit.T * of_sites.astype(np.float32) @ unit
    vectors = principal_axes(memory)
    gram = (maps.T @ maps).astype(float)
    shares = np.cumsum(np.sum(gram @ vectors * vectors, axis=0)) / np.trace(gram)
    cuts = 1 + np.searchsorted(shares, np.arange(1, _BANDS) / _BANDS)
    edges = np.unique([0, *cuts, len(gram)])
    for start, end in itertools.pairwise(edges):  # within a band, the patterns are EOFs again
        band = vectors[:, start:end]
        band[:] = band @ principal_axes(band.T @ gram @ band)
    rotation = np.c_[eofs.rotation[:, :coupled], eofs.rotation[:, coupled:] @ vectors]
    edges = np.union1d(eofs.edges[eofs.edges < coupled], coupled + edges)
    return Patterns(rotation.astype(np.float32), edges, seas=True)


def _moments(series: Array, lags: Array) -> Array:
    """Return the variance of each (step, run, series) series, and its mean lagged covariance."""
    known = np.nan_to_num(series)
    present = np.isfinite(series[..., 0])
    by_lag = []
    for lag in (0, *lags):
        end = len(series) - lag
        total = np.einsum("trs,trs->s", known[lag:], known[:end])
        by_lag.append(total / max((present[lag:] & present[:end]).sum(), 1))
    return np.array([by_lag[0], np.mean(by_lag[1:], axis=0)])


@dataclass(frozen=True)
class StateSpace(Process):
    """The `Process` whose equations are at the top of this module."""

    filters: Filters  # one for each band of patterns, and a last one for the noise
    coupling: Coupling | None = None
    patterns: Patterns | None = None  # None stands for the copula's EOFs, in their usual bands

    def describe(self) -> list[str]:
        """Name what sets a pattern's filter: its size, and its sea where those differ in memory."""
        return ["size", "sea"] if self.patterns and self.patterns.seas else ["size"]

    def turned(self, eofs: Eofs) -> Eofs:
        """Rotate the copula's EOFs into the patterns that these dynamics were fitted to."""
        patterns = self.patterns
        return eofs if patterns is None else eofs.turned(patterns.rotation, patterns.edges)

    def simulator(self, sampler: "Sampler", clock: Clock) -> Simulator:
        """Prepare to draw the normals that this `sampler` decodes."""
        from xvae_xr.dynamics.simulation import Normals

        return Normals(self.filters, self.coupling, sampler, clock)

    def conditioner(
        self, sampler: "Sampler", clock: Clock, known: Known, wanted: Array
    ) -> Conditioner:
        """Prepare to find the expected scores at the `wanted` steps, given the `known` values."""
        return Smoothing(self.filters, self.coupling, sampler, clock, known, wanted)

    def autocorrelation(self, eofs: Eofs, patterns: Array, lags: Array, clock: Clock) -> Array:
        """Return the (pattern, lag) autocorrelation in paths of these numbered patterns."""
        filters = self.filters.of_patterns(eofs, patterns)
        curves = np.concatenate(
            [filters.system(k, clock.period).autocovariance(lags) for k in range(len(patterns))]
        )
        if self.coupling is not None:
            coupled = patterns < self.coupled
            curves[coupled] = self.coupling.driving.autocovariance(lags)[patterns[coupled]]
        return curves


class EvenScores(NamedTuple):
    """A record of normal scores at even steps, with NaN for gaps."""

    first: int  # the number of the first step
    scores: Array  # (step, run, site)
    indices: Array  # (step, run, index)


def fit_dynamics(eofs: Eofs, record: EvenScores, clock: Clock) -> StateSpace:
    """Fit the filters, coupling and patterns to a record at the sites of these `eofs`.

    `Persistence.fit` comes afterwards, since it needs paths of the model that is fitted here.
    """
    scores = record.scores
    encoded = eofs.encode(scores.reshape(-1, scores.shape[2]).T)
    amplitudes, rest = (x.T.reshape(*scores.shape[:2], -1) for x in encoded)
    filters = fit_filters(eofs, amplitudes, rest, scores, record.first, clock)
    coupling = _coupling(eofs, amplitudes, record, clock, filters)
    coupled = coupling.patterns if coupling else 0
    patterns = sorted_by_memory(eofs, amplitudes, coupled, np.array(clock.scales.leads))
    if patterns:
        amplitudes = amplitudes @ (eofs.rotation.T @ patterns.rotation).astype(np.float32)
        turned = eofs.turned(patterns.rotation, patterns.edges)
        filters = fit_filters(turned, amplitudes, rest, scores, record.first, clock)
    elif coupling:
        patterns = Patterns(eofs.rotation.astype(np.float32), eofs.edges, seas=False)
    return StateSpace(filters, coupling, patterns)


def _coupling(
    eofs: Eofs, amplitudes: Array, record: EvenScores, clock: Clock, filters: Filters
) -> Coupling | None:
    """Fit the coupling of the leading patterns, at the steps with half the usual sites or more."""
    sites_seen = np.isfinite(record.scores).sum(axis=2)
    usable = 2 * sites_seen >= np.median(sites_seen[sites_seen > 0])
    maps = eofs.maps(slice(clock.scales.patterns), MOST_SITES).astype(float)
    notable = np.sum(np.mean(maps**2, axis=0) > _LEAST_SHARE)
    count = max(1, min(usable.sum() // _STEPS_A_PATTERN, notable))
    leading = np.where(usable[..., None], amplitudes[..., :count], np.nan)
    series = np.concatenate([leading, record.indices], axis=2)
    rival = filters.of_patterns(eofs, np.arange(count))
    return fit_coupling(series, record.first, maps[:, :count], rival, clock)
