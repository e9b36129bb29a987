"""Scores are values on a standard scale: uniform, Gumbel or normal. Ranks allow for gaps."""

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from xvae_xr._util.sizes import VALUES_IN_CACHE
from xvae_xr._util.types import Array


def uniform_to_gumbel(uniform: Array) -> Array:
    """g = −log(−log u)."""
    return -np.log(-np.log(uniform))


def gumbel_to_uniform(score: Array) -> Array:
    """u = exp(−exp(−g))."""
    return np.exp(-np.exp(-score))


def normal_to_gumbel(score: Array) -> Array:
    """Accurate in both tails."""
    return -np.log(-log_ndtr(score))


def gumbel_to_normal(score: Array) -> Array:
    """Accurate in both tails."""
    return np.asarray(ndtri_exp(-np.exp(-score)))


def uniform_ranks(fields: Array) -> Array:
    """Each column's ranks over n + 1, in float32. Ties share their mean rank; gaps stay NaN."""
    result = np.empty(fields.shape, np.float32)
    width = max(16, VALUES_IN_CACHE // len(fields))
    for start in range(0, fields.shape[1], width):
        columns = slice(start, start + width)
        own = np.ascontiguousarray(fields[:, columns].T)
        missing = np.isnan(own)
        ranks = _mean_ranks(np.where(missing, np.inf, own))
        ranks /= (~missing).sum(axis=1, keepdims=True) + 1
        ranks[missing] = np.nan
        result[:, columns] = ranks.T
    return result


def _mean_ranks(rows: Array) -> Array:
    """As `scipy.stats.rankdata` gives them, whose stable sort takes five times as long."""
    order = np.argsort(rows)
    count = rows.shape[1]
    order += count * np.arange(len(rows))[:, None]
    ordered = rows.ravel()[order]
    ranks = np.tile(np.arange(1.0, count + 1), len(rows))
    opens = np.ones(rows.shape, bool)
    opens[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    if not opens.all():
        firsts = np.flatnonzero(opens)
        sizes = np.diff(firsts, append=opens.size)
        ranks = np.repeat(ranks[firsts] + (sizes - 1) / 2, sizes)
    result = np.empty(rows.size)
    result[order.ravel()] = ranks
    return result.reshape(rows.shape)


def normal_ranks(fields: Array) -> Array:
    """Each column's ranks as normal scores."""
    return np.asarray(ndtri(uniform_ranks(fields)))


def as_normal(scores: Array, scale: str) -> Array:
    """Give scores that are on the "normal" or the "gumbel" `scale` as normal ones."""
    if scale == "normal":
        return scores
    return np.asarray(np.clip(gumbel_to_normal(scores.astype(float)), -8, 8))


def from_normal(scores: Array, scale: str) -> Array:
    """Give a copy of normal scores on the "normal" or the "gumbel" `scale`."""
    return scores.copy() if scale == "normal" else normal_to_gumbel(scores)
