"""One Newton step for some sites, followed by the normal update from their prior.

A short site is regressed on its neighbours' residuals over the steps that they share, and so learns
whether its years were warm.
"""

from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.margins.predictive import priors
from xvae_xr.margins.predictive.design import MEAN
from xvae_xr.margins.predictive.equations import Equations
from xvae_xr.margins.predictive.priors import Network, diagonal, times


class SiteFits(NamedTuple):
    """Each site's posterior, apart from the error that it shares with the whole network."""

    estimate: Array  # (site, term)
    root: Array  # (site, entry), the lower triangle of the covariance's Cholesky factor
    patterns: Array  # (site, pattern), whose products are the correlations of the sites' errors
    anchor: Array  # (site, term), by how much the level falls with each term's shared error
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

    def widen(self, sites: Array, errors: Array) -> None:
        """Add an independent (site, term) error to the coefficients of these sites, in place."""
        roots = np.concatenate([self.take(sites).lower, errors[..., None]], axis=2)
        self.root[sites] = _packed(roots @ roots.mT, np.linalg.norm(roots, axis=2))


class Neighbours(NamedTuple):
    """The longer sites near a batch of short ones."""

    equations: Equations
    fits: SiteFits
    of_site: Array  # (site, candidate) numbers of neighbours


def given_network(equations: Equations, network: Network) -> SiteFits:
    """Update long sites, each of which departs from the network by as much as its errors allow."""
    terms = equations.steps.design.terms
    solution = equations.solved(network.weights)
    level = equations.sums(network.weights)[..., MEAN]
    level = level / np.sqrt(solution.information[:, :1, MEAN]) - network.series
    # Seas differ in their low-frequency variability, so each site has its own share of it.
    share = np.sum(level**2, axis=1, keepdims=True) / max(network.power, 1e-9)
    slow = (terms.moment == MEAN) & ~terms.seasonal
    error = solution.covariance(network.own * np.where(slow, share, 1))

    unit = priors.units(equations, network.spread)
    gain = priors.gain_of(network.between * unit**2, error)
    shift = unit * (network.centre - network.seen)
    shift[:, MEAN] -= np.sum(solution.anchor * shift, axis=1)
    estimate = unit * network.seen + shift + times(gain, solution.estimate - unit * network.seen)
    root = _packed(gain @ error, equations.size)
    patterns = _normalised(level @ network.directions)
    return SiteFits(estimate, root, patterns, solution.anchor, np.full(len(estimate), np.nan))


def given_neighbours(equations: Equations, network: Network, near: Neighbours) -> SiteFits:
    """Update short sites, given the residuals and the coefficients of their neighbours."""
    terms = equations.steps.design.terms
    share, slope, correlation = _take_out(equations, near)
    weights = network.weights / np.sqrt(
        (1 - correlation[..., None] ** 2) * (1 - correlation[:, None] ** 2)
    )
    solution = equations.solved(weights)
    size = equations.size
    error = solution.covariance(network.shared + network.own)
    correlation = correlation[:, MEAN]

    def blended(values: Array) -> Array:
        return np.einsum("sn,sn...->s...", share, values[near.of_site])

    unit, their_unit = (priors.units(x, network.spread) for x in (equations, near.equations))
    centre = unit * blended(near.fits.estimate / their_unit)
    # Its season and its shape may differ by more than the long sites' do, but not its trend.
    least = np.where(terms.covariate, 0, priors.BETWEEN * terms.scale) ** 2
    # Sites whose weather is alike are taken to be alike in their climate too.
    usual = np.maximum(network.between, least) * unit**2 * 2 * (1 - correlation[:, None])
    # A few years' drift is no evidence of a trend, however steady it is. So the other terms are
    # judged with the trends held to their prior, or a season would pass for a trend in it.
    gain = priors.gain_of(np.where(terms.covariate, usual, (priors.FLAT * unit) ** 2), error)
    gaps = times(gain, solution.estimate - centre)[:, None]
    noise = diagonal(gain @ error)[:, None]
    prior = priors.prior_variance(gaps, noise, np.ones(len(terms.part)), np.sqrt(usual), terms)
    prior = np.where(terms.covariate, usual, prior)
    prior[:, MEAN] = (priors.FLAT * unit[:, MEAN]) ** 2
    gain = priors.gain_of(prior, error)

    # The neighbours' errors come in through the prior and through their residuals.
    theirs = near.equations.size
    passed = np.eye(len(terms.part)) + gain * (slope[:, terms.moment] - 1)[:, None]
    passed = passed @ (size[..., None] * blended(near.fits.lower / theirs[..., None]))
    own = gain @ error
    passed = passed @ passed.swapaxes(1, 2)
    patterns = _normalised(equations.sums(weights)[..., MEAN] @ network.directions)
    patterns *= np.sqrt(own[:, :1, MEAN])
    patterns += np.sqrt(passed[:, :1, MEAN]) * blended(near.fits.patterns)
    anchor = blended(near.fits.anchor * theirs / theirs[:, :1]) * size[:, :1] / size
    anchor = solution.anchor + slope[:, :1] * (anchor - solution.anchor)
    estimate = centre + times(gain, solution.estimate - centre)
    return SiteFits(
        estimate, _packed(own + passed, size), _normalised(patterns), anchor, correlation
    )


def _take_out(equations: Equations, near: Neighbours) -> tuple[Array, Array, Array]:
    """Take the neighbours' weather out of the working responses.

    Gives each (site, neighbour) share in their blend, and its (site, moment) slope and correlation.
    """
    own = equations.responses
    present = equations.present
    others = near.equations.responses[:, near.of_site]
    there = near.equations.present[near.of_site]
    _, alike = _regression(own[MEAN, :, None], others[MEAN], present[:, None] & there)
    share = (alike**2 / (1 - alike**2)) ** 2 + 1e-9  # the square of its signal-to-noise ratio
    share /= share.sum(axis=1, keepdims=True)
    cover = np.einsum("sn,snt->st", share, there)
    blend = np.einsum("sn,ksnt->kst", share, others) / np.sqrt(np.maximum(cover, 1e-9))
    slope, correlation = _regression(own, blend, present)
    own -= slope[..., None] * blend * present
    return share, slope.T, correlation.T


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


def _packed(covariance: Array, size: Array) -> Array:
    relative = covariance / (size[:, :, None] * size[:, None]) + 1e-10 * np.eye(size.shape[1])
    lower = size[..., None] * np.linalg.cholesky(relative)
    return np.asarray(lower[:, *np.tril_indices(size.shape[1])])


def _normalised(rows: Array) -> Array:
    return np.asarray(rows / np.maximum(np.linalg.norm(rows, axis=1, keepdims=True), 1e-30))
