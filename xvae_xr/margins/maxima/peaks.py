"""Each month's largest anomaly and its largest value, from one read in any chunks."""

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

_PARTS = 6  # of a month, of about five days each
_Month = tuple[Array, Array, Array]  # of a chunk: its peaks, its coverage, and the parts it has


class Peaks(NamedTuple):
    """Each is (month, cell)."""

    anomaly: Array  # the largest
    value: Array  # on the day of that anomaly
    spread: Array  # likewise
    highest: Array  # value
    covered: Array  # what the steps with a value count for
    readings: Array  # the number of those steps
    parts: Array  # the share of the month's parts that have any


def find_peaks(array: da.Array, when: Array, day: Array, blocks: Blocks, cycle: Cycle) -> Delayed:
    """The `Peaks` of the cycle's cells, in their order. Each step is on a `day` of its month."""
    days = blocks.days.repeat(np.diff(blocks.starts))
    parts = np.minimum((day - 1) * _PARTS // days, _PARTS - 1)
    steps = np.column_stack([blocks.cover(slice(0, len(when))), parts])
    pieces = []
    places = []
    for own, shared, column in beside_cycle(array, cycle):
        places.append(own)
        reduce = partial(dask.delayed(_block), shared=shared)
        pieces.append(
            [reduce(b.values, when[b.rows], steps[b.rows], blocks.pieces(b.rows)) for b in column]
        )
    return dask.delayed(_assemble)(pieces, places, len(blocks.timeline), array.dtype)


@one_thread()
def _block(
    values: Array, when: Array, steps: Array, months: dict[int, slice], shared: tuple[Cycle, Array]
) -> dict[int, _Month]:
    """Reduce each month's days in one chunk. `steps` has what each counts for, and its part."""
    cycle, local = shared
    values = values.reshape(len(values), -1)
    reduced = {}
    for month, rows in months.items():
        days = np.ascontiguousarray(values[rows])  # or `take` would copy it for every part
        runs = [
            _peaks(days.take(local[sites], axis=1), when[rows], steps[rows], part)
            for sites, part in cycle.parts()
        ]
        peaks, coverage, parts = (np.concatenate(x, axis=1) for x in zip(*runs, strict=True))
        reduced[month] = peaks, coverage, np.packbits(parts, axis=0)
    return reduced


def _peaks(days: Array, when: Array, steps: Array, cycle: Cycle) -> _Month:
    spread = cycle.spread(when)
    anomaly = (days - cycle.baseline(when)) / spread
    missing = np.isnan(anomaly)
    anomaly[missing] = -np.inf
    day = anomaly.argmax(axis=0)[None]
    peaks = [np.take_along_axis(part, day, axis=0)[0] for part in (anomaly, days, spread)]
    weights = np.vstack(
        [steps[:, 0], np.ones(len(days)), np.arange(_PARTS)[:, None] == steps[:, 1]]
    )
    sums = weights.astype(np.float32) @ (~missing).astype(np.float32)
    return np.array([*peaks, np.fmax.reduce(days)], days.dtype), sums[:2], sums[2:] > 0


def _assemble(
    pieces: list[list[dict[int, _Month]]], places: list[Array], months: int, dtype: DTypeLike
) -> Peaks:
    shape = months, sum(map(len, places))
    result = np.full((4, *shape), np.nan, dtype)
    counts = np.zeros((3, *shape), np.float32)
    for column, sites in zip(pieces, places, strict=True):
        for month in range(months):
            if chunks := [piece[month] for piece in column if month in piece]:
                peaks, coverage, parts = map(np.array, zip(*chunks, strict=True))
                best = np.take_along_axis(peaks, peaks[:, :1].argmax(axis=0)[None], axis=0)[0]
                best[3] = np.fmax.reduce(peaks[:, 3])
                result[:, month, sites] = best
                counts[:2, month, sites] = coverage.sum(axis=0)
                counts[2, month, sites] = np.bitwise_count(np.bitwise_or.reduce(parts)[0]) / _PARTS
    return Peaks(*result, *counts)
