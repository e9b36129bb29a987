"""The law of months and days: a rising, piecewise linear function of a normal or a Gumbel score.

It is a transformation model (Hothorn, Möst and Bühlmann 2018). The transform of a score g is

    Σ slope_k × clip(g, knot_k, knot_k+1).

The slopes are fitted by the mean excess over one threshold in each segment. The outer segments'
slopes so rest on the tails alone, and a skewed bulk does not make a heavy tail.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.special import eval_sh_legendre, ndtr, softmax

from xvae_xr._util import AnyArray, Array
from xvae_xr._util.arrays import add_product, beside, combined, library
from xvae_xr._util.scores import as_normal, from_normal
from xvae_xr.dependence.state import Scale
from xvae_xr.margins.laws.base import LocationScale

_BEND = 3.0  # the change of slope for a unit of a ratio, so that one prior suits every family
_LEAST_SLOPE = 0.05  # of the standard law, whose slopes are about 1
_BEYOND = 0.5  # how far past the outer knots the tails' thresholds lie, in normal scores
_NODES, _SPACING = np.linspace(-7, 7, 2801, retstep=True)  # of a quadrature over normal scores
_CHANCES = softmax(-(_NODES**2) / 2)


class Spline:
    """The `EstimableFamily` whose shapes are the slopes, which are linear in the ratios.

    The `knots` are normal scores. The (segment, ratio) `directions` are the changes in the slopes
    for a unit of each ratio, from a straight line. They leave the L-scale as it is.
    """

    name = "spline"
    takes_tensors = True

    def __init__(self, scale: Scale, knots: Array, directions: Array) -> None:
        self.scale = scale
        self.knots = knots
        self.directions = directions
        self.shape_names = tuple(f"slope_{k}" for k in range(len(directions)))
        self._segments = list(pairwise([-np.inf, *from_normal(knots, scale).tolist(), np.inf]))
        # (4, segment): each segment's mean, and √π times its next three L-moments.
        legendre = eval_sh_legendre(np.arange(4)[:, None], ndtr(_NODES))
        legendre[1:] *= np.sqrt(np.pi)
        self._l_moments = self._expected(legendre)
        # The matrix from (1, *ratios) to the slopes.
        self.to_slopes = np.insert(directions, 0, 1 / self._l_moments[1].sum(), axis=1)
        self.l_ratios = self._l_moments[2:] @ self.to_slopes

    @classmethod
    def through(cls, scale: Scale, knots: Sequence[float]) -> "Spline":
        """Build the family that bends at these knots, with uncorrelated ratios, best known first.

        The ratios are a rotation of the bends, so a prior that treats them alike is a ridge prior
        on the bends.
        """
        scores = np.array(knots)
        bends = _BEND * np.tri(len(knots) + 1, len(knots), -1)
        spreads = cls(scale, scores, bends)._l_moments[1]
        bends -= spreads @ bends / spreads.sum()
        unrotated = cls(scale, scores, bends)
        straight = list(np.zeros((len(knots), 1)))
        values = unrotated.standard(straight).at_normal_scores(_NODES)
        covariance = np.cov(unrotated.influence(values, straight)[2:], aweights=_CHANCES)
        rotation = np.linalg.eigh(covariance).eigenvectors
        return cls(scale, scores, bends @ rotation * np.sign(rotation[-1]))

    def standard(self, ratios: Sequence[AnyArray]) -> LocationScale:
        """Return the law with mean 0, spread 1 and these ratios."""
        xp = library(ratios[0])
        shape = np.broadcast_shapes(*(x.shape for x in ratios))
        terms = [xp.broadcast_to(x, shape) for x in (beside(np.float32(1), ratios[0]), *ratios)]
        return self.with_slopes(combined(self.to_slopes, xp.stack(terms)))

    def with_slopes(self, slopes: AnyArray) -> LocationScale:
        """Return the law with mean 0 and spread 1 that has these slopes, once they are positive."""
        # In place, which is thrice as fast as `np.maximum`.
        library(slopes).clip(slopes, _LEAST_SLOPE, np.inf, out=slopes)
        mean, spread = combined(self._l_moments[:2], slopes)
        return LocationScale(self, -mean / spread, 1 / spread, tuple(slopes))

    def transform(self, scores: AnyArray, shapes: Sequence[AnyArray]) -> AnyArray:
        """Return Σ slope × clip(score, low, high) over the segments."""
        xp = library(scores)
        values = xp.zeros_like(scores)
        segment = xp.empty_like(scores)
        for slope, ends in zip(shapes, self._segments, strict=True):
            add_product(values, xp.clip(scores, *ends, out=segment), slope)
        return values

    def inverse(self, values: AnyArray, shapes: Sequence[AnyArray]) -> AnyArray:
        """Undo `transform` one segment at a time, and return the scores as normal ones."""
        first_knot = self._segments[0][1]
        excess = values - self._at(first_knot, shapes)
        scores = first_knot + excess.clip(-np.inf, 0) / shapes[0]
        for slope, (low, high) in zip(shapes[1:], self._segments[1:], strict=True):
            scores += (excess / slope).clip(0, high - low)
            excess = excess - slope * (high - low)
        return as_normal(scores.clip(-30, 30), self.scale)  # or a Gumbel's would overflow

    def influence(self, residuals: Array, ratios: Sequence[Array]) -> Array:
        """Return each residual's influence on the moments, from its excess over each threshold.

        For a threshold u that is passed with chance p, the mean of (y − u)₊ − p (y − u) is linear
        in the spread and in the spread times each ratio, and to first order is free of u.
        """
        law = self.standard(ratios)
        thresholds, chances, solver = self._excesses
        values = (residuals - law.location) / law.scale
        excesses = np.empty((len(thresholds), *values.shape), values.dtype)
        for excess, threshold, chance in zip(excesses, thresholds, chances, strict=True):
            gap = values - self._at(threshold, law.shapes)
            excess[:] = (gap.clip(0, np.inf) - chance * gap) * law.scale
        spread, *products = combined(solver, excesses)
        changes = (x - ratio * spread for x, ratio in zip(products, ratios, strict=True))
        return np.stack([residuals, spread - 1, *changes])

    def _at(self, score: float, shapes: Sequence[Array]) -> Array | float:
        """Return the transform of a single score, under each site's slopes."""
        lengths = (min(max(score, low), high) for low, high in self._segments)
        return sum(length * slope for length, slope in zip(lengths, shapes, strict=True))

    def _expected(self, functions: Array) -> Array:
        """Return E[function × clip(score, low, high)], as (function, segment), by quadrature."""
        scores = from_normal(_NODES, self.scale)
        return functions * _CHANCES @ scores[:, None].clip(*np.transpose(self._segments))

    @cached_property
    def _excesses(self) -> tuple[list[float], list[float], Array]:
        """Return the thresholds, the chances of passing them, and the matrix that solves for shape.

        That matrix takes the mean excesses to the spread, and the spread times each ratio.
        """
        knots = self.knots
        normals = np.r_[knots[0] - _BEYOND, (knots[1:] + knots[:-1]) / 2, knots[-1] + _BEYOND]
        above = np.clip((_NODES - normals[:, None]) / _SPACING + 0.5, 0, 1)
        chances = above @ _CHANCES
        excesses = self._expected(above - chances[:, None]) @ self.to_slopes
        return from_normal(normals, self.scale).tolist(), chances.tolist(), np.linalg.inv(excesses)
