"""The skill of an ensemble, whose members run along the first axis, against observations."""

import numpy as np

from xvae_xr._util import Array


def crps(ensemble: Array, observed: Array) -> Array:
    """Return the continuous ranked probability score of the members' empirical distribution.

    It is E|X − y| − ½ E|X − X′| (Gneiting and Raftery 2007), and lower is better.
    """
    count = len(ensemble)
    weights = (2 * np.arange(count) - count + 1) / count**2
    spread = np.tensordot(weights, np.sort(ensemble, axis=0), axes=1)
    return np.abs(ensemble - observed).mean(axis=0) - spread


def tail_weighted_crps(ensemble: Array, observed: Array, threshold: Array) -> Array:
    """Return ∫ (F(z) − 1{y ≤ z})² dz over z above the `threshold` (Gneiting and Ranjan 2011)."""
    return crps(np.maximum(ensemble, threshold), np.maximum(observed, threshold))


def squared_error(ensemble: Array, observed: Array) -> Array:
    """Return the squared error of the ensemble mean."""
    return (ensemble.mean(axis=0) - observed) ** 2
