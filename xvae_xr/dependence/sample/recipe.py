"""All that an ensemble's scores depend on, as plain arrays. Importing this does not load torch."""

from dataclasses import dataclass, replace
from typing import Literal

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dependence.state import Fitted, LatentSteps

Latents = Literal["posterior", "independent", "copula"]
Scale = Literal["gumbel", "normal", "own"]  # of scores; the last is the max-id model's own


@dataclass(frozen=True)
class Patch:
    """Part of a wide domain, with the numbers of its knots and its runs of noise centres."""

    number: int
    knots: Array
    runs: Array


@dataclass(frozen=True)
class Recipe:
    """The fitted dependence, and what is to be drawn from it."""

    fitted: Fitted
    points: Array
    latents: Latents
    steps: LatentSteps
    keys: Array  # (step,) integers that name each step's random streams
    correction: Array
    scale: Scale
    seed: int
    device: str
    block: int | None = None  # members that are drawn together, if not the usual number
    patch: Patch | None = None  # `fitted` then has its knots alone, and `steps` all
    months: Array | None = None  # (step,) calendar months from 0, if the steps are dated

    def months_of(self, steps: Array | list[int], members: int) -> Array | None:
        """Give the month of each of so many members, at each of these steps in turn."""
        return None if self.months is None else np.repeat(self.months[steps], members)

    def at(self, sites: Array) -> "Recipe":
        """Keep these sites alone."""
        correction = self.correction[sites] if len(self.correction) > 1 else self.correction
        return replace(self, points=self.points[sites], correction=correction)
