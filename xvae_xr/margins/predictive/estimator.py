"""Fitting the predictive margins: the long sites first, then ever shorter ones given those.

That order factors the likelihood of a ragged record (Anderson 1957). Each round of a fit is one
Newton step, followed by the normal update from the site's prior. A short site is also regressed on
its neighbours' residuals over the steps that they share, and so learns whether its years were warm.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xvae_xr._util import VALUES_IN_CACHE, Array, one_thread
from xvae_xr._util.parallel import in_workers
from xvae_xr._util.pieces import in_pieces
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.margins.gev.likelihood import times
from xvae_xr.margins.predictive.design import MEAN, SPREAD
from xvae_xr.margins.predictive.equations import Equations, Regression, outer, starting_coefficients
from xvae_xr.margins.predictive.priors import (
    BETWEEN,
    FLAT,
    TINY,
    Hyperparameters,
    normal_gain,
    pooling_units,
    prior_variance,
)

LONG = 0.75  # share of the longest site's length from which a site needs no neighbours
NEIGHBOURS = 8  # the cells around one of a grid
_SETTLED = 0.3  # a step in standard errors, after which the next is negligible
_MOST_ROUNDS = 12
_LONGEST_STEP = 0.5  # in the log spread or a ratio, beyond which the equations are far from linear
_SAMPLE = 256  # sites behind the hyperparameters
_BATCHES_AT_ONCE = 256  # so that few copies of the values are held
_MOST_EXPLAINED = 0.999  # share of a site's variance, so that even a copy of a site keeps an error
_NEGLIGIBLE = 1e-10  # a standardised variance or a weight, which stands in for zero


class SiteFits(NamedTuple):
    """Each site's normal posterior, apart from the error that it shares with the whole network."""

    estimate: Array  # (site, term)
    root: Array  # (site, entry), the lower triangle of the covariance's Cholesky factor
    patterns: Array  # (site, pattern), whose products are the correlations of the sites' errors
    anchor: Array  # (site, term), by how much the level falls with each term's shared error
    correlation: Array  # (site,) with its neighbours; NaN for a long site

    def take(self, sites: Array | slice) -> "SiteFits":
        """Return the fits of these sites."""
        return SiteFits(*(x[sites] for x in self))

    @property
    def lower(self) -> Array:
        """Unpack the Cholesky factors, as (site, term, term)."""
        sites, terms = self.estimate.shape
        lower = np.zeros((sites, terms, terms), self.root.dtype)
        lower[:, np.tri(terms, dtype=bool)] = self.root
        return lower

    def widen(self, sites: Array, errors: Array) -> None:
        """Add the outer product of each of (site, term) `errors` to that site's covariance."""
        lower = self.take(sites).lower.astype(float)
        self.root[sites] = _packed(np.linalg.cholesky(lower @ lower.mT + outer(errors)))


class Posterior(NamedTuple):
    """The fields of `SiteFits` before they are packed, for coefficients divided by `size`."""

    size: Array  # (site, term)
    estimate: Array
    covariance: Array  # (site, term, term)
    patterns: Array  # not yet of unit length
    anchor: Array
    correlation: Array

    def in_data_units(self) -> SiteFits:
        """Multiply by the sizes, and factor and pack the covariances."""
        size, estimate, covariance, patterns, anchor, correlation = self
        root = _packed(size[..., None] * cholesky(covariance))
        anchor = anchor * size[:, :1] / size
        return SiteFits(size * estimate, root, _normalised(patterns), anchor, correlation)


class _Batch(NamedTuple):
    """Some sites that are fitted together, with the longer sites near them if they are short."""

    values: Array  # (step, site)
    covariates: Array  # (site, covariate)
    near: tuple["_Batch", SiteFits, Array] | None = None  # with each site's (site, rank) neighbours


@one_thread()
def fit_sites(
    values: Array, points: Array, covariates: Array, lengths: Array, spec: Regression
) -> tuple[Hyperparameters, SiteFits]:
    """Fit the hyperparameters and every site to (step, site) values.

    The sites are taken in tiers of their `lengths`, each tier half as long as the last. A site's
    neighbours are the nearest of the earlier tiers, by their (site, axis) `points`. The sites'
    `covariates` are standardised.
    """
    tiers = np.ceil(np.log2(LONG * lengths.max() / lengths)).clip(0)
    long = np.flatnonzero(tiers == 0)
    sample = long[even_sample(points[long], _SAMPLE)]
    covariates = covariates - covariates[sample].mean(axis=0)

    def alone(sites: Array) -> _Batch:
        return _Batch(values[:, sites], covariates[sites])

    def with_neighbours(sites: Array) -> _Batch:
        nearest = longer[tree.query(points[sites], 1 + np.arange(min(NEIGHBOURS, len(longer))))[1]]
        known, numbers = np.unique(nearest, return_inverse=True)
        return alone(sites)._replace(near=(alone(known), fits.take(known), numbers))

    hyper, sample_fits = _fit_batch(spec, None, alone(sample))
    fits = SiteFits(*(np.zeros((len(tiers), *x.shape[1:]), np.float32) for x in sample_fits))
    fits = fits._replace(estimate=fits.estimate.astype(float))
    _put(fits, sample, sample_fits)
    for tier in np.unique(tiers):
        longer = np.flatnonzero(tiers < tier)
        tree = KDTree(points[longer])
        waiting = np.setdiff1d(np.flatnonzero(tiers == tier), sample)
        size = max(NEIGHBOURS, VALUES_IN_CACHE // len(values))
        for group in in_pieces(in_pieces(waiting, size), _BATCHES_AT_ONCE):
            prepare = with_neighbours if tier else alone
            fitted = in_workers(partial(_fit_batch, spec, hyper), group, prepare)
            for sites, (_, batch_fits) in zip(group, fitted, strict=True):
                _put(fits, sites, batch_fits)
    return hyper, fits


def _fit_batch(
    spec: Regression, known: Hyperparameters | None, batch: _Batch
) -> tuple[Hyperparameters, SiteFits]:
    """Linearise the equations and update the coefficients in turn, until those settle.

    With `known` hyperparameters each site stops by itself. With None, they are estimated from the
    batch in each round, and all sites go on together.
    """
    of_shape = spec.design.terms.moment > MEAN
    values = np.ascontiguousarray(batch.values.T, float)
    coefficients = starting_coefficients(values, spec)
    if known:  # the equations are linearised where the network's were
        borrowed = of_shape.copy()
        borrowed[SPREAD] = False
        coefficients[:, borrowed] = known.centre[borrowed]
    if batch.near:
        longer, near_fits, nearest = batch.near
        near = Equations(np.ascontiguousarray(longer.values.T, float), spec, near_fits.estimate)
        apart = batch.covariates[:, None] - longer.covariates[nearest]
    active = np.arange(len(values))
    covariance = None
    for number in range(_MOST_ROUNDS):
        equations = Equations(values[active], spec, coefficients)
        hyper = known or Hyperparameters.of(equations, batch.covariates)
        if covariance is not None:
            equations.restore_spread(hyper.weights, covariance)
        if batch.near:
            update = _given_neighbours(
                equations, hyper, near, near_fits, nearest[active], apart[active]
            )
        else:
            update = _given_network(equations, hyper, batch.covariates[active])
        covariance = (hyper.covariance + update.covariance) * outer(update.size)
        step = update.size * update.estimate - coefficients
        going = np.any(step**2 >= _SETTLED**2 * np.linalg.diagonal(covariance), axis=1)
        longest = np.abs(step[:, of_shape]).max(axis=1, keepdims=True)
        coefficients = coefficients + step / np.maximum(1, longest / _LONGEST_STEP)
        update.estimate[:] = coefficients / update.size
        if number == 0:  # every site gets a second round, which restores its spread
            posterior = update
            continue
        _put(posterior, active, update)
        if not going.any():
            break
        going |= known is None
        active = active[going]
        coefficients = coefficients[going]
        covariance = covariance[going]
    return hyper, posterior.in_data_units()


def _given_network(equations: Equations, hyper: Hyperparameters, covariates: Array) -> Posterior:
    """Update long sites, shrinking each one's departure from the network's regression."""
    solution = equations.solve(hyper.weights)
    level_errors = solution.unit_errors[..., MEAN] - hyper.shared_errors
    # Regions differ in their low-frequency variability, so each site has its own share of it.
    share = np.sum(level_errors**2, axis=1, keepdims=True) / max(hyper.site_power, _NEGLIGIBLE)
    error = solution.covariance(
        hyper.site_inflation * np.where(equations.terms.slow_mean, share, 1)
    )
    unit = pooling_units(equations, hyper.spread)
    gain = normal_gain(hyper.between * unit**2, error)
    expected = covariates @ hyper.slopes
    gap = solution.estimate - unit * (hyper.average + expected)
    estimate = unit * (hyper.centre + expected) + times(gain, gap)
    estimate[:, MEAN] -= np.vecdot(solution.anchor, unit * (hyper.centre - hyper.average))
    return Posterior(
        equations.size,
        estimate,
        gain @ error,
        level_errors @ hyper.directions,
        solution.anchor,
        np.full(len(estimate), np.nan),
    )


def _given_neighbours(
    equations: Equations,
    hyper: Hyperparameters,
    near: Equations,
    near_fits: SiteFits,
    nearest: Array,
    apart: Array,
) -> Posterior:
    """Update short sites, given the residuals and the coefficients of their longer neighbours.

    `nearest` numbers each site's neighbours within `near` and `near_fits`, as (site, rank).
    `apart` is by how much its covariates exceed theirs, as (site, rank, covariate).
    """
    terms = equations.terms
    shares, slopes, correlations = _remove_shared_weather(equations, near, nearest)
    solution = equations.solve(hyper.weights / outer(np.sqrt(1 - correlations**2)))
    error = solution.covariance(hyper.shared_inflation + hyper.site_inflation)

    def blended(values: Array) -> Array:
        return np.einsum("sn,sn...->s...", shares, values[nearest])

    unit = pooling_units(equations, hyper.spread)
    centre = unit * blended(near_fits.estimate / near.size / pooling_units(near, hyper.spread))
    centre += unit * (np.einsum("sn,snc->sc", shares, apart) @ hyper.slopes)
    gap = solution.estimate - centre
    # A short site's season and shape may differ by more than the long sites' do, but not its trend.
    least = np.where(terms.covariate, 0, BETWEEN * terms.scale) ** 2
    # Sites whose weather is alike are taken to be alike in their climate too.
    usual = np.maximum(hyper.between, least) * unit**2 * 2 * (1 - correlations[:, :1])
    # A few years' drift is no evidence of a trend, however steady it is. So the other terms are
    # judged with the trends held to their prior, or a season would pass for a trend in it.
    flat = (FLAT * unit) ** 2
    gain = normal_gain(np.where(terms.covariate, usual, flat), error)
    noise = np.linalg.diagonal(gain @ error)
    adapted = prior_variance(times(gain, gap)[None], noise, np.sqrt(usual), terms)
    prior = np.where(terms.covariate, usual, adapted)
    prior[:, MEAN] = flat[:, MEAN]
    gain = normal_gain(prior, error)
    covariance = gain @ error

    # The neighbours' errors come in through the prior and through their residuals.
    transfer = np.eye(len(terms.part)) + gain * (slopes[:, None, terms.moment] - 1)
    passed_root = transfer @ blended(near_fits.lower / near.size[..., None])
    passed = passed_root @ passed_root.mT
    patterns = _normalised(solution.unit_errors[..., MEAN] @ hyper.directions)
    patterns *= np.sqrt(covariance[:, :1, MEAN])
    patterns += np.sqrt(passed[:, :1, MEAN]) * blended(near_fits.patterns)
    near_anchor = blended(near_fits.anchor * near.size / near.size[:, :1])
    return Posterior(
        equations.size,
        centre + times(gain, gap),
        covariance + passed,
        patterns,
        solution.anchor + slopes[:, :1] * (near_anchor - solution.anchor),
        correlations[:, MEAN],
    )


def _remove_shared_weather(
    equations: Equations, near: Equations, nearest: Array
) -> tuple[Array, Array, Array]:
    """Subtract from each site's working responses their regression on a blend of its neighbours'.

    Returns the (site, rank) shares in the blend, and the (site, moment) slopes and correlations.
    """
    responses = equations.responses
    near_responses = near.responses[:, nearest]
    near_present = near.present[nearest]
    overlap = equations.present[:, None] & near_present
    _, alike = _regression(responses[MEAN, :, None], near_responses[MEAN], overlap)
    shares = (alike**2 / (1 - alike**2)) ** 2 + _NEGLIGIBLE  # the squared signal-to-noise ratio
    shares /= shares.sum(axis=1, keepdims=True)
    cover = np.einsum("sn,snt->st", shares, near_present)
    blend = np.einsum("sn,msnt->mst", shares, near_responses) / np.sqrt(cover + _NEGLIGIBLE)
    slopes, correlations = _regression(responses, blend, equations.present)
    responses -= slopes[..., None] * blend * equations.present
    return shares, slopes.T, correlations.T


def _regression(response: Array, predictor: Array, present: Array) -> tuple[Array, Array]:
    """Return the slope and correlation of a regression along the last axis, or 0 if negative.

    Only the `present` steps count. Both come from the adjusted R², which discounts what so few
    steps would show by chance.
    """
    count = present.sum(axis=-1).clip(3)
    y, x = (
        present * (z - (np.vecdot(z, present) / count)[..., None]) for z in (response, predictor)
    )
    xx = np.vecdot(x, x) + _NEGLIGIBLE
    yy = np.vecdot(y, y) + _NEGLIGIBLE
    explained = np.vecdot(x, y).clip(0) ** 2 / (xx * yy)
    adjusted = np.clip(explained - (1 - explained) / (count - 2), 0, _MOST_EXPLAINED)
    return np.sqrt(adjusted * yy / xx), np.sqrt(adjusted)


def cholesky(covariance: Array) -> Array:
    """Return the lower Cholesky factors of standardised covariances, which may be singular."""
    return np.linalg.cholesky(covariance + _NEGLIGIBLE * np.eye(covariance.shape[-1]))


def _put(wholes: tuple[Array, ...], sites: Array, parts: tuple[Array, ...]) -> None:
    """Overwrite these sites' rows of each array with the matching part."""
    for whole, part in zip(wholes, parts, strict=True):
        whole[sites] = part


def _packed(lower: Array) -> Array:
    """Return the lower triangles of (site, term, term) matrices, as (site, entry) in float32."""
    return lower[:, np.tri(lower.shape[1], dtype=bool)].astype(np.float32)


def _normalised(rows: Array) -> Array:
    """Scale each row to unit length, leaving a row of zeros as it is."""
    return rows / (np.linalg.norm(rows, axis=1, keepdims=True) + TINY)
