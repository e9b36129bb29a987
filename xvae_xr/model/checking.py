"""Drawing the ensembles that `validate` sets beside the record."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import xarray as xr

from xvae_xr._util import checks
from xvae_xr.model import validation
from xvae_xr.model.ensembles import Ensembles, Request
from xvae_xr.model.paths.projection import project
from xvae_xr.model.stages import Model

_MOST_VALUES = 2e9  # of an ensemble, which is held in memory
_SPAN = 24  # months
_SMALL = 16  # members, below which whole blocks would be a waste


def checked(
    model: Model,
    observed: Callable[[str], xr.DataArray],
    n: int | None,
    seed: int,
    reference: Any,
    **options: Any,
) -> xr.Dataset:
    """See `Emulator.validate`. `options` are those of `validation.compare`."""
    record, fitted = model.record, model.fitted
    reference, window, sites = validation.focus(record.sites, reference)
    request = Request.checked(
        validation.default_members(record) if n is None else n, "anomaly", seed
    )
    counts = {"members": request.members, "steps": len(record.timeline), "sites": len(sites)}
    checks.size(_MOST_VALUES, "Lower `n`.", **counts)
    if request.members < _SMALL:
        request = replace(request, block=request.members)
    maker = Ensembles(model)
    time = record.timeline.labels.values if record.kind.daily else None
    sources = {
        "observed": observed("anomaly").isel(window),
        "emulated": maker.emulate(request, None, None, None, None).isel(window),
        "simulated": maker.simulate(request, time, None, "auto").isel(window),
    }

    def memory() -> xr.Dataset:
        if record.kind.daily and fitted.spells:
            return validation.spells(record.kind.daily.spells, fitted.spells)
        if not model.has_paths:
            return xr.Dataset()
        uniform = replace(request, scale="uniform")
        series = {
            "observed": observed("uniform"),
            "projected": project(model, uniform, None, uncertainty=False, span=_SPAN),
            "simulated": maker.simulate(uniform, None, None, "auto"),
        }
        series = {name: fields.isel(window) for name, fields in series.items()}
        return validation.memory(series, model.clock)

    result = validation.compare(
        sources, sites, reference=reference, more=memory, seed=seed, **options
    )
    return result.assign_attrs(members=request.members)
