"""What a file itself says is bad: CF's quality flags and valid ranges."""

import re
from functools import partial

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.axes import cf_attribute
from xvae_xr.domain.chunks import over_dims

_BAD = re.compile(
    r"(?<!not_)(?<!no_)(bad|fail|no_data|missing|invalid|reject|worst|erroneous|unusable)"
)


def without_flagged(data: xr.DataArray, dataset: xr.Dataset | None) -> xr.DataArray:
    """Set the data to NaN wherever one of its CF quality flags has a meaning such as "bad"."""
    pool = {**data.coords.variables, **({} if dataset is None else dataset.variables)}
    named = cf_attribute(data, "ancillary_variables")
    for name in dict.fromkeys([*named.split(), "quality_level"]):
        if name == data.name or name not in pool or not set(pool[name].dims) <= set(data.dims):
            continue
        attrs = pool[name].attrs
        meanings = str(attrs.get("flag_meanings", "")).lower().split()
        codes = _numbers(attrs.get("flag_values"), len(meanings))
        masks = _numbers(attrs.get("flag_masks"), len(meanings))
        bad = {k: meaning for k, meaning in enumerate(meanings) if _BAD.search(meaning)}
        if bad and (codes is not None or masks is not None):
            drop = partial(_mask_flagged, name, bad, codes, masks)
            inputs = [(data, ()), (xr.DataArray(pool[name]), ())]
            data = data.copy(deep=False, data=over_dims(drop, inputs, [{}], data.dtype).data)
    return data


def valid_range(data: xr.DataArray) -> tuple[float, float] | None:
    """Return the valid range that the attributes state, unpacked, or None if they state none.

    An anomaly's range is ignored, since it is usually left over from the original field.
    """
    stated = data.encoding | data.attrs
    pair = _numbers(stated.get("valid_range"), 2)
    ends = [_numbers(stated.get(key), 1) for key in ("valid_min", "valid_max")]
    if pair is not None:
        ends = [pair[:1], pair[1:]]
    if all(end is None for end in ends) or units.is_anomaly(data):
        return None
    scale = float(stated.get("scale_factor", 1))
    offset = float(stated.get("add_offset", 0))
    limits = []
    for end, sign in zip(ends, (-1, 1), strict=True):
        value = sign * np.inf if end is None else float(end[0])
        if end is not None and end.dtype.kind in "iu":  # whole numbers are packed as the values are
            value = (value + (0.5 * sign if scale != 1 else 0)) * scale + offset
        limits.append(value + 1e-6 * sign * abs(value))  # widened for float32 rounding
    return min(limits), max(limits)


def _numbers(attribute: object, count: int) -> Array | None:
    """Parse an attribute as exactly `count` numbers, or return None."""
    if isinstance(attribute, str):
        attribute = [float(x) for x in re.findall(r"-?\d+\.?\d*(?:[eE][-+]?\d+)?", attribute)]
    values = np.atleast_1d(np.asarray(attribute))
    return values if values.dtype.kind in "iuf" and len(values) == count else None


def _mask_flagged(
    name: str,
    bad: dict[int, str],
    codes: Array | None,
    masks: Array | None,
    values: Array,
    flags: Array,
) -> Array:
    """Set values to NaN, with a warning, where the flag `name` has one of the `bad` meanings.

    `bad` maps a meaning's index in CF's flag values (`codes`) or bit `masks` to its text.
    """
    for index, meaning in bad.items():
        bits = flags if masks is None else np.nan_to_num(flags).astype(int) & int(masks[index])
        hit = (bits != 0 if codes is None else bits == codes[index]) & ~np.isnan(values)
        if hit.any():
            warn(f"the flag {name!r} marks values as {meaning!r}. They count as missing.")
            values = np.where(hit, np.nan, values)
    return values
