"""Opening the files named on the command line as one archive."""

import glob
import re
from collections.abc import Sequence
from dataclasses import replace
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

from xvae_xr.domain.axes import names_member
from xvae_xr.io.archive.joining import joined_files
from xvae_xr.tables.cells.files import SUFFIXES
from xvae_xr.tables.cells.sheets import sheets
from xvae_xr.tables.joining import joined
from xvae_xr.tables.opening import read_table
from xvae_xr.tables.options import Options

_PRELIMINARY = re.compile(r"prelim|provisional|(?<![a-z])(nrt|era5t)(?![a-z])", re.IGNORECASE)


def open_archive(patterns: Sequence[str], table_options: Options | None = None) -> xr.Dataset:
    """Open NetCDF files, Zarr stores or tables, by name or pattern, and join them along time."""
    paths = _paths(patterns)
    tables = [path for path in paths if _is_table(path)]
    if tables:
        if len(tables) < len(paths):
            raise ValueError(f"{tables[0]} is a table and other files are not; give one sort")
        return _joined_tables(
            {path: read_table(path, table_options or Options()) for path in paths}
        )
    zarr = all(any((path / name).exists() for name in ("zarr.json", ".zgroup")) for path in paths)
    if not zarr and (folders := [path for path in paths if path.is_dir()]):
        raise IsADirectoryError(
            f"{folders[0]} is a folder; name its files, as in {folders[0]}/*.nc"
        )
    if zarr and find_spec("zarr") is None:
        raise ImportError("a Zarr store needs the zarr package: pip install zarr")
    parts = {path: _open(path, zarr, lazy=zarr or len(paths) > 1) for path in paths}
    return parts[paths[0]] if len(parts) == 1 else joined_files(parts, _ranks(parts))


def open_forecast(
    patterns: Sequence[str], options: Options, heading: str | None = None
) -> xr.Dataset:
    """Open an archive whose tables may name members, under a usual heading or this `heading`."""
    path = _paths(patterns)[0]
    rows = sheets(path, options)[0].top().rows if _is_table(path) else []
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


def _ranks(parts: dict[Path, xr.Dataset]) -> dict[Path, int]:
    """Count the marks of preliminary data in each file's path, `id` and `title`."""
    return {
        path: len(_PRELIMINARY.findall(f"{path} {x.attrs.get('id')} {x.attrs.get('title')}"))
        for path, x in parts.items()
    }


def _is_table(path: Path) -> bool:
    """Tell whether a file has a table's suffix, and not the signature of NetCDF 3 or 4."""
    if path.suffix.lower() not in SUFFIXES or not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) not in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def _joined_tables(parts: dict[Path, xr.Dataset]) -> xr.Dataset:
    """Join tables that were read from several files, or raise if one shares no variable."""
    (first_path, first), *others = parts.items()
    if not others:
        return first
    for path, part in others:
        if {str(x) for x in part if part[x].dtype != object}.isdisjoint(first):
            raise ValueError(
                f"{path} holds {list(part)}, but {first_path.name} holds {list(first)}"
            )
    ranks = _ranks(parts)
    order = sorted(parts, key=lambda x: (ranks[x], str(parts[x].time.values[0])))
    return joined({str(path): parts[path] for path in order}, [ranks[path] for path in order])


def matching(pattern: str) -> list[Path]:
    """List the files that a name or a pattern matches, as absolute paths for any workers."""
    named = Path(pattern).expanduser()
    matches = [named] if named.exists() else sorted(glob.glob(str(named)))  # noqa: PTH207
    return [Path(name).resolve() for name in matches]


def _paths(patterns: Sequence[str]) -> list[Path]:
    """List the files of all the patterns once each, or raise if a pattern matches none."""
    matches = {pattern: matching(pattern) for pattern in patterns}
    if absent := [pattern for pattern, paths in matches.items() if not paths]:
        raise FileNotFoundError(f"no file matches {absent[0]!r}")
    return list(dict.fromkeys(path for paths in matches.values() for path in paths))


def _open(path: Path, zarr: bool, *, lazy: bool) -> xr.Dataset:
    """Open one NetCDF file or Zarr store, with an error that names it."""
    try:
        return xr.open_dataset(
            path, engine="zarr" if zarr else "netcdf4", chunks={} if lazy else None
        )
    except OSError as error:
        raise OSError(
            f"cannot read {path} ({error.strerror or error}); is it whole, and NetCDF?"
        ) from error
