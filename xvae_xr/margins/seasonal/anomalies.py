"""Removing the seasonal cycle and the trend from labelled fields, lazily."""

import math
from collections.abc import Hashable, Mapping
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import DTypeLike

from xvae_xr._util import Array, checks, one_thread
from xvae_xr.domain import DIFFERENCE, Field, described, with_history
from xvae_xr.domain.chunks import cell_numbers, columns, in_long_chunks, like_input
from xvae_xr.domain.graphs import read_again
from xvae_xr.domain.time.covariates import as_mapping
from xvae_xr.margins.seasonal.cycle import SLAB, Cycle, add_sums, block_sums, solve
from xvae_xr.margins.seasonal.regressors import Regressors


def deseasonalize(field: Field, neighbourhood: float, splines: int, trend: Any) -> xr.Dataset:
    """See `XvaeAccessor.deseasonalize`."""
    timeline = field.timeline
    starts = _month_starts(field)
    indices = trend_indices(trend)
    data = field.data.transpose(timeline.name, ...)
    array = in_long_chunks(data, starts)
    regressors, when = Regressors.of(
        timeline, splines, not indices and bool(trend), indices, len(indices)
    )
    cycle = fit_cycle(field, data, array, neighbourhood, regressors, when)
    again = read_again(array, cycle) if field.lazy else array
    cells = da.from_array(cell_numbers(array)[None], chunks=((1,), *array.chunks[1:]))
    shape = (1,) * (array.ndim - 1)
    chunks = ((1,),) * (array.ndim - 1)
    rows = da.from_array(
        np.arange(len(when)).reshape(-1, *shape), chunks=(array.chunks[0], *chunks)
    )
    steps = dask.delayed(when)

    def part(name: str, long_name: str, units: str, *values: da.Array) -> xr.DataArray:
        meta = np.empty((0,) * array.ndim, array.dtype)
        arguments = name, array.dtype, cycle, steps, rows, cells, *values
        result = da.map_blocks(_evaluate, *arguments, chunks=array.chunks, meta=meta)
        own = data.copy(data=result)
        mark = DIFFERENCE if name == "spread" else {}
        return described(own.transpose(*field.data.dims), long_name, units, **mark)

    result = xr.Dataset(
        {
            "anomaly": part("anomaly", f"standardised anomaly of {field.title}", "1", again),
            "baseline": part("baseline", f"seasonal cycle and trend of {field.title}", field.units),
            "spread": part("spread", f"residual standard deviation of {field.title}", field.units),
        }
    )
    options = {"radius": neighbourhood, "splines": splines, "trend": list(indices) or trend}
    return with_history(like_input(result, field.lazy), data.attrs, "deseasonalize", **options)


def trend_indices(trend: Any) -> dict[str, Any]:
    """The series that take the straight line's place, by name."""
    if trend is None or isinstance(trend, int | np.bool_):
        return {}
    if not isinstance(trend, xr.DataArray | xr.Dataset | pd.Series | pd.DataFrame | Mapping):
        raise ValueError(
            "`trend` must be True, False, or a DataArray, Series or Dataset over time; "
            f"got {trend!r}"
        )
    return as_mapping(trend, "trend")


def fit_cycle(
    field: Field,
    data: xr.DataArray,
    array: da.Array,
    neighbourhood: float,
    regressors: Regressors,
    when: Array,
) -> Delayed:
    """The `Cycle` of `array`, which holds the (time, ...) `data` of this field."""
    neighbourhood = float(checks.between("radius", neighbourhood, 0, np.inf, closed=True))
    totals = []
    weights = field.timeline.weights
    for column in columns(array):
        sums = []
        for rows, cells, values in column:
            own = None if weights is None else weights[rows]
            sums.append(dask.delayed(block_sums)(values, cells, when[rows], own, regressors))
        while len(sums) > 1:
            sums = [dask.delayed(add_sums)(*sums[k : k + 2]) for k in range(0, len(sums), 2)]
        totals += sums

    # Other dimensions, such as depth or member, are layers that are never pooled.
    space = data.isel({data.dims[0]: 0}, drop=True)
    points = np.zeros((space.size, 1))
    layer = np.arange(space.size)
    if space.size > 1 and neighbourhood > 0:
        grid = field.grid
        others = tuple(dim for dim in space.dims if dim not in grid.dims)
        cell, layer = (_numbered(space, dims) for dims in (grid.dims, others))
        points = grid.points[cell]
        neighbourhood = float(grid.chord(neighbourhood))
    return dask.delayed(solve)(totals, regressors, points, layer, neighbourhood)


def _numbered(space: xr.DataArray, dims: tuple[Hashable, ...]) -> Array:
    """For each element, its flat number along these dimensions."""
    shape = [space.sizes[dim] for dim in dims]
    numbers = xr.Variable(dims, np.arange(math.prod(shape)).reshape(shape))
    return numbers.set_dims(dict(space.sizes)).values.ravel()


def _month_starts(field: Field) -> Array:
    timeline = field.timeline
    if not timeline.subannual:
        raise ValueError(
            "a seasonal cycle needs dated steps, monthly or finer, but the field has "
            f"{timeline.describe()}"
        )
    if timeline.years[-1] - timeline.years[0] < 0.9:
        raise ValueError(
            f"a seasonal cycle needs a year or more; the field has {timeline.describe()}"
        )
    return timeline.blocks("MS")[1]


@one_thread()
def _evaluate(
    name: str,
    dtype: DTypeLike,
    cycle: Cycle,
    when: Array,
    steps: Array,
    cells: Array,
    *values: Array,
) -> Array:
    """One block of the anomaly, the baseline or the spread."""
    shape = (len(steps), *cells.shape[1:])
    when = when[steps.ravel()]
    cells = cells.ravel()
    live = np.flatnonzero(np.isin(cells, cycle.cells))
    result = np.full((len(when), len(cells)), np.nan, dtype)
    parts = list(cycle.take(cells[live]).parts())
    for start in range(0, len(when), SLAB):
        rows = slice(start, start + SLAB)
        if name == "anomaly":  # `take` would copy a transposed slab again for every part
            days = np.ascontiguousarray(values[0][rows]).reshape(-1, len(cells))
        for own, part in parts:
            places = live[own]
            if name == "anomaly":
                slab = part.anomalies(days.take(places, axis=1), when[rows])
            else:
                slab = getattr(part, name)(when[rows])
            for target, source in zip(result[rows], slab.astype(dtype), strict=True):
                target[places] = source
    return result.reshape(shape)
