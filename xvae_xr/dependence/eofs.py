"""The EOFs of the latents, which encode a field of normal scores for the dynamics."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from xvae_xr._util import AnyArray, Array
from xvae_xr._util.arrays import combined
from xvae_xr.dependence.spatial.knots import sparse_basis
from xvae_xr.dependence.state import MOST_AXES, Copula, principal_axes

_RIDGE = 0.1  # about the share of a site's variance that the knots leave
_FAINT = 1e-3  # the share of a small network's variance below which an EOF counts as noise
_FILLINGS = 11  # of the gaps, each from the EOFs of the last
# The sites, knots and radii, or else the (site, row) basis itself. None if the rows are the sites.
BasisSource: TypeAlias = tuple[Array, Array, Array] | sparse.csr_array | None


@dataclass(frozen=True)
class Eofs:
    """The EOFs of a copula, which turn fields of normal scores into amplitudes and back.

    They are the columns of the factor of `copula`, largest first, unless they have been `turned`.
    """

    copula: Copula
    edges: Array  # of the bands, whose EOFs share their dynamics
    layout: BasisSource
    rotation: Array  # from the columns of the fitted factor to the EOFs
    ridge: float = _RIDGE  # the penalty in `encode`, which would otherwise take noise for EOFs

    @classmethod
    def of(cls, copula: Copula, layout: BasisSource) -> "Eofs":
        """Rotate a copula to its EOFs, and group them in bands that about double in size.

        The estimated memory of one small EOF would be noisy, so those in a band share theirs.
        """
        rotation = principal_axes((copula.factor.T @ copula.factor).astype(float))
        edges = np.unique(
            np.r_[0, np.geomspace(1, copula.rank, 1 + copula.rank.bit_length()).round()]
        )
        ridge = min(_FAINT * len(copula.factor), _RIDGE) if copula.of_sites else _RIDGE
        return cls(copula.turned(rotation), edges.astype(int), layout, rotation, ridge)

    @classmethod
    def of_independent(
        cls, levels: Array, sample_size: float, layout: tuple[Array, Array, Array]
    ) -> "Eofs":
        """Compute the EOFs of the fields that independent knots make, all in one band."""
        basis = sparse_basis(*layout)
        rotation = principal_axes((basis.T @ basis).toarray())
        axes = np.eye(len(rotation))[:, :MOST_AXES]
        copula = Copula(rotation, axes, sample_size, levels=levels)
        return cls(copula, np.array([0, copula.rank]), layout, rotation)

    def turned(self, rotation: Array, edges: Array) -> "Eofs":
        """Replace the EOFs by another rotation of the fitted factor, in bands with these edges."""
        copula = self.copula.turned(self.rotation.T @ rotation)
        return replace(self, copula=copula, edges=edges, rotation=rotation)

    def maps(self, which: Array | slice = slice(None), most_sites: int | None = None) -> Array:
        """Return the (site, EOF) spatial patterns of some EOFs, at all sites or a sample."""
        basis, factor = self._matrices
        stride = 1 if most_sites is None else -(-basis.shape[0] // most_sites)
        return basis[::stride] @ factor[:, which]

    def shares(self, most_sites: int = 4096) -> Array:
        """Return each EOF's share of the variance of the scores, from a sample of the sites."""
        return np.mean(self.maps(most_sites=most_sites) ** 2, axis=0)

    @property
    def bands(self) -> list[slice]:
        """List the slice of the EOFs that is in each band."""
        return [slice(*ends) for ends in itertools.pairwise(self.edges.tolist())]

    def encode(self, fields: Array) -> tuple[Array, Array]:
        """Regress (site, field) scores on the EOFs; return (EOF, field) amplitudes and residuals.

        Gaps are filled by iteration. A field with no values has amplitudes of NaN.
        """
        basis = self._matrices[0]
        present = np.isfinite(fields)
        filled = np.where(present, fields, np.float32(0))
        filler = self._regressions[_RIDGE]  # damps small EOFs, which would echo the fill
        for _ in range(0 if present.all() else _FILLINGS):
            filled = np.where(present, fields, self.fields(filler @ (basis.T @ filled)))
        amplitudes = self._regressions[self.ridge] @ (basis.T @ filled)
        return np.where(present.any(axis=0), amplitudes, np.nan), fields - self.fields(amplitudes)

    def fields(self, amplitudes: AnyArray) -> AnyArray:
        """Return the (site, field) scores that (EOF, field) amplitudes make."""
        basis, factor = self._matrices
        return combined(basis, combined(factor, amplitudes))

    @cached_property
    def basis(self) -> sparse.csr_array:
        """Return the sparse (site, row) weights that take the copula's rows to the sites."""
        if self.layout is None:
            return sparse.eye_array(len(self.copula.factor)).tocsr()
        return sparse_basis(*self.layout) if isinstance(self.layout, tuple) else self.layout

    @cached_property
    def _matrices(self) -> tuple[sparse.csr_array, Array]:
        """Return the basis and the factor in single precision."""
        return self.basis.astype(np.float32), self.copula.factor.astype(np.float32)

    @cached_property
    def _regressions(self) -> dict[float, Array]:
        """Return the (EOF, row) regressions that take basisᵀ × field to amplitudes, by ridge."""
        factor = self.copula.factor
        gram = factor.T @ ((self.basis.T @ self.basis) @ factor)
        return {
            ridge: np.linalg.solve(gram + ridge * np.eye(len(gram)), factor.T).astype(np.float32)
            for ridge in {self.ridge, _RIDGE}
        }
