"""Changes between the uniform, Gumbel and normal scales, and ranks that allow for gaps."""

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp
from scipy.stats import rankdata

from xvae_xr._types import Array

_COLUMNS_AT_ONCE = 2048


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
    for start in range(0, fields.shape[1], _COLUMNS_AT_ONCE):
        columns = slice(start, start + _COLUMNS_AT_ONCE)
        missing = np.isnan(fields[:, columns])
        ranks = rankdata(np.where(missing, np.inf, fields[:, columns]), axis=0)
        result[:, columns] = np.where(missing, np.nan, ranks / ((~missing).sum(axis=0) + 1))
    return result


def normal_ranks(fields: Array) -> Array:
    """Each column's ranks as normal scores."""
    return np.asarray(ndtri(uniform_ranks(fields)))


def exceeds_rank(fields: Array, levels: Array) -> Array:
    """Whether each value's rank over n + 1 is above each level: (level, replicate, column).

    The same as comparing `uniform_ranks` with the level, at the cost of one plain sort.
    """
    result = np.empty((len(levels), *fields.shape), bool)
    width = max(1, 2**22 // len(fields))
    for start in range(0, fields.shape[1], width):
        part = fields[:, start : start + width]
        ordered = np.sort(np.ascontiguousarray(part.T))
        count = np.isfinite(ordered).sum(axis=1, keepdims=True)
        for index, level in enumerate(levels):
            first = np.floor(level * (count + 1) + 1e-9).astype(int)
            cut = np.take_along_axis(ordered, np.clip(first, 0, np.maximum(count - 1, 0)), axis=1)
            tied_rank = ((ordered < cut).sum(axis=1) + (ordered <= cut).sum(axis=1) + 1) / 2
            tied_exceed = tied_rank / (count[:, 0] + 1) > level
            result[index, :, start : start + width] = (part > cut.T) | (
                (part == cut.T) & tied_exceed
            )
    return result
