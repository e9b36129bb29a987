"""Scoring a law by its draws: the log score of whether each site of a pair passes a level."""

import math

import numpy as np
import torch
from scipy.spatial.distance import cdist
from torch import Tensor

from xvae_xr._util import Array
from xvae_xr.dependence.calibrate.copula import STREAM
from xvae_xr.dependence.laws.copula import CopulaSampler
from xvae_xr.dependence.laws.noise import Noise, near
from xvae_xr.dependence.runtime import array, stream
from xvae_xr.dependence.spatial.basis import Basis, Mixture
from xvae_xr.dependence.state import Copula, NoiseLaw
from xvae_xr.dependence.vae.reconstruction import Reconstruction

_LEVELS = np.array([0.2, 0.8, 0.95])
_DRAWS = 4096  # fields that stand for a law, of which ten have two independent sites above 0.95


class Decoder:
    """Draws (field, site) values at some of a zone's sites, with the same noise at every call."""

    def __init__(self, fit: Reconstruction, sites: Array, law: NoiseLaw, seed: int) -> None:
        points = fit.points[sites]
        self._prior = fit.prior
        self._seed = seed
        basis = Basis.at(points, fit.knots, fit.radius, fit.device)
        self._tiles = basis.cover.tiles
        self._mixture = Mixture(basis, fit.prior.alpha)
        self._noise = Noise(near(law, points), self._tiles)

    def of_copula(self, copula: Copula) -> Array:
        """Draw under a copula of the zone's knots."""
        return self._decoded(draw(copula, self._tiles.device, self._seed)[None], copula.extent)

    def of_prior(self, untilted: Array) -> Array:
        """Draw under the paper's prior, with a γ of zero at the marked knots."""
        generator = stream(self._tiles.device, self._seed, STREAM, 3)
        return self._decoded(self._prior.untilted(untilted).draw(_DRAWS, generator), math.inf)

    def _decoded(self, latent: Tensor, extent: float) -> Array:
        noise = self._noise.draw(_DRAWS, stream(latent.device, self._seed, STREAM, 0))
        return array(self._tiles.unpack(self._mixture.log_sum(latent, extent)[0].add_(noise)))


def draw(copula: Copula, device: torch.device, seed: int) -> Tensor:
    """Draw (row, field) values from the same normals for every law."""
    return CopulaSampler(copula, device).draw(_DRAWS, stream(device, seed, STREAM, 2))


def pair_weights(points: Array) -> Array:
    """Weigh each site's kth nearest neighbour by 1/k, so that every scale counts alike."""
    distance = cdist(points, points)
    np.fill_diagonal(distance, -1)
    order = distance.argsort(axis=1, kind="stable").argsort(axis=1)
    return np.where(order > 0, 1 / np.maximum(order, 1), 0)


def pair_counts(ranks: Array) -> Array:
    """Count the steps at which none, one or both of a pair pass: (3, level, site, site)."""
    present = np.isfinite(ranks).astype(np.float32)
    above = (ranks > _LEVELS[:, None, None]).astype(np.float32)
    both = above.mT @ above
    first = above.mT @ present - both
    one = first + first.mT
    return np.array([present.T @ present - one - both, one, both])


def joint_chances(fields: Array) -> Array:
    """Give the chance of each outcome of `pair_counts` in (field, site) draws.

    The outcome in which one site passes is counted for either site, so it has half the chance.
    """
    series = np.ascontiguousarray(fields.T)
    cuts = np.sort(series)[:, (_LEVELS * len(fields)).astype(int)]
    above = (series >= cuts.T[..., None]).astype(np.float32)
    single = above.mean(axis=2)[..., None]
    both = above @ above.mT / len(fields)
    one = (single + single.mT) / 2 - both
    # Half a draw is added, so that no outcome is taken to be impossible.
    chances = np.array([1 - 2 * one - both, one, both]) + 0.5 / len(fields)
    return np.asarray(chances / (1 + 2 / len(fields)))


def log_score(chances: Array, counts: Array) -> float:
    """Sum the log chances of the outcomes, less those that independent sites would give."""
    independent = np.array([_LEVELS**2, _LEVELS * (1 - _LEVELS), (1 - _LEVELS) ** 2])
    return float(np.sum(counts * np.log(chances / independent[..., None, None])))
