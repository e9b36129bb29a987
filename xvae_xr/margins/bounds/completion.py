"""Completing a record: each censored value is drawn, and all that follows is fitted as usual.

Values are (step, site), and a design is (step, term) with ones in its first column. `sides` is −1
where a value is censored from below, 1 where from above, and otherwise 0.
"""

import operator
from collections.abc import Callable, Iterator
from functools import partial

import numpy as np
from scipy.special import ndtr

from xvae_xr._util import VALUES_IN_CACHE, Array, in_threads
from xvae_xr._util.parallel import in_workers
from xvae_xr._util.pieces import slices
from xvae_xr._util.scores import gumbel_to_uniform, uniform_to_gumbel
from xvae_xr.dependence.spatial.zones import bisect
from xvae_xr.margins.bounds import gibbs
from xvae_xr.margins.bounds.support import censored_sides, past_the_limit, truncated
from xvae_xr.margins.gev.likelihood import l_moment_fit, shortened, weighted_gram
from xvae_xr.margins.laws.base import LARGEST_SCORE, LocationScale
from xvae_xr.margins.laws.gev import GEV, SHAPE_RANGE, Parameters
from xvae_xr.margins.laws.spline import Spline

_ZONE = 4096  # sites that are drawn together, which are more than a few patterns can tie
_MOST_STEPS = 4096  # behind a site's censored regression, which only serves to draw from
_LEAST_DEPTH = 1e-3  # of a site's scale, by which a draw stays past its limit when it is rounded
_MOST_DEPTH = 2  # times the range of a site's values
_SCORING_STEPS = 25
_SETTLED = 0.01  # the change in a coefficient that ends Fisher scoring
# The prior standard deviations of a term of the mean, in the site's own, and of the log spread.
# They keep a season that is always censored near the others.
_PRIOR = np.array([3.0, 0.3])
_EM_ROUNDS = 12  # each halves the GEV's bias, where a fifth of the values are censored
_LEAST_CHANCE = ndtr(-LARGEST_SCORE)  # on either side of a limit
_NORMAL = Spline("normal", np.zeros(1), np.zeros((2, 0)))  # when both of its slopes are one


def in_zones(
    arguments: Callable[[Array], tuple], points: Array, censored: Array, seed: int = 0
) -> Iterator[tuple[Array, Array]]:
    """Yield the sites and the `completed` values of each compact zone that has a `censored` site.

    `arguments(sites)` gives all those of `completed` but the last. A cluster is used if it is open.
    """
    zones = {k: x for k, x in enumerate(bisect(points, _ZONE)) if censored[x].any()}

    def task(number: int) -> Callable[[], Array]:
        rng = np.random.default_rng([seed, number])
        return partial(completed, *arguments(zones[number]), rng=rng)

    return zip(zones.values(), in_workers(operator.call, zones, task), strict=True)


def completed(
    values: Array,
    low: Array | float,
    high: Array | float,
    design: Array,
    fit: Callable[[Array, Array, Array], LocationScale],
    *,
    rng: np.random.Generator,
) -> Array:
    """Return the values, with each that is at or past `low` or `high` replaced by a draw beyond it.

    `fit(values, sides, design)` gives each site's law. Under those laws the values become normal
    scores, and the censored scores are drawn given all the others.
    """
    _, low, high = np.broadcast_arrays(values, low, high)
    sides = censored_sides(values, low, high)
    if not sides.any():
        return values
    values = values.clip(low, high)
    width = max(1, VALUES_IN_CACHE // len(values))
    batches = [np.s_[:, sites] for sites in slices(values.shape[1], width)]
    scores, chance = np.zeros((2, *values.shape), np.float32)

    def fit_batch(batch: tuple[slice, slice]) -> LocationScale:
        law = fit(values[batch], sides[batch], design)
        scores[batch] = law.normal_scores(values[batch]).clip(-LARGEST_SCORE, LARGEST_SCORE)
        for limit, side in (low[batch], -1), (high[batch], 1):
            if (finite := np.isfinite(limit)).any():
                score = law.normal_scores(np.where(finite, limit, law.location))
                chance[batch] += finite * ndtr(-side * score)
        return law

    laws = in_threads(fit_batch, batches)
    scores = gibbs.drawn(scores, sides, chance, rng).clip(-2 * LARGEST_SCORE, 2 * LARGEST_SCORE)
    for batch, law in zip(batches, laws, strict=True):
        held = values[batch]
        censored = sides[batch] != 0
        side = sides[batch][censored]
        law = law.at(censored)
        draws = law.at_normal_scores(scores[batch][censored].astype(float))
        depth = np.maximum(side * (draws - held[censored]), _LEAST_DEPTH * law.scale)
        # A season that is nearly always censored has no law to speak of, and must not go far.
        extent = np.fmax.reduce(held) - np.fmin.reduce(held)
        held[censored] += side * np.minimum(depth, _MOST_DEPTH * extent[censored.nonzero()[1]])
    return values


def censored_normal(
    values: Array, sides: Array, design: Array, most: int = _MOST_STEPS
) -> LocationScale:
    """Fit the Tobit model to at `most` so many steps, and return its normal law at all of them."""
    sample = slice(None, None, -(-len(values) // most))
    mean, log_spread = design @ tobit(values[sample], sides[sample], design[sample]).mT
    return LocationScale(_NORMAL, mean, np.exp(log_spread), (1, 1))


def tobit(values: Array, sides: Array, design: Array) -> Array:
    """Fit a censored normal regression (Tobin 1958) at each site, by penalised Fisher scoring.

    Censored values are given as their limits. Return the (2, site, term) coefficients of the mean
    and of the log standard deviation.
    """
    present = np.isfinite(values)
    censored = sides != 0
    exact = present & ~censored
    centre = np.nanmean(values, axis=0)
    unit = np.maximum(np.nanstd(values, axis=0), 1e-30)
    values = np.nan_to_num((values - centre) / unit).astype(np.float32)
    design = design.astype(np.float32)
    terms = design.shape[1]
    penalty = np.outer(1 / _PRIOR**2, np.arange(terms) > 0).ravel() + 1e-3  # intercepts nearly free
    theta = np.zeros((values.shape[1], 2 * terms), np.float32)
    for _ in range(_SCORING_STEPS):
        precision = np.exp(-(design @ theta[:, terms:].T))
        z = (values - design @ theta[:, :terms].T) * precision
        # Minus the first and the second derivative by z of each value's log-likelihood.
        slope = z * present
        curvature = present.astype(np.float32)
        limits = z[censored].clip(-12, 12)
        slope[censored] = expected = past_the_limit(limits, sides[censored])
        curvature[censored] = expected * (expected - limits)
        gradient = np.c_[(slope * precision).T @ design, (slope * z - exact).T @ design]
        of_mean = weighted_gram((curvature * precision**2).T, design)
        cross = weighted_gram((curvature * precision * z).T, design)
        of_spread = weighted_gram((curvature * z**2 + exact).T, design)
        information = np.block([[of_mean, cross], [cross, of_spread]]) + np.diag(penalty)
        step = np.linalg.solve(information, (gradient - penalty * theta)[..., None])[..., 0]
        theta += shortened(step, terms, 2)
        if np.abs(step).max() < _SETTLED:
            break
    coefficients = np.array([theta[:, :terms] * unit[:, None], theta[:, terms:]], float)
    coefficients[:, :, 0] += [centre, np.log(unit)]
    return coefficients


def censored_gev(values: Array, sides: Array, design: Array) -> LocationScale:
    """Fit a GEV at each site to values of which some are censored, by stochastic EM.

    From a Tobit fit, it alternates between drawing the censored values and fitting by L-moments.
    """

    def estimate(filled: Array) -> Array:
        theta = l_moment_fit(filled.T, design)
        theta[:, -1] = theta[:, -1].clip(SHAPE_RANGE[0] / 2, None)
        return theta

    theta = estimate(values.astype(float))
    if (sites := sides.any(axis=0)).any():
        filled = values[:, sites].astype(float)
        sides = sides[:, sites]
        censored = sides != 0
        side = sides[censored]
        limits = filled[censored]
        # Every round takes the same quantiles, so that the rounds settle.
        shares = np.random.default_rng(0).permutation(np.arange(0.5, len(side))) / len(side)
        normal = censored_normal(filled, sides, design, len(filled)).at(censored)
        draws = normal.at_normal_scores(truncated(normal.normal_scores(limits), side, shares))
        for _ in range(_EM_ROUNDS):
            filled[censored] = limits + side * np.maximum(side * (draws - limits), 0)
            theta[sites] = estimate(filled)
            law = Parameters(**GEV.of(theta[sites], design).at(censored).parameters)
            below = gumbel_to_uniform(law.score(limits)).clip(_LEAST_CHANCE, 1 - _LEAST_CHANCE)
            chances = np.where(side < 0, shares * below, 1 - shares * (1 - below))
            draws = law.value(uniform_to_gumbel(chances))
    return GEV.of(theta, design)
