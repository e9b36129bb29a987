"""Cutting a wide domain into zones that are worked on apart, so that costs grow in step with it.

Importing this module does not load torch.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from xvae_xr._util import Array
from xvae_xr.dependence.spatial.knots import spread_out, thin

_SEA_KM, _KNOTS_A_REGION = 2500.0, (10, 500)  # least and most


class Zone(NamedTuple):
    """Some sites, the knots that reach them, and those knots that no other zone has as its own."""

    sites: Array
    knots: Array
    own: Array


def bisect(points: Array, size: int) -> list[Array]:
    """Split (point, axis) into compact groups of nearly equal count, at most `size`."""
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
    """Zones of at most so many knots of their own. Each site is in that of its nearest knot."""
    if len(knots) <= most:
        return [Zone(np.arange(len(points)), np.arange(len(knots)), np.arange(len(knots)))]
    owner = np.empty(len(knots), int)
    for number, group in enumerate(bisect(knots, most)):
        owner[group] = number
    of_site = owner[KDTree(knots).query(points)[1]]
    found = []
    if (idle := ~np.isin(owner, of_site)).any():  # a group that is nearest to no site
        owner[idle] = of_site[KDTree(points).query(knots[idle])[1]]
    for number in np.unique(of_site):
        sites = np.flatnonzero(of_site == number)
        own = np.flatnonzero(owner == number)
        found.append(Zone(sites, np.union1d(own, reaching(points[sites], knots, radius)), own))
    return found


def reaching(points: Array, centres: Array, reach: Array | float) -> Array:
    """The centres that reach any of these points, or are nearest to one."""
    gap = KDTree(points).query(centres, distance_upper_bound=np.max(reach))[0]
    return np.union1d(np.flatnonzero(gap < reach), KDTree(centres).query(points)[1])


def reached(tree: KDTree, centres: Array, reach: Array) -> Array:
    """The points of a tree that any of these centres reaches."""
    return np.unique(np.concatenate(tree.query_ball_point(centres, reach))).astype(int)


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
