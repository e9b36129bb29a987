"""The laws that turn scores into values. A new family is one more class of this form."""

from collections.abc import Callable
from functools import cache
from typing import ClassVar, Protocol, Self

import numpy as np
from scipy.special import gamma, ndtr, ndtri

from xvae_xr._util import Array
from xvae_xr._util.scores import gumbel_to_normal
from xvae_xr.dependence.sample.recipe import Scale
from xvae_xr.margins.daily import pareto, skewed
from xvae_xr.margins.gev.law import shape_of_skewness

LARGEST_SCORE = 4.0  # normal; an observation at or past an end point counts as this
_NODES = 2**12  # of a table, which gives ξ to within 0.001
_LEAST_SHAPE = 1e-3  # nearer to zero, exp(ξg) − 1 would lose its digits in float32


class Law(Protocol):
    """A law at some steps and sites. Its parameters broadcast to (step, member, site)."""

    def values(self, scores: Array) -> Array:
        """Turn the dependence stage's scores into values, overwriting them."""

    def normal_scores(self, values: Array) -> Array:
        """Give the normal scores of these values."""


class Family(Law, Protocol):
    """A law with a location and a scale, which the predictive margins fit by its L-moments."""

    name: ClassVar[str]
    scale_of_scores: ClassVar[Scale]  # that it takes
    ratios: ClassVar[tuple[float, ...]]  # its usual L-skewness, and L-kurtosis if that is free
    location: Array
    scale: Array

    @classmethod
    def standard(cls, *ratios: Array) -> Self:
        """Find the law with these L-moment ratios, a mean of 0, and a normal's L-scale."""

    def __init__(self, location: Array, scale: Array, *shapes: Array) -> None: ...


class Gev:
    """Values are location + scale (exp(ξg) − 1) / ξ, for Gumbel scores g."""

    name: ClassVar[str] = "GEV"
    scale_of_scores: ClassVar[Scale] = "gumbel"
    ratios: ClassVar[tuple[float, ...]] = (np.log2(9 / 8),)  # Gumbel's

    def __init__(self, location: Array, scale: Array, *shapes: Array) -> None:
        self.location, self.scale, self.shape = location, scale, shapes[0]

    @classmethod
    def standard(cls, *ratios: Array) -> Self:
        nearest = np.rint((ratios[0].clip(-1, 1) + 1) * (_NODES / 2)).astype(np.int32)
        return cls(*(x.take(nearest) for x in _standard_gevs()))

    def values(self, scores: Array) -> Array:
        shape = _off_zero(self.shape)
        scores *= shape
        np.exp(scores, out=scores)
        scores -= 1
        scores *= self.scale / shape
        scores += self.location
        return scores

    def normal_scores(self, values: Array) -> Array:
        shape = _off_zero(self.shape)
        inner = np.maximum(1 + shape * (values - self.location) / self.scale, 1e-30)
        scores = gumbel_to_normal(np.clip(np.log(inner) / shape, -5, 30))
        return np.clip(scores, -LARGEST_SCORE, LARGEST_SCORE)


class Skewed:
    """Values are location + scale × the skewing transform of normal scores."""

    name: ClassVar[str] = "skewed normal"
    scale_of_scores: ClassVar[Scale] = "normal"
    ratios: ClassVar[tuple[float, ...]] = (0.0, 30 / np.pi * np.arctan(np.sqrt(2)) - 9)  # normal

    def __init__(self, location: Array, scale: Array, *shapes: Array) -> None:
        self.location, self.scale, (self.skew, self.tail) = location, scale, shapes

    @classmethod
    def standard(cls, *ratios: Array) -> Self:
        skew, tail, size = skewed.of_l_moments(*ratios)
        return cls(skew * (-skewed.MEAN_R / size), 1 / size, skew, tail)

    def values(self, scores: Array) -> Array:
        scores = skewed.transform(scores, self.skew, self.tail)
        scores *= self.scale
        scores += self.location
        return scores

    def normal_scores(self, values: Array) -> Array:
        return skewed.inverse((values - self.location) / self.scale, self.skew, self.tail)


class ParetoTailed(Skewed):
    """The same, with a generalised Pareto law for its upper tail."""

    def __init__(self, location: Array, scale: Array, *shapes: Array) -> None:
        super().__init__(location, scale, *shapes[:2])
        self.pareto_scale, self.pareto_shape = shapes[2:]

    @classmethod
    def of(cls, body: Family, posterior: Array, normals: Array) -> Self:
        """Give a law the tails that (draw, 2) normals draw, with draws on its last axis but one."""
        shape = (*[1] * (body.location.ndim - 2), len(normals), body.location.shape[-1])
        tails = (np.broadcast_to(x[:, None], shape) for x in pareto.parameters(posterior, normals))
        return cls(*vars(body).values(), *tails)

    def values(self, scores: Array) -> Array:
        return super().values(pareto.stretch(scores, self.pareto_scale, self.pareto_shape))

    def normal_scores(self, values: Array) -> Array:
        scores = super().normal_scores(values)
        return pareto.unstretch(scores, self.pareto_scale, self.pareto_shape)


FAMILIES: dict[str, type[Family]] = {"GEV": Gev, "skewed normal": Skewed}


class Uniform:
    """Values are the probabilities of normal or Gumbel scores, kept off 0 and 1 in float32."""

    def __init__(self, *, normal: bool) -> None:
        self._normal = normal

    def values(self, scores: Array) -> Array:
        if self._normal:
            return np.asarray(ndtr(scores.clip(-5.2, 5.2, out=scores)))
        np.exp(np.negative(scores.clip(-4, 16, out=scores), out=scores), out=scores)
        return np.asarray(np.exp(np.negative(scores, out=scores), out=scores))

    def normal_scores(self, values: Array) -> Array:
        return np.clip(ndtri(values), -LARGEST_SCORE, LARGEST_SCORE)


def mapped(law: Family, function: Callable[[Array], Array]) -> Family:
    """Apply a function to each of a law's parameters."""
    return type(law)(*map(function, vars(law).values()))


def at(law: Family, where: Array) -> Family:
    """Keep the law of the values that are flagged, in a flat list."""
    return mapped(law, lambda x: np.broadcast_to(x, where.shape)[where])


def rescaled(law: Family, shift: Array | float, factor: Array | float) -> Family:
    """Give the law of shift + factor × value."""
    _, _, *shapes = vars(law).values()
    return type(law)(shift + factor * law.location, factor * law.scale, *shapes)


@cache
def _standard_gevs() -> Array:
    """Tabulate Hosking's location, scale and shape, for an L-skewness from −1 to 1."""
    shape = _off_zero(shape_of_skewness(np.linspace(-1, 1, _NODES + 1)))
    scale = shape / ((2**shape - 1) * gamma(1 - shape) * np.sqrt(np.pi))
    return np.array([scale * (1 - gamma(1 - shape)) / shape, scale, shape], np.float32)


def _off_zero(shape: Array) -> Array:
    return np.asarray(np.copysign(np.maximum(np.abs(shape), _LEAST_SHAPE), shape))
