"""The one model behind every answer: margins, dependence and dynamics."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from xvae_xr._util import Array, one_thread
from xvae_xr.dependence.eofs import Eofs
from xvae_xr.dependence.stage import Dependence
from xvae_xr.dependence.state import Scale
from xvae_xr.diagnostics.discrepancies import Checks
from xvae_xr.dynamics.clock import Clock
from xvae_xr.dynamics.stage import Dynamics
from xvae_xr.margins.record import Record
from xvae_xr.margins.stage import Margins

if TYPE_CHECKING:
    from xvae_xr.dependence.sample.sampler import Sampler


@dataclass(frozen=True)
class Model:
    """The three fitted stages of one variable or of several.

    The variables share their grid, covariates and indices, so those of the first stand for all.
    """

    margins: list[Margins]
    dependence: Dependence
    dynamics: Dynamics | None  # None unless the record has even, dated steps
    # (pair, 2) numbers of variables, of which the first must stay below the second
    order: Array = field(default_factory=lambda: np.empty((0, 2), int))
    # of each variable against its record; None in a file that was saved before they were made
    checks: list[Checks] | None = None

    @property
    def joint(self) -> bool:
        """Tell whether the variables were fitted as a list, so that results are Datasets."""
        return self.dependence.link is not None

    @property
    def records(self) -> list[Record]:
        """List each variable's record."""
        return [x.record for x in self.margins]

    @property
    def record(self) -> Record:
        """Return the first variable's record."""
        return self.margins[0].record

    @property
    def site_count(self) -> int:
        """Count the sites of all the variables."""
        return sum(len(x.sites) for x in self.records)

    @cached_property
    def variables(self) -> list["Model"]:
        """List each variable's model, as if it had been fitted alone."""
        models = []
        for k, dependence in enumerate(self.dependence.variables):
            dynamics = self.dynamics and Dynamics.alone(self.dynamics.memories[k])
            checks = self.checks and [self.checks[k]]
            models.append(Model([self.margins[k]], dependence, dynamics, checks=checks))
        return models

    def first_run(self) -> "Model":
        """Return the model with only the first of its replicates as its observations."""
        return replace(
            self, margins=[replace(x, record=x.record.first_run()) for x in self.margins]
        )

    def require_dynamics(self) -> Dynamics:
        """Return the dynamics, or raise a ValueError that says why the model has no paths."""
        if self.dynamics:
            return self.dynamics
        steps = self.record.timeline
        if steps.submonthly:
            raise ValueError(
                "paths need steps of a month or more, and this model took shorter ones as "
                "replicates. Fit them with kind='series' or 'daily', or use `simulate`."
            )
        raise ValueError(
            "paths need dated steps, and this model has undated replicates "
            f"({steps.describe()}). Use `simulate`, which draws independent fields."
        )

    @property
    def clock(self) -> Clock:
        """Return the steps of a path."""
        return self.require_dynamics().clock

    def path_sampler(
        self, seed: int = 0, block: int | None = None, patterns: Eofs | None = None
    ) -> "Sampler":
        """Return what decodes the normals of the dynamics, `block` members at a time."""
        normal = self.require_dynamics().persists or any(x.scale == "normal" for x in self.margins)
        scale: Scale = "normal" if normal else "gumbel"
        return self.dependence.sampler(seed, block, scale, patterns or self.patterns)

    @cached_property
    @one_thread()
    def patterns(self) -> Eofs:
        """Return the patterns whose amplitudes the dynamics move."""
        return self.require_dynamics().process.turned(self.dependence.eofs)
