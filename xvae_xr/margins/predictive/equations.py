"""The estimating equations of some sites, linearised at their current coefficients.

Each value gives one working response for each L-moment: its influence on that moment. Regressing
those on the design by generalised least squares is the generalised method of moments. It is nearly
as efficient as the likelihood, and puts no end point just above the largest value.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from xvae_xr._util import Array
from xvae_xr._util.scores import normal_to_gumbel
from xvae_xr.margins.laws import Family
from xvae_xr.margins.predictive.design import FACTOR, MEAN, SPREAD, Design

_RIDGE = 1e-3  # so little information that it matters only where the data have none


class Layout(NamedTuple):
    """What the sites share: the form of their law, and the record's steps."""

    design: Design
    family: type[Family]
    ratios: tuple[float, ...]  # the L-moment ratios that are usual for the quantity
    matrix: Array  # (step, term)
    units: Array  # (step,) the year, or shorter run, that errors are summed over
    dates: Array  # (unit,) numbers that the units of different runs share
    years: int  # how many there are, in all runs

    def by_unit(self, values: Array) -> Array:
        """Sum (step, any) values in each unit."""
        ones = np.ones(len(self.units)), (self.units, np.arange(len(self.units)))
        return np.asarray(sparse.csr_array(ones) @ values)


class Solution(NamedTuple):
    """Each site's own estimate after a Newton step, before any prior."""

    estimate: Array  # (site, term)
    information: Array  # (site, term, term), were the steps independent
    root: Array  # of its inverse; upper triangular, so column j is what term j adds to those before

    def covariance(self, inflation: Array) -> Array:
        """Inflate what each term adds, so that terms that repeat each other still cancel."""
        return np.asarray((self.root * inflation[..., None, :]) @ self.root.swapaxes(1, 2))

    @property
    def anchor(self) -> Array:
        """Give how far the level falls with each other term, if the site's own mean is to stay."""
        first = self.information[:, MEAN]
        return np.asarray(first / first[:, :1] * (np.arange(first.shape[1]) != MEAN))


def start(values: Array, steps: Layout) -> Array:
    """Give (site, term) coefficients of (site, step) values, by least squares."""
    terms, present = steps.design.terms, np.isfinite(values)
    own = np.flatnonzero(terms.moment == MEAN)
    columns, level = steps.matrix[:, own], np.nanmean(values, axis=1, keepdims=True)
    gram = _gram(present, columns, columns) + np.eye(len(own))  # which settles unseen seasons
    found = np.linalg.solve(gram, (np.nan_to_num(values - level) @ columns)[..., None])[..., 0]
    size = np.nanmean(np.abs(values - level - found @ columns.T), axis=1) * np.sqrt(np.pi / 2)
    theta = np.zeros((len(values), len(terms.part)))
    theta[:, own], theta[:, SPREAD] = found, np.log(size)
    theta[:, 2 : 2 + len(steps.ratios)] = steps.ratios
    theta[:, MEAN] += level[:, 0]
    if steps.design.scaled:
        # A censored amount's level may be near zero, and then tells nothing of a factor.
        theta[:, terms.of(FACTOR)] /= np.where(level > size[:, None], level, np.inf)
    return theta


def moment_weights(family: type[Family], ratios: Array) -> Array:
    """Give the inverse covariance of the working responses under the law with these `ratios`."""
    scores = ndtri(np.arange(0.001, 1, 0.002))[None]
    scores = scores if family.scale_of_scores == "normal" else normal_to_gumbel(scores)
    values = family.standard(*ratios[:, None]).values(scores)
    responses = _influence(values, np.array([values.size]), 2 + len(ratios))
    return np.linalg.inv(np.cov(responses[:, 0]))[None]


class Equations:
    """The working responses of (site, step) values, as (moment, site, step) with 0 in the gaps."""

    def __init__(self, values: Array, steps: Layout, theta: Array) -> None:
        mean, spread, *ratios = (x.T for x in steps.design.moments(theta.T)(steps.matrix))
        self.steps, self.theta, self.present = steps, theta, np.isfinite(values)
        self.count = self.present.sum(axis=1)
        self.responses = _influence((values - mean) / spread, self.count, 2 + len(ratios))
        for response, ratio in zip(self.responses[2:], ratios, strict=True):
            response -= ratio
        self.responses[:, ~self.present] = 0
        # The coefficients of the mean are in the data's units, and the others have none.
        self.size = np.where(steps.design.terms.part == MEAN, np.exp(theta[:, SPREAD, None]), 1)
        own = steps.design.terms.of(FACTOR)
        self._slopes = np.exp(theta[:, own] @ steps.matrix[:, own].T) / spread, mean / spread

    def allow_for(self, weights: Array, covariance: Array) -> None:
        """Count what the fitted season has absorbed as spread, as restricted likelihood does."""
        terms, whole = self.steps.design.terms, self.information(weights)
        own, slow = (
            np.flatnonzero((terms.moment == MEAN) & x) for x in (terms.seasonal, ~terms.seasonal)
        )
        # Of a season that is seen only in part, some passes for the level.
        cross, rest = whole[:, own][..., slow], whole[:, slow][..., slow]
        beyond = whole[:, own][..., own] - cross @ np.linalg.pinv(rest) @ cross.swapaxes(1, 2)
        lost = np.sum(beyond * covariance[:, own][..., own], axis=(1, 2)) / self.count
        self.responses[SPREAD] += self.present * np.minimum(lost, 1)[:, None] / 2

    def solved(self, weights: Array) -> Solution:
        """Take a Newton step, under (site, moment, moment) `weights`."""
        information, size, ridge = (
            self.information(weights),
            self.size[..., None],
            _RIDGE * np.eye(self.size.shape[1]),
        )
        lower = np.linalg.cholesky(information * size * size.swapaxes(1, 2) + ridge)
        root = size * np.linalg.inv(lower).swapaxes(1, 2)
        step = root @ (self.gradient(weights)[:, None] @ root).swapaxes(1, 2)
        return Solution(self.theta + step[..., 0], information, root)

    def information(self, weights: Array) -> Array:
        """Give the (site, term, term) information, under (site, moment, moment) `weights`."""
        matrix, size = self.steps.matrix, self.theta.shape[1]
        result = np.zeros((len(self.theta), size, size))
        present = self.present[:1] if self.present.all() else self.present
        for one, other in itertools.combinations_with_replacement(self._parts(), 2):
            block = _gram(present * one[2] * other[2], matrix[:, one[1]], matrix[:, other[1]])
            block = block * weights[:, one[0], other[0], None, None]
            result[:, one[1][:, None], other[1]] += block
            if one is not other:
                result[:, other[1][:, None], one[1]] += block.swapaxes(1, 2)
        return result

    def gradient(self, weights: Array) -> Array:
        """Give the (site, term) value of the equations."""
        result = np.zeros(self.theta.shape)
        for own, scores in self._scores(weights):
            result[:, own] += scores @ self.steps.matrix[:, own]
        return result

    def sums(self, weights: Array, terms: int | None = None) -> Array:
        """Give each unit's share of the gradient of the first `terms`, as (site, unit, term)."""
        result = np.zeros(
            (len(self.theta), self.steps.units.max() + 1, terms or self.theta.shape[1])
        )
        for own, scores in self._scores(weights):
            for term in own[own < result.shape[2]]:
                result[..., term] += self.steps.by_unit((scores * self.steps.matrix[:, term]).T).T
        return result

    def _parts(self) -> list[tuple[int, Array, Array | float]]:
        """List each moment with terms that move it, and its slope by their linear predictor."""
        terms = self.steps.design.terms
        slopes: list[Array | float] = [self._slopes[0], *[1.0] * (len(self.responses) - 1)]
        parts = [(k, terms.of(k), slope) for k, slope in enumerate(slopes)]
        if len(own := terms.of(FACTOR)):
            parts += [(MEAN, own, self._slopes[1]), (SPREAD, own, 1.0)]
        if len(own := self.steps.design.turning):
            parts.append((MEAN, own, -self.steps.design.pivot))
        return parts

    def _scores(self, weights: Array) -> Iterator[tuple[Array, Array]]:
        weighted = weights @ self.responses.swapaxes(0, 1)
        return ((own, weighted[:, k] * slope) for k, own, slope in self._parts())


def _influence(residuals: Array, count: Array, moments: int) -> Array:
    """Give each value's estimate of the mean, the log spread and the L-moment ratios.

    The influence of x on an L-moment is the integral up to x of a shifted Legendre polynomial in
    the distribution function (Hosking 1990), which is a running sum over the spacings.
    """
    order, n = np.argsort(residuals, axis=1), count[:, None].astype(float)
    order += residuals.shape[1] * np.arange(len(order))[:, None]
    ordered = residuals.ravel()[order]
    spacing = np.nan_to_num(np.diff(ordered, axis=1, prepend=ordered[:, :1]), copy=False)
    share = np.arange(residuals.shape[1]) / n
    odd, even = 2 * share - 1, share * (1 - share)
    slopes = (odd, 1 - 6 * even, odd * (1 - 10 * even))
    result = np.empty((moments, *residuals.shape))
    result[MEAN], unbiased, found = residuals, np.ones_like(n), []
    for k, integral in enumerate((1, odd, 1 - 5 * even)[: moments - 1]):
        unbiased = unbiased * n / (n - k - 1)
        steps = spacing * slopes[k]
        running = np.cumsum(steps, axis=1) - np.sum(steps * (1 - share), axis=1, keepdims=True)
        found.append((unbiased * np.sum(spacing * even * integral, axis=1, keepdims=True), running))
    (scale, of_scale), *higher = found
    result[SPREAD].ravel()[order] = np.log(np.sqrt(np.pi) * scale) + of_scale / scale
    for target, (moment, running) in zip(result[2:], higher, strict=True):
        target.ravel()[order] = (moment + running - moment / scale * of_scale) / scale
    return result


def _gram(weights: Array, one: Array, other: Array) -> Array:
    """Give Σ weight × one × other over the steps, as (site, column of one, column of other)."""
    outer = (one[:, :, None] * other[:, None, :]).reshape(len(one), -1)
    return np.asarray((weights @ outer).reshape(-1, one.shape[1], other.shape[1]))
