"""The law of a day's standardised anomaly: a normal score z, bent to z + b r + c z / r.

With r = √(1 + z²), b skews it and c sets the weight of its tails. Both tails stay Gaussian, with
slopes 1 ± b, so they have no end and go on beyond any record. Importing this does not load torch.
"""

from typing import Any

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import ndtr

from xvae_xr._util import Array

MOST_SKEW, _TAILS = 0.6, (-0.5, 1.0)  # these keep it increasing, with room for a refit's error
_Z, _WEIGHT = hermegauss(80)
_WEIGHT, _R = _WEIGHT / _WEIGHT.sum(), np.hypot(1, _Z)
MEAN_R = float(_WEIGHT @ _R)
_EVEN = _R - MEAN_R
L_SKEWNESS = float(
    np.sqrt(np.pi) * _WEIGHT @ (_R * (6 * ndtr(_Z) ** 2 - 6 * ndtr(_Z) + 1))
)  # per b


def bend(z: Any, skew: Any, tail: Any) -> Any:
    """For arrays and tensors alike. `z` is overwritten."""
    r = z * z
    r += 1
    r **= 0.5
    centre = z / r
    centre *= tail
    r *= skew
    z += r
    z += centre
    return z


def unbend(values: Array, skew: Array, tail: Array) -> Array:
    """The inverse of `bend`, by Newton's steps."""
    z = values - skew
    for _ in range(8):
        r = np.sqrt(1 + z * z)
        z = z - (z + skew * r + tail * z / r - values) / (1 + skew * z / r + tail / (r * r * r))
    return np.asarray(z)


def variance(skew: Array, tail: Array) -> Array:
    """Of the bent score, whose mean is `MEAN_R` × skew."""
    return np.asarray(_odd(tail, 2, 0) + skew**2 * float(_WEIGHT @ _EVEN**2))


def of_moments(skewness: Array, kurtosis: Array) -> tuple[Array, Array]:
    """b for each (season, site) skewness, and the c that gives each site this mean kurtosis."""
    low, high = (np.full(kurtosis.shape, end) for end in _TAILS)
    skew, third, fourth = np.zeros(skewness.shape), _WEIGHT @ _EVEN**3, _WEIGHT @ _EVEN**4
    for _ in range(14):
        tail = (low + high) / 2
        for _ in range(2):
            slope = (3 * _odd(tail, 2, 1) + skew**2 * third) / variance(skew, tail) ** 1.5
            skew = np.clip(skewness / slope, -MOST_SKEW, MOST_SKEW)
        moment = _odd(tail, 4, 0) + 6 * skew**2 * _odd(tail, 2, 2) + skew**4 * fourth
        heavy = (moment / variance(skew, tail) ** 2).mean(axis=0) > kurtosis
        low, high = np.where(heavy, tail, low), np.where(heavy, high, tail)
    return skew, tail


def _odd(tail: Array, power: int, even: int) -> Array:
    """E[(z + c z / r)^power (r − E r)^even], which is a polynomial in c."""
    terms = np.polynomial.polynomial.polypow([1, 1], power)
    means = [_WEIGHT @ (_Z**power * _R**-k * _EVEN**even) for k in range(power + 1)]
    return np.asarray(np.polynomial.polynomial.polyval(tail, terms * means))
