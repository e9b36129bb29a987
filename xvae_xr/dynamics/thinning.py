"""Fewer patterns for paths at a few sites.

The patterns of one band follow the same filter, independently, so any orthonormal combinations of
them do too. Only those combinations are needed that load on the sites, or on the copula's leading
axes, on which the departure and the posterior draws act. The paths keep their law exactly.
"""

import numpy as np
from scipy.linalg import block_diag

from xvae_xr._util import Array, one_thread
from xvae_xr.dependence.eofs import Eofs

_NEGLIGIBLE = 1e-4  # a loading, whose square is below the rounding of a unit variance


@one_thread()
def patterns_at(patterns: Eofs, sites: Array, coupled: int) -> Eofs:
    """Return the combinations of the patterns that bear on these sites. `coupled` ones all stay."""
    copula = patterns.copula
    rows = np.unique(patterns.basis[sites].indices)
    loadings = np.vstack([copula.factor[rows], copula.axes.T])
    bases = []
    for band in patterns.bands:
        vectors, sizes, _ = np.linalg.svd(loadings[:, band].T, full_matrices=False)
        needed = vectors[:, : max(1, np.sum(sizes > _NEGLIGIBLE))]
        bases.append(np.eye(len(vectors)) if band.start < coupled else needed)
    edges = np.cumsum([0, *(x.shape[1] for x in bases)])
    return patterns.turned(patterns.rotation @ block_diag(*bases), edges)
