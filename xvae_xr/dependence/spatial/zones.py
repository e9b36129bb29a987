"""Cutting a wide domain into zones that are worked on apart, so that costs grow only linearly.

Importing this module does not load torch.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xvae_xr._util import Array
from xvae_xr.dependence.spatial.knots import spread_out, thin

_REGION_KM = 2500.0  # between the centres of regions that each have an α
_KNOTS_A_REGION = (10, 500)  # the fewest and the most
_BLENDED = 6  # the nearest centres that have weight at a point


class Zone(NamedTuple):
    """Indices of some sites, of the knots that reach them, and of the knots that the zone owns.

    Each site, and each knot, is owned by exactly one zone.
    """

    sites: Array
    knots: Array
    owned: Array


def bisect(points: Array, size: int) -> list[Array]:
    """Split (point, axis) into compact, nearly equal groups of at most `size`, as index arrays.

    Each cut is across the group's longest axis, as in a k-d tree.
    """
    groups = []
    pending = [np.arange(len(points))]
    while pending:
        group = pending.pop()
        parts = -(-len(group) // size)
        if parts == 1:
            groups.append(group)
            continue
        axis = np.ptp(points[group], axis=0).argmax()
        group = group[np.argsort(points[group, axis], kind="stable")]
        cut = len(group) * (parts // 2) // parts
        pending += [group[cut:], group[:cut]]
    return groups


def zones(points: Array, knots: Array, radius: Array, most: int) -> list[Zone]:
    """Split the knots into zones of at most `most`. Each site joins its nearest knot's zone."""
    if len(knots) <= most:
        return [Zone(np.arange(len(points)), np.arange(len(knots)), np.arange(len(knots)))]
    owner = np.empty(len(knots), int)
    for number, group in enumerate(bisect(knots, most)):
        owner[group] = number
    of_site = owner[KDTree(knots).query(points)[1]]
    if (idle := ~np.isin(owner, of_site)).any():  # knots of a group that is nearest to no site
        owner[idle] = of_site[KDTree(points).query(knots[idle])[1]]
    parts = []
    for number in np.unique(of_site):
        sites = np.flatnonzero(of_site == number)
        interior = np.flatnonzero(owner == number)
        near = np.union1d(interior, reaching(points[sites], knots, radius))
        parts.append(Zone(sites, near, interior))
    return parts


def reaching(points: Array, centres: Array, reach: Array | float) -> Array:
    """Return the indices of the centres that reach any of the points, or are nearest to one."""
    gap = KDTree(points).query(centres, distance_upper_bound=np.max(reach))[0]
    return np.union1d(np.flatnonzero(gap < reach), KDTree(centres).query(points)[1])


def regions(knots: Array, sphere: bool) -> Array:
    """Choose the centres of regions that each get an α. A domain of one region gets no centres."""
    least, most = _KNOTS_A_REGION
    by_distance = len(thin(knots, _REGION_KM)) if sphere else 1
    count = min(max(by_distance, -(-len(knots) // most)), len(knots) // least)
    return spread_out(knots, knots[:0], count) if count > 1 else knots[:0]


def blending(points: Array, centres: Array) -> Array:
    """Return (point, centre) Gaussian weights that sum to one, to blend the centres' values."""
    tree = KDTree(centres)
    width = np.median(tree.query(centres, k=[2])[0]) / 2 if len(centres) > 1 else 1.0
    gap, index = tree.query(points, k=1 + np.arange(min(_BLENDED, len(centres))))
    weights = np.zeros((len(points), len(centres)), np.float32)
    np.put_along_axis(weights, index, np.exp((gap[:, :1] ** 2 - gap**2) / width**2), axis=1)
    return weights / weights.sum(axis=1, keepdims=True)


def even_sample(points: Array, count: int) -> Array:
    """Return the indices of at most `count` points, spread in space as all the points are."""
    if count >= len(points):
        return np.arange(len(points))
    order = np.concatenate(bisect(points, max(8, len(points) // count)))
    return np.sort(order[np.linspace(0, len(order) - 1, count).astype(int)])
