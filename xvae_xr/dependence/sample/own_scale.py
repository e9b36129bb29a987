"""The max-id model's own margins, for paths of input that comes on its scale."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr._util.scores import gumbel_to_normal
from xvae_xr.dependence.laws.lookup import Lookup, interpolate
from xvae_xr.dependence.laws.marginal import MARGIN_KNOTS, Marginal
from xvae_xr.dependence.runtime import array, choose_device, tensor
from xvae_xr.dependence.spatial.basis import Basis
from xvae_xr.dependence.state import NORMAL_GRID, Fitted


class OwnScale:
    """The `Law` of τ v^α₀ at these points, at the mean covariates."""

    def __init__(self, fitted: Fitted, points: Array, where: str) -> None:
        device = choose_device(where)
        steps = fitted.typical
        basis = Basis.at(points, fitted.knots, fitted.radius, device)
        alpha, log_tilt = (tensor(x, device) for x in (steps.margin_alpha, steps.margin_log_tilt))
        table = Marginal(basis, alpha, log_tilt, MARGIN_KNOTS).table()
        self._tiles = basis.cover.tiles
        log_v = Lookup.nodes(table.low, table.high, table.values.shape[1])
        self._nodes = table.values, fitted.alpha0 * log_v + np.log(fitted.tau)

    def values(self, scores: Array) -> Array:
        return np.asarray(np.exp(self._through(scores, 1).clip(-87, 88)))

    def normal_scores(self, values: Array) -> Array:
        scores = gumbel_to_normal(self._through(np.log(values), -1).clip(-5, 30))
        return np.where(np.isnan(values), np.nan, scores.clip(NORMAL_GRID[0], NORMAL_GRID[-1]))

    def _through(self, given: Array, way: int) -> Array:
        packed = self._tiles.pack(given.reshape(-1, given.shape[-1])).nan_to_num()
        found = self._tiles.unpack(interpolate(packed, *self._nodes[::way]))
        return array(found).reshape(given.shape)
