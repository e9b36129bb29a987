"""The generalised extreme value family, with its L-skewness as the one ratio."""

from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import gamma

from xvae_xr._util import Array
from xvae_xr._util.scores import gumbel_to_normal
from xvae_xr.dependence.sample.recipe import Scale
from xvae_xr.margins.gev.law import Parameters, shape_of_skewness
from xvae_xr.margins.laws.base import LARGEST_SCORE, LocationScale

GUMBEL_SKEWNESS = float(np.log2(9 / 8))
_NODES = 2**12  # of a table, which gives ξ to within 0.001
_LEAST_SHAPE = 1e-3  # nearer to zero, exp(ξg) − 1 would lose its digits in float32


class Gev:
    """The transform of a Gumbel score g is (exp(ξg) − 1) / ξ. See `EstimableFamily`."""

    name = "GEV"
    scale: Scale = "gumbel"
    shape_names: tuple[str, ...] = ("shape",)
    l_ratios = np.array([[0, 1]])

    def of(self, theta: Array, design: Array) -> LocationScale:
        """Give the (step, site) law of sitewise coefficients, under a (step, term) design."""
        location, scale, shape = Parameters.of(theta, design)
        return LocationScale(self, location.T, scale.T, (shape.T,))

    def standard(self, ratios: Sequence[Array]) -> LocationScale:
        nearest = np.rint((ratios[0].clip(-1, 1) + 1) * (_NODES / 2)).astype(np.int32)
        location, scale, shape = (x.take(nearest) for x in _standard_gevs())
        return LocationScale(self, location, scale, (shape,))

    def transform(self, scores: Array, shapes: Sequence[Array]) -> Array:
        shape = _off_zero(shapes[0])
        scores *= shape
        np.exp(scores, out=scores)
        scores -= 1
        scores /= shape
        return scores

    def inverse(self, values: Array, shapes: Sequence[Array]) -> Array:
        shape = _off_zero(shapes[0])
        inner = np.maximum(1 + shape * values, 1e-30)
        scores = gumbel_to_normal(np.clip(np.log(inner) / shape, -5, 30))
        return np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE)

    def influence(self, residuals: Array, ratios: Sequence[Array]) -> Array:
        """Take it from the sample's own L-moments, which are unbiased for any law.

        The influence of x on an L-moment is the integral up to x of a shifted Legendre polynomial
        in the distribution function (Hosking 1990), which is a running sum over the spacings.
        """
        count = np.isfinite(residuals).sum(axis=1, keepdims=True).astype(float)
        order = np.argsort(residuals, axis=1)
        ordered = np.take_along_axis(residuals, order, axis=1)
        spacing = np.nan_to_num(np.diff(ordered, axis=1, prepend=ordered[:, :1]), copy=False)
        share = np.arange(residuals.shape[1]) / count
        odd = 2 * share - 1
        even = share * (1 - share)

        def total(weights: Array) -> Array:
            return np.asarray(np.sum(spacing * weights, axis=1, keepdims=True))

        def running(slope: Array) -> Array:
            return np.asarray(np.cumsum(spacing * slope, axis=1) - total(slope * (1 - share)))

        l_scale = total(even) * count / (count - 1)
        third = total(even * odd) * count**2 / ((count - 1) * (count - 2))
        of_scale = running(odd) / l_scale
        of_skewness = (third * (1 - of_scale) + running(1 - 6 * even)) / l_scale
        result = np.stack([residuals] * 3)
        np.put_along_axis(result[1], order, np.log(np.sqrt(np.pi) * l_scale) + of_scale, axis=1)
        np.put_along_axis(result[2], order, of_skewness, axis=1)
        result[2] -= ratios[0]
        return result


GEV = Gev()


@cache
def _standard_gevs() -> Array:
    """Tabulate Hosking's location, scale and shape, for an L-skewness from −1 to 1."""
    shape = _off_zero(shape_of_skewness(np.linspace(-1, 1, _NODES + 1)))
    scale = shape / ((2**shape - 1) * gamma(1 - shape) * np.sqrt(np.pi))
    return np.array([scale * (1 - gamma(1 - shape)) / shape, scale, shape], np.float32)


def _off_zero(shape: Array) -> Array:
    return np.asarray(np.copysign(np.maximum(np.abs(shape), _LEAST_SHAPE), shape))
