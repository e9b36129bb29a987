"""The margins of the max-id model itself, for paths of input that comes on its scale."""

from collections.abc import Callable

import numpy as np
from torch import Tensor

from xvae_xr._util import AnyArray, Array
from xvae_xr._util.arrays import beside, library
from xvae_xr._util.scores import gumbel_to_normal
from xvae_xr.dependence.laws.lookup import Lookup
from xvae_xr.dependence.laws.marginal import Marginal
from xvae_xr.dependence.runtime import choose_device
from xvae_xr.dependence.spatial.basis import Basis
from xvae_xr.dependence.state import NORMAL_GRID, Fitted


class OwnScale:
    """The marginal `Law` of the max-id process x = τ v^α₀ at some sites, at the mean covariates."""

    def __init__(self, fitted: Fitted, points: Array, where: str) -> None:
        basis = Basis.at(points, fitted.knots, fitted.radius, choose_device(where))
        table = Marginal.of(basis, fitted.typical).table()
        low, high = (fitted.alpha0 * x + np.log(fitted.tau) for x in (table.low, table.high))
        self._tiles = basis.tiles
        self._score_of_log_x = Lookup(low, high, table.values)

    def values(self, scores: AnyArray) -> AnyArray:
        """Turn (..., site) Gumbel scores into values x, within the range of float32."""
        log_x = self._by_site(self._score_of_log_x.inverse, scores)
        return library(log_x).exp(log_x.clip(-87, 88))

    def normal_scores(self, values: Array) -> Array:
        """Turn (..., site) values x into normal scores within ±4.5. Gaps stay NaN."""
        gumbel = self._by_site(self._score_of_log_x, np.log(values))
        scores = gumbel_to_normal(gumbel.clip(-5, 30)).clip(NORMAL_GRID[0], NORMAL_GRID[-1])
        return np.where(np.isnan(values), np.nan, scores)

    def _by_site(self, function: Callable[[Tensor], Tensor], fields: AnyArray) -> AnyArray:
        """Apply a function of (slot, value) tensors to (..., site) fields."""
        site = self._tiles.site
        packed = beside(fields, site).reshape(-1, fields.shape[-1]).T[site]
        mapped = self._tiles.unpack(function(packed.nan_to_num()))
        return beside(mapped.reshape(fields.shape), fields)
