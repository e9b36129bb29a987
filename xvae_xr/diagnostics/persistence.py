"""How long extremes last, from uniform scores at even steps."""

import numpy as np
from scipy.special import ndtri

from xvae_xr._util import Array
from xvae_xr.diagnostics.ratios import ratio
from xvae_xr.dynamics.filters import lagged_sums

HOT = 0.9  # the uniform score above which a step is hot


def persistence(uniform: Array, lags: int, per_year: int) -> tuple[Array, float, float]:
    """Measure the memory of (step, series) uniform scores, which may have gaps.

    Return the autocorrelation of their normal scores at lags 1 to `lags`, the share of steps that
    start three hot ones in a row, and the share of whole years that have a hot step.
    """
    normal = ndtri(np.clip(uniform, 1e-6, 1 - 1e-6))
    products, _, _, pairs = np.sum(lagged_sums(normal, np.arange(1 + lags)), axis=2)
    covariance = ratio(products, pairs)
    flags = uniform > HOT, np.isfinite(uniform)
    three_hot, three_seen = ((x[:-2] & x[1:-1] & x[2:]).sum() for x in flags)
    hot, seen = (
        x[: len(x) // per_year * per_year].reshape(-1, per_year, x.shape[1]) for x in flags
    )
    whole = (seen == seen.any(axis=0)).all(axis=1) & seen.any(axis=1)
    return (
        covariance[1:] / max(covariance[0], 1e-300),
        three_hot / three_seen if three_seen else np.nan,
        np.any(hot, axis=1)[whole].mean() if whole.any() else np.nan,
    )
