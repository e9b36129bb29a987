"""Fitting the GEV to every site of an array, and the sitewise margins that a model keeps."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy.special import ndtr, ndtri

from xvae_xr._util import SITES_AT_ONCE, VALUES_IN_CACHE, Array, checks, in_threads, one_thread
from xvae_xr._util.parallel import in_workers
from xvae_xr._util.pieces import in_pieces, slices, thinned
from xvae_xr._util.scores import uniform_to_gumbel
from xvae_xr.dependence.polynomials import fourier
from xvae_xr.diagnostics.autocorrelation import lag_one_inflation
from xvae_xr.domain import Covariates, Timeline
from xvae_xr.margins.gev.chi_square import SIGNIFICANCE, gev_test
from xvae_xr.margins.gev.likelihood import GevFit, Likelihood, l_moment_fit, maximum_likelihood
from xvae_xr.margins.laws.gev import Parameters
from xvae_xr.margins.status import Status, screen

LEAST_MONTHS = 24  # so that each season has been seen twice
_BATCHES_AT_ONCE = 128  # whose values are copied and held while they wait for a worker
_EVIDENT = 2.6  # standard errors, from which single maxima of years count as autocorrelated
_JACKKNIFE_GROUPS = 19  # a prime, so that no group is one calendar month
_WIDELY_REJECTED = 0.3  # the share of the sites from which the GEV's misfit is mapped out
_MISFIT_SITES = 2000  # at most, whose scores are pooled for that mapping
_MISFIT_NODES = 41


@dataclass(frozen=True)
class Terms:
    """The annual harmonics and covariates in which the GEV's location and log scale are linear."""

    harmonics: int
    covariates: Covariates

    @classmethod
    def checked(cls, harmonics: int, covariates: Covariates, timeline: Timeline) -> "Terms":
        """Build the terms, and raise an error if they are collinear over the timeline's steps."""
        terms = cls(checks.whole("harmonics", harmonics, 0, 183), covariates)
        if harmonics and not timeline.dated:
            raise ValueError(f"`harmonics` need dates, and {timeline.name!r} holds none")
        design = terms.matrix(timeline)
        if len(design) >= design.shape[1] > np.linalg.matrix_rank(design, 1e-6):
            raise ValueError(
                f"the record cannot tell the terms {terms.names} apart. Use fewer harmonics "
                "(none for annual maxima), or drop a covariate that repeats another."
            )
        return terms

    @property
    def names(self) -> list[str]:
        """Name each column of the design."""
        waves = [f"{wave}{k}" for k in range(1, self.harmonics + 1) for wave in ("cos", "sin")]
        return ["intercept", *waves, *self.covariates.names]

    def matrix(self, steps: Timeline, covariates: Array | None = None) -> Array:
        """Return the (step, term) design. The covariates' values default to those of the fit."""
        return np.c_[fourier(steps.years, self.harmonics), self.covariates.standardise(covariates)]


@dataclass(frozen=True)
class SitewiseGev:
    """Each site's own GEV, fitted by maximum likelihood, with its test of fit."""

    terms: Terms
    theta: Array  # (site, parameter)
    covariance: Array  # (site, parameter, parameter)
    log_likelihood: Array
    test: Array  # (3, site): statistic, degrees of freedom, p-value
    # Where the GEV is widely rejected: quantiles of all sites' Gumbel scores, and a true Gumbel's,
    # as (2, node). Training then sees scores after a quantile mapping from one to the other.
    misfit: Array | None

    def take(self, sites: Array) -> "SitewiseGev":
        """Return the fits of the chosen sites."""
        return replace(
            self,
            theta=self.theta[sites],
            covariance=self.covariance[sites],
            log_likelihood=self.log_likelihood[sites],
            test=self.test[:, sites],
        )

    def scores(self, values: Array, design: Array) -> tuple[Array, int]:
        """Return the Gumbel scores of (step, site) values, and the count beyond an end point."""
        scores = np.empty(values.shape, np.float32, order="F")  # zones take whole columns

        def fill(sites: slice) -> int:
            law = Parameters.of(self.theta[sites], design)
            batch = values[:, sites].T
            scores.T[sites] = law.score(batch)
            return int(law.outside(batch).sum())

        return scores, sum(in_threads(fill, slices(values.shape[1], SITES_AT_ONCE)))


def fit_margins(values: Array, timeline: Timeline, terms: Terms) -> tuple[SitewiseGev, Array]:
    """Fit and test a GEV at each site of (site, step) values. Return it with the sites' status."""
    design = terms.matrix(timeline)
    fit = fit_sites(values, design, threads=True)
    _refit_as_constant(fit, values, design.shape[1])
    test = gev_test(values, fit.theta, design)
    misfit = None
    tested = np.flatnonzero(np.isfinite(test[2]))
    if (test[2] < SIGNIFICANCE).sum() > _WIDELY_REJECTED * len(tested):
        pooled = thinned(tested, _MISFIT_SITES)
        levels = ndtr(np.linspace(-1, 1, _MISFIT_NODES) * ndtri(1 - 1 / len(timeline)))
        scores = Parameters.of(fit.theta[pooled], design).score(values[pooled])
        # The slight slope breaks ties, so that the mapping can be inverted.
        quantiles = np.nanquantile(scores, levels) + 1e-4 * np.arange(_MISFIT_NODES)
        misfit = np.stack([quantiles, uniform_to_gumbel(levels)])
    return SitewiseGev(terms, *fit[:3], test, misfit), fit.status


def _refit_as_constant(fit: GevFit, values: Array, terms: int) -> None:
    """Fit a constant GEV, in place, at sites where the fit with all the terms has failed."""
    failed = np.isin(fit.status, (Status.TOO_SHORT, Status.NOT_CONVERGED))
    sites = np.flatnonzero(failed & (np.isfinite(values).sum(axis=1) >= LEAST_MONTHS))
    if terms > 1 and len(sites):
        constant = fit_sites(values[sites], np.ones((values.shape[1], 1)))
        fit.theta[sites] = 0
        fit.theta[sites, ::terms] = constant.theta  # the two intercepts, and the shape
        fit.covariance[sites] = 0
        fit.covariance[sites, ::terms, ::terms] = constant.covariance
        fit.log_likelihood[sites] = constant.log_likelihood
        fit.status[sites] = constant.status


def least_maxima(terms: int) -> int:
    """Return the fewest maxima that a site needs, for a design with so many columns."""
    return max(10, 6 * terms)


@one_thread()
def fit_sites(
    values: Array,
    design: Array,
    method: str = "mle",
    *,
    threads: bool = False,
    ice: str = "",
    units: Array | None = None,
) -> GevFit:
    """Fit a GEV to each site of (site, step) values. Sites that are not `FITTED` get NaN.

    Args:
        values: The maxima, with NaN for gaps.
        design: The (step, term) columns in which location and log scale are linear.
        method: "mle", or "lmoments" with a jackknife covariance.
        threads: Whether to use threads, or the workers of an open cluster. Not for dask's tasks.
        ice: As in `screen`.
        units: Each step's unit of time, such as its year. If given, the covariance allows for
            autocorrelation.
    """
    size = 2 * design.shape[1] + 1
    fit = GevFit(
        np.full((len(values), size), np.nan),
        np.full((len(values), size, size), np.nan),
        np.full(len(values), np.nan),
        screen(values, least_maxima(design.shape[1]), ice),
    )
    usable = np.flatnonzero(fit.status == Status.FITTED)
    width = max(1, 2 * VALUES_IN_CACHE // values.shape[1])  # most passes are in float32
    fit_batch = partial(_fit_batch, design=design, method=method, units=units)
    for queued in in_pieces(in_pieces(usable, width), _BATCHES_AT_ONCE):
        batch_fits = (in_workers if threads else map)(
            fit_batch, (values[sites] for sites in queued)
        )
        for sites, batch_fit in zip(queued, batch_fits, strict=True):
            fit.adopt(sites, batch_fit, batch_fit.status == Status.FITTED)
            fit.status[sites] = batch_fit.status
    return fit


def _fit_batch(values: Array, design: Array, method: str, units: Array | None) -> GevFit:
    """Fit standardised (site, step) values, and return the estimates in the values' own units.

    Standardising makes the optimiser's steps, and so its result, the same in any unit.
    """
    centre = np.nanmean(values, axis=1, dtype=float)
    values = values - centre[:, None]
    spread = np.nanmean(np.abs(values), axis=1)
    values /= spread[:, None]
    likelihood = Likelihood(values, design)
    estimator = maximum_likelihood if method == "mle" else _l_moments_with_jackknife
    theta, covariance, log_likelihood, status = estimator(likelihood)
    inflation = 1 if units is None else _inflation(likelihood, theta, covariance, units)

    terms = design.shape[1]
    factor = np.ones_like(theta)
    factor[:, :terms] = spread[:, None]
    theta *= factor
    theta[:, 0] += centre
    theta[:, terms] += np.log(spread)
    factor *= np.sqrt(inflation)
    covariance *= factor[:, :, None] * factor[:, None]
    log_likelihood -= likelihood.present.sum(axis=1) * np.log(spread)
    return GevFit(theta, covariance, log_likelihood, status)


def _l_moments_with_jackknife(likelihood: Likelihood) -> GevFit:
    """Estimate θ by L-moments, and its covariance by leaving out each group of steps in turn."""

    def estimate(steps: Array | slice) -> Array:
        return l_moment_fit(likelihood.values[:, steps], likelihood.design[steps], exact=True)

    groups = min(_JACKKNIFE_GROUPS, len(likelihood.design))
    group = np.arange(len(likelihood.design)) % groups
    deviations = np.stack([estimate(group != k) for k in range(groups)], axis=2)
    deviations -= deviations.mean(axis=2, keepdims=True)
    covariance = deviations @ deviations.mT * (groups - 1) / groups
    theta = estimate(slice(None))
    status = np.where(np.isfinite(theta).all(axis=1), Status.FITTED, Status.NOT_CONVERGED)
    return GevFit(theta, covariance, likelihood(theta), status)


def _inflation(likelihood: Likelihood, theta: Array, covariance: Array, units: Array) -> Array:
    """Return the (site, parameter) factors by which autocorrelation multiplies the variances.

    The steps' influences on the estimates are summed within their `units` of time, and those sums
    are taken to follow a first-order autoregression.
    """
    with np.errstate(all="ignore"):
        influence = covariance @ likelihood.gradients(theta).mT
        influence[np.isnan(influence)] = 0
        sums = np.tensordot(influence, np.eye(units.max() + 1)[units], 1)
        within = np.vecdot(sums, sums) / np.vecdot(influence, influence)
    count = np.full((1, 1), sums.shape[2])
    return np.fmax(1, within * lag_one_inflation(sums, count, _EVIDENT))
