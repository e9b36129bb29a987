"""The GEV margins of a record: their fit, and the way from values to scores."""

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri

from xvae_xr._util import SITES_AT_ONCE, Array, in_threads
from xvae_xr._util.scores import uniform_to_gumbel
from xvae_xr.domain import Timeline
from xvae_xr.margins.gev.chi_square import gev_test
from xvae_xr.margins.gev.fitting import GevFit, Terms, fit_sites
from xvae_xr.margins.gev.law import Parameters
from xvae_xr.margins.status import Status

LEAST_MONTHS = 24  # so that each season has been seen twice
_WIDELY_REJECTED = 0.3  # share of the sites, at the 5% level


@dataclass(frozen=True)
class SitewiseGev:
    """The GEV fit and its test at each site."""

    terms: Terms
    theta: Array  # (site, parameter)
    covariance: Array  # (site, parameter, parameter)
    log_likelihood: Array
    test: Array  # (3, site): statistic, degrees of freedom, p-value
    # Where the GEV is widely rejected: quantiles of all sites' Gumbel scores, and a true Gumbel's,
    # as (2, node). Training then sees scores after a quantile mapping from one to the other.
    misfit: Array | None

    def take(self, sites: Array) -> "SitewiseGev":
        """These sites alone."""
        own = {key: getattr(self, key)[sites] for key in ("theta", "covariance", "log_likelihood")}
        return replace(self, test=self.test[:, sites], **own)

    def scores(self, values: Array, design: Array) -> tuple[Array, int]:
        """Gumbel scores of (step, site) values, and how many lay beyond an end point."""
        scores = np.empty(values.shape, np.float32, order="F")  # zones take whole columns

        def fill(start: int) -> int:
            sites = slice(start, start + SITES_AT_ONCE)
            law = Parameters.of(self.theta[sites], design)
            scores[:, sites] = law.score(values[:, sites].T).T
            return int(law.outside(values[:, sites].T).sum())

        return scores, sum(in_threads(fill, range(0, values.shape[1], SITES_AT_ONCE)))


def fit_margins(values: Array, timeline: Timeline, terms: Terms) -> tuple[SitewiseGev, Array]:
    """The margins of (site, step) values, and each site's status."""
    design = terms.matrix(timeline)
    fit = fit_sites(values, design, threads=True)
    _fit_without_terms(fit, values, design.shape[1])
    test = gev_test(values, fit.theta, design)
    misfit = None
    tested = np.flatnonzero(np.isfinite(test[2]))
    if (test[2, tested] < 0.05).sum() > _WIDELY_REJECTED * len(tested):
        some = tested[:: -(-len(tested) // 2000)]
        levels = ndtr(np.linspace(-1, 1, 41) * ndtri(1 - 1 / len(timeline)))
        found = np.nanquantile(Parameters.of(fit.theta[some], design).score(values[some]), levels)
        misfit = np.stack([found + 1e-4 * np.arange(len(levels)), uniform_to_gumbel(levels)])
    return SitewiseGev(
        terms, fit.theta, fit.covariance, fit.log_likelihood, test, misfit
    ), fit.status


def _fit_without_terms(fit: GevFit, values: Array, terms: int) -> None:
    """Give a constant GEV to the sites that are too short for all the `terms`, in place."""
    failed = np.isin(fit.status, (Status.TOO_SHORT, Status.NOT_CONVERGED))
    sites = np.flatnonzero(failed & (np.isfinite(values).sum(axis=1) >= LEAST_MONTHS))
    if terms > 1 and len(sites):
        plain = fit_sites(values[sites], np.ones((values.shape[1], 1)))
        own = np.array([0, terms, -1])
        fit.theta[sites] = 0
        fit.covariance[sites] = 0
        fit.theta[np.ix_(sites, own)] = plain.theta
        fit.covariance[np.ix_(sites, own, own)] = plain.covariance
        fit.log_likelihood[sites] = plain.log_likelihood
        fit.status[sites] = plain.status
