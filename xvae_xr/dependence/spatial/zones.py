"""Cutting a wide domain into zones that are worked on apart, so that costs grow only linearly.

Importing this module does not load torch.
"""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree
from scipy.special import softmax

from xvae_xr._util import Array, in_threads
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

    @property
    def inner(self) -> Array:
        """Return the places of the owned knots among the zone's `knots`."""
        return np.searchsorted(self.knots, self.owned)


def bisect(points: Array, size: int) -> list[Array]:
    """Split (point, axis) into compact, nearly equal groups of at most `size`, as index arrays.

    Each cut is across the group's longest axis, as in a k-d tree.
    """
    parts = -(-len(points) // size)
    if parts == 1:
        return [np.arange(len(points))]
    order = points[:, np.ptp(points, axis=0).argmax()].argsort(kind="stable")
    cut = len(points) * (parts // 2) // parts
    halves = order[:cut], order[cut:]
    return [half[group] for half in halves for group in bisect(points[half], size)]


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

    def zone(number: int) -> Zone:
        sites = np.flatnonzero(of_site == number)
        owned = np.flatnonzero(owner == number)
        return Zone(sites, np.union1d(owned, reaching(points[sites], knots, radius)), owned)

    return in_threads(zone, np.unique(of_site))


def reaching(points: Array, centres: Array, reach: Array) -> Array:
    """Return the indices of the centres that reach any of the points, or are nearest to one."""
    gap = KDTree(points).query(centres, distance_upper_bound=np.max(reach))[0]
    return np.union1d(np.flatnonzero(gap < reach), KDTree(centres).query(points)[1])


def regions(knots: Array, sphere: bool) -> Array:
    """Choose the centres of regions that each get an α. A domain of one region gets no centres."""
    least, most = _KNOTS_A_REGION
    by_distance = len(thin(knots, _REGION_KM)) if sphere else 1
    count = min(max(by_distance, -(-len(knots) // most)), len(knots) // least)
    return spread_out(knots, count) if count > 1 else knots[:0]


def blending(points: Array, centres: Array) -> Array:
    """Return (point, centre) Gaussian weights that sum to one, to blend the centres' values."""
    tree = KDTree(centres)
    width = np.median(tree.query(centres, k=[2])[0]) / 2 if len(centres) > 1 else 1.0
    gap, index = tree.query(points, k=1 + np.arange(min(_BLENDED, len(centres))))
    weights = np.zeros((len(points), len(centres)), np.float32)
    np.put_along_axis(weights, index, softmax(-((gap / width) ** 2), axis=1), axis=1)
    return weights


def even_sample(points: Array, count: int) -> Array:
    """Return the indices of at most `count` points, spread in space as all the points are."""
    if count >= len(points):
        return np.arange(len(points))
    order = np.concatenate(bisect(points, max(8, len(points) // count)))
    return np.sort(order[np.linspace(0, len(order) - 1, count).astype(int)])


def clustered_sample(points: Array, count: int, ranks: int | list[int] = 2) -> Array:
    """Return an `even_sample` of the points with their neighbours, so that some pairs lie close.

    The neighbours are those of these `ranks`, or of all up to one rank. A point itself has rank 1.
    """
    return np.unique(KDTree(points).query(points[even_sample(points, count)], ranks)[1])
