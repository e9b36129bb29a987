"""The hyperparameters: the priors' means and variances, and how dependence inflates the errors.

The network's mean coefficients are centred on no season, no trend and a usual shape. A long site
is centred on the network, and a short one on its neighbours, each with a regression on any
covariates of the sites. Variances come from empirical Bayes.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import orth
from scipy.special import ndtri, softmax

from xvae_xr._util import Array
from xvae_xr.diagnostics.autocorrelation import allow
from xvae_xr.margins.predictive.constraint import record_weight
from xvae_xr.margins.predictive.design import MEAN, Terms
from xvae_xr.margins.predictive.equations import Equations, Regression, group_sums, inverse_root

FLAT = 1e3  # spreads, a standard deviation that makes a prior as good as flat
BETWEEN = 0.3  # how much sites usually differ in a term, as a share of its prior's scale
TINY = 1e-300  # keeps 0 / 0 at 0
_FAINT = 1e-6  # a singular value, relative to the largest, that counts as zero
_PATTERNS = 48  # kept of the errors' correlation in space, which has one for each year
_LOG_SCALES = np.linspace(-5, 8, 53)  # a grid for a prior's standard deviation, over its scale
_QUANTILES = 500  # that stand for a law of one ratio; more ratios reach further into its tails
_LEVEL = 0.9  # at which normal errors match the mixture's interval, whose tails are heavier
_AUTOREGRESSIONS = 8  # sites whose autoregression is fitted; the others share the result


class Hyperparameters(NamedTuple):
    """What the long sites have in common. Coefficients are in the units of `pooling_units`."""

    weights: Array  # (moment, moment) the inverse covariance of the working responses
    spread: float | None  # of a typical site, unless each site is compared in its own spreads
    average: Array  # (term,) the precision-weighted mean of the sites' estimates
    centre: Array  # (term,) the posterior mean of that average
    covariance: Array  # (term, term) of the error that all sites share
    slopes: Array  # (covariate, term) of the sites' coefficients on their covariates
    between: Array  # (term,) the variance of the sites' true coefficients about that regression
    shared_inflation: Array  # (term,) the variance ratio of the errors' common part
    site_inflation: Array  # (term,) the variance ratio of the rest of a site's errors
    shared_errors: Array  # (unit,) the common part of the level's errors
    site_power: float  # the mean over the sites of the sum of squares of the rest
    directions: Array  # (unit, pattern) the principal axes of that rest
    # (3, term) in the data's units: the average, its standard error, and its weight in the centre
    of_record: Array

    @classmethod
    def of(cls, equations: Equations, covariates: Array) -> "Hyperparameters":
        """Estimate the hyperparameters from a sample of long sites and their centred covariates."""
        spec = equations.spec
        terms = equations.terms
        weights = _moment_weights(equations)
        solution = equations.solve(weights, leading=None)
        shared_errors = solution.unit_errors.mean(axis=0)
        site_errors = solution.unit_errors - shared_errors
        shared_inflation = _inflation(shared_errors[None], spec)
        site_inflation = _inflation(site_errors, spec)

        spread = None if spec.design.scaled else np.median(equations.size[:, MEAN])
        unit = pooling_units(equations, spread)
        estimates = solution.estimate / unit
        shares = unit**2 / np.sum(solution.root**2, axis=2)
        shares /= shares.sum(axis=0)
        average = np.sum(shares * estimates, axis=0)
        # Sites that err together count as fewer, by Satterthwaite's (1946) rule.
        gram = site_errors.T @ site_errors.T.mT
        count = np.linalg.trace(gram) ** 2 / (np.sum(gram**2, axis=(1, 2)) + TINY)
        noise = np.linalg.diagonal(solution.covariance(site_inflation)) / unit**2
        size = np.where(terms.part == MEAN, spread or 1, 1)
        scale = terms.scale.copy()
        if models := spec.models:
            scale[models.terms] = np.sqrt(models.shared + TINY) / size[models.terms]
        slopes, residuals = _regress(covariates, estimates - average, scale, terms)
        between = prior_variance(residuals, noise, BETWEEN * scale, terms, count[:, None])
        between[MEAN] = FLAT**2

        # The shared error of the level is that of each site's mean over its own steps.
        root = np.einsum("sj,sjk->jk", shares, solution.root)
        root[MEAN, 1:] = 0
        error = root * shared_inflation @ root.T
        gap = average - spec.usual
        gap[:2] = 0  # the levels of the mean and the spread have flat priors
        adapted = prior_variance(gap[None], error.diagonal(), terms.scale, terms)
        prior = np.where(terms.adaptive, adapted, terms.scale**2)
        prior[:2] = FLAT**2
        doubt = np.zeros_like(prior)  # the variance that comes of not knowing the record's weight
        if models:
            some = models.terms
            between[some] = np.maximum(between[some], models.between / size[some] ** 2)
            weight, variance = record_weight(gap[some], error[some, some], scale[some] ** 2)
            prior[some] = error[some, some] * weight / (1 - weight)
            doubt[some] = variance * gap[some] ** 2
        gain = normal_gain(prior, error)

        level_errors = site_errors[..., MEAN]
        # Directions that the long sites leave free are random, so that short ones can use them.
        spare = _FAINT * np.random.default_rng(0).standard_normal((_PATTERNS, len(spec.dates)))
        axes = np.linalg.svd(np.vstack([level_errors, spare]), full_matrices=False).Vh
        return cls(
            weights,
            spread,
            average,
            average - gap + gain @ gap,
            gain @ error + np.diag(doubt),
            slopes,
            between,
            shared_inflation,
            site_inflation,
            shared_errors[:, MEAN],
            np.sum(level_errors**2) / len(level_errors),
            axes[:_PATTERNS].T,
            np.array([average * size, np.sqrt(error.diagonal()) * size, gain.diagonal()]),
        )


def pooling_units(equations: Equations, spread: float | None) -> Array:
    """Return the (site, term) units in which sites are taken to be alike, over the terms' sizes.

    The unit of the mean's terms is one `spread` for all sites, or with None each site's spread.
    """
    size = equations.size
    return np.where(equations.terms.part == MEAN, spread or size, 1) / size


def normal_gain(prior: Array, error: Array) -> Array:
    """Return the gain K = P (P + E)⁻¹ of a normal update, for a diagonal prior covariance P.

    `prior` holds the (..., term) variances, and `error` is the estimate's covariance E. The
    posterior has the mean centre + K (estimate − centre), and the covariance K E.
    """
    root = inverse_root(error + prior[..., None] * np.eye(prior.shape[-1]))
    return prior[..., None] * root @ root.mT


def prior_variance(
    gaps: Array, noise: Array, scale: Array, terms: Terms, count: Array | int = 1
) -> Array:
    """Estimate τ², as (..., term), from (site, ..., term) `gaps` that are N(0, τ² + `noise`).

    The sites are worth `count` independent ones. τ has a half-Cauchy prior of this `scale` (Gelman
    2006), so it stays near zero until the data show more, and then follows them. The estimate is
    the posterior's geometric mean, and is common to the terms of a group.
    """
    variance = noise[..., None] + (scale[..., None] * np.exp(_LOG_SCALES)) ** 2
    log_likelihood = -np.mean(np.log(variance) + gaps[..., None] ** 2 / variance, axis=0) / 2
    together = terms.group[:, None] == terms.group
    posterior = softmax(together @ (count * log_likelihood) - np.log(np.cosh(_LOG_SCALES)), axis=-1)
    return scale**2 * np.exp(2 * posterior @ _LOG_SCALES)


def _regress(
    covariates: Array, departures: Array, scale: Array, terms: Terms
) -> tuple[Array, Array]:
    """Regress (site, term) departures on centred covariates, and return slopes and residuals.

    The slopes are shrunk, under priors in proportion to the terms' `scale`.
    """
    inverse = np.linalg.pinv(covariates)
    slopes = inverse @ departures
    freedom = max(len(covariates) - 1 - len(slopes), 1)
    scatter = np.sum((departures - covariates @ slopes) ** 2, axis=0) / freedom
    noise = np.outer(np.vecdot(inverse, inverse), scatter)
    prior = prior_variance(slopes[None], noise, BETWEEN * scale, terms)
    slopes *= prior / (prior + noise)
    return slopes, departures - covariates @ slopes


def _moment_weights(equations: Equations) -> Array:
    """Return the inverse covariance of the working responses, under the sites' median ratios."""
    family = equations.spec.family
    ratios = list(np.median(equations.coefficients, axis=0)[2 : len(equations.responses), None])
    count = _QUANTILES * max(len(ratios), 1) ** 2
    scores = ndtri((np.arange(count) + 0.5) / count)
    responses = family.influence(family.standard(ratios).at_normal_scores(scores[None]), ratios)
    return np.linalg.inv(np.cov(responses[:, 0]))


def _inflation(errors: Array, spec: Regression) -> Array:
    """Return each term's error variance over its variance under independent steps.

    The squares of the (site, unit, term) `errors` sum to the cluster-robust variance (Liang and
    Zeger 1986), which takes the years as independent. For the levels and the trends, the years
    follow a first-order autoregression instead, which is the model's low-frequency variability.
    """
    terms = spec.design.terms
    counts = np.bincount(spec.units)
    runs = np.bincount(spec.dates)[spec.dates, None]
    if runs.max() > 1:  # what independent runs share is forced, and is no sampling error
        on_date = spec.dates[:, None] == np.unique(spec.dates)
        apart = errors - on_date / runs @ (on_date.T @ errors)
        errors = np.where(runs > 1, apart * np.sqrt(runs / np.maximum(runs - 1, 1)), errors)
    errors = errors - errors.mean(axis=1, keepdims=True) * terms.seasonal
    column_sums = group_sums(spec.matrix, spec.units)
    between = np.zeros_like(terms.scale)
    for moment in np.unique(terms.moment):
        slow = (terms.moment == moment) & ~terms.seasonal
        means = errors[..., moment] / counts
        between[slow] = _between_years(means, column_sums[:, slow], counts)
        errors[..., slow] -= means[..., None] * column_sums[:, slow]
    within = np.sum(errors**2, axis=(0, 1)) / len(errors) * spec.years / (spec.years - 1)
    return between + (np.bincount(terms.group, within) / np.bincount(terms.group))[terms.group]


def _between_years(means: Array, weights: Array, counts: Array) -> Array:
    """Return the variance of Σ weight × mean for each column of (unit, term) `weights`.

    The (site, unit) `means`, each of `counts` steps, follow a first-order autoregression about
    their level and trends. The variance is averaged over the sites.
    """
    basis = orth(weights / counts[:, None], _FAINT)
    power = np.sum((means - means @ basis @ basis.T) ** 2, axis=1)
    some = slice(None, None, -(-len(means) // _AUTOREGRESSIONS))
    half_widths = [[allow(x, w, basis, _LEVEL).half for w in weights.T] for x in means[some]]
    variances = np.square(half_widths / ndtri((1 + _LEVEL) / 2))
    return variances.sum(axis=0) * power.mean() / (power[some].sum() + TINY)
