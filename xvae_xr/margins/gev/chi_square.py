"""The likelihood-ratio χ² test of a fitted law, at many sites at once."""

from functools import cache

import numpy as np
from scipy.special import chdtrc, nctdtr, ndtri, xlogy

from xvae_xr._util import SITES_AT_ONCE, Array, in_threads
from xvae_xr._util.scores import gumbel_to_uniform, uniform_to_gumbel
from xvae_xr.margins.gev.law import Parameters, invert

_LEAST_EXPECTED = 5
_SHAPES = np.linspace(-0.55, 1.55, 22)  # steps over zero
_NCT_LIMITS = np.array([[-1e3, -8.0, 0.002, -12.0], [1e3, 5.0, 1.0, 12.0]])


def gev_test(values: Array, theta: Array, design: Array) -> Array:
    """Statistic, degrees of freedom and p-value of fitted (site, step) values: (3, site).

    Bins are equally likely under the fitted law, so they cover the whole line and serve
    for seasonal parameters too.
    """
    result = np.full((3, len(values)), np.nan)

    def test(batch: tuple[Array, int]) -> None:
        sites, bins = batch
        uniform = gumbel_to_uniform(
            Parameters.of(theta[sites], design).score(_unround(values[sites]))
        )
        observed = _counts(np.minimum(np.floor(uniform * bins), bins - 1), bins)
        regained = np.interp(theta[sites, -1], _SHAPES, _regained_dof(bins))
        result[:, sites] = _test(observed, np.full(observed.shape, 1 / bins), bins - 4 + regained)

    in_threads(test, _batches(values, np.isfinite(theta[:, 0]), 3))
    return result


def nct_test(values: Array, usable: Array) -> Array:
    """The same for a non-central t with location and scale, fitted to the bins' counts."""
    result = np.full((3, len(values)), np.nan)
    for sites, bins in _batches(values, usable, 4):
        sample = _unround(values[sites])
        low, centre, high = np.nanquantile(sample, [0.16, 0.5, 0.84], axis=1)[..., None]
        sample = (sample - centre) / np.maximum((high - low) / 2, 1e-12)
        edges = np.nanquantile(sample, np.arange(1, bins) / bins, axis=1).T
        place = (sample[:, :, None] > edges[:, None, :]).sum(axis=2)
        observed = _counts(np.where(np.isnan(sample), np.nan, place), bins)
        result[:, sites] = _test(observed, _fit_nct(edges, observed), np.full(len(sites), bins - 5))
    return result


def _batches(values: Array, usable: Array, parameters: int) -> list[tuple[Array, int]]:
    """Sites with the same number of bins: about 2 n^0.4, if each then expects five values."""
    count = np.isfinite(values).sum(axis=1)
    bins = np.minimum(np.round(2 * count**0.4), count // _LEAST_EXPECTED).astype(int)
    bins[~usable] = 0
    batches = []
    for number in np.unique(bins[bins > parameters + 1]).tolist():
        sites = np.flatnonzero(bins == number)
        batches += [
            (part, number) for part in np.array_split(sites, -(-len(sites) // SITES_AT_ONCE))
        ]
    return batches


def _unround(values: Array) -> Array:
    """Spread rounded values over their rounding interval, or ties would fail any law."""
    values = values.astype(np.float64)
    gaps = np.diff(np.sort(values, axis=1), axis=1)
    tied = (gaps == 0).sum(axis=1) > 0.1 * np.isfinite(values).sum(axis=1)
    step = np.where(gaps > 0, gaps, np.inf).min(axis=1)
    jitter = np.random.default_rng(0).random(values.shape[1]) - 0.5
    return np.asarray(values + np.where(tied & np.isfinite(step), step, 0)[:, None] * jitter)


def _counts(place: Array, bins: int) -> Array:
    index = np.nan_to_num(place, nan=bins).astype(int) + (bins + 1) * np.arange(len(place))[:, None]
    counts = np.bincount(index.ravel(), minlength=len(place) * (bins + 1))
    return counts.reshape(-1, bins + 1)[:, :-1]


def _deviance(observed: Array, share: Array) -> Array:
    expected = share * observed.sum(axis=1, keepdims=True)
    return np.asarray(2 * xlogy(observed, observed / expected).sum(axis=1))


def _test(observed: Array, share: Array, dof: Array) -> Array:
    """2 Σ O log(O/E), with Williams's correction for small expected counts."""
    williams = 1 + (observed.shape[1] + 1) / (6 * observed.sum(axis=1))
    statistic = _deviance(observed, share) / williams
    return np.stack([statistic, dof, chdtrc(dof, statistic)])


@cache
def _regained_dof(bins: int) -> Array:
    """For each of `_SHAPES`, the share of three degrees of freedom that the fit leaves.

    Estimates from the raw values know more than the bins do, so they take fewer degrees of
    freedom than parameters (Chernoff and Lehmann): 3 − tr(I_bins I⁻¹) come back.
    """

    def information(uniform: Array) -> Array:
        score = uniform_to_gumbel(uniform)
        shape = _SHAPES[:, None]
        stretch = np.exp(shape * score)
        z = (stretch - 1) / shape
        slopes = np.stack([np.ones_like(z), z, (score * stretch - z) / shape], axis=1)
        moves = np.diff(slopes * (uniform * np.exp(-score) / stretch)[:, None], prepend=0, append=0)
        return np.asarray(moves / np.diff(uniform, prepend=0, append=1) @ moves.transpose(0, 2, 1))

    whole = information(gumbel_to_uniform(np.linspace(-2.5, 14, 800)))
    return np.asarray(
        3 - np.einsum("sii->s", np.linalg.solve(whole, information(np.arange(1, bins) / bins)))
    )


def _nct_shares(edges: Array, theta: Array) -> Array:
    """Bin probabilities; θ is centre, log scale, 1/dof and non-centrality."""
    centre, log_scale, inverse_dof, shift = theta.T[..., None]
    width = np.sqrt(1 + shift**2 * inverse_dof / 2)  # keeps the scale apart from the skew
    cdf = nctdtr(1 / inverse_dof, shift, shift + width * (edges - centre) / np.exp(log_scale))
    cdf = np.where(np.isnan(cdf), edges > centre, cdf)
    return np.asarray(np.maximum(np.diff(cdf, axis=1, prepend=0, append=1), 1e-12))


def _fit_nct(edges: Array, observed: Array) -> Array:
    """Levenberg–Marquardt steps on the multinomial likelihood."""
    scores = ndtri(np.arange(1, edges.shape[1] + 1) / observed.shape[1])
    theta = np.tile([0.0, 0.0, 0.1, 0.0], (len(edges), 1))
    theta[:, 3] = np.clip(30 * np.polyfit(scores, edges.T, 2)[0], -4, 4)
    share = _nct_shares(edges, theta)
    damping = np.full(len(edges), 0.01)
    active = np.arange(len(edges))
    for _ in range(40):
        counts = observed[active]
        now = share[active]
        moved = [_nct_shares(edges[active], theta[active] + h) for h in 1e-5 * np.eye(4)]
        slopes = (np.stack(moved, 1) - now[:, None]) / 1e-5
        information = (
            (slopes / now[:, None]) @ slopes.transpose(0, 2, 1) * counts.sum(1)[:, None, None]
        )
        information += damping[active, None, None] * (information + 1e-3) * np.eye(4)
        step = (invert(information) @ (slopes @ (counts / now)[..., None]))[..., 0]
        trial = np.clip(theta[active] + step, *_NCT_LIMITS)
        found = _nct_shares(edges[active], trial)
        gain = _deviance(counts, now) - _deviance(counts, found)
        theta[active[gain > 0]] = trial[gain > 0]
        share[active[gain > 0]] = found[gain > 0]
        damping[active] *= np.where(gain > 0, 0.3, 8.0)
        active = active[np.abs(gain) > 2e-3]
        if not len(active):
            break
    return share
