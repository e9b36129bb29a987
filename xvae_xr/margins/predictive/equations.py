"""The estimating equations of a batch of sites, and one Newton step towards their root.

Each value has a working response w for each moment: its influence on the mean, the log spread or a
ratio. With J the moments' slopes by the coefficients, and W the inverse covariance of w, the
equations are Σ J′ W w = 0 over the steps. This is the generalised method of moments (Hansen 1982).
It is nearly as efficient as the likelihood, and puts no end point just above the largest value.

A "standardised" coefficient is divided by its size (`Terms.sizes`), and so has no unit.
"""

from functools import cached_property
from itertools import combinations_with_replacement
from typing import NamedTuple

import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr.margins.laws.base import EstimableFamily
from xvae_xr.margins.predictive.constraint import ModelPrior
from xvae_xr.margins.predictive.design import FACTOR, MEAN, SPREAD, Design, numbered

_RIDGE = 1e-3  # so little information that it matters only where the data have none


class Regression(NamedTuple):
    """What the regressions of all sites share: the terms, the family and the record's steps."""

    design: Design
    family: EstimableFamily
    usual: Array  # (term,) the prior mean: zero, but for the ratios that are usual for the quantity
    matrix: Array  # (step, term)
    units: Array  # (step,) numbers of the years, or shorter spans, whose errors are summed
    dates: Array  # (unit,) numbers that the simultaneous units of different runs share
    years: int  # how many there are, in all runs
    models: ModelPrior | None = None  # without its mean, which is taken out of the values


class Solution(NamedTuple):
    """Each site's standardised coefficients after a Newton step, before any prior."""

    estimate: Array  # (site, term)
    # (site, term, term) root of the covariance under independent steps. It is upper triangular,
    # so column j is the error that term j adds to the terms before it.
    root: Array
    unit_errors: Array  # (site, unit, term) each unit's share of the step, in columns of the root
    anchor: Array  # (site, term) how far the level falls with each term, if the site's mean stays

    def covariance(self, inflation: Array) -> Array:
        """Return the covariance after inflating each column of the root by a variance ratio.

        Inflating columns, and not terms, lets the errors of collinear terms still cancel.
        """
        return self.root * inflation[..., None, :] @ self.root.mT


def starting_coefficients(values: Array, spec: Regression) -> Array:
    """Return (site, term) coefficients for (site, step) values, fitting the mean by least squares.

    The spread starts constant, from the mean absolute residual, and the ratios as is usual.
    """
    terms = spec.design.terms
    of_mean = terms.moment == MEAN
    columns = spec.matrix[:, of_mean]
    level = np.nanmean(values, axis=1, keepdims=True)
    anomalies = values - level
    gram = _gram(np.isfinite(values), columns) + np.eye(of_mean.sum())  # settles unseen seasons
    slopes = np.linalg.solve(gram, (np.nan_to_num(anomalies) @ columns)[..., None])[..., 0]
    deviation = np.nanmean(np.abs(anomalies - slopes @ columns.T), axis=1, keepdims=True)
    spread = deviation * np.sqrt(np.pi / 2)
    coefficients = np.tile(spec.usual, (len(values), 1))
    coefficients[:, of_mean] = slopes
    coefficients[:, :2] += np.hstack([level, np.log(spread)])
    # A censored amount's level may be near zero, and then tells nothing of a factor.
    coefficients[:, terms.part == FACTOR] /= np.where(level > spread, level, np.inf)
    return coefficients


class Equations:
    """The equations of (site, step) values, linearised at (site, term) coefficients.

    The working `responses` are (moment, site, step), with 0 in the gaps. They may be adjusted in
    place before `solve`. Any `weights` are W, as (moment, moment) or (site, moment, moment).
    """

    def __init__(self, values: Array, spec: Regression, coefficients: Array) -> None:
        terms = spec.design.terms
        mean, spread, *ratios = (x.T for x in spec.design.moments(coefficients.T)(spec.matrix))
        residuals = ((values - mean) / spread).astype(np.float32)
        self.spec = spec
        self.terms = terms
        self.coefficients = coefficients
        self.size = terms.sizes(coefficients)
        self.present = np.isfinite(values)
        self.responses = spec.family.influence(residuals, [x.astype(np.float32) for x in ratios])
        self.responses[:, ~self.present] = 0

        # J is a term's column times a sum of products: a (site, step) slope by a (moment, term)
        # pattern of the moments that each term moves.
        is_factor = terms.part == FACTOR
        factor = np.exp(coefficients[:, is_factor] @ spec.matrix[:, is_factor].T)
        self._slopes = [self.present, self.present * self.size[:, :1] * factor / spread]
        if is_factor.any():
            self._slopes.append(self.present * mean / spread)
        self._moves = np.zeros((3, len(self.responses), len(is_factor)))
        self._moves[0] = terms.part == np.arange(len(self.responses))[:, None]
        self._moves[0, SPREAD] += is_factor
        self._moves[0, MEAN] = -spec.design.pivot * terms.trend * (terms.part == SPREAD)
        self._moves[1:, MEAN] = [terms.part == MEAN, is_factor]

        # Many terms have the same column, so sums over the steps use the distinct columns alone.
        self._column = numbered(terms.wave, terms.covariate)
        self._columns = spec.matrix[:, np.unique(self._column, return_index=True)[1]]

    def restore_spread(self, weights: Array, covariance: Array) -> None:
        """Raise the spread's responses by the share of variance that the fitted season absorbed.

        As in restricted likelihood, the share is the season's effective degrees of freedom over
        the count of values. The (site, term, term) posterior `covariance` is in the data's units.
        """
        of_mean = self.terms.moment == MEAN
        slow = self.terms.slow_mean
        information = self._information(weights)
        # Some of a season that is seen only in part passes for the level, so take that out.
        cross = information[..., slow]
        information -= cross @ np.linalg.pinv(cross[:, slow]) @ cross.mT
        products = information * covariance / outer(self.size)
        freedom = np.sum(products, axis=(1, 2), where=outer(of_mean & ~slow))
        absorbed = np.minimum(freedom / self.present.sum(axis=1), 1)
        self.responses[SPREAD] += self.present * absorbed[:, None] / 2

    def solve(self, weights: Array) -> Solution:
        """Take one Newton step from the current coefficients."""
        information = self._information(weights)
        identity = np.eye(len(self._column))
        root = np.linalg.inv(np.linalg.cholesky(information + _RIDGE * identity)).mT
        units = pd.DataFrame(self.spec.units).groupby(0).indices.values()
        unit_sums = 0
        for slope, moves in zip(self._slopes, self._moves, strict=False):
            responses = self.responses * slope
            sums = np.stack([responses[..., rows] @ self._columns[rows] for rows in units], axis=2)
            unit_sums += np.einsum("...mj,m...uj->...uj", weights @ moves, sums[..., self._column])
        unit_errors = unit_sums @ root
        estimate = self.coefficients / self.size + times(root, unit_errors.sum(axis=1))
        anchor = information[:, MEAN] / information[:, MEAN, :1] - identity[MEAN]
        return Solution(estimate, root, unit_errors, anchor)

    def _information(self, weights: Array) -> Array:
        """Return Σ J′ W J, the (site, term, term) information on the standardised coefficients."""
        information = np.zeros_like(outer(self.size))
        for (j, k), gram in self._grams.items():
            block = gram[:, self._column[:, None], self._column]
            block *= self._moves[j].T @ weights @ self._moves[k]
            information += block if j == k else block + block.mT
        return information

    @cached_property
    def _grams(self) -> dict[tuple[int, int], Array]:
        """Return the Gram matrices of the distinct columns, weighted by each pair of slopes."""
        pairs = combinations_with_replacement(enumerate(self._slopes), 2)
        return {(j, k): _gram(one * other, self._columns) for (j, one), (k, other) in pairs}


def _gram(weights: Array, columns: Array) -> Array:
    """Return X′ diag(w) X for each row w of (site, step) weights, as (site, column, column)."""
    return np.tensordot(weights, outer(columns), 1)


def group_sums(values: Array, labels: Array) -> Array:
    """Sum the rows of `values` that share a label, skipping NaN, in the order of the labels."""
    return pd.DataFrame(values).groupby(labels).sum().to_numpy()


def outer(vectors: Array) -> Array:
    """Return the outer product with itself of each vector along the last axis."""
    return vectors[..., None] * vectors[..., None, :]


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each site's matrix by that site's vector."""
    return (matrices @ vectors[..., None])[..., 0]
