"""The results that `xvae fit` writes beside the model."""

from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import warn
from xvae_xr.cli.folder import Folder
from xvae_xr.cli.inputs import has_map
from xvae_xr.cli.reports.page import passing, write_hotspots
from xvae_xr.diagnostics.dependence import PLOTTED_LEVELS
from xvae_xr.domain import Field, Grid, axis
from xvae_xr.domain.time.selection import select
from xvae_xr.emulator import Emulator
from xvae_xr.model.training_fields import TrainingFields

MODEL = "model.nc"
_FILES = {
    "nc": "diagnostics margins predictive_margins parameters dynamics ensemble chi exceedance "
    "hotspots hindcast",
    "png": "summary fields margins chi exceedance dependence memory dynamics year hindcast "
    "outlook_skill wet_and_dry return_levels hotspots",
    "csv": "exceedance",
    "tif": "exceedance chi",
    "html": "report",
}
NAMES = (MODEL, *(f"{name}.{end}" for end, names in _FILES.items() for name in names.split()))
_RISK_MEMBERS = 1024
_RISK_VALUES = 2**26


class Results(NamedTuple):
    """What the page tells of."""

    checked: xr.Dataset
    risk: xr.Dataset
    period: str  # that `risk` covers, in words
    hotspots: list[str]  # a sentence, if there is a map
    hindcast: xr.Dataset | None = None


def check_choices(field: Field, time: str | None, reference: tuple[float, float] | None) -> None:
    """Refuse a `time` or `reference` outside the field, before any work is spent on it."""
    select(field.timeline, time)
    if (point := _point(field.grid, reference)) is not None:
        field.grid.nearest(field.grid.position("--reference", point), field.grid.placed)


def _point(grid: Grid, reference: tuple[float, float] | None) -> dict[str, float] | None:
    return None if reference is None else {grid.names.y: reference[0], grid.names.x: reference[1]}


def write_results(
    model: Emulator,
    field: Field,
    folder: Folder,
    *,
    time: str | None,
    members: int,
    reference: tuple[float, float] | None,
    threshold: float | None,
    seed: int,
) -> Results:
    """Write the diagnostics, an ensemble with its χ map and exceedances, and their figures.

    `time` defaults to the last step, `reference` (latitude and longitude, or y and x) to the
    middle of the domain, and `threshold` to the ensemble's 75% level.
    """
    whole = model
    model = Emulator(model.stages.first_run())
    observed = model.observed()
    record = model.stages.record
    name = str(observed.dims[0])
    mapped = has_map(Field.of(observed))
    checked = _diagnostics(whole, folder, _point(record.sites.grid, reference), seed, mapped)

    when = observed[name].values[-1:] if time is None else time
    days = field.data if record.daily else None
    ensemble = model.emulate(members, time=when, data=days, seed=seed).compute()
    steps = ensemble[name].values
    period = Field.of(ensemble).timeline.in_words(record.covering(record.timeline))
    folder.netcdf("ensemble", ensemble)
    tail = record.support.tail
    sign = record.support.sign
    if threshold is None:
        threshold = float(f"{np.nanquantile(ensemble.values, 0.5 + sign / 4):.4g}")
    drawn = {"": ensemble, "simulated_": model.simulate(members, time=steps, seed=seed)}
    if model.stages.dynamics:
        count = max(members, min(_RISK_MEMBERS, _RISK_VALUES // ensemble[0].size))
        drawn["projected_"] = model.project(count, time=steps, seed=seed).rename(member="path")
    risk = xr.Dataset(attrs={"threshold": threshold})
    for way, fields in drawn.items():
        exceedances = _exceedances(
            fields.rename({fields.dims[0]: "member"}), threshold, tail, mapped
        )
        exceedances = folder.computed("Exceedances", exceedances)[0]
        if "member" in exceedances.dims:
            exceedances = exceedances.rename({"member": fields.dims[0]})
        risk.update({f"{way}{key}": values for key, values in exceedances.items()})
    best = list(drawn.values())[-1]
    worst = (best.max if sign > 0 else best.min)(name).rename({best.dims[0]: "member"})
    worst = folder.computed("Exceedances", worst)[0]
    event = f"a value {passing(threshold, record.units, tail)}" + " at least once" * (
        len(steps) > 1
    )
    anytime = worst.xvae.exceedance_probability(threshold, tail=tail)
    risk["period_probability"] = anytime.assign_attrs(long_name=f"chance of {event}")
    folder.netcdf("exceedance", risk)
    chances = [f"{way}exceedance_probability" for way in drawn]
    folder.csv("exceedance", risk[chances])
    hotspots = []
    if mapped:
        hotspots = write_hotspots(folder, worst, threshold, tail, event, period)
        shown = steps[:3]
        if record.daily:  # of which the model keeps a few days in each month
            shown = observed[name].sel({name: steps[[len(steps) // 2]]}, method="nearest").values
        folder.figure("fields", lambda: whole.plot.fields(shown, seed=seed))
        folder.figure("exceedance", partial(risk.period_probability.xvae.plot_map, title=period))
        folder.raster("exceedance", risk[chances[-1]])
    elif "projected_" in drawn and len(record.sites) == 1 and record.timeline.subannual:
        folder.figure("year", lambda: _last_year(model, field, seed))
    return Results(checked, risk, period, hotspots)


def _last_year(model: Emulator, field: Field, seed: int) -> None:
    """Plot a lone site's last year among others that it could have had."""
    seen = model.observed()[-12:]
    if model.stages.record.daily:
        seen = model.stages.record.kind.arranged(field).screened().data
        seen = seen.isel({field.timeline.name: slice(-365, None)})
    model.project(256, time=seen[field.timeline.name].values, seed=seed).xvae.plot_fan(seen)


def _diagnostics(
    model: Emulator, folder: Folder, reference: dict[str, float] | None, seed: int, mapped: bool
) -> xr.Dataset:
    training = TrainingFields(model.stages)
    observed = training.observed("anomaly")
    margins = model.margins
    checked = model.validate(u=PLOTTED_LEVELS, reference=reference, seed=seed)
    folder.netcdf("diagnostics", checked.merge(model.history, combine_attrs="override"))
    folder.netcdf("margins", margins.drop_dims([observed.dims[0]], errors="ignore"))
    if model.stages.margins[0].predictive:
        folder.netcdf("predictive_margins", model.predictive_margins)
    folder.netcdf("parameters", model.parameters)
    folder.figure("summary", lambda: model.plot.summary(checked, seed=seed))
    folder.figure("return_levels", lambda: model.plot.return_levels(checked))
    if "autocorrelation" in checked:
        folder.figure("memory", lambda: model.plot.memory(checked))
    if "wet_days" in checked and model.stages.record.support.amount:
        folder.figure("wet_and_dry", lambda: model.plot.wet_and_dry(checked))
    if dynamics := model.stages.dynamics:
        folder.netcdf("dynamics", model.dynamics)
        if dynamics.process.coupling:
            folder.figure("dynamics", model.plot.dynamics)
    if "chi" in checked:
        folder.figure("dependence", lambda: model.plot.chi(checked))
    if not mapped:
        return checked
    if "shape" in margins:
        folder.figure("margins", model.plot.margins)
    point = {name: checked.attrs[f"reference_{name}"] for name in Field.of(observed).grid.names[:2]}
    sources = {
        "observed": observed,
        "emulated": training.emulated(checked.members, "anomaly", seed),
    }
    rasters = [
        fields.xvae.chi(point, tail=model.stages.record.support.tail).compute()
        for fields in sources.values()
    ]
    chi = xr.concat(rasters, axis("source", list(sources)))
    folder.netcdf("chi", chi)
    folder.figure("chi", chi.xvae.plot_map)
    folder.raster("chi", chi)
    return checked


def _exceedances(ensemble: xr.DataArray, threshold: float, tail: str, mapped: bool) -> xr.Dataset:
    risk: xr.Dataset = ensemble.xvae.exceedance_probability(threshold, tail=tail).to_dataset()
    try:
        if mapped:
            risk["exceedance_area"] = ensemble.xvae.exceedance_area(threshold, tail=tail)
    except ValueError:
        warn("the sites have no known areas, so exceedance.nc holds probabilities alone")
    return risk
