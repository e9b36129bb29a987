"""The linear part of the dependence stage, which tells how one site's value bears on the others."""

import numpy as np
from scipy.linalg import solve_triangular

from xvae_xr._util import Array
from xvae_xr._util.scores import as_normal
from xvae_xr.dependence.runtime import choose_device, tensor
from xvae_xr.dependence.sample.sampler import Sampler

_DRAWS, _BATCH = 4096, 256  # fields in all, which give a correlation to 0.015 at worst, and at once


def loadings(dependence: Sampler, sites: Array, months: Array) -> Array:
    """Regress decoded fields on their patterns, and give (site, pattern + site) coefficients.

    The last columns hold the covariance of what the patterns leave with that at these `sites`.
    The fields are of these calendar `months`, since the dependence may follow the season.
    """
    recipe = dependence.recipe
    count, others = dependence.inputs
    rng = np.random.default_rng(0)
    device = choose_device(recipe.device)
    normals = rng.standard_normal((count, max(_DRAWS, 2 * count)))
    total = normals.shape[1]
    normals = solve_triangular(np.linalg.cholesky(normals @ normals.T / total), normals, lower=True)
    found = np.zeros((len(recipe.points), count + len(sites)))
    for own in np.split(normals.astype(np.float32), range(_BATCH, total, _BATCH), axis=1):
        noise = rng.standard_normal((others, own.shape[1]), np.float32)
        seasons = np.resize(np.unique(months), own.shape[1])
        fields = dependence.decode(tensor(np.concatenate([own, noise]), device), seasons)
        scores = as_normal(fields, recipe.scale).astype(np.float32)
        found += scores.T @ np.c_[own.T, scores[:, sites]] / total
    found[:, count:] -= found[:, :count] @ found[sites, :count].T
    return found.astype(np.float32)
