"""Opening what the command line names."""

import argparse
from collections.abc import Sequence
from pathlib import Path

import pandas as pd
import xarray as xr

from xvae_xr._util import checks
from xvae_xr.domain import Field
from xvae_xr.domain.axes import find_time, is_bounds
from xvae_xr.io.archive import matching, open_archive
from xvae_xr.tables.options import Options
from xvae_xr.tables.positions import read_positions

_INPUTS = "files after given reference_files trend indices covariate climatology positions sites"
_OF_FORM = ("dayfirst", "decimal", "missing", "separator", "encoding")


def observations(args: argparse.Namespace, patterns: Sequence[str]) -> xr.Dataset:
    """NetCDF, Zarr or tables."""
    own = {name: getattr(args, name) for name in (*_OF_FORM, "wide", "positions", "units", "sheet")}
    return open_archive(patterns, Options(time=args.time_column, site=args.site_column, **own))


def sites(args: argparse.Namespace) -> pd.DataFrame:
    """Read the table of named places."""
    options = Options(site=args.site_column, **{x: getattr(args, x) for x in _OF_FORM})
    return read_positions(args.sites, options)


def reference(args: argparse.Namespace) -> xr.Dataset:
    """Open the longer records. Of the flags for tables, only those of their form apply."""
    return open_archive(args.reference_files, Options(**{x: getattr(args, x) for x in _OF_FORM}))


def indices(
    args: argparse.Namespace, named: str, *, smooth: bool = True
) -> dict[str, xr.DataArray]:
    """The series that FILE or FILE:COLUMN names, which must be one."""
    path = named
    column = None
    if not Path(named).expanduser().exists() and ":" in named[2:]:
        path, column = named.rsplit(":", 1)
    options = Options(wide=False, **{name: getattr(args, name) for name in _OF_FORM})
    table = open_archive([path], options)
    names = [str(n) for n, x in table.items() if x.dtype.kind in "iuf" and not is_bounds(table, n)]
    chosen = [name for name in names if column is None or name.lower() == column.lower()]
    if len(chosen) != 1:
        raise ValueError(
            f"{path} holds the series {names}; name one, as in {path}:{[*names, 'COLUMN'][0]}"
        )
    series = table[chosen[0]].load()
    steps = checks.whole("--smooth", args.smooth, 1)
    if steps > 1 and smooth:
        series = (
            series.rolling(
                {find_time(series) or series.dims[0]: steps}, min_periods=1, center=args.centred
            )
            .mean()
            .where(series.notnull())
        )
    return {chosen[0]: series}


def files_read(args: argparse.Namespace) -> set[Path]:
    """Find the files that the command line names as inputs."""
    given = [vars(args).get(name) or [] for name in _INPUTS.split()]
    texts = [str(x) for each in given for x in (each if isinstance(each, list) else [each])]
    texts += [text.partition("=")[2] for text in texts]
    patterns = {*texts, *(text.rpartition(":")[0] for text in texts)} - {""}
    return {path for pattern in patterns for path in matching(pattern)}


def check_members(args: argparse.Namespace) -> None:
    """Before any work is spent."""
    if args.members < 1:
        raise ValueError(f"--members must be at least 1; got {args.members}")


def has_map(field: Field) -> bool:
    """Whether there are several places with positions."""
    return field.has_grid and field.grid.size > 1
