"""The fitted predictive margins: each site's law at any step, and draws from its uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtri

from xvae_xr._util import Array
from xvae_xr.margins.laws.base import EstimableFamily, Family, LocationScale
from xvae_xr.margins.laws.gev import GUMBEL_SKEWNESS, Gev
from xvae_xr.margins.predictive.design import MEAN, SPREAD, WARMING, Design, Predictors
from xvae_xr.margins.predictive.equations import Layout
from xvae_xr.margins.predictive.estimator import fit_sites
from xvae_xr.margins.predictive.jumps import fit_steps
from xvae_xr.margins.predictive.updates import SiteFits

DRAWS = 256  # a power of two, which balances a Sobol sequence
_AMPLE_SPREAD = 0.2  # of an amount over its mean, above which its trend is no likelier to be steep
# The L-skewness of a GEV with ξ = −0.2, as is usual for temperatures, and a standard deviation
# that is 0.12 in ξ, as in Martins and Stedinger's (2000) prior.
_THERMAL = 0.05, 0.07
Quantity = Literal["amount", "temperature", "other"]


class Series(NamedTuple):
    """What the predictive margins are fitted to. Runs follow one another along the steps."""

    values: Array  # (step, site), in the data's units
    points: Array  # (site, axis)
    predictors: Predictors
    units: Array  # (step,) numbers of the years, or of the parts of a short record
    runs: Array  # (step,) numbers
    changes: Array | None  # (site,) known times of a jump, or NaN; None if no jump is sought


@dataclass(frozen=True)
class PredictiveMargins:
    """A normal posterior for the coefficients of every site."""

    family: Family
    design: Design
    fits: SiteFits
    shared: Array  # (term, term) root of the covariance that all sites share, in their spreads
    years: Array  # (site,) of data, in all runs
    jumps: Array  # (2, site): the decimal year of a jump, and its size; NaN where there is none
    seed: int
    stepped: bool = True  # whether the jumps are fitted; files before version 11 only name them

    @classmethod
    def fit(
        cls, series: Series, family: EstimableFamily, harmonics: list[int], response: str,
        *, quantity: Quantity, seed: int, pivot: float = 0.0, kelvin: float = np.inf,
    ) -> "PredictiveMargins":  # fmt: skip
        """Estimate them, with so many `harmonics` in each moment.

        A temperature says how many of its units make a `kelvin`.
        """
        values = series.values
        factor = 0.0
        some = values[:, :: -(-values.shape[1] // DRAWS)]
        if response == "scale" or (response == "auto" and quantity == "amount"):
            factor = min(
                np.median(np.nanstd(some, axis=0) / np.abs(np.nanmean(some, axis=0))), _AMPLE_SPREAD
            )
        decimal_years = series.predictors.years
        steepest = WARMING * kelvin / _typical_spread(some, decimal_years, any(harmonics))
        design = Design.of(series.predictors, harmonics, response, float(factor), pivot, steepest)
        calendar_years = np.floor(decimal_years + 1e-6)
        present = np.isfinite(values)
        year = np.unique([series.runs, calendar_years], axis=1, return_inverse=True)[1].ravel()
        (_, dates), units = np.unique([series.runs, series.units], axis=1, return_inverse=True)
        usual = (0.0,) * (len(harmonics) - 2)
        if isinstance(family, Gev):
            usual = (GUMBEL_SKEWNESS,)
            if quantity == "temperature":
                usual = (_THERMAL[0],)
                design = replace(design, shape_prior=_THERMAL[1])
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
        month = (12 * decimal_years + 1e-6).astype(int) % 12 * bool(any(harmonics))
        seasons = sum(present[month == k].any(axis=0) for k in np.unique(month))
        lengths = present.sum(axis=0) * seasons**2
        network, fits = fit_sites(values, series.points, lengths, steps)
        jumps = np.full((2, len(lengths)), np.nan)
        if series.changes is not None and (
            fitted := fit_steps(values, steps, fits.estimate, decimal_years, series.changes)
        ):
            sites = np.array(list(fitted))
            jumps[0, sites], jumps[1, sites], errors = zip(*fitted.values(), strict=True)
            values = values + _below(jumps, decimal_years)
            network, fits = fit_sites(values, series.points, lengths, steps)
            fits.widen(sites, np.array(errors))
        root = np.linalg.cholesky(network.covariance + 1e-12 * np.eye(len(network.covariance)))
        counts = np.array([present[year == k].sum(axis=0) for k in range(steps.years)])
        years = np.minimum(counts / np.nanmedian(np.where(counts, counts, np.nan), axis=0), 1)
        return cls(family, design, fits, root, years.sum(axis=0), jumps, seed)

    def take(self, sites: Array) -> "PredictiveMargins":
        """Keep these sites alone. Their draws stay as they were."""
        years = self.years[sites]
        jumps = self.jumps[:, sites]
        return replace(self, fits=self.fits.take(sites), years=years, jumps=jumps)

    def coefficients(self, draws: Array | None) -> Array:
        """Give the posterior's draws of these numbers, or else its mean, as (term, draw, site)."""
        result = self.fits.estimate.T.astype(np.float32)[:, None]
        if draws is None:
            return result
        normals = self._normals[draws]
        sites, count = self.fits.patterns.shape
        terms = len(result)
        own = self.fits.patterns @ normals[:, 1:].transpose(1, 2, 0).reshape(count, -1)
        errors = self._lower @ own.reshape(sites, terms, -1)
        shared = self._sizes[..., None] * (self.shared.astype(np.float32) @ normals[:, 0].T)
        errors += shared
        errors[:, :1] -= self.fits.anchor[:, None] @ shared
        return np.add(errors.transpose(1, 2, 0), result, order="C")

    def draw(self, numbers: Array | None) -> Callable[[Predictors], LocationScale]:
        """See `Margins.draw`."""
        coefficients = self.coefficients(numbers)
        moments = self.design.moments(coefficients)
        constant = None
        if not any(self.design.harmonics[2:]):
            constant = self.family.standard(
                list(coefficients[2 : len(self.design.harmonics), None])
            )

        def law(steps: Predictors) -> LocationScale:
            mean, spread, *ratios = moments(self.design.matrix(steps))
            mean -= self._steps(steps)[:, None]
            return (constant or self.family.standard(ratios)).rescaled(mean, spread)

        return law

    def l_moments(self, steps: Predictors) -> list[Array]:
        """Give the estimated (step, site) mean, spread, L-skewness and any L-kurtosis."""
        mean, spread, *ratios = self.design.moments(self.fits.estimate.T)(self.design.matrix(steps))
        terms = np.stack(np.broadcast_arrays(1, *ratios))
        return [mean - self._steps(steps), spread, *np.tensordot(self.family.l_ratios, terms, 1)]

    def trends(self, part: int, season: float | None = None) -> tuple[Array, Array] | None:
        """Give the (covariate, site) slopes of one part for a unit of each, and their errors.

        They are those of the whole year, or at this share of it.
        """
        terms = self.design.terms
        if not (terms.slow & (terms.part == part)).any():
            return None
        waves = terms.slow if season is None else self.design.waves(np.array([season]))[0]
        rows = terms.covariate == 1 + np.arange(len(self.design.names))[:, None]
        rows = rows * waves * (terms.part == part) / self.design.summary[1, :, None]
        return rows @ self.fits.estimate.T, self.errors(rows)

    def errors(self, contrasts: Array) -> Array:
        """Give the standard errors of (any, term) sums of the coefficients, as (any, site)."""
        contrasts = contrasts.astype(np.float32)
        own = contrasts @ self.fits.lower
        shared = (contrasts - contrasts[:, :1] * self.fits.anchor[:, None]) * self._sizes[:, None]
        shared = shared @ self.shared.astype(np.float32)
        return np.asarray(np.sqrt(np.sum(own**2 + shared**2, axis=2)).T)

    def _steps(self, steps: Predictors) -> Array:
        return _below(self.jumps * self.stepped, steps.years)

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


def _typical_spread(values: Array, years: Array, seasonal: bool) -> float:
    """Give the median site's standard deviation of (step, site) values, about season and trend."""
    table = pd.DataFrame(values).groupby((12 * years + 1e-6).astype(int) % 12 * seasonal)
    return float((table.diff().std() / np.sqrt(2)).median())


def _below(jumps: Array, years: Array) -> Array:
    """Give by how much the (step, site) values lie below the level that follows each jump."""
    return np.where(years[:, None] < jumps[0], jumps[1], 0).astype(np.float32)


@lru_cache(4)
def _stratified(count: int, seed: int) -> Array:
    """Give (draw, count) normals from a Sobol sequence, each at the middle of its stratum."""
    from scipy.stats import qmc

    middles = (np.floor(DRAWS * qmc.Sobol(count, rng=seed).random(DRAWS)) + 0.5) / DRAWS
    return np.asarray(ndtri(middles), np.float32)
