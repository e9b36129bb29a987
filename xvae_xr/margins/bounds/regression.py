"""Each site's law from values of which some are censored, so that those can be drawn."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr.margins.bounds.support import past_the_limit, truncated
from xvae_xr.margins.gev.law import SHAPE_RANGE, l_moment_fit
from xvae_xr.margins.laws.base import LocationScale
from xvae_xr.margins.laws.gev import GEV

_STEPS, _SETTLED = 25, 0.01  # of Fisher scoring, and the change in a term that ends it
# The standard deviations of a term of the mean, in the site's own, and of the log spread. They
# keep a season that is always censored near the others.
_PRIOR = 3.0, 0.3
_ROUNDS = 12  # each halves the GEV's bias, where a fifth of the values are censored


def tobit(values: Array, sides: Array, design: Array) -> Array:
    """Fit a censored normal regression (Tobin 1958) to (step, site) values, held at their limits.

    The result is the (2, site, term) coefficients of the mean and of the log spread.
    """
    present = np.isfinite(values)
    centre, unit = (f(values, axis=0) for f in (np.nanmean, np.nanstd))
    unit = np.maximum(unit, 1e-30)
    terms = design.shape[1]
    values = np.nan_to_num((values - centre) / unit).astype(np.float32)
    design = design.astype(np.float32)
    where, side = (sides != 0, sides[sides != 0])
    outer = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
    penalty = np.repeat(np.power(_PRIOR, -2.0), terms) * (np.arange(2 * terms) % terms > 0) + 1e-3
    theta = np.zeros((values.shape[1], 2 * terms), np.float32)
    for _ in range(_STEPS):
        inverse = np.exp(-(design @ theta[:, terms:].T))
        z = (values - design @ theta[:, :terms].T) * inverse
        # The slope and the curvature of each value's log-likelihood, by its score.
        slope = z.copy()
        curvature = np.ones_like(z)
        own = z[where].clip(-12, 12)
        slope[where] = past_the_limit(own, side)
        curvature[where] = slope[where] * (slope[where] - own)
        slope = slope * present
        curvature = curvature * present
        gradient = np.c_[(slope * inverse).T @ design, (slope * z - (present & ~where)).T @ design]
        blocks = (
            curvature * inverse**2,
            curvature * inverse * z,
            curvature * z**2 + (present & ~where),
        )
        mean, cross, spread = ((x.T @ outer).reshape(-1, terms, terms) for x in blocks)
        information = np.block([[mean, cross], [cross, spread]]) + np.diag(penalty)
        step = np.linalg.solve(information, (gradient - penalty * theta)[..., None])[..., 0]
        theta += step / np.maximum(1, 2 * np.abs(step[:, terms:]).max(axis=1, keepdims=True))
        if np.abs(step).max() < _SETTLED:
            break
    found = np.array([theta[:, :terms] * unit[:, None], theta[:, terms:]], float)
    found[:, :, 0] += [centre, np.log(unit)]
    return found


def censored_gev(values: Array, sides: Array, design: Array) -> LocationScale:
    """Fit the GEV likewise, by drawing the censored values and taking L-moments in turn."""

    def fitted(filled: Array) -> Array:
        theta = l_moment_fit(filled.T, design)
        theta[:, -1] = theta[:, -1].clip(SHAPE_RANGE[0] / 2, None)
        return theta

    theta = np.empty((values.shape[1], 2 * design.shape[1] + 1))
    some = sides.any(axis=0)
    if not some.all():
        theta[~some] = fitted(values[:, ~some].astype(float))
    if not some.any():
        return GEV.of(theta, design)
    filled = values[:, some].astype(float)
    sides = sides[:, some]
    where = sides != 0
    side = sides[sides != 0]
    shares = np.random.default_rng(0).permutation(np.arange(0.5, len(side))) / len(side)
    mean, log_spread = (x[where] for x in design @ tobit(filled, sides, design).swapaxes(1, 2))
    limits = filled[where]
    spread = np.exp(log_spread)
    filled[where] = mean + spread * truncated((limits - mean) / spread, side, shares)
    for _ in range(_ROUNDS):
        theta[some] = fitted(filled)
        own = GEV.of(theta[some], design).at(where)
        found = own.at_normal_scores(truncated(own.normal_scores(limits), side, shares))
        filled[where] = limits + side * np.maximum(side * (found - limits), 0)
    return GEV.of(theta, design)
