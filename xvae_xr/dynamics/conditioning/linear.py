"""A linear approximation of the dependence stage, which tells how one site bears on the others."""

import numpy as np
from scipy.linalg import solve_triangular

from xvae_xr._util import Array
from xvae_xr._util.scores import as_normal
from xvae_xr.dependence.runtime import array, tensor
from xvae_xr.dependence.sample.sampler import Sampler

_DRAWS = 4096  # fields in all, which give a correlation to 0.015 at worst
_BATCH = 256  # fields that are decoded at once


def loadings(sampler: Sampler, sites: Array, months: Array) -> Array:
    """Regress decoded fields on their patterns, and return (site, pattern + site) coefficients.

    The last columns hold the covariance of each site's residual with the residuals at these
    `sites`. The fields are of these calendar `months`, since the dependence may follow the season.
    """
    recipe = sampler.recipe
    patterns, noises = sampler.inputs
    rng = np.random.default_rng(0)
    draws = max(_DRAWS, 2 * patterns)
    normals = rng.standard_normal((patterns, draws))
    # Exactly orthonormal draws make each coefficient a plain mean of products.
    normals = solve_triangular(np.linalg.cholesky(normals @ normals.T / draws), normals, lower=True)
    moments = np.zeros((len(recipe.points), patterns + len(sites)))
    for batch in np.split(normals.astype(np.float32), range(_BATCH, draws, _BATCH), axis=1):
        noise = rng.standard_normal((noises, batch.shape[1]), np.float32)
        seasons = np.resize(np.unique(months), batch.shape[1])
        fields = sampler.decode(tensor(np.concatenate([batch, noise]), sampler.device), seasons)
        scores = array(as_normal(fields, recipe.scale))
        moments += scores.T @ np.c_[batch.T, scores[:, sites]] / draws
    moments[:, patterns:] -= moments[:, :patterns] @ moments[sites, :patterns].T
    return moments.astype(np.float32)
