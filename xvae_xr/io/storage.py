"""Saving and opening models and checkpoints, with their format's name and version."""

import json
from collections.abc import Callable
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

from xvae_xr.dynamics.stage import Dynamics
from xvae_xr.io.atomic import atomically
from xvae_xr.io.migrations import current_version, migrate
from xvae_xr.io.netcdf import Tree, attributes_of, read_groups, write_groups
from xvae_xr.io.schema import pack_model, unpack_model
from xvae_xr.margins.pooling import SiteValues
from xvae_xr.model.stages import Model

MODEL = "xvae_xr model"
CHECKPOINT = "xvae_xr checkpoint"


def save_model(model: Model, path: Path, *, overwrite: bool) -> None:
    """Write a model's three stages to one file."""
    attrs = {"variables": json.dumps([x.name for x in model.records])} if model.joint else {}
    write(path, MODEL, pack_model(model), overwrite=overwrite, **attrs)


def open_model(path: Path, device: str) -> Model:
    """Read a model. A file before version 4 gets its predictive margins and dynamics fitted now."""
    model = read(path, MODEL, lambda stored: unpack_model(stored, device))
    margins = [x if x.predictive else x.with_predictive(SiteValues.of(x)) for x in model.margins]
    dynamics = model.dynamics
    if model.record.clock and not dynamics:
        dynamics = Dynamics.fit(model.dependence, [x.scores() for x in margins])
    return replace(model, margins=margins, dynamics=dynamics)


def joint_variables(path: Path) -> list[str]:
    """Name a joint model's variables, as its file or its risks list them. Other files have none."""
    return json.loads(attributes_of(path).get("variables", "[]"))


def write(path: Path, format_name: str, stored: Tree, *, overwrite: bool, **attrs: Any) -> None:
    """Write the groups of a model or a checkpoint atomically, with the format's version."""
    attrs |= {"format": format_name, "format_version": current_version()}
    attrs["source"] = f"xvae_xr {version('xvae_xr')}"
    atomically(path, lambda draft: write_groups(draft, attrs, stored), overwrite=overwrite)


def read(path: Path, format_name: str, unpack: Callable[[Tree], Any]) -> Any:
    """Unpack the groups of a file that `write` made, in this or an earlier release."""
    name = repr(str(path))
    if path.is_dir():
        raise FileNotFoundError(f"{name} is a folder; name the file in it, such as model.nc")
    if not path.is_file():
        raise FileNotFoundError(f"there is no file {name}")
    newest = current_version()
    try:
        number, stored = read_groups(path, format_name)
        if number in range(1 if format_name == MODEL else newest, newest + 1):
            migrate(stored, number)
            return unpack(stored)
    except (OSError, RuntimeError, KeyError, ValueError, TypeError, AttributeError) as error:
        raise ValueError(
            f"{name} is not a whole {format_name} file: it is cut short, damaged or of another "
            f"kind ({error}). Copy or save it again."
        ) from error
    if not stored:
        raise ValueError(f"{name} is a NetCDF file, but not an {format_name}")
    if format_name == CHECKPOINT:
        raise ValueError(f"{name} is a checkpoint of another release. Delete it, and fit again.")
    raise ValueError(
        f"{name} has format version {number}, and this release reads up to {newest}. "
        "Upgrade xvae_xr to open files from a newer release."
    )
