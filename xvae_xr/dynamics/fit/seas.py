"""Sorting the uncoupled patterns by the memory that their size and their sea give them together.

An EOF of a wide domain spans several seas, and would give them all one memory. Any rotation of the
EOFs leaves the dependence as it is, so the patterns can be those that differ most in memory.
"""

import itertools

import numpy as np
from scipy.special import fdtri

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs

_BANDS = 10  # with equal shares of the variance
_NOTABLE = 0.03  # the standard deviation of the sites' autocorrelation, below which seas are alike
_MOST_SITES = 4096  # whose series are held in memory; a sea's memory shows in far fewer


def parted(eofs: Eofs, amplitudes: Array, coupled: int, lags: Array) -> tuple[Array, Array] | None:
    """Give the rotation and the bands' edges that part the patterns after the `coupled` ones.

    Both halves of the (step, run, pattern) amplitudes must show that the sites' memories differ
    by more than the sizes of their patterns explain.
    """
    if len(amplitudes) < 8 * lags.max() or eofs.edges[-1] < coupled + 2:
        return None
    maps = eofs.maps(most_sites=_MOST_SITES)[:, coupled:]
    own = amplitudes[..., coupled:]
    edges = np.unique(np.maximum(eofs.edges - coupled, 0))
    sums = np.add.reduceat(_sums(own, lags), edges[:-1], axis=1)
    by_size = np.repeat(sums[1] / (sums[0] + 1e-12), np.diff(edges))
    weights = maps**2 * np.nanmean(own**2, axis=(0, 1))
    expected = weights @ by_size / (weights.sum(axis=1) + 1e-12)
    halves = (_sums(x @ maps.T, lags) for x in np.array_split(own, 2))
    first, second = (x[1] / (x[0] + 1e-12) - expected for x in halves)
    shared = np.cov(first, second, bias=True)[0, 1]
    noise = np.var(first - second) / 4
    # An F test, in which the sites count as the few patterns that make most of their variance.
    sizes = np.sum(maps**2, axis=0)
    freedom = sizes.sum() ** 2 / np.sum(sizes**2)
    if shared < _NOTABLE**2 + noise * (fdtri(freedom, freedom, 0.95) - 1):
        return None

    by_sea = shared / (shared + noise) * ((first + second) / 2 - np.mean(first + second) / 2)
    unit = maps / (np.linalg.norm(maps, axis=0) + 1e-12)
    memory = np.diag(by_size) + unit.T * by_sea.astype(np.float32) @ unit
    vectors = np.linalg.eigh(memory)[1][:, ::-1]
    gram = (maps.T @ maps).astype(float)
    shares = np.cumsum(np.sum(gram @ vectors * vectors, axis=0)) / np.trace(gram)
    edges = np.unique(
        np.r_[0, 1 + np.searchsorted(shares, np.arange(1, _BANDS) / _BANDS), len(gram)]
    )
    for start, end in itertools.pairwise(edges):  # each band's own EOFs
        band = vectors[:, start:end]
        band[:] = band @ np.linalg.eigh(band.T @ gram @ band)[1][:, ::-1]
    rotation = np.c_[eofs.rotation[:, :coupled], eofs.rotation[:, coupled:] @ vectors]
    return rotation, np.union1d(eofs.edges[eofs.edges < coupled], coupled + edges)


def _sums(series: Array, lags: Array) -> Array:
    """Give the variance of each (step, run, series) series, and its mean lagged covariance."""
    known = np.nan_to_num(series)
    present = np.isfinite(series[..., 0])
    found = []
    for lag in (0, *lags):
        end = len(series) - lag
        total = np.einsum("trs,trs->s", known[lag:], known[:end])
        found.append(total / max((present[lag:] & present[:end]).sum(), 1))
    return np.array([found[0], np.mean(found[1:], axis=0)])
