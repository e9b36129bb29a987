"""`xvae project`."""

import argparse
import json
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xvae_xr._util.console import printable
from xvae_xr.cli import inputs, report
from xvae_xr.cli.event import Event, at_sites, longest_run
from xvae_xr.cli.folder import Folder, with_prefixes
from xvae_xr.cli.reports import explorer
from xvae_xr.cli.reports.answer import Question, write_answer
from xvae_xr.cli.reports.page import write_hotspots
from xvae_xr.domain import Field, described, units, with_history
from xvae_xr.domain.space.areas import areas_or_shares
from xvae_xr.domain.time.leads import start_and_lead
from xvae_xr.domain.variables import choose_variable
from xvae_xr.emulator import Emulator, open_model
from xvae_xr.io.archive import matching
from xvae_xr.io.storage import joint_variables
from xvae_xr.margins.record import Record
from xvae_xr.margins.stage import Margins
from xvae_xr.model.decisions.risk import Study
from xvae_xr.model.paths.reading import last_with_values
from xvae_xr.model.stages import Model
from xvae_xr.risk.calibration import calibrate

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
_MOST_WITH_RANGES = 50  # sites for which the page alone is worth the large ensemble of `risk`
_LEVELS = {"lower": 0.05, "median": 0.5, "upper": 0.95}


def names(args: argparse.Namespace) -> list[str]:
    """List the files that this command may write, and those that a joint model left in the folder.

    A joint model's file names its variables, and so do the files of its risks.
    """
    files = _file(args), *args.output.glob("*_risk.nc")
    variables = [name for path in files for name in joint_variables(path)]
    return [*_NAMES, *with_prefixes(_BY_VARIABLE, variables)]


def run(args: argparse.Namespace, folder: Folder) -> None:
    """Draw paths, and reduce them to the worst value at each place and to a mean over places."""
    inputs.check_members(args)
    if len(args.time) > 2:
        raise ValueError(f"--time takes one date, or a first and a last; got {len(args.time)}")
    model = open_model(_file(args), device=args.device)
    joint = model.stages.joint
    records = model.stages.records
    after: Any = args.after and inputs.observations(args, args.after)
    if after is not None and args.variable not in (None, name := records[0].name):
        chosen = choose_variable(after, args.variable)
        after = after.drop_vars(name, errors="ignore").rename({chosen: name})
    dates = [x if model.stages.record.timeline.dated else _number(x) for x in args.time]
    time = slice(dates[0], dates[-1])
    sites = args.sites and inputs.sites(args, records[0].site_covariates or ())
    covariates = (_named(args, "--covariate", x) for x in args.covariate or ())
    keywords: dict[str, Any] = {
        "sites": sites,
        "after": after,
        "given": _given(args, model.stages, after),
        "covariates": inputs.once_each("--covariate", covariates) or None,
        "uncertainty": not args.no_uncertainty,
    }
    draw = partial(model.project, args.members, seed=args.seed, **keywords)
    paths = draw(time=time)
    every = paths if joint else paths.to_dataset()
    field = Field.of(every, records[0].name)
    event = _event(args, model.stages, every)
    _check_question(args, event, field)
    folder.check_grid(field)
    if not args.no_paths:
        folder.check_room("paths.nc", paths.nbytes, "Pass --no-paths, or fewer --members.")
    when = field.timeline.in_words(records[0].covering(records[0].timeline))
    chances = xr.Dataset()
    answer = None
    study = Study(model.stages, time, keywords, None, args.seed, event.tail if event else None)
    observed = None if after is None else records[0].field(after)
    seen = _at_places(records[0].placed(observed), field) if observed else None
    named = sites is not None
    with_ranges = named and (event is not None or field.grid.size <= _MOST_WITH_RANGES)
    many = paths
    if with_ranges:
        draw = partial(_large_ensemble, study)
        many = study.paths()
    topics = [explorer.levels(x, many, event or Event({}, {}, {}, 1, joint)) for x in records]
    omitted = ""
    try:
        topics.extend(explorer.heat(args, study, many, draw, seen))
    except ValueError as error:
        if args.climatology or args.baseline or args.mmm:
            raise
        omitted = str(error)

    def compute(lazy: Any) -> Any:
        """Compute the page's topics too, in the same pass over the paths."""
        lazy, topics[:] = folder.computed("Risk", lazy, topics)
        return lazy

    if event and named:
        answer = at_sites(study, many, compute, event, args.at_least, folder)
        chances = answer.chances
        held = answer.held
    elif (held := compute(event and event.held(every))) is not None and event:
        chances = event.chance(held).to_dataset(name="probability")
    asked = explorer.answered(topics, field, seen, named=with_ranges) | {"omitted": omitted}
    hotspots = []
    if event and held is not None and inputs.has_map(field):
        hotspots = write_hotspots(folder, held, event.threshold, event.tail, event.in_words(), when)
    tables = {}
    for record in records:
        subfolder = folder.of(record.name if joint else None)
        risk = _summed_up(
            subfolder, every[record.name], record, seen if record is records[0] else None
        )
        tables[record.name] = risk if joint else risk.merge(chances, compat="override")
        _write(subfolder, tables[record.name], model, field, when, named=named)
    if joint and event is not None:
        chances = with_history(chances, every.attrs, "xvae project")
        _write(folder, chances, model, field, when, named=named)
    question = Question(model, field, when, event, args.at_least, named, observed, seen)
    said = write_answer(question, tables, chances, answer, folder, args.warnings, asked, hotspots)
    print(printable("\n".join(said)))
    if not args.no_paths:
        folder.netcdf("paths", paths)


def _check_question(args: argparse.Namespace, event: Event | None, field: Field) -> None:
    if event is None and (args.duration != 1 or args.at_least != 1):
        raise ValueError("--duration and --at-least need a --threshold, --above or --below")
    longest = longest_run(event.record, field.data) if event else 1
    if not 1 <= args.duration <= longest:
        raise ValueError(
            f"--duration must be from 1 to {longest}, the most steps in a row within --time, which "
            f"has {field.timeline.describe()}; got {args.duration}"
        )
    if args.at_least != 1 and not (args.sites and 1 <= args.at_least <= field.grid.size):
        raise ValueError(f"--at-least must be from 1 to the number of --sites; got {args.at_least}")


def _large_ensemble(study: Study, time: Any) -> Any:
    return replace(study, time=time).paths()


def _at_places(observed: Field, paths: Field) -> xr.DataArray:
    """Return the (step, place) observations at the paths' places, up to their last values."""
    time = observed.timeline.name
    data = observed.screened().data.isel(
        {time: slice(last_with_values(observed, len(observed.timeline)))}
    )
    data = units.converted(data, paths.data, "--after", daily=observed.daily)
    grid = paths.grid
    data = grid.conform(data, "--after").reset_coords(drop=True).assign_coords(grid.coords.coords)
    return data.squeeze(set(data.dims) - {time, *grid.dims}).transpose(time, *grid.dims)


def _file(args: argparse.Namespace) -> Path:
    return Path(args.model / report.MODEL if args.model.is_dir() else args.model)


def _event(args: argparse.Namespace, model: Model, paths: Any) -> Event | None:
    """Read the threshold and the tail of each variable that is named."""
    records = model.records
    known = [x.name for x in records]
    given = [(x, "upper") for x in args.above or ()] + [(x, "lower") for x in args.below or ()]
    given += [(args.threshold, records[0].support.tail)] * (args.threshold is not None)
    thresholds: dict[str, Any] = {}
    tails = {}
    for text, tail in given:
        name, _, value = text.rpartition("=")
        name = name or (known[0] if len(known) == 1 else "")
        if name not in known or name in tails:
            raise ValueError(
                f"give each of {known} at most one threshold, "
                f"as in --above {known[0]}=20; got {text}"
            )
        _check_side(model.margins[known.index(name)], tail)
        thresholds[name] = inputs.threshold(Field.of(paths, name), f"the threshold {text!r}", value)
        tails[name] = tail
    named = {x.name: x for x in records if x.name in thresholds}
    return Event(named, thresholds, tails, args.duration, len(records) > 1) if named else None


def _check_side(margins: Margins, tail: str) -> None:
    """Refuse to ask a model of each block's highest value how low it gets, or the reverse."""
    record = margins.record
    of_blocks = margins.seasons.submonthly if margins.seasons else record.kind.name == "maxima"
    if tail != record.support.tail and of_blocks and not record.daily:
        raise ValueError(
            f"the model holds only the {record.support.extreme} {record.name} of each "
            f"{record.timeline.noun}, and the question is of the {tail} tail. Fit that side with "
            f"--tail {tail}, or every day with --kind daily."
        )


def _summed_up(
    folder: Folder, paths: xr.DataArray, record: Record, seen: xr.DataArray | None
) -> xr.Dataset:
    """Write the mean over places, after any that was `seen`. Give the worst values' spread."""
    field = Field.of(paths)
    word = record.support.extreme
    time = field.timeline.name
    places = field.grid.dims
    shares = areas_or_shares(field.grid)
    weights = field.grid.label((shares if shares.any() else 1 + shares).reshape(field.grid.shape))
    mean = paths.weighted(weights).mean(places) if places else paths
    worst, mean = folder.computed(
        "Paths", (paths.max if word == "highest" else paths.min)(time), mean
    )
    if seen is not None:
        years = Field.of(seen).timeline.years
        seen = seen[years > years[-1] - (0.5 if record.daily else 2)].weighted(weights).mean(places)
    risk = _spread(described(worst, f"{word} {record.title}", field.units), f"{word}_")
    mean = described(mean, f"mean {record.title}" if places else record.title, field.units)
    folder.csv("series", _spread(mean, ""))
    fan = partial(mean.xvae.plot_fan, seen)
    folder.figure("series", fan if mean.sizes[time] > 1 else mean.xvae.plot_density)
    return with_history(risk, paths.attrs, "xvae project")


def _write(
    folder: Folder, risk: xr.Dataset, model: Emulator, field: Field, when: str, *, named: bool
) -> None:
    """Write a risk, with the map of its probability or else of its median."""
    from xvae_xr.plot.sites import plot_sites

    period = " to ".join(dict.fromkeys(field.timeline.text(k) for k in (0, -1)))
    risk = risk.assign_attrs(period=period)
    if model.stages.joint:
        risk.attrs["variables"] = json.dumps([x.name for x in model.stages.records])
    shown = risk["probability" if "probability" in risk else list(risk)[1]]
    folder.netcdf("risk", risk)
    folder.csv("risk", risk.drop_dims(["at_least", "period"], errors="ignore"))
    if "at_least" in risk.dims:
        folder.csv("at_least", risk.drop_dims(["site", "period"], errors="ignore"))
    if named:
        folder.figure("risk", lambda: plot_sites(shown, model.stages.record.sites, when))
    elif inputs.has_map(Field.of(shown)):
        folder.figure("risk", lambda: shown.xvae.plot_map(title=when))
        folder.raster("risk", shown)


def _spread(members: xr.DataArray, prefix: str) -> xr.Dataset:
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


def _given(args: argparse.Namespace, model: Model, after: Any) -> dict[str, Any] | None:
    """Read --given, and calibrate the parts of it that have --hindcasts."""
    given = _parts(args, model, "--given", args.given or [])
    records = {x.name: x for x in model.records}
    for name, hindcasts in _parts(args, model, "--hindcasts", args.hindcasts or []).items():
        if name not in given or (name in records and after is None):
            raise ValueError(
                f"--hindcasts needs the forecast of {name!r} as --given and, unless it is an "
                "index, the observations of their years as --after"
            )
        observed = records[name].field(after).data if name in records else model.record.series[name]
        given[name] = calibrate(given[name], hindcasts, observed, None)
    return given or None


def _parts(args: argparse.Namespace, model: Model, flag: str, texts: list[str]) -> dict[str, Any]:
    """Read files of the field, and NAME=VALUE for the indices."""
    record, *others = model.records
    files = [text for text in texts if "=" not in text or matching(text)]
    parts = [_named(args, flag, text) for text in texts if text not in files]
    if files:
        data = inputs.observations(args, files, members=True)

        def field(name: str | None) -> xr.DataArray:
            if start_and_lead(data):
                return data[choose_variable(data, name)]
            return Field.of(data, name).screened().data

        in_files = {
            x: data[x] for x in model.margins[0].index_names if x in data and x != record.name
        }
        in_files |= {x.name: field(x.name) for x in others if x.name in data}
        if args.variable or record.name in data or not in_files:
            in_files[record.name] = field(
                args.variable or (record.name if record.name in data else None)
            )
        parts += in_files.items()
    return inputs.once_each(flag, parts)


def _named(args: argparse.Namespace, flag: str, text: str) -> tuple[str, Any]:
    name, _, given = text.partition("=")
    if not given:
        raise ValueError(f"{flag} takes NAME=NUMBER or NAME=FILE[:COLUMN]; got {text!r}")
    try:
        return name, float(given)
    except ValueError:
        forecast = flag != "--covariate"
        return name, inputs.indices(args, given, smooth=not forecast, members=forecast).popitem()[1]


def _number(text: str) -> float:
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise ValueError(f"the model's steps are plain years, and --time has {text!r}") from None
