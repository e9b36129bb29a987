"""The empirical χ(u): how often a site passes its level u when another does."""

import numpy as np
from scipy import sparse

from xvae_xr._util import Array

_EXACT_BITS, _MOST_DIGITS = 24, 3  # of a float32
_SPARSE = 0.1  # the share of pairs below which a sparse product is the quicker


class Exceedances:
    """Whether the rank over n + 1 of each (replicate, site) value is above each level.

    Ties share their mean rank, and gaps count on neither side of a ratio.
    """

    def __init__(self, fields: Array, levels: Array) -> None:
        self.present = np.ascontiguousarray(np.isfinite(fields).T)  # (site, replicate)
        self.above = np.empty((len(levels), *self.present.shape), bool)
        self._packings: dict[int, list[Array]] = {}
        width = max(1, 2**18 // len(fields))
        for start in range(0, fields.shape[1], width):  # one plain sort, and no ranking
            part = np.ascontiguousarray(fields[:, start : start + width].T)
            ordered = np.sort(part)
            count = np.isfinite(part).sum(axis=1, keepdims=True)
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
        seen = self.present[partners]
        if paired is None:
            return self.above[:, partners], seen
        paired = paired.astype(np.float32)
        most = paired.sum(axis=1, keepdims=True)
        digits = max(1, min(_EXACT_BITS // max(int(most.max()).bit_length(), 1), _MOST_DIGITS))
        bits = _EXACT_BITS // digits
        above = np.empty((len(self.above), len(paired), seen.shape[1]), np.float32)
        matrix = sparse.csr_array(paired) if most.sum() < _SPARSE * paired.size else paired
        for first, packed in zip(range(0, len(above), digits), self._packed(digits), strict=True):
            sums = (matrix @ packed[partners]).astype(np.int32)
            for level in above[first : first + digits]:
                np.bitwise_and(sums, 2**bits - 1, out=level, casting="unsafe")
                sums >>= bits
        return above, most if seen.all() else matrix @ seen

    def _packed(self, digits: int) -> list[Array]:
        """So many levels at a time as the digits of one number, which one product then counts."""
        if digits not in self._packings:
            place = (2.0 ** (_EXACT_BITS // digits * np.arange(digits))).astype(np.float32)
            groups = np.split(self.above, range(digits, len(self.above), digits))
            self._packings[digits] = [sum(map(np.multiply, x, place)) for x in groups]
        return self._packings[digits]
