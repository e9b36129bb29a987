"""Reading climate models' runs, and regressing each on its own series of the trend.

Each model is read at its cells nearest to the sites, and reduced to months or years as it is read.
Its values count only as departures from its own seasonal mean, so its biases do not enter.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from scipy.spatial import KDTree

from xvae_xr._util import Array, checks
from xvae_xr._util.pieces import thinned
from xvae_xr.domain import Field, Timeline, units
from xvae_xr.domain.axes import names_member
from xvae_xr.domain.space.grid import spacing
from xvae_xr.domain.time.covariates import line_up
from xvae_xr.margins.gev.likelihood import times, weighted_gram
from xvae_xr.margins.maxima.blocks import SEASON, Blocks
from xvae_xr.margins.maxima.spans import reduce_spans
from xvae_xr.margins.predictive.constraint import ModelPrior, Response
from xvae_xr.margins.predictive.design import MEAN, Design
from xvae_xr.margins.record import Record
from xvae_xr.margins.sources.reference import at_cells, nearest_cells, on_one_map

_MODEL_NAMES = ("model", "source_id")
_SCENARIO_NAMES = ("scenario", "experiment", "experiment_id")  # pooled, as members are
_COARSE_CELL = 300  # km, the spacing of CMIP6's coarsest grids
_LEAST_YEARS = 20  # of a run, below which its weather swamps its response
_COVERAGE = 0.9  # of a block's steps, which allows for months of different lengths
_JACKKNIFE = 8  # groups of years
_SAMPLE = 16  # sites behind the sampling errors, which weigh little beside the other scatter


class ClimateModel(NamedTuple):
    """One model's runs, still unread, with its series of the trend averaged over them."""

    name: str
    field: Field
    series: dict[str, xr.DataArray]
    of_means: bool  # whether the record's months or years are means or totals, and no maxima


def listed(given: Any, field: Field, trend: Mapping[str, Any], alone: bool) -> list[ClimateModel]:
    """Check a user's `models` for this `field`, which is fitted `alone` or beside others."""
    if not trend:
        raise ValueError(
            "`models` give the response to a series, such as global warming, and none is fitted. "
            "Give the observed series as `trend`, and each model's own under the same name."
        )
    if isinstance(given, xr.Dataset):
        given = {given.attrs.get("source_id", "model"): given}
    if not (isinstance(given, Mapping) and given) or not all(
        isinstance(x, xr.Dataset) for x in given.values()
    ):
        raise TypeError(
            "`models` must be a Dataset with a dimension 'model', or a mapping from names to "
            f"Datasets, each with the variable and the series {list(trend)}"
        )
    models = []
    for key, whole in given.items():
        parts = [(key, whole)]
        for dim in whole.sizes.keys() & _MODEL_NAMES:
            parts = [(x, whole.isel({dim: k}, drop=True)) for k, x in enumerate(whole[dim].values)]
        for name, dataset in parts:
            with checks.within(f"climate model {str(name)!r}"):
                models.append(_checked(str(name), dataset, field, trend, alone))
    if len({x.name for x in models}) < len(models):
        raise ValueError("`models` names a model twice; put its runs along 'member'")
    return models


def _checked(
    name: str, dataset: xr.Dataset, field: Field, trend: Mapping[str, Any], alone: bool
) -> ClimateModel:
    """Find one model's variable and series, and refuse wrong units or places before any is read."""
    variable = str(field.data.name)
    if lacking := [x for x in (*trend, *[variable] * (not alone)) if x not in dataset.variables]:
        raise ValueError(f"it has no {lacking[0]!r}; it has {list(map(str, dataset.data_vars))}")
    rest = dataset.drop_vars(list(trend))
    other = Field.of(rest, variable if variable in rest else None)
    if not other.timeline.has_years:
        raise ValueError(f"it needs dates or years, and has {other.timeline.describe()}")
    dims = map(str, other.data.dims)
    runs = [x for x in dims if x == other.member or names_member(x) or x in _SCENARIO_NAMES]
    data = other.arranged(other.timeline.name, *runs)
    if other.timeline.subannual and (season := field.data.attrs.get(SEASON)) is not None:
        data = data[np.isin(1 + other.timeline.months % 12, season)]
    other = replace(other, data=data)
    _check_quantity(other, field)
    _check_overlap(other, field)
    series = {}
    for key, fitted in trend.items():
        values = dataset[key].mean(set(runs) & set(dataset[key].dims), keep_attrs=True).compute()
        stated = values.attrs.get("units"), getattr(fitted, "attrs", {}).get("units")
        series[key] = values.copy(data=units.convert(values.values, *stated, difference=True))
    averaged = units.time_methods(field.data)[-1:] in (["mean"], ["sum"])
    return ClimateModel(name, other, series, averaged and not field.timeline.submonthly)


def _check_quantity(other: Field, field: Field) -> None:
    """Refuse units that do not convert or cannot be told, and maxima for minima or the reverse."""
    units.converted(other.data[:0], field.data, "its variable", daily=True)
    if units.temperature_scale(field.units) == "f" and "units" not in other.data.attrs:
        raise ValueError("its variable needs `units`, since the field is in Fahrenheit")
    names = str(other.data.name), str(field.data.name)
    if {x[-3:].lower() for x in names} == {"min", "max"}:
        raise ValueError(f"it holds {names[0]!r}, and the field is {names[1]!r}")


def _check_overlap(other: Field, field: Field) -> None:
    """Refuse a model whose cells, land included, do not reach the field's.

    A single series stands for the whole region, and needs only to be near some of it.
    """
    grid = other.grid
    if not on_one_map(field, other):
        if grid.size > 1:
            raise ValueError("its cells are not on the field's map. Select one, or place both.")
        return
    points = field.grid.embed(grid.xy[grid.placed])
    sites = field.grid.points[field.grid.placed]
    gaps = KDTree(points).query(sites)[0]
    gap = gaps.max() if grid.size > 1 else gaps.min()
    reach = _COARSE_CELL if grid.geographic else np.ptp(sites, axis=0).max()
    if gap > max(reach, 2 * spacing(points, 0.9) * (len(grid.dims) > 1)):
        raise ValueError(
            f"it does not cover the field, which has a place {float(grid.arc(gap)):,.0f} "
            f"{grid.length_units} from its nearest cell. Give a wider region of it."
        )


def model_prior(
    models: list[ClimateModel], record: Record, points: Array, design: Design, spread: float
) -> ModelPrior:
    """Read the models, and return the prior of the trends at these (site, axis) `points`."""
    terms = design.terms
    covariates = [1 + design.names.index(name) for name in models[0].series]
    by_season = all(x.field.timeline.subannual for x in models)
    wanted = (terms.moment == MEAN) & np.isin(terms.covariate, covariates)
    numbers = np.flatnonzero(wanted & (by_season | ~terms.seasonal))
    responses = []
    for model in models:
        with checks.within(f"climate model {model.name!r}"):
            responses.append(_response(model, record, points, design, numbers))
    return ModelPrior.of(responses, design, numbers, spread)


def _response(
    model: ClimateModel, record: Record, points: Array, design: Design, numbers: Array
) -> Response:
    """Regress one model on the terms of these `numbers`, and jackknife that over years."""
    nearest = np.zeros(len(points), int)
    if model.field.grid.size > 1:
        varying = not record.support.amount
        nearest = nearest_cells("it", model.field, record.sites.grid, points, varying=varying)
    cells, of_site = np.unique(nearest, return_inverse=True)
    steps, values = _read(model, cells, record, design.scaled)
    series = pd.DataFrame({k: line_up(k, x, steps, whole=False) for k, x in model.series.items()})
    rows = np.isfinite(series.values).all(axis=1) & np.isfinite(values).any(axis=1)
    months = np.zeros(len(steps), int)
    if steps.subannual:
        months = steps.months % 12
        needed = record.timeline.months % 12
        rows &= np.isin(months, needed)
        if rows.any() and len(lacking := np.setdiff1d(needed, months[rows])):
            raise ValueError(f"it never has the calendar months {(1 + lacking).tolist()}")
    years = np.floor(steps.years)
    if (count := len(set(years[rows]))) < _LEAST_YEARS:
        raise ValueError(
            f"it has {count} years with both values and {' and '.join(series)}, and needs "
            f"{_LEAST_YEARS}"
        )
    if flat := [name for name, x in series[rows].items() if not np.ptp(x)]:
        raise ValueError(f"its {flat[0]!r} is constant")
    covariate = design.terms.covariate[numbers] - 1
    columns = series[[design.names[k] for k in covariate]].values / design.summary[1, covariate]
    waves = design.waves((months + record.timeline.submonthly / 2) / 12)[:, numbers]

    def slopes(values: Array, rows: Array) -> Array:
        """Regress (step, cell) values on the terms, with a level for each calendar month.

        In a scaled design the (cell, term) slopes are those of the log of the mean, by one step of
        Poisson regression, so a dry season counts for little.
        """
        values = values[rows]
        levels = _monthly_means(values, months[rows])
        centred = waves[rows] * (columns[rows] - _monthly_means(columns[rows], months[rows]))
        weights = levels.clip(0) / record.support.power if design.scaled else 1
        information = weighted_gram((np.isfinite(values) * weights).T, centred)
        return times(np.linalg.pinv(information), np.nan_to_num(values - levels).T @ centred)

    sample = values[:, thinned(of_site, _SAMPLE)]
    replicates = [slopes(sample, rows & (years % _JACKKNIFE != k)) for k in range(_JACKKNIFE)]
    errors = (replicates - np.mean(replicates, axis=0)) * np.sqrt(1 - 1 / _JACKKNIFE)
    estimate = slopes(values, rows).astype(np.float32)[of_site]
    return Response(model.name, estimate, errors, np.ptp(columns[rows], axis=0))


def _monthly_means(values: Array, months: Array) -> Array:
    """Return each column's mean in each step's calendar month, or 0 if it has no value then."""
    return pd.DataFrame(values).groupby(months).transform("mean").fillna(0).to_numpy()


def _read(
    model: ClimateModel, cells: Array, record: Record, scaled: bool
) -> tuple[Timeline, Array]:
    """Return the model's steps and (step, cell) values, averaged over its runs.

    Steps that are shorter than the record's months or years give their maxima. For a record of days
    or of means, they give means.
    """
    field = at_cells(model.field, cells).screened()
    like = xr.DataArray(name=record.name, attrs=record.attrs)
    data = units.converted(field.data, like, "its variable", daily=scaled or model.field.daily)
    steps = model.field.timeline
    values = da.asarray(data.data).reshape(len(steps), -1, len(cells))
    if not scaled:
        values = values.map_blocks(record.support.inward, dtype=float)
    assert record.clock is not None
    annual = record.clock.months >= 12
    if steps.submonthly or (annual and steps.subannual):
        blocks = Blocks.of(steps, "YS" if annual else "MS", _COVERAGE)
        steps, values = _reduced(values, blocks, means=bool(record.daily) or model.of_means)
    mean = da.nanmean(values, axis=1, dtype=float)
    return steps, mean.compute(scheduler=None if field.lazy else "synchronous")


def _reduced(values: da.Array, blocks: Blocks, *, means: bool) -> tuple[Timeline, da.Array]:
    """Return the blocks that have steps, and the maximum or the mean of each that is whole."""
    lengths = np.diff(blocks.starts)
    held = lengths > 0

    def reduce(cuts: Array, chunk: Array) -> Array:
        return (np.add if means else np.maximum).reduceat(chunk, cuts[:-1] - cuts[0])

    values = reduce_spans(reduce, np.unique(blocks.starts), values)
    divisors = np.where(blocks.covered() >= blocks.needed, lengths if means else 1, np.nan)
    return blocks.timeline.take(held), values / divisors[held, None, None]
