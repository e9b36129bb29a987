"""The law of a day's standardised anomaly: a normal score z, skewed to z + b r + c z / r.

With r = √(1 + z²), b skews it and c sets the weight of its tails. Both tails stay Gaussian, with
slopes 1 ± b; `pareto` gives the upper one its own shape.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import eval_sh_legendre, ndtr

from xvae_xr._util import Array

_SKEWS, _TAILS = (-0.85, 0.85), (-0.5, 1.0)  # within these the transform is increasing
MOST_SKEW = 0.6  # that ordinary moments can tell
_Z, _WEIGHT = hermegauss(80)
_WEIGHT, _R = _WEIGHT / _WEIGHT.sum(), np.hypot(1, _Z)
MEAN_R = float(_WEIGHT @ _R)
_EVEN = _R - MEAN_R
# √π times the L-moments 2, 3 and 4 of z, of r and of z / r.
_OF_Z, _OF_R, _OF_RATIO = (
    [float(np.pi**0.5 * _WEIGHT @ (x * eval_sh_legendre(k, ndtr(_Z)))) for k in (1, 2, 3)]
    for x in (_Z, _R, _Z / _R)
)


def transform(z: Array, skew: Array, tail: Array) -> Array:
    """Skew the scores `z` in place."""
    r = z * z
    r += 1
    np.sqrt(r, out=r)
    centre = z / r
    centre *= tail
    r *= skew
    z += r
    z += centre
    return z


def inverse(values: Array, skew: Array, tail: Array) -> Array:
    """Undo `transform`, by Newton's steps."""
    z = values - skew
    for _ in range(8):
        r = np.sqrt(1 + z * z)
        z = z - (z + skew * r + tail * z / r - values) / (1 + skew * z / r + tail / (r * r * r))
    return np.asarray(z)


def variance(skew: Array, tail: Array) -> Array:
    """Give the variance of the skewed score, whose mean is `MEAN_R` × skew."""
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


def of_l_moments(skewness: Array, kurtosis: Array) -> tuple[Array, Array, Array]:
    """Find the b and c that have these L-moment ratios, and √π times their L-scale."""
    kurtosis = np.maximum(kurtosis, 0)  # beyond the reach of c, and short of the next line's pole
    tail = np.clip((_OF_Z[2] - kurtosis) / (kurtosis * _OF_RATIO[0] - _OF_RATIO[2]), *_TAILS)
    size = 1 + tail * _OF_RATIO[0]
    skew = skewness * (size / _OF_R[1])
    return skew.clip(*_SKEWS, out=skew), tail, size


def _odd(tail: Array, power: int, even: int) -> Array:
    """E[(z + c z / r)^power (r − E r)^even], which is a polynomial in c."""
    terms = np.polynomial.polynomial.polypow([1, 1], power)
    means = [_WEIGHT @ (_Z**power * _R**-k * _EVEN**even) for k in range(power + 1)]
    return np.asarray(np.polynomial.polynomial.polyval(tail, terms * means))
