"""`xvae project`."""

import argparse
import re
from pathlib import Path
from typing import Any

import xarray as xr

from xvae_xr._util.console import printable
from xvae_xr.cli import inputs, report
from xvae_xr.cli.folder import Folder, with_prefixes
from xvae_xr.domain import Field, described, with_history
from xvae_xr.domain.names import restored
from xvae_xr.domain.space.areas import areas_or_shares
from xvae_xr.emulator import open_model
from xvae_xr.io.archive import matching
from xvae_xr.io.storage import joint_variables
from xvae_xr.model.record import Record
from xvae_xr.risk.tails import joint_event

_NAMES = ("paths.nc", "risk.nc", "risk.csv", "risk.png", "risk.tif", "series.csv", "series.png")
_LEVELS = {"lower": 0.05, "median": 0.5, "upper": 0.95}


def names(args: argparse.Namespace) -> list[str]:
    """List the files that this command may write. That takes the names in the model's file."""
    return with_prefixes(_NAMES, joint_variables(_file(args)))


def run(args: argparse.Namespace, folder: Folder) -> None:
    """Draw paths, and reduce them to the worst value at each place and to a mean over places."""
    inputs.check_members(args)
    if len(args.time) > 2:
        raise ValueError(f"--time takes one date, or a first and a last; got {len(args.time)}")
    model = open_model(_file(args), device=args.device)
    joint, records = model._model.joint, [x._record for x in model._alone]
    thresholds, tails = _event(args, records)
    after: Any = args.after and inputs.observations(args, args.after)
    if after is not None and args.variable:
        after = Field.of(after, args.variable).screened().data
    dates = [x if model._record.timeline.dated else _number(x) for x in args.time]
    paths = model.project(
        args.members,
        time=slice(dates[0], dates[-1]),
        after=after,
        given=_given(args, records),
        covariates=dict(_named(args, "--covariate", text) for text in args.covariate or ()) or None,
        uncertainty=not args.no_uncertainty,
        seed=args.seed,
    )
    every = paths if joint else paths.to_dataset()
    field = Field.of(every, records[0].name)
    folder.check_grid(field)
    if not args.no_paths:
        folder.check_room("paths.nc", paths.nbytes, "Pass --no-paths, or fewer --members.")
    period = " to ".join(dict.fromkeys(field.timeline.text(k) for k in (0, -1)))
    chance = None
    if thresholds:
        event, words = joint_event(every, thresholds, tails)
        ever = event.data.max(field.timeline.name).mean("member").rename("exceedance_probability")
        words = words if joint else words.removeprefix(f"with {records[0].name} ")
        chance = described(folder.computed("Paths", restored(ever))[0], f"probability {words}", "1")
    for record in records:
        own = folder.of(record.name if joint else None)
        _write_risk(own, every[record.name], record, period, None if joint else chance)
    if joint and chance is not None:
        _write(
            folder,
            with_history(xr.Dataset({"probability": chance}), every.attrs, "xvae project"),
            period,
        )
        print(
            printable(
                f"At a typical place, the {chance.long_name} at some step is "
                f"{float(chance.median()):.1%}."
            )
        )
    if not args.no_paths:
        folder.netcdf("paths", paths)


def _file(args: argparse.Namespace) -> Path:
    return Path(args.model / report.MODEL if args.model.is_dir() else args.model)


def _event(
    args: argparse.Namespace, records: list[Record]
) -> tuple[dict[str, float], dict[str, str]]:
    """Read the threshold and the tail of each variable that is named."""
    known = [x.name for x in records]
    given = [(x, "upper") for x in args.above or ()] + [(x, "lower") for x in args.below or ()]
    given += [(str(args.threshold), records[0].support.tail)] * (args.threshold is not None)
    thresholds, tails = {}, {}
    for text, tail in given:
        name, _, value = text.rpartition("=")
        name = name or (known[0] if len(known) == 1 else "")
        if name not in known or name in tails or not re.fullmatch(r"[-+]?\.?\d[\d.eE+-]*", value):
            raise ValueError(
                f"give each of {known} at most one threshold, "
                f"as in --above {known[0]}=20; got {text}"
            )
        thresholds[name], tails[name] = float(value), tail
    return thresholds, tails


def _write_risk(
    folder: Folder, paths: xr.DataArray, record: Record, period: str, chance: xr.DataArray | None
) -> None:
    field, word = Field.of(paths), "highest" if record.support.sign > 0 else "lowest"
    time, places = field.timeline.name, field.grid.dims
    shares = areas_or_shares(field.grid)
    weights = field.grid.label((shares if shares.any() else 1 + shares).reshape(field.grid.shape))
    mean = paths.weighted(weights).mean(places) if places else paths
    worst, mean = folder.computed(
        "Paths", (paths.max if word == "highest" else paths.min)(time), mean
    )
    risk = _spread(described(worst, f"{word} {record.title}", field.units), f"{word}_")
    if chance is not None:
        risk["probability"] = chance
    risk = with_history(risk, paths.attrs, "xvae project")
    mean = described(mean, f"mean {record.title}" if places else record.title, field.units)
    print(printable(_in_words(risk, period, word, field.units)))
    _write(folder, risk, period)
    folder.csv("series", _spread(mean, ""))
    folder.figure("series", mean.xvae.plot_fan if mean.sizes[time] > 1 else mean.xvae.plot_density)


def _write(folder: Folder, risk: xr.Dataset, period: str) -> None:
    """Write a risk, with the map of its probability or else of its median."""
    risk = risk.assign_attrs(period=period)
    shown = risk["probability" if "probability" in risk else list(risk)[1]]
    folder.netcdf("risk", risk)
    folder.csv("risk", risk)
    if inputs.has_map(Field.of(shown)):
        folder.figure("risk", lambda: shown.xvae.plot_map(title=period))
        folder.raster("risk", shown)


def _in_words(risk: xr.Dataset, period: str, word: str, unit: str) -> str:
    own, unit = risk.median(), "" if unit == "1" else f" {unit}"
    low, middle, high = (own[f"{word}_{name}"] for name in _LEVELS)
    text = (
        f"In {period}{', at a typical place,' * bool(risk.dims) or ','} the {word} value is "
        f"about {middle:.4g}{unit} (90% range {low:.4g} to {high:.4g})."
    )
    if "probability" in risk:
        text += f"\nThe {risk.probability.long_name} is {own.probability:.1%}."
    return text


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


def _given(args: argparse.Namespace, records: list[Record]) -> dict[str, Any] | None:
    """Read files of the field, and NAME=VALUE for the indices."""
    texts, record = args.given or [], records[0]
    files = [text for text in texts if "=" not in text or matching(text)]
    found = dict(_named(args, "--given", text) for text in texts if text not in files)
    if files:
        data = inputs.observations(args, files)
        own = {x: data[x] for x in record.index_names if x in data and x != record.name}
        own |= {x.name: data[x.name] for x in records[1:] if x.name in data}
        if args.variable or record.name in data or not own:
            named = args.variable or (record.name if record.name in data else None)
            own[record.name] = Field.of(data, named).screened().data
        if twice := sorted(own.keys() & found.keys()):
            raise ValueError(
                f"--given has {twice[0]!r} both in its files and by name; give it once"
            )
        found |= own
    return found or None


def _named(args: argparse.Namespace, flag: str, text: str) -> tuple[str, Any]:
    name, _, given = text.partition("=")
    if not given:
        raise ValueError(f"{flag} takes NAME=NUMBER or NAME=FILE[:COLUMN]; got {text!r}")
    try:
        return name, float(given)
    except ValueError:
        return name, next(iter(inputs.indices(args, given, smooth=flag != "--given").values()))


def _number(text: str) -> float:
    try:
        return float(text)
    except ValueError:
        raise ValueError(f"the model's steps are plain years, and --time has {text!r}") from None
