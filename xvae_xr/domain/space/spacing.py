"""The edges of cells along one axis, from their centres alone."""

import numpy as np

from xvae_xr._util import Array

GAP = 1.7  # a step this many times its neighbour is no gradual change of resolution


def edges(centres: Array) -> Array:
    """Return the n + 1 edges of cells, halfway between their n sorted centres."""
    middle = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - middle[0]], middle, [2 * centres[-1] - middle[-1]]])


def cell_sides(centres: Array) -> tuple[Array, Array]:
    """Return the lower and the upper side of each cell along an axis, from the sorted centres.

    No cell grows across a gap that a selection left, or varies with the rounding of its centre.
    """
    steps = np.diff(centres)
    distinct = np.r_[True, steps > 1e-3 * np.quantile(steps, 0.75)]
    if not distinct.all():  # joined files whose coordinates differ in their last digits
        lower, upper = cell_sides(centres[distinct])
        distinct_index = np.cumsum(distinct) - 1
        return lower[distinct_index], upper[distinct_index]
    ratio = steps[1:] / steps[:-1]
    run = np.cumsum(np.r_[True, np.maximum(ratio, 1 / ratio) > GAP])
    ordinary = np.flatnonzero((np.bincount(run)[run] >= 3) | (steps < GAP * steps.min()))
    if (regular := _unrounded(centres, steps[ordinary].mean())) is not None:
        return regular
    rank = np.searchsorted(ordinary, np.arange(len(steps)))
    after = steps[ordinary[rank.clip(max=len(ordinary) - 1)]]
    before = steps[ordinary[(rank - 1).clip(0)]]
    gap = ~np.isin(np.arange(len(steps)), ordinary)
    above, below = (np.where(gap, np.minimum(side, steps), steps) / 2 for side in (before, after))
    return centres - np.r_[above[0], below], centres + np.r_[above, below[-1]]


def _unrounded(centres: Array, step: float) -> tuple[Array, Array] | None:
    """Return the sides of evenly spaced cells if the centres are a rounding of those, else None."""
    precision = float(np.spacing(np.float32(np.abs(centres).max())))
    quanta = [
        q
        for q in 10.0 ** -np.arange(1, 6)
        if np.abs(np.round(centres / q) * q - centres).max() <= precision
    ]
    place = np.r_[0, np.cumsum(np.round(np.diff(centres) / step))]
    slope, first = np.polyfit(place, centres, 1)
    misfit = np.abs(first + slope * place - centres).max()
    if not 1e-9 * step < misfit <= min(0.75 * max(quanta, default=0) + precision, 0.2 * step):
        return None
    return first + slope * (place - 0.5), first + slope * (place + 0.5)
