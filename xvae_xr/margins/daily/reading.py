"""All that a daily fit keeps of its archive, from one read in any chunks."""

from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from xvae_xr._util import Array, one_thread
from xvae_xr.margins.daily.law import SEASONS, power_sums
from xvae_xr.margins.seasonal.blocks import beside_cycle
from xvae_xr.margins.seasonal.cycle import Cycle


class Reading(NamedTuple):
    """Along the last axis are the cycle's cells, but for `series`, which has the followed ones."""

    sums: Array  # (power, season, cell) of the anomalies' powers 0 to 4
    counts: Array  # (calendar month, cell) of days with data
    sample: Array  # (2, sampled day, cell): the anomaly and the value
    series: Array  # (day, followed cell) values


def read_days(
    array: da.Array, when: Array, months: Array, sampled: Array, followed: Array, cycle: Cycle
) -> Delayed:
    """The `Reading`, given whether each day is `sampled` and each cell is `followed`."""
    parts: list[Delayed] = []
    places: list[Array] = []
    for own, shared, column in beside_cycle(array, cycle):
        pieces = [
            dask.delayed(_block)(
                b.values, when[b.rows], months[b.rows] % 12, sampled[b.rows], followed[own], shared
            )
            for b in column
        ]
        while len(pieces) > 1:
            pieces = [dask.delayed(_in_turn)(*pieces[k : k + 4]) for k in range(0, len(pieces), 4)]
        parts, places = [*parts, *pieces], [*places, own]
    return dask.delayed(_side_by_side)(parts, np.concatenate(places), followed)


@one_thread()
def _block(
    values: Array,
    when: Array,
    months: Array,
    sampled: Array,
    followed: Array,
    shared: tuple[Cycle, Array],
) -> Reading:
    (cycle, local), values = shared, values.reshape(len(values), -1)
    sums, counts = np.zeros((5, SEASONS, len(local))), np.zeros((12, len(local)), np.int32)
    season, samples, series = (when[:, 0] % 1 * SEASONS).astype(int), [], []
    for rows in np.split(np.arange(len(when)), 1 + np.flatnonzero(np.diff(12 * season + months))):
        days = values[rows[0] : rows[-1] + 1].take(local, axis=1)
        anomaly = (days - cycle.baseline(when[rows])) / cycle.spread(when[rows])
        samples.append(np.stack([anomaly[sampled[rows]], days[sampled[rows]]], dtype=values.dtype))
        series.append(days[:, followed])
        own = power_sums(anomaly)
        sums[:, season[rows[0]]] += own
        counts[months[rows[0]]] += own[0].astype(np.int32)
    return Reading(sums, counts, np.concatenate(samples, axis=1), np.concatenate(series))


def _in_turn(*parts: Reading) -> Reading:
    sums, counts, sample, series = zip(*parts, strict=True)
    return Reading(
        np.sum(sums, 0), np.sum(counts, 0), np.concatenate(sample, axis=1), np.concatenate(series)
    )


def _side_by_side(parts: list[Reading], places: Array, followed: Array) -> Reading:
    orders = [np.argsort(places)] * 3 + [np.argsort(places[followed[places]])]
    joined = (np.concatenate(x, axis=-1) for x in zip(*parts, strict=True))
    return Reading(*(x.take(order, axis=-1) for x, order in zip(joined, orders, strict=True)))
