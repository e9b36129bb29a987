"""A user's `knots`, as a count or as points in a grid's space."""

from typing import Any

import numpy as np

from xvae_xr._util import Array, checks
from xvae_xr.domain.axes import axis_role
from xvae_xr.domain.space.grid import Grid

_MOST_KNOTS = 50_000


def given_knots(grid: Grid, knots: Any) -> Array | int | None:
    """Check a user's `knots`, and return None, a count, or (knot, axis) points in the grid's space.

    The columns of a plain array are (x, y) or (lon, lat).
    """
    if knots is None:
        return None
    columns = f"({grid.names.x}, {grid.names.y})"
    if hasattr(knots, "keys"):
        given = getattr(knots, "variables", knots)
        named = {str(key).removeprefix("knot_"): given[key] for key in given}
        xy = grid.position("`knots`", {k: v for k, v in named.items() if axis_role(k, grid.names)})
    elif np.ndim(knots) == 0:
        return checks.whole("knots", knots, 1, _MOST_KNOTS)
    elif np.ndim(knots) == 2 and np.shape(knots)[1] == 2 and len(knots):
        named = dict(zip(grid.names[:2], np.asarray(knots, float).T, strict=True))
        xy = grid.position(f"`knots`, read as columns {columns},", named)
    else:
        raise ValueError(f"`knots` must be a count or an (n, 2) array; got shape {np.shape(knots)}")
    checks.whole("knots", len(xy), 1, _MOST_KNOTS)
    points = grid.embed(xy)
    cells = grid.points[grid.placed]
    reach = np.linalg.norm(np.ptp(cells, axis=0))
    if reach and np.linalg.norm(points - cells.mean(axis=0), axis=1).min() > reach:
        raise ValueError(f"every knot lies far outside the domain; give them as {columns}")
    return points
