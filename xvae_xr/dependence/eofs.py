"""The EOFs of the latents, which encode a field of normal scores for the dynamics."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
from scipy import sparse

from xvae_xr._util import Array
from xvae_xr.dependence.spatial.knots import sparse_basis
from xvae_xr.dependence.state import MOST_AXES, Copula

_RIDGE = 0.1  # about the share of a site's variance that the knots leave
_FAINT = 1e-3  # the share of a small network's variance below which an EOF counts as noise
_FILLINGS = 11  # of the gaps, each from the EOFs of the last
# The sites, knots and radii, or else the (site, row) basis itself. None if the rows are the sites.
Layout: TypeAlias = tuple[Array, Array, Array] | sparse.csr_array | None


@dataclass(frozen=True)
class Eofs:
    """A copula whose factor's columns are its EOFs, largest first, or a rotation of those."""

    copula: Copula
    edges: Array  # of the bands, whose EOFs share their dynamics
    layout: Layout
    rotation: Array  # that took the fitted factor's columns to these
    ridge: float = _RIDGE  # in encoding, which would otherwise take noise for EOFs

    @classmethod
    def of(cls, copula: Copula, layout: Layout) -> "Eofs":
        """Rotate a copula. One EOF's memory is noisy, so the smaller ones share bands."""
        rotation = np.linalg.eigh((copula.factor.T @ copula.factor).astype(float))[1][:, ::-1]
        edges = np.unique(
            np.r_[0, np.geomspace(1, copula.rank, 1 + copula.rank.bit_length()).round()]
        )
        ridge = min(_FAINT * len(copula.factor), _RIDGE) if copula.of_sites else _RIDGE
        return cls(copula.turned(rotation), edges.astype(int), layout, rotation, ridge)

    @classmethod
    def of_independent(
        cls, levels: Array, sample_size: float, layout: tuple[Array, Array, Array]
    ) -> "Eofs":
        """Give those of the fields that independent knots make. They are all in one band."""
        basis = sparse_basis(*layout)
        rotation = np.linalg.eigh((basis.T @ basis).toarray())[1][:, ::-1]
        axes = np.eye(len(rotation))[:, :MOST_AXES]
        copula = Copula(rotation, axes, sample_size, levels=levels)
        return cls(copula, np.array([0, copula.rank]), layout, rotation)

    def turned(self, rotation: Array, edges: Array) -> "Eofs":
        """Take another rotation of the fitted factor, in other bands. The copula stays the same."""
        copula = self.copula.turned(self.rotation.T @ rotation)
        return replace(self, copula=copula, edges=edges, rotation=rotation)

    def maps(self, which: Array | slice = slice(None), most_sites: int | None = None) -> Array:
        """Give the (site, EOF) scores that a unit of each makes, at all sites or a sample."""
        basis, factor = self._matrices
        stride = 1 if most_sites is None else -(-basis.shape[0] // most_sites)
        return np.asarray(basis[::stride] @ factor[:, which])

    @property
    def bands(self) -> list[slice]:
        """List the EOFs of each band."""
        return [slice(*ends) for ends in itertools.pairwise(self.edges.tolist())]

    def encode(self, fields: Array) -> tuple[Array, Array]:
        """Split (site, field) scores into (EOF, field) and the rest, filling gaps in turn."""
        basis = self._matrices[0]
        present = np.isfinite(fields)
        filled = np.where(present, fields, np.float32(0))
        for _ in range(0 if present.all() else _FILLINGS):
            filled = np.where(present, fields, self.fields(self._filler @ (basis.T @ filled)))
        amplitudes = self._encoder @ (basis.T @ filled)
        return np.where(present.any(axis=0), amplitudes, np.nan), fields - self.fields(amplitudes)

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
    def _matrices(self) -> tuple[sparse.csr_array, Array]:
        """Give the basis and the factor in single precision."""
        return self.basis.astype(np.float32), self.copula.factor.astype(np.float32)

    @cached_property
    def _encoder(self) -> Array:
        return self._regression(self.ridge)

    @cached_property
    def _filler(self) -> Array:
        """Leave the small EOFs out, since they would only give back what was put in the gaps."""
        return self._encoder if self.ridge == _RIDGE else self._regression(_RIDGE)

    def _regression(self, ridge: float) -> Array:
        """Give the way from the basis's sums of a field to its EOFs."""
        factor = self.copula.factor
        gram = factor.T @ ((self.basis.T @ self.basis) @ factor) + ridge * np.eye(factor.shape[1])
        return np.linalg.solve(gram, factor.T).astype(np.float32)
