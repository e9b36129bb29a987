"""The level that a year's blocks pass at a given rate, and its profile likelihood."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr.margins.gev import law as gev

_STEPS = 80


def level_at(theta: Array, year: Array, rate: float) -> Array:
    """The z at which the year's blocks have Σ −log F(z) = `rate`."""
    law = gev.Parameters.of(theta, year)
    low, high = (law.value(-np.log(share)).max(axis=1) for share in (rate, rate / len(year)))
    for _ in range(45 if len(year) > 1 else 0):
        middle = (low + high) / 2
        under = np.exp(-law.score(middle[:, None])).sum(axis=1) > rate
        low = np.where(under, middle, low)
        high = np.where(under, high, middle)
    return np.asarray((low + high) / 2)


def level_gradient(theta: Array, year: Array, level: Array) -> Array:
    """∂z/∂θ, by implicit differentiation of the equation for `level_at`."""
    law = gev.Parameters.of(theta, year)
    score = law.score(level[:, None])
    z = (level[:, None] - law.location) / law.scale
    stretch = np.exp(law.shape * score)
    weight = np.where(law.outside(level[:, None]), 1e-300, np.exp(-score) / (law.scale * stretch))
    weight /= weight.sum(axis=1, keepdims=True)
    by_shape = law.scale * (score * stretch - z) / law.shape
    return np.column_stack(
        [weight @ year, (weight * law.scale * z) @ year, (weight * by_shape).sum(axis=1)]
    )


def profile(
    likelihood: gev.Likelihood, best: Array, year: Array, rate: float, allowed: Array
) -> Array:
    """The estimate, and the least and greatest level in the likelihood region: (site, 3).

    The region is where the log-likelihood is within `allowed` of its maximum.
    Each step goes part of the way to where a quadratic model of the likelihood puts the
    region's extreme along the level's gradient (Venzon and Moolgavkar's iteration).
    """
    target = likelihood(best) - allowed
    estimate = level_at(best, year, rate)
    ends = [estimate]
    for sign in (-1, 1):
        theta = best.copy()
        value = target + allowed
        found = estimate.copy()
        active = np.arange(len(best))
        for turn in range(_STEPS):
            part = likelihood.take(active)
            with np.errstate(all="ignore"):
                slope, information = part.derivatives(theta[active])
                direction = sign * level_gradient(theta[active], year, found[active])
                inverse = gev.invert(information)
                climb, along = (np.einsum("sij,sj->si", inverse, x) for x in (slope, direction))
                room = 2 * (value - target)[active] + np.sum(slope * climb, axis=1)
                reach = np.sqrt(np.maximum(room, 0) / np.sum(direction * along, axis=1))
                step = np.nan_to_num(climb + reach[:, None] * along) * 0.6 / (1 + turn // 20)
            floor = np.minimum(value[active], target[active]) - 0.3
            theta[active], value[active], _ = gev.advance(part, theta[active], step, floor)
            value[active] = part(theta[active])
            previous = found[active]
            found[active] = level_at(theta[active], year, rate)
            moved = np.abs(found[active] - previous) > 3e-4 * np.abs(found - estimate)[active]
            active = active[moved | (np.abs(value - target)[active] > 2e-3)]
            if not len(active):
                break
        ends.append(found)
    return np.column_stack(ends)
