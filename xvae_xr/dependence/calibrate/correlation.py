"""Correlation matrices from records with gaps, and their square roots."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr._util.scores import normal_ranks


def correlation(scores: Array) -> Array:
    """Of the columns of scores about zero, over the rows where both are present."""
    present = np.isfinite(scores).astype(np.float32)
    scores = np.nan_to_num(scores)
    if present.all():
        norm = np.sqrt(np.sum(scores**2, axis=0))
        scale = np.outer(norm, norm)
    else:
        power = (scores**2).T @ present
        scale = np.sqrt(power * power.T)
    return np.asarray(scores.T @ scores / np.maximum(scale, 1e-6))


def rank_correlation(fields: Array) -> Array:
    """That of the columns' normal scores."""
    return correlation(normal_ranks(fields))


def root(matrix: Array) -> Array:
    """The symmetric square root of the nearest matrix that is a valid correlation."""
    np.fill_diagonal(matrix, 1)
    values, vectors = np.linalg.eigh(matrix)
    found = (vectors * np.sqrt(np.maximum(values, 0))) @ vectors.T
    return np.asarray(found / np.linalg.norm(found, axis=1, keepdims=True))


def aligned(square_root: Array, scores: Array, rank: int, rng: np.random.Generator) -> Array:
    """A (knot, rank) factor of the same correlation, as near as can be to (step, knot) `scores`.

    Its columns then stand for the record's steps, in every zone alike, so zones that were fitted
    apart keep the record's correlation with each other. What the steps cannot span goes in
    directions that are random, and so local.
    """
    target = 1e-4 * rng.standard_normal((len(square_root), rank))
    target[:, : len(scores)] += square_root.T @ scores.T
    left, _, right = np.linalg.svd(target, full_matrices=False)
    return np.asarray(square_root @ left @ right)
