"""The EOFs of the latents, which encode a field of normal scores for the dynamics."""

import itertools
from dataclasses import dataclass
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from xvae_xr._util import Array
from xvae_xr.dependence.spatial.knots import sparse_basis
from xvae_xr.dependence.state import Copula

_RIDGE = 0.1  # about the share of the variance that the knots leave
# The sites, knots and radii, or else the (site, row) basis itself. None if the rows are the sites.
Layout: TypeAlias = tuple[Array, Array, Array] | sparse.csr_array | None


@dataclass(frozen=True)
class Eofs:
    """A copula whose factor's columns are its EOFs, largest first, or a rotation of those."""

    copula: Copula
    edges: Array  # of the bands, whose EOFs share their dynamics
    layout: Layout
    rotation: Array  # that took the fitted factor's columns to these

    @classmethod
    def of(cls, copula: Copula, layout: Layout) -> "Eofs":
        """Rotate a copula. One EOF's memory is noisy, so the smaller ones share bands."""
        variance, vectors = np.linalg.eigh((copula.factor.T @ copula.factor).astype(float))
        count = len(variance)
        edges = np.unique(np.r_[0, np.geomspace(1, count, 1 + count.bit_length()).round()])
        if np.ptp(variance) < 1e-9:  # independent knots are all alike
            edges = np.array([0, count])
            if isinstance(layout, tuple):  # but their fields have EOFs too
                basis = sparse_basis(*layout)
                vectors = np.linalg.eigh(copula.factor.T @ (basis.T @ basis @ copula.factor))[1]
        return cls(copula.turned(vectors[:, ::-1]), edges.astype(int), layout, vectors[:, ::-1])

    def turned(self, rotation: Array, edges: Array) -> "Eofs":
        """Take another rotation of the fitted factor, in other bands. The copula stays the same."""
        return Eofs(self.copula.turned(self.rotation.T @ rotation), edges, self.layout, rotation)

    def maps(self, which: Array | slice = slice(None), most_sites: int | None = None) -> Array:
        """Give the (site, EOF) scores that a unit of each makes, at all sites or a sample."""
        basis, factor, _ = self._matrices
        stride = 1 if most_sites is None else -(-basis.shape[0] // most_sites)
        return np.asarray(basis[::stride] @ factor[:, which])

    @property
    def bands(self) -> list[slice]:
        """List the EOFs of each band."""
        return [slice(*ends) for ends in itertools.pairwise(self.edges.tolist())]

    def encode(self, fields: Array) -> tuple[Array, Array]:
        """Split (site, field) scores into (EOF, field) and the rest, filling gaps in turn."""
        (basis, _, inverse), present = self._matrices, np.isfinite(fields)
        smooth = np.zeros(fields.shape, np.float32)
        for _ in range(1 if present.all() else 12):
            amplitudes = inverse @ (basis.T @ np.where(present, fields, smooth))
            smooth = self.fields(amplitudes)
        return np.where(present.any(axis=0), amplitudes, np.nan), fields - smooth

    def fields(self, amplitudes: Array, band: slice = slice(None)) -> Array:
        """Give the (site, field) scores that (EOF, field) amplitudes make, or those of one band."""
        return np.asarray(self._matrices[0] @ (self._matrices[1][:, band] @ amplitudes[band]))

    @cached_property
    def basis(self) -> sparse.csr_array:
        """Give the (site, row) weights of the copula's rows."""
        if self.layout is None:
            return sparse.eye_array(len(self.copula.factor)).tocsr()
        return sparse_basis(*self.layout) if isinstance(self.layout, tuple) else self.layout

    @cached_property
    def _matrices(self) -> tuple[sparse.csr_array, Array, Array]:
        """Give the basis, the factor, and the way from the basis's sums of a field to its EOFs."""
        factor, basis = self.copula.factor, self.basis
        gram = factor.T @ ((basis.T @ basis) @ factor) + _RIDGE * np.eye(factor.shape[1])
        inverse = np.linalg.solve(gram, factor.T)
        return basis.astype(np.float32), factor.astype(np.float32), inverse.astype(np.float32)
