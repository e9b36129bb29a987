"""Which of a Dataset's variables is the field, and which of the others belong to it."""

from typing import Any

import numpy as np
import xarray as xr

from xvae_xr.domain import axes
from xvae_xr.domain.labels import mapping_names
from xvae_xr.domain.space.grid import load

_MOVED = 0.01  # degrees, or about a kilometre: a position that varies more is a track
_SST_NAMES = ("sst", "analysed_sst", "tos")
_SST_STANDARD_NAMES = tuple(
    f"sea_surface_{kind}temperature" for kind in ("", "foundation_", "skin_", "subskin_")
)


def choose_variable(dataset: xr.Dataset, variable: str | None) -> Any:
    """Return the name of the variable to analyse: the given one, or the only likely one."""
    names = list(dataset.data_vars)
    if variable is not None:
        if variable not in names:
            raise ValueError(f"there is no variable {variable!r}; the Dataset holds {names}")
        return variable
    positions = axes.position_names(dataset.variables)
    auxiliary = set(positions)
    for item in dataset.variables.values():
        for key in ("bounds", "cell_measures", "ancillary_variables"):
            auxiliary.update(axes.cf_attribute(item, key).split())
    candidates = [
        name for name in names if name not in auxiliary and dataset[name].dtype.kind in "iuf"
    ]
    time = axes.find_time(dataset)
    space = {dim for name in positions for dim in dataset[name].dims} - {time}
    tests = [
        lambda data: "flag_meanings" not in data.attrs,
        lambda data: data.ndim > 0 and space <= set(data.dims),
        lambda data: time in data.dims,
        lambda data: all(
            size == 1 or dim in {*space, time, axes.find_member(data)}
            for dim, size in data.sizes.items()
        ),
        lambda data: (
            data.attrs.get("standard_name") in _SST_STANDARD_NAMES
            or str(data.name).lower() in _SST_NAMES
        ),
    ]
    for test in tests:  # each narrows the candidates, unless it would leave none
        candidates = [name for name in candidates if test(dataset[name])] or candidates
    if len(candidates) != 1:
        advice = f"; choose one of {candidates} with variable=" if candidates else ""
        raise ValueError(f"the Dataset holds {len(candidates)} candidate fields{advice}")
    return candidates[0]


def with_companions(data: xr.DataArray, dataset: xr.Dataset | None) -> xr.DataArray:
    """Attach a variable's positions, valid time and grid mapping to it as coordinates."""
    pool = data.coords.variables if dataset is None else dataset.variables
    fitting = {n: v for n, v in pool.items() if set(v.dims) <= set(data.dims) and n != data.name}
    for name in mapping_names(data.attrs | data.encoding):
        if name in pool:  # opening many files at once repeats it along time
            mapping = pool[name].isel(dict.fromkeys(pool[name].dims, 0))
            data = data.assign_coords({name: load(mapping)})
    if "valid_time" in fitting and "valid_time" not in data.coords:
        data = data.assign_coords(valid_time=fitting["valid_time"])
    attached = axes.find_horizontal(data.coords.variables)
    names = attached[:2] if attached and attached.geographic else axes.position_names(fitting)
    time = axes.find_time(data)
    for name in names:
        if name not in data.indexes:
            data = data.assign_coords({name: _fixed(fitting[name], time)})
    return data


def _fixed(position: xr.Variable, time: str | None) -> xr.Variable:
    """Drop the time dimension of a position that a table or joined files repeat at every step.

    Each site takes its first valid value. A lone position that really moves is left as it is.
    """
    if time not in position.dims:
        return position
    first = load(position.isel({time: 0}))
    if position.ndim > 1 and not first.isnull().any():
        return first
    rows = load(position).transpose(time, ...).values
    values = np.take_along_axis(rows, np.isfinite(rows).argmax(axis=0)[None], axis=0)[0]
    moving = position.ndim == 1 and np.nanmax(np.abs(rows - values), initial=0) > _MOVED
    return position if moving else first.copy(data=values)
