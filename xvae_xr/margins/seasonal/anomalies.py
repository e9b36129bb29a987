"""Removing the seasonal cycle and the trend from labelled fields, lazily."""

from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import Array, one_thread
from xvae_xr._util.pieces import slices
from xvae_xr.domain import DIFFERENCE, Field, described, with_history
from xvae_xr.domain.chunks import cell_numbers, in_long_chunks, like_input
from xvae_xr.domain.graphs import read_again
from xvae_xr.margins.seasonal.cycle import Cycle, Regressors, fit_cycle, trend_indices
from xvae_xr.margins.seasonal.regression import SLAB

_LEAST_YEARS = 0.9  # from the first step to the last, which twelve monthly steps just pass


def deseasonalize(field: Field, neighbourhood: float, splines: int, trend: Any) -> xr.Dataset:
    """Split a field into baseline + spread × anomaly. See `XvaeAccessor.deseasonalize`."""
    timeline = field.timeline
    if not timeline.subannual:
        raise ValueError(
            "a seasonal cycle needs dated steps, monthly or finer, but the field has "
            f"{timeline.describe()}"
        )
    if np.ptp(timeline.years) < _LEAST_YEARS:
        raise ValueError(
            f"a seasonal cycle needs a year or more; the field has {timeline.describe()}"
        )
    indices = trend_indices(trend)
    data = field.data.transpose(timeline.name, ...)
    array = in_long_chunks(data, timeline.blocks("MS")[1])
    line = not indices and bool(trend)
    regressors, when = Regressors.of(timeline, splines, line, indices, len(indices))
    cycle = fit_cycle(field, data, array, neighbourhood, regressors, when)
    # The numbers of the steps and of the cells, in chunks that broadcast against the array's.
    ones = [1] * (array.ndim - 1)
    steps = da.from_array(np.arange(len(when)).reshape(-1, *ones), (array.chunks[0], *ones))
    cells = da.from_array(cell_numbers(array)[None], (1, *array.chunks[1:]))

    def evaluated(method: Callable[..., Array], *values: da.Array) -> xr.DataArray:
        evaluate = partial(_evaluate, method, array.dtype)
        lazy = da.map_blocks(
            evaluate,
            cycle,
            dask.delayed(when),
            steps,
            cells,
            *values,
            chunks=array.chunks,
            meta=array,
        )
        return data.copy(data=lazy).transpose(*field.data.dims)

    anomaly = evaluated(Cycle.anomalies, read_again(array, cycle) if field.lazy else array)
    baseline = evaluated(Cycle.baseline)
    spread = evaluated(Cycle.spread)
    title = field.title
    parts = xr.Dataset(
        {
            "anomaly": described(anomaly, f"standardised anomaly of {title}", "1"),
            "baseline": described(baseline, f"seasonal cycle and trend of {title}", field.units),
            "spread": described(
                spread, f"residual standard deviation of {title}", field.units, **DIFFERENCE
            ),
        }
    )
    options = {"radius": neighbourhood, "splines": splines, "trend": list(indices) or trend}
    return with_history(like_input(parts, field.lazy), data.attrs, "deseasonalize", **options)


@one_thread()
def _evaluate(
    method: Callable[..., Array],
    dtype: np.dtype,
    cycle: Cycle,
    when: Array,
    steps: Array,
    cells: Array,
    *values: Array,
) -> Array:
    """Apply a method of `Cycle` to one chunk, given the numbers of the chunk's steps and cells.

    The chunk's `values` are passed on to a method that takes them. Cells with no data are NaN.
    """
    when = when[steps.ravel()]
    live = np.flatnonzero(np.isin(cells, cycle.cells))
    chunk = np.full((len(when), cells.size), np.nan, dtype)
    parts = list(cycle.take(cells.ravel()[live]).parts())
    for rows in slices(len(when), SLAB):
        # `take` would copy a transposed slab again for every part.
        slabs = [np.ascontiguousarray(x[rows]).reshape(-1, cells.size) for x in values]
        for run, part in parts:
            places = live[run]
            answer = method(part, *(slab.take(places, axis=1) for slab in slabs), when[rows])
            for target, source in zip(chunk[rows], answer.astype(dtype), strict=True):
                target[places] = source  # NumPy scatters faster along one axis than along two
    return chunk.reshape(-1, *cells.shape[1:])
