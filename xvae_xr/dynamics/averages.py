"""Sums of a series' past that decay, of which the last two may also turn with the year.

Those two are the real and imaginary parts of one complex sum. They let an anomaly come back in its
season, as it does from below the summer's mixed layer (Alexander and Deser 1995).
"""

import numpy as np
from scipy.signal import lfilter

from xvae_xr._util import Array


def decays_of(lengths: Array) -> Array:
    """Give what a step keeps of sums with these time scales, where 0 is the last value alone."""
    return np.asarray(np.exp(-1 / np.maximum(lengths, 1e-9)))


def recursion(decays: Array, turn: float) -> tuple[Array, Array]:
    """Give the matrix that moves the sums on by a step, and what they each add of the series."""
    kept = np.diag(decays)
    entry = np.ones(len(decays))
    if turn:
        cos = np.cos(turn)
        sin = np.sin(turn)
        kept[-2:, -2:] = decays[-1] * np.array([[cos, -sin], [sin, cos]])
        entry[-1] = 0
    return kept, entry


def averages(series: Array, decays: Array, turn: float) -> Array:
    """Give the (step, run, average × series) means before each step, passing over short gaps."""
    missing = np.isnan(series)
    known = np.nan_to_num(series)
    found = []
    for number, decay in enumerate(decays):
        part = number - len(decays) + 2 if turn else -1
        pole = decay * np.exp(1j * turn) if part >= 0 else decay
        total = lfilter([0, 1 - decay], [1, -pole], known, axis=0)
        lost = lfilter([0, 1 - decay], [1, -decay], missing, axis=0)
        found.append((total.imag if part == 1 else total.real) / np.maximum(1 - lost, 0.5))
    return np.concatenate(found, axis=2)
