"""A user's threshold in the field's units and on its grid."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks, warn
from xvae_xr.domain import Field, axis, units
from xvae_xr.domain.labels import without_multi_indexes
from xvae_xr.domain.names import named_as
from xvae_xr.domain.time.stamps import with_plain_dates

_CLEAR_GAP = 20  # degrees between a threshold and all the data, from which its scale is doubted
_MOST_KELVIN = 100  # between a temperature and any other that it can be compared with
_LARGEST_ANOMALY = 10  # degrees
_QUANTITY = re.compile(r"\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*+(\D.*?|)\s*")


def in_words(field: Field, limit: xr.DataArray, tail: str = "upper") -> str:
    """Describe the passing of a limit, as in "above 22 °C" or "below the threshold"."""
    side = "above" if tail == "upper" else "below"
    if limit.ndim or limit.chunks is not None:
        return f"{side} the threshold"
    unit = "" if field.units == "1" else f" {units.symbol(field.units)}"
    return f"{side} {float(limit):g}{unit}"


def as_threshold(field: Field, threshold: Any, what: str = "`threshold`") -> xr.DataArray:
    """Convert a number, a list or a map to an array in the field's units and on its grid.

    A list runs along a new dimension, `threshold`. Errors call the argument `what`.
    """
    data = field.data
    items = threshold if isinstance(threshold, list | tuple) else [threshold]
    if any(isinstance(item, str) for item in items):
        threshold = in_the_fields_units(field, threshold, what).values.tolist()
    if isinstance(threshold, xr.DataArray):
        limit = named_as(without_multi_indexes(threshold), {*data.dims, *data.coords})
        limit = with_plain_dates(in_the_fields_units(field, limit, what))
        if field.has_grid and limit.ndim:
            limit = field.grid.conform(limit, what)
        limit = limit.drop_vars(
            [name for name, coord in limit.coords.items() if not coord.ndim and name in data.coords]
        )
        for dim in set(limit.indexes) & set(data.indexes):
            if not data.indexes[dim].isin(limit.indexes[dim]).all():
                raise ValueError(f"{what} lacks some of the field's {dim!r}; drop that dimension")
            limit = limit.sel({dim: data[dim].values})
        return limit
    if field.has_grid and np.ndim(threshold) > 1 and np.shape(threshold) == field.grid.shape:
        return xr.DataArray(np.asarray(threshold, float), dims=field.grid.dims)
    checks.short_list(what, threshold)
    try:
        values = checks.between("threshold", threshold)
    except ValueError:
        raise ValueError(
            f"{what} must be a finite number, a list of them or a map; got {threshold!r}"
        ) from None
    limit = axis("threshold", values, units=field.units) if values.ndim else xr.DataArray(values)
    # Python's numbers take the field's precision, as they do under xarray's `>`.
    return limit if hasattr(threshold, "dtype") else limit.astype(data.dtype)


def in_the_fields_units(field: Field, threshold: Any, what: str) -> xr.DataArray:
    """Convert a threshold to the field's units: a DataArray, or texts such as "27 degC"."""
    if isinstance(threshold, str):
        if not (quantity := _QUANTITY.fullmatch(threshold.replace("\N{MINUS SIGN}", "-"))):
            raise ValueError(f"{what} must be a number and units, as '27 degC'; got {threshold!r}")
        if quantity[2] and field.units == "1" and not units.factor(quantity[2], "1"):
            raise ValueError(f"{what} is {threshold!r}, but the field has no `units`. Set them.")
        threshold = xr.DataArray(float(quantity[1]), attrs={"units": quantity[2]})
    elif not isinstance(threshold, xr.DataArray):
        return xr.DataArray([float(in_the_fields_units(field, str(x), what)) for x in threshold])
    if units.is_temperature(field.data) and units.is_anomaly(threshold):
        if threshold.chunks is None and not _is_small(threshold):  # only its name says so
            threshold = threshold.assign_attrs(units_metadata="temperature: on_scale")
        elif not _is_small(field.data):
            raise ValueError(
                f"{what} is an anomaly or a difference, but the field is not named as one. Add a "
                "baseline to it, or put 'anomaly' in the field's `long_name`."
            )
    return units.converted(threshold, field.data, what, daily=field.daily)


def _is_small(data: xr.DataArray) -> bool:
    """Tell whether temperatures are at hand, and so near zero that they may be anomalies."""
    return data.chunks is None and not abs(float(data.mean())) > _LARGEST_ANOMALY


def check_against(values: Array, limit: Array, unit: str) -> None:
    """Refuse a temperature that is on another scale, and warn of any threshold that may be."""
    if not values.size or not limit.size:
        return
    (low, least), (high, most) = (
        [extreme.reduce(x, axis=None) for x in (values, limit)] for extreme in (np.fmin, np.fmax)
    )
    gap = max(low - most, least - high)  # negative if the two ranges overlap
    if gap > _MOST_KELVIN and units.temperature_scale(unit) in ("k", "c"):
        raise ValueError(
            f"the threshold is about {most:.4g}, far outside the data's range of {low:.4g} to "
            f"{high:.4g}. Give it in {unit!r} too, as a bare number or with its own units, as "
            "'27 degC'. After arithmetic, the field's own `units` may be out of date."
        )
    if gap > max(high - low, 100):
        warn(f"the threshold is far outside the data's range; check that it is in {unit!r} too")
    elif gap > _CLEAR_GAP:
        for other in ("degC", "degF"):
            lowest, highest = units.convert(np.array([least, most]), other, unit)
            if max(low - highest, lowest - high) < _CLEAR_GAP / 4:
                warn(f"the threshold is far outside the data's range; is it in {other}?")
