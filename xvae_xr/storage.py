"""Dataclasses of arrays as one NetCDF file, written atomically and read without running code.

Each dataclass is a group named by its path, such as `record.margins`, and each field a
variable. The field names are therefore the file format: docs/model-file.md lists them,
and a change to one needs a new `FORMAT_VERSION` and a migration in `read`.
"""

import dataclasses
import os
import typing
import uuid
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path
from types import NoneType, UnionType
from typing import Any, TypeVar

import numpy as np
import xarray as xr

from xvae_xr.domain.axes import Horizontal, holds_dates
from xvae_xr.domain.grid import Grid
from xvae_xr.domain.timeline import Timeline

FORMAT_VERSION = 1
_DATE_TYPE = "date_type"
Contents = TypeVar("Contents")
Groups = dict[str, xr.Dataset]


def write(path: Path, contents: Any, format_name: str, *, overwrite: bool) -> None:
    """Write the dataclass `contents`."""
    groups: Groups = {}
    _pack(contents, "contents", groups)
    root = xr.Dataset(
        attrs={
            "format": format_name,
            "format_version": FORMAT_VERSION,
            "source": f"xvae_xr {version('xvae_xr')}",
        }
    )
    tree = xr.DataTree.from_dict({"/": root, **groups})
    atomically(path, lambda draft: tree.to_netcdf(draft, engine="netcdf4"), overwrite=overwrite)


def read(path: Path, kind: type[Contents], format_name: str) -> Contents:
    """Read a file that `write` made from a dataclass of this `kind`."""
    name = repr(str(path))
    if path.is_dir():
        raise FileNotFoundError(f"{name} is a folder; name the file in it, such as model.nc")
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {name}")
    damaged = (
        f"{name} is not a whole {format_name} file: it is cut short, damaged or of another kind"
    )
    try:
        with xr.open_dataset(path, engine="netcdf4", decode_cf=False) as root:
            stated, number = root.attrs.get("format"), root.attrs.get("format_version")
        if str(stated) == format_name and str(number) == str(FORMAT_VERSION):
            groups = xr.open_groups(path, engine="netcdf4", decode_times=False)
            try:
                loaded = {
                    key.lstrip("/"): _with_dates(group.load()) for key, group in groups.items()
                }
            finally:
                for group in groups.values():
                    group.close()
            return typing.cast(Contents, _unpack(kind, "contents", loaded))
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, AttributeError) as error:
        raise ValueError(f"{damaged} ({error}). Copy or save it again.") from error
    if str(stated) != format_name:
        raise ValueError(f"{name} is a NetCDF file, but not an {format_name}")
    raise ValueError(
        f"{name} has format version {number}, and this release reads up to {FORMAT_VERSION}. "
        "Upgrade xvae_xr to open files from a newer release."
    )


def check_target(path: Path, *, overwrite: bool) -> None:
    """Refuse a path that cannot, or must not, be written."""
    if path.is_dir():
        raise IsADirectoryError(f"{str(path)!r} is a directory; name a file")
    if not path.parent.is_dir():
        raise FileNotFoundError(
            f"the directory {str(path.parent)!r} does not exist; create it first"
        )
    if path.exists() and not overwrite:
        raise FileExistsError(f"{str(path)!r} exists; pass overwrite=True to replace it")


def atomically(path: Path, make: Callable[[Path], object], *, overwrite: bool) -> None:
    """Let `make` write a draft beside `path`, and put it in place only once it is whole."""
    check_target(path, overwrite=overwrite)
    path = path.resolve()
    draft = path.with_name(f".xvae-{uuid.uuid4().hex[:12]}.part")
    try:
        make(draft)
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        check_target(path, overwrite=overwrite)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


def _storable(coords: xr.Dataset) -> xr.Dataset:
    """A user's coordinates with any attribute that NetCDF cannot hold turned into text."""
    coords = coords.drop_encoding()
    for variable in coords.variables.values():
        if holds_dates(variable):
            variable.attrs = {**variable.attrs, _DATE_TYPE: str(variable.dtype)}
        variable.attrs = {
            str(key): value
            if np.asarray(value).dtype.kind in "iuf" and np.ndim(value) < 2
            else str(value)
            for key, value in variable.attrs.items()
        }
    return coords


def _with_dates(group: xr.Dataset) -> xr.Dataset:
    """Dates decoded to the type that they had, NumPy's or cftime's."""
    for name, variable in list(group.variables.items()):
        if kind := variable.attrs.pop(_DATE_TYPE, None):
            coder = xr.coders.CFDatetimeCoder(use_cftime=True)
            if kind != "object":
                unit: Any = np.datetime_data(kind)[0]
                coder = xr.coders.CFDatetimeCoder(time_unit=unit)
            group = group.assign_coords({name: coder.decode(variable.to_base_variable()).load()})
    return group


def _child(path: str, name: str) -> str:
    return name if path == "contents" else f"{path}.{name}"


def _pack(value: Any, path: str, groups: Groups) -> None:
    if isinstance(value, Timeline):
        groups[path] = _storable(value.labels.coords.to_dataset())
        return
    if isinstance(value, Grid):
        layout = {"dims": np.array(value.dims, str), "shape": np.array(value.shape, int)}
        _pack(layout | value.names._asdict(), path, groups)
        groups[_child(path, "coords")] = _storable(value.coords)
        return
    variables = {}
    for name, item in (value if isinstance(value, dict) else vars(value)).items():
        if isinstance(item, dict) or dataclasses.is_dataclass(item):
            _pack(item, _child(path, name), groups)
        elif item is not None:
            array = np.array(item, str) if isinstance(item, tuple) else np.asarray(item)
            dims = [f"{name}_{axis}" for axis in range(array.ndim)]
            checked = {"fletcher32": True} if array.size > 1 and array.dtype.kind in "iuf" else {}
            variables[name] = xr.Variable(dims, array, encoding=checked)
    groups[path] = xr.Dataset(variables)


def _unpack(kind: Any, path: str, groups: Groups) -> Any:
    group = groups[path]
    if kind is Timeline:
        (name,) = group.dims
        return Timeline(group[name])
    if kind is Grid:
        names = Horizontal(
            str(group["x"].values), str(group["y"].values), bool(group["geographic"])
        )
        coords = groups[_child(path, "coords")]
        dims, shape = (tuple(group[key].values.tolist()) for key in ("dims", "shape"))
        return Grid(coords.set_coords(list(coords.data_vars)).drop_encoding(), dims, shape, names)
    if typing.get_origin(kind) is dict:
        return {str(name): variable.values for name, variable in group.items()}
    values: dict[str, Any] = {}
    for name, hint in typing.get_type_hints(kind).items():
        optional = typing.get_origin(hint) in (UnionType, typing.Union)
        if optional:
            (hint,) = (option for option in typing.get_args(hint) if option is not NoneType)
        base = typing.get_origin(hint) or hint
        if optional and name not in group and _child(path, name) not in groups:
            values[name] = None
        elif base is dict or dataclasses.is_dataclass(base):
            values[name] = _unpack(hint, _child(path, name), groups)
        elif base in (str, int, float, bool, tuple, list):
            values[name] = base(group[name].values.tolist())
        else:
            values[name] = group[name].values
    return kind(**values)
