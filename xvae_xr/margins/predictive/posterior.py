"""The fitted predictive margins: each site's law at any step, and draws from its uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import ndtri

from xvae_xr._util import Array
from xvae_xr.margins.daily import pareto
from xvae_xr.margins.laws import FAMILIES, Family, Gev, ParetoTailed, Skewed, rescaled
from xvae_xr.margins.predictive.design import MEAN, SPREAD, Design, Predictors
from xvae_xr.margins.predictive.equations import Layout
from xvae_xr.margins.predictive.estimator import fit_sites
from xvae_xr.margins.predictive.jumps import find_jumps
from xvae_xr.margins.predictive.updates import SiteFits

DRAWS = 256  # a power of two, which balances a Sobol sequence
_AMPLE_SPREAD = 0.2  # of an amount over its mean, above which its trend is no likelier to be steep
_THERMAL = 0.05  # the L-skewness of a GEV with ξ = −0.2, as is usual for temperatures
Quantity = Literal["amount", "temperature", "other"]


class Series(NamedTuple):
    """What the predictive margins are fitted to. Runs follow one another along the steps."""

    values: Array  # (step, site), in the data's units
    points: Array  # (site, axis)
    predictors: Predictors
    years: Array  # (step,) decimal years
    units: Array  # (step,) numbers of the years, or of the parts of a short record
    runs: Array  # (step,) numbers


@dataclass(frozen=True)
class PredictiveMargins:
    """A normal posterior for the coefficients of every site."""

    family: str
    design: Design
    fits: SiteFits
    shared: Array  # (term, term) root of the covariance that all sites share, in their spreads
    years: Array  # (site,) of data, in all runs
    jumps: Array  # (2, site): the first year after a jump, and its size; NaN where there is none
    seed: int
    pareto: Array | None = None  # the posterior of the upper tail of days

    @classmethod
    def fit(
        cls, series: Series, family: type[Family], harmonics: list[int], response: str,
        *, quantity: Quantity, seed: int, pivot: float = 0.0,
    ) -> "PredictiveMargins":  # fmt: skip
        """Estimate them, with so many `harmonics` in each moment."""
        values, factor = series.values, 0.0
        if response == "scale" or (response == "auto" and quantity == "amount"):
            some = values[:, :: -(-values.shape[1] // DRAWS)]
            factor = min(
                np.median(np.nanstd(some, axis=0) / np.abs(np.nanmean(some, axis=0))), _AMPLE_SPREAD
            )
        design = Design.of(
            series.predictors, series.years, harmonics, response, float(factor), pivot
        )
        calendar_years, present = np.floor(series.years + 1e-6), np.isfinite(values)
        year = np.unique([series.runs, calendar_years], axis=1, return_inverse=True)[1].ravel()
        (_, dates), units = np.unique([series.runs, series.units], axis=1, return_inverse=True)
        usual = (_THERMAL,) if quantity == "temperature" and family is Gev else family.ratios
        steps = Layout(
            design,
            family,
            usual,
            design.matrix(series.predictors),
            units.ravel(),
            dates,
            year.max() + 1,
        )
        # A site that lacks seasons has little to lend, however many years it has.
        month = (12 * series.predictors.phase + 1e-6).astype(int) * bool(any(harmonics))
        seasons = sum(present[month == k].any(axis=0) for k in np.unique(month))
        network, fits = fit_sites(values, series.points, present.sum(axis=0) * seasons**2, steps)
        root = np.linalg.cholesky(network.covariance + 1e-12 * np.eye(len(network.covariance)))
        jumps = find_jumps(values, steps, fits.estimate, calendar_years)
        counts = np.array([present[year == k].sum(axis=0) for k in range(steps.years)])
        years = np.minimum(counts / np.nanmedian(np.where(counts, counts, np.nan), axis=0), 1)
        found = cls(family.name, design, fits, root, years.sum(axis=0), jumps, seed)
        return found.with_tail(series) if family is Skewed else found

    def with_tail(self, series: Series) -> "PredictiveMargins":
        """Fit the generalised Pareto tail to the scores of a sample of the sites."""
        sites = np.arange(len(self.years))[:: -(-series.values.size // pareto.MOST_VALUES)]
        law = self.take(sites).draw(None)(series.predictors)
        scores = law.normal_scores(series.values[:, None, sites].astype(np.float32))[:, 0]
        return replace(self, pareto=pareto.fit(scores, series.units))

    def take(self, sites: Array) -> "PredictiveMargins":
        """Keep these sites alone. Their draws stay as they were."""
        years, jumps = self.years[sites], self.jumps[:, sites]
        return replace(self, fits=self.fits.take(sites), years=years, jumps=jumps)

    def coefficients(self, draws: Array | None) -> Array:
        """Give the posterior's draws of these numbers, or else its mean, as (term, draw, site)."""
        result = self.fits.estimate.T.astype(np.float32)[:, None]
        if draws is None:
            return result
        normals = self._normals[draws]
        (sites, count), terms = self.fits.patterns.shape, len(result)
        own = self.fits.patterns @ normals[:, 1:].transpose(1, 2, 0).reshape(count, -1)
        errors = self._lower @ own.reshape(sites, terms, -1)
        shared = self._sizes[..., None] * (self.shared.astype(np.float32) @ normals[:, 0].T)
        errors += shared
        errors[:, :1] -= self.fits.anchor[:, None] @ shared
        return np.add(errors.transpose(1, 2, 0), result, order="C")

    def draw(self, numbers: Array | None) -> Callable[[Predictors], Family]:
        """See `Margins.draw`."""
        coefficients, family = self.coefficients(numbers), FAMILIES[self.family]
        moments, constant = self.design.moments(coefficients), not any(self.design.harmonics[2:])
        standard = (
            family.standard(*coefficients[2 : 2 + len(family.ratios), None]) if constant else None
        )

        tails = np.zeros((1, 2))
        if numbers is not None and self.pareto is not None:
            # Another scrambling of the same sequence would still follow the level's draws.
            tails = _stratified(2, self.seed)[np.random.default_rng(0).permutation(DRAWS)[numbers]]

        def law(steps: Predictors) -> Family:
            mean, spread, *ratios = moments(self.design.matrix(steps))
            body = rescaled(standard or family.standard(*ratios), mean, spread)
            return body if self.pareto is None else ParetoTailed.of(body, self.pareto, tails)

        return law

    def trends(self, part: int) -> tuple[Array, Array] | None:
        """Give the (covariate, site) slopes of one part for a unit of each, and their errors."""
        terms = self.design.terms
        if not (own := terms.slow & (terms.part == part)).any():
            return None
        rows = np.eye(len(own))[own] / self.design.summary[1, :, None]
        return rows @ self.fits.estimate.T, self.errors(rows)

    def errors(self, contrasts: Array) -> Array:
        """Give the standard errors of (any, term) sums of the coefficients, as (any, site)."""
        contrasts = contrasts.astype(np.float32)
        own = contrasts @ self.fits.lower
        shared = (contrasts - contrasts[:, :1] * self.fits.anchor[:, None]) * self._sizes[:, None]
        shared = shared @ self.shared.astype(np.float32)
        return np.asarray(np.sqrt(np.sum(own**2 + shared**2, axis=2)).T)

    @cached_property
    def _lower(self) -> Array:
        return self.fits.lower

    @cached_property
    def _sizes(self) -> Array:
        spread = np.exp(self.fits.estimate[:, SPREAD, None])
        return np.where(self.design.terms.part == MEAN, spread, 1).astype(np.float32)

    @cached_property
    def _normals(self) -> Array:
        """Give (draw, 1 + pattern, term) quasi-random normals, the shared error's first."""
        shape = 1 + self.fits.patterns.shape[1], len(self.shared)
        return _stratified(shape[0] * shape[1], self.seed).reshape(DRAWS, *shape)


@lru_cache(4)
def _stratified(count: int, seed: int) -> Array:
    """Give (draw, count) normals from a Sobol sequence, each at the middle of its stratum."""
    from scipy.stats import qmc

    middles = (np.floor(DRAWS * qmc.Sobol(count, rng=seed).random(DRAWS)) + 0.5) / DRAWS
    return np.asarray(ndtri(middles), np.float32)
