"""Bounded cubics of a standard normal level, harmonics of the year, and estimation in closed form.

A mean or a variance that follows the level is a series in orthonormal polynomials, so each of its
coefficients is a plain mean over the steps. It is kept as far as it stands out from its error.
"""

import numpy as np
from scipy.special import ndtri, softmax

from xvae_xr._util import Array

_LEAST_HELD = 2.7  # the level that one step in 300 passes; short records' cubics fade anyway
VARIANCES = (1 / 9, 9)  # so that no spread changes by more than a factor of three
LEVELS = np.linspace(-6, 6, 97)  # at which functions of the level are integrated
WEIGHTS = softmax(-(LEVELS**2) / 2)
_THRESHOLD = 2.5  # standard errors: Donoho and Johnstone's √(2 log p), for some 20 coefficients
_SECOND_ORDER = 2  # over the count of steps: the error that first-order influences leave out


class Cubics:
    """The four cubics that are orthonormal under the normal law, and constant beyond a level.

    That level is `held`: about the highest that a record of so many `steps` reaches.
    """

    def __init__(self, steps: int) -> None:
        self.held = max(_LEAST_HELD, float(-ndtri(1 / steps)))
        powers = self._powers(LEVELS)
        # Its rows are the polynomials, and its columns the powers.
        self.coefficients = np.linalg.inv(np.linalg.cholesky(powers.T * WEIGHTS @ powers))

    def __call__(self, level: Array) -> Array:
        """Evaluate the four cubics at each level: (..., degree)."""
        return self._powers(level) @ self.coefficients.T.astype(level.dtype)

    def _powers(self, level: Array) -> Array:
        """Return the powers 0 to 3 of the levels, which are clipped at ±`held`."""
        return np.polynomial.polynomial.polyvander(level.clip(-self.held, self.held), 3)


def fourier(years: Array, harmonics: int) -> Array:
    """Return a constant column, then the cosine and the sine of each harmonic of the year."""
    angles = 2 * np.pi * np.outer(years % 1, np.arange(1, harmonics + 1))
    return np.column_stack([np.ones(len(years)), np.exp(1j * angles).view(float)])


def faded_means(
    terms: Array, years: Array, months: Array | None = None, controls: Array | None = None
) -> Array:
    """Estimate the means of (step, ...) terms as (calendar month or 1, ...), shrunk towards zero.

    The season is one harmonic. Errors are cluster-robust by year, less what the (step, control)
    variates explain. A mean that lies z standard errors from zero is multiplied by 1 − (t/z)⁴, and
    is zero within the threshold t, as in the adaptive lasso (Zou 2006).
    """
    waves = np.ones((12, 1))
    if months is not None and len(np.unique(months)) == 12:
        waves = fourier(np.arange(12) / 12, 1) * np.sqrt([1, 2, 2])  # each has a mean square of one
    design = waves[np.zeros(len(terms), int) if months is None else months]
    values = terms.reshape(len(terms), -1)
    estimates = np.linalg.lstsq(design, values)[0]
    residuals = values - design @ estimates
    influences = design[:, :, None] * residuals[:, None]
    if controls is not None:
        controls = controls - controls.mean(axis=0)
        influences[:, 0] -= controls @ np.linalg.lstsq(controls, residuals)[0]
    variance = (
        clustered_variance(influences / len(terms), years) + (_SECOND_ORDER / len(terms)) ** 2
    )
    power = estimates**2
    for squares in (variance, power):  # the harmonic's two terms stand or fall together
        squares[1:] = squares[1:].sum(axis=0)
    estimates *= (1 - (_THRESHOLD**2 * variance / (power + 1e-12)) ** 2).clip(0)
    by_month = waves @ estimates if estimates[1:].any() else estimates[:1]
    return by_month.reshape(-1, *terms.shape[1:])


def clustered_variance(influences: Array, years: Array) -> Array:
    """Estimate the cluster-robust variance of a sum of (step, ...) influences, by year."""
    labels, clusters = np.unique(years, return_inverse=True)
    sums = np.zeros((len(labels), *influences.shape[1:]))
    np.add.at(sums, clusters, influences)
    return np.sum(sums**2, axis=0) * len(labels) / max(len(labels) - 1, 1)
