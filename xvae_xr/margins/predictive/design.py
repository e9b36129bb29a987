"""The terms of the predictive margins, and the scale of each term's prior.

A site's mean, log spread and ratios of shape are each linear in harmonics of the year. Covariates
shift the mean, or scale mean and spread by one factor, by amounts that may follow the season too.
They may also move the log spread by themselves.
That of daily rain turns about a pivot, so that the factor alone is the trend in its total.
The spread is √π times the L-scale, which is the standard deviation of a normal law.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.margins.seasonal.regressors import LIKE_TIME, explained

RESPONSES = ("auto", "shift", "scale", "both")
MEAN, SPREAD, FACTOR = 0, 1, -1  # what a term belongs to; the ratios follow from 2 on

# The priors' scales, from what is usual in climate records. The mean's are in spreads.
_LEVELS = (1.0, 1.0, 0.15)  # 0.15 in L-skewness is about 0.25 in a GEV's ξ
_SEASONS = (1.0, 0.2, 0.05)  # of the first harmonic; that of the kth is 1 / k² of it
_TREND = 0.1  # a year; the warming of a sea or a tropical year comes nearest to it
WARMING = 0.05  # K a year, the most that this is for a temperature: over twice the globe's rate
_SEASONAL_TREND = 0.05  # of the trend's scale, for its first harmonic
_TREND_HARMONICS = 2  # so that one season can warm by itself, and not only against its opposite
_LEAST_YEARS = 10  # behind a trend that follows the season
_SPREAD_TREND = 0.01  # for a covariate's standard deviation, so that only clear evidence frees it
_UNRESOLVED = 0.1  # a harmonic is left out if the smoother ones leave less of it than this


class Predictors(NamedTuple):
    """Each step's decimal year, and its covariates by name."""

    years: Array
    covariates: dict[str, Array]

    def take(self, rows: Array) -> "Predictors":
        """Keep these steps alone."""
        return Predictors(self.years[rows], {k: x[rows] for k, x in self.covariates.items()})


class Terms(NamedTuple):
    """Each array has one entry for each term."""

    part: Array
    wave: Array  # the column of the seasons that it multiplies; 0 is the constant
    covariate: Array  # and the covariate, counted from 1; 0 is none
    group: Array  # the cosine and the sine of a harmonic share a prior
    scale: Array  # of its prior
    adaptive: Array  # whether the data may widen or narrow that prior

    @property
    def moment(self) -> Array:
        """Give the moment whose residuals tell most of each term."""
        return np.asarray(self.part.clip(MEAN))

    @property
    def seasonal(self) -> Array:
        """Mark the harmonics, as against the levels and the trends."""
        return np.asarray(self.wave > 0)

    @property
    def slow(self) -> Array:
        """Mark the trends of the whole year."""
        return np.asarray((self.covariate > 0) & ~self.seasonal)

    def of(self, part: int) -> Array:
        """Give the numbers of the terms of one part."""
        return np.flatnonzero(self.part == part)


@dataclass(frozen=True)
class Design:
    """The columns that the terms multiply: a constant, the harmonics, then the covariates."""

    harmonics: list[int]  # of the mean, the log spread and each ratio
    seasons: Array  # (Fourier term, column), which makes them orthonormal over the record
    names: tuple[str, ...]  # of the covariates
    summary: Array  # (4, covariate): mean, standard deviation, least and greatest in the record
    prior: Array  # (covariate,) the scale of its effect on the mean
    response: str  # as the user gave it
    scaled: bool  # whether covariates act through a factor
    pivot: float  # spreads above the mean: the value that the spread's own trend leaves in place
    trend_harmonics: int
    shape_prior: float = _LEVELS[2]  # the scale of the ratios' prior; only a fit reads it

    @classmethod
    def of(
        cls, steps: Predictors, harmonics: list[int], response: str, factor: float, pivot: float,
        steepest: float,
    ) -> "Design":  # fmt: skip
        """Suit the design to a record. `factor` is an amount's spread over its mean, or else 0.

        `steepest` bounds the scale of a trend's prior, in spreads a year.
        """
        years = steps.years
        waves = _fourier(years, max(harmonics))
        seasons = np.eye(waves.shape[1], 1)
        for own in np.eye(waves.shape[1])[1:]:  # Gram–Schmidt, since a record may lack a season
            own = own - seasons @ ((waves @ seasons).T @ (waves @ own)) / len(waves)
            if (size := (waves @ own).std()) > _UNRESOLVED:
                seasons = np.column_stack([seasons, own / size])
        values = np.reshape(list(steps.covariates.values()), (-1, len(years)))
        summary = np.array([f(values, axis=1) for f in (np.mean, np.std, np.min, np.max)])
        # A short record cannot tell a trend from its weather, so what rises with time is held to
        # a plausible rate. Any other covariate is all but free.
        rising = np.array([explained(years, x[:, None]) > LIKE_TIME for x in values])
        plausible = min(_TREND, steepest) * years.std()
        prior = np.where(rising, plausible, _LEVELS[MEAN] / _TREND) * (factor or 1)
        scaled = factor > 0
        by_season = min(_TREND_HARMONICS, harmonics[MEAN]) * bool(np.ptp(years) >= _LEAST_YEARS)
        names = tuple(steps.covariates)
        return cls(
            harmonics, seasons, names, summary, prior, response, scaled, pivot * scaled, by_season
        )

    @cached_property
    def terms(self) -> Terms:
        """List the terms, with the levels and the trends first."""
        trend = FACTOR if self.scaled else MEAN
        orders = [(int(np.flatnonzero(x)[-1]) + 1) // 2 for x in self.seasons.T]
        levels = [*_LEVELS[:2], *[self.shape_prior] * (len(self.harmonics) - 2)]
        rows = [(part, 0, 0, scale, False) for part, scale in enumerate(levels)]
        rows += [(trend, 0, k, x, False) for k, x in enumerate(self.prior, 1)]
        if self.response in ("auto", "both"):
            free = self.response == "both"
            usual = np.full_like(self.prior, _LEVELS[SPREAD] if free else _SPREAD_TREND)
            # A drift in the wet days that was held near zero would pass for one in the total.
            scales = self.prior if self.pivot else usual
            rows += [(SPREAD, 0, k, x, not free) for k, x in enumerate(scales, 1)]
        waving = [(part, 0, _SEASONS[min(part, 2)], x) for part, x in enumerate(self.harmonics)]
        waving += [
            (trend, k, _SEASONAL_TREND * x, self.trend_harmonics)
            for k, x in enumerate(self.prior, 1)
        ]
        rows += [
            (part, wave, covariate, scale / order**2, True)
            for part, covariate, scale, most in waving
            for wave, order in enumerate(orders)
            if 0 < order <= most
        ]
        parts, waves, covariates, scales, adaptive = map(np.array, zip(*rows, strict=True))
        keys = [parts, np.take(orders, waves), covariates]
        groups = np.unique(keys, axis=1, return_inverse=True)[1].ravel()
        return Terms(parts, waves, covariates, groups, scales, adaptive)

    @property
    def turning(self) -> Array:
        """Give the numbers of the spread's trends that turn about a pivot, and so move the mean."""
        return np.flatnonzero(self.terms.slow & (self.terms.part == SPREAD) & bool(self.pivot))

    def matrix(self, steps: Predictors) -> Array:
        """Give each term's column at these steps, as (step, term).

        The spread's own trend stops one range beyond the record, or it would grow without bound.
        """
        mean, deviation, low, high = self.summary
        terms = self.terms
        values = np.reshape([steps.covariates[x] for x in self.names], (-1, len(steps.years))).T
        free, held = (
            np.insert((x - mean) / deviation, 0, 1, axis=1)[:, terms.covariate]
            for x in (values, np.clip(values, 2 * low - high, 2 * high - low))
        )
        return np.asarray(self.waves(steps.years) * np.where(terms.part == SPREAD, held, free))

    def waves(self, years: Array) -> Array:
        """Give the (step, term) harmonic that each term multiplies, at these decimal years."""
        return np.asarray(_fourier(years, max(self.harmonics)) @ self.seasons[:, self.terms.wave])

    def moments(self, coefficients: Array) -> Callable[[Array], list[Array]]:
        """Make (term, ...) coefficients a function from a `matrix` to (step, ...) moments.

        Those are the mean, the spread and the ratios. A ratio that is constant has one step.
        """
        parts = {k: self.terms.of(k) for k in np.unique(self.terms.part).tolist()}
        split = {k: coefficients[own] for k, own in parts.items()}
        turning = self.turning

        def moments(matrix: Array) -> list[Array]:
            found = {}
            for k, own in parts.items():
                rows = matrix[: 1 if k > SPREAD and len(own) == 1 else None, own]
                found[k] = np.tensordot(rows.astype(coefficients.dtype), split[k], 1)
            if len(turning):
                rows = matrix[:, turning].astype(coefficients.dtype)
                undone = np.expm1(-np.tensordot(rows, coefficients[turning], 1))
                found[MEAN] += self.pivot * np.exp(found[SPREAD]) * undone
            if FACTOR in found:
                found[SPREAD] += found[FACTOR]
                found[MEAN] *= np.exp(found.pop(FACTOR))
            np.exp(found[SPREAD], out=found[SPREAD])
            return list(found.values())

        return moments


def _fourier(years: Array, harmonics: int) -> Array:
    angles = 2 * np.pi * (years[:, None] % 1) * np.arange(1, harmonics + 1)
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=-1).reshape(len(years), -1)
    return np.column_stack([np.ones(len(years)), waves])
