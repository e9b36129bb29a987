"""Each month's largest anomaly, with the value and the spread on the day that it fell."""

from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from xvae_xr._types import Array
from xvae_xr.domain.chunks import columns
from xvae_xr.domain.field import refuse_fill_values
from xvae_xr.margins.cycle import Cycle
from xvae_xr.margins.maxima import Blocks


class Peaks(NamedTuple):
    """Each is (month, cell), and NaN where the month is too thin."""

    anomaly: Array
    value: Array
    spread: Array


def find_peaks(array: da.Array, years: Array, blocks: Blocks, cycle: Cycle) -> Delayed:
    """The `Peaks` of the cycle's cells, in their order. `array` is cut between months only."""
    pieces, places = [], []
    for column in columns(array):
        own = np.flatnonzero(np.isin(cycle.cells, column[0].cells))
        if not len(own):
            continue
        local = np.searchsorted(column[0].cells, cycle.cells[own])
        shared = dask.delayed((cycle.take(cycle.cells[own]), local), traverse=False)
        places.append(own)
        pieces.append(
            [
                dask.delayed(_block)(
                    block.values, years[block.rows], blocks.within(block.rows), shared
                )
                for block in column
            ]
        )
    return dask.delayed(_assemble)(pieces, places)


def _block(
    values: Array, years: Array, months: list[tuple[slice, float]], shared: tuple[Cycle, Array]
) -> Array:
    cycle, local = shared
    values = values.reshape(len(values), -1)
    result = np.full((3, len(months), len(local)), np.nan, values.dtype)
    for index, (rows, needed) in enumerate(months):
        days = values[rows].take(local, axis=1)
        if len(days) < needed:
            continue
        refuse_fill_values(days)
        # A cell with no fitted cycle keeps its raw maxima, from which its status is told.
        spread = np.nan_to_num(cycle.spread(years[rows]), nan=1.0, copy=False)
        anomaly = (days - np.nan_to_num(cycle.baseline(years[rows]), copy=False)) / spread
        missing = np.isnan(anomaly)
        day = np.where(missing, -np.inf, anomaly).argmax(axis=0)[None]
        found = [np.take_along_axis(part, day, axis=0)[0] for part in (anomaly, days, spread)]
        result[:, index] = np.where(len(days) - missing.sum(axis=0) >= needed, found, np.nan)
    return result


def _assemble(pieces: list[list[Array]], places: list[Array]) -> Peaks:
    months = sum(piece.shape[1] for piece in pieces[0])
    result = np.empty((3, months, sum(map(len, places))), pieces[0][0].dtype)
    for column, own in zip(pieces, places, strict=True):
        start = 0
        for piece in column:
            result[:, start : start + piece.shape[1], own] = piece
            start += piece.shape[1]
    return Peaks(*result)
