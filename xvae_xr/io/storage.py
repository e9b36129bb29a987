"""Saving and opening models and checkpoints, with their format's name and version."""

import contextlib
import json
from dataclasses import replace
from importlib.metadata import version
from pathlib import Path
from typing import Any

import h5netcdf
import xarray as xr

from xvae_xr.dependence.stage import Dependence
from xvae_xr.dynamics.stage import Dynamics, Memory
from xvae_xr.io import schema
from xvae_xr.io.atomic import atomically
from xvae_xr.io.groups import Layout
from xvae_xr.io.migrations import current_version, migrate
from xvae_xr.io.netcdf import read_groups, write_groups
from xvae_xr.margins.pooling import SiteValues
from xvae_xr.model.stages import Model

MODEL = "xvae_xr model"
CHECKPOINT = "xvae_xr checkpoint"
_SCHEMAS: dict[str, Layout] = {MODEL: schema.MODEL, CHECKPOINT: schema.CHECKPOINT}


def save_model(model: Model, path: Path, *, overwrite: bool) -> None:
    """Write a model's three stages to one file."""
    dynamics = model.dynamics
    variables = []
    for one in model.variables:
        _, process, persistence, spells = one.dynamics.memories[0] if one.dynamics else (None,) * 4
        checks = one.checks[0] if one.checks else None
        variables.append(
            schema.SavedVariable(
                one.margins[0], one.dependence.fitted, process, persistence, spells, checks
            )
        )
    process = dynamics.process if dynamics else None
    contents = schema.SavedModel(variables, model.dependence.link, model.order, process)
    write(path, contents, MODEL, overwrite=overwrite)


def open_model(path: Path, device: str) -> Model:
    """Read a model. A file before version 4 gets its predictive margins and dynamics fitted now."""
    variables, link, order, process = read(path, MODEL)
    margins = [x.margins for x in variables]
    margins = [x if x.predictive else x.with_predictive(SiteValues.of(x)) for x in margins]
    points = [x.record.sites.points for x in margins]
    dependence = Dependence([x.fitted for x in variables], points, link, device)
    dynamics = None
    if variables[0].process:
        memories = [Memory(x.margins.record.clock, *x[2:5]) for x in variables]
        dynamics = Dynamics(process or variables[0].process, memories)
    elif margins[0].record.clock:
        dynamics = Dynamics.fit(dependence, [x.scores() for x in margins])
    checks = [x.checks for x in variables] if variables[0].checks else None
    model = Model(margins, dependence, dynamics, checks=checks)
    return replace(model, order=order) if link else model


def write(path: Path, contents: object, format_name: str, *, overwrite: bool) -> None:
    """Write the `contents` of a model or a checkpoint atomically, with the format's version."""
    attrs = {"format": format_name, "format_version": current_version()}
    if isinstance(contents, schema.SavedModel) and contents.link:
        attrs["variables"] = json.dumps([x.margins.record.name for x in contents.variables])
    root = xr.Dataset(attrs=attrs | {"source": f"xvae_xr {version('xvae_xr')}"})
    groups = {"": root} | _SCHEMAS[format_name].pack(contents, "contents")
    atomically(path, lambda draft: write_groups(draft, groups), overwrite=overwrite)


def joint_variables(path: Path) -> list[str]:
    """Name a joint model's variables, as its file or its risks list them. Other files have none."""
    with contextlib.suppress(OSError), path.open("rb") as file, h5netcdf.File(file, "r") as root:
        return list(json.loads(root.attrs.get("variables", "[]")))
    return []


def read(path: Path, format_name: str) -> Any:
    """Return the contents of a file that `write` made, in this or an earlier release."""
    name = repr(str(path))
    known = map(str, range(1 if format_name == MODEL else current_version(), current_version() + 1))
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
    if format_name == CHECKPOINT:
        raise ValueError(f"{name} is a checkpoint of another release. Delete it, and fit again.")
    raise ValueError(
        f"{name} has format version {number}, and this release reads up to {current_version()}. "
        "Upgrade xvae_xr to open files from a newer release."
    )
