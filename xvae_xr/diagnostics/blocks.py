"""Whether blocks shorter than a year are alike and independent, so that one law fits them all."""

import numpy as np
from scipy.special import chdtrc, ndtr

from xvae_xr._util import Array
from xvae_xr._util.scores import normal_ranks

_SIGNIFICANCE = 0.01  # of each test; a false alarm costs only some precision


def interchangeable(values: Array, months: Array) -> Array:
    """Mark the sites whose (site, step) values show no season and no memory.

    The tests are of normal scores (van der Waerden 1952; Klotz 1962): whether their mean or their
    mean square differs by calendar month, and whether neighbouring steps are correlated.
    """
    scores = normal_ranks(values.T).T
    seen = np.isfinite(scores)
    scores = np.nan_to_num(scores)
    counts = seen @ np.eye(12)[months]
    total = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    chances = []
    for series in (scores, scores**2):
        centred = seen * (series - series.sum(axis=1, keepdims=True) / total)
        centred /= np.sqrt(np.sum(centred**2, axis=1, keepdims=True) / total) + 1e-9
        between = np.sum((centred @ np.eye(12)[months]) ** 2 / np.maximum(counts, 1), axis=1)
        chances.append(chdtrc(np.maximum(np.count_nonzero(counts, axis=1) - 1, 1), between))
    products = scores[:, 1:] * scores[:, :-1]
    chances.append(ndtr(-products.sum(axis=1) / (np.linalg.norm(products, axis=1) + 1e-9)))
    return np.asarray(np.min(chances, axis=0) > _SIGNIFICANCE)
