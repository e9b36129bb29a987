"""The command's flags."""

from argparse import ArgumentParser, BooleanOptionalAction
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import xvae_xr
from xvae_xr._util.console import printable
from xvae_xr.kinds.choice import KINDS
from xvae_xr.margins.predictive.design import RESPONSES

_FILES = "NetCDF files, a pattern, a Zarr store, or a CSV, TSV or xlsx table"


class _Parser(ArgumentParser):
    """A parser whose help prints on any console, and whose errors are one line."""

    def format_help(self) -> str:
        return printable(super().format_help())

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xvae: error: {' '.join(message.split())} (see `{self.prog} --help`)\n")


def _path(text: str) -> Path:
    """Read a path, and expand a leading tilde that the shell left alone."""
    return Path(text).expanduser()


def _add(group: Any, usage: str, about: str, **options: Any) -> None:
    """Add an argument, named as the help shows it: "--quiet", or with a value "--sites FILE"."""
    name, _, value = usage.partition(" ")
    if value:
        options["metavar"] = value
    group.add_argument(name, help=about, **options)


def parser() -> ArgumentParser:
    """Build the parser of the `xvae` command and all of its subcommands."""
    main = _Parser(prog="xvae", description="Fit and emulate spatial extremes.")
    main.add_argument("--version", action="version", version=f"xvae {xvae_xr.__version__}")
    add = main.add_subparsers(dest="command", required=True).add_parser
    demo = add("demo", help="run the main job on a small synthetic archive")
    fit = add("fit", help="fit files; write the model, a report, diagnostics and figures")
    project = add("project", help="draw paths from a model; write their risks and a report")
    heatwaves = add("heatwaves", help="find the heatwaves and the coral heat stress in daily files")
    info = add("info", help="describe a model, or say how files are read")

    _add(info, "files FILES", f"{_FILES}; or a model", nargs="+")
    _add(project, "model MODEL", "a model.nc, or its folder", type=_path)
    for command in (fit, heatwaves):
        _add(command, "files FILES", _FILES, nargs="+")
    _output(demo, help="default: demo", default="demo")
    for command in (fit, project, heatwaves):
        _output(command, help="made if absent", required=True)
    _fitting(demo)
    _fitting(fit)
    _projecting(project)
    _heatwaves(heatwaves)
    for command in (demo, fit, project, heatwaves, info):
        joint = "; several, as in pr,tasmax, get a joint model" * (command is fit)
        _add(command, "--variable", f"the field, if there are several{joint}")
        _add(command, "--traceback", "show the whole of any error", action="store_true")
        _tables(command.add_argument_group("tables", "where a file leaves something open"))
    return main


def _output(command: ArgumentParser, **options: Any) -> None:
    """Add the flags that say where and how results are written. `options` are those of --output."""
    command.add_argument("-o", "--output", type=_path, metavar="DIR", **options)
    switch = partial(_add, command, action="store_true")
    switch("--geotiff", "write the maps as GeoTIFF too")
    _add(command, "--scheduler ADDRESS", "use an existing dask.distributed cluster")
    switch("--overwrite", "replace earlier results in DIR")
    switch("--quiet", "show no progress bars")


def _drawing(command: ArgumentParser, members: int) -> None:
    """Add the flags that `fit` and `project` share, with this default number of members."""
    add = partial(_add, command)
    add("--members", f"of the ensemble; default: {members}", type=int, default=members)
    add("--seed", "default: 0", type=int, default=0)
    add("--device", "a torch device; default: a CUDA card if there is one", default="auto")
    add(
        "--smooth STEPS",
        "a trailing mean of each --trend or --covariate, such as 4 years",
        type=int,
        default=1,
    )
    add("--centred", "centre that mean on each step", action="store_true")


def _fitting(command: ArgumentParser) -> None:
    """Add the flags of `xvae fit` and `xvae demo`."""
    add = partial(_add, command)
    repeated = partial(add, action="append")
    listed = partial(add, action="extend", nargs="+")
    add("--kind", "what the input is", default="auto", choices=("auto", *KINDS))
    repeated(
        "--trend FILE[:COLUMN]",
        "a series, such as global warming, in place of the straight line; may be repeated",
    )
    repeated(
        "--indices FILE[:COLUMN]",
        "a natural swing, such as ONI, that joins the dynamics; may be repeated",
    )
    add("--response", "how a trend acts on the margins", default="auto", choices=RESPONSES)
    repeated(
        "--tail [NAME=]TAIL", "upper, or lower for minima; with NAME= for one of several variables"
    )
    repeated(
        "--bounds",
        "numbers or none, at which values are censored; default: from the data",
        nargs=2,
        metavar=("[NAME=]LOW", "HIGH"),
    )
    repeated(
        "--order",
        "two variables that must not cross; default: as their names say",
        nargs=2,
        metavar=("LOW", "HIGH"),
    )
    add("--replicates DIM", "the dimension of independent runs, which are pooled")
    listed("--reference-files FILES", "longer records near the sites to borrow from")
    listed(
        "--models [NAME=]FILES",
        "climate models, whose responses to --trend are the prior; each holds that series too",
    )
    add(
        "--site-covariates NAMES",
        "coordinates of the stations on which places between them are regressed, or none; "
        "default: the elevation or depth",
    )
    add("--knots", "how many; chosen from the data by default", type=int)
    add("--preset", "use the paper's networks and settings", choices=["paper"])
    add("--max-steps", "the most training steps", type=int)
    add("--checkpoint FILE", "keep state here, and resume from it", type=_path)
    add("--time", "the month to emulate, such as 2016-02; default: the last step")
    add(
        "--reference",
        "the point of the χ map; default: the middle",
        type=float,
        nargs=2,
        metavar=("LAT", "LON"),
    )
    add("--threshold", "for exceedances, as 27 or '27 degC'; default: the ensemble's 75%% level")
    add("--hindcast", "also judge fits to early years on later ones", action="store_true")
    _drawing(command, 100)


def _projecting(command: ArgumentParser) -> None:
    """Add the flags of `xvae project`."""
    add = partial(_add, command)
    repeated = partial(add, action="append")
    listed = partial(add, action="extend", nargs="+")
    add("--time DATE", "one, such as 2030, or a first and a last", nargs="+", required=True)
    listed("--after FILES", "observations to go on from, for an outlook")
    repeated(
        "--given FILES|NAME=VALUE",
        "values of the field at any sites and dates, or an index as a number or as "
        "FILE[:COLUMN]; either may have members, or be a seasonal forecast; may be repeated",
    )
    listed(
        "--hindcasts FILES|NAME=FILE",
        "past forecasts that calibrate a --given one, against --after or the fitted index",
    )
    repeated("--covariate NAME=VALUE", "a number, or a scenario as FILE[:COLUMN]; may be repeated")
    add("--threshold", "give the chance of passing this, as 27 or '27 degC'")
    for side in ("above", "below"):
        repeated(
            f"--{side} [NAME=]VALUE",
            f"give the chance that a variable is {side} this, with all the others that are named",
        )
    add("--sites FILE", "a table of named places, with lat, lon and any elevation", type=_path)
    add("--duration STEPS", "days in a row, or months; default: 1", type=int, default=1)
    add("--at-least K", "of the sites, for the headline; default: 1", type=int, default=1)
    add("--no-uncertainty", "leave out the parameter uncertainty", action="store_true")
    add("--no-paths", "write the risks alone, and not every member", action="store_true")
    _drawing(command, 256)
    _normals(command)


def _normals(command: ArgumentParser) -> None:
    """Add the flags that say what heatwaves and heat stress are measured against."""
    add = partial(_add, command)
    add(
        "--baseline",
        "dates of the climatology; default: the whole record",
        nargs=2,
        metavar=("FIRST", "LAST"),
    )
    add(
        "--climatology FILE",
        "a climatology.nc from xvae heatwaves, as an ensemble needs",
        type=_path,
    )
    add("--mmm", "for degree heating weeks; default: the climatology's")


def _heatwaves(command: ArgumentParser) -> None:
    """Add the flags of `xvae heatwaves`."""
    _normals(command)
    add = partial(_add, command)
    add("--percentile", "of the threshold; default: 90, or 10 for cold spells", type=float)
    add("--cold", "find cold spells", action="store_true")
    add("--min-duration DAYS", "default: 5", type=int, default=5)
    add("--max-gap DAYS", "default: 2", type=int, default=2)
    add("--freq", "the summary's blocks; YS-JUL keeps a southern summer whole", default="YS")


def _tables(group: Any) -> None:
    """Add the flags that say how a table is read."""
    add = partial(_add, group)
    order = partial(_add, group.add_mutually_exclusive_group(), action="store_const")
    order("--dayfirst", "01/02/2020 is in February", const=True)
    order("--monthfirst", "it is in January", const=False, dest="dayfirst")
    add("--time-column HEADING", "of the dates")
    add("--site-column HEADING", "of the sites' names")
    add("--wide", "whether each column is a site", action=BooleanOptionalAction)
    add("--positions FILE", "a table of site, lat and lon", type=_path)
    add("--units", "of the values, such as degC")
    add("--decimal MARK", "a point or a comma", choices=[".", ","])
    add("--missing TEXT", "marks a gap; may be repeated", action="append", default=[])
    add("--separator CHARACTER", "between cells")
    add("--encoding", "such as cp1250")
    add("--sheet", "the name of one in a workbook")
