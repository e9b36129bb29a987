"""Fitting the predictive margins: the long sites first, then ever shorter ones given those.

That order factors the likelihood of a ragged record (Anderson 1957). A short site is regressed on
its neighbours' residuals over the steps that they share, and so learns if its years were warm.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xvae_xr._util import Array, one_thread
from xvae_xr._util.workers import in_workers
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.margins.laws import Family
from xvae_xr.margins.predictive import priors
from xvae_xr.margins.predictive.design import MEAN
from xvae_xr.margins.predictive.equations import Equations, Steps, start
from xvae_xr.margins.predictive.priors import Network, diagonal, inflated, times

LONG = 0.75  # share of the longest site's values from which a site needs no neighbours
NEIGHBOURS = 8  # the cells around one of a grid
_ROUNDS = 4  # of Newton's method, after which the coefficients move by a tenth of their error
_SAMPLE = 256  # sites behind the hyperparameters
_VALUES_AT_ONCE = 2**17


class SiteFits(NamedTuple):
    """Each site's posterior, apart from the error that it shares with the whole network."""

    estimate: Array  # (site, term)
    root: Array  # (site, entry), the lower triangle of the covariance's Cholesky factor
    patterns: Array  # (site, pattern), whose products are the correlations of the sites' errors
    correlation: Array  # (site,) with its neighbours; NaN for a long site

    def take(self, sites: Array | slice) -> "SiteFits":
        """Keep these sites alone."""
        return SiteFits(*(x[sites] for x in self))

    @property
    def lower(self) -> Array:
        """Unpack the roots, as (site, term, term)."""
        terms = self.estimate.shape[1]
        lower = np.zeros((len(self.root), terms, terms), self.root.dtype)
        lower[:, *np.tril_indices(terms)] = self.root
        return lower


class _Neighbours(NamedTuple):
    """The longer sites near a batch of short ones."""

    values: Array  # (neighbour, step)
    fits: SiteFits
    of_site: Array  # (site, candidate) numbers of neighbours


@one_thread()
def fit_sites(
    values: Array, points: Array, steps: Steps, family: type[Family]
) -> tuple[Network, SiteFits]:
    """Fit (step, site) values, whose law is of this `family`."""
    count = np.isfinite(values).sum(axis=0)
    tier = np.ceil(np.log2(LONG * count.max() / count)).clip(0)  # each is half as long as the last
    long = np.flatnonzero(tier == 0)
    network = _network(values[:, long[even_sample(points[long], _SAMPLE)]].T, steps, family)
    terms, batch = steps.matrix.shape[1], max(NEIGHBOURS, _VALUES_AT_ONCE // len(values))
    widths = (terms * (terms + 1) // 2,), network.directions.shape[1:], ()
    fits = SiteFits(
        np.empty((len(count), terms)), *(np.empty((len(count), *x), np.float32) for x in widths)
    )

    def job(sites: Array, near: Array | None) -> tuple[Array, _Neighbours | None]:
        if near is None:
            return values[:, sites].T, None
        known, of_site = np.unique(near, return_inverse=True)
        own = _Neighbours(values[:, known].T, fits.take(known), of_site.reshape(near.shape))
        return values[:, sites].T, own

    for number in np.unique(tier):
        sites, longer = np.flatnonzero(tier == number), np.flatnonzero(tier < number)
        ranks = 1 + np.arange(min(NEIGHBOURS, len(longer)))
        near = longer[KDTree(points[longer]).query(points[sites], ranks)[1]] if number else None
        batches = [slice(k, k + batch) for k in range(0, len(sites), batch)]
        for first in range(0, len(batches), _SAMPLE):  # so that few copies are held at once
            some = batches[first : first + _SAMPLE]
            jobs = [job(sites[x], None if near is None else near[x]) for x in some]
            for own, found in zip(
                some, in_workers(partial(_fit, steps, family, network), jobs), strict=True
            ):
                for whole, part in zip(fits, found, strict=True):
                    whole[sites[own]] = part
    return network, fits


def _network(values: Array, steps: Steps, family: type[Family]) -> Network:
    values = np.ascontiguousarray(values, float)
    theta = start(values, steps, family)
    for _ in range(_ROUNDS):
        equations = Equations(values, steps, theta)
        network = Network.of(equations, family)
        theta = _given_network(equations, network).estimate
    return network


def _fit(
    steps: Steps, family: type[Family], network: Network, job: tuple[Array, _Neighbours | None]
) -> SiteFits:
    values, near = np.ascontiguousarray(job[0], float), job[1]
    theta, fit = start(values, steps, family), None
    if near is not None:
        theirs = Equations(np.ascontiguousarray(near.values, float), steps, near.fits.estimate)
    for _ in range(_ROUNDS):
        equations = Equations(values, steps, theta)
        if fit is not None:
            lower = fit.lower
            total = lower @ lower.swapaxes(1, 2) + inflated(network.covariance, equations.size**2)
            equations.allow_for(equations.information(network.weights), total)
        if near is None:
            fit = _given_network(equations, network)
        else:
            fit = _given_neighbours(equations, network, theirs, near)
        theta = fit.estimate
    assert fit is not None
    return fit


def _given_network(equations: Equations, network: Network) -> SiteFits:
    """Update long sites, each of which departs from the network by as much as its errors allow."""
    information, unit = (
        equations.information(network.weights),
        priors.units(equations, network.spread),
    )
    estimate, variance = priors.solved(equations, network.weights, information)
    level = equations.sums(network.weights, 1)[..., MEAN] / np.sqrt(information[:, :1, MEAN])
    level -= network.series
    # Seas differ in their low-frequency variability, so each site has its own share of it.
    terms = equations.steps.design.terms
    share = np.sum(level**2, axis=1, keepdims=True) / max(network.power, 1e-9)
    error = inflated(
        variance, network.own * np.where((terms.moment == MEAN) & ~terms.seasonal, share, 1)
    )
    gain = priors.gain_of(network.between * unit**2, error)
    estimate = unit * network.centre + times(gain, estimate - unit * network.seen)
    alone = np.full(len(estimate), np.nan)
    return _packed(equations, estimate, gain @ error, level @ network.directions, alone)


def _given_neighbours(
    equations: Equations, network: Network, theirs: Equations, near: _Neighbours
) -> SiteFits:
    """Update short sites, given the residuals and the coefficients of their neighbours."""
    terms, present = equations.steps.design.terms, equations.present
    others, there = theirs.responses[:, near.of_site], theirs.present[near.of_site]
    alike = _regression(equations.responses[MEAN, :, None], others[MEAN], present[:, None] & there)[
        1
    ]
    share = (alike**2 / (1 - alike**2)) ** 2 + 1e-9
    share /= share.sum(axis=1, keepdims=True)
    cover = np.einsum("sn,snt->st", share, there)
    blend = np.einsum("sn,ksnt->kst", share, others) / np.sqrt(np.maximum(cover, 1e-9))
    slope, correlation = _regression(equations.responses, blend, present)
    equations.responses -= slope[..., None] * blend * present

    def blended(values: Array) -> Array:
        return np.einsum("sn,sn...->s...", share, values[near.of_site])

    weights = inflated(network.weights, 1 / (1 - correlation.T**2))
    estimate, variance = priors.solved(equations, weights, equations.information(weights))
    error = inflated(variance, network.shared + network.own)
    unit, their_unit = (priors.units(x, network.spread) for x in (equations, theirs))
    centre = unit * blended(near.fits.estimate / their_unit)
    # Sites whose weather is alike are taken to be alike in their climate too.
    usual = np.maximum(network.between, (priors.BETWEEN * terms.scale) ** 2) * unit**2
    usual *= 2 * (1 - correlation[MEAN, :, None])
    gaps, noise = (estimate - centre)[:, None], diagonal(error)[:, None]
    prior = priors.prior_variance(gaps, noise, np.ones(len(terms.part)), np.sqrt(usual), terms)
    # A few years' drift is no evidence of a trend, however steady it is.
    prior = np.where(terms.slow, usual, prior)
    prior[:, MEAN] = (priors.FLAT * unit[:, MEAN]) ** 2
    gain = priors.gain_of(prior, error)

    # The neighbours' errors come in through the prior and through their residuals.
    lower = near.fits.lower / theirs.size[..., None]
    passed = np.eye(len(terms.part)) + gain * (slope.T[:, terms.moment] - 1)[:, None]
    passed = passed @ (equations.size[..., None] * blended(lower))
    own, passed = gain @ error, passed @ passed.swapaxes(1, 2)
    pattern = _normalised(equations.sums(weights, 1)[..., MEAN] @ network.directions)
    pattern = pattern * np.sqrt(own[:, :1, MEAN]) + blended(near.fits.patterns) * np.sqrt(
        passed[:, :1, MEAN]
    )
    estimate = centre + times(gain, estimate - centre)
    return _packed(equations, estimate, own + passed, pattern, correlation[MEAN])


def _regression(own: Array, other: Array, both: Array) -> tuple[Array, Array]:
    """Give the slope and the correlation over the last axis where `both` are seen, if positive.

    Both are adjusted for what so few steps would show by chance.
    """
    count = both.sum(axis=-1, keepdims=True).clip(3)
    y, x = (both * (z - np.sum(z * both, axis=-1, keepdims=True) / count) for z in (own, other))
    xy, xx, yy = (np.sum(a * b, axis=-1) + 1e-12 for a, b in ((x, y), (x, x), (y, y)))
    square = np.maximum(xy, 0) ** 2 / (xx * yy)
    square = np.clip(square - (1 - square) / (count[..., 0] - 2), 0, 0.999) * (xx > 1e-9)
    return np.sqrt(square * yy / xx), np.sqrt(square)


def _packed(
    equations: Equations, estimate: Array, covariance: Array, pattern: Array, correlation: Array
) -> SiteFits:
    size = equations.size
    relative = covariance / (size[:, :, None] * size[:, None]) + 1e-10 * np.eye(size.shape[1])
    lower = size[..., None] * np.linalg.cholesky(relative)
    return SiteFits(
        estimate, lower[:, *np.tril_indices(size.shape[1])], _normalised(pattern), correlation
    )


def _normalised(rows: Array) -> Array:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30))
