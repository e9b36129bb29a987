"""Making paths as persistent as the record.

Fields are not linear in their normals, so they forget a little faster than those do. For each lag,
pairs of fields from correlated normals show by how much, and the filters make up for it.
"""

import numpy as np
import torch

from xvae_xr._util import Array
from xvae_xr._util.scores import as_normal
from xvae_xr.dependence.runtime import choose_device, tensor
from xvae_xr.dependence.stage import Dependence
from xvae_xr.dynamics.fit.lags import gap, shifted

_VALUES, _FIELDS = 2**18, (256, 16_384)  # behind each correlation; a few sites need more fields
_LEADING = 64  # EOFs whose draws are made exactly uncorrelated, since they weigh so much
_NEGLIGIBLE = 0.03  # a smaller correlation has next to nothing to lose
_LEAST_SLOPE = 0.25  # bands with less of the variance are not made to answer for all of it


def shifts(
    dependence: Dependence,
    bands: Array,
    correlation: Array,
    coupled: Array,
    months: Array | None,
    wanted: Array,
) -> Array:
    """Find the shift of each lag's (band, lag) correlations that gives sites the `wanted` one.

    `bands` has the band of each normal. The first ones keep their `coupled` correlations, which are
    (lag, season, later normal, normal), for seasons in these calendar `months`.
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
    now, innovations = tensor(draws, device)
    scale, found = dependence.recipe.scale, np.zeros(len(wanted))
    seasons, size = np.arange(count) % coupled.shape[1], coupled.shape[2]
    months = None if months is None or len(months) == 1 else months[seasons]
    first = _standard(dependence.decode(now, months), scale)

    def missing(lag: int, shift: float) -> float:
        own = shifted(correlation[bands, lag], np.array(shift))
        kept = tensor(own[:, None], device)
        normals = torch.addcmul(kept * now, (1 - kept**2).sqrt(), innovations)
        normals[:size] = tensor(_moved(coupled[lag], seasons, draws[:, :size]), device)
        later = dependence.decode(normals, months)
        return float(gap(wanted[lag], np.mean(first * _standard(later, scale), dtype=float)))

    for lag in np.flatnonzero(wanted > _NEGLIGIBLE).tolist():
        # The secant method, since the bands may hold any share of the variance.
        plain = missing(lag, 0.0)
        slope = (plain - missing(lag, plain)) / (plain or 1)
        found[lag] = plain / max(slope, _LEAST_SLOPE)
    return found


def _moved(correlation: Array, seasons: Array, draws: Array) -> Array:
    """Give the normals that have each season's correlation with the first of (2, normal, field)."""
    left, sizes, _ = np.linalg.svd(correlation)
    both = np.concatenate(
        [correlation, left * np.sqrt(1 - sizes.clip(max=1) ** 2)[:, None]], axis=2
    )
    found = np.empty(draws.shape[1:])
    for season, matrix in enumerate(both):
        found[:, seasons == season] = matrix @ np.concatenate(draws[..., seasons == season])
    return found


def _standard(fields: Array, scale: str) -> Array:
    fields = as_normal(fields, scale)
    return np.asarray((fields - fields.mean(axis=0)) / fields.std(axis=0))
