"""The fitted dynamics: coupled leading patterns, and bands of smaller ones that each fade."""

from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dynamics.base import Conditioner, Known, Process, Simulator
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.conditioning.smoothing import Smoothing
from xvae_xr.dynamics.coupling import Coupling
from xvae_xr.dynamics.filters import Filters

if TYPE_CHECKING:
    from xvae_xr.dependence.sample.sampler import Sampler


@dataclass(frozen=True)
class Patterns:
    """The patterns that the dynamics were fitted to. EOFs found anew could differ in sign."""

    rotation: Array  # (column of the copula's factor, pattern)
    edges: Array  # of the bands
    seas: bool  # whether the bands part seas whose memory differs


@dataclass(frozen=True)
class StateSpace(Process):
    """See `Process`. The last filter is for what the patterns leave, and for the noise."""

    filters: Filters  # one for each band
    coupling: Coupling | None = None
    patterns: Patterns | None = None  # None stands for the copula's EOFs, in their usual bands

    def describe(self) -> list[str]:
        """Name what sets a pattern's filter: its size, and its region where memories differ."""
        return ["size", "sea"] if self.patterns and self.patterns.seas else ["size"]

    def turned(self, eofs: Eofs) -> Eofs:
        """Rotate the copula's own EOFs into the patterns of these dynamics."""
        patterns = self.patterns
        return eofs if patterns is None else eofs.turned(patterns.rotation, patterns.edges)

    def simulator(self, dependence: "Sampler", clock: Clock) -> Simulator:
        """See `Process.simulator`."""
        from xvae_xr.dynamics.simulation import Normals

        bands, sizes = _runs(dependence)
        filters = replace(self.filters, terms=self.filters.terms[:, bands])
        return Normals(filters, sizes, self.coupling, clock, dependence.recipe.device)

    def conditioner(
        self, dependence: "Sampler", clock: Clock, known: Known, wanted: Array
    ) -> Conditioner:
        """See `Process.conditioner`."""
        return Smoothing(self.filters, self.coupling, dependence, clock, known, wanted)

    def autocorrelation(self, eofs: Eofs, patterns: Array, lags: Array, clock: Clock) -> Array:
        """Give the (pattern, lag) autocorrelation of some patterns in paths."""
        bands = np.searchsorted(eofs.edges, patterns, "right") - 1
        own = replace(self.filters, terms=self.filters.terms[:, bands])
        found = own.autocorrelation(lags, clock.year)
        if self.coupling is not None:
            curves = self.coupling.driving.lagged(lags).mean(axis=1).diagonal(0, 1, 2).T
            found[patterns < self.coupled] = curves[patterns[patterns < self.coupled]]
        return found


def _runs(dependence: "Sampler") -> tuple[list[int], list[int]]:
    """Split a field's normals into runs: the band whose filter each takes, and its size."""
    sizes = np.diff(dependence.eofs.edges, append=sum(dependence.inputs))
    return np.flatnonzero(sizes).tolist(), sizes[sizes > 0].tolist()
