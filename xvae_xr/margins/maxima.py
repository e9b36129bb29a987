"""Block maxima, lazily."""

import itertools
from dataclasses import dataclass

import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr import _checks
from xvae_xr._types import Array
from xvae_xr.domain.chunks import in_whole_blocks, like_input
from xvae_xr.domain.field import Field, refuse_fill_values
from xvae_xr.domain.labels import described, with_history
from xvae_xr.domain.timeline import Timeline


@dataclass(frozen=True)
class Blocks:
    """Calendar blocks of a time axis."""

    timeline: Timeline
    starts: Array  # (block + 1,) first rows
    needed: Array  # (block,) values that a block must hold to count

    @classmethod
    def of(cls, timeline: Timeline, freq: str, min_coverage: float) -> "Blocks":
        """The blocks of `freq`."""
        coverage = float(_checks.between("min_coverage", min_coverage, 0, 1, closed=True))
        labels, starts, whole = timeline.blocks(freq)
        return cls(labels, starts, np.maximum(np.ceil(coverage * whole - 1e-9), 1))

    def within(self, rows: slice) -> list[tuple[slice, float]]:
        """For a chunk of whole blocks: each one's rows within it, and the values it needs."""
        inside = (self.starts[:-1] >= rows.start) & (self.starts[:-1] < rows.stop)
        return [
            (slice(self.starts[k] - rows.start, self.starts[k + 1] - rows.start), self.needed[k])
            for k in np.flatnonzero(inside)
        ]


def block_maxima(field: Field, freq: str, *, min_coverage: float) -> xr.DataArray:
    """See `XvaeAccessor.block_maxima`."""
    time = field.timeline.name
    blocks = Blocks.of(field.timeline, freq, min_coverage)
    data = field.data.transpose(time, ...)
    array = in_whole_blocks(data, blocks.starts)
    ends = [0, *np.cumsum(array.chunks[0]).tolist()]
    plans = [blocks.within(slice(*span)) for span in itertools.pairwise(ends)]
    plan = np.empty(len(plans), object)
    plan[:] = [_Plan(item) for item in plans]
    maxima = da.map_blocks(
        _maxima,
        array,
        da.from_array(plan.reshape(-1, *[1] * (array.ndim - 1)), chunks=1),
        chunks=(tuple(map(len, plans)), *array.chunks[1:]),
        meta=np.empty((0,) * array.ndim, array.dtype),
    )
    fixed = {name: coord for name, coord in data.coords.items() if time not in coord.dims}
    result = xr.DataArray(
        maxima, {time: blocks.timeline.labels, **fixed}, data.dims, name=data.name
    ).transpose(*field.data.dims)
    result = described(
        like_input(result, field.lazy),
        f"block maximum of {field.title}",
        field.units,
        cell_methods=f"{time}: maximum",
    )
    return with_history(result, data.attrs, "block_maxima", freq=freq, min_coverage=min_coverage)


@dataclass(frozen=True)
class _Plan:
    blocks: list[tuple[slice, float]]


def _maxima(values: Array, plan: Array) -> Array:
    blocks = plan.item().blocks
    result = np.full((len(blocks), *values.shape[1:]), np.nan, values.dtype)
    for index, (rows, needed) in enumerate(blocks):
        block = values[rows]
        if len(block) >= needed:
            refuse_fill_values(block)
            missing = np.isnan(block).sum(axis=0, dtype=np.int32)
            result[index] = np.where(len(block) - missing >= needed, np.fmax.reduce(block), np.nan)
    return result
