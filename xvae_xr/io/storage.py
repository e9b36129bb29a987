"""Saving and opening models and checkpoints, with their format's name and version."""

import contextlib
import json
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5netcdf
import xarray as xr

from xvae_xr.io import schema
from xvae_xr.io.atomic import atomically
from xvae_xr.io.migrations import current_version, migrate
from xvae_xr.io.netcdf import read_groups, write_groups

MODEL = "xvae_xr model"
CHECKPOINT = "xvae_xr checkpoint"
_SCHEMAS = {MODEL: schema.MODEL, CHECKPOINT: schema.CHECKPOINT}


def write(path: Path, contents: object, format_name: str, *, overwrite: bool) -> None:
    """Write the `contents` that this format holds."""
    attrs = {"format": format_name, "format_version": current_version()}
    if isinstance(contents, schema.SavedModel) and contents.ties:
        attrs["variables"] = json.dumps(
            [x.record.name for x in (contents, *(contents.others or ()))]
        )
    root = xr.Dataset(attrs=attrs | {"source": f"xvae_xr {version('xvae_xr')}"})
    groups = {"": root} | _SCHEMAS[format_name].pack(contents, "contents")
    atomically(path, lambda draft: write_groups(draft, groups), overwrite=overwrite)


def joint_variables(path: Path) -> list[str]:
    """Name a joint model's variables, without reading its arrays. Any other file has none."""
    with contextlib.suppress(OSError), path.open("rb") as file, h5netcdf.File(file, "r") as root:
        return list(json.loads(root.attrs.get("variables", "[]")))
    return []


def read(path: Path, format_name: str) -> Any:
    """The contents of a file that `write` made, in this or an earlier release."""
    name = repr(str(path))
    known = map(str, range(1, current_version() + 1))
    if path.is_dir():
        raise FileNotFoundError(f"{name} is a folder; name the file in it, such as model.nc")
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {name}")
    try:
        groups = read_groups(path, format_name)
        stated, number = (str(groups[""].attrs.get(key)) for key in ("format", "format_version"))
        if stated == format_name and number in known:
            return _SCHEMAS[format_name].unpack(migrate(groups, int(number)), "contents")
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{name} is not a whole {format_name} file: it is cut short, damaged or of another "
            f"kind ({error}). Copy or save it again."
        ) from error
    if stated != format_name:
        raise ValueError(f"{name} is a NetCDF file, but not an {format_name}")
    raise ValueError(
        f"{name} has format version {number}, and this release reads up to {current_version()}. "
        "Upgrade xvae_xr to open files from a newer release."
    )
