"""Whether blocks shorter than a year are alike and independent, so that one law fits them all."""

import numpy as np
from scipy.special import chdtrc, ndtr

from xvae_xr._util import SITES_AT_ONCE, Array
from xvae_xr._util.scores import normal_ranks

_SIGNIFICANCE = 0.01  # of each test; a false alarm costs only some precision


def interchangeable(values: Array, months: Array) -> Array:
    """Mark the sites whose (site, step) values show no season, and no memory from step to step."""
    scores = np.nan_to_num(normal_ranks(values.T).T)
    products = scores[:, 1:] * scores[:, :-1]
    memory = ndtr(-products.sum(axis=1) / (np.linalg.norm(products, axis=1) + 1e-9))
    return np.asarray(np.minimum(memory, _season(values, months)) > _SIGNIFICANCE)


def any_season(values: Array, months: Array) -> bool:
    """Tell whether a sample of the sites shows a season, allowing for their number."""
    values = values[np.isfinite(values).any(axis=1)]
    sample = values[:: 1 + len(values) // SITES_AT_ONCE]
    return bool(len(sample) and _season(sample, months).min() * len(sample) < _SIGNIFICANCE)


def _season(values: Array, months: Array) -> Array:
    """Give each site's p-value for a season in the mean or the mean square of its normal scores.

    Those are the tests of van der Waerden (1952) and of Klotz (1962).
    """
    scores = np.nan_to_num(normal_ranks(values.T).T)
    seen = np.isfinite(values)
    in_month = np.eye(12)[months]
    counts = seen @ in_month
    total = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    statistics = []
    for series in (scores, scores**2):
        centred = seen * (series - series.sum(axis=1, keepdims=True) / total)
        centred /= np.sqrt(np.sum(centred**2, axis=1, keepdims=True) / total) + 1e-9
        statistics.append(np.sum((centred @ in_month) ** 2 / np.maximum(counts, 1), axis=1))
    freedom = np.maximum(np.count_nonzero(counts, axis=1) - 1, 1)
    return np.asarray(chdtrc(freedom, np.max(statistics, axis=0)))
