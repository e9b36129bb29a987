"""Fitting each band's filter to the record's autocorrelation, which for days follows the season."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.filters import Filters, fit_weights, lagged_sums

LAGS = np.array([1, 2, 3, 5, 7, 10, 14, 20, 30, 45, 60, 90, 130, 180, 270, 365, 730])  # days
MOST_SITES = 2000  # whose series are measured, since more would only repeat them
_SEASONS = 12  # one for each calendar month
_SEASONS_POOLED = 1.2  # months, the standard deviation of the kernel that pools their pairs
_SEASONAL_DAYS = 60  # the lag over which a season's own autocorrelation gives way to the year's
_ROUNDS = 6  # of a fixed-point iteration, which leave a thousandth of the gap


def fit_filters(
    eofs: Eofs, amplitudes: Array, rest: Array, scores: Array, first: int, clock: Clock
) -> Filters:
    """Fit (step, run, series) amplitudes of the `eofs`, and the `rest` that they leave of `scores`.

    Gaps roughen the amplitudes, and bands may overlap. So all the bands' autocorrelations are
    shifted alike, on Fisher's scale, until they add up to the sites' own. Each band counts by its
    share in paths, and not in the record, since a shrunk correlation has more of the small EOFs.
    """
    lags = 1 + np.arange(min(clock.scales.history, len(scores) // 3)) if clock.months else LAGS
    phases = None if clock.months else (first + np.arange(len(scores))) / clock.year % 1
    sizes = np.sqrt(np.mean(eofs.maps(most_sites=MOST_SITES) ** 2, axis=0))
    sample = slice(None, None, -(-scores.shape[2] // MOST_SITES))
    series = [amplitudes[..., band] * sizes[band] for band in eofs.bands]
    drawn = np.array([np.sum(sizes[band] ** 2) for band in eofs.bands])
    explained = sum(np.nanmean(x**2) * x.shape[2] for x in series)
    shares = np.r_[explained * drawn / drawn.sum(), np.nanmean(rest**2)]
    bands = [autocorrelation(x, lags, phases)[0] for x in (*series, rest[..., sample])]
    wanted, pairs = autocorrelation(scores[..., sample], lags, phases)
    fisher = np.arctanh(np.stack(bands, axis=1))
    for _ in range(_ROUNDS):
        fisher += (np.arctanh(wanted) - np.arctanh(shares / shares.sum() @ np.tanh(fisher)))[
            :, None
        ]
    return filters_of(np.tanh(fisher), pairs, lags, clock)


def filters_of(correlation: Array, pairs: Array, lags: Array, clock: Clock) -> Filters:
    """Fit (season, band, lag) autocorrelations, which rest on so many pairs at each lag."""
    weights = [[fit_weights(band, pairs, lags, clock) for band in bands] for bands in correlation]
    return Filters.of(np.array(weights), clock)


def autocorrelation(values: Array, lags: Array, phases: Array | None) -> tuple[Array, Array]:
    """Give (season or 1, lag) correlations by the season of a pair's middle, and the pairs."""

    def correlation(products: Array, first: Array, second: Array) -> Array:
        return np.asarray(products / np.maximum(np.sqrt(first * second), 1e-30))

    *sums, pairs = lagged_sums(values.reshape(len(values), -1), lags)
    result = correlation(*np.sum(sums, axis=2, keepdims=True))
    if phases is not None:
        middle = ((phases + lags[:, None] / 730.5) % 1 * _SEASONS).astype(int)
        apart = (np.arange(_SEASONS)[:, None] - np.arange(_SEASONS) + 6) % _SEASONS - 6
        kernel = np.exp(-0.5 * (apart / _SEASONS_POOLED) ** 2) + 1e-4
        seasonal = correlation(*np.einsum("klt,lts->kls", sums, kernel[middle]))
        result = result + (seasonal - result) * np.exp(-lags / _SEASONAL_DAYS)[:, None]
    return result.T.clip(-0.9999, 0.9999), pairs.sum(axis=1)
