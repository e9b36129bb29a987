"""The indices that join the state, as standardised anomalies from their own season and trend."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy.stats import lmoment

from xvae_xr._util import Array, warn
from xvae_xr.dependence.polynomials import clustered_variance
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
    quantiles: Array  # (index, node) of its standardised anomalies, at the normal scores `NODES`

    @classmethod
    def fit(
        cls,
        series: Mapping[str, xr.DataArray],
        steps: Timeline,
        movers: Array,
    ) -> "Indices":
        """Fit the series at the record's even `steps`, which have these (step, mover) values."""
        months = []
        centre = movers.mean(axis=0)
        means = []
        variances = []
        quantiles = []
        for name, index in series.items():
            months.append(resolution(index))
            values = _lined_up(name, index, steps, months[-1])
            known = np.isfinite(values)
            waves = _waves(steps, months[-1])
            terms = np.c_[waves, movers - centre][known]
            years = steps.units()[known]
            means.append(_regression(terms, values[known], years))
            anomalies = values[known] - terms @ means[-1]
            squares = anomalies**2
            if squares.mean() <= 1e-4 * values[known].var():
                raise ValueError(
                    f"index {name!r} is all season and trend, so it has no swings to join the "
                    "state. Give what forces the climate as `trend`."
                )
            variances.append(
                _regression(waves[known, : 1 + 2 * _VARIANCE_HARMONICS], squares, years)
            )
            quantiles.append(_quantiles(anomalies / _spread(waves[known], variances[-1])))
        parts = (np.array(x) for x in (months, means, variances, centre, quantiles))
        return cls(tuple(series), *parts)

    def scores(self, name: str, series: Any, steps: Timeline, movers: Array) -> Array:
        """Return one index's normal scores at these steps, with NaN where it has no value."""
        number = self.names.index(name)
        months = max(int(self.months[number]), resolution(series))
        values = _lined_up(name, series, steps, months)
        waves = _waves(steps, months)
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
        return np.asarray(scores + np.interp(scores, quantiles, NODES - quantiles))


def _quantiles(anomalies: Array) -> Array:
    """Fit a GEV to the anomalies by L-moments, and return its quantiles at the `NODES`."""
    mean, l_scale, skewness = lmoment(anomalies, [1, 2, 3])
    law = GEV.standard([np.array([skewness])])
    return law.rescaled(mean, np.sqrt(np.pi) * l_scale).at_normal_scores(NODES)


def _spread(waves: Array, variance: Array) -> Array:
    """Return an index's standard deviation at each step, from its `variance` coefficients."""
    seasonal = waves[:, : len(variance)] @ variance
    return np.asarray(np.sqrt(np.maximum(seasonal, _LEAST_VARIANCE * abs(variance[0]))))


def checked_index(name: str, given: Any, steps: Timeline) -> xr.DataArray:
    """Return an index as a series over time, refusing one that is constant or mostly missing."""
    series = as_series(name, given, steps)
    values = line_up(name, series, steps, whole=False)
    if (share := np.isfinite(values).mean()) < _LEAST_OVERLAP:
        raise ValueError(
            f"index {name!r} has values for {share:.0%} of the record's {steps.describe()}, and "
            f"needs {_LEAST_OVERLAP:.0%}. Extend it, or select the years that it covers."
        )
    if np.nanmax(values) - np.nanmin(values) <= 1e-9 * np.nanmax(np.abs(values)):
        raise ValueError(f"index {name!r} is constant over the record; leave it out")
    return series


def resolution(series: Any) -> int:
    """Return the months between the values of a series: 0 if under one, or if it has no dates."""
    if not isinstance(series, xr.DataArray) or TIME not in series.dims:
        return 0
    steps = Timeline(series[TIME])
    return int(np.nan_to_num(steps.step) / MONTH + 0.1) if steps.dated else 12


def _lined_up(name: str, series: Any, steps: Timeline, months: int) -> Array:
    """Return an index's values at the steps. Days take their month's mean, if it is monthly."""
    values = line_up(name, series, steps, whole=False)
    if not (months and steps.submonthly):
        return np.asarray(values)
    month = np.unique(steps.months + (steps.runs << 32), return_inverse=True)[1]
    total, count = (np.bincount(month, x) for x in (np.nan_to_num(values), np.isfinite(values)))
    return np.asarray((total / np.where(count, count, np.nan))[month])


def _waves(steps: Timeline, months: int) -> Array:
    """Return the (step, term) constant and annual harmonics, at mid-month for a monthly index."""
    phase = (steps.months + 0.5) / 12 if months and steps.submonthly else steps.years
    angles = 2 * np.pi * np.outer(phase % 1, 1 + np.arange(_MEAN_HARMONICS))
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(steps), -1)
    return np.c_[np.ones(len(steps)), waves * (months < 12 and not steps.annual)]


def _regression(terms: Array, values: Array, years: Array) -> Array:
    """Fit by least squares, and shrink each harmonic by its error (Hoerl and Kennard 1970).

    The margins shrink theirs too, and a site that follows the index should keep the same ones.
    """
    middle = terms[:, 1:].mean(axis=0)
    centred = terms[:, 1:] - middle
    count = min(len(middle), 2 * _MEAN_HARMONICS)
    ridge = np.diag(_RIDGE * len(centred) * (np.arange(len(middle)) < count))
    weights = centred @ np.linalg.pinv(centred.T @ centred + ridge)
    slopes = (values - values.mean()) @ weights
    residuals = values - values.mean() - centred @ slopes
    variance = clustered_variance(weights * residuals[:, None], years)
    power, variance = (x[:count].reshape(-1, 2).sum(axis=1) for x in (slopes**2, variance))
    slopes[:count] *= (power / (power + variance + 1e-30)).repeat(2)
    return np.r_[values.mean() - middle @ slopes, slopes]
