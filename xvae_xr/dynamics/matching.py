"""Making paths as persistent as the record.

Fields are not linear in their normals, so they forget a little faster than those do. For each lag,
pairs of fields from correlated normals show by how much, and the filters make up for it.
"""

import numpy as np
import torch

from xvae_xr._util import Array
from xvae_xr.dependence.runtime import choose_device, tensor
from xvae_xr.dependence.stage import Dependence
from xvae_xr.dynamics.lags import gap, shifted

_VALUES, _FIELDS = 2**18, (256, 16_384)  # behind each correlation; a few sites need more fields
_LEADING = 64  # EOFs whose draws are made exactly uncorrelated, since they weigh so much
# A second round takes up the curvature, and a smaller correlation has next to nothing to lose.
_ROUNDS, _NEGLIGIBLE = 2, 0.03


def shifts(
    dependence: Dependence, runs: tuple[list[int], list[int]], correlation: Array, wanted: Array
) -> Array:
    """Find the shift of each lag's (band, lag) correlations that gives sites the `wanted` one.

    `runs` has the band and the size of each run of the normals.
    """
    rows, count = (
        sum(dependence.inputs),
        int(np.clip(_VALUES // len(dependence.recipe.points), *_FIELDS)),
    )
    draws, lead = np.random.default_rng(0).standard_normal((2, rows, count)), min(_LEADING, rows)
    square = np.linalg.qr(draws[:, :lead].reshape(-1, count).T)[0].T * np.sqrt(count)
    draws[:, :lead], device = (
        square.reshape(2, lead, count),
        choose_device(dependence.recipe.device),
    )
    (now, innovations), (bands, sizes) = tensor(draws, device), runs
    first, found = _standard(dependence.decode(now)), np.zeros(len(wanted))
    for lag in np.flatnonzero(wanted > _NEGLIGIBLE):
        for _ in range(_ROUNDS):
            own = shifted(correlation[bands, lag], found[lag])
            kept = tensor(np.repeat(own, sizes)[:, None], device)
            later = dependence.decode(torch.addcmul(kept * now, (1 - kept**2).sqrt(), innovations))
            found[lag] += gap(wanted[lag], np.mean(first * _standard(later), dtype=float))
    return found


def _standard(fields: Array) -> Array:
    return np.asarray((fields - fields.mean(axis=0)) / fields.std(axis=0))
