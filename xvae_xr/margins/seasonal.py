"""Removing the seasonal cycle and the trend from labelled fields, lazily."""

import dask
import dask.array as da
import numpy as np
import xarray as xr
from dask.delayed import Delayed
from numpy.typing import DTypeLike

from xvae_xr import _checks
from xvae_xr._blas import one_blas_thread
from xvae_xr._types import Array
from xvae_xr.domain.chunks import cell_numbers, columns, in_long_chunks, like_input, read_again
from xvae_xr.domain.field import Field
from xvae_xr.domain.labels import described, with_history
from xvae_xr.margins.cycle import SLAB, Cycle, Design, add_sums, block_sums, solve


def deseasonalize(field: Field, *, radius: float, splines: int, trend: bool) -> xr.Dataset:
    """See `XvaeAccessor.deseasonalize`."""
    timeline = field.timeline
    data = field.data.transpose(timeline.name, ...)
    array = in_long_chunks(data, _month_starts(field))
    cycle = fit_cycle(field, data, array, radius=radius, splines=splines, trend=trend)
    again = read_again(array, after=cycle) if field.lazy else array
    cells = da.from_array(cell_numbers(array)[None], chunks=((1,), *array.chunks[1:]))
    years = da.from_array(
        timeline.years.reshape(-1, *[1] * (array.ndim - 1)),
        chunks=(array.chunks[0], *[(1,)] * (array.ndim - 1)),
    )

    def part(name: str, long_name: str, units: str, *values: da.Array) -> xr.DataArray:
        meta = np.empty((0,) * array.ndim, array.dtype)
        result = da.map_blocks(
            _evaluate,
            name,
            array.dtype,
            cycle,
            years,
            cells,
            *values,
            chunks=array.chunks,
            meta=meta,
        )
        return described(data.copy(data=result).transpose(*field.data.dims), long_name, units)

    result = xr.Dataset(
        {
            "anomaly": part("anomaly", f"standardised anomaly of {field.title}", "1", again),
            "baseline": part("baseline", f"seasonal cycle and trend of {field.title}", field.units),
            "spread": part("spread", f"residual standard deviation of {field.title}", field.units),
        }
    )
    options = {"radius": radius, "splines": splines, "trend": trend}
    return with_history(like_input(result, field.lazy), data.attrs, "deseasonalize", **options)


def fit_cycle(
    field: Field, data: xr.DataArray, array: da.Array, *, radius: float, splines: int, trend: bool
) -> Delayed:
    """The `Cycle` of `array`, which holds the (time, ...) `data` of this field."""
    radius = float(_checks.between("radius", radius, 0, np.inf, closed=True))
    years = field.timeline.years
    design = Design(_checks.whole("splines", splines, 1), bool(trend), years[0], years[-1])
    totals = []
    for column in columns(array):
        sums = [
            dask.delayed(block_sums)(block.values, block.cells, years[block.rows], design)
            for block in column
        ]
        while len(sums) > 1:
            sums = [dask.delayed(add_sums)(*sums[k : k + 2]) for k in range(0, len(sums), 2)]
        totals += sums

    # Other dimensions, such as depth or member, are layers that are never pooled.
    space = data.isel({data.dims[0]: 0}, drop=True)
    points, layer = np.zeros((space.size, 1)), np.arange(space.size)
    if space.size > 1 and radius > 0:
        grid = field.grid
        others = {dim: size for dim, size in space.sizes.items() if dim not in grid.dims}
        cell, layer = (
            xr.Variable(
                tuple(sizes),
                np.arange(np.prod([*sizes.values()], dtype=int)).reshape([*sizes.values()]),
            )
            .set_dims(dict(space.sizes))
            .values.ravel()
            for sizes in (dict(zip(grid.dims, grid.shape, strict=True)), others)
        )
        points, radius = grid.points[cell], float(grid.chord(radius))
    return dask.delayed(solve)(totals, design, points, layer, radius)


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


@one_blas_thread()
def _evaluate(
    name: str, dtype: DTypeLike, cycle: Cycle, years: Array, cells: Array, *values: Array
) -> Array:
    """One block of the anomaly, the baseline or the spread."""
    shape, years, cells = (len(years), *cells.shape[1:]), years.ravel(), cells.ravel()
    live = np.flatnonzero(np.isin(cells, cycle.cells))
    result = np.full((len(years), len(cells)), np.nan, dtype)
    parts = list(cycle.take(cells[live]).parts())
    for start in range(0, len(years), SLAB):
        rows = slice(start, start + SLAB)
        if name == "anomaly":  # `take` would copy a transposed slab again for every part
            days = np.ascontiguousarray(values[0][rows]).reshape(-1, len(cells))
        for own, part in parts:
            places = live[own]
            if name == "anomaly":
                observed = days.take(places, axis=1)
                slab = (observed - part.baseline(years[rows])) / part.spread(years[rows])
            else:
                slab = getattr(part, name)(years[rows])
            for target, source in zip(result[rows], slab.astype(dtype), strict=True):
                target[places] = source
    return result.reshape(shape)
