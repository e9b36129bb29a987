"""Each month's largest anomaly, with the value and the spread on the day that it fell."""

from functools import partial
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed
from numpy.typing import DTypeLike

from xvae_xr._util import Array, one_thread
from xvae_xr.margins.maxima.blocks import Blocks
from xvae_xr.margins.seasonal.blocks import beside_cycle
from xvae_xr.margins.seasonal.cycle import Cycle


class Peaks(NamedTuple):
    """Each is (month, cell), and NaN where the month is too thin."""

    anomaly: Array
    value: Array
    spread: Array


def find_peaks(array: da.Array, when: Array, blocks: Blocks, cycle: Cycle) -> Delayed:
    """The `Peaks` of the cycle's cells, in their order."""
    pieces, places = [], []
    for own, shared, column in beside_cycle(array, cycle):
        places.append(own)
        reduce = partial(dask.delayed(_block), shared=shared)
        pieces.append(
            [
                reduce(b.values, when[b.rows], blocks.cover(b.rows), blocks.pieces(b.rows))
                for b in column
            ]
        )
    return dask.delayed(_assemble)(pieces, places, blocks.needed, array.dtype)


@one_thread()
def _block(
    values: Array, when: Array, cover: Array, months: dict[int, slice], shared: tuple[Cycle, Array]
) -> dict[int, tuple[Array, Array]]:
    """For each month's days in one chunk: the peaks (3, cell), and the days that were seen."""
    cycle, local = shared
    values, found = values.reshape(len(values), -1), {}
    for month, rows in months.items():
        peaks = np.empty((3, len(local)), values.dtype)
        seen = np.empty(len(local), np.float32)
        days = np.ascontiguousarray(values[rows])  # or `take` would copy it for every part
        for own, part in cycle.parts():
            peaks[:, own], seen[own] = _peaks(
                days.take(local[own], axis=1), when[rows], cover[rows], part
            )
        found[month] = peaks, seen
    return found


def _peaks(days: Array, when: Array, cover: Array, cycle: Cycle) -> tuple[list[Array], Array]:
    spread = cycle.spread(when)
    anomaly = (days - cycle.baseline(when)) / spread
    missing = np.isnan(anomaly)
    anomaly[missing] = -np.inf
    day = anomaly.argmax(axis=0)[None]
    peaks = [np.take_along_axis(part, day, axis=0)[0] for part in (anomaly, days, spread)]
    return peaks, cover.sum() - (cover @ missing if missing.any() else 0)


def _assemble(
    pieces: list[list[dict[int, tuple[Array, Array]]]],
    places: list[Array],
    needed: Array,
    dtype: DTypeLike,
) -> Peaks:
    result = np.full((3, len(needed), sum(map(len, places))), np.nan, dtype)
    for column, own in zip(pieces, places, strict=True):
        for month, least in enumerate(needed):
            if parts := [piece[month] for piece in column if month in piece]:
                peaks, seen = map(np.array, zip(*parts, strict=True))
                best = np.take_along_axis(peaks, peaks[:, :1].argmax(axis=0)[None], axis=0)[0]
                result[:, month, own] = np.where(seen.sum(axis=0) >= least, best, np.nan)
    return Peaks(*result)
