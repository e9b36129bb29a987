"""Universal kriging, and the predictive margins that it gives at places with no station.

Every coefficient is a regression on the places' covariates plus a Gaussian process. The processes
share one correlogram, which is the intrinsic model of coregionalisation (Wackernagel 2003).
"""

from dataclasses import replace
from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular
from scipy.spatial.distance import cdist
from scipy.special import softmax

from xvae_xr._util import Array
from xvae_xr.dependence.spatial.zones import clustered_sample, even_sample
from xvae_xr.margins.predictive.design import MEAN, SPREAD
from xvae_xr.margins.predictive.equations import outer
from xvae_xr.margins.predictive.estimator import Posterior
from xvae_xr.margins.predictive.posterior import PredictiveMargins

_LOG_RANGES = np.linspace(-4, 4, 17)  # over the network's extent
_LOG_NUGGETS = np.linspace(-8, 0, 17)
_SAMPLE = 64  # stations that, with their nearest neighbours, give the correlogram
_KNOTS = 256  # places whose errors stand for those of the others (the Nyström method)
_FAINT = 1e-9  # a variance that counts as zero


class Correlogram(NamedTuple):
    """The correlation (1 − nugget) exp(−distance / range) between two places."""

    range: float
    nugget: float

    @classmethod
    def fit(cls, points: Array, values: Array, drift: Array) -> "Correlogram":
        """Return the posterior mean, by restricted likelihood, given (station, replicate) values.

        Their mean is linear in the (station, term) `drift`. The prior is flat in the log of the
        range, and in the nugget.
        """
        some = clustered_sample(points, _SAMPLE)
        extent = np.linalg.norm(np.ptp(points, axis=0))
        candidates = np.array(list(product(np.log(extent) + _LOG_RANGES, _LOG_NUGGETS)))
        terms = drift.shape[1]
        columns = np.hstack([drift, values])[some]
        log_likelihoods = []
        for candidate in candidates:
            root = np.linalg.cholesky(cls(*np.exp(candidate)).among(points[some]))
            whitened = solve_triangular(root, columns, lower=True)
            basis, triangle = np.linalg.qr(whitened[:, :terms])
            residuals = whitened[:, terms:] - basis @ (basis.T @ whitened[:, terms:])
            volume = np.log(np.r_[root.diagonal(), _FAINT + abs(triangle.diagonal())]).sum()
            misfit = (len(some) - terms) / 2 * np.log(_FAINT + np.sum(residuals**2))
            log_likelihoods.append(-values.shape[1] * (volume + misfit))
        return cls(*np.exp(softmax(log_likelihoods + candidates[:, 1]) @ candidates))

    def between(self, points: Array, others: Array) -> Array:
        """Return the correlations between two sets of places, of which none is in both."""
        return (1 - self.nugget) * np.exp(-cdist(points, others) / self.range)

    def among(self, points: Array) -> Array:
        """Return the correlation matrix of some places."""
        return self.between(points, points) + self.nugget * np.eye(len(points))


class Kriging(NamedTuple):
    """The best linear prediction at some places, for a process of unit variance."""

    weights: Array  # (place, station)
    root: Array  # (place, knot), of the part of the errors' covariance that places share
    variance: Array  # (place,) of the errors
    precision: Array  # (station, station), which takes values to their residuals' precision

    @classmethod
    def of(
        cls, law: Correlogram, stations: Array, places: Array, drift: Array, new_drift: Array
    ) -> "Kriging":
        """Solve the kriging equations. The drifts are (station, term) and (place, term)."""
        count, terms = drift.shape
        system = np.block([[law.among(stations), drift], [drift.T, np.zeros((terms, terms))]])
        inverse = np.linalg.pinv(system, hermitian=True)  # covariates may be collinear
        targets = np.hstack([law.between(places, stations), new_drift])
        solved = targets @ inverse
        knots = even_sample(places, _KNOTS)
        covariance = law.between(places, places[knots]) - solved @ targets[knots].T
        covariance += law.nugget * (cdist(places, places[knots]) == 0)
        variances, axes = np.linalg.eigh(covariance[knots])
        root = covariance @ axes / np.sqrt(variances.clip(_FAINT))
        variance = 1 - np.vecdot(solved, targets)
        return cls(solved[:, :count], root, variance, inverse[:count, :count])

    def errors(self, normals: Array) -> Array:
        """Turn (..., `inputs`) standard normals into the (..., place) errors of the prediction."""
        shared, alone = np.split(normals, [self.root.shape[1]], axis=-1)
        rest = np.sqrt((self.variance - np.vecdot(self.root, self.root)).clip(0))
        return shared @ self.root.T.astype(normals.dtype) + alone * rest.astype(normals.dtype)

    @property
    def inputs(self) -> int:
        """Count the normals behind one field of errors."""
        return sum(self.root.shape)


def kriged_margins(
    margins: PredictiveMargins, stations: Array, places: Array, known: Array, new: Array
) -> PredictiveMargins:
    """Return the margins at (place, axis) points, with the kriging's error in their posterior.

    `known` and `new` are the covariates of the stations and of the places. The spread is kriged,
    and not its log, so that an amount's mean and spread grow in step.
    """
    fits = margins.fits
    terms = margins.design.terms
    drift, new_drift = (
        np.insert((x - known.mean(axis=0)) / known.std(axis=0), 0, 1, axis=1) for x in (known, new)
    )
    law = Correlogram.fit(stations, fits.estimate[:, [MEAN]], drift)
    kriging = Kriging.of(law, stations, places, drift, new_drift)

    coefficients = fits.estimate.copy()
    spreads = coefficients[:, SPREAD] = np.exp(fits.estimate[:, SPREAD])
    estimate = kriging.weights @ coefficients
    estimate[:, SPREAD] = np.log(estimate[:, SPREAD].clip(spreads.min() / 2))
    size = terms.sizes(estimate)
    unit = size.copy()  # of the kriged coefficients' errors
    unit[:, SPREAD] = size[:, MEAN]
    freedom = len(stations) - drift.shape[1] - 2  # which gives the variance of Student's t
    scatter = coefficients.T @ kriging.precision @ coefficients / freedom
    # The stations' estimates are shrunk, but for the level, so their scatter lacks some variance.
    station_size = terms.sizes(fits.estimate)
    roots = fits.lower / station_size[..., None]
    roots[:, MEAN] = 0
    covariance = kriging.variance[:, None, None] * scatter / outer(unit)
    covariance += np.mean(roots @ roots.mT, axis=0)
    rng = np.random.default_rng(margins.seed)
    patterns = kriging.errors(rng.standard_normal((fits.patterns.shape[1], kriging.inputs))).T
    anchor = kriging.weights @ (fits.anchor * station_size / station_size[:, :1])
    nothing = np.full(len(places), np.nan)
    fits = Posterior(size, estimate / size, covariance, patterns, anchor, nothing).in_data_units()
    return replace(margins, fits=fits, years=np.zeros(len(places)), jumps=np.array([nothing] * 2))
