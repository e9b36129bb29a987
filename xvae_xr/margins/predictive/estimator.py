"""Fitting the predictive margins: the long sites first, then ever shorter ones given those.

That order factors the likelihood of a ragged record (Anderson 1957).
"""

from functools import partial

import numpy as np
from scipy.spatial import KDTree

from xvae_xr._util import VALUES_IN_CACHE, Array, one_thread
from xvae_xr._util.workers import in_workers
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.margins.predictive.design import MEAN, SPREAD
from xvae_xr.margins.predictive.equations import Equations, Layout, start
from xvae_xr.margins.predictive.priors import Network
from xvae_xr.margins.predictive.updates import Neighbours, SiteFits, given_neighbours, given_network

LONG = 0.75  # share of the longest site's length from which a site needs no neighbours
NEIGHBOURS = 8  # the cells around one of a grid
_SETTLED, _MOST_ROUNDS = 0.3, 12  # a step in standard errors, after which the next is negligible
_LONGEST_STEP = 0.5  # in the log spread or a ratio, beyond which the equations are far from linear
_SAMPLE = 256  # sites behind the hyperparameters
_Job = tuple[Array, tuple[Array, SiteFits, Array] | None]  # (site, step) values, and neighbours


@one_thread()
def fit_sites(
    values: Array, points: Array, lengths: Array, steps: Layout
) -> tuple[Network, SiteFits]:
    """Fit (step, site) values, in the order of their `lengths`."""
    tier = np.ceil(np.log2(LONG * lengths.max() / lengths)).clip(0)  # each is half the last
    long = np.flatnonzero(tier == 0)
    sample = long[even_sample(points[long], _SAMPLE)]
    network, some = _solve(values[:, sample].T, steps, None, None)
    fits = SiteFits(*(np.zeros((len(lengths), *x.shape[1:]), np.float32) for x in some))
    fits = fits._replace(estimate=fits.estimate.astype(float))
    for whole, part in zip(fits, some, strict=True):
        whole[sample] = part

    def job(sites: Array, near: Array | None) -> _Job:
        if near is None:
            return values[:, sites].T, None
        known, of_site = np.unique(near, return_inverse=True)
        return values[:, sites].T, (
            values[:, known].T,
            fits.take(known),
            of_site.reshape(near.shape),
        )

    size = max(NEIGHBOURS, VALUES_IN_CACHE // len(values))
    fit = partial(_fit, steps, network)
    for number in np.unique(tier):
        sites = np.setdiff1d(np.flatnonzero(tier == number), sample)
        longer = np.flatnonzero(tier < number)
        ranks = 1 + np.arange(min(NEIGHBOURS, len(longer)))
        near = longer[KDTree(points[longer]).query(points[sites], ranks)[1]] if number else None
        every = [slice(k, k + size) for k in range(0, len(sites), size)]
        for first in range(0, len(every), _SAMPLE):  # so that few copies are held at once
            batches = every[first : first + _SAMPLE]
            found = in_workers(
                fit, [job(sites[x], None if near is None else near[x]) for x in batches]
            )
            for batch, parts in zip(batches, found, strict=True):
                for whole, part in zip(fits, parts, strict=True):
                    whole[sites[batch]] = part
    return network, fits


def _fit(steps: Layout, network: Network, job: _Job) -> SiteFits:
    values, near = job
    if near is None:
        return _solve(values, steps, network, None)[1]
    theirs = Equations(np.ascontiguousarray(near[0], float), steps, near[1].estimate)
    return _solve(values, steps, network, Neighbours(theirs, *near[1:]))[1]


def _solve(
    values: Array, steps: Layout, known: Network | None, near: Neighbours | None
) -> tuple[Network, SiteFits]:
    """Linearise and update in turn, until the coefficients and any unknown network settle.

    Under a known network, each site stops when it has settled.
    """
    values = np.ascontiguousarray(values, float)
    theta = start(values, steps)
    covariance = None
    if known is not None:  # the equations are linearised where the network's were
        terms = steps.design.terms
        shared = (terms.moment != MEAN) & (np.arange(len(terms.part)) != SPREAD)
        theta[:, shared] = known.centre[shared]
    active = np.arange(len(values))
    found = None
    for _ in range(_MOST_ROUNDS):
        equations = Equations(values[active], steps, theta)
        network = known or Network.of(equations)
        if covariance is not None:
            equations.allow_for(network.weights, covariance)
        if near is None:
            fits = given_network(equations, network)
        else:
            fits = given_neighbours(equations, network, near._replace(of_site=near.of_site[active]))
        size = equations.size
        lower = fits.lower
        covariance = network.covariance * size[:, :, None] * size[:, None] + lower @ lower.mT
        moved = (fits.estimate - theta) ** 2 >= _SETTLED**2 * np.einsum("sjj->sj", covariance)
        step = fits.estimate - theta
        excess = np.max(np.abs(step) * (steps.design.terms.moment > MEAN), axis=1, keepdims=True)
        fits.estimate[:] = theta + step / np.maximum(1, excess / _LONGEST_STEP)
        going = moved.any(axis=1) | (found is None)
        if known is None or found is None:
            found = fits
            going[:] = going.any()
        else:
            for whole, part in zip(found, fits, strict=True):
                whole[active] = part
        if not going.any():
            break
        active = active[going]
        theta = fits.estimate[going]
        covariance = covariance[going]
    assert found is not None
    return network, found
