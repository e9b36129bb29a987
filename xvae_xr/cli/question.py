"""What `xvae project` is asked: the model, the dates, the places, the event and what is given."""

from argparse import Namespace
from dataclasses import replace
from functools import partial
from typing import Any

import xarray as xr

from xvae_xr.cli import inputs
from xvae_xr.cli.event import Event
from xvae_xr.domain import Field, units
from xvae_xr.domain.arguments import Fields
from xvae_xr.domain.time.leads import start_and_lead
from xvae_xr.domain.variables import choose_variable
from xvae_xr.emulator import open_model
from xvae_xr.io.archive import matching
from xvae_xr.model.decisions.risk import Study
from xvae_xr.model.paths.reading import last_with_values
from xvae_xr.model.stages import Model
from xvae_xr.risk.calibration import calibrate

LEVEL = 0.95  # the coverage of the intervals
RARE = 100  # the storyline's return period
_MOST_WITH_RANGES = 50  # sites for which the page alone is worth the large ensemble of `risk`


class Question:
    """The flags of `xvae project`, read and checked, with the lazy paths that answer them.

    Attributes:
        paths: The --members that are written. `field` is their first variable.
        when: Their dates, in words. `during` has the preposition too.
        named: Whether the places are a user's own sites.
        with_ranges: Whether chances come with intervals, from the large ensemble of `study`.
        seen: The (step, place) observations of --after at those places, or None.
        last: The last step of --after that has a value, or None.
    """

    def __init__(self, args: Namespace) -> None:
        if len(args.time) > 2:
            raise ValueError(f"--time takes one date, or a first and a last; got {len(args.time)}")
        self.args = args
        self.emulator = open_model(inputs.model_file(args.model), device=args.device)
        self.model = model = self.emulator.stages
        record = model.record
        after = args.after and inputs.observations(args, args.after)
        if args.after and args.variable not in (None, record.name):
            chosen = choose_variable(after, args.variable)
            after = after.drop_vars(record.name, errors="ignore").rename({chosen: record.name})
        dates = [x if record.timeline.dated else _number(x) for x in args.time]
        time = slice(dates[0], dates[-1])
        covariates = (_named(args, "--covariate", x) for x in args.covariate or ())
        keywords: dict[str, Any] = {
            "sites": args.sites and inputs.sites(args, record.site_covariates or ()),
            "after": after,
            "given": _given(args, model, after) or None,
            "covariates": inputs.once_each("--covariate", covariates) or None,
            "uncertainty": not args.no_uncertainty,
        }
        self._draw = partial(self.emulator.project, args.members, seed=args.seed, **keywords)
        self.paths = self._draw(time=time)
        self.field = field = Field.of(self.paths, record.name)
        self.event = event = Event(args, model, self.paths)
        self.study = Study(model, time, keywords, None, args.seed, event.tail)
        self.when = when = field.timeline.in_words(record.all_steps)
        preposition = "from" if " to " in when else "on" if when.count(" ") > 1 else "in"
        self.during = f"{preposition} {when}"
        self.named = bool(args.sites)
        self.with_ranges = self.named and bool(event or field.grid.size <= _MOST_WITH_RANGES)
        _check_event(args, event, field)

        self.seen = self.last = None
        if args.after:
            observed = record.placed(record.field(after))
            end = last_with_values(observed, len(observed.timeline))
            self.last = observed.timeline.take([end - 1])
            self.seen = _at_places(observed, end, field)

    def ensemble(self, start: str | None = None) -> Fields:
        """Return the paths whose chances are counted, from an earlier `start` if one is given."""
        study = self.study
        if start:
            study = replace(study, time=slice(start, study.time.stop))
        if self.with_ranges:
            return study.paths()
        return self._draw(time=study.time) if start else self.paths


def _check_event(args: Namespace, event: Event, field: Field) -> None:
    """Refuse a --duration or an --at-least that the paths cannot have."""
    if not event and (args.duration != 1 or args.at_least != 1):
        raise ValueError("--duration and --at-least need a --threshold, --above or --below")
    longest = event.longest_run(field.data)
    if not 1 <= args.duration <= longest:
        raise ValueError(
            f"--duration must be from 1 to {longest}, the most steps in a row within --time, which "
            f"has {field.timeline.describe()}; got {args.duration}"
        )
    if not 1 <= args.at_least <= (field.grid.size if args.sites else 1):
        raise ValueError(f"--at-least must be from 1 to the number of --sites; got {args.at_least}")


def _at_places(observed: Field, end: int, paths: Field) -> xr.DataArray:
    """Return the (step, place) observations before the row `end`, at the paths' places."""
    time = observed.timeline.name
    data = observed.screened().data.isel({time: slice(end)})
    data = units.converted(data, paths.data, "--after", daily=observed.daily)
    grid = paths.grid
    data = grid.conform(data, "--after").reset_coords(drop=True).assign_coords(grid.coords.coords)
    return data.squeeze(set(data.dims) - {time, *grid.dims}).transpose(time, *grid.dims)


def _given(args: Namespace, model: Model, after: Any) -> dict[str, Any]:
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
    return given


def _parts(args: Namespace, model: Model, flag: str, texts: list[str]) -> dict[str, Any]:
    """Read files of the field, and NAME=VALUE for the indices."""
    first, *others = (x.name for x in model.records)
    files = [text for text in texts if "=" not in text or matching(text)]
    parts = [_named(args, flag, text) for text in texts if text not in files]
    if files:
        data = inputs.observations(args, files, members=True)

        def field(name: str | None) -> xr.DataArray:
            if start_and_lead(data):
                return data[choose_variable(data, name)]
            return Field.of(data, name).screened().data

        in_files = {x: data[x] for x in model.margins[0].index_names if x in data and x != first}
        in_files |= {x: field(x) for x in others if x in data}
        chosen = args.variable or (first if first in data else None)
        if chosen or not in_files:
            in_files[first] = field(chosen)
        parts += in_files.items()
    return inputs.once_each(flag, parts)


def _named(args: Namespace, flag: str, text: str) -> tuple[str, Any]:
    """Read NAME=NUMBER or NAME=FILE[:COLUMN]. A covariate is smoothed, and has no members."""
    name, _, given = text.partition("=")
    if not given:
        raise ValueError(f"{flag} takes NAME=NUMBER or NAME=FILE[:COLUMN]; got {text!r}")
    try:
        return name, float(given)
    except ValueError:
        forecast = flag != "--covariate"
        return name, inputs.indices(args, given, smooth=not forecast, members=forecast)[1]


def _number(text: str) -> float:
    """Read a step of --time for a model whose steps are plain years."""
    try:
        return int(text) if text.isdecimal() else float(text)
    except ValueError:
        raise ValueError(f"the model's steps are plain years, and --time has {text!r}") from None
