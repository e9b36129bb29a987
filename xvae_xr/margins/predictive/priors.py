"""The hierarchy of priors, and the normal update that every level of it makes.

The network's mean coefficients are centred on no season, no trend and a usual shape. A long site
is centred on the network, and a short one on its neighbours. Variances come from empirical Bayes.
"""

from dataclasses import dataclass

import numpy as np

from xvae_xr._util import Array
from xvae_xr.margins.predictive.design import MEAN, SPREAD, Terms
from xvae_xr.margins.predictive.equations import Equations, moment_weights
from xvae_xr.margins.predictive.errors import inflation

FLAT = 1e3  # spreads, a standard deviation that makes a prior as good as flat
BETWEEN = 0.3  # how much sites usually differ in a term, as a share of its prior's scale
_PATTERNS = 48  # kept of the errors' correlation in space, which has one for each year
_LOG_SCALES = np.linspace(-5, 8, 53)  # of a prior, over its usual one


@dataclass(frozen=True)
class Network:
    """What the long sites have in common. Terms of the mean are in each site's `unit`."""

    weights: Array  # (1, moment, moment), the inverse covariance of the working responses
    spread: float  # that of a typical site, or 0 if sites are compared in their own spreads
    seen: Array  # (term,) the mean of the sites' own estimates
    centre: Array  # (term,) and its posterior mean
    covariance: Array  # (term, term) of the error that all sites share
    between: Array  # (term,) the variance of the sites' true coefficients
    shared: Array  # (term,) the inflation of the variance that is common to the sites
    own: Array  # (term,) and of the rest
    series: Array  # (unit,) the common part of the level's sums
    power: float  # the mean square of the rest of them
    directions: Array  # (unit, pattern)

    @classmethod
    def of(cls, equations: Equations) -> "Network":
        """Estimate the hyperparameters from the equations of a sample of the long sites."""
        steps = equations.steps
        terms = equations.steps.design.terms
        size = equations.size
        weights = moment_weights(
            steps.family, np.median(equations.theta[:, 2 : 2 + len(steps.ratios)], 0)
        )
        solution = equations.solved(weights)
        sums = equations.sums(weights) @ solution.root  # what each term adds, in standard errors
        common = sums.mean(axis=0)
        contrasts = sums - sums.mean(axis=0)
        shared = inflation(common[None], steps)
        own = inflation(contrasts, steps)

        spread = 0.0 if steps.design.scaled else float(np.median(size[:, MEAN]))
        unit = units(equations, spread)
        precision = unit**2 / np.sum(solution.root**2, axis=2)
        seen = np.average(solution.estimate / unit, axis=0, weights=precision)
        # Sites that err together count as fewer, by Satterthwaite's rule.
        gram = contrasts.transpose(2, 0, 1) @ contrasts.transpose(2, 1, 0)
        count = np.einsum("juu->j", gram) ** 2 / (np.sum(gram**2, axis=(1, 2)) + 1e-300)
        noise = diagonal(solution.covariance(own)) / unit**2
        gaps = solution.estimate / unit - seen
        between = prior_variance(gaps[None], noise[None], count, BETWEEN * terms.scale, terms)[0]
        between[MEAN] = FLAT**2

        # The shared error of the level is that of each site's mean over its own steps.
        root = np.average(
            solution.root / size[..., None], 0, precision[..., None] + 0 * solution.root
        )
        root[MEAN, 1:] = 0
        error = root * shared @ root.T
        usual = 0 * seen
        usual[: 2 + len(steps.ratios)] = [*seen[:2], *steps.ratios]
        gap = (seen - usual)[None, None]
        one = np.ones(len(seen))
        prior = prior_variance(gap, diagonal(error)[None, None], one, terms.scale, terms)[0]
        prior = np.where(terms.adaptive, prior, terms.scale**2)
        prior[[MEAN, SPREAD]] = FLAT**2
        gain = gain_of(prior, error)
        rest = contrasts[..., MEAN]
        # Directions that the long sites leave free are random, so that short ones can use them.
        spare = 1e-6 * np.random.default_rng(0).standard_normal((_PATTERNS, rest.shape[1]))
        directions = np.linalg.svd(np.vstack([rest, spare]), full_matrices=False).Vh[:_PATTERNS].T
        power = float(np.mean(np.sum(rest**2, axis=1)))
        centre = usual + gain @ (seen - usual)
        return cls(
            weights, spread, seen, centre, gain @ error, between, shared, own, common[:, MEAN],
            power, directions,
        )  # fmt: skip


def units(equations: Equations, spread: float) -> Array:
    """Give the (site, term) units in which sites are taken to be alike."""
    mean = equations.steps.design.terms.part == MEAN
    return np.where(mean, spread or equations.size, equations.size)


def gain_of(prior: Array, error: Array) -> Array:
    """Give the matrix that takes an estimate's gap from its prior mean to the posterior's gap.

    The prior has these (..., term) variances, and the estimate this covariance. The posterior's
    covariance is the gain times that.
    """
    root = np.sqrt(prior)
    relative = error / (root[..., :, None] * root[..., None, :])
    inverse = np.linalg.inv(relative + np.eye(prior.shape[-1]))
    return np.asarray(inverse * root[..., :, None] / root[..., None, :])


def prior_variance(gaps: Array, noise: Array, count: Array, scale: Array, terms: Terms) -> Array:
    """Estimate the (any, term) variance of the true values behind (any, site, term) `gaps`.

    The gaps have the variances `noise`, and are worth `count` independent ones. The standard
    deviation has a half-Cauchy prior of this `scale` (Gelman 2006), so it stays near zero until the
    data show more, and then follows them. The estimate is its posterior's geometric mean.
    """
    scale = np.atleast_2d(scale)
    together = terms.group[:, None] == terms.group
    total = noise[..., None] + (scale[:, None, :, None] * np.exp(_LOG_SCALES)) ** 2
    fit = -np.mean(np.log(total) + gaps[..., None] ** 2 / total, axis=1) * count[:, None] / 2
    log_share = together @ fit - np.log(np.cosh(_LOG_SCALES))
    share = np.exp(log_share - log_share.max(axis=-1, keepdims=True))
    return np.asarray(scale**2 * np.exp(2 * share @ _LOG_SCALES / share.sum(axis=-1)))


def diagonal(matrices: Array) -> Array:
    """Give the diagonals of (..., term, term) matrices."""
    return np.diagonal(matrices, axis1=-2, axis2=-1)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each site's matrix by its vector."""
    return np.asarray((matrices @ vectors[..., None])[..., 0])
