"""The skill of a model's emulations at sites that were left out of its fit."""

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr.diagnostics import skill
from xvae_xr.diagnostics.persistence import HOT
from xvae_xr.domain import DIFFERENCE, Field, described, units
from xvae_xr.model.ensembles import emulate_variable
from xvae_xr.model.request import Request
from xvae_xr.model.stages import Model


def held_out_skill(
    model: Model, holdout: Field, request: Request, log: bool
) -> dict[str, xr.DataArray]:
    """Emulate the `holdout`, and return the MSPE by step, and the CRPS and twCRPS by site."""
    record = model.record
    steps = record.timeline
    held = holdout.timeline
    grid = holdout.grid
    rows = pd.Index(record.step_keys(steps)).get_indexer(record.step_keys(held))
    if (rows < 0).any() or len(np.unique(rows)) < len(rows):
        raise ValueError(
            f"`holdout` must hold one field for each of some training steps ({steps.describe()}), "
            f"but it has {held.describe()}"
        )
    ensemble = emulate_variable(model, request, steps.labels.values[rows], grid.coords)
    data = holdout.screened(np.inf).arranged(held.name)
    data = units.converted(data, ensemble, "`holdout`", daily=holdout.daily)
    truth = data.values.reshape(len(data), -1).astype(float)
    members = ensemble.transpose(..., *grid.dims).values.astype(float).reshape(-1, *truth.shape)
    if log:
        if np.nanmin(truth) <= 0:
            raise ValueError("log=True needs positive values")
        truth = np.log(truth)
        members = np.log(np.maximum(members, 1e-30))
    live = np.isfinite(truth + members[0]).any(axis=0)
    truth = truth[:, live]
    members = members[..., live]
    threshold = np.nanquantile(truth, HOT, axis=0)

    time = steps.name
    unit = "1" if log else ensemble.units
    places = {f"site_{grid.names[k]}": ("site", grid.xy[live, k]) for k in (0, 1)}
    scores = [
        skill.squared_error(members, truth),
        skill.crps(members, truth),
        skill.tail_weighted_crps(members, truth, threshold),
    ]
    error, crps, twcrps = xr.DataArray(
        scores, {time: ensemble[time].variable, **places}, ("score", time, "site")
    )
    squared = "1" if unit == "1" else f"({unit})2"
    return {
        "mspe": described(
            error.mean("site"), "mean squared prediction error", squared, **DIFFERENCE
        ),
        "crps": described(crps.mean(time), "CRPS", unit, **DIFFERENCE),
        "twcrps": described(twcrps.mean(time), "tail-weighted CRPS", unit, **DIFFERENCE),
    }
