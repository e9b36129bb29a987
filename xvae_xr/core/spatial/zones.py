"""Cutting a wide domain into zones that are worked on apart, so that costs grow in step with it."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xvae_xr._util import Array
from xvae_xr.core.spatial.knots import spread_out, thin
from xvae_xr.core.spatial.tiles import bisect

_SEA_KM, _KNOTS_A_REGION = 2500.0, (10, 500)  # least and most


class Zone(NamedTuple):
    """Some sites, the knots that reach them, and those knots that no other zone has as its own."""

    sites: Array
    knots: Array
    own: Array


def zones(points: Array, knots: Array, radius: Array, most: int) -> list[Zone]:
    """Zones of at most so many knots of their own. Each site is in that of its nearest knot."""
    if len(knots) <= most:
        return [Zone(np.arange(len(points)), np.arange(len(knots)), np.arange(len(knots)))]
    groups, owner = bisect(knots, most), np.empty(len(knots), int)
    for number, group in enumerate(groups):
        owner[group] = number
    owner, found = owner[KDTree(knots).query(points)[1]], []
    for number, group in enumerate(groups):
        if len(sites := np.flatnonzero(owner == number)):
            near = np.union1d(group, reaching(points[sites], knots, radius))
            found.append(Zone(sites, near, np.sort(group)))
    return found


def reaching(points: Array, centres: Array, reach: Array | float) -> Array:
    """The centres that reach any of these points, or are nearest to one."""
    gap = KDTree(points).query(centres, distance_upper_bound=np.max(reach))[0]
    return np.union1d(np.flatnonzero(gap < reach), KDTree(centres).query(points)[1])


def regions(knots: Array, sphere: bool) -> Array:
    """The centres of seas that may differ in their dependence; none where there is but one."""
    least, most = _KNOTS_A_REGION
    seas = len(thin(knots, _SEA_KM)) if sphere else 1
    count = min(max(seas, -(-len(knots) // most)), len(knots) // least)
    return spread_out(knots, knots[:0], count) if count > 1 else knots[:0]


def blending(points: Array, centres: Array) -> Array:
    """(point, centre) weights that sum to one, and pass smoothly from one centre to the next."""
    tree = KDTree(centres)
    width = np.median(tree.query(centres, k=[2])[0]) / 2 if len(centres) > 1 else 1.0
    gap, index = tree.query(points, k=1 + np.arange(min(6, len(centres))))
    weights = np.zeros((len(points), len(centres)), np.float32)
    np.put_along_axis(weights, index, np.exp((gap[:, :1] ** 2 - gap**2) / width**2), axis=1)
    return np.asarray(weights / weights.sum(axis=1, keepdims=True))


def even_sample(points: Array, count: int) -> Array:
    """The numbers of at most so many points, spread as all of them are."""
    if count >= len(points):
        return np.arange(len(points))
    order = np.concatenate(bisect(points, max(8, len(points) // count)))
    return np.sort(order[np.linspace(0, len(order) - 1, count).astype(int)])
