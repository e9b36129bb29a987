"""Named groups of arrays as one NetCDF4 file, which is read without running any code.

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

from xvae_xr._util.interrupts import uninterrupted
from xvae_xr.domain.axes import holds_dates
from xvae_xr.domain.labels import writable
from xvae_xr.io.large import TABLE, Source, encoding

Groups = dict[str, xr.Dataset]  # the root is ""
_DATE_TYPE = "date_type"
_LABELLED = "coords", "timeline", "runs", "series"  # suffixes of groups that hold users' labels


def write_groups(path: Path, groups: Groups) -> None:
    """Write Datasets as the named groups of a NetCDF4 file, or raise an OSError."""
    with uninterrupted(), path.open("wb+", buffering=0) as file:
        target: Any = _Unfailing(file)
        with h5netcdf.File(target, "w") as root:
            for name, group in groups.items():  # `to_netcdf` would ask an open cluster for a lock
                stored = root.create_group(name) if name else root
                if name and not name.endswith(_LABELLED):
                    _write_arrays(stored, group)
                else:
                    group.dump_to_store(xr.backends.H5NetCDFStore(stored, mode="w"))
    if target.error is not None:
        raise target.error


def _write_arrays(target: h5netcdf.Group, group: xr.Dataset) -> None:
    """Write plain arrays with their checksums, as xarray would but in half the time."""
    target.dimensions = dict(group.sizes)
    for name, variable in group.variables.items():
        values = variable.values
        options = encoding(variable.shape)
        flags = values.dtype == bool
        text = values.dtype.kind in "UO"
        values = values.astype(np.int8 if flags else object if text else values.dtype, copy=False)
        options |= {"fletcher32": values.size > 1 and not text}
        kind = h5py.string_dtype() if text else values.dtype
        stored = target.create_variable(name, variable.dims, kind, values, **options)
        if flags:
            stored.attrs["dtype"] = "bool"


class _Unfailing(io.RawIOBase):
    """A file that goes on in memory once its disk has failed, and keeps that `error`.

    HDF5 crashes the process when it closes a file that it could not write to.
    """

    def __init__(self, file: BinaryIO) -> None:
        self._file = file
        self.error: OSError | None = None

    def write(self, data: Any) -> int:
        rest = whole = memoryview(data).cast("B")
        while len(rest):
            rest = rest[self._tried("write", rest) :]
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        return self._tried("truncate", size)

    def readinto(self, buffer: Any) -> int:
        return self._file.readinto(buffer)  # type: ignore[attr-defined]

    def seek(self, offset: int, whence: int = 0) -> int:
        return self._file.seek(offset, whence)

    def _tried(self, method: str, argument: Any) -> int:
        """Call a method of the file. If the disk fails, move the file to memory and retry."""
        try:
            return getattr(self._file, method)(argument)
        except OSError as error:
            self.error = error
            place = self._file.tell()
            self._file.seek(0)
            self._file = io.BytesIO(self._file.read())
            self._file.seek(place)
            return getattr(self._file, method)(argument)


def format_of(path: Path) -> str | None:
    """Return the root attribute `format` of a NetCDF4 file, or None for any other file."""
    with path.open("rb") as file:
        if file.read(4) != b"\x89HDF":
            return None
        with contextlib.suppress(OSError), h5netcdf.File(file, "r") as root:
            return str(root.attrs.get("format"))
    return None


def read_groups(path: Path, format_name: str) -> Groups:
    """Read every group of a file, with large arrays deferred.

    A file that is not of the format `format_name` gives an empty root alone.
    """
    with path.open("rb") as file:
        source = Source(path, file)
        if file.read(3) == b"CDF":  # NetCDF 3 has no groups
            return {"": xr.Dataset()}
        with h5netcdf.File(file, "r", decode_vlen_strings=True) as root:
            if str(root.attrs.get("format")) != format_name:
                return {"": xr.Dataset()}
            groups = {"": xr.Dataset(attrs=dict(root.attrs))}
            for name in (x for x in root.groups if x.endswith(_LABELLED)):
                store = xr.backends.H5NetCDFStore(root[name], mode="r")
                groups[name] = _with_dates(xr.open_dataset(store, decode_times=False).load())
                groups[name].set_close(None)
        with h5py.File(file, "r") as bare:
            return groups | {
                name: _arrays(x, source) for name, x in bare.items() if name not in groups
            }


def _arrays(group: h5py.Group, source: Source) -> xr.Dataset:
    """Read a group of plain arrays. xarray would take ten times as long over their dimensions."""
    arrays = {}
    stored = {name: x for name, x in group.items() if not x.is_scale}
    for name, variable in stored.items():
        table = stored[name + TABLE][()] if name + TABLE in stored else None
        if variable.compression:
            values = source.array(variable, table)
        elif h5py.check_string_dtype(variable.dtype):
            values = np.asarray(variable.asstr()[()], str)
        else:
            flags = variable.dtype == np.int8 and variable.attrs.get("dtype") in ("bool", b"bool")
            values = np.asarray(variable[()], bool if flags else None)
            values = values if table is None else table[values]
        arrays[name] = values
    return plain({name: x for name, x in arrays.items() if not name.endswith(TABLE)})


def plain(arrays: dict[str, Any]) -> xr.Dataset:
    """Build a Dataset of arrays in which no two share a dimension."""
    return xr.Dataset(
        {name: ([f"{name}_{k}" for k in range(x.ndim)], x) for name, x in arrays.items()}
    )


def storable(coords: xr.Dataset) -> xr.Dataset:
    """Prepare a user's coordinates for NetCDF, and note the type of any dates in an attribute."""
    coords = writable(coords).drop_encoding()
    for variable in coords.variables.values():
        if holds_dates(variable):
            variable.attrs[_DATE_TYPE] = str(variable.dtype)
    return coords


def _with_dates(group: xr.Dataset) -> xr.Dataset:
    """Decode a group's dates to the type that they had when saved, NumPy's or cftime's."""
    for name, variable in list(group.variables.items()):
        if kind := variable.attrs.pop(_DATE_TYPE, None):
            coder = xr.coders.CFDatetimeCoder(use_cftime=True)
            if kind != "object":
                unit: Any = np.datetime_data(kind)[0]
                coder = xr.coders.CFDatetimeCoder(time_unit=unit)
            group = group.assign_coords({name: coder.decode(variable.to_base_variable()).load()})
    return group
