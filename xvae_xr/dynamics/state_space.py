"""The fitted dynamics: a linear Gaussian state-space model of the normals behind each field.

The dependence stage decodes a vector z[t] of independent standard normals into a field of scores.
The first entries of z are the amplitudes of spatial patterns, and the others are noise. The
dynamics correlate z over time, but leave it N(0, I) at each step. With e standard white noise:

- The leading patterns, with any indices, follow one seasonal vector autoregression (`Coupling`):

      z[t] = C[t] x[t] + D[t] e[t],    x[t+1] = A[t] x[t] + B[t] e[t].

- Every other entry follows a scalar filter, independently of the rest (`Filters`). The patterns
  of one band share h and σ, and so does all the noise:

      z[t] = h[t] · x[t] + σ[t] e[t],    x[t+1] = K x[t] + b e[t].

The coefficients repeat each year. After decoding, `Persistence` may make each site's memory depend
on its level. `simulation` draws z, `paths` turns it into scores, and `conditioning` adjusts those
scores to agree with known values.
"""

from dataclasses import dataclass
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dynamics.base import Conditioner, Known, Process, Simulator
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.conditioning.smoothing import Smoothing
from xvae_xr.dynamics.coupling import Coupling, fit_coupling
from xvae_xr.dynamics.filters import MOST_SITES, Filters, fit_filters
from xvae_xr.dynamics.patterns import Patterns, sorted_by_memory

if TYPE_CHECKING:
    from xvae_xr.dependence.sample.sampler import Sampler

_STEPS_A_PATTERN = 12  # that the coupling needs, or three averages in three waves would fit noise
_LEAST_SHARE = 1e-3  # of the variance, for a pattern to be coupled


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
