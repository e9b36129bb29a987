"""The empirical χ(u): how often a site passes its level u when another does."""

import numpy as np

from xvae_xr._util import Array


class Exceedances:
    """Whether the rank over n + 1 of each (replicate, site) value is above each level.

    Ties share their mean rank, and gaps count on neither side of a ratio.
    """

    def __init__(self, fields: Array, levels: Array) -> None:
        self.present = np.ascontiguousarray(np.isfinite(fields).T)  # (site, replicate)
        self.above = np.empty((len(levels), *self.present.shape), bool)
        width = max(1, 2**18 // len(fields))
        for start in range(0, fields.shape[1], width):  # one plain sort, and no ranking
            part = np.ascontiguousarray(fields[:, start : start + width].T)
            ordered, count = np.sort(part), np.isfinite(part).sum(axis=1, keepdims=True)
            for above, level in zip(self.above, levels, strict=True):
                first = np.floor(level * (count + 1) + 1e-9).astype(int)
                cut = np.take_along_axis(ordered, np.clip(first, 0, np.maximum(count - 1, 0)), 1)
                rank = np.minimum(first, count - 1) + 1.0
                beside = np.take_along_axis(
                    ordered, np.clip(np.add(first, [-1, 1]), 0, len(fields) - 1), 1
                )
                if len(
                    tied := np.flatnonzero((beside == cut).any(axis=1) | (first >= count)[:, 0])
                ):
                    ends = (
                        way(ordered[tied], cut[tied]).sum(axis=1)
                        for way in (np.less, np.less_equal)
                    )
                    rank[tied, 0] = (sum(ends) + 1) / 2
                least = np.where(rank / (count + 1) > level, cut, np.nextafter(cut, np.inf))
                np.greater_equal(part, least, out=above[start : start + width])

    def counts(
        self, anchors: Array | list[int], partners: Array | slice, paired: Array | None = None
    ) -> tuple[Array, Array]:
        """χ's numerator and denominator, before any sum: (level, anchor, replicate).

        Anchors pair off with partners in turn, or as the (anchor, partner) matrix `paired` says.
        """
        above, seen = self.partners(partners, paired)
        return self.above[:, anchors] * above, self.above[:, anchors] * seen

    def partners(self, partners: Array | slice, paired: Array | None) -> tuple[Array, Array]:
        """How many of each anchor's partners are above each level, and how many are present."""
        above, seen = self.above[:, partners], self.present[partners]
        if paired is None:
            return above, seen
        paired = paired.astype(np.float32)
        seen = paired.sum(axis=1, keepdims=True) if seen.all() else paired @ seen
        return np.stack([paired @ level.astype(np.float32) for level in above]), seen
