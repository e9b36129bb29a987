"""The margins of the max-id model itself, for paths of input that comes on its scale."""

import numpy as np
from torch import Tensor

from xvae_xr._util import AnyArray, Array
from xvae_xr._util.arrays import beside, library
from xvae_xr._util.scores import gumbel_to_normal
from xvae_xr.dependence.laws.lookup import Lookup, interpolate
from xvae_xr.dependence.laws.marginal import MARGIN_KNOTS, Marginal
from xvae_xr.dependence.runtime import choose_device, tensor
from xvae_xr.dependence.spatial.basis import Basis
from xvae_xr.dependence.state import NORMAL_GRID, Fitted


class OwnScale:
    """The marginal `Law` of the max-id process x = τ v^α₀ at some sites, at the mean covariates."""

    def __init__(self, fitted: Fitted, points: Array, where: str) -> None:
        device = choose_device(where)
        steps = fitted.typical
        basis = Basis.at(points, fitted.knots, fitted.radius, device)
        alpha, log_tilt = (tensor(x, device) for x in (steps.margin_alpha, steps.margin_log_tilt))
        table = Marginal(basis, alpha, log_tilt, MARGIN_KNOTS).table()
        log_v = Lookup.nodes(table.low, table.high, table.values.shape[1])
        self._tiles = basis.cover.tiles
        self._scores = table.values
        self._log_x = fitted.alpha0 * log_v + np.log(fitted.tau)

    def values(self, scores: AnyArray) -> AnyArray:
        """Turn (..., site) Gumbel scores into values x, within the range of float32."""
        log_x = self._interpolate(scores, self._scores, self._log_x)
        return library(log_x).exp(log_x.clip(-87, 88))

    def normal_scores(self, values: Array) -> Array:
        """Turn (..., site) values x into normal scores within ±4.5. Gaps stay NaN."""
        gumbel = self._interpolate(np.log(values), self._log_x, self._scores)
        scores = gumbel_to_normal(gumbel.clip(-5, 30)).clip(NORMAL_GRID[0], NORMAL_GRID[-1])
        return np.where(np.isnan(values), np.nan, scores)

    def _interpolate(self, fields: AnyArray, source: Tensor, target: Tensor) -> AnyArray:
        """Map (..., site) fields linearly from each site's `source` nodes to its `target` nodes."""
        packed = beside(fields, source).reshape(-1, fields.shape[-1]).T[self._tiles.site]
        mapped = self._tiles.unpack(interpolate(packed.nan_to_num(), source, target))
        return beside(mapped.reshape(fields.shape), fields)
