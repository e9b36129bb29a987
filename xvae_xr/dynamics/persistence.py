"""The departure from the Gaussian between one step and the next, so that memory follows the level.

A wet day tells that the next will be wet, but a very wet one tells little more. A flood falls
faster than a low river rises, and comes faster than it goes. This is the departure of
`dependence.laws.copula`, with a site's score at the step before as the level. Its Gaussian
scores x have the lag-one correlation ρ, and innovations e of unit variance. They drive

    y[t] = ρ y[t−1] + m(y[t−1]) + s(y[t−1]) e[t],

a nonlinear autoregression, to which the quick flow c s(y[t−1]) e[t]² is added for that step alone.
One table then makes the sum normal again. All sites share c, and the cubics m and s² / (1 − ρ²).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.special import ndtr

from xvae_xr._util import Array
from xvae_xr._util.scores import normal_ranks
from xvae_xr.dependence.polynomials import VARIANCES, Cubics, faded_means
from xvae_xr.dependence.state import NORMAL_GRID
from xvae_xr.dynamics.clock import Clock

_NEGLIGIBLE = 0.03  # root mean square change in one step, which is not worth its cost in a draw
_LEAST_PAIRS = 100  # of consecutive steps, or the record would seldom reach a high level at all
_LEAST_YEARS = 10  # behind a standard error; a shorter record is cut into as many runs
_MOST_SITES = 128  # whose neighbours would add little
_LONGEST_START = 16  # steps, half of a span of days
_TABULATED = 3.75  # the score up to which some million values tell the quantiles


@dataclass(frozen=True)
class Persistence:
    """The fitted departure. Its cubics are coefficients of the powers of the level."""

    memory: float  # ρ
    mean: Array
    variance: Array
    held: float  # the level beyond which those are constant
    skew: float  # c; 0 but for days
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
        cubics = Cubics(len(before))
        basis = cubics(before)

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
        skew = 0.0
        if not clock.months:
            innovations -= basis @ mean
            innovations /= np.sqrt(np.clip(1 + basis @ variance, *VARIANCES))
            normal = normal_ranks(np.where(paired, innovations, np.nan).reshape(-1, 1))
            hermite = np.nan_to_num(normal).reshape(paired.shape) ** 2 - 1
            skew = float(series(innovations * hermite / 2, 0)[0])
        if spread * np.sqrt(mean @ mean + variance @ variance / 4 + 2 * skew**2) < _NEGLIGIBLE:
            return None
        variance = (variance + np.eye(len(variance))[0]) * (1 - mean @ mean)
        mean, variance = np.array([spread * mean, variance]) @ cubics.coefficients
        law = cls(memory, mean, variance, cubics.held, skew, NORMAL_GRID)
        return law._tabulated(draw_paths(), clock.scales.span)

    def start(self, span: int) -> int:
        """Count the steps before a span over which the recursion starts: about its time scale."""
        return int(np.clip(round(1 / (1 - self.memory)), 1, min(_LONGEST_START, span)))

    def changed(self, scores: Array) -> Array:
        """Give the (step, ...) scores after the first their departure, but not yet the table."""
        spread = math.sqrt(max(1 - self.memory**2, 1e-6))
        innovations = scores[1:] - self.memory * scores[:-1]
        quick = np.zeros_like(innovations)
        if self.skew:
            # Each site's innovations count in their own spread, so that one table suits them all.
            # Past its vertex the square would turn a fall into a rise, so it is held there.
            sizes = np.sqrt(np.mean(innovations**2, axis=0)) + 1e-6
            scaled = np.maximum(innovations * (self.skew / sizes), -0.5)
            quick = (scaled**2 - self.skew**2) * (spread / self.skew)
        cubics = np.array([self.mean, self.variance], scores.dtype)
        constant, linear, square, cube = cubics.T.reshape(4, 2, *[1] * (scores.ndim - 1))
        slow = scores[0]
        for innovation, result in zip(innovations, quick, strict=True):
            level = slow.clip(-self.held, self.held)
            mean, variance = ((cube * level + square) * level + linear) * level + constant
            size = np.sqrt(variance.clip(*VARIANCES))
            slow = self.memory * slow + mean + size * innovation
            result *= size
            result += slow
        return np.asarray(quick)

    def _tabulated(self, paths: Array, span: int) -> "Persistence":
        """Map the changed values' quantiles to the paths' own, which share their chance errors."""
        start = self.start(span)
        spans = np.moveaxis(sliding_window_view(paths, start + span, axis=0)[::span], -1, 0)
        chances = ndtr(np.linspace(-_TABULATED, _TABULATED, 21))
        changed = np.quantile(self.changed(spans)[start - 1 :], chances)
        normal = np.quantile(spans[start:], chances)
        return replace(self, margin=NORMAL_GRID + np.interp(NORMAL_GRID, changed, normal - changed))
