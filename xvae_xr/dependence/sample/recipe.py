"""All that an ensemble depends on, as plain arrays. Importing this does not load torch."""

from dataclasses import dataclass
from typing import Literal

from xvae_xr._util import Array
from xvae_xr.dependence.state import Fitted, Steps

Latents = Literal["posterior", "independent", "copula"]


@dataclass(frozen=True)
class GevScale:
    """Output as location + scale (exp(ξg) − 1)/ξ; (step, site), (step, site) and (site,)."""

    location: Array
    scale: Array
    shape: Array


@dataclass(frozen=True)
class SkewedScale:
    """Output as location + scale × `skewed.bend` of normal scores; (step, site) but for `tail`."""

    location: Array
    scale: Array
    skew: Array
    tail: Array


@dataclass(frozen=True)
class Shifts:
    """Fields of which each member gets one, at random, added to its output."""

    pools: list[Array]  # each (field, site)
    pool_of_step: Array


@dataclass(frozen=True)
class OwnScale:
    """Output as τ v^α₀."""

    alpha0: float
    tau: float


Scale = GevScale | SkewedScale | OwnScale


@dataclass(frozen=True)
class Patch:
    """Part of a wide domain, with the numbers of its knots and its runs of noise centres."""

    number: int
    knots: Array
    runs: Array


@dataclass(frozen=True)
class Recipe:
    """All that an ensemble depends on. A `scale` of None gives uniform values."""

    fitted: Fitted
    points: Array
    latents: Latents
    steps: Steps
    keys: Array  # (step,) integers that name each step's random streams
    correction: Array
    scale: Scale | None
    seed: int
    device: str
    shifts: Shifts | None = None
    normal: bool = False  # whether scores are normal ones, and not Gumbel
    block: int | None = None  # members that are drawn together, if not the usual number
    patch: Patch | None = None  # `fitted` then has its knots alone, and `steps` all
