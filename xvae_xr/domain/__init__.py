"""The boundary: axes, calendars, grids, areas and regions of whatever file a user brings.

The names here are those that every layer above works with.
"""

from xvae_xr.domain.field import Field
from xvae_xr.domain.labels import DIFFERENCE, axis, banded, described, with_history
from xvae_xr.domain.space.grid import Grid, Sites
from xvae_xr.domain.time.covariates import Covariates
from xvae_xr.domain.time.timeline import Timeline

__all__ = [
    "DIFFERENCE",
    "Covariates",
    "Field",
    "Grid",
    "Sites",
    "Timeline",
    "axis",
    "banded",
    "described",
    "with_history",
]
