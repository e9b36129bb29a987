"""Exceedance probabilities and return levels of an ensemble, with the uncertainty of its fit.

Members that share a posterior draw exceed a value together more often than chance would have it.
That intraclass correlation measures how far the draws' probabilities differ, and holds none of the
noise of counting. With those probabilities taken as normal on the probit scale, it gives their
quantiles (Ochi and Prentice 1984, Biometrika 71, 531–543).
"""

from typing import Literal

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from xvae_xr._util import Array

_NODES = 64  # of the bands, even on the probit scale: about a tenth of a standard deviation apart
_PAIRS = 32  # expected within the draws, below which their count cannot tell the correlation
_HALVINGS = 20  # which find a correlation to 10⁻⁶
_SIDES: tuple[Literal["right"], Literal["left"]] = "right", "left"


class Curve:
    """The upper tail of (member, draw) values. NaN is left out, and the ends are at this `level`.

    Each method gives the estimate, the lower end and the upper end along its first axis.
    """

    def __init__(self, values: Array, level: float) -> None:
        self._values = values
        self._z = float(ndtri((1 + level) / 2))
        by_draw = np.sort(-values, axis=0)
        self._sizes = (~np.isnan(values)).sum(axis=0)
        order = np.argsort(by_draw, axis=None, kind="stable")[: self._sizes.sum()]
        self._negated = by_draw.ravel()[order]
        # A member makes a pair with each higher one of its own draw.
        self._pairs = np.r_[0, np.cumsum(order // values.shape[1])]
        self._count = len(order)

    def probability(self, limits: Array) -> Array:
        """Give the chance of reaching each of the `limits`."""
        hits = np.searchsorted(self._negated, -limits, "right")
        estimate = hits / self._count
        return np.where(np.isnan(limits), np.nan, _around(estimate, *self._bands(hits)))

    def level(self, chances: Array) -> Array:
        """Give the greatest value that is reached with each of these `chances`."""
        edge = -ndtri(1 / (self._count + 1))
        ranks = (self._count * ndtr(np.linspace(-edge, edge, _NODES))).astype(int)
        hits = np.unique(np.searchsorted(self._negated, self._negated[ranks], "right"))
        scores = ndtri(np.clip([hits / self._count, *self._bands(hits)], 1e-300, 1 - 1e-15))
        ends = [
            ndtr(np.interp(ndtri(chances), np.maximum.accumulate(band), scores[0]))
            for band in scores[1:]
        ]
        ranks = np.ceil(np.array([chances, *ends]) * self._count - 1e-6).astype(int) - 1
        found = -self._negated[ranks.clip(0, self._count - 1)]
        return _around(found[0], found[1], found[2])

    def mean(self) -> Array:
        """Give the mean. The draws' means are shrunk to the variance that is not noise."""
        own = self._values[:, self._sizes > 1]
        sizes = self._sizes[self._sizes > 1]
        estimate = -self._negated.mean()
        if len(sizes) < 2 or not np.isfinite(estimate):
            return np.full(3, estimate)
        means = np.nanmean(own, axis=0)
        noise = np.mean(np.nanvar(own, axis=0, ddof=1) / sizes)
        share = max(0, 1 - noise / means.var(ddof=1)) if means.var() else 0
        ends = np.quantile(means - estimate, ndtr([-self._z, self._z]), method="hazen")
        return _around(estimate, *(estimate + np.sqrt(share) * ends))

    def _bands(self, hits: Array) -> Array:
        """Give both ends for values that so many members reach. With none, one bounds the end."""
        count = self._count
        draws = len(self._sizes)
        if draws == 1:
            return np.array([hits, hits]) / count
        score = ndtri(np.clip(hits, 0.5, count - 0.5) / count)
        rho = self._correlation(hits)
        ends = ndtr((score + np.outer([-self._z, self._z], np.sqrt(rho))) / np.sqrt(1 - rho))
        return np.asarray(ends)

    def _correlation(self, hits: Array) -> Array:
        """Find the tetrachoric correlation of two members of a draw, as far out as it is known."""
        count = self._count
        least = min(int(np.sqrt(2 * _PAIRS * len(self._sizes))), count // 2)
        hits = np.clip(hits, least, count - least)
        # Tied values count together. Should that take in every member, the next value up serves.
        after, before = (np.searchsorted(self._negated, self._negated[hits - 1], x) for x in _SIDES)
        hits = np.where(after < count, after, before).clip(1, count - 1)
        both = 2 * self._pairs[hits] / max(1, np.sum(self._sizes * (self._sizes - 1)))
        chance = hits / count
        rho = np.zeros(len(hits))
        for step in 0.5 ** np.arange(1, _HALVINGS + 1):
            trial = rho + step
            joint = chance - 2 * owens_t(ndtri(chance), np.sqrt((1 - trial) / (1 + trial)))
            rho = np.where(joint <= both, trial, rho)
        return rho


def _around(estimate: Array, lower: Array, upper: Array) -> Array:
    return np.array([estimate, np.fmin(lower, estimate), np.fmax(upper, estimate)])
