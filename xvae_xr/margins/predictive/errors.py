"""How much dependence in time inflates the variance of each term's error."""

import numpy as np
from scipy.special import ndtri

from xvae_xr._util import Array
from xvae_xr.diagnostics.autocorrelation import allow
from xvae_xr.margins.predictive.equations import Layout

_LEVEL = 0.9  # at which the normal draws match the interval, whose tails are a little heavier
_SERIES = 8  # sites whose autoregression is fitted; the others share the result


def inflation(sums: Array, steps: Layout) -> Array:
    """Give each term's variance over that of independent steps, from (site, unit, term) `sums`.

    The sums are in standard errors. Their squares give the cluster-robust variance, which takes the
    years as independent. For the levels and the trends, the years follow a first-order
    autoregression instead: that is the model's low-frequency variability.
    """
    terms = steps.design.terms
    count = np.bincount(steps.units)
    runs = np.bincount(steps.dates)[steps.dates, None]
    if runs.max() > 1:  # what independent runs share is forced, and is no sampling error
        same = steps.dates[:, None] == np.arange(steps.dates.max() + 1)
        apart = (sums - same / runs @ (same.T @ sums)) * np.sqrt(runs / np.maximum(runs - 1, 1))
        sums = np.where(runs > 1, apart, sums)
    sums = sums - sums.mean(axis=1, keepdims=True) * terms.seasonal
    found = 0.0 * terms.scale
    for moment in range(len(steps.design.harmonics)):
        own = np.flatnonzero((terms.moment == moment) & ~terms.seasonal)
        weights = steps.by_unit(steps.matrix[:, own])
        level = sums[..., moment].copy()
        found[own] = _between_years(level, weights, count)
        sums[..., own] -= (level / count)[..., None] * weights  # which leaves that within them
    within = np.mean(np.sum(sums**2, axis=1), axis=0) * steps.years / (steps.years - 1)
    return np.asarray(
        found + (np.bincount(terms.group, within) / np.bincount(terms.group))[terms.group]
    )


def _between_years(sums: Array, weights: Array, count: Array) -> Array:
    """Give the mean variance of each Σ weight × mean, from (site, unit) sums of `count` steps."""
    means = sums / count
    basis = np.linalg.svd(weights / count[:, None], full_matrices=False)
    columns = basis.U[:, 1e-6 * basis.S[0] < basis.S]
    power = np.sum((means - means @ columns @ columns.T) ** 2, axis=1)
    some = slice(None, None, -(-len(means) // _SERIES))
    halves = np.array([[allow(x, w, columns, _LEVEL).half for w in weights.T] for x in means[some]])
    share = power.mean() / max(power[some].sum(), 1e-300)
    return np.asarray(share * np.sum(halves**2, axis=0) / ndtri((1 + _LEVEL) / 2) ** 2)
