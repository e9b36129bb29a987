"""`xvae project`: draw the paths of a `Question`, and write their risks."""

import json
import shutil
from argparse import Namespace
from dataclasses import replace
from functools import partial

import numpy as np
import xarray as xr

from xvae_xr.cli import inputs
from xvae_xr.cli.event import values_of
from xvae_xr.cli.folder import Folder, with_prefixes
from xvae_xr.cli.question import LEVEL, RARE, Question
from xvae_xr.cli.reports import explorer
from xvae_xr.cli.reports.answer import write_answer
from xvae_xr.cli.reports.page import write_hotspots
from xvae_xr.domain import Field, Grid, axis, described, with_history
from xvae_xr.domain.labels import ENDS
from xvae_xr.domain.space.areas import areas_or_shares
from xvae_xr.heatwaves.detection import in_event
from xvae_xr.io.storage import joint_variables
from xvae_xr.margins.record import Record
from xvae_xr.model.decisions.outcomes import Outcomes
from xvae_xr.model.decisions.risk import risk, storylines

_NAMES = (
    "paths.nc",
    "storyline.nc",
    "storyline.png",
    "at_least.csv",
    "curve.png",
    "hotspots.nc",
    "hotspots.png",
    "report.html",
)
_BY_VARIABLE = ("risk.nc", "risk.csv", "risk.png", "risk.tif", "series.csv", "series.png")
_LEVELS = {"lower": 0.05, "median": 0.5, "upper": 0.95}
_PERIODS = np.array([2, 5, 10, 20, 50, RARE], float)


def names(args: Namespace) -> list[str]:
    """List the files that this command may write, and those that a joint model left in the folder.

    A joint model's file names its variables, and so do the files of its risks.
    """
    files = inputs.model_file(args.model), *args.output.glob("*_risk.nc")
    variables = [name for path in files for name in joint_variables(path)]
    return [*_NAMES, *with_prefixes(_BY_VARIABLE, variables)]


def run(args: Namespace, folder: Folder) -> None:
    """Draw paths, and reduce them to the event's chance, each place's extreme and a mean."""
    question = Question(args)
    model = question.model
    event = question.event
    paths = question.paths
    folder.check_grid(question.field)
    if not args.no_paths and paths.nbytes > (free := shutil.disk_usage(folder.drafts).free):
        raise OSError(
            f"paths.nc would take {paths.nbytes / 1e9:.3g} GB, and the disk of {args.output} has "
            f"{free / 1e9:.3g} GB free. Pass --no-paths, or fewer --members."
        )

    # Every statistic is computed at once, so that the paths are drawn only once.
    ensemble = question.ensemble()
    topics, omitted = explorer.topics_of(question, ensemble)
    summaries = [_extreme_and_mean(question, x) for x in model.records]
    outcomes = held = None
    if event and question.named:
        outcomes = Outcomes.of(ensemble, event.with_ranks, model, event.tail)
        held = outcomes.data
    elif event:
        held = event.held(paths)
    held, topics, summaries = folder.computed("Risk", held, topics, summaries)

    chances = xr.Dataset()
    hits = 0
    if outcomes:
        chances, held, hits = _at_sites(question, replace(outcomes, data=held).computed(), folder)
    elif event:
        passed = event.reached(held).astype("f4").where(held.notnull())
        chances["probability"] = described(passed.mean("member"), f"chance of {event.words}", "1")
    hotspots = []
    if event and question.field.has_map:
        hotspots = write_hotspots(
            folder, held, event.threshold, event.tail, event.words, question.when
        )
    extremes = []
    for record, (extreme, mean) in zip(model.records, summaries, strict=True):
        subfolder = folder.of(record.name if model.joint else None)
        _write_series(subfolder, question, record, mean)
        spread = _spread(extreme, f"{record.support.extreme}_")
        spread = with_history(spread, values_of(paths, record.name).attrs, "xvae project")
        extremes.append((record, spread))
        _write_risk(
            subfolder, question, spread if model.joint else spread.merge(chances, compat="override")
        )
    if model.joint and event:
        _write_risk(folder, question, with_history(chances, paths.attrs, "xvae project"))
    asked = explorer.answered(question, topics) | {"omitted": omitted}
    write_answer(folder, question, extremes, chances, hits, asked, hotspots)
    if not args.no_paths:
        folder.netcdf("paths", paths)


def _at_sites(
    question: Question, outcomes: Outcomes, folder: Folder
) -> tuple[xr.Dataset, xr.DataArray, int]:
    """Write the risk curve and the storyline of the event at --at-least sites.

    The `outcomes` are those of `Event.with_ranks`. Return the chances and return levels by `site`
    and by `at_least`, the (member, site) levels that are held, and the number of sites that have
    the event in the storyline.
    """
    from xvae_xr.plot.sites import plot_storyline

    event = question.event
    at_least = question.args.at_least
    count = question.field.grid.size
    row = count + at_least - 1
    risks = risk(outcomes, [event.limit], _PERIODS, LEVEL)
    headline = replace(outcomes, data=outcomes.data[:, row])
    story = storylines(question.study, headline, RARE, 1).compute()
    places = event.held(story).isel(member=0, drop=True).drop_vars("period")

    estimates = ["probability", "return_level"] if event.alone else ["probability"]
    kept = risks[[name + end for name in estimates for end in ENDS]].isel(value=0, drop=True)
    for end in ENDS:
        attrs = kept[f"probability{end}"].attrs
        start = attrs["long_name"].partition("probability")[0]
        attrs["long_name"] = f"{start}chance of {event.words}"
    by_site = kept.isel(site=slice(count)).assign_coords(places.coords)
    ranked = kept.isel(site=slice(count, None)).rename(
        {x: f"at_least_{x}" for x in kept} | {"site": "at_least"}
    )
    ranked["at_least"] = axis("at_least", range(1, count + 1), long_name="least number of sites")

    folder.netcdf("storyline", story)
    name = event.records[0].name
    beyond = event.reached(event.margin(story))
    runs = np.split(beyond.values[0], event.breaks(beyond))
    inside = np.concatenate([in_event(x, event.duration, 0) for x in runs])
    path = values_of(story, name)[0]
    folder.figure("storyline", lambda: plot_storyline(path, inside, event.thresholds[name]))
    if event.alone:
        curve = risks.isel(site=row).copy(deep=True)
        curve.return_level.attrs["long_name"] += f" at {at_least} or more sites" * (count > 1)
        folder.figure("curve", curve.xvae.plot_risk)
    held = outcomes.data[:, :count, 0].assign_coords(places.coords)
    return by_site.merge(ranked), held, int(event.reached(places).sum())


def _extreme_and_mean(question: Question, record: Record) -> tuple[xr.DataArray, xr.DataArray]:
    """Reduce a variable's paths lazily to each place's extreme, and to the mean over places."""
    paths = values_of(question.paths, record.name)
    grid = question.field.grid
    extreme = (paths.max if record.support.sign > 0 else paths.min)(question.field.time)
    return (
        described(extreme, f"{record.support.extreme} {record.title}", record.units),
        described(_mean(paths, grid), "mean " * bool(grid.dims) + record.title, record.units),
    )


def _mean(values: xr.DataArray, grid: Grid) -> xr.DataArray:
    """Average over the places, by their areas if they have any."""
    shares = areas_or_shares(grid).reshape(grid.shape)
    weights = grid.label(shares if shares.any() else 1 + shares)
    return values.weighted(weights).mean(grid.dims) if grid.dims else values


def _write_series(folder: Folder, question: Question, record: Record, mean: xr.DataArray) -> None:
    """Write the spread of the (member, step) mean over places, and draw it after any observed."""
    seen = question.seen if record is question.model.record else None
    if seen is not None:
        years = Field.of(seen).timeline.years
        seen = _mean(seen[years > years[-1] - (0.5 if record.daily else 2)], question.field.grid)
    folder.csv("series", _spread(mean, ""))
    fan = partial(mean.xvae.plot_fan, seen)
    folder.figure("series", fan if mean.shape[1] > 1 else mean.xvae.plot_density)


def _write_risk(folder: Folder, question: Question, results: xr.Dataset) -> None:
    """Write results by place, with the map of their probability or else of their median."""
    from xvae_xr.plot.sites import plot_sites

    model = question.model
    period = " to ".join(dict.fromkeys(question.field.timeline.text(k) for k in (0, -1)))
    results = results.assign_attrs(period=period)
    if model.joint:
        results.attrs["variables"] = json.dumps([x.name for x in model.records])
    shown = results["probability" if "probability" in results else list(results)[1]]
    folder.netcdf("risk", results)
    folder.csv("risk", results.drop_dims(["at_least", "period"], errors="ignore"))
    if "at_least" in results.dims:
        folder.csv("at_least", results.drop_dims(["site", "period"], errors="ignore"))
    if question.named:
        folder.figure("risk", lambda: plot_sites(shown, model.record.sites, question.when))
    elif question.field.has_map:
        folder.figure("risk", lambda: shown.xvae.plot_map(title=question.when))
        folder.raster("risk", shown)


def _spread(members: xr.DataArray, prefix: str) -> xr.Dataset:
    """Return the 5%, 50% and 95% levels of the members, under names with this `prefix`."""
    ends = members.quantile(list(_LEVELS.values()), "member", skipna=False).astype(members.dtype)
    return xr.Dataset(
        {
            prefix + name: described(
                ends.sel(quantile=level, drop=True),
                f"{level:.0%} level of the {members.long_name}",
                members.units,
            )
            for name, level in _LEVELS.items()
        }
    )
