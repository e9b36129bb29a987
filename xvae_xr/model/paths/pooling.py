"""Borrowing strength between sites, by as much as their estimates show to be noise."""

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from xvae_xr._util import Array
from xvae_xr.dependence.spatial.knots import thin

_NEAREST = 16


class Neighbourhoods:
    """Smooth regional means over about `reach`, at a cost in step with the sites."""

    def __init__(self, points: Array, reach: float) -> None:
        centres = thin(points, reach / 2)
        gap, index = KDTree(centres).query(points, k=1 + np.arange(min(_NEAREST, len(centres))))
        starts = index.shape[1] * np.arange(len(points) + 1)
        weights = sparse.csr_array((np.exp(-2 * (gap / reach) ** 2).ravel(), index.ravel(), starts))
        self._gather = sparse.diags_array(1 / weights.sum(axis=0)) @ weights.T
        self._spread = sparse.diags_array(1 / weights.sum(axis=1)) @ weights

    def regional(self, values: Array) -> Array:
        """(site, ...) to (region, ...)."""
        return np.asarray(self._gather @ values)

    def at_sites(self, values: Array) -> Array:
        """(region, ...) to (site, ...)."""
        return np.asarray(self._spread @ values)

    def pooled(self, estimate: Array, errors: Array, *, to_zero: bool) -> Array:
        """Draws (site, refit) of a parameter, from its (site,) estimate and resampled errors.

        A site's departure from its region, and a region's from the whole, each keep the share of
        their variance that the errors do not account for (empirical Bayes). With `to_zero` so
        does the whole's from zero, though its doubt stays.
        """
        both = np.column_stack([estimate, errors])
        local, whole = self.at_sites(self.regional(both)), both.mean(axis=0, keepdims=True)

        def kept(part: Array) -> float:
            return max(
                0.0, 1 - part[:, 1:].var(axis=1).mean() / max(np.mean(part[:, 0] ** 2), 1e-30)
            )

        draws = whole[:, :1] * (kept(whole) if to_zero else 1) + whole[:, 1:]
        for part in (both - local, local - whole):
            draws = draws + kept(part) * part[:, :1] + np.sqrt(kept(part)) * part[:, 1:]
        return np.asarray(draws)
