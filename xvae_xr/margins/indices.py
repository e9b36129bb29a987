"""The indices that join the state, as standardised anomalies from their own season and trend."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.stats import lmoment

from xvae_xr._util import Array, warn
from xvae_xr.dependence.polynomials import clustered_variance, fourier
from xvae_xr.domain import Timeline
from xvae_xr.domain.time.covariates import TIME, as_series, line_up
from xvae_xr.domain.time.timeline import MONTH
from xvae_xr.margins.laws.gev import GEV

_MEAN_HARMONICS = 4  # as in a daily model's spread
_VARIANCE_HARMONICS = 2  # as in its skewness
_RIDGE = 1e-3  # of the count, so that an index of one season has no wild cycle in the others
_LEAST_OVERLAP = 0.5  # of the record, since the coupling is fitted where every index is known
_LEAST_VARIANCE = 0.1  # in any season, of that over the year
NODES = np.linspace(-2.5, 2.5, 11)  # beyond which a score rises as the anomaly does, without end


@dataclass(frozen=True)
class Indices:
    """The margins of the indices: each one's seasonal mean and variance, trend and quantiles."""

    names: tuple[str, ...]
    months: Array  # (index,) that each value stands for, or 0 for less than a month
    mean: Array  # (index, term): 1, the harmonics, and what moves the margins
    variance: Array  # (index, term): 1 and the harmonics
    centre: Array  # (mover,) in the record
    # (index, node) at the normal scores `NODES`, of the GEV with its anomalies' L-moments
    quantiles: Array

    @classmethod
    def fit(cls, series: Mapping[str, xr.DataArray], steps: Timeline, movers: Array) -> "Indices":
        """Fit the series at the record's even `steps`, which have these (step, mover) values."""
        centre = movers.mean(axis=0)
        fits = []
        for name, index in series.items():
            months = resolution(index)
            values, waves = _lined_up(name, index, steps, months)
            known = np.isfinite(values)
            values = values[known]
            terms = np.c_[waves, movers - centre][known]
            years = steps.units()[known]
            mean = _regression(terms, values, years)
            anomalies = values - terms @ mean
            if anomalies.var() <= 1e-4 * values.var():
                raise ValueError(
                    f"index {name!r} is all season and trend, so it has no swings to join the "
                    "state. Give what forces the climate as `trend`."
                )
            variance = _regression(terms[:, : 1 + 2 * _VARIANCE_HARMONICS], anomalies**2, years)
            level, l_scale, skewness = lmoment(anomalies / _spread(terms, variance), [1, 2, 3])
            law = GEV.standard([np.array([skewness])]).rescaled(level, np.sqrt(np.pi) * l_scale)
            fits.append((months, mean, variance, law.at_normal_scores(NODES)))
        resolutions, means, variances, quantiles = map(np.array, zip(*fits, strict=True))
        return cls(tuple(series), resolutions, means, variances, centre, quantiles)

    def scores(self, name: str, series: Any, steps: Timeline, movers: Array) -> Array:
        """Return one index's normal scores at these steps, with NaN where it has no value."""
        number = self.names.index(name)
        months = max(int(self.months[number]), resolution(series))
        values, waves = _lined_up(name, series, steps, months)
        if months > self.months[number] and (
            steps.submonthly or months > round(steps.step / MONTH)
        ):
            warn(
                f"`given` has longer steps of {name!r} than the fit had, so the index keeps its "
                "anomaly through each of them. For paths that vary as they should, fit it in "
                "such steps too."
            )
        anomaly = values - np.c_[waves, movers - self.centre] @ self.mean[number]
        scores = anomaly / _spread(waves, self.variance[number])
        quantiles = self.quantiles[number]
        return scores + np.interp(scores, quantiles, NODES - quantiles)


def _spread(waves: Array, variance: Array) -> Array:
    """Return an index's standard deviation at each step, from its `variance` coefficients."""
    seasonal = waves[:, : len(variance)] @ variance
    return np.sqrt(seasonal.clip(_LEAST_VARIANCE * abs(variance[0])))


def checked_index(name: str, given: Any, steps: Timeline) -> xr.DataArray:
    """Return an index as a series over time, refusing one that is constant or mostly missing."""
    series = as_series(name, given, steps)
    values = line_up(name, series, steps, whole=False)
    values = values[np.isfinite(values)]
    if (share := len(values) / len(steps)) < _LEAST_OVERLAP:
        raise ValueError(
            f"index {name!r} has values for {share:.0%} of the record's {steps.describe()}, and "
            f"needs {_LEAST_OVERLAP:.0%}. Extend it, or select the years that it covers."
        )
    if np.ptp(values) <= 1e-9 * abs(values).max():
        raise ValueError(f"index {name!r} is constant over the record; leave it out")
    return series


def resolution(series: Any) -> int:
    """Return the months between the values of a series: 0 if under one, or if it has no dates."""
    if not isinstance(series, xr.DataArray) or TIME not in series.dims:
        return 0
    steps = Timeline(series[TIME])
    return int(np.nan_to_num(steps.step) / MONTH + 0.1) if steps.dated else 12


def _lined_up(name: str, series: Any, steps: Timeline, months: int) -> tuple[Array, Array]:
    """Return an index's values at the steps, and the (step, term) constant and annual harmonics.

    If the index is monthly, days take their month's mean and count as mid-month.
    """
    values = line_up(name, series, steps, whole=False)
    years = steps.years
    if months and steps.submonthly:
        values = pd.Series(values).groupby([steps.months, steps.runs]).transform("mean").to_numpy()
        years = (steps.months + 0.5) / 12
    waves = fourier(years, _MEAN_HARMONICS)
    waves[:, 1:] *= months < 12 and not steps.annual
    return values, waves


def _regression(terms: Array, values: Array, years: Array) -> Array:
    """Fit by least squares, and shrink each harmonic by its error (Hoerl and Kennard 1970).

    The margins shrink theirs too, and a site that follows the index should keep the same ones.
    """
    middle = terms[:, 1:].mean(axis=0)
    centred = terms[:, 1:] - middle
    count = min(len(middle), 2 * _MEAN_HARMONICS)
    ridge = np.diag(_RIDGE * len(centred) * (np.arange(len(middle)) < count))
    weights = centred @ np.linalg.pinv(centred.T @ centred + ridge)
    anomalies = values - values.mean()
    slopes = anomalies @ weights
    residuals = anomalies - centred @ slopes
    variance = clustered_variance(weights * residuals[:, None], years)
    power, variance = (x[:count].reshape(-1, 2).sum(axis=1) for x in (slopes**2, variance))
    slopes[:count] *= (power / (power + variance + 1e-30)).repeat(2)
    return np.r_[values.mean() - middle @ slopes, slopes]
