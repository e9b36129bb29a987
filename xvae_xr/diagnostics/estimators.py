"""Empirical dependence statistics of (replicate, site) arrays, with NaN for gaps.

A band comes from each replicate's influence on the statistic. That includes its influence
through the ranks: they are estimated too, and take much of the scatter out of a statistic.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.special import expit, logit, stdtrit

from xvae_xr._util import Array
from xvae_xr._util.pieces import in_pieces, slices
from xvae_xr._util.scores import uniform_ranks
from xvae_xr.dependence.spatial.chi import Exceedances
from xvae_xr.diagnostics.autocorrelation import of_sum
from xvae_xr.diagnostics.ratios import ratio

_MOST_ANCHORS = 2048  # sites from which pairs start; with more sites, they are an even sample
_ANCHORS_AT_ONCE = 256
_MADOGRAM_VALUES = 2**20  # pairs × replicates in a ring, beyond which its pairs are sampled
_EDGE = 1e-9  # keeps a share away from 0 and 1


class Bands(NamedTuple):
    """How confidence bands are made: each replicate's unit, such as its year, and their level."""

    units: Array  # (replicate,) labels in time order
    level: float

    def of_share(self, share: Array, influence: Array) -> Array:
        """Stack shares and the ends of their bands as (3, ...), given (..., replicate) influences.

        The bands are symmetric on the logit scale, so they lie within 0 and 1.
        """
        inner = np.clip(share, _EDGE, 1 - _EDGE)
        half = np.apply_along_axis(self._half_width, -1, influence) / (inner * (1 - inner))
        lower, upper = expit([logit(inner) - half, logit(inner) + half])
        return np.stack([share, np.minimum(lower, share), np.maximum(upper, share)])

    def _half_width(self, influence: Array) -> float:
        """Return the half-width of one statistic's band, from each replicate's influence on it.

        Satterthwaite's degrees of freedom widen it where a few extremes make up the variance.
        """
        half = of_sum(influence, self.units, self.level).half
        if not half > 0:
            return half
        squares = influence**2
        dof = 2 * squares.sum() ** 2 / (len(squares) * squares.var() + 1e-300)
        tail = (1 + self.level) / 2
        return half * max(stdtrit(dof, tail) / stdtrit(len(squares), tail), 1)


def chi_with_site(events: Exceedances, reference: int) -> Array:
    """Estimate χ(u) = P(site above u | reference above u) for every site, as (level, site)."""
    return ratio(*(x.sum(axis=-1) for x in events.counts([reference], slice(None))))


def chi_by_ring(
    fields: Array, points: Array, rings: Array, levels: Array
) -> tuple[Array, Array, Array]:
    """Count the exceedances behind χ(u), over the pairs of sites in each ring of distances.

    `rings` holds (ring, 2) inner and outer distances. Return χ's numerator and denominator as
    (ring, level), and each replicate's influence on χ as (ring, level, replicate).

    The thresholds are estimated too. Moving one moves the joint count by c = P(partner above |
    site at its threshold) for each exceedance gained, and a pair has two thresholds.
    """
    events, near = _exceedances(fields, levels)
    sums = np.zeros((5, len(rings), len(levels), len(fields)))
    for ring, anchors, partners, paired in _pairs(points, rings):
        hits, seen = events.partners(partners, paired)
        above, edge, present = (x[:, anchors] for x in (events.above, near, events.present[None]))
        factors = (above, hits), (above, seen), (edge, hits), (edge, seen), (present, seen)
        for total, (of_anchors, of_partners) in zip(sums, factors, strict=True):
            total[ring] += np.einsum("...ar,...ar->...r", of_anchors, of_partners)
    joint, single, edge_joint, edge_single, pairs = sums.sum(axis=-1, keepdims=True)
    share = ratio(sums[4], pairs)  # each replicate's, of the pairs
    c = np.nan_to_num(ratio(edge_joint, edge_single))
    influence = sums[0] - joint * share - 2 * c * (sums[1] - single * share)
    # χ and c are both fitted to a site's few exceedances, which costs two degrees of freedom.
    count = np.maximum(events.above.sum(axis=-1).mean(axis=-1, keepdims=True), 2.5)
    return joint[..., 0], single[..., 0], ratio(influence, single) * np.sqrt(count / (count - 2))


def binomial_band(joint: Array, single: Array, level: float) -> Array:
    """Stack χ and Wilson's interval as (3, ...). Like the paper, it takes pairs as independent."""
    from statsmodels.stats.proportion import proportion_confint

    hits = joint / 2  # each pair is counted from both ends
    trials = np.where(single > 0, single / 2, np.nan)
    return np.stack([hits / trials, *proportion_confint(hits, trials, 1 - level, "wilson")])


def averaged_radius(
    fields: Array, reference: int, areas: Array, levels: Array, bands: Bands
) -> Array:
    """Estimate the averaged radius of exceedances around a site, with its band, as (3, level).

    ARE(u) = √(Σ_j a_j χ_j(u) / π), for each site's area a_j and its χ_j with the `reference`
    (Zhang, Ma, Wikle and Huser, arXiv:2307.08079).
    """
    events, near = _exceedances(fields, levels)
    chi = np.nan_to_num(chi_with_site(events, reference))
    present = events.present
    both = present & present[reference]

    def rate(happened: Array, seen: Array) -> Array:
        return happened.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)

    influences = np.zeros((len(levels), len(fields)))
    for influence, above, edge in zip(influences, events.above, near, strict=True):
        conditioned = both & above[reference]
        weight = areas / np.maximum(conditioned.sum(axis=1), 1)
        # As in `chi_by_ring`, with a different c for each of a pair's two thresholds.
        for c, happened, seen in (
            (1, above & above[reference], both),
            (-rate(edge[reference] & above, edge[reference] & both), conditioned, both),
            (-rate(edge & above[reference], edge & both), above, present),
        ):
            influence += np.einsum("s,sr->r", c * weight, happened)
            influence -= np.einsum("s,sr->r", c * weight * rate(happened, seen), seen)
    whole = max(areas.sum(), 1e-300)
    return np.sqrt(whole * bands.of_share(chi @ areas / whole, influences / whole) / np.pi)


def extremal_coefficient(fields: Array, points: Array, rings: Array, bands: Bands) -> Array:
    """Estimate the extremal coefficient in each ring of distances, with its band, as (3, ring).

    θ = (1 + 2ν) / (1 − 2ν), for the F-madogram ν = ½ E|F(X_i) − F(X_j)| (Cooley, Naveau and Poncet
    2006).
    """
    ranks = np.ascontiguousarray(uniform_ranks(fields).T)
    sums, counts = np.zeros((2, len(rings), len(fields)))
    slopes = np.zeros((len(rings), *ranks.shape), np.float32)  # of the sum, by each rank
    batches = -(-min(len(points), _MOST_ANCHORS) // _ANCHORS_AT_ONCE)
    most_pairs = max(64, _MADOGRAM_VALUES // (len(fields) * batches))
    rng = np.random.default_rng(0)
    for ring, anchors, partners, paired in _pairs(points, rings):
        rows, columns = np.nonzero(paired)
        size = min(most_pairs, len(rows))
        sample = rng.choice(len(rows), size, replace=False)
        weight = len(rows) / size
        ends = np.array([anchors[rows[sample]], partners[columns[sample]]])
        differences = ranks[ends[0]] - ranks[ends[1]]
        missing = np.isnan(differences)
        differences[missing] = 0
        sums[ring] += np.abs(differences).sum(axis=0) * weight
        counts[ring] += (size - missing.sum(axis=0)) * weight
        sites, row = np.unique(ends.ravel(), return_inverse=True)
        signed_weights = np.repeat(np.array([weight, -weight], np.float32), size)
        incidence = sparse.csr_array((signed_weights, (row, np.arange(2 * size) % size)))
        signs = np.subtract(differences > 0, differences < 0, dtype=np.float32)
        slopes[ring, sites] += incidence @ signs
    total = counts.sum(axis=1, keepdims=True)
    twice_nu = ratio(sums.sum(axis=1, keepdims=True), total)
    influence = sums - twice_nu * counts + _through_ranks(ranks, slopes)
    twice_nu = bands.of_share(twice_nu[:, 0], ratio(influence, total))
    return (1 + twice_nu) / np.maximum(1 - twice_nu, _EDGE)


def pooled_quantiles(fields: Array, probability: Array, bands: Bands) -> Array:
    """Estimate quantiles of all the values together, with their band, as (3, probability).

    The band inverts that of the empirical distribution function, as in Woodruff (1952).
    """
    ordered = np.sort(fields, axis=1)
    present = np.isfinite(fields).sum(axis=1)
    values = np.sort(ordered, axis=None)[: present.sum()]

    def quantile(shares: Array) -> Array:
        rank, fraction = np.divmod(shares * (len(values) - 1), 1)
        low, high = (values.take(np.nan_to_num(rank).astype(int) + k, mode="clip") for k in (0, 1))
        return low + fraction * (high - low)

    estimate = quantile(probability).astype(fields.dtype)
    below = np.array([row.searchsorted(estimate, "right") for row in ordered]).T
    influence = (below - below.sum(axis=1, keepdims=True) * present / len(values)) / len(values)
    return np.vstack([estimate, quantile(bands.of_share(probability, influence)[1:])])


def _exceedances(fields: Array, levels: Array) -> tuple[Exceedances, Array]:
    """Return the exceedances of the levels, and (level, site, replicate) flags of ranks near them.

    A rank is near a level if it lies within half of the level's distance from 0 or 1.
    """
    width = np.minimum(levels, 1 - levels) / 2
    distinct, index = np.unique(
        np.r_[levels, levels - width, levels + width].round(12), return_inverse=True
    )
    events = Exceedances(fields, distinct)  # so that the values are sorted only once
    events.above, above_lower, above_upper = np.split(events.above[index], 3)
    return events, above_lower & ~above_upper


def _through_ranks(ranks: Array, slopes: Array) -> Array:
    """Return the (ring, replicate) influence that replicates have on a sum by moving the ranks.

    `slopes` holds the sum's derivatives by the (site, replicate) `ranks`. More weight on one
    replicate lifts the rank of each value above its value at a site, and lowers the other ranks.
    """
    count = ranks.shape[1]
    width = max(1, 2**16 // count)  # sites that fit the cache
    influences = np.zeros((len(slopes), count))
    for sites in slices(len(ranks), width):
        present = np.isfinite(ranks[sites])
        known = np.nan_to_num(ranks[sites])
        order = (np.argsort(-known) + count * np.arange(len(known))[:, None]).ravel()
        share = present / present.sum(axis=1, keepdims=True, dtype=np.float32)
        lifted = np.empty_like(known)
        for influence, slope in zip(influences, slopes[:, sites], strict=True):
            ordered = slope.take(order).reshape(known.shape)
            lifted.ravel()[order] = (np.cumsum(ordered, axis=1) - ordered / 2).ravel()
            lifted -= np.vecdot(slope, known)[:, None]
            influence += np.einsum("sr,sr->r", lifted, share)
    return influences


def _pairs(points: Array, rings: Array) -> Iterator[tuple[int, Array, Array, Array]]:
    """Yield the pairs of sites whose distance lies in each ring, for a batch of anchors at a time.

    An item is the ring's number, the anchor sites, their partners, and (anchor, partner) flags.
    """
    chosen = np.linspace(0, len(points) - 1, min(len(points), _MOST_ANCHORS)).round().astype(int)
    for anchors in in_pieces(chosen, _ANCHORS_AT_ONCE):
        distance = cdist(points[anchors], points)
        for ring, (inner, outer) in enumerate(rings):
            paired = (distance > inner) & (distance < outer)
            if len(partners := np.flatnonzero(paired.any(axis=0))):
                yield ring, anchors, partners, paired[:, partners]
