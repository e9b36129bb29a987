"""Opening the files named on the command line as one archive."""

import glob
import re
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr.domain.axes import names_member
from xvae_xr.domain.time.leads import start_and_lead
from xvae_xr.domain.time.stamps import with_plain_dates
from xvae_xr.io.archive.conforming import Parts
from xvae_xr.io.archive.joining import joined_files
from xvae_xr.tables.cells.files import SUFFIXES
from xvae_xr.tables.cells.sheets import sheets
from xvae_xr.tables.joining import joined
from xvae_xr.tables.opening import read_table
from xvae_xr.tables.options import Options

_PRELIMINARY = re.compile(r"prelim|provisional|(?<![a-z])(nrt|era5t)(?![a-z])", re.IGNORECASE)


def open_archive(patterns: Sequence[str], table_options: Options | None = None) -> xr.Dataset:
    """Open NetCDF files, Zarr stores or tables, by name or pattern, and join them along time.

    A file ranks by the marks of preliminary data in its path, `id` and `title`.
    """
    paths = _paths(patterns)
    tables = list(filter(_is_table, paths))
    if 0 < len(tables) < len(paths):
        raise ValueError(f"{tables[0]} is a table and other files are not; give one sort")
    if tables:
        parts = {path: read_table(path, table_options or Options()) for path in paths}
    else:
        parts = _opened(paths)
    if len(parts) == 1:
        return parts[paths[0]]
    ranks = {
        path: len(_PRELIMINARY.findall(f"{path} {x.attrs.get('id')} {x.attrs.get('title')}"))
        for path, x in parts.items()
    }
    return _joined_tables(parts, ranks) if tables else joined_files(parts, ranks)


def open_forecast(
    patterns: Sequence[str], options: Options, heading: str | None = None
) -> xr.Dataset:
    """Open forecasts by start and lead, or else an archive whose tables may name members.

    The members are under a usual heading, or under this `heading`.
    """
    paths = _paths(patterns)
    if published := _published(paths):
        return published
    rows = sheets(paths[0], options)[0].top().rows if _is_table(paths[0]) else []
    headers = (row for row in rows if not any(cell.strip()[:1].isdigit() for cell in row))
    cells = (cell.strip() for row in headers for cell in row)
    # In a table, "number" is as often a count or a station's.
    column = next(
        (x for x in cells if x == heading or (names_member(x) and x.lower() != "number")), None
    )
    if column is None:
        return open_archive(patterns, options)
    table = open_archive(patterns, replace(options, site=column, positions=None))
    if "site" not in table.dims:
        return table.drop_vars("site")
    # The reader names each series by its member, and then by any site.
    members, _, sites = np.char.partition(table.site.values.astype(str), ", ").T
    table = table.assign_coords(site=sites)
    forecast = xr.concat(
        [table.isel(site=members == x).assign_coords(member=x) for x in dict.fromkeys(members)],
        "member",
        data_vars="all",
        coords="minimal",
        compat="override",
        join="outer",
    )
    return forecast if any(sites) else forecast.squeeze("site").drop_vars("site")


def _published(paths: list[Path]) -> Any:
    """Open and join files of forecasts by start and lead, or return None for any other files."""
    parts = []
    for path in paths:
        try:  # xarray cannot decode the IRI's "months since"
            part: Any = xr.open_dataset(path, decode_times=False, chunks={})
        except (OSError, ValueError):
            return None
        if (names := start_and_lead(part)) is None:
            return None
        part = with_plain_dates(part)
        parts.append(part if names[0] in part.dims else part.expand_dims(names[0]))
    return xr.combine_by_coords(
        parts, "override", coords="minimal", join="outer", combine_attrs="override"
    )


def _is_table(path: Path) -> bool:
    """Tell whether a file has a table's suffix, and not the signature of NetCDF 3 or 4."""
    if path.suffix.lower() not in SUFFIXES or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) not in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def _joined_tables(parts: Parts, ranks: dict[Path, int]) -> xr.Dataset:
    """Join tables that were read from several files, or raise if one shares no variable."""
    (first_path, first), *others = parts.items()
    for path, part in others:
        if {str(x) for x in part if part[x].dtype != object}.isdisjoint(first):
            raise ValueError(
                f"{path} holds {list(part)}, but {first_path.name} holds {list(first)}"
            )
    order = sorted(parts, key=lambda x: (ranks[x], str(parts[x].time.values[0])))
    return joined({str(path): parts[path] for path in order}, [ranks[path] for path in order])


def matching(pattern: str) -> list[Path]:
    """List the files that a name or a pattern matches, as absolute paths for any workers."""
    named = Path(pattern).expanduser()
    matches = [named] if named.exists() else sorted(glob.glob(str(named)))  # noqa: PTH207
    return [Path(name).resolve() for name in matches]


def _paths(patterns: Sequence[str]) -> list[Path]:
    """List the files of all the patterns once each, or raise if a pattern matches none."""
    paths = []
    for pattern in patterns:
        if not (matches := matching(pattern)):
            raise FileNotFoundError(f"no file matches {pattern!r}")
        paths += matches
    return list(dict.fromkeys(paths))


def _opened(paths: list[Path]) -> Parts:
    """Open NetCDF files or Zarr stores, with an error that names the one that fails."""
    zarr = all((path / "zarr.json").exists() or (path / ".zgroup").exists() for path in paths)
    if zarr and find_spec("zarr") is None:
        raise ImportError("a Zarr store needs the zarr package: pip install zarr")
    lazy = zarr or len(paths) > 1
    parts = {}
    for path in paths:
        if path.is_dir() and not zarr:
            raise IsADirectoryError(f"{path} is a folder; name its files, as in {path}/*.nc")
        try:
            parts[path] = xr.open_dataset(
                path, engine="zarr" if zarr else "netcdf4", chunks={} if lazy else None
            )
        except OSError as error:
            raise OSError(
                f"cannot read {path} ({error.strerror or error}); is it whole, and NetCDF?"
            ) from error
    return parts
