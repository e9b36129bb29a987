"""The one allowance for autocorrelation that every interval makes.

Steps are first summed or averaged by unit, usually a year. The units are taken to follow a
first-order autoregression. Its coefficient ρ is poorly known from a few dozen years, so no
estimate is plugged in: the t intervals of all ρ are mixed, each by its restricted likelihood.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax, stdtr, stdtrit

from xvae_xr._util import Array

_RHO = np.linspace(-0.59, 0.97, 40)  # the coefficients that are mixed, with equal prior weights
_MOST_UNITS = 256


class Allowance(NamedTuple):
    """The half-width of an interval, with what the units say about their autocorrelation ρ."""

    half: float
    lag_one: float  # the posterior mean of ρ
    chance: float  # the posterior probability that ρ is positive


def allow(values: Array, weights: Array, columns: Array, level: float) -> Allowance:
    """Find the interval of the estimator Σ weights × values, where the values have AR(1) errors.

    The (unit,) values have a mean that is linear in the (unit, term) `columns` X. Each ρ, with its
    correlation matrix R, has the restricted likelihood (|R| |XᵀR⁻¹X| S^ν)^(−1/2), where S is the
    generalised residual sum of squares on ν degrees of freedom. Given ρ, the estimator's error is
    Student's t with the squared scale wᵀRw S / ν.
    """
    count, terms = columns.shape
    dof = count - terms
    if dof < 1 or not np.isfinite(values).all():
        return Allowance(np.nan, np.nan, np.nan)
    residuals = values - columns @ np.linalg.lstsq(columns, values)[0]
    scale = np.abs(residuals).max()
    if scale <= 1e-13 * np.abs(values).max():  # an exact fit, which says nothing about ρ
        return Allowance(0, 0, 0.5)
    # R⁻¹ is tridiagonal, so three products give [X r]ᵀ R⁻¹ [X r] for every ρ.
    table = np.column_stack([columns, residuals / scale])
    rho = _RHO[:, None, None]
    lagged = table[1:].T @ table[:-1]
    inner = table[1:-1].T @ table[1:-1]
    gram = (table.T @ table - rho * (lagged + lagged.T) + rho**2 * inner) / (1 - rho**2)
    log_design = np.linalg.slogdet(gram[:, :-1, :-1])[1]
    log_squares = np.linalg.slogdet(gram)[1] - log_design
    log_likelihood = -((count - 1) * np.log1p(-(_RHO**2)) + log_design + dof * log_squares) / 2
    posterior = softmax(log_likelihood)
    overlap = np.correlate(weights, weights, "full")[count - 1 :]
    variance_factor = 2 * (_RHO[:, None] ** np.arange(count)) @ overlap - overlap[0]
    errors = scale * np.sqrt(np.exp(log_squares) / dof * variance_factor)

    def excess(log_half: float) -> float:
        return posterior @ stdtr(dof, -np.exp(log_half) / errors) - (1 - level) / 2

    log_halves = np.log(errors * stdtrit(dof, (1 + level) / 2))  # the mixture's lies among these
    half = np.exp(brentq(excess, log_halves.min() - 0.1, log_halves.max() + 0.1, xtol=1e-9))
    return Allowance(half, posterior @ _RHO, posterior[_RHO > 0].sum())


def of_sum(influence: Array, units: Array, level: float) -> Allowance:
    """Find the interval of an estimator whose error is the sum of each step's `influence`.

    `units` labels each step's unit, in time order.
    """
    units = joined(units)
    sums = np.bincount(units, influence)[np.bincount(units) > 0]
    ones = np.ones(len(sums))
    return allow(sums, ones, ones[:, None], level)


def lag_one_inflation(residuals: Array, count: Array, evidence: float = 0) -> Array:
    """Return the variance inflation (1 + ρ) / (1 − ρ) of (..., unit) residuals, of `count` units.

    This serves maps that are too large to mix over ρ. The estimate has Kendall's (1954) correction
    for its bias, and counts as zero unless it is `evidence` standard errors above zero.
    """
    lagged = np.vecdot(residuals[..., 1:], residuals[..., :-1])
    rho = lagged / (np.vecdot(residuals, residuals) + 1e-300)
    rho = np.minimum(rho + (1 + 3 * rho) / count, _RHO[-1])
    return np.where(rho * np.sqrt(count) > evidence, (1 + rho) / (1 - rho), 1)


def joined(units: Array) -> Array:
    """Relabel the steps' units, merging neighbours so that at most 256 units are left."""
    return units // -(-(units.max() + 1) // _MOST_UNITS)
