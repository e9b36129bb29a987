"""Completing a record: each censored value is drawn, and all that follows is fitted as usual."""

from collections.abc import Callable

import numpy as np
from scipy.special import ndtr

from xvae_xr._util import VALUES_IN_CACHE, Array, in_threads
from xvae_xr.dependence.spatial.zones import bisect
from xvae_xr.margins.bounds import gibbs, regression
from xvae_xr.margins.laws.base import LARGEST_SCORE, LocationScale
from xvae_xr.margins.laws.spline import Spline

_ZONE = 4096  # sites that are drawn together, which are more than a few patterns can tie
_MOST_STEPS = 4096  # behind a site's censored regression, which only serves to draw from
_MARGIN = 1e-3  # of a site's scale, by which a draw stays past its limit when it is rounded
_DEEPEST = 2  # of the range of a site's values
_NORMAL = Spline("normal", np.zeros(1), np.zeros((2, 1)))  # given two equal slopes
Fit = Callable[[Array, Array, Array], LocationScale]  # of (step, site) values, sides and a design


def censored_normal(values: Array, sides: Array, design: Array) -> LocationScale:
    """Fit the Tobit model to a sample of the steps, and give its law at all of them."""
    some = slice(None, None, -(-len(values) // _MOST_STEPS))
    mean, log_spread = design @ regression.tobit(values[some], sides[some], design[some]).mT
    return LocationScale(_NORMAL, mean, np.exp(log_spread), (np.ones(1),) * 2)


def in_zones(
    complete: Callable[[Array, np.random.Generator], None], points: Array, seed: int = 0
) -> None:
    """Complete each group of sites that are drawn together, with a random stream of its own."""
    groups = enumerate(bisect(points, _ZONE))
    in_threads(lambda job: complete(job[1], np.random.default_rng([seed, job[0]])), groups)


def completed(
    values: Array, limits: tuple[Array | float, Array | float], design: Array, fit: Fit,
    rng: np.random.Generator,
) -> Array:  # fmt: skip
    """Draw the (step, site) values that are at or past their `limits`, under the laws of `fit`."""
    low, high = (np.broadcast_to(x, values.shape) for x in limits)
    sides = (values >= high).view(np.int8) - (values <= low).view(np.int8)
    if not sides.any():
        return values
    held = values.clip(low, high)
    size = max(1, VALUES_IN_CACHE // len(values))
    batches = [slice(x, x + size) for x in range(0, values.shape[1], size)]
    scores, chance = np.empty((2, *values.shape), np.float32)

    def fitted(own: slice) -> LocationScale:
        law = fit(held[:, own], sides[:, own], design)
        scores[:, own] = law.normal_scores(held[:, own])
        chance[:, own] = 0
        for limit, side in ((low[:, own], -1), (high[:, own], 1)):
            if (known := np.isfinite(limit)).any():
                score = law.normal_scores(np.where(known, limit, law.location))
                chance[:, own] += known * ndtr(-side * score)
        return law

    laws = in_threads(fitted, batches)
    scores = gibbs.drawn(scores.clip(-LARGEST_SCORE, LARGEST_SCORE), sides, chance, rng)
    for own, law in zip(batches, laws, strict=True):
        side = sides[:, own][where := sides[:, own] != 0]
        law = law.at(where)
        normal = scores[:, own][where].astype(float)
        normal = normal.clip(-2 * LARGEST_SCORE, 2 * LARGEST_SCORE)
        found = law.at_normal_scores(normal)
        depth = np.maximum(side * (found - held[:, own][where]), _MARGIN * law.scale)
        # A season that is nearly always censored has no law to speak of, and must not go far.
        extent = np.fmax.reduce(held[:, own]) - np.fmin.reduce(held[:, own])
        held[:, own][where] += side * np.minimum(depth, _DEEPEST * extent[where.nonzero()[1]])
    return held
