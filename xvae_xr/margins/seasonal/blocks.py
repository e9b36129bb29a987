"""Walking an archive's chunks beside the fitted cycle of their cells."""

from collections.abc import Iterator
from dataclasses import replace

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from xvae_xr._util import Array
from xvae_xr.domain.chunks import Block, columns
from xvae_xr.margins.seasonal.cycle import Cycle


def beside_cycle(array: da.Array, cycle: Cycle) -> Iterator[tuple[Array, Delayed, list[Block]]]:
    """For each spatial chunk: its cells' places in the cycle, then their own cycle with their
    places in the chunk, and its blocks.

    A cell with no fitted cycle keeps its raw values, from which its status is told.
    """
    mean, log_spread = np.nan_to_num(cycle.mean), np.nan_to_num(cycle.log_spread)
    cycle = replace(cycle, mean=mean, log_spread=log_spread)
    for column in columns(array):
        if len(own := np.flatnonzero(np.isin(cycle.cells, column[0].cells))):
            local = np.searchsorted(column[0].cells, cycle.cells[own])
            yield own, dask.delayed((cycle.take(cycle.cells[own]), local), traverse=False), column
