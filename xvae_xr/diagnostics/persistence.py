"""How long extremes last, from uniform scores at even steps."""

import numpy as np
from scipy.special import ndtri

from xvae_xr._util import Array
from xvae_xr.dynamics.filters import lagged_sums

HOT = 0.9


def persistence(uniform: Array, lags: int, per_year: int) -> tuple[Array, float, float]:
    """Of (step, series) values with gaps: the autocorrelation of their normal scores from lag one,
    the share of steps that start three hot ones, and the share of whole years with a hot step.
    """
    normal = ndtri(np.clip(uniform, 1e-6, 1 - 1e-6))
    sums, _, _, pairs = (x.sum(axis=1) for x in lagged_sums(normal, np.arange(1 + lags)))
    covariance = sums / np.where(pairs > 0, pairs, np.nan)
    hot = uniform > HOT
    known = np.isfinite(uniform)
    three, possible = ((x[:-2] & x[1:-1] & x[2:]).sum() for x in (hot, known))
    years, seen = (
        x[: len(x) // per_year * per_year].reshape(-1, per_year, x.shape[1]) for x in (hot, known)
    )
    whole = (seen == seen.any(axis=0)).all(axis=1) & seen.any(axis=1)
    with_one = (years.any(axis=1) & whole).sum() / whole.sum() if whole.any() else np.nan
    return (
        covariance[1:] / max(covariance[0], 1e-300),
        three / possible if possible else np.nan,
        with_one,
    )
