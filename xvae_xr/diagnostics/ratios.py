"""Ratios and means that are NaN, with no warning, where there is nothing to count."""

import numpy as np

from xvae_xr._util import Array


def ratio(numerator: Array, denominator: Array) -> Array:
    """Divide where the denominator is positive."""
    return numerator / np.where(denominator > 0, denominator, np.nan)


def known_mean(values: Array, axis: int | tuple[int, ...] = -1) -> Array:
    """Average the values that are not NaN along an axis, which is kept with a length of one."""
    counts = np.isfinite(values).sum(axis, keepdims=True)
    return ratio(np.nansum(values, axis, keepdims=True), counts)
