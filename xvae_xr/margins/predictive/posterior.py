"""The fitted predictive margins: each site's law at any step, and draws from its uncertainty."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from xvae_xr._util import Array
from xvae_xr.margins.laws import FAMILIES, Family, rescaled
from xvae_xr.margins.predictive.design import MEAN, SPREAD, Design, Predictors
from xvae_xr.margins.predictive.equations import Steps
from xvae_xr.margins.predictive.estimator import SiteFits, fit_sites
from xvae_xr.margins.predictive.jumps import find_jumps

DRAWS = 256  # a power of two, which balances a Sobol sequence
_AMPLE_SPREAD = 0.2  # of an amount over its mean, above which its trend is no likelier to be steep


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

    @classmethod
    def fit(
        cls, series: Series, family: type[Family], harmonics: list[int], response: str,
        *, amount: bool, seed: int,
    ) -> "PredictiveMargins":  # fmt: skip
        """Estimate them, with so many `harmonics` in each moment."""
        values, factor = series.values, 0.0
        if response == "scale" or (response == "auto" and amount):
            if np.nanmin(values) < 0:
                raise ValueError(
                    "response='scale' needs an amount, which is never negative, but the values go "
                    f"down to {np.nanmin(values):g}. Use response='shift'."
                )
            some = values[:, :: -(-values.shape[1] // DRAWS)]
            factor = min(
                np.median(np.nanstd(some, axis=0) / np.nanmean(some, axis=0)), _AMPLE_SPREAD
            )
        design = Design.of(series.predictors, series.years, harmonics, response, float(factor))
        calendar_years = np.floor(series.years + 1e-6)
        sizes = np.unique([series.runs, calendar_years], axis=1, return_counts=True)[1]
        (_, dates), units = np.unique([series.runs, series.units], axis=1, return_inverse=True)
        steps = Steps(design, design.matrix(series.predictors), units.ravel(), dates, len(sizes))
        network, fits = fit_sites(values, series.points, steps, family)
        root = np.linalg.cholesky(network.covariance + 1e-12 * np.eye(len(network.covariance)))
        jumps = find_jumps(values, steps, fits.estimate, calendar_years)
        years = np.isfinite(values).sum(axis=0) / np.quantile(
            sizes, 0.75
        )  # which is a whole year's
        return cls(family.name, design, fits, root, years, jumps, seed)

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
        errors += self._sizes[..., None] * (self.shared.astype(np.float32) @ normals[:, 0].T)
        return np.add(errors.transpose(1, 2, 0), result, order="C")

    def draw(self, numbers: Array | None) -> Callable[[Predictors], Family]:
        """See `Margins.draw`."""
        coefficients, family = self.coefficients(numbers), FAMILIES[self.family]
        constant = not any(self.design.harmonics[2:])
        standard = (
            family.standard(*coefficients[2 : 2 + len(family.ratios), None]) if constant else None
        )

        def law(steps: Predictors) -> Family:
            mean, spread, *ratios = self.design.moments(self.design.matrix(steps), coefficients)
            return rescaled(standard or family.standard(*ratios), mean, spread)

        return law

    def errors(self, contrasts: Array) -> Array:
        """Give the standard errors of (any, term) sums of the coefficients, as (any, site)."""
        own = contrasts.astype(np.float32) @ self.fits.lower
        shared = (contrasts * self._sizes[:, None]) @ self.shared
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
        from scipy.stats import qmc

        shape = 1 + self.fits.patterns.shape[1], len(self.shared)
        uniform = qmc.Sobol(shape[0] * shape[1], rng=self.seed).random(DRAWS)
        middles = (np.floor(DRAWS * uniform) + 0.5) / DRAWS
        return np.asarray(ndtri(middles).reshape(DRAWS, *shape), np.float32)
