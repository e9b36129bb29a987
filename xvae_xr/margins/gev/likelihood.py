"""The GEV's likelihood and its estimators, at many sites at once.

Location and log scale are linear in the columns of a (step, term) design, the first of which is
ones, and the shape ξ is constant. Values are (site, step), with NaN for gaps. `theta` is
(site, parameter), in the order of `Parameters.of`.
"""

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.margins.laws.gev import SHAPE_RANGE, Parameters, off_zero, shape_of_skewness
from xvae_xr.margins.status import Status

# A Newton step's predicted gain in log-likelihood: below the first a climb stops, and below the
# second it counts as converged even though it could go no further.
_FINISHED_GAIN = 1e-7
_CONVERGED_GAIN = 1e-4
_MOST_STEPS = 150
_MOST_HALVINGS = 40
_ROUGH_STEPS = 3  # in float32, where each is cheaper
_LEAST_ROUGH_SHAPE = 3e-3  # nearer to zero, the derivatives by ξ lose their digits in float32
_RIDGE = 1e-6  # which keeps least squares solvable where a site's gaps hide a term


class GevFit(NamedTuple):
    """The GEV's estimates at each site."""

    theta: Array  # (site, parameter)
    covariance: Array  # (site, parameter, parameter)
    log_likelihood: Array  # (site,)
    status: Array  # (site,)

    def adopt(self, sites: Array, other: "GevFit", chosen: Array) -> None:
        """Copy in the flagged rows of another fit, which is of `sites` alone."""
        for target, source in zip(self, other, strict=True):
            target[sites[chosen]] = source[chosen]


class Likelihood:
    """The GEV log-likelihood of each site's values, with its derivatives.

    A value adds −log σ − (1 + ξ) g − exp(−g), where g = log(1 + ξz) / ξ is its Gumbel score and
    z = (value − μ) / σ.
    """

    def __init__(self, values: Array, design: Array) -> None:
        self.present = np.isfinite(values)
        self.values = values
        self.design = design
        self._complete = self.present.all()

    def take(self, sites: Array) -> "Likelihood":
        """Return the likelihood of some sites, given by increasing numbers."""
        if len(sites) == len(self.values):
            return self
        return Likelihood(self.values[sites], self.design)

    def __call__(self, theta: Array) -> Array:
        """Return each site's log-likelihood, or −inf if a value lies outside the support."""
        with np.errstate(all="ignore"):
            _, scale, shape, score = self._standardise(theta)
            total = self._masked(-np.log(scale) - (1 + shape) * score - np.exp(-score)).sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf)

    def derivatives(self, theta: Array) -> tuple[Array, Array]:
        """Return the (site, parameter) gradient and the observed information, minus the Hessian."""
        z, scale, shape, score = self._standardise(theta)
        # `d_a` is the derivative by a of a step's log-likelihood, and `score_a` that of its score.
        tail = np.exp(-score)
        d_score = tail - 1 - shape
        score_z = 1 / (1 + shape * z)
        z_score_z = z * score_z
        score_xi = (z_score_z - score) / shape
        d_z = d_score * score_z
        d_zz = -(tail + shape * d_score) * score_z * score_z
        d_zxi = -(tail * score_xi + 1 + d_score * z_score_z) * score_z
        d_xixi = -(tail * score_xi + 2) * score_xi - d_score * (z_score_z**2 + 2 * score_xi) / shape
        mixed = d_z + z * d_zz

        def by_term(*derivatives: Array) -> Array:
            """Sum the steps' derivatives by μ, log σ and ξ into those by θ."""
            sums = [self._masked(derivative) @ self.design for derivative in derivatives]
            return np.hstack(sums)[:, : theta.shape[1]]  # ξ has the first term alone

        def by_pair(derivative: Array) -> Array:
            return weighted_gram(self._masked(derivative), self.design)

        cross = by_pair(mixed / scale)
        hessian = np.empty((*theta.shape, theta.shape[1]))
        hessian[:, :-1, :-1] = np.block(
            [[by_pair(d_zz / scale**2), cross], [cross, by_pair(z * mixed)]]
        )
        hessian[:, -1] = hessian[:, :, -1] = -by_term(d_zxi / scale, z * d_zxi, -d_xixi)
        return -by_term(d_z / scale, 1 + z * d_z, score - d_score * score_xi), -hessian

    def gradients(self, theta: Array) -> Array:
        """Return the gradient of each step's log-likelihood, as (site, step, parameter)."""
        z, scale, shape, score = self._standardise(theta)
        d_score = np.exp(-score) - 1 - shape
        d_z = d_score / (1 + shape * z)
        d_xi = (z * d_z - d_score * score) / shape - score
        by_location, by_log_scale, by_shape = (
            self._masked(derivative)[..., None] for derivative in (-d_z / scale, -1 - z * d_z, d_xi)
        )
        return np.dstack([by_location * self.design, by_log_scale * self.design, by_shape])

    def _standardise(self, theta: Array) -> tuple[Array, Array, Array, Array]:
        """Return z, σ, ξ and the Gumbel score g, which is NaN outside the support."""
        constant = self.design.shape[1] == 1  # then one row is broadcast
        law = Parameters.of(theta, self.design[:1] if constant else self.design)
        z = self._masked(law.standardised(self.values))
        # Derivatives need the digits of log1p, which NumPy does not vectorise on most processors.
        excess = law.shape * z
        base = excess + 1
        return z, law.scale, law.shape, (np.log(base) + (excess - (base - 1)) / base) / law.shape

    def _masked(self, values: Array) -> Array:
        """Put zeros at the gaps of a (site, step) array."""
        return values if self._complete else np.where(self.present, values, 0)


def weighted_gram(weights: Array, design: Array) -> Array:
    """Return X'WX as (site, term, term), for (site, step) weights and a (step, term) design X."""
    steps, terms = design.shape
    products = (design[:, :, None] * design[:, None]).reshape(steps, -1)
    return (weights @ products).reshape(-1, terms, terms)


def times(matrices: Array, vectors: Array) -> Array:
    """Multiply each site's matrix by that site's vector."""
    return np.einsum("sij,sj->si", matrices, vectors)


def shortened(step: Array, terms: int, factor: int) -> Array:
    """Shrink each site's step so that no parameter after the location's moves over 1 / `factor`."""
    return step / np.maximum(1, factor * np.abs(step[:, terms:]).max(axis=1, keepdims=True))


def invert(information: Array) -> Array:
    """Invert each site's matrix with its eigenvalues made positive, so Newton steps climb.

    The matrices are first scaled to a unit diagonal. The small constants keep singular or
    overflowed ones finite.
    """
    information = np.nan_to_num(information)
    unit = np.sqrt(np.abs(np.einsum("sii->si", information))) + 1e-150
    units = unit[:, :, None] * unit[:, None]
    scaled = np.clip(information / units, -1e6, 1e6)
    with suppress(np.linalg.LinAlgError):  # near a maximum the eigenvalues are positive already
        if np.einsum("sii->si", np.linalg.cholesky(scaled)).min(initial=1) > 1e-4:
            return np.linalg.inv(scaled) / units
    eigenvalues, vectors = np.linalg.eigh(scaled)
    return (vectors / np.maximum(np.abs(eigenvalues), 1e-10)[:, None]) @ vectors.mT / units


def line_search(
    likelihood: Likelihood, theta: Array, step: Array, floor: Array
) -> tuple[Array, Array]:
    """Halve each site's step until its log-likelihood is above `floor`.

    Return the new θ and log-likelihood. A site where no step succeeds keeps θ and `floor`.
    """
    theta = theta.copy()
    reached = floor.copy()
    pending = np.arange(len(theta))
    for halving in range(_MOST_HALVINGS):
        trial = theta[pending] + step[pending] / 2**halving
        trial[:, -1] = trial[:, -1].clip(*SHAPE_RANGE)
        at_trial = likelihood.take(pending)(trial)
        good = at_trial > floor[pending]
        theta[pending[good]] = trial[good]
        reached[pending[good]] = at_trial[good]
        pending = pending[~good]
        if not len(pending):
            break
    return theta, reached


def maximum_likelihood(likelihood: Likelihood) -> GevFit:
    """Maximise each site's likelihood from an L-moment start, and if in doubt from a second."""
    fit = _climb(likelihood, _approach(likelihood))
    # Heavy tails mislead the L-moments, and an end point can trap the climb.
    failed = fit.status != Status.FITTED
    doubtful = np.flatnonzero(failed | (np.abs(fit.theta[:, -1]) > 0.6))
    if len(doubtful):
        likelihood = likelihood.take(doubtful)
        start = _quantile_fit(likelihood.values, likelihood.design)
        second = _climb(likelihood, _inside_support(start, likelihood))
        higher = second.log_likelihood > fit.log_likelihood[doubtful] + 10 * _FINISHED_GAIN
        fit.adopt(doubtful, second, (second.status == Status.FITTED) & (failed[doubtful] | higher))
    # At the shape's bound, the curvature tells nothing of the error.
    fit.covariance[fit.theta[:, -1] < SHAPE_RANGE[0] + 1e-3] = np.nan
    return fit


@np.errstate(all="ignore")
def _approach(likelihood: Likelihood) -> Array:
    """Return starting values: the L-moment fit, improved by a few Newton steps in float32.

    The steps are kept only where they raise the likelihood and leave |ξ| below a half.
    """
    start = _inside_support(l_moment_fit(likelihood.values, likelihood.design), likelihood)
    rough = Likelihood(likelihood.values.astype(np.float32), likelihood.design.astype(np.float32))
    theta = start.astype(np.float32)
    at_start = rough(theta)
    theta[:, -1] = off_zero(theta[:, -1], _LEAST_ROUGH_SHAPE)
    for _ in range(_ROUGH_STEPS):
        gradient, information = rough.derivatives(theta)
        step = times(invert(information), gradient)
        theta += shortened(step, rough.design.shape[1], 5).astype(np.float32)
        theta[:, -1] = off_zero(theta[:, -1], _LEAST_ROUGH_SHAPE)
    kept = (rough(theta) > at_start) & (np.abs(theta[:, -1]) < 0.5)
    return np.where(kept[:, None], theta, start)


@np.errstate(all="ignore")
def _climb(likelihood: Likelihood, theta: Array) -> GevFit:
    """Maximise each site's likelihood by Newton steps with a line search, overwriting θ."""
    reached = likelihood(theta)
    covariance = np.full((*theta.shape, theta.shape[1]), np.nan)
    gain = np.full(len(theta), np.inf)
    active = np.flatnonzero(np.isfinite(reached))
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        gradient, information = likelihood.take(active).derivatives(theta[active])
        # ξ is held where it is at a bound and the gradient points beyond it.
        shape = theta[active, -1]
        held = np.where(gradient[:, -1] < 0, shape <= SHAPE_RANGE[0], shape >= SHAPE_RANGE[1])
        information[held, -1] = information[held, :, -1] = 0
        information[held, -1, -1] = 1e30
        covariance[active] = invert(information)
        step = times(covariance[active], gradient)
        gain[active] = np.vecdot(step, gradient) / 2
        finished = gain[active] < _FINISHED_GAIN
        active = active[~finished]
        step = shortened(step[~finished], likelihood.design.shape[1], 2)
        before = reached[active]
        theta[active], reached[active] = line_search(
            likelihood.take(active), theta[active], step, before
        )
        active = active[reached[active] > before]
    converged = (gain < _CONVERGED_GAIN) & (theta[:, -1] < SHAPE_RANGE[1])
    status = np.where(converged, Status.FITTED, Status.NOT_CONVERGED)
    return GevFit(theta, covariance, reached, status)


def l_moment_fit(values: Array, design: Array, *, exact: bool = False) -> Array:
    """Estimate θ by L-moments (Hosking 1990), after regressing the mean and spread on the design.

    Unless `exact`, ξ is clipped to the range from which a likelihood fit can start.
    """
    terms = design.shape[1]
    mean, log_spread = np.zeros((2, len(values), terms))
    if terms > 1:
        gram = weighted_gram(np.isfinite(values), design) + _RIDGE * np.eye(terms)

        def least_squares(response: Array) -> Array:
            return np.linalg.solve(gram, (np.nan_to_num(response) @ design)[..., None])[..., 0]

        mean = least_squares(values)
        residuals = values - mean @ design.T
        size = np.abs(residuals)
        log_spread = least_squares(size / np.nanmean(size, axis=1, keepdims=True) - 1).clip(-1, 1)
        values = residuals / np.exp(log_spread @ design.T)
    first, l_scale, skewness = _l_moments(values)
    law = Parameters.with_l_moments(first, l_scale, shape_of_skewness(skewness, exact=exact))
    mean += law.location[:, None] * np.exp(log_spread @ design.T) @ np.linalg.pinv(design).T
    log_spread[:, 0] += np.log(law.scale)
    return np.column_stack([mean, log_spread, law.shape])


def _l_moments(values: Array) -> tuple[Array, Array, Array]:
    """Return each site's mean, L-scale and L-skewness, from probability-weighted moments."""
    ordered = np.nan_to_num(np.sort(values, axis=1))
    count = np.isfinite(values).sum(axis=1)
    rank = np.arange(values.shape[1], dtype=float)
    b0 = ordered.sum(axis=1) / count
    b1 = ordered @ rank / count / (count - 1)
    b2 = ordered @ (rank * (rank - 1)) / count / (count - 1) / (count - 2)
    l_scale = np.maximum(2 * b1 - b0, 1e-12)
    return b0, l_scale, (6 * b2 - 6 * b1 + b0) / l_scale


def _quantile_fit(values: Array, design: Array) -> Array:
    """Estimate a constant GEV from three quantiles, as a start that heavy tails do not upset.

    At the Gumbel scores −d, 0 and d, the upper gap between quantiles is exp(ξd) times the lower.
    """
    distance = 0.75
    low, middle, high = np.nanquantile(values, np.exp(-np.exp([distance, 0, -distance])), axis=1)
    below, above = np.maximum([middle - low, high - middle], 1e-3 * np.nanstd(values, axis=1))
    theta = np.zeros((len(values), 2 * design.shape[1] + 1))
    theta[:, 0] = middle
    theta[:, design.shape[1]] = np.log(np.sqrt(below * above) / distance)
    theta[:, -1] = np.clip(np.log(above / below) / distance, -0.5, 2.0)
    return theta


def _inside_support(theta: Array, likelihood: Likelihood) -> Array:
    """Shrink ξ in place wherever a site has a value beyond an end point, and return θ."""
    z = Parameters.of(theta, likelihood.design).standardised(likelihood.values)
    shape = theta[:, -1]
    furthest = np.where(shape < 0, np.nanmax(z, axis=1), np.nanmin(z, axis=1))
    beyond = shape * furthest <= -1
    # An upper end point is put just past the furthest value, and a lower one well past it.
    shape[beyond] = -np.where(shape < 0, 0.97, 0.8)[beyond] / furthest[beyond]
    return theta
