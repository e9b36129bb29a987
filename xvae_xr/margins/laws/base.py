"""What a law and a family of laws must do. A new family is one more class of this form."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from scipy.special import ndtr, ndtri

from xvae_xr._util import Array
from xvae_xr._util.scores import from_normal
from xvae_xr.dependence.sample.recipe import Scale

LARGEST_SCORE = 4.0  # normal; an observation at or past an end point counts as this


class Law(Protocol):
    """A law at some steps and sites. Its parameters broadcast to (step, member, site)."""

    def values(self, scores: Array) -> Array:
        """Turn the dependence stage's scores into values, overwriting them."""

    def normal_scores(self, values: Array) -> Array:
        """Give the normal scores of these values."""


class Family(Protocol):
    """Laws that differ in shape, which the predictive margins describe by a few ratios."""

    @property
    def name(self) -> str:
        """Name the family, for people and for the model file."""

    @property
    def scale(self) -> Scale:
        """Name the scale of the scores that its laws take."""

    @property
    def shape_names(self) -> tuple[str, ...]:
        """Name the parameters beside the location and the scale."""

    @property
    def l_ratios(self) -> Array:
        """Give the matrix that takes 1 and the ratios to the L-skewness, and any L-kurtosis."""

    def standard(self, ratios: Sequence[Array]) -> "LocationScale":
        """Find the law with these ratios, a mean of 0, and a standard normal's L-scale."""

    def transform(self, scores: Array, shapes: Sequence[Array]) -> Array:
        """Turn scores into values of location 0 and scale 1, perhaps overwriting them."""

    def inverse(self, values: Array, shapes: Sequence[Array]) -> Array:
        """Give the normal scores of such values."""


class EstimableFamily(Family, Protocol):
    """A family that the predictive margins can be fitted in."""

    def influence(self, residuals: Array, ratios: Sequence[Array]) -> Array:
        """Give each value's influence on the mean, the log spread and each ratio.

        The (site, step) `residuals` are in spreads from the mean, and the result is (moment, site,
        step). Its mean over the steps is the change that would fit them.
        """


@dataclass(frozen=True)
class LocationScale:
    """A law whose values are location + scale × the family's transform of the scores."""

    family: Family
    location: Array
    scale: Array
    shapes: tuple[Array, ...] = ()

    @property
    def parameters(self) -> dict[str, Array]:
        """Give every parameter by its name."""
        shapes = dict(zip(self.family.shape_names, self.shapes, strict=True))
        return {"location": self.location, "scale": self.scale} | shapes

    def values(self, scores: Array) -> Array:
        """See `Law.values`."""
        values = self.family.transform(scores, self.shapes)
        values *= self.scale
        values += self.location
        return values

    def normal_scores(self, values: Array) -> Array:
        """See `Law.normal_scores`."""
        return self.family.inverse((values - self.location) / self.scale, self.shapes)

    def at_normal_scores(self, scores: Array) -> Array:
        """Give the values that have these normal scores, which are left as they are."""
        return self.values(from_normal(scores, self.family.scale))

    def mapped(self, function: Callable[[Array], Array]) -> "LocationScale":
        """Apply a function to each of the parameters."""
        location, scale, *shapes = map(function, self.parameters.values())
        return LocationScale(self.family, location, scale, tuple(shapes))

    def at(self, where: Array) -> "LocationScale":
        """Keep the law of the values that are flagged, in a flat list."""
        return self.mapped(lambda x: np.broadcast_to(x, where.shape)[where])

    def rescaled(self, shift: Array | float, factor: Array | float = 1) -> "LocationScale":
        """Give the law of shift + factor × value."""
        return replace(self, location=shift + factor * self.location, scale=factor * self.scale)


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
