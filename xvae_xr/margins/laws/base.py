"""The contract of a family of marginal laws, and the laws that the other stages are handed.

A law turns a *score*, which is standard normal or Gumbel, into location + scale × transform(score).
The predictive margins regress a site's mean, its *spread* (√π times the L-scale, which is a normal
law's standard deviation), and any *ratios*: numbers without a unit that set the shape. Their prior
is 0 ± 0.15, so define them to be 0 for the usual shape.

To add a family, write a class with the four attributes and four methods of `EstimableFamily`. This
one is whole. It has no ratios; `gev.py` has one, and `spline.py` several.

>>> from scipy.special import expit, log_ndtr
>>> class Logistic:
...     name = "logistic"
...     scale = "normal"
...     shape_names = ()
...     l_ratios = np.zeros((1, 1))  # it is symmetric
...
...     def standard(self, ratios):  # the L-scale of a logistic law is its scale
...         return LocationScale(self, np.float32(0), np.float32(np.pi**-0.5))
...
...     def transform(self, scores, shapes):
...         return log_ndtr(scores) - log_ndtr(-scores)
...
...     def inverse(self, values, shapes):
...         return ndtri(expit(values))
...
...     def influence(self, residuals, ratios):  # the mean of |residual| is log 4 / √π
...         return np.stack([residuals, np.abs(residuals) * np.pi**0.5 / np.log(4) - 1])
>>> print(Logistic().standard([]).at_normal_scores(np.array([0.0, 2.0])).round(2))
[0.   2.12]

Then return an instance from `choose_family` in `margins/pooling.py`, with a count of harmonics for
the mean, the spread and each ratio. To save it, list it under `_FAMILY` in `io/schema.py`. The law
must be continuous, since bounds are dealt with before it.

Such a family computes on the host. One that sets `takes_tensors` stays on the device in a draw, and
all its methods but `influence` must then take torch's tensors too: see `_util/arrays.py`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.special import ndtri

from xvae_xr._util import AnyArray, Array
from xvae_xr._util.arrays import HOST, beside, library, special
from xvae_xr._util.scores import from_normal
from xvae_xr.dependence.state import Scale

LARGEST_SCORE = 4.0  # normal; an observation at or past an end point counts as this
_LAST_NORMAL = 5.2  # a normal score whose probability is still below 1 in float32


class Law(Protocol):
    """A law at some steps and sites. Its parameters broadcast to (step, member, site)."""

    def values(self, scores: AnyArray) -> AnyArray:
        """Turn the dependence stage's scores into values. The scores may be overwritten."""

    def normal_scores(self, values: Array) -> Array:
        """Return Φ⁻¹(F(values)), where F is the law's distribution function."""


class Family(Protocol):
    """Laws that differ in shape. Each ratio or shape is an array that broadcasts to the values."""

    name: str  # for the summary
    scale: Scale  # of the scores that `transform` takes: "normal" or "gumbel"
    shape_names: tuple[str, ...]  # of the parameters beside the location and the scale
    l_ratios: Array  # (1 or 2, 1 + ratio), from (1, *ratios) to the L-skewness and L-kurtosis

    def standard(self, ratios: Sequence[AnyArray]) -> "LocationScale":
        """Return the law with mean 0, spread 1 and these ratios, which may have any real value."""

    def transform(self, scores: AnyArray, shapes: Sequence[AnyArray]) -> AnyArray:
        """Turn scores into values of location 0 and scale 1. The scores may be overwritten."""

    def inverse(self, values: AnyArray, shapes: Sequence[AnyArray]) -> AnyArray:
        """Turn values of location 0 and scale 1 into normal scores, whatever the `scale` is."""


class EstimableFamily(Family, Protocol):
    """A family that can be fitted, as well as drawn from."""

    def influence(self, residuals: Array, ratios: Sequence[Array]) -> Array:
        """Return each value's influence on the mean, the log spread and each ratio, stacked.

        The (site, step) `residuals` are (value − mean) / spread, with NaN in the gaps, and the
        result is (moment, site, step). Its expectation must be 0 under `standard(ratios)`, and
        under a nearby law the change in each moment, to first order.
        """


def suited(family: Family, like: AnyArray) -> AnyArray:
    """Return `like` if the family can compute beside it, and else an array on the host."""
    return like if getattr(family, "takes_tensors", False) else HOST


@dataclass(frozen=True)
class LocationScale:
    """A law whose values are location + scale × the family's transform of the scores.

    It computes where its parameters are, and returns the kind of array that it is given.
    """

    family: Family
    location: AnyArray
    scale: AnyArray
    shapes: tuple[AnyArray, ...] = ()

    @property
    def parameters(self) -> dict[str, Array]:
        """Return the location, the scale and each shape, by name."""
        shapes = dict(zip(self.family.shape_names, self.shapes, strict=True))
        return {"location": self.location, "scale": self.scale} | shapes

    def values(self, scores: AnyArray) -> AnyArray:
        """Turn scores on the family's scale into values. The scores may be overwritten."""
        values = self.family.transform(beside(scores, self.scale), self.shapes)
        values *= self.scale
        values += self.location
        return beside(values, scores)

    def normal_scores(self, values: Array) -> Array:
        """Return Φ⁻¹(F(values)), where F is the law's distribution function."""
        standard = (beside(values, self.scale) - self.location) / self.scale
        return beside(self.family.inverse(standard, self.shapes), values)

    def at_normal_scores(self, scores: Array) -> Array:
        """Return the quantiles at these normal scores, without overwriting the scores."""
        return self.values(from_normal(scores, self.family.scale))

    def mapped(self, function: Callable[[AnyArray], AnyArray]) -> "LocationScale":
        """Return the law whose every parameter array has been passed through `function`."""
        location, scale, *shapes = map(function, self.parameters.values())
        return LocationScale(self.family, location, scale, tuple(shapes))

    def at(self, where: Array) -> "LocationScale":
        """Return the laws at the places that a boolean mask selects, with flat parameters."""
        return self.mapped(lambda x: np.broadcast_to(x, where.shape)[where])

    def rescaled(self, shift: AnyArray, factor: AnyArray = 1) -> "LocationScale":
        """Return the law of shift + factor × value."""
        return replace(self, location=shift + factor * self.location, scale=factor * self.scale)


@dataclass(frozen=True)
class Uniform:
    """The uniform law on (0, 1), which takes `normal` scores or else Gumbel ones."""

    normal: bool

    def values(self, scores: AnyArray) -> AnyArray:
        """Return the scores' probabilities, kept off 0 and 1 in float32."""
        if self.normal:
            return special(scores).erfc(scores.clip(-_LAST_NORMAL, _LAST_NORMAL) * -(0.5**0.5)) / 2
        exp = library(scores).exp
        return exp(-exp(-scores.clip(-4, 16)))

    def normal_scores(self, values: Array) -> Array:
        """Return the normal quantiles of probabilities, within ±`LARGEST_SCORE`."""
        return np.clip(ndtri(values), -LARGEST_SCORE, LARGEST_SCORE)
