"""Nested groups of arrays as one NetCDF4 file, which is read without running any code.

In memory a group is a dict of arrays and of the groups below it, or a Dataset of a user's labels.
In the file all groups lie side by side, under names such as "record.sites.grid".

The netCDF library is never called. It is unsafe while another thread uses it, and when a file
with text in it is opened twice. h5py has a lock of its own, and reads through a Python file, so
that HDF5 cannot take it for one that is open already.
"""

import contextlib
import io
from pathlib import Path
from typing import Any, BinaryIO

import h5netcdf
import h5py
import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr._util.interrupts import uninterrupted
from xvae_xr._util.pieces import slices
from xvae_xr.domain.axes import holds_dates
from xvae_xr.domain.labels import writable
from xvae_xr.io.large import TABLE, Source, encoding, is_large

Tree = dict[str, Any]
_PART = 2**14  # sites of a large array that are written at once
_TOP = "contents"  # the name of the outermost group, which is left out of the others' names
_DATE_TYPE = "date_type"
_LABELLED = "coords", "timeline", "runs", "series"  # suffixes of groups that hold users' labels


def write_groups(path: Path, attrs: dict[str, Any], stored: Tree) -> None:
    """Write groups as a NetCDF4 file with these root attributes, or raise an OSError."""
    with uninterrupted(), path.open("wb+", buffering=0) as file:
        target = _Unfailing(file)
        with h5netcdf.File(target, "w") as root:
            root.attrs.update(attrs)
            _write_group(root, _TOP, stored)
    if target.error:
        raise target.error


def _write_group(root: h5netcdf.File, path: str, stored: Tree) -> None:
    """Write one group, and those below it."""
    target = root.create_group(path)
    for name, item in stored.items():
        below = f"{path}.{name}".removeprefix(f"{_TOP}.")
        if isinstance(item, dict):
            _write_group(root, below, item)
        elif isinstance(item, xr.Dataset):
            _write_labels(root.create_group(below), item)
        else:
            _write_array(
                target, name, item if is_large(getattr(item, "shape", ())) else np.asarray(item)
            )


def _write_labels(target: h5netcdf.Group, labels: xr.Dataset) -> None:
    """Write a user's coordinates, and note the type of any dates in an attribute."""
    labels = writable(labels).drop_encoding()
    for variable in filter(holds_dates, labels.variables.values()):
        variable.attrs[_DATE_TYPE] = str(variable.dtype)
    # `to_netcdf` would ask an open cluster for a lock.
    labels.dump_to_store(xr.backends.H5NetCDFStore(target, mode="w"))


def _write_array(target: h5netcdf.Group, name: str, values: Array) -> None:
    """Write an array with its checksum and its own dimensions, in half of xarray's time."""
    flags = values.dtype == bool
    text = values.dtype.kind in "UO"
    kind = np.int8 if flags else h5py.string_dtype() if text else values.dtype
    dims = [f"{name}_{k}" for k in range(values.ndim)]
    if is_large(values.shape):  # it may be deferred, and so is written in parts
        target.dimensions.update(zip(dims, values.shape, strict=True))
        stored = target.create_variable(name, dims, kind, fletcher32=True, **encoding(values.shape))
        before = [slice(None)] * int(np.argmax(values.shape))
        for part in slices(max(values.shape), _PART):
            stored[*before, part] = values[*before, part].astype(kind, copy=False)
    else:
        checked = values.size > 1 and not text
        stored = target.create_variable(name, dims, kind, values.astype(kind), fletcher32=checked)
    if flags:
        stored.attrs["dtype"] = "bool"


class _Unfailing:
    """A file that goes on in memory once its disk has failed, and keeps that `error`.

    HDF5 crashes the process when it closes a file that it could not write to.
    """

    error: OSError | None = None

    def __init__(self, file: BinaryIO) -> None:
        self._file = file

    def __getattr__(self, name: str) -> Any:
        return getattr(self._file, name)

    def write(self, data: Any) -> None:
        rest = memoryview(data).cast("B")
        while rest:
            rest = rest[self._tried("write", rest) :]

    def truncate(self, size: int) -> None:
        self._tried("truncate", size)

    def _tried(self, method: str, argument: Any) -> int:
        """Call a method of the file. If the disk fails, move the file to memory and retry."""
        try:
            return getattr(self._file, method)(argument)
        except OSError as error:
            self.error = error
            place = self.tell()
            self.seek(0)
            self._file = io.BytesIO(self.read())
            self.seek(place)
            return self._tried(method, argument)


def attributes_of(path: Path) -> dict[str, Any]:
    """Return the root attributes of a NetCDF4 file. Any other file has none."""
    with contextlib.suppress(OSError), path.open("rb") as file, h5netcdf.File(file, "r") as root:
        return dict(root.attrs)
    return {}


def read_groups(path: Path, format_name: str) -> tuple[Any, Tree]:
    """Return a file's `format_version` and its groups, with large arrays deferred.

    A file that is not of the format `format_name` gives neither.
    """
    with path.open("rb") as file:
        if file.read(3) == b"CDF":  # NetCDF 3 has no groups
            return None, {}
        source = Source(path, file)
        with h5netcdf.File(file, "r", decode_vlen_strings=True) as root:
            if str(root.attrs.get("format")) != format_name:
                return None, {}
            version = root.attrs.get("format_version")
            groups: Tree = {x: _read_labels(root[x]) for x in root.groups if x.endswith(_LABELLED)}
        with h5py.File(file, "r") as bare:
            groups |= {x: _read_arrays(bare[x], source) for x in bare if x not in groups}
    top = groups.pop(_TOP)
    for name, stored in groups.items():
        parent, _, last = name.rpartition(".")
        (groups[parent] if parent else top)[last] = stored
    return version, top


def _read_labels(group: h5netcdf.Group) -> xr.Dataset:
    """Read a user's coordinates, with dates of the type that they had, NumPy's or cftime's."""
    labels = xr.open_dataset(xr.backends.H5NetCDFStore(group, mode="r"), decode_times=False).load()
    labels.set_close(None)
    for name, variable in list(labels.variables.items()):
        if kind := variable.attrs.pop(_DATE_TYPE, None):
            coder = xr.coders.CFDatetimeCoder(use_cftime=True)
            if kind != "object":
                unit: Any = np.datetime_data(kind)[0]
                coder = xr.coders.CFDatetimeCoder(time_unit=unit)
            labels.coords[name] = coder.decode(variable.to_base_variable()).load()
    return labels


def _read_arrays(group: h5py.Group, source: Source) -> Tree:
    """Read a group of plain arrays. xarray would take ten times as long over their dimensions."""
    arrays = {}
    for name, variable in group.items():
        if variable.is_scale or name.endswith(TABLE):
            continue
        table = group[name + TABLE][()] if name + TABLE in group else None
        if variable.compression:
            values = source.array(variable, table)
        elif h5py.check_string_dtype(variable.dtype):
            values = np.asarray(variable.asstr()[()], str)
        else:
            flags = variable.dtype == np.int8 and variable.attrs.get("dtype") in ("bool", b"bool")
            values = np.asarray(variable, bool if flags else None)
            values = values if table is None else table[values]
        arrays[name] = values
    return arrays
