"""Walking an archive's chunks beside the fitted cycle of their cells."""

from collections.abc import Iterator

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
    """
    cycle = cycle.or_none()
    for column in columns(array):
        if len(own := np.flatnonzero(np.isin(cycle.cells, column[0].cells))):
            local = np.searchsorted(column[0].cells, cycle.cells[own])
            yield own, dask.delayed((cycle.at(own), local), traverse=False), column
