"""The description of an ensemble's scores, in plain arrays. Importing it does not load torch."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dependence.state import Fitted, LatentSteps

Latents = Literal["posterior", "independent", "copula"]
Scale = Literal["gumbel", "normal", "own"]  # of scores; the last is the max-id model's own


@dataclass(frozen=True)
class Patch:
    """Part of a wide domain, with the numbers of the knots and runs of centres that reach it."""

    number: int
    knots: Array
    runs: Array


@dataclass(frozen=True)
class Recipe:
    """The fitted dependence, with the sites, steps, scale and seed of the fields to draw."""

    fitted: Fitted
    points: Array  # (site, axis)
    latents: Latents
    steps: LatentSteps
    keys: Array  # (step,) integers that name each step's random streams
    correction: Array  # (site or 1, node), the one of the `Corrections` that suits the latents
    scale: Scale
    seed: int
    device: str
    block: int | None = None  # members that are drawn together, if not the usual number
    patch: Patch | None = None  # `fitted` then has only the patch's knots, but `steps` has all
    months: Array | None = None  # (step,) calendar months from 0, if the steps are dated

    @property
    def layout(self) -> tuple[Array, Array, Array]:
        """Return the positions of the sites and of the knots, and the knots' radii."""
        return self.points, self.fitted.knots, self.fitted.radius

    def months_of(self, steps: Array | list[int], members: int) -> Array | None:
        """Repeat each step's calendar month for each member; undated steps give None."""
        return None if self.months is None else np.repeat(self.months[steps], members)

    def at(self, sites: Array) -> "Recipe":
        """Restrict the recipe to the sites of these numbers."""
        correction = self.correction[sites] if len(self.correction) > 1 else self.correction
        return replace(self, points=self.points[sites], correction=correction)
