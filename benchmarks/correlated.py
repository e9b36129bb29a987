"""Autocorrelated noise, for the coverage of intervals."""

import numpy as np
from scipy.signal import lfilter

from xvae_xr._util import Array


def red_noise(rng: np.random.Generator, lag_one: float, *shape: int) -> Array:
    """Standard normal series along the first axis."""
    white = rng.standard_normal(shape)
    white[1:] *= np.sqrt(1 - lag_one**2)
    return lfilter([1], [1, -lag_one], white, axis=0)
