"""The departure from the Gaussian between one step and the next, so that memory follows the level.

A wet day tells that the next will be wet, but a very wet one tells little more. This is the
departure of `dependence.laws.departure`, with a site's score u at the step before as the level.
Its next score x, whose correlation with u is ρ, becomes

    ρu + m(u) + (x − ρu) √v(u),

and one table then makes that normal again. All the sites share the cubics m and v.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import ndtr

from xvae_xr._util import Array
from xvae_xr._util.scores import normal_ranks
from xvae_xr.dependence.polynomials import (
    HELD,
    POLYNOMIALS,
    VARIANCES,
    faded_means,
    orthonormal,
)
from xvae_xr.dependence.state import NORMAL_GRID
from xvae_xr.dynamics.clock import Clock

if TYPE_CHECKING:
    from torch import Tensor

_NEGLIGIBLE = 0.03  # root mean square change in the scores, which is not worth its cost in a draw
_LEAST_PAIRS = 100  # of consecutive steps, or the record would seldom reach a high level at all
_LEAST_YEARS = 10  # behind a standard error; a shorter record is cut into as many runs
_MOST_SITES = 128  # whose neighbours would add little
_TABULATED = 3.75  # the score up to which some million values tell the quantiles


@dataclass(frozen=True)
class Persistence:
    """The fitted departure. Its cubics are coefficients of the powers of the level."""

    memory: float  # ρ
    mean: Array
    variance: Array
    margin: Array  # the normal scores of the changed values at `NORMAL_GRID`

    @classmethod
    def fit(
        cls, scores: Array, clock: Clock, draw_paths: Callable[[], Array]
    ) -> "Persistence | None":
        """Fit (step, run, site) scores at even steps, or give None if they show no departure.

        `draw_paths` gives the model's (step, ...) normal scores without it, for the table. Their
        pairs of steps are not quite normal, so that has no closed form.
        """
        scores = scores[..., :: -(-scores.shape[2] // _MOST_SITES)]
        ranks = normal_ranks(scores.reshape(-1, scores.shape[2]))
        ranks = (ranks / np.sqrt(np.nanmean(ranks**2))).reshape(scores.shape)
        paired = np.isfinite(ranks[1:] + ranks[:-1])
        usable = paired.any(axis=2)
        if usable.sum() < _LEAST_PAIRS:
            return None
        before = np.where(paired, ranks[:-1], 0)[usable]
        after = np.where(paired, ranks[1:], 0)[usable]
        paired = paired[usable]
        years = usable.nonzero()[0] // min(clock.period, len(before) // _LEAST_YEARS)
        basis = orthonormal(before)

        def series(target: Array, lowest_degree: int) -> Array:
            """Expand the mean of a target, given the level, in orthonormal polynomials."""
            terms = np.einsum("ts,tsp->tp", target * paired, basis) / paired.sum(axis=1).mean()
            terms[:, :lowest_degree] = 0
            return np.asarray(faded_means(terms, years)[0])

        memory = float(2 * np.sum(before * after) / np.sum(before**2 + after**2))
        spread = np.sqrt(max(1 - memory**2, 1e-6))
        innovations = (after - memory * before) / spread
        mean = series(innovations, 2)
        squares = (innovations - basis @ mean) ** 2 + 1e-9
        variance = series(squares / squares[paired].mean() - 1, 1)
        if spread * np.sqrt(mean @ mean + variance @ variance / 4) < _NEGLIGIBLE:
            return None
        variance = (variance + np.eye(len(variance))[0]) * (1 - mean @ mean)
        law = cls(memory, spread * mean @ POLYNOMIALS, variance @ POLYNOMIALS, NORMAL_GRID)
        return law._tabulated(draw_paths())

    def changed(self, scores: "Tensor") -> "Tensor":
        """Give the (step, ...) scores after the first their departure, but not yet the table."""
        level = scores[:-1].clamp(-HELD, HELD)

        def cubic(coefficients: Array) -> "Tensor":
            constant, linear, square, cube = coefficients.tolist()
            return (level * cube).add_(square).mul_(level).add_(linear).mul_(level).add_(constant)

        spread = cubic(self.variance).clamp_(*VARIANCES).sqrt_()
        innovations = scores[1:].sub(scores[:-1], alpha=self.memory)
        return cubic(self.mean).addcmul_(spread, innovations).add_(scores[:-1], alpha=self.memory)

    def _tabulated(self, paths: Array) -> "Persistence":
        """Map the changed values' quantiles to the paths' own, which share their chance errors."""
        import torch

        chances = ndtr(np.linspace(-_TABULATED, _TABULATED, 21))
        changed = np.quantile(self.changed(torch.from_numpy(paths)).numpy(), chances)
        normal = np.quantile(paths[1:], chances)
        return replace(self, margin=NORMAL_GRID + np.interp(NORMAL_GRID, changed, normal - changed))
