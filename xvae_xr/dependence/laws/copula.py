"""Drawing from the law of new events, at the sites or at the knots."""

from functools import cache, lru_cache

import numpy as np
import torch
from scipy.special import ndtr
from scipy.stats import wishart
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.laws.departure import DepartureSampler
from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.laws.stable import stable_log_prob
from xvae_xr.dependence.runtime import array, normal, tensor
from xvae_xr.dependence.state import NORMAL_GRID, Copula

_UNCERTAIN = 32  # leading EOFs whose covariance differs between the posterior draws


class CopulaSampler:
    """Turns independent normals into the rows' normal scores, or into the knots' latents."""

    def __init__(self, copula: Copula, device: torch.device) -> None:
        self._copula = copula
        self._factor = tensor(copula.factor, device)
        self._axes = tensor(copula.axes, device)
        self._departure = None
        if copula.departure is not None:
            self._departure = DepartureSampler(copula.departure, self._factor, self._axes)
        self._levels = None
        if copula.levels is not None:
            self._levels = Lookup.on(NORMAL_GRID, tensor(copula.levels, device))
        self._posterior = lru_cache(256)(self._posterior_of)

    def draw(self, count: int, generator: torch.Generator, months: Array | None = None) -> Tensor:
        """Draw (row, count) values."""
        return self.of(normal(self._factor, (self._copula.rank, count), generator), months)

    def of(
        self, normals: Tensor, months: Array | None = None, draws: Array | None = None
    ) -> Tensor:
        """Give the (row, field) values that (rank, field) standard normals make.

        The fields are in these calendar `months`, or else take each month in turn. They take these
        posterior `draws` of the correlation in turn, or else its estimate.
        """
        if self._departure is None and draws is None:
            scores = self._factor @ normals
        else:
            scores = self._reshaped(normals, months, draws)
        return scores if self._levels is None else self._levels(scores)

    def _reshaped(self, normals: Tensor, months: Array | None, draws: Array | None) -> Tensor:
        """Change the leading amplitudes, and then give each row its normal margin back."""
        leading = self._axes.T @ normals
        if self._departure is None:
            changed = leading.clone()
        else:
            changed, small_spread = self._departure.amplitudes(leading, months)
            normals = normals * small_spread
            leading = leading * small_spread
        if draws is not None:
            roots, spreads = self._posterior(tuple(draws.tolist()))
            uncertain = changed[: roots.shape[1]].unflatten(1, (-1, len(draws)))
            uncertain.copy_(torch.einsum("dij,jsd->isd", roots, uncertain))
        scores = self._factor @ normals.addmm(self._axes, changed - leading)
        if draws is not None:
            scores.unflatten(1, (-1, len(draws))).div_(spreads[:, None])
        return scores if self._departure is None else self._departure.restored(scores, months)

    def _posterior_of(self, draws: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        """Give each draw's root of the amplitudes' covariance, and the (row, draw) spreads."""
        size = self._copula.sample_size
        count = int(min(_UNCERTAIN, self._axes.shape[1], size // 2))
        roots = tensor(np.array([wishart_root(count, size, x) for x in draws]), self._axes.device)
        loadings = self._factor @ self._axes[:, :count]
        change = (loadings @ roots).square().sum(2) - loadings.square().sum(1)
        return roots, (1 + change.T).sqrt()


def wishart_root(count: int, sample_size: float, seed: int) -> Array:
    """Draw the symmetric root of the sample covariance of so many independent normal series.

    The covariance has the Wishart law, and its mean is the identity.
    """
    covariance = wishart.rvs(
        sample_size, np.eye(count) / sample_size, random_state=np.random.default_rng(seed)
    )
    values, vectors = np.linalg.eigh(np.atleast_2d(covariance))
    return np.asarray(vectors * np.sqrt(values) @ vectors.T)


def independent_levels(alpha: Array, log_tilt: Array) -> Array:
    """Give each knot's quantiles of w under the paper's prior, the expPS law: (knot, node)."""
    scaled = torch.sinh(torch.linspace(-2.9, 3.8, 3000, dtype=torch.float64, device="cpu"))
    below = ndtr(NORMAL_GRID)
    above = ndtr(-NORMAL_GRID)
    levels = []

    @cache
    def untilted(alpha: float) -> tuple[Tensor, Tensor, Tensor]:
        grid = scaled / alpha
        middle = (grid[1:] + grid[:-1]) / 2
        return grid, middle, stable_log_prob(middle, grid.new_tensor(alpha)) + grid.diff().log()

    for own, tilt in np.broadcast(alpha, log_tilt):
        grid, middle, log_mass = untilted(float(own))
        mass = array((log_mass - (float(tilt / own) + middle).exp()).softmax(0))
        lower = np.interp(below, np.cumsum(mass), array(grid[1:]))
        upper = np.interp(above, np.cumsum(mass[::-1]), array(grid[:-1])[::-1])
        levels.append(np.where(NORMAL_GRID < 0, lower, upper))
    return np.array(levels)
