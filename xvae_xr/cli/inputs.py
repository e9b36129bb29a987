"""Opening what the command line names."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xvae_xr._util import checks
from xvae_xr.domain import Field
from xvae_xr.domain.axes import find_time, is_bounds
from xvae_xr.io.archive import matching, open_archive
from xvae_xr.tables.options import Options
from xvae_xr.tables.positions import read_positions

_INPUTS = "files after given reference_files trend indices covariate climatology positions sites"
_FORMAT_FLAGS = ("dayfirst", "decimal", "missing", "separator", "encoding")  # for every table


def observations(args: argparse.Namespace, patterns: Sequence[str]) -> xr.Dataset:
    """Open NetCDF files, Zarr stores or tables as one Dataset, with all the flags for tables."""
    options = _table_options(
        args, "wide", "positions", "units", "sheet", time=args.time_column, site=args.site_column
    )
    return open_archive(patterns, options)


def sites(args: argparse.Namespace) -> pd.DataFrame:
    """Read the table of named places that --sites gives."""
    return read_positions(args.sites, _table_options(args, site=args.site_column))


def reference(args: argparse.Namespace) -> xr.Dataset:
    """Open the longer records of --reference-files. Only the format flags apply to their tables."""
    return open_archive(args.reference_files, _table_options(args))


def indices(
    args: argparse.Namespace, named: str, *, smooth: bool = True
) -> dict[str, xr.DataArray]:
    """Read the series of FILE or FILE:COLUMN as {name: series}. If `smooth`, apply --smooth."""
    path = named
    column = None
    if not Path(named).expanduser().exists() and ":" in named[2:]:
        path, column = named.rsplit(":", 1)
    table = open_archive([path], _table_options(args, wide=False))
    names = [str(n) for n, x in table.items() if x.dtype.kind in "iuf" and not is_bounds(table, n)]
    chosen = [name for name in names if column is None or name.lower() == column.lower()]
    if len(chosen) != 1:
        raise ValueError(
            f"{path} holds the series {names}; name one, as in {path}:{[*names, 'COLUMN'][0]}"
        )
    series = table[chosen[0]].load()
    steps = checks.whole("--smooth", args.smooth, 1)
    if steps > 1 and smooth:
        window = {find_time(series) or series.dims[0]: steps}
        smoothed = series.rolling(window, min_periods=1, center=args.centred).mean()
        series = smoothed.where(series.notnull())
    return {chosen[0]: series}


def _table_options(args: argparse.Namespace, *flags: str, **options: Any) -> Options:
    """Build the table reader's options from the format flags, these further flags and keywords."""
    return Options(**{flag: getattr(args, flag) for flag in (*_FORMAT_FLAGS, *flags)}, **options)


def files_read(args: argparse.Namespace) -> set[Path]:
    """Find the files that the command line names as inputs."""
    given = [vars(args).get(name) or [] for name in _INPUTS.split()]
    texts = [str(x) for each in given for x in (each if isinstance(each, list) else [each])]
    texts += [text.partition("=")[2] for text in texts]
    patterns = {*texts, *(text.rpartition(":")[0] for text in texts)} - {""}
    return {path for pattern in patterns for path in matching(pattern)}


def check_members(args: argparse.Namespace) -> None:
    """Raise unless --members is at least 1."""
    checks.whole("--members", args.members, 1)


def has_map(field: Field) -> bool:
    """Tell whether the field has several places with positions, so that a map can be drawn."""
    return field.has_grid and field.grid.size > 1
