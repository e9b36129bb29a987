"""A copula of the sites themselves, for networks and grids too coarse for knots to follow."""

import itertools
import math
from dataclasses import replace
from functools import cache, cached_property
from operator import itemgetter

import numpy as np
from scipy.special import ndtri, stdtrit
from scipy.stats import chi2, qmc

from xvae_xr._util import Array, in_threads
from xvae_xr._util.scores import uniform_ranks, uniform_to_gumbel
from xvae_xr.dependence.calibrate.correlation import correlation, root
from xvae_xr.dependence.calibrate.probe import LEVELS
from xvae_xr.dependence.spatial.chi import Exceedances
from xvae_xr.dependence.state import NORMAL_GRID, Copula

MOST_SITES = 600
_LEAST_SHARED = 20  # steps, for a pair to count
DOFS = (math.inf, 30.0, 15.0, 8.0, 5.0)  # of the Student-t copulas that are tried
_RIDGE = 2e-3  # so that pairs that are all alike are not pulled apart by chance
_ANGLES = np.linspace(np.pi, 0, 33)  # whose cosines are correlations


class Pairs:
    """The observed χ of every pair of sites in (replicate, site) fields."""

    def __init__(self, fields: Array) -> None:
        self._ranks, present = uniform_ranks(fields), np.isfinite(fields).astype(np.float32)
        self._counted = present.T @ present >= min(_LEAST_SHARED, len(fields))
        np.fill_diagonal(self._counted, False)
        self.count = int(self._counted.sum())
        self._observed = self._chi(fields)

    def misfit(self, fields: Array) -> float:
        """The mean squared error in χ of these fields."""
        return float(np.mean((self._chi(fields) - self._observed) ** 2))

    @cached_property
    def gaussian(self) -> Copula:
        """Give the Gaussian copula with the correlation of the normal scores."""
        factor = self._root(ndtri(self._ranks))
        return Copula(factor, math.inf, np.tile(NORMAL_GRID, (len(factor), 1)), True)

    def fit(self) -> tuple[Copula, float]:
        """The Gaussian or Student-t copula with the least `misfit`, and that misfit.

        Its correlation is that of the normal scores, or of the Gumbel scores, which weigh the
        upper tail. It may be shifted, smoothly in its size, until like pairs have their mean χ.
        """
        gumbel = uniform_to_gumbel(self._ranks)
        plain = self.gaussian.factor, self._root(gumbel - np.nanmean(gumbel, axis=0))

        def candidates(job: tuple[Array, float]) -> tuple[float, Array, float]:
            factor, dof = job
            errors, slopes = self._errors(factor, dof)
            matrix = factor @ factor.T
            terms = np.stack([1 - matrix**2, matrix * (1 - matrix**2)], axis=-1)
            design = (slopes[..., None] * terms[self._counted]).reshape(-1, 2)
            gram = design.T @ design + _RIDGE * len(design) * np.eye(2)
            shifted = root(matrix - terms @ np.linalg.solve(gram, design.T @ errors.ravel()))
            both = [
                (float(np.mean(self._errors(x, dof)[0] ** 2)), x, dof) for x in (factor, shifted)
            ]
            return min(both, key=itemgetter(0))

        misfit, factor, dof = min(
            in_threads(candidates, itertools.product(plain, DOFS)), key=itemgetter(0)
        )
        return replace(self.gaussian, factor=factor, dof=dof), misfit

    def _root(self, scores: Array) -> Array:
        return root(np.where(self._counted, correlation(scores), 0))

    def _errors(self, factor: Array, dof: float) -> tuple[Array, Array]:
        """Of a copula's χ, and its slope by the correlation: (level, pair)."""
        own, nodes = (factor @ factor.T)[self._counted], np.cos(_ANGLES)
        cell = np.clip(np.searchsorted(nodes, own) - 1, 0, len(nodes) - 2)
        slopes = (np.diff(_chi_table(dof)) / np.diff(nodes))[:, cell]
        return _chi_table(dof)[:, cell] + slopes * (own - nodes[cell]) - self._observed, slopes

    def _chi(self, fields: Array) -> Array:
        events = Exceedances(fields, LEVELS)
        above, present = events.above.astype(np.float32), events.present.astype(np.float32)
        chi = above @ above.swapaxes(1, 2) / np.maximum(above @ present.T, 1)
        return np.asarray(chi[:, self._counted])


@cache
def _chi_table(dof: float) -> Array:
    """χ of the copula at each level and angle: (level, angle)."""
    uniform = qmc.Sobol(3, seed=0).random(2**14).T
    spread = 1.0 if math.isinf(dof) else np.sqrt(chi2.ppf(uniform[2], dof) / dof)
    first, other = ndtri(uniform[:2]) / spread
    rows = []
    for cut in ndtri(LEVELS) if math.isinf(dof) else stdtrit(dof, LEVELS):
        high = first > cut
        second = np.outer(np.cos(_ANGLES), first[high]) + np.outer(np.sin(_ANGLES), other[high])
        rows.append((second > cut).mean(axis=1))
    return np.array(rows)
