"""The patterns whose amplitudes the dynamics move, and their rotation to separate the seas.

An EOF of a wide domain spans several seas, and would give them all one memory. Any rotation of the
EOFs leaves the dependence as it is, so the patterns can be those that differ most in memory.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.special import fdtri

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dynamics.systems import TINY

_BANDS = 10  # with equal shares of the variance
_NOTABLE = 0.03  # the standard deviation of the sites' autocorrelation, below which seas are alike
_MOST_SITES = 4096  # whose series are held in memory; a sea's memory shows in far fewer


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
    vectors = np.linalg.eigh(memory)[1][:, ::-1]
    gram = (maps.T @ maps).astype(float)
    shares = np.cumsum(np.sum(gram @ vectors * vectors, axis=0)) / np.trace(gram)
    cuts = 1 + np.searchsorted(shares, np.arange(1, _BANDS) / _BANDS)
    edges = np.unique([0, *cuts, len(gram)])
    for start, end in itertools.pairwise(edges):  # within a band, the patterns are EOFs again
        band = vectors[:, start:end]
        band[:] = band @ np.linalg.eigh(band.T @ gram @ band)[1][:, ::-1]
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
