"""The departure from the Gaussian between one step and the next, so that memory follows the level.

A wet day tells that the next will be wet, but a very wet one tells little more. A flood falls
faster than a low river rises, and comes faster than it goes. This is the departure of
`dependence.laws.copula`, with a site's score at the step before as the level. A site's Gaussian
scores u have the lag-one correlation ρ. Their innovations drive a nonlinear autoregression,

    y[t] = ρ y[t−1] + m(y[t−1]) + s(y[t−1]) (u[t] − ρ u[t−1]).

With e the standardised innovation, the quick flow c √(1 − ρ²) s(y[t−1]) (e[t]² − 1) is added for
that step alone. One table then makes the sum normal again. All sites share c and the cubics m, s².
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

from xvae_xr._util import Array
from xvae_xr._util.arrays import beside
from xvae_xr._util.pieces import thinned
from xvae_xr._util.scores import normal_ranks
from xvae_xr.dependence.polynomials import VARIANCES, Cubics, faded_means
from xvae_xr.dependence.state import NORMAL_GRID
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.filters import TINY

if TYPE_CHECKING:
    from torch import Tensor

_NEGLIGIBLE = 0.03  # root mean square change in one step, which is not worth its cost in a draw
_LEAST_PAIRS = 100  # of consecutive steps, or the record would seldom reach a high level at all
_LEAST_YEARS = 10  # behind a standard error; a shorter record is cut into as many runs
_MOST_SITES = 128  # whose neighbours would add little
_LONGEST_WARM_UP = 16  # steps, half of a span of days
_LEAST_VARIANCE = 1e-6  # of the innovations, in case ρ is one
_TABULATED = 3.75  # the score up to which some million values tell the quantiles


@dataclass(frozen=True)
class Persistence:
    """The fitted departure. Its cubics are coefficients of the powers of the level."""

    memory: float  # ρ
    mean: Array  # m
    variance: Array  # s²
    held: float  # the level beyond which the cubics are constant
    skew: float  # c; 0 but for days
    margin: Array  # the normal scores of the changed values at `NORMAL_GRID`

    @classmethod
    def fit(
        cls, scores: Array, clock: Clock, draw_paths: Callable[[], Array]
    ) -> "Persistence | None":
        """Fit the departure to (step, run, site) scores, or return None if it is negligible.

        `draw_paths` gives the model's (step, ...) normal scores without the departure. The table is
        estimated from them, since their pairs of steps are not quite bivariate normal.
        """
        scores = thinned(scores, _MOST_SITES)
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
        cubics = Cubics(len(before))
        basis = cubics(before)

        def expansion(target: Array, lowest_degree: int) -> Array:
            """Expand the mean of a target, given the level, in orthonormal polynomials."""
            terms = np.einsum("ts,tsp->tp", target * paired, basis) / paired.sum(axis=1).mean()
            terms[:, :lowest_degree] = 0
            return faded_means(terms, years)[0]

        memory = float(2 * np.sum(before * after) / np.sum(before**2 + after**2))
        spread = np.sqrt(max(1 - memory**2, _LEAST_VARIANCE))
        innovations = (after - memory * before) / spread
        mean = expansion(innovations, 2)
        squares = (innovations - basis @ mean) ** 2 + TINY
        variance = expansion(squares / squares[paired].mean() - 1, 1)
        skew = 0.0
        if not clock.months:
            innovations -= basis @ mean
            innovations /= np.sqrt(np.clip(1 + basis @ variance, *VARIANCES))
            normal = normal_ranks(np.where(paired, innovations, np.nan).reshape(-1, 1))
            hermite = np.nan_to_num(normal).reshape(paired.shape) ** 2 - 1
            skew = float(expansion(innovations * hermite / 2, 0)[0])
        if spread * np.sqrt(mean @ mean + variance @ variance / 4 + 2 * skew**2) < _NEGLIGIBLE:
            return None
        variance[0] += 1
        variance *= 1 - mean @ mean
        mean, variance = np.array([spread * mean, variance]) @ cubics.coefficients
        law = cls(memory, mean, variance, cubics.held, skew, NORMAL_GRID)
        return law._tabulated(draw_paths(), clock)

    def warm_up(self, clock: Clock) -> int:
        """Count the steps before a span from which the recursion restarts: about its time scale."""
        return 1 if clock.months else min(max(round(1 / (1 - self.memory)), 1), _LONGEST_WARM_UP)

    def changed(self, scores: "Tensor", warm_up: int) -> "Tensor":
        """Run the recursion on (step, ...) Gaussian scores, and drop the first `warm_up` steps.

        The result is y plus the quick flow, which `margin` has yet to make normal.
        """
        spread = math.sqrt(max(1 - self.memory**2, _LEAST_VARIANCE))
        innovations = scores[1:].sub(scores[:-1], alpha=self.memory)
        if self.skew:
            # Each site's innovations are standardised, so that one table suits all the sites.
            # Past its vertex the square would turn a fall into a rise, so it is held there.
            sizes = innovations.square().mean(0).sqrt_() + TINY
            scaled = (innovations * (self.skew / sizes)).clamp_(min=-0.5)
            quick = scaled.square_().sub_(self.skew**2).mul_(spread / self.skew)
        else:
            quick = innovations.new_zeros(innovations.shape)
        cubics = beside(np.c_[self.mean, self.variance], scores)
        constant, linear, square, cube = cubics.view(4, 2, *[1] * (scores.ndim - 1))
        slow = scores[0]
        for innovation, total in zip(innovations, quick, strict=True):
            level = slow.clamp(-self.held, self.held)
            inner = linear.addcmul((cube * level).add_(square), level)
            mean, variance = constant.addcmul(inner, level).unbind()
            size = variance.clamp_(*VARIANCES).sqrt_()
            slow = mean.add_(slow, alpha=self.memory).addcmul_(size, innovation)
            total.mul_(size).add_(slow)
        return quick[warm_up - 1 :]

    def _tabulated(self, paths: Array, clock: Clock) -> "Persistence":
        """Return a copy with the `margin` that maps changed scores back to the law of the `paths`.

        The paths' quantiles stand in for the normal law's, since they share the sampling error.
        """
        from xvae_xr.dependence.runtime import CPU, array, tensor

        warm_up = self.warm_up(clock)
        span = clock.scales.span
        spans = np.moveaxis(sliding_window_view(paths, warm_up + span, axis=0)[::span], -1, 0)
        chances = ndtr(np.linspace(-_TABULATED, _TABULATED, 21))
        changed = np.quantile(array(self.changed(tensor(spans, CPU), warm_up)), chances)
        normal = np.quantile(spans[warm_up:], chances)
        return replace(self, margin=NORMAL_GRID + np.interp(NORMAL_GRID, changed, normal - changed))
