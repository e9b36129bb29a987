"""The law of months and days: a rising, piecewise linear function of a normal or a Gumbel score.

It is a transformation model (Hothorn, Möst and Bühlmann 2018). The transform of a score g is

    Σ slope_k × clip(g, knot_k, knot_k+1).

The slopes are fitted by the mean excess over one threshold in each segment. Those of the outer
segments rest on the tails alone, so a skewed bulk does not make a heavy tail.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy.special import eval_sh_legendre, ndtr

from xvae_xr._util import Array
from xvae_xr._util.scores import as_normal, from_normal
from xvae_xr.dependence.sample.recipe import Scale
from xvae_xr.margins.laws.base import LocationScale

_BEND = 3.0  # the change of slope for a unit of a ratio, so that one prior suits every family
_LEAST_SLOPE = 0.05  # of the standard law, whose slopes are about 1
_BEYOND = 0.5  # the outer knots, in normal scores, lie the thresholds of the tails
_NORMALS = np.linspace(-7, 7, 2801)  # the nodes of a quadrature
_CHANCES = np.exp(-(_NORMALS**2) / 2) / np.exp(-(_NORMALS**2) / 2).sum()


@dataclass(frozen=True)
class Spline:
    """The ratios move the slopes away from a straight line. See `EstimableFamily`."""

    scale: Scale
    knots: Array  # as normal scores
    directions: Array  # (segment, ratio) changes in the slopes, which keep the L-scale

    name = "spline"

    @classmethod
    def through(cls, scale: Scale, knots: Sequence[float]) -> "Spline":
        """Make the ratios uncorrelated sums of the bends at these knots, the best known first.

        They are a rotation of the bends, so a prior that treats them alike is a ridge on those.
        """
        bends = _BEND * np.tril(np.ones((len(knots) + 1, len(knots))), -1)
        plain = cls(scale, np.array(knots), bends)
        plain = replace(plain, directions=bends - plain._straight * plain._l_moments[1] @ bends)
        ratios = list(np.zeros((len(knots), 1, 1)))
        influence = plain.influence(plain.standard(ratios).at_normal_scores(_NORMALS[None]), ratios)
        rotation = np.linalg.eigh(np.cov(influence[2:, 0], aweights=_CHANCES)).eigenvectors
        return replace(plain, directions=plain.directions @ rotation * np.sign(rotation[-1]))

    @property
    def shape_names(self) -> tuple[str, ...]:
        return tuple(f"slope_{k}" for k in range(len(self.directions)))

    @property
    def l_ratios(self) -> Array:
        return np.asarray(self._l_moments[2:] @ self._slopes)

    def standard(self, ratios: Sequence[Array]) -> LocationScale:
        terms = np.stack(np.broadcast_arrays(np.ones_like(ratios[0]), *ratios))
        slopes = np.tensordot(self._slopes.astype(terms.dtype), terms, 1)
        np.maximum(slopes, _LEAST_SLOPE, out=slopes)
        mean, spread = np.tensordot(self._l_moments[:2].astype(terms.dtype), slopes, 1)
        return LocationScale(self, -mean / spread, 1 / spread, tuple(slopes))

    def transform(self, scores: Array, shapes: Sequence[Array]) -> Array:
        values = np.zeros_like(scores)
        segment = np.empty_like(scores)
        for slope, ends in zip(shapes, self._segments, strict=True):
            scores.clip(*ends, out=segment)
            segment *= slope
            values += segment
        return values

    def inverse(self, values: Array, shapes: Sequence[Array]) -> Array:
        first = self._segments[0][1]
        excess = values - self._at(first, shapes)
        scores = first + np.minimum(excess, 0) / shapes[0]
        for slope, (low, high) in zip(shapes[1:], self._segments[1:], strict=True):
            scores += np.clip(excess / slope, 0, high - low)
            excess = excess - slope * (high - low)
        return as_normal(scores.clip(-30, 30), self.scale)  # or a Gumbel's would overflow

    def influence(self, residuals: Array, ratios: Sequence[Array]) -> Array:
        """Take it from the mean excesses, which are linear in the slopes."""
        law = self.standard(ratios)
        thresholds, chances, solver = self._excesses
        values = (residuals - law.location) / law.scale
        excesses = np.empty((len(thresholds), *residuals.shape), values.dtype)
        for excess, threshold, chance in zip(excesses, thresholds, chances.tolist(), strict=True):
            gap = values - self._at(threshold, law.shapes)
            excess[:] = (np.maximum(gap, 0) - chance * gap) * law.scale
        # Each value so gives the spread, and the spread times each ratio.
        spread, *products = np.tensordot(solver.astype(values.dtype), excesses, 1)
        changes = (x - ratio * spread for x, ratio in zip(products, ratios, strict=True))
        return np.stack([residuals, spread - 1, *changes])

    def _at(self, score: float, shapes: Sequence[Array]) -> Array:
        """Transform one score."""
        lengths = (min(max(score, low), high) for low, high in self._segments)
        return np.asarray(sum(x * slope for x, slope in zip(lengths, shapes, strict=True)))

    @cached_property
    def _segments(self) -> list[tuple[float, float]]:
        knots = from_normal(self.knots, self.scale).tolist()
        return list(zip([-np.inf, *knots], [*knots, np.inf], strict=True))

    @cached_property
    def _basis(self) -> Array:
        """Give each segment's share of the score, at the nodes of the quadrature."""
        return np.array([from_normal(_NORMALS, self.scale).clip(*x) for x in self._segments])

    @cached_property
    def _l_moments(self) -> Array:
        """Give each segment's mean, and √π times its next three L-moments."""
        legendre = eval_sh_legendre(np.arange(4)[:, None], ndtr(_NORMALS))
        legendre[1:] *= np.sqrt(np.pi)
        return np.asarray(legendre * _CHANCES @ self._basis.T)

    @property
    def _straight(self) -> float:
        """Give the slope of the standard law that has no bend."""
        return float(1 / self._l_moments[1].sum())

    @property
    def _slopes(self) -> Array:
        """Give the matrix that takes 1 and the ratios to the slopes."""
        return np.insert(self.directions, 0, self._straight, axis=1)

    @cached_property
    def _excesses(self) -> tuple[list[float], Array, Array]:
        """Give the thresholds, their chances, and the matrix from mean excesses to the ratios."""
        knots = self.knots
        normals = np.r_[knots[0] - _BEYOND, (knots[1:] + knots[:-1]) / 2, knots[-1] + _BEYOND]
        above = np.clip((_NORMALS - normals[:, None]) / np.diff(_NORMALS[:2]) + 0.5, 0, 1)
        chances = above @ _CHANCES
        means = (above - chances[:, None]) * _CHANCES @ self._basis.T @ self._slopes
        return from_normal(normals, self.scale).tolist(), chances, np.linalg.inv(means)
