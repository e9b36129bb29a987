"""Drawing from the law of new events: a Gaussian copula, with one departure from it.

The departure lets dependence follow the field's level ℓ, which is the amplitude of the first EOF.
Given ℓ, the standard normal amplitude a of an EOF in group g becomes

    m(ℓ) + c a √v_g(ℓ),

where m and v are cubics that are held constant beyond the record's range, and v = 1 for the level.
The level's m skews it, so that widespread extremes are more common on one side. The other means
bend the pattern, as El Niño's is bent. Where v falls with ℓ, high fields are smooth. Each row (a
site or a knot) then goes through its distribution function, so that its margin is normal again.
"""

from collections.abc import Callable
from functools import cache, lru_cache

import numpy as np
import torch
from scipy.special import ndtr, softmax
from scipy.stats import wishart
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.laws.stable import stable_log_prob
from xvae_xr.dependence.polynomials import LEVELS, VARIANCES, WEIGHTS
from xvae_xr.dependence.runtime import CPU, array, normal, tensor
from xvae_xr.dependence.state import NORMAL_GRID, TINY, UNCERTAIN_AXES, Copula, Departure

_SCORES = np.linspace(-6.4, 6.4, 65)  # standard deviations, at which margins are tabulated


class CopulaSampler:
    """Turns independent normals into the sites' normal scores, or into the knots' latents."""

    def __init__(self, copula: Copula, device: torch.device) -> None:
        self._copula = copula
        self._factor = tensor(copula.factor, device)
        self._axes = tensor(copula.axes, device)
        departure = copula.departure
        self._departure = departure and _DepartureSampler(departure, self._factor, self._axes)
        self._to_latents = None
        if copula.levels is not None:
            self._to_latents = Lookup.on(NORMAL_GRID, tensor(copula.levels, device))
        self._posterior = lru_cache(256)(self._draw_posterior)

    def draw(self, count: int, generator: torch.Generator, months: Array | None = None) -> Tensor:
        """Draw `count` independent fields from the copula: (row, field)."""
        return self.of(normal(self._factor, (self._copula.rank, count), generator), months)

    def of(
        self, normals: Tensor, months: Array | None = None, draws: Array | None = None
    ) -> Tensor:
        """Turn (rank, field) standard normals into (row, field) values of the copula.

        Each field is in its one of the calendar `months`, or else they cycle through the year.
        They cycle through the numbered posterior `draws` of the correlation, or use its estimate.
        """
        departure = self._departure
        if departure or draws is not None:
            leading = self._axes.T @ normals
            changed = leading.clone()
            if departure:
                changed, small_spread = departure.amplitudes(leading, months)
                normals = normals * small_spread
                leading = leading * small_spread
            if draws is not None:
                roots, spreads = self._posterior(tuple(draws.tolist()))
                uncertain = changed[: roots.shape[1]].unflatten(1, (-1, len(draws)))
                by_draw = uncertain.permute(2, 0, 1)
                by_draw.copy_(roots @ by_draw.contiguous())
            normals = normals.addmm(self._axes, changed - leading)
        scores = self._factor @ normals
        if draws is not None:  # each of these two steps restores the rows' normal margins
            scores.unflatten(1, (-1, len(draws))).div_(spreads[:, None])
        if departure:
            scores = departure.normal_scores(scores, months)
        return self._to_latents(scores) if self._to_latents else scores

    def _draw_posterior(self, draws: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """Return Wishart roots of the leading EOFs' covariance, one for each numbered draw.

        They are (draw, EOF, EOF), and come with the (row, draw) standard deviations that they give.
        """
        size = self._copula.sample_size
        count = int(min(UNCERTAIN_AXES, self._axes.shape[1], size // 2))
        roots = tensor([wishart_root(count, size, seed) for seed in draws], self._axes.device)
        loadings = self._factor @ self._axes[:, :count]
        change = (loadings @ roots).square().sum(2) - loadings.square().sum(1)
        return roots, (1 + change.T).sqrt()


class _DepartureSampler:
    """Applies a departure to the copula of a (row, rank) factor with (rank, axis) leading EOFs."""

    def __init__(self, departure: Departure, factor: Tensor, axes: Tensor) -> None:
        self._device = factor.device
        self._held = departure.held
        self._scales = tensor(departure.scales, self._device)
        self._means = tensor(departure.means, self._device)
        self._variances = tensor(departure.variances, self._device)
        # The level comes first, in a group by itself.
        self._groups = tensor(np.r_[0, 1 + departure.groups], self._device, int)
        self._loadings = factor @ axes
        self._small_variance = (factor.square().sum(1) - self._loadings.square().sum(1)).relu()
        self._margins = cache(self._tabulate_margins)

    def amplitudes(self, normals: Tensor, months: Array | None) -> tuple[Tensor, Tensor]:
        """Turn (axis, field) normals a into the amplitudes m(ℓ) + c a √v(ℓ).

        They come with each field's factor √v(ℓ) on all the EOFs after the leading ones.
        """

        def in_month(month: int, values: Tensor) -> Tensor:
            means, spreads = self._moments(month, values[0])
            changed = values * spreads[self._groups] * self._scales[month, :, None]
            changed[: len(means)] += means
            return torch.cat([changed, spreads[-1:]])

        stacked = self._by_month(in_month, normals, months)
        return stacked[:-1], stacked[-1]

    def normal_scores(self, values: Tensor, months: Array | None) -> Tensor:
        """Turn (row, field) values that were drawn with the departure into normal scores."""
        return self._by_month(lambda month, part: self._margins(month)(part), values, months)

    def _moments(self, month: int, level: Tensor) -> tuple[Tensor, Tensor]:
        """Evaluate the (axis, level) means m(ℓ) and the (group, level) spreads √v(ℓ)."""
        powers = torch.linalg.vander(level.clamp(-self._held, self._held), N=4).T
        spreads = (self._variances[month] @ powers).clamp_(*VARIANCES).sqrt_()
        return self._means[month] @ powers, torch.cat([powers[:1], spreads])

    def _by_month(
        self, function: Callable[[int, Tensor], Tensor], values: Tensor, months: Array | None
    ) -> Tensor:
        """Call `function(month, columns)` on the columns of each month, and keep their order."""
        if len(self._scales) == 1:
            return function(0, values)
        months = np.arange(values.shape[1]) % 12 if months is None else months
        starts = np.flatnonzero(np.diff(months, prepend=-1))
        if len(starts) > 12:  # they are mixed, so they are sorted first
            order = np.argsort(months, kind="stable")
            there, back = tensor([order, order.argsort()], self._device, int)
            return self._by_month(function, values[:, there], months[order])[:, back]
        runs = values.tensor_split(starts[1:].tolist(), 1)
        parts = list(map(function, months[starts].tolist(), runs))
        return torch.cat(parts, 1) if len(parts) > 1 else parts[0]

    def _tabulate_margins(self, month: int) -> Lookup:
        """Tabulate Φ⁻¹(F(x)) for each row, whose law F is a mixture of normals over the level."""
        level, scores, weights = (tensor(x, self._device) for x in (LEVELS, _SCORES, WEIGHTS))
        means, spreads = self._moments(month, level)
        loadings = self._loadings * self._scales[month]
        mean = loadings[:, :1] * level + self._loadings[:, : len(means)] @ means
        variance = loadings[:, 1:].square() @ spreads[self._groups[1:]].square()
        variance += self._small_variance[:, None] * spreads[-1].square()
        # Components that are narrower than their spacing would make a staircase of the sum.
        variance = variance.maximum(torch.gradient(mean, dim=1)[0].square() / 4).clamp(min=TINY)
        size = ((mean.square() + variance) @ weights).sqrt()[:, None]
        side = 1 - 2.0 * (scores < 0)  # each tail is summed apart, or it would round away
        steepness = (2 * variance).rsqrt()
        terms = torch.stack([size * steepness, -mean * steepness], 1)
        gaps = torch.stack([side * scores, side], 1) @ terms
        tail = gaps.clamp_(-4, 8).erfc_() @ weights / 2  # beyond those ends it would turn denormal
        table = -side * torch.special.ndtri(tail.clamp(1e-30, 1 - TINY))
        return Lookup(size * _SCORES[0], size * _SCORES[-1], table)


@lru_cache(1024)  # the draws of a few variables, which every ensemble of a model repeats
def wishart_root(count: int, sample_size: float, seed: int) -> Array:
    """Draw the symmetric square root of a (count, count) Wishart matrix with the identity as mean.

    That is the law of the sample covariance of `sample_size` independent standard normal vectors.
    """
    covariance = wishart.rvs(
        sample_size, np.eye(count) / sample_size, random_state=np.random.default_rng(seed)
    )
    values, vectors = np.linalg.eigh(np.atleast_2d(covariance))
    return vectors * np.sqrt(values) @ vectors.T


def independent_levels(alpha: Array, log_tilt: Array) -> Array:
    """Return the (knot, node) quantiles of w = log z at `NORMAL_GRID` under the paper's prior.

    The density of expPS(α, γ) is the positive stable one times exp(−γz). It is summed on a grid.
    """
    edges = np.sinh(np.linspace(-2.9, 3.8, 3000))  # of the grid's cells, in αw
    middles = (edges[1:] + edges[:-1]) / 2

    @cache
    def untilted(alpha: float) -> Array:
        """Return the cells' log masses for γ = 0, up to a constant."""
        inputs = (tensor(x, CPU, float) for x in (middles / alpha, alpha))
        return array(stable_log_prob(*inputs)) + np.log(np.diff(edges))

    def quantiles(alpha: float, log_tilt: float) -> Array:
        mass = softmax(untilted(alpha) - np.exp((log_tilt + middles) / alpha))
        return np.interp(ndtr(NORMAL_GRID), mass.cumsum(), edges[1:] / alpha)

    return np.array([quantiles(*knot) for knot in np.broadcast(alpha, log_tilt)])
