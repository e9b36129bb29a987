"""Exceedance probabilities and return levels of an ensemble, with the uncertainty of its fit.

Members that share a posterior draw exceed a value together more often than chance would have it.
That intraclass correlation ρ measures how far the draws' probabilities differ, and holds none of
the noise of counting. With those probabilities taken as normal on the probit scale, the interval
around a pooled probability Φ(h) is Φ((h ± z√ρ) / √(1 − ρ)). See Ochi and Prentice (1984),
Biometrika 71, 531–543.
"""

import numpy as np
from scipy.special import ndtr, ndtri, owens_t

from xvae_xr._util import Array

_NODES = 64  # of the bands, even on the probit scale: about a tenth of a standard deviation apart
_PAIRS = 32  # expected within the draws, below which their count cannot tell the correlation
_HALVINGS = 20  # which find a correlation to 10⁻⁶


class Curve:
    """The upper tail of (member, draw) values, with intervals at this `level`. NaN is left out.

    Each public method returns the estimate, the lower end and the upper end along its first axis.
    """

    def __init__(self, values: Array, level: float) -> None:
        self._values = values
        self._z = ndtri((1 + level) / 2) * np.array([-1, 1])
        self._sizes = (~np.isnan(values)).sum(axis=0)
        self._count = self._sizes.sum()
        by_draw = np.sort(-values, axis=0)
        order = np.argsort(by_draw, axis=None, kind="stable")[: self._count]
        self._negated = by_draw.ravel()[order]  # rising, as `searchsorted` needs
        # The number of pairs that share a draw, among the k highest members, for each k.
        self._pairs = np.r_[0, np.cumsum(order // values.shape[1])]

    def probability(self, limits: Array) -> Array:
        """Return the probability of reaching each of the `limits`."""
        hits = self._negated.searchsorted(-limits, "right")
        return np.where(np.isnan(limits), np.nan, around(hits / self._count, *self._bands(hits)))

    def level(self, chances: Array) -> Array:
        """Return the greatest value that is reached with each of these probabilities.

        Its ends are the values at which the ends of `probability` equal that probability.
        """
        count = self._count
        edge = ndtri(1 / (count + 1))
        ranks = (count * ndtr(np.linspace(edge, -edge, _NODES))).astype(int)
        hits = np.unique(self._negated.searchsorted(self._negated[ranks], "right"))
        pooled, *bands = ndtri(np.clip([hits / count, *self._bands(hits)], 1e-300, 1 - 1e-15))
        ends = [
            ndtr(np.interp(ndtri(chances), np.maximum.accumulate(band), pooled)) for band in bands
        ]
        ranks = np.ceil(np.array([chances, *ends]) * count - 1e-6).astype(int) - 1
        return around(*-self._negated.take(ranks, mode="clip"))

    def mean(self) -> Array:
        """Return the mean, with quantiles of the draws' means as its ends.

        Those means are first shrunk to the share of their variance that is not sampling noise.
        """
        usable = self._sizes > 1
        values = self._values[:, usable]
        estimate = -self._negated.mean()
        if usable.sum() < 2 or not np.isfinite(estimate):
            return np.full(3, estimate)
        means = np.nanmean(values, axis=0)
        noise = np.mean(np.nanvar(values, axis=0, ddof=1) / self._sizes[usable])
        share = max(0, 1 - noise / means.var(ddof=1)) if means.var() else 0
        ends = np.quantile(means - estimate, ndtr(self._z), method="hazen")
        return around(estimate, *(estimate + np.sqrt(share) * ends))

    def _bands(self, hits: Array) -> Array:
        """Return the (2, value) ends of the probability of values that `hits` members reach.

        A value that no member reaches counts as reached by half of one.
        """
        count = self._count
        if len(self._sizes) == 1:
            return np.array([hits, hits]) / count
        score = ndtri(np.clip(hits, 0.5, count - 0.5) / count)
        rho = self._correlation(hits)
        return ndtr((score + np.outer(self._z, np.sqrt(rho))) / np.sqrt(1 - rho))

    def _correlation(self, hits: Array) -> Array:
        """Estimate the tetrachoric correlation of two members of a draw, at each count of `hits`.

        It solves P(both exceed) = p − 2 T(Φ⁻¹(p), √((1 − ρ)/(1 + ρ))), where T is Owen's function.
        Far in either tail, where pairs are too few to count, it is held constant.
        """
        count = self._count
        least = min(int(np.sqrt(2 * _PAIRS * len(self._sizes))), count // 2)
        values = self._negated[np.clip(hits, least, count - least) - 1]
        # Tied values count together. Should that take in every member, the next value up serves.
        hits = self._negated.searchsorted(values, "right")
        hits = np.where(hits < count, hits, self._negated.searchsorted(values)).clip(1, count - 1)
        both = 2 * self._pairs[hits] / max(1, np.sum(self._sizes * (self._sizes - 1)))
        chance = hits / count
        # A plain bisection: SciPy's `elementwise.find_root` triples the time that a curve takes,
        # from 2 ms to 6 ms for 12,800 members, and a map has a curve for each cell.
        rho = np.zeros(len(hits))
        for step in 0.5 ** np.arange(1, _HALVINGS + 1):
            trial = rho + step
            joint = chance - 2 * owens_t(ndtri(chance), np.sqrt((1 - trial) / (1 + trial)))
            rho = np.where(joint <= both, trial, rho)
        return rho


def around(estimate: Array, lower: Array, upper: Array) -> Array:
    """Stack an estimate and its ends, widening the interval if it does not hold the estimate."""
    return np.array([estimate, np.fmin(lower, estimate), np.fmax(upper, estimate)])
