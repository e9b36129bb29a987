"""Scores are values on a standard scale: uniform, Gumbel or normal. Ranks allow for gaps."""

import math

import numpy as np
from scipy.special import log_ndtr, ndtri, ndtri_exp

from xvae_xr._util.arrays import library, special
from xvae_xr._util.pieces import slices
from xvae_xr._util.sizes import VALUES_IN_CACHE
from xvae_xr._util.types import AnyArray, Array


def uniform_to_gumbel(uniform: Array) -> Array:
    """Convert uniform scores u to standard Gumbel scores, g = −log(−log u)."""
    return -np.log(-np.log(uniform))


def gumbel_to_uniform(score: Array) -> Array:
    """Convert standard Gumbel scores g to uniform scores, u = exp(−exp(−g))."""
    return np.exp(-np.exp(-score))


def normal_to_gumbel(score: Array) -> Array:
    """Convert normal scores z to Gumbel scores, g = −log(−log Φ(z)), accurately in both tails."""
    return -np.log(-log_ndtr(score))


def gumbel_to_normal(score: Array) -> Array:
    """Convert Gumbel scores g to normal scores, z = Φ⁻¹(exp(−exp(−g))), accurately in the tails."""
    return ndtri_exp(-np.exp(-score))


def uniform_ranks(fields: Array) -> Array:
    """Convert each column of (replicate, site) values to rank / (n + 1), in float32.

    n counts the column's values that are not NaN. Ties share their mean rank, and NaN stays NaN.
    """
    scores = np.empty(fields.shape, np.float32)
    width = max(16, VALUES_IN_CACHE // len(fields))
    for columns in slices(fields.shape[1], width):
        series = np.ascontiguousarray(fields[:, columns].T)
        missing = np.isnan(series)
        ranks = _mean_ranks(np.where(missing, np.inf, series))
        ranks /= (~missing).sum(axis=1, keepdims=True) + 1
        ranks[missing] = np.nan
        scores[:, columns] = ranks.T
    return scores


def _mean_ranks(rows: Array) -> Array:
    """Rank the values within each row from 1, giving ties their mean rank.

    `scipy.stats.rankdata` takes twice as long (`python -m benchmarks.plumbing ranks`).
    """
    order = np.argsort(rows)
    count = rows.shape[1]
    order += count * np.arange(len(rows))[:, None]
    ordered = rows.ravel()[order]
    ranks = np.tile(np.arange(1.0, count + 1), len(rows))
    starts_tie = np.ones(rows.shape, bool)
    starts_tie[:, 1:] = ordered[:, 1:] != ordered[:, :-1]
    if not starts_tie.all():
        firsts = np.flatnonzero(starts_tie)
        sizes = np.diff(firsts, append=starts_tie.size)
        ranks = np.repeat(ranks[firsts] + (sizes - 1) / 2, sizes)
    unsorted = np.empty(rows.size)
    unsorted[order.ravel()] = ranks
    return unsorted.reshape(rows.shape)


def normal_ranks(fields: Array) -> Array:
    """Convert each column of (replicate, site) values to normal scores, Φ⁻¹(rank / (n + 1))."""
    return ndtri(uniform_ranks(fields))


def as_normal(scores: AnyArray, scale: str) -> AnyArray:
    """Convert scores from the "normal" or "gumbel" `scale` to normal. Gumbel ones clip at ±8."""
    if scale == "normal":
        return scores
    xp = library(scores)
    rate = xp.exp(-scores.clip(-4, 40))  # −log of the probability
    tail = xp.minimum(xp.exp(-rate), -xp.expm1(-rate))  # the nearer one, so that float32 suffices
    return xp.copysign(special(scores).ndtri(tail), math.log(2) - rate).clip(-8, 8)


def from_normal(scores: Array, scale: str) -> Array:
    """Convert normal scores to the "normal" or the "gumbel" `scale`, as a new array."""
    return scores.copy() if scale == "normal" else normal_to_gumbel(scores)
