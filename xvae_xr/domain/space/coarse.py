"""Finding the cell of a forecast's grid in which each site lies."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain.space.grid import Grid, Sites

_ROUNDING = 1.01  # by which a site may pass the edge of a cell, in halves of its width


def containing(grid: Grid, sites: Sites) -> Array | None:
    """Return the cell of the `grid` that holds each site, with −1 for a site outside it.

    The result is None unless the grid has at least two rows and two columns, each evenly spaced.
    """
    if not grid.rectilinear or grid.geographic != sites.grid.geographic:
        return None
    index = {}
    inside = np.ones(len(sites), bool)
    for axis, centres in enumerate(grid.centres):
        gaps = sites.grid.xy[sites.cells, axis, None] - centres.values
        widths = np.diff(centres.values)
        if grid.geographic and not axis:
            gaps, widths = ((x + 180) % 360 - 180 for x in (gaps, widths))
        # A Gaussian grid's rows are even to within a hundredth.
        if not len(widths) or np.ptp(np.abs(widths)) > 0.05 * (width := np.abs(widths).max()):
            return None
        index[centres.dims[0]] = np.abs(gaps).argmin(axis=1)
        inside &= np.abs(gaps).min(axis=1) <= _ROUNDING * width / 2
    return np.where(inside, np.ravel_multi_index([index[x] for x in grid.dims], grid.shape), -1)
