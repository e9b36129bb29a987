"""A Dataset's variables: which is the field, which belong to it, and what they rule out."""

import re
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import axes, units
from xvae_xr.domain.chunks import over_dims
from xvae_xr.domain.labels import mapping_names
from xvae_xr.domain.space.grid import load

_BAD = re.compile(
    r"(?<!not_)(?<!no_)(bad|fail|no_data|missing|invalid|reject|worst|erroneous|unusable)"
)

# Ocean models' masks, which are zero on land, and the masks of other products, which are one there.
_OCEAN_MASKS = ("mask_rho", "mask_u", "mask_v", "tmask", "tmaskutil", "maskC", "maskInC", "KMT")
_LAND_MASKS = {"land_binary_mask", "landmask", "land_mask", "lsm"}

_MOVED = 0.01  # degrees, or about a kilometre: a position that varies more is a track
_SST_NAMES = ("sst", "analysed_sst", "tos")
_SST_STANDARD_NAME = "sea_surface_(foundation_|skin_|subskin_)?temperature"


def _beside(data: xr.DataArray, dataset: xr.Dataset | None) -> dict[Any, xr.Variable]:
    """Return the coordinates and the other variables that lie on the dimensions of the data."""
    pool = {**data.coords.variables, **getattr(dataset, "variables", {})}
    return {k: x for k, x in pool.items() if k != data.name and set(x.dims) <= set(data.dims)}


def without_flagged(data: xr.DataArray, dataset: xr.Dataset | None) -> xr.DataArray:
    """Set the data to NaN wherever one of its CF quality flags has a meaning such as "bad"."""
    pool = _beside(data, dataset)
    named = axes.cf_attribute(data, "ancillary_variables")
    for name in dict.fromkeys([*named.split(), "quality_level"]):
        if name not in pool:
            continue
        attrs = pool[name].attrs
        meanings = _words(attrs.get("flag_meanings", ""))
        codes = _numbers(attrs.get("flag_values"), len(meanings))
        masks = _numbers(attrs.get("flag_masks"), len(meanings))
        verdicts = _words(attrs.get("flag_assessments", meanings))  # as ARM and tsdat write them
        pairs = enumerate(zip(meanings, verdicts, strict=False))
        bad = {k: meaning for k, (meaning, verdict) in pairs if _BAD.search(verdict)}
        if bad and (codes or masks):
            drop = partial(_mask_flagged, name, bad, codes, masks)
            inputs = [(data, ()), (xr.DataArray(pool[name]), ())]
            data = data.copy(deep=False, data=over_dims(drop, inputs, [{}], data.dtype).data)
    return data


def _words(attribute: Any) -> list[str]:
    """Split an attribute into lower-case items: the words of a text, or the texts of a list."""
    items = (
        re.split(r", *" if "," in attribute else r"\s+", attribute.strip())
        if isinstance(attribute, str)
        else np.ravel(attribute)
    )
    return [str(item).lower() for item in items]


def without_land(data: xr.DataArray, dataset: xr.Dataset | None) -> xr.DataArray:
    """Set land to NaN where an ocean model's mask says so, or a sea temperature is zero on land."""
    for name, mask in _beside(data, dataset).items():
        names = {str(name).lower(), mask.attrs.get("standard_name")}
        meanings = _words(mask.attrs.get("flag_meanings", ""))
        codes = _numbers(mask.attrs.get("flag_values"), len(meanings))
        if "land" in meanings and codes:
            land = codes[meanings.index("land")]
        elif name in _OCEAN_MASKS or "sea_binary_mask" in names:
            land = 0
        elif names & _LAND_MASKS:
            land = 1
        else:
            continue
        if mask.ndim and (name in _OCEAN_MASKS or units.is_sea(data)):
            fixed = mask.isel({axes.find_time(data): 0}, missing_dims="ignore")
            kept = load(fixed) != land
            if name not in _OCEAN_MASKS:  # which may be coarser than the coast
                from_freezing = abs(data.variable - units.ZERO_CELSIUS)
                kept = kept | ((data.variable != 0) & (from_freezing > 1e-3))
            data = data.copy(deep=False, data=data.variable.where(kept).data)
    return data


def valid_range(data: xr.DataArray) -> tuple[float, float] | None:
    """Return the valid range that the attributes state, unpacked, or None if they state none.

    An anomaly's range is ignored, since it is usually left over from the original field.
    """
    stated = data.encoding | data.attrs
    low = _numbers(stated.get("valid_min"), 1) or [-np.inf]
    high = _numbers(stated.get("valid_max"), 1) or [np.inf]
    ends = _numbers(stated.get("valid_range"), 2) or low + high
    if np.isinf(ends).all() or units.is_anomaly(data):
        return None
    scale = float(stated.get("scale_factor", 1))
    offset = float(stated.get("add_offset", 0))
    limits = []
    for end, sign in zip(ends, (-1, 1), strict=True):
        if isinstance(end, int):  # whole numbers are packed as the values are
            end = (end + (0.5 * sign if scale != 1 else 0)) * scale + offset
        limits.append(end + 1e-6 * sign * abs(end))  # widened for float32 rounding
    return min(limits), max(limits)


def _numbers(attribute: Any, count: int) -> list[float]:
    """Parse an attribute as exactly `count` numbers, or return an empty list."""
    if isinstance(attribute, str):
        attribute = [float(x) for x in re.findall(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", attribute)]
    values = np.ravel(attribute)
    return values.tolist() if values.dtype.kind in "iuf" and len(values) == count else []


def _mask_flagged(
    name: str,
    bad: dict[int, str],
    codes: list[float],
    masks: list[float],
    values: Array,
    flags: Array,
) -> Array:
    """Set values to NaN, with a warning, where the flag `name` has one of the `bad` meanings.

    `bad` maps a meaning's index in CF's flag values (`codes`) or bit `masks` to its text.
    """
    for index, meaning in bad.items():
        bits = np.nan_to_num(flags).astype(int) & int(masks[index]) if masks else flags
        hit = (bits == codes[index] if codes else bits != 0) & ~np.isnan(values)
        if hit.any():
            warn(f"the flag {name!r} marks values as {meaning!r}. They count as missing.")
            values = np.where(hit, np.nan, values)
    return values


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
        lambda data: "flag_meanings" not in data.attrs and data.name not in _OCEAN_MASKS,
        lambda data: data.ndim > 0 and space <= set(data.dims),
        lambda data: time in data.dims,
        lambda data: all(
            size == 1 or dim in {*space, time, axes.find_member(data)}
            for dim, size in data.sizes.items()
        ),
        lambda data: (
            re.fullmatch(_SST_STANDARD_NAME, str(data.attrs.get("standard_name")))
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
    fitting = _beside(data, dataset)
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
