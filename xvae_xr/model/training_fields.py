"""The fields that a model was trained on, as they were observed and as it emulates them."""

from typing import Any

import xarray as xr

from xvae_xr._util import checks
from xvae_xr._util.scores import gumbel_to_uniform
from xvae_xr.domain import described, with_history
from xvae_xr.margins.record import SCALES
from xvae_xr.model.ensembles import emulate_variable
from xvae_xr.model.request import Request
from xvae_xr.model.stages import Model


def observed(model: Model, scale: str = "data") -> xr.DataArray:
    """Return one variable's training fields on this `scale`. See `Emulator.observed`."""
    checks.one_of("scale", scale, SCALES)
    record = model.record
    values = record.observations.raw if scale == "data" else record.observations.values
    if scale == "uniform" and record.kind.name != "uniform":
        scores = model.margins[0].training_scores()
        if record.kind.own_scale:
            from xvae_xr.dependence.vae.inference import own_scale_scores

            dependence = model.dependence
            scores = own_scale_scores(
                dependence.fitted, record.sites.points, scores, dependence.device
            )
        values = gumbel_to_uniform(scores.astype(float))
    steps = record.covering(record.timeline).shown()
    fields = record.sites.label(record.outward(scale)(values.copy()), steps)
    fields = described(fields, *record.describe(scale)).rename(record.name)
    return with_history(
        record.by_run(fields, record.timeline), record.attrs, "observed", scale=scale
    )


class TrainingFields:
    """One variable's first run, which the diagnostics, the figures and the reports show."""

    def __init__(self, model: Model) -> None:
        self.model = model.first_run()
        self.sign = model.record.support.sign  # −1 if the extremes are minima

    def observed(self, scale: str = "data") -> xr.DataArray:
        """Return the training fields of the first run."""
        return observed(self.model, scale)

    def emulated(
        self, n: int, scale: str, seed: int, time: Any = None, sites: Any = None
    ) -> xr.DataArray:
        """Return `n` emulations of those fields, even for a daily model."""
        return emulate_variable(self.model, Request.checked(n, scale, seed), time, sites)
