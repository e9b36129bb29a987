"""Weighted order statistics without sorting whole fields."""

import numpy as np

from xvae_xr._util import Array


def weighted_levels(fields: Array, weights: Array, wanted: Array) -> Array:
    """The highest value in each (field, cell) row that cells of each `wanted` weight reach.

    It is NaN where the cells with values weigh too little. A histogram finds the bin that holds
    each answer, and only those bins are sorted.
    """
    count = len(fields)
    bins = 2 + fields.shape[1] // 16
    high, low = (way.reduce(fields, axis=1, keepdims=True) for way in (np.fmax, np.fmin))
    with np.errstate(all="ignore"):
        place = (high - fields) * np.nan_to_num((bins - 1) / (high - low), nan=0, posinf=0)
    place = np.fmin(place, bins, out=place).astype(np.intp)  # gaps go in a bin of their own
    place += (first := (bins + 1) * np.arange(count)[:, None])
    held = np.bincount(place.ravel(), np.tile(weights, count), count * (bins + 1))
    above = np.cumsum(held.reshape(count, -1)[:, :-1], axis=1)
    own = np.array([np.searchsorted(row, np.maximum(wanted, 1e-300)) for row in above])
    found = (first + own)[own < bins]

    chosen = np.zeros(len(held), bool)
    chosen[found] = True
    cells = np.flatnonzero(chosen[place])
    cells = cells[np.lexsort((-fields.ravel()[cells], place.ravel()[cells]))]
    total = np.cumsum(weights[cells % fields.shape[1]])
    sorted_bins = place.ravel()[cells]
    start = np.searchsorted(sorted_bins, found)
    end = np.searchsorted(sorted_bins, found, "right")
    spare = (np.take_along_axis(above, own % bins, axis=1) - wanted)[own < bins]
    result = np.full(own.shape, np.nan)
    rank = np.clip(np.searchsorted(total, total[end - 1] - spare), start, end - 1)
    result[own < bins] = fields.ravel()[cells[rank]]
    return result
