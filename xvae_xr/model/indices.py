"""The indices that join the state, as standardised anomalies from their own season and trend."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import Timeline
from xvae_xr.domain.time.covariates import TIME, as_series, line_up
from xvae_xr.domain.time.lengths import MONTH

_HARMONICS = 4, 2  # in the mean and in the variance, as in a daily model's spread and skewness
_RIDGE = 1e-3  # of the count, so that an index of one season has no wild cycle in the others
_LEAST_OVERLAP = 0.5  # of the record, since the coupling is fitted where every index is known
_LEAST_VARIANCE = 0.1  # in any season, of that over the year


@dataclass(frozen=True)
class Indices:
    """Each index's mean and variance. A regional mean has a season and a trend of its own."""

    names: tuple[str, ...]
    months: Array  # (index,) that each value stands for, or 0 for less than a month
    mean: Array  # (index, term): 1, the harmonics, and what moves the margins
    variance: Array  # (index, term): 1 and the harmonics
    centre: Array  # (mover,) in the record

    @classmethod
    def fit(cls, series: Mapping[str, xr.DataArray], steps: Timeline, movers: Array) -> "Indices":
        """Fit the series at the record's even `steps`, which have these (step, mover) values."""
        months, centre, means, variances = [], movers.mean(axis=0), [], []
        for name, own in series.items():
            months.append(resolution(own))
            values = _lined_up(name, own, steps, months[-1])
            known, waves = np.isfinite(values), _waves(steps, months[-1])
            terms = np.c_[waves, movers - centre][known]
            means.append(_regression(terms, values[known]))
            squares = (values[known] - terms @ means[-1]) ** 2
            if squares.mean() <= 1e-4 * values[known].var():
                raise ValueError(
                    f"index {name!r} is all season and trend, so it has no swings to join the "
                    "state. Give what forces the climate as `trend`."
                )
            variances.append(_regression(waves[known, : 1 + 2 * _HARMONICS[1]], squares))
        return cls(tuple(series), np.array(months), np.array(means), np.array(variances), centre)

    def scores(self, name: str, series: Any, steps: Timeline, movers: Array) -> Array:
        """Standardise one index at these steps. It is NaN where the series has no value."""
        number = self.names.index(name)
        months = max(int(self.months[number]), resolution(series))
        values, waves = _lined_up(name, series, steps, months), _waves(steps, months)
        if months > self.months[number] and (
            steps.submonthly or months > round(steps.step / MONTH)
        ):
            warn(
                f"`given` has longer steps of {name!r} than the fit had, so the index keeps its "
                "anomaly through each of them. For paths that vary as they should, fit it in "
                "such steps too."
            )
        mean, variance = self.mean[number], self.variance[number]
        anomaly = values - np.c_[waves, movers - self.centre] @ mean
        own = np.maximum(waves[:, : len(variance)] @ variance, _LEAST_VARIANCE * abs(variance[0]))
        return np.asarray(anomaly / np.sqrt(own))


def checked_index(name: str, given: Any, steps: Timeline) -> xr.DataArray:
    """Give a series as a model keeps it, if it varies through most of the record's `steps`."""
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
    """Count the months between the values of a series: 0 if fewer, or if it has no dates."""
    if not isinstance(series, xr.DataArray) or TIME not in series.dims:
        return 0
    own = Timeline(series[TIME])
    return int(np.nan_to_num(own.step) / MONTH + 0.1) if own.dated else 12


def _lined_up(name: str, series: Any, steps: Timeline, months: int) -> Array:
    """Days take their month's mean, if the index is monthly."""
    values = line_up(name, series, steps, whole=False)
    if not (months and steps.submonthly):
        return np.asarray(values)
    month = np.unique(steps.months + (steps.runs << 32), return_inverse=True)[1]
    total, count = (np.bincount(month, x) for x in (np.nan_to_num(values), np.isfinite(values)))
    return np.asarray((total / np.where(count, count, np.nan))[month])


def _waves(steps: Timeline, months: int) -> Array:
    """Give 1 and the harmonics, at the middle of each day's month if the index is monthly."""
    phase = (steps.months + 0.5) / 12 if months and steps.submonthly else steps.years
    angles = 2 * np.pi * np.outer(phase % 1, 1 + np.arange(_HARMONICS[0]))
    waves = np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(steps), -1)
    return np.c_[np.ones(len(steps)), waves * (months < 12 and not steps.annual)]


def _regression(terms: Array, values: Array) -> Array:
    """Fit by least squares, with a slight ridge on the harmonics about their own means."""
    middle = terms[:, 1:].mean(axis=0)
    own, waves = terms[:, 1:] - middle, np.arange(len(middle)) < 2 * _HARMONICS[0]
    gram = own.T @ own + np.diag(_RIDGE * len(own) * waves)
    slopes = np.linalg.lstsq(gram, own.T @ (values - values.mean()))[0]
    return np.r_[values.mean() - middle @ slopes, slopes]
