"""The upper tail of daily values: a generalised Pareto law, pooled over sites and seasons.

The skewing transform has a Gaussian tail. Above the 98% level a normal score is therefore first
stretched to u + σ (exp(ξe) − 1) / ξ, where e is its exponential score among the exceedances.
"""

import numpy as np
from scipy.special import ndtr, ndtri, ndtri_exp

from xvae_xr._util import Array

_SHARE = 0.02  # seven days a year, which pooling makes ample; from 5%, rare levels fell short
_THRESHOLD = float(-ndtri(_SHARE))
_RAREST = 12.0  # normal score, whose chance a float32 still holds
_SHAPES = np.linspace(-0.505, 0.495, 41)  # none is zero
_PRIOR = 0.2, 0.1  # standard deviations of the log size and the shape, about a normal law's
_RESAMPLES = 64  # which give a standard error to a tenth
MOST_VALUES = 2**21  # that are worth fitting to, since more sites would only repeat their days


def stretch(scores: Array, scale: Array, shape: Array) -> Array:
    """Stretch the tail of normal scores, in place."""
    where = np.flatnonzero(scores > _THRESHOLD)
    scale, shape = (np.broadcast_to(x, scores.shape).flat[where] for x in (scale, shape))
    rarity = np.log(_SHARE / ndtr(-scores.take(where).clip(max=_RAREST)))
    scores.put(where, _THRESHOLD + scale * np.expm1(shape * rarity) / shape)
    return scores


def unstretch(scores: Array, scale: Array, shape: Array) -> Array:
    """Undo `stretch`, in place. A score past the end point becomes a very rare one."""
    where = scores > _THRESHOLD
    scale, shape = (np.broadcast_to(x, scores.shape)[where] for x in (scale, shape))
    rarity = np.log(np.maximum(1 + shape * (scores[where] - _THRESHOLD) / scale, 1e-6)) / shape
    scores[where] = -ndtri_exp(np.log(_SHARE) - rarity)
    return scores


def fit(scores: Array, units: Array) -> Array:
    """Fit (step, site) scores, whose steps lie in these nearly independent `units`, such as years.

    The result is a normal posterior for `parameters`: its mean, then its root, as (3, 2). The
    estimator matches two moments that weigh the rarest values most, and the errors come from a
    Bayesian bootstrap of the units, which keeps the dependence between sites and days.
    """
    rows, values = np.nonzero(np.isfinite(scores))[0], scores[np.isfinite(scores)]
    top = np.argsort(-values)[: max(2, int(_SHARE * len(values)))]
    excess, units = values[top] - _THRESHOLD, units[rows[top]]
    rarity = -np.log((np.arange(len(top)) + 0.5) / len(top))
    curves = np.array([_moments(np.expm1(x * rarity) / x, np.ones(len(top))) for x in _SHAPES]).T

    def estimate(excess: Array, weights: Array) -> list[float]:
        first, third = _moments(excess, weights)
        first = max(first, 1e-3)
        shape = float(np.interp(third / first, curves[1] / curves[0], _SHAPES))
        return [np.log(first / np.interp(shape, _SHAPES, curves[0]) * _size(shape)), shape]

    prior = estimate(-ndtri_exp(np.log(_SHARE) - rarity) - _THRESHOLD, np.ones(len(top)))
    weights = np.random.default_rng(0).exponential(size=(_RESAMPLES, units.max() + 1))
    # The bootstrap cannot show values beyond the largest, so independent ones' error is added.
    error = np.cov([estimate(excess, x[units]) for x in weights], rowvar=False) + np.eye(2) / len(
        top
    )
    gain = np.diag(np.square(_PRIOR)) @ np.linalg.inv(np.diag(np.square(_PRIOR)) + error)
    mean = prior + gain @ np.subtract(estimate(excess, np.ones(len(top))), prior)
    return np.vstack([mean, np.linalg.cholesky(gain @ error).T])


def parameters(posterior: Array, normals: Array) -> tuple[Array, Array]:
    """Give the scale and the shape that each row of two standard normals draws."""
    log_size, shape = (posterior[0] + normals @ posterior[1:]).T
    shape = np.copysign(np.abs(shape).clip(1e-3, _SHAPES[-1]), shape)
    return (np.exp(log_size) / _size(shape)).astype(np.float32), shape.astype(np.float32)


def _size(shape: Array | float) -> Array:
    """Give the first moment at a unit scale. Its error is nearly independent of the shape's."""
    return np.asarray((2 - shape) / (1 - shape) ** 2)


def _moments(excess: Array, weights: Array) -> tuple[float, float]:
    """Give the means of falling excesses times their exponential score, and times its cube."""
    weights = weights / weights.sum()
    rarity = -np.log(np.cumsum(weights) - weights / 2)
    return float(weights @ (excess * rarity)), float(weights @ (excess * rarity * rarity * rarity))
