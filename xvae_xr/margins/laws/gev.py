"""The generalised extreme value (GEV) law: its transform, its L-moments, and its family.

A GEV value is μ + σ (exp(ξg) − 1) / ξ, where the score g has the standard Gumbel law (Coles 2001,
chapter 3).
"""

from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.special import gamma

from xvae_xr._util import AnyArray, Array
from xvae_xr._util.arrays import beside, library
from xvae_xr._util.scores import as_normal
from xvae_xr.dependence.state import Scale
from xvae_xr.margins.laws.base import LARGEST_SCORE, LocationScale

GUMBEL_SKEWNESS = float(np.log2(9 / 8))
SHAPE_RANGE = (-0.99, 4.0)  # below −1 the likelihood has no maximum
_HEAVIEST_TAIL = 0.98  # the L-moments exist only for ξ below 1
_SCORE_RANGE = (-3.5, 20.0)  # Gumbel scores of values at or beyond an end point
# The formulas divide by ξ, so it is kept this far from zero: in float64, and in float32.
_LEAST_SHAPE = 1e-5
_LEAST_SINGLE_SHAPE = 1e-3
_SHAPES = 1 - np.geomspace(21, 1e-6, 40_000)  # their L-skewnesses come within 2e-6 of ±1
_SKEWNESSES = 2 * (3**_SHAPES - 1) / (2**_SHAPES - 1) - 3
_NODES = 2**12  # of the family's table of standard laws, which gives ξ to within 0.001


def from_gumbel(scores: AnyArray, shape: AnyArray) -> AnyArray:
    """Overwrite Gumbel scores g with the standardised GEV values (exp(ξg) − 1) / ξ."""
    scores *= shape
    library(scores).exp(scores, out=scores)
    scores -= 1
    scores /= shape
    return scores


def to_gumbel(values: AnyArray, shape: AnyArray) -> AnyArray:
    """Return the Gumbel scores log(1 + ξz) / ξ of standardised GEV values z.

    A value beyond an end point gets a score far out in that tail.
    """
    return library(values).log((1 + shape * values).clip(1e-30)) / shape


def off_zero(shape: AnyArray, least: float = _LEAST_SHAPE) -> AnyArray:
    """Move each shape ξ that is within `least` of zero out to ±`least`."""
    xp = library(shape)
    return xp.copysign(xp.abs(shape).clip(least), shape)


def shape_of_skewness(skewness: Array, *, exact: bool = False) -> Array:
    """Solve 2 (3^ξ − 1) / (2^ξ − 1) − 3 = L-skewness for the GEV's shape ξ (Hosking 1990).

    Unless `exact`, ξ is clipped to the range from which a likelihood fit can start.
    """
    shape = off_zero(np.interp(skewness, _SKEWNESSES, _SHAPES))
    return shape if exact else shape.clip(SHAPE_RANGE[0], _HEAVIEST_TAIL)


class Parameters(NamedTuple):
    """A GEV's location and scale as (site, step) arrays, and its shape as (site, 1)."""

    location: Array
    scale: Array
    shape: Array

    @classmethod
    def of(cls, theta: Array, design: Array) -> "Parameters":
        """Evaluate (site, parameter) coefficients at the steps of a (step, term) design.

        A site's θ holds the location's coefficients, then the log scale's, then the constant ξ.
        """
        terms = design.shape[1]
        log_scale = theta[:, terms:-1] @ design.T
        return cls(theta[:, :terms] @ design.T, np.exp(log_scale), off_zero(theta[:, -1:]))

    @classmethod
    def with_l_moments(cls, mean: Array | float, l_scale: Array, shape: Array) -> "Parameters":
        """Return the GEV of a given shape that has this mean and L-scale (Hosking 1990)."""
        scale = l_scale * shape / ((2**shape - 1) * gamma(1 - shape))
        return cls(mean - scale * (gamma(1 - shape) - 1) / shape, scale, shape)

    def standardised(self, values: Array) -> Array:
        """Return z = (value − location) / scale."""
        return (values - self.location) / self.scale

    def score(self, values: Array) -> Array:
        """Return the Gumbel scores −log(−log F) of values, clipped to `_SCORE_RANGE`."""
        return to_gumbel(self.standardised(values), self.shape).clip(*_SCORE_RANGE)

    def outside(self, values: Array) -> Array:
        """Flag the values that lie at or beyond an end point of the law."""
        return self.shape * self.standardised(values) <= -1

    def value(self, score: Array | float) -> Array:
        """Return the values that have these Gumbel scores."""
        shape = off_zero(self.shape)
        return self.location + self.scale * from_gumbel(score * np.ones_like(shape), shape)


class Gev:
    """The GEV as an `EstimableFamily`, whose one ratio is the L-skewness."""

    name = "GEV"
    takes_tensors = True
    scale: Scale = "gumbel"
    shape_names: tuple[str, ...] = ("shape",)
    l_ratios = np.array([[0, 1]])

    def of(self, theta: Array, design: Array) -> LocationScale:
        """Return the (step, site) law of sitewise coefficients, under a (step, term) design."""
        location, scale, shape = Parameters.of(theta, design)
        return LocationScale(self, location.T, scale.T, (shape.T,))

    def standard(self, ratios: Sequence[AnyArray]) -> LocationScale:
        """Look up the GEV with this L-skewness, a mean of 0 and a standard normal's L-scale."""
        xp = library(ratios[0])
        place = ((ratios[0].clip(-1, 1) + 1) * (_NODES / 2)).round()
        nearest = xp.asarray(place, dtype=xp.int64, device=place.device)
        location, scale, shape = (x.take(nearest) for x in beside(_standard_gevs(), place))
        return LocationScale(self, location, scale, (shape,))

    def transform(self, scores: AnyArray, shapes: Sequence[AnyArray]) -> AnyArray:
        """Overwrite Gumbel scores with GEV values of location 0 and scale 1."""
        return from_gumbel(scores, off_zero(shapes[0], _LEAST_SINGLE_SHAPE))

    def inverse(self, values: AnyArray, shapes: Sequence[AnyArray]) -> AnyArray:
        """Return the normal scores of GEV values of location 0 and scale 1."""
        scores = to_gumbel(values, off_zero(shapes[0], _LEAST_SINGLE_SHAPE))
        return as_normal(scores, self.scale).clip(-LARGEST_SCORE, LARGEST_SCORE)

    def influence(self, residuals: Array, ratios: Sequence[Array]) -> Array:
        """Return each residual's influence on the sample's mean, log L-scale and L-skewness.

        The influence of x on an L-moment is the integral up to x of a shifted Legendre polynomial
        in the distribution function (Hosking 1990), which is a running sum over the spacings.
        The residuals are (site, step), and the influences (moment, site, step).
        """
        count = np.isfinite(residuals).sum(axis=1, keepdims=True).astype(float)
        order = np.argsort(residuals, axis=1)
        ordered = np.take_along_axis(residuals, order, axis=1)
        spacing = np.nan_to_num(np.diff(ordered, axis=1, prepend=ordered[:, :1]), copy=False)
        share = np.arange(residuals.shape[1]) / count
        odd = 2 * share - 1
        even = share * (1 - share)

        def integral(weights: Array) -> Array:
            return np.sum(spacing * weights, axis=1, keepdims=True)

        def centred_running_integral(slope: Array) -> Array:
            return np.cumsum(spacing * slope, axis=1) - integral(slope * (1 - share))

        l_scale = integral(even) * count / (count - 1)
        third = integral(even * odd) * count**2 / ((count - 1) * (count - 2))
        on_scale = centred_running_integral(odd) / l_scale
        on_skewness = (third * (1 - on_scale) + centred_running_integral(1 - 6 * even)) / l_scale
        influences = np.stack([residuals] * 3)
        np.put_along_axis(influences[1], order, np.log(np.sqrt(np.pi) * l_scale) + on_scale, axis=1)
        np.put_along_axis(influences[2], order, on_skewness, axis=1)
        influences[2] -= ratios[0]
        return influences


GEV = Gev()


@cache
def _standard_gevs() -> Array:
    """Tabulate the standard GEV's location, scale and shape, for L-skewnesses from −1 to 1."""
    shape = off_zero(shape_of_skewness(np.linspace(-1, 1, _NODES + 1)), _LEAST_SINGLE_SHAPE)
    return np.array(Parameters.with_l_moments(0, 1 / np.sqrt(np.pi), shape), np.float32)
