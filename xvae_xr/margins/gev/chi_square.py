"""The likelihood-ratio χ² test of a fitted law, at many sites at once.

The statistic is 2 Σ O log(O/E) over bins, with Williams's (1976) correction for small counts. Each
test takes (site, step) values, and returns the statistic, its degrees of freedom and its p-value
as (3, site). A site with too few values for one degree of freedom gets NaN.
"""

from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.special import chdtrc, nctdtr, ndtri, xlogy

from xvae_xr._util import SITES_AT_ONCE, Array, in_threads
from xvae_xr._util.scores import gumbel_to_uniform, uniform_to_gumbel
from xvae_xr.margins.gev.likelihood import invert, times
from xvae_xr.margins.laws.gev import Parameters, from_gumbel

SIGNIFICANCE = 0.05
_LEAST_EXPECTED = 5  # values in a bin
_ROUNDED = 0.1  # the share of tied values from which a site's values count as rounded
_SHAPES = np.linspace(-0.55, 1.55, 22)  # of the table of degrees of freedom; none is zero
_FLOOR = 1e-12  # under a spread or a probability that is divided by
# The least and the greatest centre, log scale, 1/dof and non-centrality of the non-central t.
_NCT_LIMITS = np.array([[-1e3, -8.0, 0.002, -12.0], [1e3, 5.0, 1.0, 12.0]])
_NCT_STEPS = 40
_NCT_SETTLED = 2e-3  # the change in the statistic that ends the fit
_NCT_DIFFERENCE = 1e-5  # the step of its numerical derivatives


def gev_test(values: Array, theta: Array, design: Array) -> Array:
    """Test each site's fitted GEV, on bins that are equally likely under it.

    Such bins cover the whole line, and serve for parameters that change with time too.
    """

    def binned(sample: Array, sites: Array, bins: int) -> tuple[Array, Array | float, Array]:
        uniform = gumbel_to_uniform(Parameters.of(theta[sites], design).score(sample))
        # One `bincount` counts all the sites. Each has a further bin, for its gaps.
        place = np.fmin(np.minimum(uniform * bins, bins - 1), bins).astype(int)
        place += (bins + 1) * np.arange(len(sites))[:, None]
        counts = np.bincount(place.ravel(), minlength=len(sites) * (bins + 1))
        regained = np.interp(theta[sites, -1], _SHAPES, _regained_dof(bins))
        return counts.reshape(-1, bins + 1)[:, :-1], 1 / bins, bins - 4 + regained

    return _test_sites(values, np.isfinite(theta[:, 0]), 3, binned)


def nct_test(values: Array, usable: Array) -> Array:
    """Test a non-central t with location and scale, which is fitted to each usable site's bins."""

    def binned(sample: Array, sites: Array, bins: int) -> tuple[Array, Array, int]:
        low, centre, high = np.nanquantile(sample, [0.16, 0.5, 0.84], axis=1, keepdims=True)
        sample = (sample - centre) / np.maximum((high - low) / 2, _FLOOR)
        tops = np.nanquantile(sample, np.arange(1, bins + 1) / bins, axis=1).T
        observed = np.diff((sample[:, None] <= tops[..., None]).sum(axis=2), prepend=0)
        return observed, _fit_nct(tops[:, :-1], observed), bins - 5

    return _test_sites(values, usable, 4, binned)


def _test_sites(
    values: Array, usable: Array, parameters: int, binned: Callable[..., tuple]
) -> Array:
    """Test the usable sites, in batches that have the same number of bins.

    A site with n values has about 2 n^0.4 bins, if each then expects five values.
    `binned(sample, sites, bins)` returns a batch's (site, bin) counts, the bins' probabilities
    under the fitted law, and the degrees of freedom.
    """
    count = np.isfinite(values).sum(axis=1)
    bins = usable * np.minimum(np.round(2 * count**0.4), count // _LEAST_EXPECTED).astype(int)
    statistic, dof = np.full((2, len(values)), np.nan)

    def test(sites: Array) -> None:
        observed, chances, dof[sites] = binned(_unround(values[sites]), sites, int(bins[sites[0]]))
        statistic[sites] = _deviance(observed, chances)

    batches = []
    for number in np.unique(bins[bins > parameters + 1]):
        alike = np.flatnonzero(bins == number)
        batches += np.array_split(alike, -(-len(alike) // SITES_AT_ONCE))
    in_threads(test, batches)
    statistic *= 6 * count / (6 * count + bins + 1)
    return np.stack([statistic, dof, chdtrc(dof, statistic)])


def _unround(values: Array) -> Array:
    """Spread each site's rounded values over their rounding interval, or ties fail any law."""
    gaps = np.diff(np.sort(values, axis=1), axis=1)
    rounded = (gaps == 0).sum(axis=1) > _ROUNDED * np.isfinite(values).sum(axis=1)
    gaps = gaps[rounded]
    interval = gaps.min(axis=1, keepdims=True, where=gaps > 0, initial=np.inf)
    jitter = np.random.default_rng(0).random(values.shape[1]) - 0.5
    values = values.astype(float)
    values[rounded] += np.nan_to_num(interval, posinf=0) * jitter
    return values


def _deviance(observed: Array, chances: Array) -> Array:
    """Return each site's 2 Σ O log(O/E), from (site, bin) counts and the bins' probabilities."""
    expected = chances * observed.sum(axis=1, keepdims=True)
    return 2 * xlogy(observed, observed / expected).sum(axis=1)


@cache
def _regained_dof(bins: int) -> Array:
    """Return, for each of `_SHAPES`, the degrees of freedom to add to the usual bins − 4.

    Estimates from the raw values know more than the bins do, so they take fewer degrees of
    freedom than there are parameters (Chernoff and Lehmann 1954): 3 − tr(I_bins I⁻¹) come back.
    """

    def information(edges: Array) -> Array:
        """Return the Fisher information of counts in bins whose edges are these probabilities."""
        score = uniform_to_gumbel(edges)
        shape = _SHAPES[:, None]
        z = from_gumbel(score * np.ones_like(shape), shape)
        stretch = 1 + shape * z
        density = edges * np.exp(-score) / stretch
        quantile_slopes = np.stack([np.ones_like(z), z, (score * stretch - z) / shape], axis=1)
        chance_slopes = np.diff(quantile_slopes * density[:, None], prepend=0, append=0)
        return chance_slopes / np.diff(edges, prepend=0, append=1) @ chance_slopes.mT

    of_raw_values = information(gumbel_to_uniform(np.linspace(-2.5, 14, 800)))  # by narrow bins
    of_bins = information(np.arange(1, bins) / bins)
    return 3 - np.linalg.trace(np.linalg.solve(of_raw_values, of_bins))


def _nct_chances(edges: Array, theta: Array) -> Array:
    """Return the (site, bin) probabilities of a non-central t, with θ as in `_NCT_LIMITS`."""
    centre, log_scale, inverse_dof, shift = theta.T[..., None]
    width = np.sqrt(1 + shift**2 * inverse_dof / 2)  # keeps the scale apart from the skew
    cdf = nctdtr(1 / inverse_dof, shift, shift + width * (edges - centre) / np.exp(log_scale))
    cdf = np.where(np.isnan(cdf), edges > centre, cdf)
    return np.maximum(np.diff(cdf, prepend=0, append=1), _FLOOR)


def _fit_nct(edges: Array, observed: Array) -> Array:
    """Fit a non-central t to (site, bin) counts, and return the bins' probabilities under it.

    It takes Levenberg–Marquardt steps on the multinomial likelihood. They start from ten degrees
    of freedom, and a non-centrality that follows the curvature of the normal quantile plot.
    """
    scores = ndtri(np.arange(1, observed.shape[1]) / observed.shape[1])
    theta = np.zeros((len(edges), 4))
    theta[:, 2] = 0.1
    theta[:, 3] = np.clip(30 * np.polyfit(scores, edges.T, 2)[0], -4, 4)
    chances = _nct_chances(edges, theta)
    damping = np.full(len(edges), 0.01)
    active = np.arange(len(edges))
    for _ in range(_NCT_STEPS):
        counts = observed[active]
        current = chances[active]
        nearby = [
            _nct_chances(edges[active], theta[active] + h) for h in _NCT_DIFFERENCE * np.eye(4)
        ]
        slopes = (np.stack(nearby, axis=1) - current[:, None]) / _NCT_DIFFERENCE
        information = slopes / current[:, None] @ slopes.mT * counts.sum(axis=1)[:, None, None]
        information += damping[active, None, None] * (information + 1e-3) * np.eye(4)
        step = times(invert(information), times(slopes, counts / current))
        trial = np.clip(theta[active] + step, *_NCT_LIMITS)
        at_trial = _nct_chances(edges[active], trial)
        gain = _deviance(counts, current) - _deviance(counts, at_trial)
        better = gain > 0
        theta[active[better]] = trial[better]
        chances[active[better]] = at_trial[better]
        damping[active] *= np.where(better, 0.3, 8.0)
        active = active[np.abs(gain) > _NCT_SETTLED]
        if not len(active):
            break
    return chances
