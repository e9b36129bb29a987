"""Reading climate models' runs, and regressing each on its own series of the trend.

Each model is read at its cells nearest to the sites, and reduced to months or years as it is read.
Its values count only as departures from its own seasonal mean, so its biases do not enter.
"""

import re
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xvae_xr._util import Array, checks
from xvae_xr.domain import Field, Timeline, units
from xvae_xr.domain.axes import names_member
from xvae_xr.domain.space.grid import spacing
from xvae_xr.domain.time.covariates import line_up
from xvae_xr.margins.maxima.blocks import SEASON, Blocks
from xvae_xr.margins.predictive.constraint import ModelPrior, Response
from xvae_xr.margins.predictive.design import MEAN, Design
from xvae_xr.margins.predictive.equations import group_sums, outer, times
from xvae_xr.margins.record import Record
from xvae_xr.margins.sources.reference import at_cells, on_one_map, some_steps

_MODEL_NAMES = ("model", "source_id")
_SCENARIO_NAMES = ("scenario", "experiment", "experiment_id")  # pooled, as members are
_COARSE_CELL = 300  # km, the spacing of CMIP6's coarsest grids
_LEAST_YEARS = 20  # of a run, below which its weather swamps its response
_COVERAGE = 0.9  # of a block's steps, which allows for months of different lengths
_BLOCKS_A_TASK = 120  # months or years, which bounds a task's memory and changes no result
_JACKKNIFE = 8  # groups of years
_SAMPLE = 16  # sites behind the sampling errors, which weigh little beside the other scatter


class ClimateModel(NamedTuple):
    """One model's runs, still unread, with its series of the trend averaged over them."""

    name: str
    field: Field
    series: dict[str, xr.DataArray]
    runs: tuple[str, ...]  # the dimensions of its members and scenarios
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
    runs = tuple(x for x in dims if x == other.member or names_member(x) or x in _SCENARIO_NAMES)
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
    averaged = re.search(r"time: *(mean|sum)\s*$", str(field.data.attrs.get("cell_methods")))
    return ClimateModel(name, other, series, runs, bool(averaged and not field.timeline.submonthly))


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
    reach = _COARSE_CELL if grid.names.geographic else np.ptp(sites, axis=0).max()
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
    cells, of_site = np.unique(_nearest_cells(model.field, record, points), return_inverse=True)
    steps, values = _read(model, cells, record, design.scaled)
    series = {name: line_up(name, x, steps, whole=False) for name, x in model.series.items()}
    rows = np.isfinite(list(series.values())).all(axis=0) & np.isfinite(values).any(axis=1)
    months = steps.months % 12 if steps.subannual else np.zeros(len(steps), int)
    if steps.subannual:
        needed = np.unique(record.timeline.months % 12)
        rows &= np.isin(months, needed)
        if rows.any() and len(lacking := np.setdiff1d(needed, months[rows])):
            raise ValueError(f"it never has the calendar months {(1 + lacking).tolist()}")
    years = np.floor(steps.years[rows]).astype(int)
    if len(np.unique(years)) < _LEAST_YEARS:
        raise ValueError(
            f"it has {len(np.unique(years))} years with both values and {' and '.join(series)}, "
            f"and needs {_LEAST_YEARS}"
        )
    if flat := [name for name, x in series.items() if not np.ptp(x[rows])]:
        raise ValueError(f"its {flat[0]!r} is constant")
    covariate = design.terms.covariate[numbers] - 1
    columns = np.column_stack([series[design.names[k]][rows] for k in covariate])
    columns /= design.summary[1, covariate]
    middles = (months[rows] + record.timeline.submonthly / 2) / 12
    waves = design.waves(middles)[:, numbers]

    def slopes(kept: Any, at: Any) -> Array:
        inputs = values[:, at][rows][kept], columns[kept], waves[kept], months[rows][kept]
        return _slopes(*inputs, design.scaled) * (record.support.power if design.scaled else 1)

    sample = of_site[:: -(-len(of_site) // _SAMPLE)]
    replicates = np.array([slopes(years % _JACKKNIFE != k, sample) for k in range(_JACKKNIFE)])
    errors = (replicates - replicates.mean(axis=0)) * np.sqrt(1 - 1 / _JACKKNIFE)
    estimate = slopes(slice(None), slice(None)).astype(np.float32)[of_site]
    return Response(model.name, estimate, errors, np.ptp(columns, axis=0))


def _slopes(values: Array, covariates: Array, waves: Array, months: Array, scaled: bool) -> Array:
    """Regress (step, cell) values on waves × covariates, with a level for each calendar month.

    If `scaled`, the (cell, term) slopes are those of the log of the mean, by one step of Poisson
    regression, so a dry season counts for little.
    """
    of_month = np.unique(months, return_inverse=True)[1]

    def usual(array: Array) -> Array:
        counts = group_sums(np.isfinite(array), of_month).clip(1)
        return (group_sums(array, of_month) / counts)[of_month]

    columns = waves * (covariates - usual(covariates))
    levels = usual(values)
    weights = np.isfinite(values) * (levels.clip(0) if scaled else 1)
    information = np.tensordot(weights.T, outer(columns), 1)
    return times(np.linalg.pinv(information), np.nan_to_num(values - levels).T @ columns)


def _nearest_cells(field: Field, record: Record, points: Array) -> Array:
    """Return each point's nearest cell with data. Land that holds one number has none."""
    grid = field.grid
    if grid.size == 1:
        return np.zeros(len(points), int)
    values = some_steps(field).reshape(-1, grid.size)
    varies = np.fmax.reduce(values) > np.fmin.reduce(values)
    live = np.isfinite(values).any(axis=0) if record.support.amount else varies
    if not len(cells := np.intersect1d(np.flatnonzero(live), grid.placed)):
        raise ValueError("it holds no data")
    return cells[KDTree(record.sites.grid.embed(grid.xy[cells])).query(points)[1]]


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
        values = _reduced(values, blocks, means=bool(record.daily) or model.of_means)
        steps = blocks.timeline.take(np.diff(blocks.starts) > 0)
    sums = da.nansum(values, axis=1, dtype=float), da.isfinite(values).sum(axis=1)
    total, count = da.compute(*sums, scheduler=None if field.lazy else "synchronous")
    return steps, total / np.where(count, count, np.nan)


def _reduced(values: da.Array, blocks: Blocks, *, means: bool) -> da.Array:
    """Return the maximum or the mean of each block that has steps; NaN unless it is whole."""
    whole = (blocks.covered() >= blocks.needed)[np.diff(blocks.starts) > 0]
    starts = np.unique(blocks.starts)
    cuts = np.r_[starts[:-1:_BLOCKS_A_TASK], starts[-1]]
    counts = tuple(np.diff(starts.searchsorted(cuts)))
    reduce = partial(_reduce_chunk, np.add if means else np.maximum, starts)
    values = values.rechunk({0: tuple(np.diff(cuts))})
    values = values.map_blocks(reduce, chunks=(counts, *values.chunks[1:]), meta=values)
    return values / np.where(whole, np.diff(starts) if means else 1, np.nan)[:, None, None]


def _reduce_chunk(function: np.ufunc, starts: Array, values: Array, block_id: Any) -> Array:
    """Reduce the blocks of one chunk, given the first rows of all the blocks."""
    firsts = starts[:-1][_BLOCKS_A_TASK * block_id[0] :][:_BLOCKS_A_TASK]
    return function.reduceat(values, firsts - firsts[0])
