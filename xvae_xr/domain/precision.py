"""Comparing values with a threshold, such that a decimal equals itself however it was stored."""

import numpy as np

from xvae_xr._util import Array

_DIGITS = (4, 5, 6)  # float32 always keeps six
_NEAR = 0.03  # of the last digit, within which values lie if they were written as decimals
_UNPACKING = 2 * float(np.finfo(np.float32).eps)  # its relative error
_SAMPLE = 256  # values that are judged


def above(values: Array, limit: Array) -> Array:
    """Mark the values that are above a limit by more than their own precision."""
    return np.asarray(values > limit + _tie_width(values, limit))


def below(values: Array, limit: Array) -> Array:
    """Mark the values that are below a limit by more than their own precision."""
    return np.asarray(values < limit - _tie_width(values, limit))


def _tie_width(values: Array, limit: Array) -> Array | float:
    """Return how far short decimals may lie from a limit that they equal, and 0 for other data.

    Nine packed tenths unpack to 0.90000004. A sum or a change of units leaves such errors too.
    """
    sample = np.asarray(values).flat[:: 1 + np.size(values) // _SAMPLE].astype(float)
    sample = sample[np.isfinite(sample)]
    exponent = int(np.floor(np.log10(np.abs(sample).max(initial=0) or 1)))
    for digits in _DIGITS:
        places = digits - 1 - exponent
        error = float(np.abs(np.round(sample, places) - sample).max(initial=0))
        if error < _NEAR * 10.0**-places:
            return 2 * error + _UNPACKING * np.abs(np.nan_to_num(limit, posinf=0, neginf=0))
    return 0.0
