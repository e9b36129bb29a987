"""The regression of the predictive margins: its terms, their columns and their priors' scales.

A site's mean, log spread and ratios of shape, its "moments", are each linear in harmonics of the
year. The spread is √π times the L-scale, which is the standard deviation of a normal law.
Covariates shift the mean, or scale mean and spread by one factor, by amounts that may follow the
season too. They may also give the log spread a trend. For daily rain that trend stretches the law
about a pivot, so that the factor alone is the trend in the total.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xvae_xr._util import AnyArray, Array
from xvae_xr._util.arrays import beside, combined, library
from xvae_xr.dependence.polynomials import fourier
from xvae_xr.margins.seasonal.cycle import LIKE_TIME, explained

RESPONSES = ("auto", "shift", "scale", "both")
MEAN = 0  # the parts of the regression; the ratios follow from 2 on
SPREAD = 1
FACTOR = -1
_STRETCH = -2  # the spread's trends again, where they act about a pivot

# The priors' standard deviations, from what is usual in climate records. The mean's are in spreads.
_WIDE = 1.0  # one spread in the mean, or a factor of e in the spread
_SEASONS = (_WIDE, 0.2, 0.05)  # of each part's first harmonic; the kth has 1 / k² of it
_TREND = 0.1  # a year; the warming of a sea or a tropical year comes nearest to it
_SEASONAL_TREND = 0.05  # of the trend's first harmonic, as a share of the trend's prior
_SPREAD_TREND = 0.01  # for a covariate's standard deviation, so that only clear evidence frees it

_TREND_HARMONICS = 2  # so that one season can warm by itself, and not only against its opposite
_LEAST_YEARS = 10  # that a record needs for its trend to follow the season
_UNRESOLVED = 0.1  # a harmonic is dropped if the smoother ones leave it a smaller deviation


class Predictors(NamedTuple):
    """Each step's decimal year, and its covariates by name."""

    years: Array
    covariates: dict[str, Array]

    def take(self, rows: Array) -> "Predictors":
        """Return the predictors of the steps in `rows`."""
        return Predictors(self.years[rows], {k: x[rows] for k, x in self.covariates.items()})

    @property
    def months(self) -> Array:
        """Count the whole months from the year 0 to each step, allowing for rounding error."""
        return np.floor(12 * self.years + 1e-6).astype(int)


class Terms:
    """A table of the regression's terms, in which each attribute is a (term,) array.

    A term's column is one harmonic times one covariate, either of which may be the constant.
    """

    def __init__(self, rows: list[tuple[int, int, int, int, float, bool]]) -> None:
        part, order, wave, covariate, scale, adaptive = map(np.array, zip(*rows, strict=True))
        self.part = part
        self.wave = wave  # the column of `Design.seasons`; 0 is the constant
        self.covariate = covariate  # counted from 1; 0 is none
        self.scale = scale  # of the prior
        self.adaptive = adaptive  # whether the data may widen or narrow the prior
        self.group = numbered(part, order, covariate)  # a cosine and its sine share a prior
        self.moment = part.clip(MEAN)  # whose residuals tell most about the term
        self.seasonal = wave > 0
        self.trend = (covariate > 0) & ~self.seasonal  # over the whole year
        self.slow_mean = (self.moment == MEAN) & ~self.seasonal  # the mean's level and trends

    def sizes(self, coefficients: Array) -> Array:
        """Return the (site, term) sizes that make (site, term) coefficients dimensionless.

        The size is the site's spread for a term of the mean, and 1 for any other term.
        """
        return np.where(self.part == MEAN, np.exp(coefficients[:, SPREAD, None]), 1)


@dataclass(frozen=True)
class Design:
    """The harmonics and covariates that the moments are regressed on, as suited to one record."""

    harmonics: list[int]  # of the mean, the log spread and each ratio
    seasons: Array  # (Fourier term, wave) weights, for waves that are orthonormal over the record
    names: tuple[str, ...]  # of the covariates
    summary: Array  # (4, covariate): mean, standard deviation, least and greatest in the record
    prior: Array  # (covariate,) the prior's scale for the effect on the mean
    response: str  # as the user gave it
    scaled: bool  # whether covariates act through a factor
    pivot: float  # spreads above the mean: the value that the spread's trend leaves in place
    trend_harmonics: int
    # The scale of the ratios' prior, which only a fit reads. It is about 0.25 in a GEV's ξ.
    shape_prior: float = 0.15

    @classmethod
    def of(
        cls,
        steps: Predictors,
        harmonics: list[int],
        response: str,
        variation: float,
        pivot: float,
        steepest: float,
        informed: bool,
    ) -> "Design":
        """Build the design for a record with these steps.

        `variation` is an amount's spread over its mean if covariates scale it, and 0 if they shift
        it. `steepest` bounds the scale of a trend's prior, in spreads a year. Even a short record
        has a trend by season if climate models have `informed` it.
        """
        years = steps.years
        basis = fourier(years, max(harmonics))
        seasons, *candidates = np.eye(basis.shape[1])[..., None]
        for wave in candidates:  # Gram–Schmidt, since a record may lack a season
            wave -= seasons @ (basis @ seasons).T @ (basis @ wave) / len(years)
            if (deviation := (basis @ wave).std()) > _UNRESOLVED:
                seasons = np.hstack([seasons, wave / deviation])
        values = np.reshape(list(steps.covariates.values()), (-1, len(years)))
        summary = np.array([f(values, axis=1) for f in (np.mean, np.std, np.min, np.max)])
        # A short record cannot tell a trend from its weather, so what rises with time is held to
        # a plausible rate. Any other covariate is all but free.
        rising = [explained(years, x[:, None]) > LIKE_TIME for x in values]
        prior = np.where(rising, min(_TREND, steepest) * years.std(), _WIDE / _TREND)
        scaled = variation > 0
        by_season = informed or np.ptp(years) >= _LEAST_YEARS
        return cls(
            harmonics,
            seasons,
            tuple(steps.covariates),
            summary,
            prior * (variation or 1),
            response,
            scaled,
            pivot * scaled,
            min(_TREND_HARMONICS, harmonics[MEAN]) if by_season else 0,
        )

    @cached_property
    def terms(self) -> Terms:
        """List the terms: each moment's level, then the trends, then the harmonics."""
        moved = FACTOR if self.scaled else MEAN
        trends = list(enumerate(self.prior, 1))
        # Each row holds the part, the harmonic's order, the wave, the covariate and the prior.
        rows = [
            (part, 0, 0, 0, self.shape_prior if part > SPREAD else _WIDE, False)
            for part in range(len(self.harmonics))
        ]
        rows += [(moved, 0, 0, k, scale, False) for k, scale in trends]
        if self.response in ("auto", "both"):
            held = self.response == "auto"
            usual = _SPREAD_TREND if held else _WIDE
            # A drift in the wet days that was held near zero would pass for one in the total.
            rows += [(SPREAD, 0, 0, k, scale if self.pivot else usual, held) for k, scale in trends]
        cycles = [(part, 0, _SEASONS[min(part, 2)], x) for part, x in enumerate(self.harmonics)]
        cycles += [(moved, k, _SEASONAL_TREND * scale, self.trend_harmonics) for k, scale in trends]
        orders = [(np.flatnonzero(wave)[-1] + 1) // 2 for wave in self.seasons.T]
        rows += [
            (part, order, wave, covariate, scale / order**2, True)
            for part, covariate, scale, highest in cycles
            for wave, order in enumerate(orders)
            if 0 < order <= highest
        ]
        return Terms(rows)

    def matrix(self, steps: Predictors) -> Array:
        """Return the (step, term) design matrix at these steps, with standardised covariates.

        The spread's trend stops one range beyond the record, or it would grow without bound.
        """
        mean, deviation, low, high = self.summary
        matrix = self.waves(steps.years)
        for k, name in enumerate(self.names):
            values = steps.covariates[name][:, None]
            held = values.clip(2 * low[k] - high[k], 2 * high[k] - low[k])
            columns = (np.where(self.terms.part == SPREAD, held, values) - mean[k]) / deviation[k]
            np.multiply(matrix, columns, out=matrix, where=self.terms.covariate == k + 1)
        return matrix

    def waves(self, years: Array) -> Array:
        """Return the (step, term) harmonic of each term, at these decimal years."""
        return fourier(years, max(self.harmonics)) @ self.seasons[:, self.terms.wave]

    def moments(self, coefficients: AnyArray) -> Callable[[Array], tuple[AnyArray, AnyArray]]:
        """Turn (term, ...) coefficients into a function from a design matrix to two moments.

        That function returns the mean and the spread, as (step, ...) arrays.
        """
        masks = {part: self.terms.part == part for part in (MEAN, SPREAD, FACTOR)}
        masks[_STRETCH] = masks[SPREAD] & self.terms.trend
        blocks = {k: coefficients[beside(x.nonzero()[0], coefficients)] for k, x in masks.items()}
        xp = library(coefficients)

        def moments_at(matrix: Array) -> tuple[AnyArray, AnyArray]:
            def linear(part: int) -> AnyArray:
                return combined(matrix[:, masks[part]], blocks[part])

            mean = linear(MEAN)
            log_spread = linear(SPREAD)
            if self.pivot:
                mean += self.pivot * xp.exp(log_spread) * xp.expm1(-linear(_STRETCH))
            if masks[FACTOR].any():
                log_factor = linear(FACTOR)
                log_spread += log_factor
                mean *= xp.exp(log_factor)
            return mean, xp.exp(log_spread, out=log_spread)

        return moments_at

    def ratios(
        self, coefficients: AnyArray, mixing: Array | None = None
    ) -> Callable[[Array], AnyArray]:
        """Turn (term, ...) coefficients into a function from a design matrix to the ratios.

        It returns (ratio, step, ...) values, with a single step if they have no season. A `mixing`
        matrix gives those combinations of (1, *ratios) instead, at no further cost for a step.
        """
        terms = self.terms
        mixing = np.eye(len(self.harmonics) - 1)[1:] if mixing is None else mixing
        chosen = np.r_[0, np.flatnonzero(terms.part > SPREAD)]  # the first is for the constant
        waves, first = np.unique(terms.wave[chosen], return_index=True)
        block = coefficients[beside(chosen, coefficients)]
        block[0] = 1
        sites = block.shape[1:]
        xp = library(block)
        weights = mixing[:, None, terms.part[chosen].clip(1) - 1]
        weights = weights * (terms.wave[chosen] == waves[:, None])
        by_wave = combined(weights.reshape(-1, len(chosen)), block)
        by_wave = by_wave.reshape(len(mixing), len(waves), math.prod(sites))

        def ratios_at(matrix: Array) -> AnyArray:
            design = matrix[: None if len(waves) > 1 else 1, chosen[first]]
            design = xp.asarray(beside(design, block), dtype=block.dtype, device=block.device)
            values = design @ by_wave
            return values.reshape(*values.shape[:2], *sites)

        return ratios_at


def numbered(*keys: Array) -> Array:
    """Number the distinct combinations of equally long `keys` from 0, in sorted order."""
    return np.unique(keys, axis=1, return_inverse=True)[1].ravel()
