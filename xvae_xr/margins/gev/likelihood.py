"""The GEV's likelihood and its estimators, at many sites at once.

Location and log scale are linear in the columns of a (step, term) design, the first of which is
ones, and the shape ξ is constant. Values are (site, step), with NaN for gaps. `theta` is
(site, parameter), in the order of `Parameters.of`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import binom

from xvae_xr._util import Array
from xvae_xr.margins.laws.gev import SHAPE_RANGE, Parameters, off_zero, shape_of_skewness
from xvae_xr.margins.status import Status

# A Newton step's predicted gain in log-likelihood: below the first a climb stops, and below the
# second it counts as converged even though it could go no further.
_FINISHED_GAIN = 1e-7
_CONVERGED_GAIN = 1e-4
_MOST_STEPS = 150
_MOST_HALVINGS = 40
_ROUGH_STEPS = 6  # at most, in float32, where each is cheaper
_ROUGH_GAIN = 1e-3  # below which a step is the last of those
_LEAST_ROUGH_SHAPE = 3e-3  # nearer to zero, the derivatives by ξ lose their digits in float32
_MOST_REACH = 0.9  # of a value at the start, as a share of the way from μ to an end point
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
        self.rows = design if design.shape[1] > 1 else design[:1]  # a constant law needs only one
        self._complete = self.present.all()
        # The sums of the design's columns over each site's steps.
        self._totals = design.sum(axis=0) if self._complete else self.present @ design

    def take(self, sites: Array) -> "Likelihood":
        """Return the likelihood of some sites, given by increasing numbers."""
        if len(sites) == len(self.values):
            return self
        return Likelihood(self.values[sites], self.design)

    def __call__(self, theta: Array) -> Array:
        """Return each site's log-likelihood, or −inf if a value lies outside the support."""
        return self._evaluate(theta)[0]

    def derivatives(self, theta: Array) -> tuple[Array, Array, Array]:
        """Return the gradient, the information (minus the Hessian) and the log-likelihood."""
        total, law, base, score, tail = self._evaluate(theta)
        by_location, by_scale, by_shape = self._slopes(law, base, score)
        design = self.design
        # `d_a` is the derivative by a of a step's log-likelihood, and `by_a` that of its score.
        d_score = tail - (1 + law.shape)
        d_scale = d_score * by_scale
        through_shape = np.vecdot(d_score, by_shape)
        gradient = np.c_[
            (d_score * by_location) @ design,
            d_scale @ design - self._totals,
            through_shape - score.sum(axis=1),
        ]

        # Each second derivative that involves μ or log σ is a factor times `by_location` or
        # `by_scale`. The factor depends on the other parameter alone.
        of_location = (tail - law.shape) * (1 + law.shape)
        of_scale = of_location * by_scale + d_score
        bend = tail * by_shape + 1
        of_shape = bend - d_scale
        location, cross, scale = (
            weighted_gram(weights, design)
            for weights in (
                of_location * by_location**2,
                of_scale * by_location,
                of_scale * by_scale,
            )
        )
        information = np.empty((*theta.shape, theta.shape[1]), theta.dtype)
        information[:, :-1, :-1] = np.hstack(
            [np.dstack([location, cross]), np.dstack([cross, scale])]
        )
        information[:, -1] = information[:, :, -1] = np.c_[
            (of_shape * by_location) @ design,
            (of_shape * by_scale) @ design,
            np.vecdot(bend + 1, by_shape)
            + (np.vecdot(d_scale, by_scale) + 2 * through_shape) / law.shape[:, 0],
        ]
        return gradient, information, total

    def gradients(self, theta: Array) -> Array:
        """Return the gradient of each step's log-likelihood, as (site, step, parameter)."""
        _, law, base, score, tail = self._evaluate(theta)
        by_location, by_scale, by_shape = self._slopes(law, base, score)
        d_score = tail - (1 + law.shape)
        d_location = (d_score * by_location)[:, None] * self.design.T
        d_scale = (d_score * by_scale - self.present)[:, None] * self.design.T
        return np.hstack([d_location, d_scale, (d_score * by_shape - score)[:, None]]).mT

    @np.errstate(all="ignore")
    def _evaluate(self, theta: Array) -> tuple[Array, Parameters, Array, Array, Array]:
        """Return the log-likelihood and the law, then each step's 1 + ξz, score g and exp(−g)."""
        law = Parameters.of(theta, self.rows)
        base = self._masked(self.values - law.location)
        base *= law.shape / law.scale
        base += 1
        score = np.log(base)
        score /= law.shape
        tail = self._masked(np.exp(-score))
        log_scales = np.vecdot(theta[:, self.design.shape[1] : -1], self._totals)
        total = -log_scales - (1 + law.shape[:, 0]) * score.sum(axis=1) - tail.sum(axis=1)
        return np.where(np.isfinite(total), total, -np.inf), law, base, score, tail

    def _slopes(self, law: Parameters, base: Array, score: Array) -> tuple[Array, Array, Array]:
        """Return the derivatives of each step's score by μ, by log σ and by ξ."""
        inverse = 1 / base
        by_scale = (inverse - 1) / law.shape
        return self._masked(inverse / -law.scale), by_scale, (by_scale + score) / -law.shape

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
    limits = np.finfo(information.dtype)
    least = np.sqrt(limits.eps)
    unit = np.sqrt(np.abs(np.einsum("sii->si", information)) + limits.tiny)
    units = unit[:, :, None] * unit[:, None]
    scaled = np.clip(information / units, -1e6, 1e6)
    # The sweep operator inverts all sites' matrices at once, and its pivots tell which of them are
    # positive definite. Only the others need their eigenvalues, which take ten times as long.
    swept = scaled.T.copy()
    definite = np.ones(len(scaled), bool)
    for k, row in enumerate(swept):
        definite &= row[k] > least
        reciprocal = 1 / np.where(definite, row[k], np.inf)
        factors = row * reciprocal
        swept -= row[:, None] * factors
        swept[k] = swept[:, k] = factors
        swept[k, k] = -reciprocal
    inverse = -swept.T
    eigenvalues, vectors = np.linalg.eigh(scaled[~definite])
    inverse[~definite] = (vectors / np.abs(eigenvalues).clip(least / 100)[:, None]) @ vectors.mT
    return inverse / units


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
    """Maximise each site's likelihood from a rough estimate, and if in doubt from other starts."""
    fit = _climb(likelihood, _approach(likelihood))
    # Rough steps can stray, heavy tails mislead the L-moments, and an end point can trap the climb.
    for estimator in (l_moment_fit, _quantile_fit):
        failed = fit.status != Status.FITTED
        if len(doubtful := np.flatnonzero(failed | (np.abs(fit.theta[:, -1]) > 0.6))):
            part = likelihood.take(doubtful)
            other = _climb(part, _start(part, estimator))
            higher = other.log_likelihood > fit.log_likelihood[doubtful] + 10 * _FINISHED_GAIN
            better = (other.status == Status.FITTED) & (failed[doubtful] | higher)
            fit.adopt(doubtful, other, better)
    # At the shape's bound, the curvature tells nothing of the error.
    fit.covariance[fit.theta[:, -1] < SHAPE_RANGE[0] + 1e-3] = np.nan
    return fit


@np.errstate(all="ignore")
def _approach(likelihood: Likelihood) -> Array:
    """Estimate θ roughly, by a few Newton steps in float32 from the L-moment fit."""
    rough = Likelihood(likelihood.values.astype(np.float32), likelihood.design.astype(np.float32))
    theta = _start(rough, l_moment_fit)
    active = np.arange(len(theta))
    for _ in range(_ROUGH_STEPS):
        theta[active, -1] = off_zero(theta[active, -1], _LEAST_ROUGH_SHAPE)
        gradient, information, _ = rough.take(active).derivatives(theta[active])
        step = times(invert(information), gradient)
        theta[active] += shortened(step, rough.design.shape[1], 5)
        if not len(active := active[np.vecdot(step, gradient) / 2 > _ROUGH_GAIN]):
            break
    theta = theta.astype(float)
    theta[:, -1] = theta[:, -1].clip(*SHAPE_RANGE)
    return theta


@np.errstate(all="ignore")
def _climb(likelihood: Likelihood, theta: Array) -> GevFit:
    """Maximise each site's likelihood by Newton steps with a line search, overwriting θ."""
    reached = np.empty(len(theta))
    covariance = np.full((*theta.shape, theta.shape[1]), np.nan)
    gain = np.full(len(theta), np.inf)
    active = np.arange(len(theta))
    for _ in range(_MOST_STEPS):
        if not len(active):
            break
        gradient, information, reached[active] = likelihood.take(active).derivatives(theta[active])
        # ξ is held where it is at a bound and the gradient points beyond it.
        shape = theta[active, -1]
        held = np.where(gradient[:, -1] < 0, shape <= SHAPE_RANGE[0], shape >= SHAPE_RANGE[1])
        information[held, -1] = information[held, :, -1] = 0
        information[held, -1, -1] = 1e30
        covariance[active] = invert(information)
        step = times(covariance[active], gradient)
        gain[active] = np.vecdot(step, gradient) / 2
        step = shortened(step, likelihood.design.shape[1], 2)
        finished = gain[active] < _FINISHED_GAIN
        theta[active[finished]] += step[finished]  # too small to need a check
        active = active[~finished]
        before = reached[active]
        theta[active], reached[active] = line_search(
            likelihood.take(active), theta[active], step[~finished], before
        )
        active = active[reached[active] > before]
    theta[:, -1] = theta[:, -1].clip(*SHAPE_RANGE)  # which a last step may have left
    converged = (gain < _CONVERGED_GAIN) & (theta[:, -1] < SHAPE_RANGE[1])
    status = np.where(converged, Status.FITTED, Status.NOT_CONVERGED)
    return GevFit(theta, covariance, reached, status)


def l_moment_fit(values: Array, design: Array, *, exact: bool = False) -> Array:
    """Estimate θ by L-moments (Hosking 1990), after regressing the mean and spread on the design.

    Unless `exact`, ξ is clipped to the range from which a likelihood fit can start.
    """
    terms = design.shape[1]
    mean, log_spread = np.zeros((2, len(values), terms), np.result_type(values, design))
    spread_terms = np.ones(1)  # the regression of the spread on the design
    if terms > 1:
        present = np.isfinite(values)
        inverse = invert(weighted_gram(present, design) + _RIDGE * np.eye(terms, dtype=mean.dtype))

        def least_squares(response: Array) -> Array:
            return times(inverse, np.where(present, response, 0) @ design)

        mean[:] = least_squares(values)
        residuals = values - mean @ design.T
        size = np.abs(residuals)
        log_spread[:] = least_squares(size / np.nanmean(size, axis=1, keepdims=True) - 1).clip(
            -1, 1
        )
        spread = np.exp(log_spread @ design.T)
        spread_terms = spread @ np.linalg.pinv(design).T
        values = residuals / spread
    first, l_scale, skewness = _l_moments(values)
    law = Parameters.with_l_moments(first, l_scale, shape_of_skewness(skewness, exact=exact))
    mean += law.location[:, None] * spread_terms
    log_spread[:, 0] += np.log(law.scale)
    return np.column_stack([mean, log_spread, law.shape])


def _l_moments(values: Array) -> tuple[Array, Array, Array]:
    """Return each site's mean, L-scale and L-skewness, from probability-weighted moments."""
    ordered = np.sort(values, axis=1)
    gaps = np.isnan(ordered)
    ordered[gaps] = 0
    count = values.shape[1] - gaps.sum(axis=1)
    order = np.arange(3)[:, None]
    b0, b1, b2 = binom(range(values.shape[1]), order) @ ordered.T / count / binom(count - 1, order)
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


def _start(likelihood: Likelihood, estimator: Callable[[Array, Array], Array]) -> Array:
    """Estimate θ, and shrink ξ wherever a site then has a value near or beyond an end point."""
    theta = estimator(likelihood.values, likelihood.design).astype(likelihood.design.dtype)
    law = Parameters.of(theta, likelihood.rows)
    reach = -np.nanmin(law.shape * law.standardised(likelihood.values), axis=1)
    theta[:, -1] /= np.maximum(1, reach / _MOST_REACH)
    return theta
