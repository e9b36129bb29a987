"""The command's flags."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

import xvae_xr
from xvae_xr._util.console import printable
from xvae_xr.kinds.choice import KINDS
from xvae_xr.margins.predictive.design import RESPONSES

_FILES = "NetCDF files, a pattern, a Zarr store, or a CSV, TSV or xlsx table"


class _Parser(argparse.ArgumentParser):
    """A parser whose help prints on any console, and whose errors are one line."""

    def format_help(self) -> str:
        return printable(super().format_help())

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"xvae: error: {' '.join(message.split())} (see `{self.prog} --help`)\n")


def _path(text: str) -> Path:
    """Read a path, and expand a leading tilde that the shell left alone."""
    return Path(text).expanduser()


def parser() -> argparse.ArgumentParser:
    """Build the parser of the `xvae` command and all of its subcommands."""
    main = _Parser(prog="xvae", description="Fit and emulate spatial extremes.")
    main.add_argument("--version", action="version", version=f"xvae {xvae_xr.__version__}")
    add = main.add_subparsers(dest="command", required=True).add_parser
    demo = add("demo", help="run the main job on a small synthetic archive")
    fit = add("fit", help="fit files; write the model, a report, diagnostics and figures")
    project = add("project", help="draw paths from a model; write their risks and a report")
    heatwaves = add("heatwaves", help="find the heatwaves and the coral heat stress in daily files")
    info = add("info", help="describe a model, or say how files are read")

    for command in (fit, heatwaves, info):
        about = f"{_FILES}; or a model" if command is info else _FILES
        command.add_argument("files", nargs="+", metavar="FILES", help=about)
    project.add_argument("model", type=_path, metavar="MODEL", help="a model.nc, or its folder")
    for command in (demo, fit, project, heatwaves):
        _output(command, Path("demo") if command is demo else None)
    for command in (demo, fit):
        _fitting(command)
    _projecting(project)
    for command in (project, heatwaves):
        _normals(command)
    _heatwaves(heatwaves)
    for command in (demo, fit, project, heatwaves, info):
        joint = "; several, as in pr,tasmax, get a joint model" * (command is fit)
        command.add_argument("--variable", help=f"the field, if there are several{joint}")
        command.add_argument("--traceback", action="store_true", help="show the whole of any error")
        _tables(command.add_argument_group("tables", "where a file leaves something open"))
    return main


def _output(command: argparse.ArgumentParser, default: Path | None) -> None:
    """Add the flags that say where and how results are written."""
    add = command.add_argument
    about = f"default: {default}" if default else "made if absent"
    add(
        "-o",
        "--output",
        type=_path,
        default=default,
        required=not default,
        metavar="DIR",
        help=about,
    )
    add("--geotiff", action="store_true", help="write the maps as GeoTIFF too")
    add("--scheduler", metavar="ADDRESS", help="use an existing dask.distributed cluster")
    add("--overwrite", action="store_true", help="replace earlier results in DIR")
    add("--quiet", action="store_true", help="show no progress bars")


def _drawing(command: argparse.ArgumentParser, members: int) -> None:
    """Add the flags that `fit` and `project` share, with this default number of members."""
    add = command.add_argument
    add("--members", type=int, default=members, help=f"of the ensemble; default: {members}")
    add("--seed", type=int, default=0, help="default: 0")
    add("--device", default="auto", help="a torch device; default: a CUDA card if there is one")
    add(
        "--smooth",
        type=int,
        default=1,
        metavar="STEPS",
        help="a trailing mean of each --trend or --covariate, such as 4 years",
    )
    add("--centred", action="store_true", help="centre that mean on each step")


def _fitting(command: argparse.ArgumentParser) -> None:
    """Add the flags of `xvae fit` and `xvae demo`."""
    add = command.add_argument
    add("--kind", default="auto", choices=("auto", *KINDS), help="what the input is")
    add(
        "--trend",
        action="append",
        metavar="FILE[:COLUMN]",
        help="a series, such as global warming, in place of the straight line; may be repeated",
    )
    add(
        "--indices",
        action="append",
        metavar="FILE[:COLUMN]",
        help="a natural swing, such as ONI, that joins the dynamics; may be repeated",
    )
    add("--response", default="auto", choices=RESPONSES, help="how a trend acts on the margins")
    add(
        "--tail",
        action="append",
        metavar="[NAME=]TAIL",
        help="upper, or lower for minima; with NAME= for one of several variables",
    )
    add(
        "--bounds",
        action="append",
        nargs=2,
        metavar=("[NAME=]LOW", "HIGH"),
        help="numbers or none, at which values are censored; default: from the data",
    )
    add(
        "--order",
        action="append",
        nargs=2,
        metavar=("LOW", "HIGH"),
        help="two variables that must not cross; default: as their names say",
    )
    add("--replicates", metavar="DIM", help="the dimension of independent runs, which are pooled")
    add(
        "--reference-files",
        action="extend",
        nargs="+",
        metavar="FILES",
        help="longer records near the sites to borrow from",
    )
    add(
        "--models",
        action="extend",
        nargs="+",
        metavar="[NAME=]FILES",
        help="climate models, whose responses to --trend are the prior; each holds that series too",
    )
    add(
        "--site-covariates",
        metavar="NAMES",
        help="coordinates of the stations on which places between them are regressed, or none; "
        "default: the elevation or depth",
    )
    add("--knots", type=int, help="how many; chosen from the data by default")
    add("--preset", choices=["paper"], help="use the paper's networks and settings")
    add("--max-steps", type=int, help="the most training steps")
    add("--checkpoint", type=_path, metavar="FILE", help="keep state here, and resume from it")
    add("--time", help="the month to emulate, such as 2016-02; default: the last step")
    add(
        "--reference",
        type=float,
        nargs=2,
        metavar=("LAT", "LON"),
        help="the point of the χ map; default: the middle",
    )
    add(
        "--threshold",
        help="for exceedances, as 27 or '27 degC'; default: the ensemble's 75%% level",
    )
    add("--hindcast", action="store_true", help="also judge fits to early years on later ones")
    _drawing(command, 100)


def _projecting(command: argparse.ArgumentParser) -> None:
    """Add the flags of `xvae project`."""
    add = command.add_argument
    add(
        "--time",
        nargs="+",
        required=True,
        metavar="DATE",
        help="one, such as 2030, or a first and a last",
    )
    add(
        "--after",
        action="extend",
        nargs="+",
        metavar="FILES",
        help="observations to go on from, for an outlook",
    )
    add(
        "--given",
        action="append",
        metavar="FILES|NAME=VALUE",
        help="values of the field at any sites and dates, or an index as a number or as "
        "FILE[:COLUMN]; either may have members, or be a seasonal forecast; may be repeated",
    )
    add(
        "--hindcasts",
        action="extend",
        nargs="+",
        metavar="FILES|NAME=FILE",
        help="past forecasts that calibrate a --given one, against --after or the fitted index",
    )
    add(
        "--covariate",
        action="append",
        metavar="NAME=VALUE",
        help="a number, or a scenario as FILE[:COLUMN]; may be repeated",
    )
    add("--threshold", help="give the chance of passing this, as 27 or '27 degC'")
    for side in ("above", "below"):
        about = (
            f"give the chance that a variable is {side} this, with all the others that are named"
        )
        add(f"--{side}", action="append", metavar="[NAME=]VALUE", help=about)
    add(
        "--sites",
        type=_path,
        metavar="FILE",
        help="a table of named places, with lat, lon and any elevation",
    )
    add(
        "--duration",
        type=int,
        default=1,
        metavar="STEPS",
        help="days in a row, or months; default: 1",
    )
    add(
        "--at-least",
        type=int,
        default=1,
        metavar="K",
        help="of the sites, for the headline; default: 1",
    )
    add("--no-uncertainty", action="store_true", help="leave out the parameter uncertainty")
    add("--no-paths", action="store_true", help="write the risks alone, and not every member")
    _drawing(command, 256)


def _normals(command: argparse.ArgumentParser) -> None:
    """Add the flags that say what heatwaves and heat stress are measured against."""
    add = command.add_argument
    add(
        "--baseline",
        nargs=2,
        metavar=("FIRST", "LAST"),
        help="dates of the climatology; default: the whole record",
    )
    add(
        "--climatology",
        type=_path,
        metavar="FILE",
        help="a climatology.nc from xvae heatwaves, as an ensemble needs",
    )
    add("--mmm", help="for degree heating weeks; default: the climatology's")


def _heatwaves(command: argparse.ArgumentParser) -> None:
    """Add the flags of `xvae heatwaves`."""
    add = command.add_argument
    add("--percentile", type=float, help="of the threshold; default: 90, or 10 for cold spells")
    add("--cold", action="store_true", help="find cold spells")
    add("--min-duration", type=int, default=5, metavar="DAYS", help="default: 5")
    add("--max-gap", type=int, default=2, metavar="DAYS", help="default: 2")
    add("--freq", default="YS", help="the summary's blocks; YS-JUL keeps a southern summer whole")


def _tables(group: Any) -> None:
    """Add the flags that say how a table is read."""
    add = group.add_argument
    order = group.add_mutually_exclusive_group().add_argument
    order("--dayfirst", action="store_const", const=True, help="01/02/2020 is in February")
    order(
        "--monthfirst", action="store_const", const=False, dest="dayfirst", help="it is in January"
    )
    add("--time-column", metavar="HEADING", help="of the dates")
    add("--site-column", metavar="HEADING", help="of the sites' names")
    add("--wide", action=argparse.BooleanOptionalAction, help="whether each column is a site")
    add("--positions", type=_path, metavar="FILE", help="a table of site, lat and lon")
    add("--units", help="of the values, such as degC")
    add("--decimal", choices=[".", ","], metavar="MARK", help="a point or a comma")
    add(
        "--missing",
        action="append",
        default=[],
        metavar="TEXT",
        help="marks a gap; may be repeated",
    )
    add("--separator", metavar="CHARACTER", help="between cells")
    add("--encoding", help="such as cp1250")
    add("--sheet", help="the name of one in a workbook")
