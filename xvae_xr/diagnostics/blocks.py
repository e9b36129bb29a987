"""Whether blocks shorter than a year are alike and independent, so that one law fits them all."""

import numpy as np
from scipy.special import chdtrc, ndtr

from xvae_xr._util import SITES_AT_ONCE, Array
from xvae_xr._util.scores import normal_ranks
from xvae_xr.diagnostics.ratios import known_mean

_SIGNIFICANCE = 0.01  # of each test; a false alarm costs only some precision
_TINY = 1e-9  # keeps a constant series from dividing by zero


def interchangeable(values: Array, months: Array) -> Array:
    """Mark the sites whose (site, step) values show no season and no positive autocorrelation.

    `months` holds each step's calendar month, from 0. Both tests use the normal scores of ranks.
    """
    scores = normal_ranks(values.T).T
    products = np.nan_to_num(scores[:, 1:] * scores[:, :-1])
    p_memory = ndtr(-products.sum(axis=1) / (np.linalg.norm(products, axis=1) + _TINY))
    return np.minimum(p_memory, _p_season(scores, months)) > _SIGNIFICANCE


def any_season(values: Array, months: Array) -> bool:
    """Tell whether any of a sample of the sites shows a season, with Bonferroni's correction."""
    values = values[np.isfinite(values).any(axis=1)]
    sample = values[:: 1 + len(values) // SITES_AT_ONCE]
    if not len(sample):
        return False
    return bool(_p_season(normal_ranks(sample.T).T, months).min() * len(sample) < _SIGNIFICANCE)


def _p_season(scores: Array, months: Array) -> Array:
    """Return each site's p-value for a season in the mean or the spread of (site, step) scores.

    The statistic is the greater of van der Waerden's (1952), on the normal scores by calendar
    month, and Klotz's (1962), on their squares.
    """
    in_month = np.eye(12)[months]
    counts = np.isfinite(scores) @ in_month
    statistics = []
    for series in (scores, scores**2):
        centred = series - known_mean(series)
        standard = np.nan_to_num(centred / (np.sqrt(known_mean(centred**2)) + _TINY))
        statistics.append(np.sum((standard @ in_month) ** 2 / np.maximum(counts, 1), axis=1))
    dof = np.maximum(np.count_nonzero(counts, axis=1) - 1, 1)
    return chdtrc(dof, np.maximum(*statistics))
