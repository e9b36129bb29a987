"""Opening what the command line names."""

from argparse import Namespace
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xvae_xr._util import checks
from xvae_xr.domain import Field
from xvae_xr.domain.axes import find_time, is_bounds, names_member
from xvae_xr.io.archive import matching, open_archive, open_forecast
from xvae_xr.risk.thresholds import as_threshold, in_the_fields_units
from xvae_xr.tables.options import Options
from xvae_xr.tables.positions import read_positions

MODEL = "model.nc"
_INPUTS = (
    "files after given hindcasts reference_files trend indices covariate climatology positions "
    "sites models"
)
_FORMAT_FLAGS = ("dayfirst", "decimal", "missing", "separator", "encoding")  # for every table


def model_file(path: Path) -> Path:
    """Return the path of a model that is named by its file or by its folder."""
    return path / MODEL if path.is_dir() else path


def observations(args: Namespace, patterns: Sequence[str], *, members: bool = False) -> xr.Dataset:
    """Open NetCDF files, Zarr stores or tables as one Dataset, with all the flags for tables.

    If `members`, a table may have a column of them.
    """
    options = _table_options(
        args, "wide", "positions", "units", "sheet", time=args.time_column, site=args.site_column
    )
    return open_forecast(patterns, options) if members else open_archive(patterns, options)


def sites(args: Namespace, covariates: Sequence[str]) -> pd.DataFrame:
    """Read the table of named places that --sites gives, with these covariates."""
    return read_positions(args.sites, _table_options(args, site=args.site_column), covariates)


def models(args: Namespace) -> xr.Dataset | dict[str, xr.Dataset]:
    """Open each of --models, which is FILES or NAME=FILES. A lone one may hold several models."""
    named = []
    for text in args.models:
        name, _, pattern = ("", "", text) if matching(text) else text.rpartition("=")
        named.append((name or Path(pattern).stem, open_archive([pattern])))
    return named[0][1] if len(named) == 1 and not name else once_each("--models", named)


def reference(args: Namespace) -> xr.Dataset:
    """Open the longer records of --reference-files. Only the format flags apply to their tables."""
    return open_archive(args.reference_files, _table_options(args))


def indices(
    args: Namespace, named: str, *, smooth: bool = True, members: bool = False
) -> tuple[str, xr.DataArray]:
    """Read the name and the series of FILE or FILE:COLUMN. If `smooth`, apply --smooth.

    If `members`, a table may have a column that names them, or a numbered column for each.
    """
    path = named
    column = None
    if not Path(named).expanduser().exists() and ":" in named[2:]:
        path, column = named.rsplit(":", 1)
    options = _table_options(args, wide=False)
    table = (
        open_forecast([path], options, args.site_column)
        if members
        else open_archive([path], options)
    )
    names = [str(n) for n, x in table.items() if x.dtype.kind in "iuf" and not is_bounds(table, n)]
    chosen = [name for name in names if column is None or name.lower() == column.lower()]
    if members and len(chosen) > 1 and all(names_member(x.rstrip("0123456789_")) for x in chosen):
        return named, table[chosen].to_dataarray("member").assign_attrs(table[chosen[0]].attrs)
    if len(chosen) != 1:
        raise ValueError(
            f"{path} holds the series {names}; name one, as in {path}:{[*names, 'COLUMN'][0]}"
        )
    series = table[chosen[0]].load()
    steps = checks.whole("--smooth", args.smooth, 1)
    if steps > 1 and smooth:
        time = find_time(series) or series.dims[0]
        smoothed = (
            series.sortby(time).rolling({time: steps}, min_periods=1, center=args.centred).mean()
        )
        series = smoothed.where(series.notnull())
    return chosen[0], series


def once_each(flag: str, named: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """Gather the values of a repeated flag by name, and refuse a name that comes twice."""
    values = {}
    for name, value in named:
        if name in values:
            raise ValueError(f"{flag} has {name!r} twice; give it once, or rename one")
        values[name] = value
    return values


def threshold(field: Field, flag: str, text: str) -> float:
    """Read a number in the field's units, or convert one that states its own, as "27 degC" does."""
    as_threshold(field, text, flag)  # refuses one that is not finite
    return float(in_the_fields_units(field, text, flag))


def climatology(args: Namespace) -> xr.Dataset:
    """Open the file of --climatology, and refuse the flags that would shape another."""
    if args.baseline or vars(args).get("percentile") is not None:
        raise ValueError(
            "--climatology has its own baseline and percentile; drop any flag that sets them"
        )
    return open_archive([str(args.climatology)]).load()


def _table_options(args: Namespace, *flags: str, **options: Any) -> Options:
    """Build the table reader's options from the format flags, these further flags and keywords."""
    return Options(**{flag: getattr(args, flag) for flag in (*_FORMAT_FLAGS, *flags)}, **options)


def files_read(args: Namespace) -> set[Path]:
    """Find the files that the command line names as inputs."""
    given = [vars(args).get(name) or [] for name in _INPUTS.split()]
    texts = [str(x) for each in given for x in (each if isinstance(each, list) else [each])]
    texts += [text.partition("=")[2] for text in texts]
    patterns = {*texts, *(text.rpartition(":")[0] for text in texts)} - {""}
    return {path for pattern in patterns for path in matching(pattern)}
