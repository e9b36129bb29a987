"""The estimating equations of some sites, linearised at their current coefficients.

Each value gives a working response for the mean, the spread and each ratio: its influence on that.
Regressing those on the design by generalised least squares is the generalised method of moments.
It is nearly as efficient as the likelihood, and puts no end point just above the largest value.
"""

import itertools
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.special import ndtri

from xvae_xr._util import Array
from xvae_xr.margins.laws.base import EstimableFamily
from xvae_xr.margins.predictive.design import FACTOR, MEAN, SPREAD, Design

_QUANTILES = 500  # that stand for a law of one ratio; more ratios reach further into its tails
_RIDGE = 1e-3  # so little information that it matters only where the data have none


class Layout(NamedTuple):
    """What the sites share: the form of their law, and the record's steps."""

    design: Design
    family: EstimableFamily
    ratios: tuple[float, ...]  # those that are usual for the quantity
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
    terms = steps.design.terms
    present = np.isfinite(values)
    own = np.flatnonzero(terms.moment == MEAN)
    columns = steps.matrix[:, own]
    level = np.nanmean(values, axis=1, keepdims=True)
    gram = _gram(present, columns) + np.eye(len(own))  # which settles unseen seasons
    found = np.linalg.solve(gram, (np.nan_to_num(values - level) @ columns)[..., None])[..., 0]
    size = np.nanmean(np.abs(values - level - found @ columns.T), axis=1) * np.sqrt(np.pi / 2)
    theta = np.zeros((len(values), len(terms.part)))
    theta[:, own] = found
    theta[:, SPREAD] = np.log(size)
    theta[:, 2 : 2 + len(steps.ratios)] = steps.ratios
    theta[:, MEAN] += level[:, 0]
    if steps.design.scaled:
        # A censored amount's level may be near zero, and then tells nothing of a factor.
        theta[:, terms.of(FACTOR)] /= np.where(level > size[:, None], level, np.inf)
    return theta


def moment_weights(family: EstimableFamily, ratios: Array) -> Array:
    """Give the inverse covariance of the working responses under the law with these `ratios`."""
    count = _QUANTILES * len(ratios) ** 2
    scores = ndtri((np.arange(count) + 0.5) / count)[None]
    shape = list(ratios[:, None])
    responses = family.influence(family.standard(shape).at_normal_scores(scores), shape)
    return np.linalg.inv(np.cov(responses[:, 0]))[None]


class Equations:
    """The working responses of (site, step) values, as (moment, site, step) with 0 in the gaps."""

    def __init__(self, values: Array, steps: Layout, theta: Array) -> None:
        mean, spread, *ratios = (x.T for x in steps.design.moments(theta.T)(steps.matrix))
        self.steps = steps
        self.theta = theta
        self.present = np.isfinite(values)
        self.count = self.present.sum(axis=1)
        residuals = ((values - mean) / spread).astype(np.float32)
        self.responses = steps.family.influence(residuals, [x.astype(np.float32) for x in ratios])
        self.responses[:, ~self.present] = 0
        # The coefficients of the mean are in the data's units, and the others have none.
        self.size = np.where(steps.design.terms.part == MEAN, np.exp(theta[:, SPREAD, None]), 1)
        own = steps.design.terms.of(FACTOR)
        factor = np.exp(theta[:, own] @ steps.matrix[:, own].T)
        self._slopes = [self.present * x for x in (1.0, factor / spread)]
        self._slopes += [self.present * mean / spread] if len(own) else []
        # Many terms multiply the same column.
        keys = [steps.design.terms.wave, steps.design.terms.covariate]
        _, first, column = np.unique(keys, axis=1, return_index=True, return_inverse=True)
        self._columns = steps.matrix[:, first]
        self._column = column.ravel()

    def allow_for(self, weights: Array, covariance: Array) -> None:
        """Count what the fitted season has absorbed as spread, as restricted likelihood does."""
        terms = self.steps.design.terms
        whole = self.information(weights)
        own, slow = (
            np.flatnonzero((terms.moment == MEAN) & x) for x in (terms.seasonal, ~terms.seasonal)
        )
        # Of a season that is seen only in part, some passes for the level.
        cross = whole[:, own][..., slow]
        rest = whole[:, slow][..., slow]
        beyond = whole[:, own][..., own] - cross @ np.linalg.pinv(rest) @ cross.swapaxes(1, 2)
        lost = np.sum(beyond * covariance[:, own][..., own], axis=(1, 2)) / self.count
        self.responses[SPREAD] += self.present * np.minimum(lost, 1)[:, None] / 2
        vars(self).pop("_unit_sums", None)

    def solved(self, weights: Array) -> Solution:
        """Take a Newton step, under (site, moment, moment) `weights`."""
        information = self.information(weights)
        size = self.size[..., None]
        ridge = _RIDGE * np.eye(self.size.shape[1])
        lower = np.linalg.cholesky(information * size * size.swapaxes(1, 2) + ridge)
        root = size * np.linalg.inv(lower).swapaxes(1, 2)
        step = root @ (self.sums(weights).sum(axis=1, keepdims=True) @ root).swapaxes(1, 2)
        return Solution(self.theta + step[..., 0], information, root)

    def information(self, weights: Array) -> Array:
        """Give the (site, term, term) information, under (site, moment, moment) `weights`."""
        result = np.zeros((len(self.theta), *[self.theta.shape[1]] * 2))
        for (j, k), gram in self._grams.items():
            block = gram[:, self._column[:, None], self._column]
            block *= self._moves[j].T @ weights @ self._moves[k]
            result += block if j == k else block + block.mT
        return result

    def sums(self, weights: Array) -> Array:
        """Give each unit's share of the value of the equations, as (site, unit, term)."""
        shares = (
            np.einsum("smj,msuj->suj", weights @ moves, plain[..., self._column])
            for moves, plain in zip(self._moves, self._unit_sums, strict=False)
        )
        return np.asarray(sum(shares))

    @cached_property
    def _moves(self) -> Array:
        """Give the (slope, moment, term) factors by which each term moves each moment."""
        design = self.steps.design
        part = design.terms.part
        moves = np.zeros((3, len(self.responses), len(part)))
        moves[0, SPREAD:] = part == np.arange(SPREAD, len(self.responses))[:, None]
        moves[0, SPREAD, part == FACTOR] = 1
        moves[0, MEAN, design.turning] = -design.pivot
        moves[1:, MEAN] = part == MEAN, part == FACTOR
        return moves

    @cached_property
    def _grams(self) -> dict[tuple[int, int], Array]:
        """Give the sums of products of the distinct columns, under each pair of slopes."""
        pairs = itertools.combinations_with_replacement(enumerate(self._slopes), 2)
        return {(j, k): _gram(one * other, self._columns) for (j, one), (k, other) in pairs}

    @cached_property
    def _unit_sums(self) -> list[Array]:
        """Give (moment, site, unit, column) sums of response times column, under each slope."""
        units = self.steps.units
        rows = np.split(np.argsort(units, kind="stable"), np.cumsum(np.bincount(units))[:-1])
        products = (self.responses * slope for slope in self._slopes)
        return [np.stack([x[..., k] @ self._columns[k] for k in rows], axis=2) for x in products]


def _gram(weights: Array, columns: Array) -> Array:
    """Give Σ weight × column × column over the steps, as (site, column, column)."""
    outer = (columns[:, :, None] * columns[:, None, :]).reshape(len(columns), -1)
    return np.asarray((weights @ outer).reshape(len(weights), columns.shape[1], -1))
