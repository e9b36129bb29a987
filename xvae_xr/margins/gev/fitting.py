"""Fitting the GEV to every site of an array, with a status for each."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array, checks, one_thread
from xvae_xr._util.workers import in_workers
from xvae_xr.diagnostics.autocorrelation import lag_one_inflation
from xvae_xr.domain import Covariates, Timeline
from xvae_xr.margins.gev import law as gev
from xvae_xr.margins.status import Status, screen

_VALUES_AT_ONCE = 2**17
_BATCHES_AT_ONCE = 256
_EVIDENT = 2.6  # standard errors, from which single maxima of years count as autocorrelated
_JACKKNIFE_GROUPS = 19  # a prime, so that no group is one calendar month


@dataclass(frozen=True)
class Terms:
    """What location and log scale depend on: annual harmonics and covariates."""

    harmonics: int
    covariates: Covariates

    @classmethod
    def checked(cls, harmonics: int, covariates: Covariates, timeline: Timeline) -> "Terms":
        """Terms that these steps can tell apart."""
        terms = cls(checks.whole("harmonics", harmonics, 0, 183), covariates)
        if harmonics and not timeline.dated:
            raise ValueError(f"`harmonics` need dates, and {timeline.name!r} holds none")
        design = terms.matrix(timeline)
        if len(design) >= design.shape[1] and np.linalg.matrix_rank(design, 1e-6) < design.shape[1]:
            raise ValueError(
                f"the record cannot tell the terms {terms.names} apart. Use fewer harmonics "
                "(none for annual maxima), or drop a covariate that repeats another."
            )
        return terms

    @property
    def names(self) -> list[str]:
        """One for each column of the design."""
        waves = [f"{f}{k}" for k in range(1, self.harmonics + 1) for f in ("cos", "sin")]
        return ["intercept", *waves, *self.covariates.names]

    def matrix(self, steps: Timeline, covariates: Array | None = None) -> Array:
        """The design at these steps: (step, term). Covariates default to the training ones."""
        columns = [np.ones(len(steps))]
        for k in range(1, self.harmonics + 1):
            angle = 2 * np.pi * k * (steps.years % 1)
            columns += [np.cos(angle), np.sin(angle)]
        return np.column_stack([*columns, self.covariates.standardise(covariates)])


class GevFit(NamedTuple):
    """Estimates at each site; NaN where the status is not `FITTED`."""

    theta: Array  # (site, parameter)
    covariance: Array  # (site, parameter, parameter)
    log_likelihood: Array
    status: Array


def least_maxima(terms: int) -> int:
    """The fewest maxima that a site needs."""
    return max(10, 6 * terms)


@one_thread()
def fit_sites(
    values: Array, design: Array, method: str = "mle", *, threads: bool = False, ice: str = "",
    units: Array | None = None,
) -> GevFit:  # fmt: skip
    """Fit (site, step) values, a cache-sized batch at a time. `threads` is for use outside dask,
    and takes the workers of a cluster if one is open. Given the steps' `units` in time, the
    covariance allows for autocorrelation.
    """
    status = screen(values, least_maxima(design.shape[1]), ice)
    size = 2 * design.shape[1] + 1
    shapes = (len(values), size), (len(values), size, size), (len(values),)
    theta, covariance, log_likelihood = (np.full(shape, np.nan) for shape in shapes)
    usable = np.flatnonzero(status == Status.FITTED)
    step = max(1, _VALUES_AT_ONCE // values.shape[1])
    batches = [usable[start : start + step] for start in range(0, len(usable), step)]
    fit = partial(_fit_batch, design=design, method=method, units=units)
    for first in range(0, len(batches), _BATCHES_AT_ONCE):
        some = batches[first : first + _BATCHES_AT_ONCE]
        fits = (in_workers if threads else map)(fit, (values[sites] for sites in some))
        for sites, (*found, good) in zip(some, fits, strict=True):
            for result, part in zip((theta, covariance, log_likelihood), found, strict=True):
                result[sites[good]] = part[good]
            status[sites[~good]] = Status.NOT_CONVERGED
    return GevFit(theta, covariance, log_likelihood, status)


def _fit_batch(values: Array, design: Array, method: str, units: Array | None) -> tuple[Array, ...]:
    # Standardising makes the steps, and so the result, the same in any unit.
    mean: Callable[..., Array] = np.mean if np.isfinite(values).all() else np.nanmean
    centre = mean(values, axis=1, dtype=np.float64)
    values = values - centre[:, None]
    unit = mean(np.abs(values), axis=1)
    values /= unit[:, None]
    likelihood = gev.Likelihood(values, design)
    terms = design.shape[1]
    if method == "mle":
        rough = gev.Likelihood(values.astype(np.float32), design.astype(np.float32))
        theta = gev.inside_support(gev.l_moment_fit(values, design), values, design)
        theta = gev.approach(rough, theta)
        theta, covariance, value, good = gev.maximise(likelihood, theta)
        # Heavy tails mislead the L-moments, and an end point can trap the climb.
        again = np.flatnonzero(~good | (np.abs(theta[:, -1]) > 0.6))
        if len(again):
            part = likelihood.take(again)
            start = gev.inside_support(gev.quantile_fit(part.values, design), part.values, design)
            other, spread, reached, converged = gev.maximise(part, start)
            better = converged & (~good[again] | (reached > value[again] + 1e-6))
            sites = again[better]
            theta[sites] = other[better]
            covariance[sites] = spread[better]
            value[sites] = reached[better]
            good[sites] = True
        # At the bound, no curvature tells the error.
        covariance[theta[:, -1] < gev.SHAPE_RANGE[0] + 1e-3] = np.nan
    else:
        theta = gev.l_moment_fit(values, design, exact=True)
        covariance = _jackknife(values, design)
        good = np.isfinite(theta.sum(axis=1))
        value = likelihood(theta)
    log_likelihood = value - likelihood.present.sum(axis=1) * np.log(unit)
    factor = np.ones_like(theta)
    factor[:, :terms] = unit[:, None]
    inflation = 1 if units is None else _inflation(likelihood, theta, covariance, units)
    theta = theta * factor
    factor *= np.sqrt(inflation)
    theta[:, 0] += centre
    theta[:, terms] += np.log(unit)
    covariance = covariance * factor[:, :, None] * factor[:, None, :]
    return (
        theta,
        covariance,
        log_likelihood,
        good & (np.isfinite(log_likelihood) | (method != "mle")),
    )


def _inflation(likelihood: gev.Likelihood, theta: Array, covariance: Array, units: Array) -> Array:
    """Give the (site, parameter) factors by which autocorrelation multiplies the variances.

    The steps' influences are summed in their `units`, which follow a first-order autoregression.
    """
    with np.errstate(all="ignore"):
        influence = np.nan_to_num(likelihood.gradients(theta) @ covariance).mT
        sums = influence @ np.eye(units.max() + 1)[units]
        within = np.sum(sums**2, axis=2) / np.sum(influence**2, axis=2)
    count = np.full((1, 1), sums.shape[2])
    return np.asarray(np.fmax(1, within * lag_one_inflation(sums, count, _EVIDENT)))


def _jackknife(values: Array, design: Array) -> Array:
    """The covariance of the L-moment estimates, leaving out one group of steps at a time."""
    groups = min(_JACKKNIFE_GROUPS, values.shape[1])
    group = np.arange(values.shape[1]) % groups
    fits = np.array(
        [
            gev.l_moment_fit(values[:, group != k], design[group != k], exact=True)
            for k in range(groups)
        ]
    )
    fits -= fits.mean(axis=0)
    return np.asarray(np.einsum("gsi,gsj->sij", fits, fits) * (groups - 1) / groups)
