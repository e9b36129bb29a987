"""Return levels of a seasonal GEV, and their profile-likelihood intervals.

`theta` is (site, parameter), and `year` is the (block, term) design of one year's blocks. A level
that is passed once in T years has the `rate` −log(1 − 1/T).
"""

import numpy as np

from xvae_xr._util import Array
from xvae_xr.margins.gev.likelihood import Likelihood, invert, line_search, times
from xvae_xr.margins.laws.gev import Parameters, to_gumbel

_BISECTIONS = 45
_MOST_STEPS = 80
_DAMPING = 0.6  # the share of a step that is taken at first
_STEPS_A_DAMPING = 20  # after each so many, steps are shortened further
_OVERSHOOT = 0.3  # by which a step's log-likelihood may fall outside the region
# An end is settled when it moves by under the first share of its distance from the estimate, and
# its log-likelihood is within the second of the region's edge.
_SETTLED_MOVE = 3e-4
_SETTLED_EDGE = 2e-3


def level_at(theta: Array, year: Array, rate: float) -> Array:
    """Return each site's level x at which Σ −log F(x), over the year's blocks, equals `rate`.

    It bisects, since `profile` calls it dozens of times on few sites. With SciPy's elementwise
    `find_root`, the intervals of one site's monthly maxima took half as long again.
    """
    law = Parameters.of(theta, year)
    # At `low` one block alone has the whole rate. At `high` none has more than an equal share.
    low, high = (law.value(-np.log(share)).max(axis=1) for share in (rate, rate / len(year)))
    for _ in range(_BISECTIONS if len(year) > 1 else 0):
        middle = (low + high) / 2
        scores = to_gumbel(law.standardised(middle[:, None]), law.shape)
        under = np.exp(-scores).sum(axis=1) > rate
        low = np.where(under, middle, low)
        high = np.where(under, high, middle)
    return (low + high) / 2


def level_gradient(theta: Array, year: Array, level: Array) -> Array:
    """Return the (site, parameter) gradient of `level_at`, by implicit differentiation.

    It is a mean of the gradients of the blocks' quantiles, weighted by their −d log F / dx.
    """
    law = Parameters.of(theta, year)
    level = level[:, None]
    score = law.score(level)
    z = law.standardised(level)
    stretch = np.exp(law.shape * score)
    weight = np.where(law.outside(level), 1e-300, np.exp(-score) / (law.scale * stretch))
    weight /= weight.sum(axis=1, keepdims=True)
    by_shape = law.scale * (score * stretch - z) / law.shape
    return np.column_stack(
        [weight @ year, (weight * law.scale * z) @ year, (weight * by_shape).sum(axis=1)]
    )


def profile(likelihood: Likelihood, best: Array, year: Array, rate: float, allowed: Array) -> Array:
    """Return the estimated level and the ends of its profile-likelihood interval, as (site, 3).

    The ends are the least and the greatest level in the region where the log-likelihood is within
    `allowed` of its maximum, which is at `best`. Each step goes part of the way to where a
    quadratic model of the likelihood puts the region's extreme along the level's gradient
    (Venzon and Moolgavkar 1988).
    """
    edge = likelihood(best) - allowed
    estimate = level_at(best, year, rate)
    levels = [estimate]
    for sign in (-1, 1):
        end = estimate.copy()
        # These three hold only the sites whose end has not settled.
        active = np.arange(len(best))
        theta = best
        above_edge = allowed
        for turn in range(_MOST_STEPS):
            unsettled = likelihood.take(active)
            previous = end[active]
            with np.errstate(all="ignore"):
                gradient, information, _ = unsettled.derivatives(theta)
                direction = sign * level_gradient(theta, year, previous)
                inverse = invert(information)
                climb = times(inverse, gradient)
                along = times(inverse, direction)
                room = 2 * above_edge + np.vecdot(gradient, climb)
                reach = np.sqrt(np.maximum(room, 0) / np.vecdot(direction, along))
                step = np.nan_to_num(climb + reach[:, None] * along)
            step *= _DAMPING / (1 + turn // _STEPS_A_DAMPING)
            floor = edge[active] + np.minimum(above_edge, 0) - _OVERSHOOT
            theta, _ = line_search(unsettled, theta, step, floor)
            above_edge = unsettled(theta) - edge[active]
            end[active] = level = level_at(theta, year, rate)
            moved = np.abs(level - previous) > _SETTLED_MOVE * np.abs(level - estimate[active])
            going = moved | (np.abs(above_edge) > _SETTLED_EDGE)
            if not going.any():
                break
            active = active[going]
            theta = theta[going]
            above_edge = above_edge[going]
        levels.append(end)
    return np.column_stack(levels)
