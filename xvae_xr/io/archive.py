"""Opening the files named on the command line as one archive."""

import glob
from collections.abc import Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

from xvae_xr.domain import Timeline, units
from xvae_xr.domain.axes import find_time, holds_dates
from xvae_xr.domain.field import is_daily
from xvae_xr.domain.space.geometry import rounding_of
from xvae_xr.tables.cells.files import SUFFIXES
from xvae_xr.tables.joining import joined
from xvae_xr.tables.opening import read_table
from xvae_xr.tables.options import Options


def open_archive(patterns: Sequence[str], table_options: Options | None = None) -> xr.Dataset:
    """Open NetCDF files, Zarr stores or tables, by name or pattern, and join them along time."""
    paths = _paths(patterns)
    tables = [path for path in paths if path.suffix.lower() in SUFFIXES and not _is_netcdf(path)]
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
    first = parts[paths[0]]
    if len(parts) == 1:
        return first
    parts = {path: _like_the_first(path, part, first) for path, part in parts.items()}
    try:
        whole = xr.combine_by_coords(
            list(parts.values()),
            join="exact",
            data_vars="minimal",
            coords="minimal",
            compat="override",
            combine_attrs="override",
        )
    except ValueError as error:
        raise ValueError(_misfit(parts) or f"the files cannot be joined: {error}") from error
    assert isinstance(whole, xr.Dataset)
    return whole


def _is_netcdf(path: Path) -> bool:
    """Tell whether a file starts with the signature of NetCDF 3 or 4, whatever its suffix."""
    if not path.is_file():
        return False
    with path.open("rb") as file:
        return file.read(4) in (b"\x89HDF", b"CDF\x01", b"CDF\x02", b"CDF\x05")


def _joined_tables(parts: dict[Path, xr.Dataset]) -> xr.Dataset:
    """Join tables that were read from several files, or raise if one shares no variable."""
    (first_path, first), *others = parts.items()
    for path, part in others:
        if {str(x) for x in part if part[x].dtype != object}.isdisjoint(first):
            raise ValueError(
                f"{path} holds {list(part)}, but {first_path.name} holds {list(first)}"
            )
    return joined({str(path): part for path, part in parts.items()})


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


def _misfit(parts: dict[Path, xr.Dataset]) -> str | None:
    """Describe the first file whose variables or grid differ from the first's, or return None."""
    (first_path, first), *others = parts.items()
    time = find_time(first)
    for path, part in others:
        if set(part) != set(first):
            return (
                f"{path} holds the variables {sorted(map(str, part))}, but {first_path.name} holds "
                f"{sorted(map(str, first))}. Rename them, or leave the file out."
            )
        for name, index in first.indexes.items():
            if name != time and not index.equals(part.indexes.get(name)):
                return (
                    f"{path} has other values of {name!r} than {first_path.name}. Regrid it first."
                )
    return None


def _like_the_first(path: Path, part: xr.Dataset, first: xr.Dataset) -> xr.Dataset:
    """Convert a file to the first file's units, and to its positions if only rounding differs."""
    time = find_time(first)
    for name, index in first.indexes.items():
        labels = np.asarray(part.indexes.get(name))
        alike = name != time and index.dtype.kind == "f" and labels.shape == index.shape
        if alike and np.abs(labels - index.values).max() < rounding_of(index.values):
            part = part.assign_coords({name: first[name].variable})
    dated = time in part.indexes and holds_dates(part[time].variable)
    daily = dated and is_daily(Timeline(part[time]))
    for name in [name for name, x in part.items() if name in first and x.dtype.kind in "iuf"]:
        part[name] = units.converted(part[name], first[name], f"{name!r} in {path}", daily=daily)
    return part
