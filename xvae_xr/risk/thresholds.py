"""A user's threshold in the field's units and on its grid."""

from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks, warn
from xvae_xr.domain import Field, axis, units
from xvae_xr.domain.labels import without_multi_indexes
from xvae_xr.domain.names import named_as
from xvae_xr.domain.time.stamps import with_plain_dates

_CLEAR_GAP = 20  # degrees
_PLAUSIBLE = {"k": (150, 400), "c": (-120, 120), "f": (-180, 220)}


def in_words(field: Field, limit: xr.DataArray, tail: str = "upper") -> str:
    """Such as "above 22 °C"."""
    side = "above" if tail == "upper" else "below"
    if limit.ndim or limit.chunks is not None:
        return f"{side} the threshold"
    return f"{side} {float(limit):g}" + (
        "" if field.units == "1" else f" {units.symbol(field.units)}"
    )


def as_threshold(field: Field, threshold: Any, what: str = "`threshold`") -> xr.DataArray:
    """A number, a list (along `threshold`) or a map, in the field's units and on its grid."""
    data = field.data
    if isinstance(threshold, xr.DataArray):
        limit = named_as(without_multi_indexes(threshold), {*data.dims, *data.coords})
        limit = with_plain_dates(in_the_fields_units(field, limit, what))
        if field.has_grid and limit.ndim:
            limit = field.grid.conform(limit, what)
        limit = limit.drop_vars(
            [n for n, c in limit.coords.items() if not c.ndim and n in data.coords]
        )
        for dim in set(limit.indexes) & set(data.indexes):
            if not data.indexes[dim].isin(limit.indexes[dim]).all():
                raise ValueError(f"{what} lacks some of the field's {dim!r}; drop that dimension")
            limit = limit.sel({dim: data[dim].values})
        return xr.DataArray(limit)
    if field.has_grid and np.ndim(threshold) > 1 and np.shape(threshold) == field.grid.shape:
        return xr.DataArray(np.asarray(threshold, float), dims=field.grid.dims)
    try:
        values = checks.between("threshold", threshold, -np.inf, np.inf)
    except ValueError:
        raise ValueError(
            f"{what} must be a finite number, a list of them or a map; got {threshold!r}"
        ) from None
    low, high = _PLAUSIBLE.get(units.temperature_scale(field.units) or "", (-np.inf, np.inf))
    if field.lazy and units.is_temperature(data) and not low < values.mean() < high:
        warn(
            f"the threshold {values.mean():g} is far outside temperatures in {field.units}; "
            "check its units"
        )
    limit = axis("threshold", values, units=field.units) if values.ndim else xr.DataArray(values)
    # Python's numbers take the field's precision, as they do under xarray's own `>`.
    return (
        limit
        if hasattr(threshold, "dtype")
        else xr.DataArray(values.astype(data.dtype), limit.coords, limit.dims)
    )


def in_the_fields_units(field: Field, threshold: xr.DataArray, what: str) -> xr.DataArray:
    """Convert a threshold that states other units."""
    if units.is_temperature(field.data) and units.is_anomaly(threshold):
        warn(
            f"{what} is an anomaly or a difference, but the field is not named as one. Add a "
            "baseline to it, or put 'anomaly' in the field's `long_name`."
        )
    return units.converted(threshold, field.data, what, daily=field.daily)


def check_against(values: Array, limit: Array, unit: str) -> None:
    """Warn of a threshold that looks like one in other units."""
    if not values.size or not limit.size:
        return
    low = np.fmin.reduce(values, axis=None)
    high = np.fmax.reduce(values, axis=None)

    def gap(limit: Array) -> float:
        """From the data to the nearest threshold; negative if they overlap."""
        least = np.fmin.reduce(limit, axis=None)
        most = np.fmax.reduce(limit, axis=None)
        return float(max(low - most, least - high))

    if gap(limit) > max(float(high - low), 100.0):
        warn(f"the threshold is far outside the data's range; check that it is in {unit!r} too")
    elif gap(limit) > _CLEAR_GAP:
        for other in ("degC", "degF"):
            if gap(units.convert(limit, other, unit)) < _CLEAR_GAP / 4:
                warn(f"the threshold is far outside the data's range; is it in {other}?")
