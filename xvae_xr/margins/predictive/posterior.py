"""The fitted predictive margins: each site's law at any step, and draws from its uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from xvae_xr._util import VALUES_IN_CACHE, AnyArray, Array, widening
from xvae_xr._util.arrays import HOST, beside, combined, library
from xvae_xr._util.pieces import slices, thinned
from xvae_xr.margins.laws.base import EstimableFamily, Family, LocationScale, suited
from xvae_xr.margins.laws.gev import GUMBEL_SKEWNESS, Gev
from xvae_xr.margins.laws.spline import Spline
from xvae_xr.margins.predictive.constraint import Constraint, ModelPrior
from xvae_xr.margins.predictive.design import Design, Predictors, numbered
from xvae_xr.margins.predictive.equations import Regression
from xvae_xr.margins.predictive.estimator import SiteFits, cholesky, fit_sites
from xvae_xr.margins.predictive.jumps import fit_jumps

DRAWS = 256  # a power of two, which balances a Sobol sequence
_SAMPLE = 256  # sites that stand for all in a typical spread
_AMPLE_VARIATION = 0.2  # an amount's spread over its mean, above which no steeper trend is likely
_WARMING = 0.05  # K a year, the widest prior of a temperature's trend: over twice the globe's rate
_THERMAL_SKEWNESS = 0.05  # the L-skewness of a GEV with ξ = −0.2, as is usual for temperatures
_THERMAL_PRIOR = 0.07  # its standard deviation: 0.12 in ξ, as in Martins and Stedinger (2000)
Quantity = Literal["amount", "temperature", "other"]
ReadModels = Callable[[Design, float], ModelPrior]  # given the design and a typical spread


class Panel(NamedTuple):
    """What the predictive margins are fitted to. Runs follow one another along the steps."""

    values: Array  # (step, site), in the data's units
    points: Array  # (site, axis)
    predictors: Predictors
    units: Array  # (step,) numbers of the years, or of the parts of a short record
    runs: Array  # (step,) numbers
    changes: Array | None  # (site,) known times of a jump, or NaN; None if no jump is sought
    covariates: Array  # (site, covariate), standardised


@dataclass(frozen=True)
class PredictiveMargins:
    """A normal posterior for the regression coefficients of every site."""

    family: Family
    design: Design
    fits: SiteFits
    shared: Array  # (term, term) root of the standardised covariance that all sites share
    years: Array  # (site,) of data, in all runs
    jumps: Array  # (2, site): the decimal year of a jump, and its size; NaN where there is none
    seed: int
    stepped: bool = True  # whether the jumps are fitted; files before version 10 only name them
    constraint: Constraint | None = None  # if climate models are the prior of the trend

    @classmethod
    def fit(
        cls,
        panel: Panel,
        family: EstimableFamily,
        harmonics: list[int],
        response: str,
        *,
        quantity: Quantity,
        seed: int,
        pivot: float = 0.0,
        kelvin: float = np.inf,
        read_models: ReadModels | None = None,
    ) -> "PredictiveMargins":
        """Fit the margins of every site, and again without the jumps if any are found.

        `harmonics` has a count for the mean, the log spread and each of the family's ratios. The
        `quantity` chooses the priors. A temperature says how many of its units make a `kelvin`.
        """
        values, points, steps, units, runs, changes, covariates = panel
        season = steps.months % 12 * any(harmonics)
        year = numbered(runs, steps.months // 12)
        sample = thinned(values, _SAMPLE)
        variation = 0.0
        if response == "scale" or (response == "auto" and quantity == "amount"):
            variations = np.nanstd(sample, axis=0) / abs(np.nanmean(sample, axis=0))
            variation = min(np.median(variations).item(), _AMPLE_VARIATION)
        # Differences from one year to the next are free of the season, and nearly of the trend.
        spread = pd.DataFrame(sample).groupby(season).diff().std().median() / np.sqrt(2)
        steepest = _WARMING * kelvin / spread
        design = Design.of(
            steps, harmonics, response, variation, pivot, steepest, bool(read_models)
        )
        usual = np.zeros_like(design.terms.scale)
        if isinstance(family, Gev):
            usual[2] = GUMBEL_SKEWNESS
            if quantity == "temperature":
                usual[2] = _THERMAL_SKEWNESS
                design = replace(design, shape_prior=_THERMAL_PRIOR)
        (_, dates), units = np.unique([runs, units], axis=1, return_inverse=True)
        matrix = design.matrix(steps)
        spec = Regression(design, family, usual, matrix, units.ravel(), dates, year.max() + 1)
        if prior := read_models and read_models(design, variation or spread):
            of_models = combined(matrix[:, prior.terms], prior.mean.T.astype(values.dtype))
            values = values / np.exp(of_models) if design.scaled else values - of_models
            spec = spec._replace(models=prior._replace(mean=prior.mean[:0]))

        # A site that lacks seasons has little to lend, however many years it has.
        counts = _counts(values, year)
        lengths = counts.sum(axis=0) * np.count_nonzero(_counts(values, season), axis=0) ** 2
        usual_count = np.nanmedian(np.where(counts, counts, np.nan), axis=0)
        years = np.minimum(counts / usual_count, 1).sum(axis=0)
        hyper, fits = fit_sites(values, points, covariates, lengths, spec)
        jumps = np.full((2, len(points)), np.nan)
        if changes is not None:
            jumps, errors = fit_jumps(values, spec, fits.estimate, steps, changes)
        if (jumped := np.isfinite(jumps[0])).any():
            del fits  # so that a wide domain does not hold two sets
            values = values + _below(jumps, steps)
            hyper, fits = fit_sites(values, points, covariates, lengths, spec)
            fits.widen(jumped, errors[jumped])
        constraint = None
        if prior:
            fits.estimate[:, prior.terms] += prior.mean
            constraint = Constraint.of(prior, design, hyper.of_record)
        shared = cholesky(hyper.covariance)
        return cls(family, design, fits, shared, years, jumps, seed, constraint=constraint)

    def take(self, sites: Array | slice) -> "PredictiveMargins":
        """Return the margins of these sites, whose posterior draws stay as they were."""
        return replace(
            self, fits=self.fits.take(sites), years=self.years[sites], jumps=self.jumps[:, sites]
        )

    def coefficients(self, draws: Array | None, like: AnyArray = HOST) -> AnyArray:
        """Return the numbered posterior draws, or with None the mean, as (term, draw, site).

        A draw adds to the estimate an error that all sites share, and each site's own error,
        which is correlated between the sites through their patterns.
        """
        fits = self.fits
        if draws is None:
            return beside(fits.estimate.astype(np.float32).T[:, None], like)
        xp = library(like)
        sites, terms = fits.estimate.shape
        sources = 1 + fits.patterns.shape[1]
        normals = beside(_sobol_normals(sources, terms, self.seed)[..., draws], like)
        shared = combined(self.shared, normals[0])
        drawn = xp.empty((*shared.shape, sites), dtype=like.dtype, device=like.device)
        count = max(1, 2 * VALUES_IN_CACHE * widening(like.device) // (terms * len(draws)))
        for some in slices(sites, count):
            sizes, anchor, lower, estimate = (
                beside(x[some], like)
                for x in (self._sizes, fits.anchor, self._lower, fits.estimate)
            )
            errors = sizes[..., None] * shared
            errors[:, :1] -= anchor[:, None] @ errors
            errors += lower @ combined(fits.patterns[some], normals[1:])
            errors += estimate[..., None]
            drawn[..., some] = xp.moveaxis(errors, 0, 2)
        return drawn

    def draw(
        self, numbers: Array | None, like: AnyArray = HOST
    ) -> Callable[[Predictors], LocationScale]:
        """Return a function that gives the (step, draw, site) law at any steps.

        The laws are those of the numbered posterior draws, or with None of the estimate. Their
        parameters are the same kind of array as `like`, if the family takes it.
        """
        like = suited(self.family, like)
        coefficients = self.coefficients(numbers, like)
        moments_at = self.design.moments(coefficients)
        # A spline's slopes are as cheap to work out as its ratios.
        spline = self.family if isinstance(self.family, Spline) else None
        shapes_at = self.design.ratios(coefficients, spline.to_slopes if spline else None)

        def standard(matrix: Array) -> LocationScale:
            shapes = shapes_at(matrix)
            return spline.with_slopes(shapes) if spline else self.family.standard(list(shapes))

        constant = None
        if not any(self.design.harmonics[2:]):
            constant = standard(np.ones((1, len(coefficients))))

        def law(steps: Predictors) -> LocationScale:
            matrix = self.design.matrix(steps)
            mean, spread = moments_at(matrix)
            if self.stepped and np.isfinite(self.jumps[0]).any():
                mean -= beside(_below(self.jumps, steps)[:, None], like)
            return (constant or standard(matrix)).rescaled(mean, spread)

        return law

    def l_moments(self, steps: Predictors) -> list[Array]:
        """Return the estimated (step, site) mean, spread, L-skewness and any L-kurtosis."""
        matrix = self.design.matrix(steps)
        mean, spread = self.design.moments(self.fits.estimate.T)(matrix)
        mean -= _below(self.jumps * self.stepped, steps)
        l_ratios = self.design.ratios(self.fits.estimate.T, self.family.l_ratios)(matrix)
        return [mean, spread, *l_ratios]

    def trends(self, part: int, season: float | None = None) -> tuple[Array, Array] | None:
        """Return a part's (covariate, site) slopes per unit of each covariate, and their errors.

        The slopes are those of the whole year, or at the share of the year that `season` gives.
        A part with no trend gives None.
        """
        terms = self.design.terms
        if part not in terms.part[terms.trend]:
            return None
        waves = terms.trend if season is None else self.design.waves(np.array([season]))
        of_covariate = terms.covariate == 1 + np.arange(len(self.design.names))[:, None]
        contrasts = of_covariate * waves * (terms.part == part) / self.design.summary[1, :, None]
        return contrasts @ self.fits.estimate.T, self.errors(contrasts)

    def errors(self, contrasts: Array) -> Array:
        """Return the (contrast, site) standard errors of (contrast, term) sums of coefficients."""
        contrasts = contrasts.astype(np.float32)
        of_site = contrasts @ self.fits.lower
        shared = (contrasts - contrasts[:, :1] * self.fits.anchor[:, None]) * self._sizes[:, None]
        shared = shared @ self.shared.astype(np.float32)
        return np.sqrt(np.sum(of_site**2 + shared**2, axis=2)).T

    @cached_property
    def _lower(self) -> Array:
        """Keep the sites' unpacked Cholesky factors, for further draws."""
        return self.fits.lower

    @cached_property
    def _sizes(self) -> Array:
        """Return the (site, term) factors that put the shared error in the data's units."""
        return self.design.terms.sizes(self.fits.estimate).astype(np.float32)


def _counts(values: Array, labels: Array) -> Array:
    """Count the finite (step, site) values under each of the steps' labels, as (label, site)."""
    return np.array([np.isfinite(values[labels == k]).sum(axis=0) for k in np.unique(labels)])


def _below(jumps: Array, steps: Predictors) -> Array:
    """Return by how much the (step, site) mean lies below its level after each site's jump."""
    return np.where(steps.years[:, None] < jumps[0], jumps[1].astype(np.float32), 0)


@lru_cache(4)
def _sobol_normals(sources: int, terms: int, seed: int) -> Array:
    """Return (source, term, draw) normals from a scrambled Sobol sequence.

    Each lies at the middle of one of `DRAWS` equally likely strata.
    """
    from scipy.stats import qmc

    strata = np.floor(DRAWS * qmc.Sobol(sources * terms, rng=seed).random(DRAWS))
    return ndtri((strata + 0.5) / DRAWS).astype(np.float32).T.reshape(sources, terms, DRAWS)
