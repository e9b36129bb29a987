"""The one allowance for autocorrelation that every interval makes.

Steps are first summed or averaged by unit, usually a year. The units are taken to follow a
first-order autoregression. Its coefficient ρ is poorly known from a few dozen years, so no
estimate is plugged in: the t intervals of all ρ are mixed, each by its restricted likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import stdtr, stdtrit

from xvae_xr._util import Array

_RHO = np.linspace(-0.59, 0.97, 40)
_MOST_UNITS = 256


class Allowance(NamedTuple):
    """Half the interval's width, and what the units say of ρ."""

    half: float
    lag_one: float  # the mean of ρ under the mixture
    chance: float  # that ρ is positive


def allow(values: Array, weights: Array, columns: Array, level: float) -> Allowance:
    """For the estimator Σ weights × values, where the values' mean is linear in `columns`."""
    count = len(values)
    dof = len(values) - columns.shape[1]
    if dof < 1 or not np.isfinite(values).all():
        return Allowance(np.nan, np.nan, np.nan)
    residual = values - columns @ np.linalg.lstsq(columns, values)[0]
    size = np.abs(residual).max()
    if size <= 1e-13 * np.abs(values).max():
        return Allowance(0.0, 0.0, 0.5)
    both = np.column_stack([columns, residual / size])
    rho = _RHO[:, None, None]
    lagged = both[1:].T @ both[:-1]
    inner = both[1:-1].T @ both[1:-1]
    gram = (both.T @ both - rho * (lagged + lagged.T) + rho**2 * inner) / (1 - rho**2)
    known = np.linalg.slogdet(gram[:, :-1, :-1])[1]
    whole = np.linalg.slogdet(gram)[1]
    log_share = -((count - 1) * np.log1p(-(_RHO**2)) + known + dof * (whole - known)) / 2
    share = np.exp(log_share - log_share.max())
    share /= share.sum()
    overlap = np.correlate(weights, weights, "full")[count - 1 :]
    spread = 2 * (_RHO[:, None] ** np.arange(count)) @ overlap - overlap[0]
    errors = size * np.sqrt(np.exp(whole - known) / dof * spread)

    def excess(log_half: float) -> float:
        return float(share @ stdtr(dof, -np.exp(log_half) / errors)) - (1 - level) / 2

    own = np.log(errors * stdtrit(dof, (1 + level) / 2))  # the mixture's lies among these
    half = np.exp(brentq(excess, own.min() - 0.1, own.max() + 0.1, xtol=1e-9))
    return Allowance(half, share @ _RHO, share[_RHO > 0].sum())


def of_sum(influence: Array, units: Array, level: float) -> Allowance:
    """For an estimator whose error is the sum of each step's `influence`, in these `units`."""
    units = joined(units)
    sums = np.bincount(units, influence)[np.bincount(units) > 0]
    return allow(sums, np.ones(len(sums)), np.ones((len(sums), 1)), level)


def lag_one_inflation(residuals: Array, count: Array, evidence: float = 0) -> Array:
    """Give (1 + ρ) / (1 − ρ) of (..., unit) residuals, for maps too large to mix over ρ.

    ρ has Kendall's (1954) correction for its bias, and counts as zero unless it is so many
    standard errors above that.
    """
    lagged = np.sum(residuals[..., 1:] * residuals[..., :-1], axis=-1)
    rho = lagged / (np.sum(residuals**2, axis=-1) + 1e-300)
    rho = np.minimum(rho + (1 + 3 * rho) / count, _RHO[-1])
    return np.where(rho * np.sqrt(count) > evidence, (1 + rho) / (1 - rho), 1)


def joined(units: Array) -> Array:
    """The labels of units, with neighbours joined if there are very many."""
    return np.asarray(units // -(-(units.max() + 1) // _MOST_UNITS))
