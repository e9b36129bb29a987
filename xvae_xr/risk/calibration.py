"""Member-by-member calibration of a seasonal forecast, by a regression on its hindcasts."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import sparse

from xvae_xr._util import Array
from xvae_xr.diagnostics.ratios import ratio
from xvae_xr.domain import Field, Grid, Sites, described, units, with_history
from xvae_xr.domain.chunks import over_dims
from xvae_xr.domain.space.coarse import containing
from xvae_xr.domain.time.covariates import TIME
from xvae_xr.domain.time.leads import MODEL, by_start, on_months, start_and_lead
from xvae_xr.domain.time.timeline import MONTH
from xvae_xr.domain.variables import choose_variable

_START = "hindcast"  # the dimension of the years that are regressed
_LEAST_YEARS = 5  # the level, two slopes and the errors' spread take four
_TINY = 1e-30  # added to a divisor, it makes 0/0 zero; a squared rain rate in m/s is far larger
_LEAST_DAYS = 22  # that make a month's mean: four fifths of February


def calibrate(forecast: Any, hindcasts: Any, observed: Any, variable: str | None) -> xr.DataArray:
    """Return the forecast by month, with the mean and the spread that its hindcasts call for."""
    forecast = _chosen(forecast, variable)
    hindcasts = _chosen(hindcasts, variable, forecast.name)
    observed = _chosen(observed, None, forecast.name)
    if units.is_anomaly(hindcasts) != units.is_anomaly(forecast):
        raise ValueError("the forecast and `hindcasts` must both be anomalies, or both be values")
    hindcasts = units.converted(hindcasts, forecast, "`hindcasts`")

    # Months are counted from the year 0, and leads from the month of the start.
    (start, dated), *later = by_start(forecast, "the forecast")
    if later:
        raise ValueError(f"the forecast has {1 + len(later)} starts. Select one to calibrate.")
    field = Field.of(dated)
    members = _by_month(dated)
    members = members if field.member else members.expand_dims("member")
    leads = members[TIME].values - start
    seen = [observed]
    if start_and_lead(observed):
        seen = [x for _, x in by_start(observed, "`observed`")]
    record = xr.concat(map(_by_month, seen), TIME, coords="minimal", compat="override")
    record = record.drop_duplicates(TIME)
    starts = [
        (month, _by_month(x))
        for month, x in by_start(hindcasts, "`hindcasts`")
        if month != start and month % 12 == start % 12 and (month + leads[0]) in record[TIME]
    ]
    if len(starts) < _LEAST_YEARS:
        raise ValueError(
            f"{len(starts)} of the `hindcasts` start in month {start % 12 + 1} of another year "
            f"that `observed` covers, and calibration needs {_LEAST_YEARS}"
        )

    def by_year(pairs: list[tuple[int, xr.DataArray]]) -> xr.DataArray:
        at_leads = (x.reindex({TIME: month + leads}).drop_vars(TIME) for month, x in pairs)
        return xr.concat(at_leads, _START, coords="minimal", compat="override")

    past = _at_places(by_year(starts), field, "`hindcasts`")
    truth = by_year([(month, record) for month, _ in starts])
    about = Field.of(seen[0])
    if field.has_map:
        if not about.has_grid:
            raise ValueError(
                "`observed` needs positions, or the forecast must be averaged as it is"
            )
        truth = _over_cells(truth, about.grid, field.grid)
    truth = _at_places(truth, field, "`observed`")
    years = xr.DataArray([(month - start) / 12 for month, _ in starts], dims=_START)

    calibrated = _regressed(members, past, truth, years)
    calibrated = calibrated.clip(0) if units.is_amount(observed) else calibrated
    # The result measures what `observed` does. A mean of daily depths of rain is a rate.
    extremes = "block_maxima(freq='M" in str(observed.attrs.get("history"))
    depth = bool(units.is_amount(observed) and units.factor(about.units, "mm"))
    method = f"{TIME}: {'sum' if depth and not about.timeline.submonthly else 'mean'}"
    method = observed.attrs.get("cell_methods", "") if extremes else method
    order = MODEL, "member", TIME, *members.dims
    calibrated = described(
        on_months(calibrated, start + leads).transpose(
            *dict.fromkeys(order), missing_dims="ignore"
        ),
        f"calibrated forecast of {about.title}",
        about.units + " d-1" * (depth and about.daily),
        cell_methods=method,
    )
    return with_history(
        calibrated.rename(observed.name), observed.attrs, "calibrate", years=len(starts)
    )


def _regressed(
    members: xr.DataArray, past: xr.DataArray, truth: xr.DataArray, years: xr.DataArray
) -> xr.DataArray:
    """Centre the members on the regression's prediction, and give them the spread of its error.

    The hindcasts start so many `years` after the forecast. A trend in their errors, such as warming
    that they lack, is carried on, shrunk by its standard error as in the James–Stein estimator.
    """
    drift = past.mean({_START, "member"} & {*past.dims})  # each model has its own
    members = members - drift
    ensemble = [x for x in (MODEL, "member") if x in members.dims]
    signal = (past - drift).mean([x for x in ensemble if x in past.dims])
    truth = truth.where(signal.notnull())
    count = truth.count(_START)
    freedom = count.where(count >= _LEAST_YEARS) - 2
    centre = truth.mean(_START)
    errors = truth - centre
    leverage = 1 / count
    for predictor, shrunk in ((signal - members.mean(ensemble), False), (years, True)):
        today = -predictor.where(truth.notnull()).mean(_START)
        centred = (predictor + today).where(truth.notnull())
        power = (centred**2).sum(_START) + _TINY
        slope = (centred * errors).sum(_START) / power
        share = slope > 0  # a forecast that errs the other way has no skill
        if shrunk:
            noise = ((errors - slope * centred) ** 2).sum(_START) / (freedom - 1) / power
            share = (1 - noise / (slope**2 + _TINY)).clip(0)
            freedom = freedom - share
        centre = centre + share * slope * today
        errors = errors - share * slope * centred
        leverage = leverage + share * today**2 / power
    variance = (errors**2).sum(_START) / freedom * (1 + leverage)
    if members.sizes["member"] * members.sizes.get(MODEL, 1) == 1:
        members = errors.fillna(0).rename({_START: "member"})
    departures = members - members.mean(ensemble)
    return centre + departures * (variance / ((departures**2).mean(ensemble) + _TINY)) ** 0.5


def _chosen(data: Any, variable: str | None, like: Any = None) -> xr.DataArray:
    """Take a Series or a Dataset's variable, by preference the one that is named `like` another."""
    if isinstance(data, pd.Series):
        return data.rename_axis(TIME).to_xarray()
    if isinstance(data, xr.Dataset):
        return data[choose_variable(data, like if like in data else variable)]
    if not isinstance(data, xr.DataArray):
        raise TypeError(f"expected a DataArray or a Dataset; got {type(data).__name__}")
    return data


def _by_month(data: xr.DataArray) -> xr.DataArray:
    """Return monthly means, whose labels count the months from the year 0."""
    field = Field.of(data).screened()
    steps = field.timeline
    if not steps.dated or steps.step > MONTH:
        raise ValueError(f"calibration needs months or days, but got {steps.describe()}")
    data = field.as_replicates().data
    data = data.rename({steps.name: TIME} | ({field.member: "member"} if field.member else {}))
    data = data.assign_coords({TIME: steps.months})
    if not steps.submonthly:
        return data
    months = data.groupby(TIME)
    return months.mean().where(months.count() * steps.step >= _LEAST_DAYS)


def _at_places(data: xr.DataArray, forecast: Field, what: str) -> xr.DataArray:
    """Line the data up with the forecast's places, and refuse any other dimension."""
    if others := {*data.dims} - {*forecast.data.dims, _START, TIME, "member"}:
        raise ValueError(
            f"{what} has the dimension {others.pop()!r}, which the forecast lacks. Select from it "
            "or average over it."
        )
    data = forecast.grid.conform(data, what) if forecast.has_grid else data
    return data.reset_coords(drop=True)


def _over_cells(data: xr.DataArray, places: Grid, grid: Grid) -> xr.DataArray:
    """Average (year, month, *places) values over each cell of the `grid`, if it has cells.

    Anomalies are averaged apart from the normals, so that a site's gaps do not shift its cell.
    """
    cells = containing(grid, Sites(places, np.arange(places.size)))
    if cells is None:
        return data
    inside = np.flatnonzero(cells >= 0)
    if not len(inside):
        raise ValueError("no place of `observed` lies within the forecast's grid")
    shape = places.size, grid.size
    within = sparse.csr_array((np.ones(len(inside), np.float32), (inside, cells[inside])), shape)

    def averaged(values: Array) -> Array:
        flat = values.reshape(-1, places.size)
        means = ratio(np.nan_to_num(flat) @ within, np.isfinite(flat) @ within)
        return means.astype(values.dtype).reshape(*values.shape[:-1], *grid.shape)

    values = data.transpose(_START, TIME, *places.dims).data
    by_place = xr.DataArray(values.reshape(*values.shape[:2], -1), dims=(_START, TIME, "place"))
    normal = by_place.mean(_START)
    anomalies, normal = (
        over_dims(averaged, [(x, ["place"])], [grid.sizes], x.dtype)
        for x in (by_place - normal, normal)
    )
    return anomalies + normal
