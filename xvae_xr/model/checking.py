"""Drawing the ensembles that `validate` sets beside the record. `validation` compares them."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks
from xvae_xr.diagnostics.occurrence import occurrence
from xvae_xr.domain import with_history
from xvae_xr.model import validation
from xvae_xr.model.ensembles import emulate_variable, simulate
from xvae_xr.model.paths.projection import project
from xvae_xr.model.request import Request
from xvae_xr.model.results.verdicts import return_levels
from xvae_xr.model.stages import Model
from xvae_xr.model.training_fields import TrainingFields, observed

_FIELDS = 2000  # in an ensemble by default,
_USUAL_VALUES = 20_000_000  # unless they would have more values than this
_MOST_VALUES = 2_000_000_000  # of any ensemble, which is held in memory
_SPAN = 24  # months that are drawn at once
_DAYS = 20_000  # of paths behind their wet and dry spells
_DAILY_VALUES = 50_000_000  # in one such path
_SMALL = 16  # members, below which whole blocks would be a waste


def validate(
    model: Model,
    holdout: Any,
    n: int | None,
    reference: Any,
    log: bool,
    seed: int,
    options: dict[str, Any],
) -> xr.Dataset:
    """Compare one variable's record with its ensembles. See `Emulator.validate`.

    `options` are those of `validation.compare`.
    """
    training = TrainingFields(model)
    model = training.model
    record = model.record
    reference, window, sites = validation.focus(record.sites, reference)
    usual = round(min(_FIELDS, _USUAL_VALUES / len(record.sites)) / len(record.timeline))
    request = Request.checked(max(1, usual) if n is None else n, "anomaly", seed)
    members = request.members
    checks.size(
        _MOST_VALUES, "Lower `n`.", members=members, steps=len(record.timeline), sites=len(sites)
    )
    # The record is set beside the estimated margins, with no posterior draws.
    request = replace(request, draws=0, block=members if members < _SMALL else None)
    sources = {
        "observed": observed(model, "anomaly"),
        "emulated": emulate_variable(model, request),
        "simulated": simulate(
            model, request, record.timeline.labels.values if record.daily else None
        ),
    }
    result = validation.compare(
        _upper_tails(model, sources, window, 0),
        sites,
        reference=reference,
        more=lambda: _memory(model, request, window),
        **options,
    )
    if record.support.sign < 0:
        ends = {"qq": "qq", "qq_lower": "qq_upper", "qq_upper": "qq_lower"}
        result = result.assign(
            {k: result[k].copy(data=-result[x].values[:, ::-1]) for k, x in ends.items()}
        )
    levels = return_levels(model, options["level"])
    result = result.assign(levels.reindex(source=result.source) if levels else {})
    if holdout is not None:
        held = record.field(holdout)
        steps = validation.held_out_steps(record, held).values
        drawn = training.emulated(n or 100, "data", seed, steps, held.grid.coords)
        result = result.assign(validation.held_out_skill(drawn, held, log))
    return with_history(result.assign_attrs(members=members), record.attrs, "validate", seed=seed)


def _upper_tails(
    model: Model, sources: dict[str, xr.DataArray], window: dict[str, slice], top: float
) -> dict[str, xr.DataArray]:
    """Cut each source to the `window`, and for a model of minima subtract it from `top`."""
    sources = {name: fields.isel(window) for name, fields in sources.items()}
    if model.record.support.sign > 0:
        return sources
    return {name: x.copy(deep=False, data=top - x.data) for name, x in sources.items()}


def _memory(model: Model, request: Request, window: dict[str, slice]) -> xr.Dataset:
    """Compare the memory of paths with the record's: spells for days, and else autocorrelation."""
    if model.dynamics is None:
        return xr.Dataset()
    daily = model.record.daily
    in_record = model.margins[0].daily_spells
    in_paths = model.dynamics.memories[0].spells
    if daily and in_record and in_paths:
        result = validation.spells(in_record, in_paths)
        if daily.occurrence is None:
            return result
        drawn = _occurrence(model, request, daily.followed)
        return result.assign(validation.wet_and_dry(daily.occurrence, drawn))
    uniform = replace(request, scale="uniform")
    series = {
        "observed": observed(model, "uniform"),
        "projected": project(model, uniform, None, uncertainty=False, span_length=_SPAN),
        "simulated": simulate(model, uniform, None),
    }
    return validation.memory(_upper_tails(model, series, window, 1), model.clock)


def _occurrence(model: Model, request: Request, sites: Array) -> Array:
    """Return the statistics of wet and dry days in paths through the record, at these sites."""
    record = model.record
    days = record.all_steps.labels.values[-int(_DAILY_VALUES / record.sites.grid.size) - 365 :]
    members = -(-_DAYS // len(record.all_steps))
    request = replace(request, members=members, scale="data", block=None)
    paths = project(model, request, days, uncertainty=False).data
    values = np.asarray(paths.reshape(*paths.shape[:2], -1)[..., record.sites.cells[sites]])
    wet = (values > record.support.low) & (values < record.support.high)
    return occurrence(np.where(np.isnan(values), np.nan, wet).swapaxes(0, 1))
