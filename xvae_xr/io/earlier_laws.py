"""The daily law that files before version 10 hold. It is read and drawn from, but never fitted."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr, ndtri, ndtri_exp

from xvae_xr._util import Array
from xvae_xr.dependence.state import Scale
from xvae_xr.margins.laws.base import LocationScale

_SHARE = 0.02  # of the days, that lie in the Pareto tail
_THRESHOLD = float(-ndtri(_SHARE))
_MOST_SKEW = 0.85  # below 1, beyond which the transform would no longer rise
# Moments under a standard normal z, with r = √(1 + z²), by Gauss–Hermite quadrature at 80 nodes.
_MEAN_R = 1.3545308072547209  # E r
_CROSS = 0.5648908607094545  # E z² / r
_SQUARE = 0.34432052349777625  # E z² / r²
# Likewise √π times the L-moments of orders 2, 3 and 4 of z, of r and of the ratio z / r.
_L4_OF_Z = 0.12260171954089144
_L3_OF_R = 0.30502038173521817
_L2_OF_RATIO = 0.5987584443318936
_L4_OF_RATIO = -0.028814399275385885


class Skewed:
    """The `Family` that turns a normal score z into z + skew r + tail z / r, with r = √(1 + z²).

    The ratios are the L-skewness and the L-kurtosis. With a `pareto` tail, the rarest scores are
    first stretched to a generalised Pareto law, whose log size and shape are two more ratios.
    """

    name = "skewed normal"
    scale: Scale = "normal"

    def __init__(self, pareto: bool) -> None:
        self.pareto = pareto
        self.shape_names = ("skew", "tail", "pareto_scale", "pareto_shape")[: 2 + 2 * pareto]
        self.l_ratios = np.eye(2, 1 + len(self.shape_names), 1)

    def standard(self, ratios: Sequence[Array]) -> LocationScale:
        """Return the law with mean 0 and spread 1 whose L-moment ratios are nearest to these."""
        kurtosis = np.maximum(ratios[1], 0)
        tail = np.clip((_L4_OF_Z - kurtosis) / (kurtosis * _L2_OF_RATIO - _L4_OF_RATIO), -0.5, 1)
        spread = 1 + tail * _L2_OF_RATIO
        skew = np.clip(ratios[0] * (spread / _L3_OF_R), -_MOST_SKEW, _MOST_SKEW)
        shapes = (skew, tail, *_pareto(ratios[2:]))
        return LocationScale(self, skew * (-_MEAN_R / spread), 1 / spread, shapes)

    def transform(self, scores: Array, shapes: Sequence[Array]) -> Array:
        """Overwrite normal scores with values of location 0 and scale 1."""
        if self.pareto:
            where = scores > _THRESHOLD
            scale, shape = (np.broadcast_to(x, scores.shape)[where] for x in shapes[2:])
            rarity = np.log(_SHARE / ndtr(-scores[where].clip(max=12)))
            scores[where] = _THRESHOLD + scale * np.expm1(shape * rarity) / shape
        r = np.sqrt(1 + scores * scores)
        scores += shapes[0] * r + shapes[1] * scores / r
        return scores

    def inverse(self, values: Array, shapes: Sequence[Array]) -> Array:
        """Return the normal scores of values of location 0 and scale 1, by Newton's method."""
        skew, tail = shapes[:2]
        z = values - skew
        for _ in range(8):
            r = np.sqrt(1 + z * z)
            z = z - (z + skew * r + tail * z / r - values) / (1 + skew * z / r + tail / (r * r * r))
        if self.pareto:
            where = z > _THRESHOLD
            scale, shape = (np.broadcast_to(x, z.shape)[where] for x in shapes[2:])
            rarity = np.log(np.maximum(1 + shape * (z[where] - _THRESHOLD) / scale, 1e-6)) / shape
            z[where] = -ndtri_exp(np.log(_SHARE) - rarity)
        return z


@dataclass(frozen=True)
class DailyLaw:
    """Each site's `Skewed` law of its anomalies, tabulated as (24th of the year, site)."""

    mean: Array
    spread: Array
    skew: Array
    tail: Array  # (site,)
    pareto: Array | None  # the mean and then the root of the posterior of its two ratios

    def take(self, sites: Array) -> "DailyLaw":
        """Return the laws of these sites."""
        names = ("mean", "spread", "skew", "tail")
        return replace(self, **{name: getattr(self, name)[..., sites] for name in names})

    def at(self, phase: Array) -> LocationScale:
        """Interpolate the (day, site) law linearly at each `phase`, a share of the year."""
        place = phase * len(self.mean) - 0.5
        before = np.floor(place).astype(int)
        share = (place % 1).astype(np.float32)[:, None]
        mean, spread, skew = (
            x[before] * (1 - share) + x[(before + 1) % len(x)] * share
            for x in (self.mean, self.spread, self.skew)
        )
        # The transform's variance is that of z + tail z / r plus that of skew r, and E r² = 2.
        variance = 1 + 2 * _CROSS * self.tail + _SQUARE * self.tail**2 + skew**2 * (2 - _MEAN_R**2)
        width = spread / np.sqrt(variance).astype(np.float32)
        ratios = [] if self.pareto is None else list(self.pareto[0])
        tails = (np.broadcast_to(x, (1, len(self.tail))) for x in _pareto(ratios))
        shapes = (skew, self.tail[None], *tails)
        return LocationScale(Skewed(bool(ratios)), mean - width * skew * _MEAN_R, width, shapes)


def _pareto(ratios: Sequence[Array]) -> tuple[Array, ...]:
    """Turn the two ratios of a Pareto tail into its scale and shape, or return () for no tail."""
    if not ratios:
        return ()
    shape = np.copysign(np.abs(ratios[1]).clip(1e-3, 0.495), ratios[1])
    scale = np.exp(ratios[0]) * (1 - shape) ** 2 / (2 - shape)
    return scale.astype(np.float32), shape.astype(np.float32)
