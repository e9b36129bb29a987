"""Weighted order statistics without sorting whole fields."""

import numpy as np

from xvae_xr._util import Array

_CELLS_A_BIN = 16


def weighted_levels(fields: Array, weights: Array, wanted: Array) -> Array:
    """Find the highest value that cells of a `wanted` total weight reach, in (field, cell) values.

    The result is (field, wanted), and NaN where the cells with values weigh too little. A histogram
    finds the bin that holds each answer, and only those bins are sorted. For 5,000 cells or more
    that takes under a third of the time of `np.argsort`, and under a tenth if any is NaN.
    """
    count, size = fields.shape
    bins = 2 + size // _CELLS_A_BIN
    high, low = (extreme.reduce(fields, axis=1, keepdims=True) for extreme in (np.fmax, np.fmin))
    with np.errstate(all="ignore"):
        bin_of = (high - fields) * np.nan_to_num((bins - 1) / (high - low), nan=0, posinf=0)
    bin_of = np.fmin(bin_of, bins, out=bin_of).astype(np.intp)  # gaps go in one further bin
    offsets = (bins + 1) * np.arange(count)[:, None]  # so that all the fields share one histogram
    bin_of += offsets
    bin_of = bin_of.ravel()
    histogram = np.bincount(bin_of, np.tile(weights, count), count * (bins + 1))
    cumulative = np.cumsum(histogram.reshape(count, -1)[:, :-1], axis=1)
    target = np.array([row.searchsorted(np.maximum(wanted, 1e-300)) for row in cumulative])
    reached = target < bins
    surplus = (np.take_along_axis(cumulative, target % bins, axis=1) - wanted)[reached]
    target = (offsets + target)[reached]

    values = fields.ravel()
    needed = np.zeros(len(histogram), bool)
    needed[target] = True
    cells = np.flatnonzero(needed[bin_of])
    cells = cells[np.lexsort((-values[cells], bin_of[cells]))]
    total = np.cumsum(weights[cells % size])
    first = bin_of[cells].searchsorted(target)
    last = bin_of[cells].searchsorted(target, "right") - 1
    levels = np.full(reached.shape, np.nan)
    levels[reached] = values[cells[total.searchsorted(total[last] - surplus).clip(first, last)]]
    return levels
