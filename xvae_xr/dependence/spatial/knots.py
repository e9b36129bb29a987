"""Choosing knots and their starting radii from the data."""

from bisect import bisect_left
from functools import cache

import numpy as np
from numpy.random import Generator
from scipy import sparse
from scipy.sparse.linalg import splu
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist

from xvae_xr._util import Array

_UNEXPLAINED = 0.018  # enough knots leave this share of the variance to the noise
_KNOT_PRICE = 6.0  # in one field's deviance; AIC would charge 2
_LEAST_RETURN = 0.45  # knots still pay while the variance left falls as this power of their count
_FEW_SITES = 32  # too few to tell noise from what more knots would find
_EXCEEDED = 0.95  # the paper's level, above which a field's sites are clustered
_WITHIN_CLUSTERS = 0.15  # the share of the sum of squares that enough clusters leave
_MOST_CLUSTERS = 10
_SAMPLE = 100  # fields that choose the count
_LLOYD_STEPS = 4
_GAP_FILLS = 12  # times that gaps are filled from the last linear fit
_RIDGE = 1e-6  # keeps the linear fit solvable where a knot reaches no site
_TINY = 1e-9  # guards a division or a logarithm


def choose_count(points: Array, scores: Array, rng: Generator, most: float) -> int:
    """Choose the number of knots, up to `most`, from the fields' (replicate, site) normal scores.

    Ever more space-filling knots are tried in a cheap linear stand-in for the model. The
    search ends when little variance is left, or when more knots would only fit noise.
    """
    scores = scores[rng.permutation(len(scores))[:_SAMPLE]]
    most = int(max(1, min(most, len(points) // 2)))
    order = spread_out(points, most)
    counts = np.unique(np.geomspace(1, len(order), 2 + int(4 * np.log(most))).round().astype(int))

    @cache
    def share(count: int) -> float:
        return unexplained(points, _relax(points, order[:count]), scores)

    enough = bisect_left(counts, True, key=lambda count: share(count) <= _UNEXPLAINED)
    if enough < len(counts) or len(points) <= _FEW_SITES:
        return int(counts.take(enough, mode="clip"))
    shares = np.array([share(count) for count in counts])
    priced = len(points) * np.log(shares) + _KNOT_PRICE * counts
    # A coarse grid has few sites to pay that price with, yet no floor of white noise.
    per_freedom = shares / np.maximum(1 - counts / len(points), 0.5)
    elbow = np.log(per_freedom) + _LEAST_RETURN * np.log(counts)
    first = priced.argmin()
    return int(counts[first + elbow[first:].argmin()])


def place(points: Array, scores: Array, count: int, rng: Generator) -> Array:
    """Return up to `count` knots: where exceedances cluster, and then in the gaps that remain."""
    even = spread_out(points, count)
    separation = 1.2 * KDTree(even).query(points)[0].max()
    centres = _exceedance_centres(points, scores, rng)
    # A cluster that spans two seas has its centre inland, where a knot would serve neither.
    centres = centres[KDTree(points).query(centres)[0] <= separation]
    chosen = points[:0]
    if len(centres):
        support = KDTree(centres).query_ball_point(centres, separation / 2, return_length=True)
        chosen = thin(centres[np.argsort(-support, kind="stable")], separation)[: count // 2]
    return _relax(points, spread_out(points, len(even), chosen))


def starting_radius(points: Array, knots: Array) -> Array:
    """Return each knot's radius, wide enough to overlap its neighbours and to cover every site.

    It is twice the mean distance to the three nearest knots, or twice that to the farthest of the
    sites that are nearest to this knot, whichever is more.
    """
    tree = KDTree(knots)
    distance, nearest = tree.query(points)
    farthest = np.zeros(len(knots))
    np.maximum.at(farthest, nearest, distance)
    ranks = [2, 3, 4][: len(knots) - 1]  # a knot's nearest is itself
    spacing = tree.query(knots, k=ranks)[0].mean(axis=1) if ranks else 0
    radius = 2 * np.maximum(spacing, farthest)
    return np.where(radius > 0, radius, 1.0)


def sparse_basis(points: Array, knots: Array, radius: Array) -> sparse.csr_array:
    """Return the Wendland weights as a (site, knot) matrix. An uncovered site has none."""
    knot, site = within(KDTree(points), knots, radius)
    weight = (1 - np.linalg.norm(points[site] - knots[knot], axis=1) / radius[knot]) ** 2
    weight /= np.maximum(np.bincount(site, weight)[site], 1e-300)
    return sparse.csr_array((weight, (site, knot)), shape=(len(points), len(knots)))


def unexplained(points: Array, knots: Array, scores: Array) -> float:
    """Return the share of the scores' variance that least squares on the knots' basis leaves."""
    basis = sparse_basis(points, knots, starting_radius(points, knots))
    solver = splu((basis.T @ basis + _RIDGE * sparse.eye_array(len(knots))).tocsc())
    present = np.isfinite(scores.T)
    known = np.nan_to_num(scores.T)
    fitted = np.zeros_like(known)
    for _ in range(1 if present.all() else _GAP_FILLS):
        fitted = basis @ solver.solve(basis.T @ np.where(present, known, fitted))
    return max(np.sum((known - fitted)[present] ** 2) / max(np.sum(known**2), _TINY), _TINY)


def thin(points: Array, separation: float) -> Array:
    """Keep points in order, dropping each that lies within `separation` of one already kept."""
    tree = KDTree(points)
    free = np.ones(len(points), bool)
    kept = list[int]()
    ahead = np.arange(len(points))
    while len(ahead := ahead[free[ahead]]):  # a query for many points costs little more than one
        some = ahead[: 1 + max(len(kept), _SAMPLE) // 4]
        near = tree.query_ball_point(points[some], separation, return_sorted=False)
        for index, neighbours in zip(some.tolist(), near, strict=True):
            if free[index]:
                kept.append(index)
                free[neighbours] = False
    return points[kept]


def _exceedance_centres(points: Array, scores: Array, rng: Generator) -> Array:
    """Return the k-means centres of each field's exceedances of a level pooled over all fields.

    A field gets the fewest clusters that leave only `_WITHIN_CLUSTERS` of its sum of squares.
    """
    scores = scores[rng.permutation(len(scores))[:_SAMPLE]]
    centres = [points[:0]]
    for exceeds in scores > np.nanquantile(scores, _EXCEEDED):
        high = rng.permutation(points[exceeds])[:200]
        if len(high) < 3:
            continue
        total = np.sum((high - high.mean(axis=0)) ** 2)
        seeds = spread_out(high, _MOST_CLUSTERS)
        for count in range(1, len(seeds) + 1):
            clusters = _relax(high, seeds[:count])
            if np.sum(_nearest(high, clusters)[0] ** 2) < _WITHIN_CLUSTERS * total:
                break
        centres.append(clusters)
    return np.concatenate(centres)


def spread_out(points: Array, count: int, chosen: Array | None = None) -> Array:
    """Extend `chosen` to `count` by adding the site farthest from all so far, in turn."""
    if chosen is None or not len(chosen):
        chosen = points[[np.linalg.norm(points - points.mean(axis=0), axis=1).argmin()]]
    tree = KDTree(points)
    gap = _nearest(points, chosen)[0]
    added: list[int] = []
    while len(chosen) + len(added) < count and gap[site := int(gap.argmax())] > 0:
        added.append(site)
        near = tree.query_ball_point(points[site], gap[site])
        gap[near] = np.minimum(gap[near], np.linalg.norm(points[near] - points[site], axis=1))
    return np.concatenate([chosen, points[added]])


def _relax(points: Array, centres: Array) -> Array:
    """Move the centres by a few of Lloyd's k-means steps. One that owns no point stays put.

    SciPy's `kmeans2` measures every pair, so its cost would grow as sites × knots.
    """
    for _ in range(_LLOYD_STEPS):
        owner = _nearest(points, centres)[1]
        owned = np.bincount(owner, minlength=len(centres))[:, None]
        sums = np.stack([np.bincount(owner, axis, len(centres)) for axis in points.T], axis=1)
        centres = np.where(owned > 0, sums / np.maximum(owned, 1), centres)
    return centres


def _nearest(points: Array, centres: Array) -> tuple[Array, Array]:
    """Return each point's distance to its nearest centre, and that centre's number."""
    if len(centres) > _MOST_CLUSTERS:
        return KDTree(centres).query(points)
    distance = cdist(points, centres)
    return distance.min(axis=1), distance.argmin(axis=1)


def onto_sphere(knots: Array, points: Array) -> Array:
    """Project knots, which as means of sites lie inside the sphere, onto its surface.

    A knot that lies deep inside has no clear direction, and takes the place of the nearest site.
    """
    size = np.linalg.norm(points[0])
    length = np.linalg.norm(knots, axis=1, keepdims=True)
    nearest = points[KDTree(points).query(knots)[1]]
    return np.where(length > 0.5 * size, knots * size / np.maximum(length, _TINY), nearest)


def checked_radius(points: Array, knots: Array, radius: Array) -> Array:
    """Broadcast a user's radius to every knot, and raise if it leaves any site uncovered."""
    if radius.size not in (1, len(knots)):
        raise ValueError(f"`radius` has {radius.size} values for {len(knots)} knots")
    radius = np.broadcast_to(radius.ravel(), len(knots)).astype(float)
    if uncovered := np.sum(~covered(points, knots, radius)):
        raise ValueError(
            f"`radius` leaves {uncovered} of {len(points)} sites beyond the reach of every knot. "
            f"Use a radius above {KDTree(knots).query(points)[0].max():.4g}, more knots, or "
            "radius=None to learn it."
        )
    return radius


def covered(points: Array, knots: Array, radius: Array) -> Array:
    """Tell for each point whether it lies within the radius of some knot."""
    return np.bincount(within(KDTree(points), knots, radius)[1], minlength=len(points)) > 0


def within(tree: KDTree, centres: Array, reach: Array) -> tuple[Array, Array]:
    """Return the centre's and the point's index for each point of `tree` in a centre's `reach`."""
    points = tree.query_ball_point(centres, reach, return_sorted=False)
    centre = np.repeat(np.arange(len(centres)), list(map(len, points)))
    return centre, np.concatenate(points).astype(int)
