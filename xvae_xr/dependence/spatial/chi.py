"""The empirical χ(u): how often a site exceeds its u quantile when another site does."""

import numpy as np
from scipy import sparse

from xvae_xr._util import VALUES_IN_CACHE, Array
from xvae_xr._util.pieces import slices


class Exceedances:
    """Whether each (replicate, site) value's rank over n + 1 is above each probability level.

    Ties share their mean rank, and gaps count on neither side of a ratio.
    """

    def __init__(self, fields: Array, levels: Array) -> None:
        self.present = np.ascontiguousarray(np.isfinite(fields).T)  # (site, replicate)
        self.above = np.empty((len(levels), *self.present.shape), bool)
        width = max(1, 2 * VALUES_IN_CACHE // len(fields))
        for sites in slices(fields.shape[1], width):
            values = np.ascontiguousarray(fields[:, sites].T)
            least = _least_exceedances(values, levels)
            self.above[:, sites] = values >= least.T[..., None]

    def counts(self, anchors: Array | list[int], partners: Array | slice) -> tuple[Array, Array]:
        """Return the terms of χ's numerator and denominator, as (level, pair, replicate) flags.

        They mark where an anchor site exceeds a level while its partner does too, and while its
        partner is observed. One anchor is paired with every partner.
        """
        exceeds = self.above[:, anchors]
        return exceeds * self.above[:, partners], exceeds * self.present[partners]

    def partners(self, partners: Array | slice, paired: Array) -> tuple[Array, Array]:
        """Count each anchor's partners that exceed each level, and those that are observed.

        `paired` is an (anchor, partner) mask. The counts are (level, anchor, replicate) and
        (anchor, replicate), or (anchor, 1) if there are no gaps.
        """
        total = paired.sum(axis=1, keepdims=True)
        # The narrowest integers that hold the counts make the product fastest.
        ones = np.ones(total.sum(), np.min_scalar_type(total.max()))
        columns = np.flatnonzero(paired) % paired.shape[1]
        matrix = sparse.csr_array((ones, columns, np.r_[0, total.cumsum()]), paired.shape)
        above = np.array([matrix @ level[partners] for level in self.above], np.float32)
        present = self.present[partners]
        return above, (total if present.all() else matrix @ present).astype(np.float32)


def _least_exceedances(values: Array, levels: Array) -> Array:
    """Return the least value that exceeds each level at each site, as (site, level).

    `values` are (site, replicate). One sort finds it, in a quarter of the time of ranking them.
    """
    ordered = np.sort(values)
    count = np.isfinite(values).sum(axis=1, keepdims=True)
    index = (levels * (count + 1) + 1e-9).astype(int).clip(0, (count - 1).clip(0))
    before, cut = (np.take_along_axis(ordered, index - k, 1) for k in (1, 0))
    rank = index + 1.0
    for level, tied in enumerate((before == cut).T):  # only a tie from below lowers the rank
        rows = ordered[tied]
        value = cut[tied, level, None]
        rank[tied, level] = ((rows < value).sum(axis=1) + (rows <= value).sum(axis=1) + 1) / 2
    return np.where(rank / (count + 1) > levels, cut, np.nextafter(cut, np.inf))
