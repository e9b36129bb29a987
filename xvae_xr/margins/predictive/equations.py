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
from scipy.linalg.lapack import dtrtri

from xvae_xr._util import Array
from xvae_xr.margins.gev.likelihood import times, weighted_gram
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
    # (site, unit, leading term) each unit's share of the step, in columns of the root
    unit_errors: Array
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
    gram = weighted_gram(np.isfinite(values), columns)
    gram += np.eye(of_mean.sum())  # settles unseen seasons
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
        mean, spread = (x.T for x in spec.design.moments(coefficients.T)(spec.matrix))
        residuals = ((values - mean) / spread).astype(np.float32)
        ratios = spec.design.ratios(coefficients.T.astype(np.float32))(spec.matrix)
        self.spec = spec
        self.terms = terms
        self.coefficients = coefficients
        self.size = terms.sizes(coefficients)
        self.present = np.isfinite(values)
        self.responses = spec.family.influence(residuals, list(ratios.mT.copy()))
        self.responses[:, ~self.present] = 0

        # J is a term's column times a sum of products: a (site, step) slope by a (moment, term)
        # pattern of the moments that each term moves.
        is_factor = terms.part == FACTOR
        self._slopes = [self.present, self.present * (self.size[:, :1] / spread)]
        if is_factor.any():
            self._slopes[1] *= np.exp(coefficients[:, is_factor] @ spec.matrix[:, is_factor].T)
            self._slopes.append(self.present * mean / spread)
        moves = np.zeros((3, len(self.responses), len(is_factor)))
        moves[0] = terms.part == np.arange(len(self.responses))[:, None]
        moves[0, SPREAD] += is_factor
        moves[0, MEAN] = -spec.design.pivot * terms.trend * (terms.part == SPREAD)
        moves[1:, MEAN] = [terms.part == MEAN, is_factor]
        self._moves = moves[: len(self._slopes)]

    def restore_spread(self, weights: Array, covariance: Array) -> None:
        """Raise the spread's responses by the share of variance that the fitted season absorbed.

        As in restricted likelihood, the share is the season's effective degrees of freedom over
        the count of values. The (site, term, term) posterior `covariance` is in the data's units.
        """
        slow = self.terms.slow_mean
        season = ((self.terms.moment == MEAN) & ~slow) / self.size
        information = self._information(weights)
        # Some of a season that is seen only in part passes for the level, so take that out.
        cross = information[..., slow]
        information -= cross @ np.linalg.pinv(cross[:, slow]) @ cross.mT
        freedom = np.vecdot(season, times(information * covariance, season))
        absorbed = np.minimum(freedom / self.present.sum(axis=1), 1)
        self.responses[SPREAD] += self.present * absorbed[:, None] / 2

    def solve(self, weights: Array, leading: int | None = 1) -> Solution:
        """Take one Newton step, with the units' errors in the `leading` terms, or else in all."""
        information = self._information(weights)
        identity = np.eye(len(self.terms.part))
        root = inverse_root(information + _RIDGE * identity)
        weighted = weights @ self.responses.swapaxes(0, 1).astype(float)

        def sums(groups: list[Array | slice], count: int | None) -> Array:
            """Sum J′ W w over each group of steps, as (site, group, term) for the first terms."""
            moves = self._moves[..., :count]
            totals = np.zeros((len(root), len(groups), moves.shape[2]))
            for slope, moment in np.argwhere(moves.any(axis=2)):
                moved = np.flatnonzero(moves[slope, moment])
                columns = self.spec.matrix[:, moved] * moves[slope, moment, moved]
                response = weighted[:, moment] * self._slopes[slope]
                totals[..., moved] += np.stack([response[:, x] @ columns[x] for x in groups], 1)
            return totals

        units = list(pd.DataFrame(self.spec.units).groupby(0).indices.values())
        unit_errors = sums(units, leading) @ root[:, :leading, :leading]
        step = times(root, (sums([slice(None)], None) @ root)[:, 0])
        estimate = self.coefficients / self.size + step
        anchor = information[:, MEAN] / information[:, MEAN, :1] - identity[MEAN]
        return Solution(estimate, root, unit_errors, anchor)

    def _information(self, weights: Array) -> Array:
        """Return Σ J′ W J, the (site, term, term) information on the standardised coefficients."""
        half = np.zeros(self._grams[0, 0].shape)
        for (j, k), gram in self._grams.items():
            half += gram * (self._moves[j].T @ weights @ self._moves[k] / (1 + (j == k)))
        return half + half.mT

    @cached_property
    def _grams(self) -> dict[tuple[int, int], Array]:
        """Return the (site, term, term) Gram matrices of the columns, under each pair of slopes.

        Many terms have the same column, so only the distinct products are summed over the steps.
        """
        column = numbered(self.terms.wave, self.terms.covariate)
        keys = np.add.outer(column, column) + 1j * outer(column)  # the same in either order
        _, first, distinct = np.unique(keys, return_index=True, return_inverse=True)
        left, right = np.divmod(first, len(column))
        products = self.spec.matrix[:, left] * self.spec.matrix[:, right]
        pairs = combinations_with_replacement(enumerate(self._slopes), 2)
        return {(j, k): (x * y @ products).take(distinct, axis=1) for (j, x), (k, y) in pairs}


def inverse_root(matrices: Array) -> Array:
    """Return the upper triangular R for which R R′ is the inverse of each positive definite matrix.

    Inverting the Cholesky factor as a triangle takes a third of the time of `numpy.linalg.inv`.
    """
    factors = np.linalg.cholesky(matrices).reshape(-1, *matrices.shape[-2:])
    return np.reshape([dtrtri(lower.T)[0] for lower in factors], matrices.shape)


def group_sums(values: Array, labels: Array) -> Array:
    """Sum the rows of `values` that share a label, skipping NaN, in the order of the labels."""
    return pd.DataFrame(values).groupby(labels).sum().to_numpy()


def outer(vectors: Array) -> Array:
    """Return the outer product with itself of each vector along the last axis."""
    return vectors[..., None] * vectors[..., None, :]
