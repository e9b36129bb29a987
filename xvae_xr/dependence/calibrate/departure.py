"""Estimating the departure from the Gaussian; see `laws.departure` and `polynomials`."""

from dataclasses import replace
from itertools import accumulate

import numpy as np
from scipy.integrate import cumulative_trapezoid

from xvae_xr._util import Array
from xvae_xr._util.scores import normal_ranks
from xvae_xr.dependence.polynomials import LEVELS, Cubics, faded_means
from xvae_xr.dependence.state import Copula, Departure, Scores

_BENT = 4  # leading amplitudes that have a mean; the smaller ones' are lost in their noise
_LEAST_STEPS = 20  # for four polynomials and as many control variates
_LEAST_VARIANCE = 0.05  # of an amplitude, that its mean or its season leaves


def with_departure(copula: Copula, record: Scores) -> Copula:
    """Fit the departure to the normal scores of some or all of the copula's rows."""
    present = np.isfinite(record.values)
    counts = present.sum(axis=1)
    usable = counts > np.median(counts[counts > 0]) / 2
    loadings = (copula.factor[record.sites] @ copula.axes)[:, : len(record.sites)]
    record = record.during(usable)
    present = present[usable]
    scores = np.nan_to_num(record.values)
    patterns, triangle = np.linalg.qr(loadings)
    patterns *= np.where(np.diag(triangle) < 0, -1, 1)

    first = patterns[:, 0]
    level = scores @ first / (present @ first**2 + 1e-6)
    rest = (scores - np.outer(level, first)) * present / np.sqrt(present.mean(axis=1))[:, None]
    others = rest @ patterns[:, 1:]
    remainder = ((rest - others @ patterns[:, 1:].T) ** 2).sum(axis=1)

    # The larger patterns hold half of the variance that the level leaves.
    sizes = np.sum((copula.factor @ copula.axes) ** 2, axis=0)
    before = np.cumsum(sizes[1:]) - sizes[1:]
    groups = 1 * (before >= (len(copula.factor) - sizes[0]) / 2)
    departure = fit_departure(np.c_[level, others], remainder, groups, record, first**2)
    return replace(copula, departure=departure)


def fit_departure(
    amplitudes: Array, remainder: Array, groups: Array, record: Scores, shares: Array
) -> Departure | None:
    """Fit (step, axis) amplitudes, with the sum of squares that they leave, in two `groups`.

    The `record` has the scores behind them, and `shares` each site's share in the level.
    """
    if len(amplitudes) < _LEAST_STEPS or amplitudes.shape[1] < 2:
        return None
    cubics = Cubics(len(amplitudes))
    # Ranks fix the sites' own moments, which therefore serve as control variates.
    held = np.nan_to_num(record.values).clip(-cubics.held, cubics.held)
    controls = np.column_stack([x @ shares for x in accumulate([held] * 4, np.multiply)])
    members = np.eye(3)[np.r_[0, 1 + groups]][: amplitudes.shape[1]]  # the level is a group too

    def energies(values: Array, left: Array) -> Array:
        """Give the (step, group) sums of squares over their means, less one."""
        sums = values**2 @ members + np.outer(left, [0, 0, 1]) + 1e-4
        return np.asarray(sums / sums.mean(axis=0) - 1)

    def by_step(by_month: Array) -> Array:
        return by_month[np.zeros(len(held), int) if len(by_month) == 1 else record.months]

    def series(terms: Array, lowest_degree: int) -> Array:
        terms[..., :lowest_degree] = 0
        return faded_means(terms, record.units, record.months, controls)

    seasonal = 1 + faded_means(energies(amplitudes, remainder), record.units, record.months)
    seasonal = seasonal.clip(_LEAST_VARIANCE)
    amplitudes = amplitudes / np.sqrt(by_step(seasonal) @ members.T)
    remainder = remainder / by_step(seasonal)[:, 2]
    spreads = amplitudes[:, :_BENT].std(axis=0) + 1e-6
    level = normal_ranks(amplitudes[:, :1])[:, 0].astype(float)
    level /= level.std() + 1e-6
    basis = cubics(level)

    targets = amplitudes[:, :_BENT] / spreads
    targets[:, 0] -= level
    terms = targets[:, :, None] * basis[:, None]
    # The level's own law comes from its ranks, through which a step has this further influence.
    integrals = cumulative_trapezoid(cubics(LEVELS), LEVELS, axis=0, initial=0)
    influence = np.column_stack([np.interp(level, LEVELS, x) for x in integrals.T])
    terms[:, 0] += influence - influence.mean(axis=0)
    means = series(terms, 2)

    amplitudes[:, :_BENT] -= spreads * np.einsum("tap,tp->ta", by_step(means), basis)
    variances = series(energies(amplitudes, remainder)[:, 1:, None] * basis[:, None], 1)
    if not (means.any() or variances.any() or len(seasonal) > 1):
        return None
    return _as_departure(cubics, groups, means, variances, seasonal)


def _as_departure(
    cubics: Cubics, groups: Array, means: Array, variances: Array, seasonal: Array
) -> Departure:
    """Turn coefficients of the `cubics` into a departure under which each variance stays one.

    `seasonal` has the (month, group) factors on those variances, with the level's first.
    """
    powers = cubics.coefficients
    bent = means.shape[1]
    months = max(len(means), len(variances), len(seasonal))
    scales = np.ones((months, 1 + len(groups)))
    scales[:, :bent] = np.sqrt((1 - np.sum(means**2, axis=2)).clip(_LEAST_VARIANCE))
    scales[:, 0] *= np.sqrt(seasonal[:, 0])
    means = means @ powers * np.sqrt(seasonal[:, np.r_[0, 1 + groups][:bent], None])
    variances = (variances @ powers + powers[0]) * seasonal[:, 1:, None]
    means, variances = (x.repeat(months // len(x), axis=0) for x in (means, variances))
    return Departure(groups, scales, means, variances, cubics.held)
