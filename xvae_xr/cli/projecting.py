"""`xvae project`."""

import argparse
from typing import Any

import xarray as xr

from xvae_xr._util.console import printable
from xvae_xr.cli import inputs, report
from xvae_xr.cli.folder import Folder
from xvae_xr.domain import Field, described, with_history
from xvae_xr.domain.space.areas import areas_or_shares
from xvae_xr.emulator import open_model
from xvae_xr.io.archive import matching
from xvae_xr.model.record import Record

NAMES = ("paths.nc", "risk.nc", "risk.csv", "risk.png", "risk.tif", "series.csv", "series.png")
_LEVELS = {"lower": 0.05, "median": 0.5, "upper": 0.95}


def run(args: argparse.Namespace, folder: Folder) -> None:
    """Draw paths, and reduce them to the highest value at each place and to a mean over places."""
    inputs.check_members(args)
    if len(args.time) > 2:
        raise ValueError(f"--time takes one date, or a first and a last; got {len(args.time)}")
    model = open_model(
        args.model / report.MODEL if args.model.is_dir() else args.model, device=args.device
    )
    after: Any = args.after and inputs.observations(args, args.after)
    if after is not None and args.variable:
        after = Field.of(after, args.variable).screened().data
    dates = [x if model._record.timeline.dated else _number(x) for x in args.time]
    paths = model.project(
        args.members,
        time=slice(dates[0], dates[-1]),
        after=after,
        given=_given(args, model._record),
        covariates=dict(_named(args, "--covariate", text) for text in args.covariate or ()) or None,
        uncertainty=not args.no_uncertainty,
        seed=args.seed,
    )
    field = Field.of(paths)
    folder.check_grid(field)
    if not args.no_paths:
        folder.check_room("paths.nc", paths.nbytes, "Pass --no-paths, or fewer --members.")
    time, places = field.timeline.name, field.grid.dims
    shares = areas_or_shares(field.grid)
    weights = field.grid.label((shares if shares.any() else 1 + shares).reshape(field.grid.shape))
    mean = paths.weighted(weights).mean(places) if places else paths
    highest, mean = folder.computed("Paths", paths.max(time), mean)
    title = model._record.title
    period = " to ".join(dict.fromkeys(field.timeline.text(k) for k in (0, -1)))
    risk = _spread(described(highest, f"highest {title}", field.units), "highest_")
    if args.threshold is not None:
        risk["probability"] = highest.assign_attrs(paths.attrs).xvae.exceedance_probability(
            args.threshold
        )
    risk = with_history(risk.assign_attrs(period=period), paths.attrs, "xvae project")
    shown = risk.get("probability", risk.highest_median)
    mean = described(mean, f"mean {title}" if places else title, field.units)

    print(printable(_in_words(risk, field.units)))
    folder.netcdf("risk", risk)
    folder.csv("risk", risk)
    folder.csv("series", _spread(mean, ""))
    folder.figure("series", mean.xvae.plot_fan if mean.sizes[time] > 1 else mean.xvae.plot_density)
    if inputs.has_map(field):
        folder.figure("risk", lambda: shown.xvae.plot_map(title=period))
        folder.raster("risk", shown)
    if not args.no_paths:
        folder.netcdf("paths", paths)


def _in_words(risk: xr.Dataset, unit: str) -> str:
    own, unit = risk.median(), "" if unit == "1" else f" {unit}"
    text = (
        f"In {risk.period}{', at a typical place,' * bool(risk.dims) or ','} the highest value is "
        f"about {own.highest_median:.4g}{unit} (90% range {own.highest_lower:.4g} to "
        f"{own.highest_upper:.4g})."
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


def _given(args: argparse.Namespace, record: Record) -> dict[str, Any] | None:
    """Read files of the field, and NAME=VALUE for the indices."""
    texts = args.given or []
    files = [text for text in texts if "=" not in text or matching(text)]
    found = dict(_named(args, "--given", text) for text in texts if text not in files)
    if files:
        data = inputs.observations(args, files)
        own = {x: data[x] for x in record.index_names if x in data and x != record.name}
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
