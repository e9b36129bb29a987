"""Empirical dependence statistics of (replicate, site) arrays, with NaN for gaps.

A band comes from each replicate's influence on the statistic. That includes its influence
through the ranks: they are estimated too, and take much of the scatter out of a statistic.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.spatial.distance import cdist
from scipy.special import expit, logit, stdtrit

from xvae_xr._util import Array
from xvae_xr._util.scores import uniform_ranks
from xvae_xr.dependence.spatial.chi import Exceedances
from xvae_xr.diagnostics.autocorrelation import of_sum

_MOST_ANCHORS = 2048  # with more sites, pairs start from an even sample of them
_ANCHORS_AT_ONCE = 256
_MADOGRAM_VALUES = 2**20


@dataclass(frozen=True)
class Bands:
    """The level of the bands, and the unit of each replicate, such as its year."""

    units: Array  # (replicate,) labels in time order
    level: float

    def half_width(self, influence: Array) -> Array:
        """From each replicate's influence, along the last axis."""
        return np.apply_along_axis(self._half_width, -1, influence)

    def _half_width(self, influence: Array) -> float:
        """Satterthwaite's degrees of freedom allow for a variance that a few extremes make up."""
        half = of_sum(influence, self.units, self.level).half
        squares = influence**2
        if not half > 0:
            return half
        dof = 2 * squares.sum() ** 2 / (len(squares) * squares.var() + 1e-300)
        tail = (1 + self.level) / 2
        return float(half * max(stdtrit(dof, tail) / stdtrit(len(squares), tail), 1))

    def of_share(self, share: Array, influence: Array) -> Array:
        """Estimate and ends (3, ...). They are even on the logit scale, so within 0 and 1."""
        inner = np.clip(share, 1e-9, 1 - 1e-9)
        half = self.half_width(influence) / (inner * (1 - inner))
        lower, upper = (expit(logit(inner) + sign * half) for sign in (-1, 1))
        return np.stack([share, np.minimum(lower, share), np.maximum(upper, share)])


def _small_sample(events: Exceedances) -> Array:
    """(level, 1) factors for influences: χ and c are both fitted to a site's few exceedances."""
    count = np.maximum(events.above.sum(axis=-1).mean(axis=-1, keepdims=True), 2.5)
    return np.asarray(np.sqrt(count / (count - 2)))


def _events(fields: Array, levels: Array) -> tuple[Exceedances, Array]:
    """The exceedances, and whether each rank is near each level: (level, site, replicate)."""
    width = np.minimum(levels, 1 - levels) / 2
    every, place = np.unique(
        np.r_[levels, levels - width, levels + width].round(12), return_inverse=True
    )
    events = Exceedances(fields, every)
    events.above, below, above = np.split(events.above[place], 3)
    return events, below & ~above


def chi_raster(events: Exceedances, reference: int) -> Array:
    """The share of the reference's exceedances that each site shares: (level, site)."""
    return _divide(*(x.sum(axis=-1) for x in events.counts([reference], slice(None))))


def chi_by_ring(
    fields: Array, points: Array, rings: Array, levels: Array
) -> tuple[Array, Array, Array]:
    """Joint and conditioning exceedances (ring, level), and each replicate's influence on χ.

    Moving a site's threshold moves the joint count by c = P(partner above | site at its
    threshold) for each exceedance gained, and a pair has two sites.
    """
    events, near = _events(fields, levels)
    sums = np.zeros((5, len(rings), len(levels), len(fields)))
    last = None
    for ring, anchors, partners, paired in _pairs(points, rings):
        above, seen = events.partners(partners, paired)
        if anchors is not last:
            flags = events.above, near, events.present[None]
            last = anchors
            own, edge, present = (x[:, anchors].astype(np.float32) for x in flags)
        factors = (own, above), (own, seen), (edge, above), (edge, seen), (present, seen)
        for total, (first, second) in zip(sums, factors, strict=True):
            if second.shape[-1] == 1:
                total[ring] += np.einsum("lar,a->lr", first, second[:, 0])
            else:
                total[ring] += np.einsum("...ar,...ar->...r", first, second)
    joint, total, edge_joint, edge_total, pairs = sums.sum(axis=-1, keepdims=True)
    share = _divide(sums[4], pairs)
    c = np.nan_to_num(_divide(edge_joint, edge_total))
    influence = sums[0] - joint * share - 2 * c * (sums[1] - total * share)
    return joint[..., 0], total[..., 0], _divide(influence, total) * _small_sample(events)


def binomial_band(joint: Array, total: Array, level: float) -> Array:
    """The paper's band, which takes every pair as independent: (3, ...)."""
    from statsmodels.stats.proportion import proportion_confint

    # Each pair is counted from both ends.
    hits = joint / 2
    trials = total / 2
    trials = np.where(trials > 0, trials, np.nan)
    return np.stack([hits / trials, *proportion_confint(hits, trials, 1 - level, "wilson")])


def averaged_radius(
    fields: Array, reference: int, areas: Array, levels: Array, bands: Bands
) -> Array:
    """The ARE with its band: (3, level). A gap counts as the site's own χ."""
    found, near = _events(fields, levels)
    chi = np.nan_to_num(chi_raster(found, reference))
    present = found.present
    both = present & present[reference]
    influence = np.zeros((len(levels), len(fields)))
    for index, (above, edge) in enumerate(zip(found.above, near, strict=True)):
        events = above[reference]
        weight = areas / np.maximum((both & above[reference]).sum(axis=1), 1)
        # As in `chi_by_ring`, with the two thresholds of a pair told apart.
        by_reference, by_site = (
            np.nan_to_num(_divide((own & other).sum(axis=1), (own & both).sum(axis=1)))
            for own, other in ((edge[reference], above), (edge, events))
        )
        for c, happened, seen in (
            (1.0, above & events, both),
            (-by_reference, events & both, both),
            (-by_site, above, present),
        ):
            rate = happened.sum(axis=1) / np.maximum(seen.sum(axis=1), 1)
            influence[index] += np.einsum("s,sr->r", c * weight, happened) - np.einsum(
                "s,sr->r", c * weight * rate, seen
            )
    whole = max(areas.sum(), 1e-300)
    return np.asarray(
        np.sqrt(whole * bands.of_share(chi @ areas / whole, influence / whole) / np.pi)
    )


def extremal_coefficient(fields: Array, points: Array, rings: Array, bands: Bands) -> Array:
    """θ = (1 + 2ν)/(1 − 2ν) from the F-madogram ν = ½ E|F(X_i) − F(X_j)|: (3, ring)."""
    ranks = np.ascontiguousarray(uniform_ranks(fields).T)
    sums, counts = np.zeros((2, len(rings), len(fields)))
    slopes = np.zeros((len(rings), *ranks.shape), np.float32)  # of the sum, by each rank
    batches = -(-min(len(points), _MOST_ANCHORS) // _ANCHORS_AT_ONCE)
    most = max(64, _MADOGRAM_VALUES // (len(fields) * batches))
    rng = np.random.default_rng(0)
    for ring, anchors, partners, paired in _pairs(points, rings):
        first, second = np.nonzero(paired)
        kept = rng.choice(len(first), min(most, len(first)), replace=False)
        ends = np.r_[anchors[first[kept]], partners[second[kept]]]
        weight = len(first) / len(kept)
        gaps = ranks[ends[: len(kept)]] - ranks[ends[len(kept) :]]
        missing = np.isnan(gaps)
        gaps[missing] = 0
        sums[ring] += np.abs(gaps).sum(axis=0) * weight
        counts[ring] += (len(gaps) - (missing.sum(axis=0) if missing.any() else 0)) * weight
        sites, row = np.unique(ends, return_inverse=True)
        signs = (
            np.repeat(np.array([weight, -weight], "f4"), len(kept)),
            (row, np.tile(np.arange(len(kept)), 2)),
        )
        slopes[ring, sites] += sparse.csr_array(signs) @ np.subtract(
            gaps > 0, gaps < 0, dtype=np.float32
        )
    total = counts.sum(axis=1, keepdims=True)
    twice = _divide(sums.sum(axis=1, keepdims=True), total)
    influence = sums - twice * counts + _through_ranks(ranks, slopes)
    found = bands.of_share(twice[:, 0], _divide(influence, total))
    return np.asarray((1 + found) / np.maximum(1 - found, 1e-9))


def _through_ranks(ranks: Array, slopes: Array) -> Array:
    """A replicate lifts the rank of every value above its own at a site, and lowers the rest."""
    count = ranks.shape[1]
    width = max(1, 2**16 // ranks.shape[1])
    influence = np.zeros((len(slopes), count))
    for start in range(0, len(ranks), width):
        own = ranks[start : start + width]
        present = np.isfinite(own)
        known = np.nan_to_num(own)
        order = (np.argsort(-known) + count * np.arange(len(own))[:, None]).ravel()
        share = present / present.sum(axis=1, keepdims=True, dtype="f4")
        lifted = np.empty_like(known)
        for total, slope in zip(influence, slopes[:, start : start + width], strict=True):
            ordered = slope.take(order).reshape(own.shape)
            lifted.ravel()[order] = (np.cumsum(ordered, axis=1) - ordered / 2).ravel()
            lifted -= np.einsum("sr,sr->s", slope, known)[:, None]
            total += np.einsum("sr,sr->r", lifted, share)
    return influence


def pooled_quantiles(fields: Array, probability: Array, bands: Bands) -> Array:
    """Quantiles of all values, with the band that inverts their shares' band: (3, probability)."""
    ordered = np.sort(fields, axis=1)
    present = np.isfinite(fields).sum(axis=1)
    values = np.sort(ordered, axis=None)[: present.sum()]

    def quantile(shares: Array) -> Array:
        below, part = np.divmod(shares * (len(values) - 1), 1)
        low, high = (values.take(np.nan_to_num(below).astype(int) + k, mode="clip") for k in (0, 1))
        return np.asarray(low + part * (high - low))

    estimate = quantile(probability).astype(fields.dtype)
    below = np.array([np.searchsorted(row, estimate, "right") for row in ordered]).T
    influence = (below - below.sum(axis=1, keepdims=True) * present / len(values)) / len(values)
    return np.vstack([estimate, quantile(bands.of_share(probability, influence)[1:])])


def _pairs(points: Array, rings: Array) -> Iterator[tuple[int, Array, Array, Array]]:
    """In batches: a ring, anchors, their partners in it, and which of them pair up."""
    chosen = np.unique(
        np.linspace(0, len(points) - 1, min(len(points), _MOST_ANCHORS)).round().astype(int)
    )
    for start in range(0, len(chosen), _ANCHORS_AT_ONCE):
        anchors = chosen[start : start + _ANCHORS_AT_ONCE]
        distance = cdist(points[anchors], points)
        for ring, (inner, outer) in enumerate(rings):
            paired = (distance > inner) & (distance < outer)
            partners = np.flatnonzero(paired.any(axis=0))
            if len(partners):
                yield ring, anchors, partners, paired[:, partners]


def _divide(top: Array, bottom: Array) -> Array:
    return np.asarray(top / np.where(bottom > 0, bottom, np.nan))
