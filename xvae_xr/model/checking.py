"""Drawing the ensembles that `validate` sets beside the record."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks
from xvae_xr.diagnostics.occurrence import occurrence
from xvae_xr.model import validation
from xvae_xr.model.ensembles import Ensembles
from xvae_xr.model.paths.projection import project
from xvae_xr.model.request import Request
from xvae_xr.model.stages import Model

_MOST_VALUES = 2e9  # of an ensemble, which is held in memory
_SPAN = 24  # months
_DAYS, _DAILY_VALUES = (
    20_000,
    5e7,
)  # of paths behind their wet and dry spells, unless a path has more values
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
    record = model.record
    fitted = model.fitted
    reference, window, sites = validation.focus(record.sites, reference)
    request = Request.checked(
        validation.default_members(record) if n is None else n, "anomaly", seed
    )
    counts = {"members": request.members, "steps": len(record.timeline), "sites": len(sites)}
    checks.size(_MOST_VALUES, "Lower `n`.", **counts)
    request = replace(request, draws=0)  # the record is set beside the estimated margins
    if request.members < _SMALL:
        request = replace(request, block=request.members)
    maker = Ensembles(model)
    time = record.timeline.labels.values if record.kind.daily else None
    sources = {
        "observed": observed("anomaly"),
        "emulated": maker.emulate(request, None, None, None, None),
        "simulated": maker.simulate(request, time, None, "auto"),
    }
    sign = record.support.sign  # statistics are of the upper tail, so a lower one is turned round
    sources = {name: _turned(x.isel(window), sign, 0) for name, x in sources.items()}

    def memory() -> xr.Dataset:
        if (daily := record.kind.daily) and daily.spells and fitted.spells:
            found = validation.spells(daily.spells, fitted.spells)
            if daily.occurrence is None:
                return found
            return found.assign(
                validation.wet_and_dry(daily.occurrence, _occurrence(model, request))
            )
        if not model.has_paths:
            return xr.Dataset()
        uniform = replace(request, scale="uniform")
        series = {
            "observed": observed("uniform"),
            "projected": project(model, uniform, None, uncertainty=False, span=_SPAN),
            "simulated": maker.simulate(uniform, None, None, "auto"),
        }
        series = {name: _turned(x.isel(window), sign, 1) for name, x in series.items()}
        return validation.memory(series, model.clock)

    result = validation.compare(
        sources, sites, reference=reference, more=memory, seed=seed, **options
    )
    if sign < 0:
        ends = {"qq": "qq", "qq_lower": "qq_upper", "qq_upper": "qq_lower"}
        result = result.assign(
            {k: result[k].copy(data=-result[x].values[:, ::-1]) for k, x in ends.items()}
        )
    return result.assign_attrs(members=request.members)


def _turned(fields: xr.DataArray, sign: int, top: float) -> xr.DataArray:
    return fields if sign > 0 else fields.copy(deep=False, data=top - fields.data)


def _occurrence(model: Model, request: Request) -> Array:
    """Measure paths through the record's days, at the sites at which the record was measured."""
    record = model.record
    daily = model.record.kind.daily
    assert daily is not None
    days = daily.days.labels.values[-int(_DAILY_VALUES / record.sites.grid.size) - 365 :]
    members = -(-_DAYS // len(daily.days))
    paths = project(
        model, replace(request, members=members, scale="data", block=None), days, uncertainty=False
    )
    cells = record.sites.cells[daily.followed]
    support = record.support
    values = np.asarray(paths.data.reshape(*paths.shape[:2], -1)[..., cells]).swapaxes(0, 1)
    return occurrence(
        np.where(np.isnan(values), np.nan, (values > support.low) & (values < support.high))
    )
