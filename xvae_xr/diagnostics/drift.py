"""Finding a trend in maxima, so that one law can be fitted to them as of the record's last year.

The years' means are regressed on time. A trend is taken where it is beyond chance at the 1% level:
at every site if the mean of all the sites shows one, and else at those that show one by
themselves, allowing for their number. It shifts the values, or scales those of an amount.
"""

from dataclasses import dataclass, replace

import numpy as np
import xarray as xr
from scipy.special import stdtr

from xvae_xr._util import SITES_AT_ONCE, VALUES_IN_CACHE, Array
from xvae_xr._util.parallel import in_threads
from xvae_xr._util.pieces import in_pieces
from xvae_xr.diagnostics.autocorrelation import lag_one_inflation
from xvae_xr.diagnostics.ratios import known_mean, ratio
from xvae_xr.domain import DIFFERENCE, Field, Timeline, described, units
from xvae_xr.domain.chunks import over_dims

_SIGNIFICANCE = 0.01  # so that stationary maxima all but always keep their plain GEV
_DRIEST = 0.1  # of a usual year, at which a year's amount is held before its log is taken
_LEAST_YEARS = 10  # or a trend cannot be told from the weather


@dataclass(frozen=True)
class Drift:
    """Each site's linear trend in its maxima, which is zero where none is evident."""

    slope: xr.DataArray  # per year, in the field's units or in the log of an amount
    error: xr.DataArray  # the slope's standard error
    lever: xr.DataArray  # years from the middle of the site's record to the last year
    ages: xr.DataArray  # (step,) whole years before the last
    last_year: int
    scaled: bool  # whether the trend multiplies the values, as it does for an amount

    @classmethod
    def of(cls, field: Field) -> "Drift | None":
        """Estimate a field's trends lazily, or return None if its record is undated or short."""
        steps = field.timeline
        if not _long(steps):
            return None
        years = np.unique(_years(steps))
        scaled = units.is_amount(field.data)

        def of_sites(values: Array) -> tuple[Array, ...]:
            cells = values.reshape(-1, len(steps))
            live = np.flatnonzero(~np.isnan(np.fmax.reduce(cells, axis=1)))
            table = np.full((4 + len(years), len(cells)), np.nan)

            def fill(sites: Array) -> None:
                means = _yearly_anomalies(cells[sites], steps, relative=scaled)
                table[:, sites] = [*_regression(means, years), *_of_unit_size(means).T]

            batches = in_pieces(live, max(1, VALUES_IN_CACHE // len(steps)))
            list((map if field.lazy else in_threads)(fill, batches))
            table = table.reshape(-1, *values.shape[:-1])
            return *table[:4], np.moveaxis(table[4:], 0, -1)

        outputs: list[dict[str, int]] = [{}, {}, {}, {}, {"<year>": len(years)}]
        slope, error, p_value, middle, series = over_dims(
            of_sites, [(field.data, [steps.name])], outputs
        )
        regional = series.mean(slope.dims)
        p_regional = over_dims(lambda x: _regression(x, years)[2], [(regional, ["<year>"])], [{}])
        evident = (p_regional < _SIGNIFICANCE) | (p_value * p_value.count() < _SIGNIFICANCE)
        evident &= p_value.notnull()
        return cls(
            slope.where(evident, 0),
            error.where(evident, 0),
            years[-1] - middle,
            xr.DataArray(years[-1] - _years(steps), dims=steps.name),
            int(years[-1]),
            scaled,
        )

    @property
    def name(self) -> str:
        """Return the name that the slope has in results."""
        return "log_trend" if self.scaled else "trend"

    def moved(self, values: xr.DataArray, years: xr.DataArray) -> xr.DataArray:
        """Move values along the trend, to what they would be so many `years` later."""
        change = (self.slope * years).astype(values.dtype)
        moved = values * np.exp(change) if self.scaled else values + change
        return moved.rename(values.name).assign_attrs(values.attrs)

    def as_of_last_year(self, field: Field) -> Field:
        """Move every step of a field along the trend to the record's last year."""
        return replace(field, data=self.moved(field.data, self.ages))

    def error_of(self, level: xr.DataArray) -> xr.DataArray:
        """Return the standard error that the trend adds to a level in the last year."""
        return self.error * self.lever * (abs(level) if self.scaled else 1)

    def described(self, like: xr.DataArray, unit: str) -> dict[str, xr.DataArray]:
        """Return the slope and its standard error as named variables, with NaN where `like` is."""
        title = "change in the log" if self.scaled else "shift"
        title += " in a year; 0 where no trend is evident"
        unit = "1" if self.scaled else unit
        parts = {
            self.name: (self.slope, title),
            f"{self.name}_se": (self.error, f"standard error of the {title}"),
        }
        return {
            name: described(values.where(like.notnull()), words, unit, **DIFFERENCE)
            for name, (values, words) in parts.items()
        }


def sites_drift(values: Array, steps: Timeline) -> bool:
    """Tell whether the mean of a sample of the sites' (step, site) values shows a trend."""
    if steps.pooled or not _long(steps):
        return False
    sample = values.T[:: 1 + values.shape[1] // SITES_AT_ONCE]
    series = _of_unit_size(_yearly_anomalies(sample, steps, relative=False))
    regional = known_mean(series, 0)[0]
    return bool(_regression(regional, np.unique(_years(steps)))[2] < _SIGNIFICANCE)


def _years(steps: Timeline) -> Array:
    """Return each step's calendar year."""
    return np.floor(steps.years + 1e-6)


def _long(steps: Timeline) -> bool:
    """Tell whether the steps have known years, and enough of them for a trend."""
    return steps.has_years and len(np.unique(_years(steps))) >= _LEAST_YEARS


def _of_unit_size(means: Array) -> Array:
    """Scale each (..., year) series to a norm of one, so that all sites weigh the same."""
    return ratio(means, np.sqrt(np.nansum(means**2, axis=-1, keepdims=True)))


def _yearly_anomalies(values: Array, steps: Timeline, *, relative: bool) -> Array:
    """Average by year the departures of (..., step) values from their calendar month's mean.

    If `relative`, return instead the log of each year's total over its usual total. A year without
    data is NaN.
    """
    year = np.unique(_years(steps), return_inverse=True)[1]
    seasons = steps.months % 12 if steps.dated and not steps.annual else 0 * year
    seen = np.isfinite(values).astype(float)
    values = np.nan_to_num(values).astype(float)
    in_season = np.eye(12)[seasons]
    in_year = np.eye(year.max() + 1)[year]
    usual = (values @ in_season / np.maximum(seen @ in_season, 1))[..., seasons] * seen
    totals = (usual if relative else seen) @ in_year
    means = (values - usual) @ in_year / np.where(totals != 0, totals, np.nan)
    return np.log1p(np.maximum(means, _DRIEST - 1)) if relative else means


def _regression(means: Array, years: Array) -> tuple[Array, ...]:
    """Regress (..., year) means on time by least squares, allowing for AR(1) residuals.

    Return the slope, its standard error, its two-sided p-value, and the mean of the years seen.
    """
    seen = np.isfinite(means)
    count = np.where(seen.sum(axis=-1) >= _LEAST_YEARS, seen.sum(axis=-1), np.nan)
    middle = seen @ years / count
    time = seen * (years - middle[..., None])
    centred = np.nan_to_num(means - known_mean(means))
    squares = np.vecdot(time, time)
    slope = np.vecdot(time, centred) / squares
    residuals = centred - slope[..., None] * time
    dof = (count - 2) / lag_one_inflation(residuals, count)
    error = np.sqrt(np.vecdot(residuals, residuals) / dof / squares)
    return slope, error, 2 * stdtr(dof, -abs(slope) / (error + 1e-300)), middle
