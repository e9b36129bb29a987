"""The results that `xvae fit` writes beside the model."""

from argparse import Namespace
from typing import NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import warn
from xvae_xr.cli.folder import Folder
from xvae_xr.cli.inputs import MODEL
from xvae_xr.cli.reports.page import SIDES, stated, write_hotspots
from xvae_xr.diagnostics.dependence import PLOTTED_LEVELS
from xvae_xr.domain import Field, Grid, axis
from xvae_xr.domain.time.selection import select
from xvae_xr.emulator import Emulator
from xvae_xr.model.training_fields import TrainingFields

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
    chance: xr.DataArray  # at each place, that new weather passes the threshold within the period
    threshold: str  # with its units, and "at least once" if the period has several steps
    period: str
    hotspots: list[str]  # a sentence, if there is a map


def check_choices(field: Field, args: Namespace) -> None:
    """Refuse a --time or a --reference outside the field, before any work is spent on it."""
    select(field.timeline, args.time)
    grid = field.grid
    if args.reference:
        grid.nearest(grid.position("--reference", _reference(grid, args)), grid.placed)


def _reference(grid: Grid, args: Namespace) -> dict[str, float] | None:
    """Name the two numbers of --reference, which are latitude and longitude, or y and x."""
    return args.reference and {grid.names.y: args.reference[0], grid.names.x: args.reference[1]}


def write_results(model: Emulator, field: Field, folder: Folder, args: Namespace) -> Results:
    """Write the diagnostics, an ensemble with its χ map and exceedances, and their figures.

    --time defaults to the last step, --reference to the middle of the domain, and --threshold to
    the ensemble's 75% level.
    """
    mapped = field.has_map
    checked = _diagnostics(model, folder, args, mapped)
    first_run = Emulator(model.stages.first_run())
    record = first_run.stages.record
    observed = first_run.observed()
    time = str(observed.dims[0])
    members = args.members
    seed = args.seed

    when = observed[time].values[-1:] if args.time is None else args.time
    days = field.data if record.daily else None
    ensemble = first_run.emulate(members, time=when, data=days, seed=seed).compute()
    folder.netcdf("ensemble", ensemble)
    steps = ensemble[time].values
    period = Field.of(ensemble).timeline.in_words(record.all_steps)
    tail = record.support.tail
    threshold = args.threshold
    if threshold is None:
        threshold = float(f"{np.nanquantile(ensemble, 0.5 + record.support.sign / 4):.4g}")
    drawn = {"": ensemble, "simulated_": first_run.simulate(members, time=steps, seed=seed)}
    if model.stages.dynamics:
        count = max(members, min(_RISK_MEMBERS, _RISK_VALUES // ensemble[0].size))
        drawn["projected_"] = first_run.project(count, time=steps, seed=seed)

    # The last way of drawing is the best, and it gives the period's chance and the hotspots.
    risk = xr.Dataset(attrs={"threshold": threshold})
    for way, fields in drawn.items():
        chance = f"{way}exceedance_probability"
        exceedances = {chance: fields.xvae.exceedance_probability(threshold, tail=tail)}
        try:
            if mapped:
                area = fields.xvae.exceedance_area(threshold, tail=tail)
                dim = "path" if way == "projected_" else "member"  # there are more paths
                exceedances[f"{way}exceedance_area"] = area.rename(member=dim)
        except ValueError:
            warn("the sites have no known areas, so exceedance.nc holds probabilities alone")
        extreme = (fields.max if tail == "upper" else fields.min)(time)
        exceedances, extreme = folder.computed("Exceedances", exceedances, extreme)
        risk.update(exceedances)
    level = stated(threshold, record.units) + " at least once" * (len(steps) > 1)
    event = f"a value {SIDES[tail]} {level}"
    anytime = extreme.xvae.exceedance_probability(threshold, tail=tail)
    anytime = anytime.rename("period_probability").assign_attrs(long_name=f"chance of {event}")
    folder.netcdf("exceedance", risk.assign(period_probability=anytime))
    folder.csv("exceedance", risk[[f"{way}exceedance_probability" for way in drawn]])

    hotspots = []
    if mapped:
        hotspots = write_hotspots(folder, extreme, threshold, tail, event, period)
        shown = steps[:3]
        if record.daily:  # of which the model keeps a few days in each month
            shown = observed[time].sel({time: steps[[len(steps) // 2]]}, method="nearest").values
        folder.figure("fields", lambda: model.plot.fields(shown, seed=seed))
        folder.figure("exceedance", lambda: anytime.xvae.plot_map(title=period))
        folder.raster("exceedance", risk[chance])
    elif model.stages.dynamics and len(record.sites) == 1 and record.timeline.subannual:
        last_year = observed[-12:]
        if record.daily:
            last_year = record.kind.arranged(field).screened().data.isel({time: slice(-365, None)})
        paths = first_run.project(256, time=last_year[time].values, seed=seed)
        folder.figure("year", lambda: paths.xvae.plot_fan(last_year))
    return Results(checked, anytime, level, period, hotspots)


def _diagnostics(model: Emulator, folder: Folder, args: Namespace, mapped: bool) -> xr.Dataset:
    """Write the model's parameters and its validation, with their figures. Return the latter."""
    record = model.stages.record
    grid = record.sites.grid
    training = TrainingFields(model.stages)
    observed = training.observed("anomaly")
    margins = model.margins
    plot = model.plot
    checked = model.validate(u=PLOTTED_LEVELS, reference=_reference(grid, args), seed=args.seed)
    folder.netcdf("diagnostics", checked.merge(model.history, combine_attrs="override"))
    folder.netcdf("margins", margins.drop_dims([observed.dims[0]], errors="ignore"))
    if model.stages.margins[0].predictive:
        folder.netcdf("predictive_margins", model.predictive_margins)
    folder.netcdf("parameters", model.parameters)
    folder.figure("summary", lambda: plot.summary(checked, seed=args.seed))
    folder.figure("return_levels", lambda: plot.return_levels(checked))
    if "autocorrelation" in checked:
        folder.figure("memory", lambda: plot.memory(checked))
    if "wet_days" in checked and record.support.amount:
        folder.figure("wet_and_dry", lambda: plot.wet_and_dry(checked))
    if dynamics := model.stages.dynamics:
        folder.netcdf("dynamics", model.dynamics)
        if dynamics.process.coupling:
            folder.figure("dynamics", plot.dynamics)
    if "chi" in checked:
        folder.figure("dependence", lambda: plot.chi(checked))
    if not mapped:
        return checked
    if "shape" in margins:
        folder.figure("margins", plot.margins)
    point = {name: checked.attrs[f"reference_{name}"] for name in grid.xy_names}
    emulated = training.emulated(checked.members, "anomaly", args.seed)
    maps = [x.xvae.chi(point, tail=record.support.tail).compute() for x in (observed, emulated)]
    chi = xr.concat(maps, axis("source", ["observed", "emulated"]))
    folder.netcdf("chi", chi)
    folder.figure("chi", chi.xvae.plot_map)
    folder.raster("chi", chi)
    return checked
