"""The generalised extreme value law, and its fit at many sites at once.

Location and log scale are linear in the columns of a design matrix, the first of which
is ones; the shape ξ is constant. A site's parameters are one vector: the location's
coefficients, the log scale's, then ξ.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np
from scipy.special import gamma

from xvae_xr._util import Array

SHAPE_RANGE = (-0.99, 4.0)  # below −1 the likelihood has no maximum
SCORE_RANGE = (-3.5, 20.0)  # for values at or beyond an end point
_LEAST_SHAPE = 1e-5  # ξ is kept this far from 0, where the derivatives would lose all digits
_EVERY_SHAPE = 1 - np.geomspace(21, 1e-6, 40_000)  # for an L-skewness within 2e-6 of ±1
_STARTING_SHAPES = np.linspace(SHAPE_RANGE[0], 0.98, 4000)  # neither holds a zero
_TOLERANCE = 1e-7  # of the log-likelihood
_STEPS = 150
_ROUGH_STEPS = 3


class Parameters(NamedTuple):
    """Location and scale as (site, step), and shape as (site, 1)."""

    location: Array
    scale: Array
    shape: Array

    @classmethod
    def of(cls, theta: Array, design: Array) -> "Parameters":
        """From (site, parameter) vectors and a (step, term) design."""
        terms = design.shape[1]
        shape = np.where(np.abs(theta[:, -1:]) < _LEAST_SHAPE, _LEAST_SHAPE, theta[:, -1:])
        return cls(theta[:, :terms] @ design.T, np.exp(theta[:, terms:-1] @ design.T), shape)

    def score(self, values: Array) -> Array:
        """Gumbel scores −log(−log F), held within `SCORE_RANGE`."""
        inner = np.maximum(self.shape * (values - self.location) / self.scale, -1 + 1e-15)
        return np.asarray(np.clip(np.log1p(inner) / self.shape, *SCORE_RANGE))

    def outside(self, values: Array) -> Array:
        """Whether values lie beyond an end point."""
        return np.asarray(self.shape * (values - self.location) / self.scale <= -1)

    def value(self, score: Array | float) -> Array:
        """The inverse of `score`."""
        return np.asarray(self.location + self.scale * np.expm1(self.shape * score) / self.shape)


class Likelihood:
    """The log-likelihood of (site, step) values, with NaN for gaps."""

    def __init__(self, values: Array, design: Array) -> None:
        self.present = np.isfinite(values)
        self.complete = bool(self.present.all())
        self.values = values
        self.design = design
        self._rows = design[:1] if design.shape[1] == 1 else design  # constants broadcast
        self._outer = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)

    def take(self, sites: Array) -> "Likelihood":
        """The likelihood of these sites alone."""
        return (
            self if len(sites) == len(self.values) else Likelihood(self.values[sites], self.design)
        )

    def __call__(self, theta: Array) -> Array:
        """(site,), −inf if any value lies outside the support."""
        with np.errstate(all="ignore"):
            _, scale, shape, score = self._standardise(theta)
            total = self._masked(-np.log(scale) - (1 + shape) * score - np.exp(-score)).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """The gradient (site, parameter) and the observed information, minus the Hessian."""
        z, scale, shape, score = self._standardise(theta)
        tail = np.exp(-score)
        by_score = tail - 1 - shape
        slope = 1 / (1 + shape * z)
        z_slope = z * slope
        score_xi = (z_slope - score) / shape
        d_z = by_score * slope
        d_zz = -(tail + shape * by_score) * slope * slope
        d_zxi = -(tail * score_xi + 1 + by_score * z_slope) * slope
        d_xixi = -(tail * score_xi + 2) * score_xi - by_score * (z_slope**2 + 2 * score_xi) / shape
        mixed = d_z + z * d_zz
        design = self.design
        terms = self.design.shape[1]

        def total(values: Array, weights: Array) -> Array:
            return np.asarray(self._masked(values) @ weights)

        def block(values: Array) -> Array:
            return total(values, self._outer).reshape(-1, terms, terms)

        gradient = np.hstack(
            [
                -total(d_z / scale, design),
                -total(1 + z * d_z, design),
                total(by_score * score_xi - score, design[:, :1]),
            ]
        )
        cross = block(mixed / scale)
        side = -np.hstack([total(d_zxi / scale, design), total(z * d_zxi, design)])
        hessian = np.empty((len(theta), 2 * terms + 1, 2 * terms + 1))
        hessian[:, :-1, :-1] = np.block(
            [[block(d_zz / scale**2), cross], [cross, block(z * mixed)]]
        )
        hessian[:, -1, :-1] = hessian[:, :-1, -1] = side
        hessian[:, -1, -1] = total(d_xixi, design[:, 0])
        return gradient, -hessian

    def gradients(self, theta: Array) -> Array:
        """Each step's gradient: (site, step, parameter)."""
        z, scale, shape, score = self._standardise(theta)
        by_score = np.exp(-score) - 1 - shape
        d_z = by_score / (1 + shape * z)
        score_xi = (z / (1 + shape * z) - score) / shape
        parts = -d_z / scale, -1 - z * d_z, by_score * score_xi - score
        columns = self.design, self.design, 1
        return np.concatenate(
            [self._masked(x)[..., None] * y for x, y in zip(parts, columns, strict=True)], axis=2
        )

    def _standardise(self, theta: Array) -> tuple[Array, Array, Array, Array]:
        location, scale, shape = Parameters.of(theta, self._rows)
        z = self._masked((self.values - location) / scale)
        # This is log1p, of which NumPy has no vectorised form on most processors.
        excess = shape * z
        base = excess + 1
        return z, scale, shape, (np.log(base) + (excess - (base - 1)) / base) / shape

    def _masked(self, values: Array) -> Array:
        return values if self.complete else np.where(self.present, values, 0.0)


def invert(information: Array) -> Array:
    """Inverses with eigenvalues made positive, so that a Newton step always climbs."""
    information = np.nan_to_num(information, nan=0.0, posinf=1e300, neginf=-1e300)
    unit = np.sqrt(np.abs(np.einsum("sii->si", information))) + 1e-150
    units = unit[:, :, None] * unit[:, None, :]
    scaled = np.clip(information / units, -1e6, 1e6)
    with suppress(np.linalg.LinAlgError):  # near a maximum they are all positive already
        if np.einsum("sii->si", np.linalg.cholesky(scaled)).min(initial=1) > 1e-4:
            return np.asarray(np.linalg.inv(scaled) / units)
    values, vectors = np.linalg.eigh(scaled)
    inverse = (vectors / np.maximum(np.abs(values), 1e-10)[:, None, :]) @ vectors.transpose(0, 2, 1)
    return np.asarray(inverse / units)


def newton_inverse(theta: Array, gradient: Array, information: Array) -> Array:
    """`invert`, with ξ held where it is at a bound and the gradient points beyond it."""
    held = ((theta[:, -1] <= SHAPE_RANGE[0]) & (gradient[:, -1] < 0)) | (
        (theta[:, -1] >= SHAPE_RANGE[1]) & (gradient[:, -1] > 0)
    )
    information = information.copy()
    information[held, -1, :] = information[held, :, -1] = 0
    information[held, -1, -1] = 1e30
    return invert(information)


def advance(
    likelihood: Likelihood, theta: Array, step: Array, floor: Array
) -> tuple[Array, Array, Array]:
    """Halve each step until the log-likelihood is above `floor`: θ, its value, and success."""
    result = theta.copy()
    value = floor.copy()
    pending = np.arange(len(theta))
    for halving in range(40):
        trial = theta[pending] + step[pending] / 2**halving
        trial[:, -1] = np.clip(trial[:, -1], *SHAPE_RANGE)
        found = likelihood.take(pending)(trial)
        good = found > floor[pending]
        result[pending[good]] = trial[good]
        value[pending[good]] = found[good]
        pending = pending[~good]
        if not len(pending):
            break
    return result, value, ~np.isin(np.arange(len(theta)), pending)


def approach(rough: Likelihood, start: Array) -> Array:
    """A few plain Newton steps in float32, kept where they end higher and with a moderate ξ."""
    theta = start.astype(np.float32)
    terms = rough.design.shape[1]
    with np.errstate(all="ignore"):
        for _ in range(_ROUGH_STEPS):
            gradient, information = (x.astype(float) for x in rough.derivatives(_off_zero(theta)))
            step = np.einsum("sij,sj->si", invert(information), gradient)
            step /= np.maximum(1, 5 * np.abs(step[:, terms:]).max(axis=1, keepdims=True))
            theta += step.astype(np.float32)
        higher = rough(_off_zero(theta)) > rough(start.astype(np.float32))
    return np.where((higher & (np.abs(theta[:, -1]) < 0.5))[:, None], theta, start)


def _off_zero(theta: Array) -> Array:
    """In place, with ξ where its derivatives keep some digits in float32."""
    theta[:, -1] = np.copysign(np.maximum(np.abs(theta[:, -1]), 3e-3), theta[:, -1])
    return theta


def maximise(likelihood: Likelihood, start: Array) -> tuple[Array, Array, Array, Array]:
    """Climb by safeguarded Newton steps.

    Give θ, its covariance, its log-likelihood, and whether each site converged.
    """
    theta = start.copy()
    value = likelihood(start)
    covariance = np.full((*theta.shape, theta.shape[1]), np.nan)
    converged = np.zeros(len(theta), bool)
    active = np.flatnonzero(np.isfinite(value))
    terms = likelihood.design.shape[1]
    for _ in range(_STEPS):
        if not len(active):
            break
        with np.errstate(all="ignore"):
            gradient, information = likelihood.take(active).derivatives(theta[active])
            inverse = newton_inverse(theta[active], gradient, information)
            step = np.einsum("sij,sj->si", inverse, gradient)
            gain = np.sum(step * gradient, axis=1) / 2
        done = gain < _TOLERANCE
        covariance[active] = inverse
        converged[active] = gain < 1e3 * _TOLERANCE
        active = active[~done]
        step = step[~done]
        step /= np.maximum(1, 2 * np.abs(step[:, terms:]).max(axis=1, keepdims=True))
        theta[active], value[active], moved = advance(
            likelihood.take(active), theta[active], step, value[active]
        )
        active = active[moved]
    return theta, covariance, value, converged & (theta[:, -1] < SHAPE_RANGE[1])


def l_moments(values: Array) -> tuple[Array, Array, Array]:
    """The mean, L-scale and L-skewness of (site, step) values with gaps."""
    ordered = np.nan_to_num(np.sort(values, axis=1))
    count = np.isfinite(values).sum(axis=1)
    rank = np.arange(values.shape[1], dtype=values.dtype)
    b0 = ordered.sum(axis=1) / count
    b1 = ordered @ rank / (count * (count - 1))
    b2 = ordered @ (rank * (rank - 1)) / (count * (count - 1.0) * (count - 2))
    scale = np.maximum(2 * b1 - b0, 1e-12)
    return b0, scale, (6 * b2 - 6 * b1 + b0) / scale


def shape_of_skewness(skew: Array, shapes: Array = _STARTING_SHAPES) -> Array:
    """The ξ that has this L-skewness, within the range of `shapes`."""
    shape = np.interp(skew, 2 * (3**shapes - 1) / (2**shapes - 1) - 3, shapes)
    return np.where(np.abs(shape) < _LEAST_SHAPE, _LEAST_SHAPE, shape)


def l_moment_fit(values: Array, design: Array, *, exact: bool = False) -> Array:
    """Hosking's L-moment estimates, once the design is taken out of the mean and the spread.

    Unless `exact`, ξ stays within the range in which the likelihood can start.
    """
    present = np.isfinite(values)
    terms = design.shape[1]
    mean, log_spread = np.zeros((2, len(values), terms))
    if terms > 1:
        mean = _least_squares(values, present, design)
        size = np.abs(values - mean @ design.T)
        log_spread = _least_squares(
            size / np.nanmean(size, axis=1, keepdims=True) - 1, present, design
        )
        log_spread = np.clip(log_spread, -1, 1)
        values = (values - mean @ design.T) / np.exp(log_spread @ design.T)
    b0, scale, skew = l_moments(values)
    shape = shape_of_skewness(skew, _EVERY_SHAPE if exact else _STARTING_SHAPES)
    scale = scale * shape / ((2**shape - 1) * gamma(1 - shape))
    location = b0 - scale * (gamma(1 - shape) - 1) / shape
    shift = location[:, None] * np.exp(log_spread @ design.T) @ np.linalg.pinv(design).T
    log_spread[:, 0] += np.log(scale)
    return np.column_stack([mean + shift, log_spread, shape])


def quantile_fit(values: Array, design: Array) -> Array:
    """Constant parameters through three quantiles: a start that heavy tails do not upset."""
    low, middle, high = np.nanquantile(values, np.exp(-np.exp([0.75, 0.0, -0.75])), axis=1)
    least = 1e-3 * np.nanstd(values, axis=1)
    below = np.maximum(middle - low, least)
    above = np.maximum(high - middle, least)
    theta = np.zeros((len(values), 2 * design.shape[1] + 1))
    theta[:, 0] = middle
    theta[:, design.shape[1]] = np.log(np.sqrt(below * above) / 0.75)
    theta[:, -1] = np.clip(np.log(above / below) / 0.75, -0.5, 2.0)
    return theta


def inside_support(theta: Array, values: Array, design: Array) -> Array:
    """Shrink ξ where needed, so that every value lies inside the support."""
    location, scale, _ = Parameters.of(theta, design)
    z = (values - location) / scale
    low = -1 / np.maximum(np.nanmax(z, axis=1), 1e-9)
    high = -1 / np.minimum(np.nanmin(z, axis=1), -1e-9)
    shape = theta[:, -1]
    shape = np.where(shape <= low, 0.97 * low, np.where(shape >= high, 0.8 * high, shape))
    return np.column_stack([theta[:, :-1], shape])


def _least_squares(values: Array, present: Array, design: Array) -> Array:
    terms = design.shape[1]
    outer = (design[:, :, None] * design[:, None, :]).reshape(len(design), -1)
    gram = (present @ outer).reshape(-1, terms, terms) + 1e-6 * np.eye(terms)
    return np.asarray(np.linalg.solve(gram, (np.nan_to_num(values) @ design)[..., None])[..., 0])
