"""All that a daily fit keeps of its archive, from one read in any chunks."""

from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from xvae_xr._util import Array
from xvae_xr.margins.seasonal.cycle import Cycle, beside_cycle


class Reading(NamedTuple):
    """Along the last axis are the cycle's cells, but for `series`, which has the followed ones."""

    counts: Array  # (calendar month, cell) of days with data
    sample: Array  # (sampled day, cell) values
    series: Array  # (day, followed cell) values


def read_days(
    array: da.Array, months: Array, sampled: Array, followed: Array, cycle: Cycle
) -> Delayed:
    """The `Reading`, given whether each day is `sampled` and each cell is `followed`."""
    parts: list[Delayed] = []
    places: list[Array] = []
    for own, shared, column in beside_cycle(array, cycle):
        pieces = [
            dask.delayed(_block)(
                b.values, months[b.rows] % 12, sampled[b.rows], followed[own], shared
            )
            for b in column
        ]
        while len(pieces) > 1:
            pieces = [dask.delayed(_in_turn)(*pieces[k : k + 4]) for k in range(0, len(pieces), 4)]
        parts = [*parts, *pieces]
        places = [*places, own]
    return dask.delayed(_side_by_side)(parts, np.concatenate(places), followed)


def _block(
    values: Array, months: Array, sampled: Array, followed: Array, shared: tuple[Cycle, Array]
) -> Reading:
    values = values.reshape(len(values), -1)
    local = shared[1]
    counts = [np.isfinite(values[months == month]).sum(axis=0)[local] for month in range(12)]
    return Reading(
        np.array(counts, np.int32), values[sampled][:, local], values[:, local[followed]]
    )


def _in_turn(*parts: Reading) -> Reading:
    counts, sample, series = zip(*parts, strict=True)
    return Reading(np.sum(counts, 0), np.concatenate(sample), np.concatenate(series))


def _side_by_side(parts: list[Reading], places: Array, followed: Array) -> Reading:
    orders = [np.argsort(places)] * 2 + [np.argsort(places[followed[places]])]
    joined = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
    return Reading(*(x.take(order, axis=-1) for x, order in zip(joined, orders, strict=True)))
