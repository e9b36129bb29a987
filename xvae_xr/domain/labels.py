"""Attributes and coordinates for results, such that each can be written to NetCDF."""

import numbers
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr.domain.axes import find_horizontal, holds_dates, is_mapping
from xvae_xr.domain.names import restored
from xvae_xr.domain.units import involves_temperature

Labelled = TypeVar("Labelled", xr.DataArray, xr.Dataset)
ENDS = ("", "_lower", "_upper")  # suffixes of an estimate and of its interval's ends
# For `described`: the mark of a spread, an error or a change (CF conventions, section 3.1.2).
DIFFERENCE = {"units_metadata": "temperature: difference"}


_issued: ContextVar[list["Label"] | None] = ContextVar("issued", default=None)


class Label(NamedTuple):
    """An array's name, long name and units."""

    name: Any
    long_name: str
    units: str

    @classmethod
    def of(cls, data: xr.DataArray) -> "Label":
        """Read the label from an array's name and attributes."""
        return cls(
            data.name, str(data.attrs.get("long_name", "")), str(data.attrs.get("units", ""))
        )


@contextmanager
def recording() -> Iterator[list[Label]]:
    """Collect the labels of the results made within the block, to tell them from a user's."""
    issued: list[Label] = []
    token = _issued.set(issued)
    try:
        yield issued
    finally:
        _issued.reset(token)


def described(data: xr.DataArray, long_name: str, units: str, **attrs: Any) -> xr.DataArray:
    """Return the data with this long name, units and attributes alone, and with no encoding."""
    data = data.copy(deep=False)
    if not involves_temperature(units):
        attrs.pop("units_metadata", None)
    data.attrs = {"long_name": long_name, "units": units, **attrs}
    data.encoding = {}
    return data


def dimensionless(**named: tuple[Any, str]) -> xr.Dataset:
    """Build a Dataset of variables with units "1", from pairs of values and a long name."""
    return xr.Dataset(
        {name: described(xr.DataArray(x), title, "1") for name, (x, title) in named.items()}
    )


def axis(name: str, values: Any, **attrs: Any) -> xr.DataArray:
    """Build the coordinate of a new dimension, with these values and attributes."""
    return xr.Dataset(coords={name: (name, np.atleast_1d(values), attrs)})[name]


def banded(
    values: xr.DataArray, long_name: str, units: str, level: float, **attrs: Any
) -> xr.Dataset:
    """Split the dimension `bound` into the variables `estimate`, `lower` and `upper`.

    `level` is the coverage of the interval, such as 0.95.
    """
    band = xr.Dataset(attrs={"level": level})
    for index, name in enumerate(("estimate", "lower", "upper")):
        title = (
            f"{name} end of the {100 * level:g}% interval of {long_name}" if index else long_name
        )
        band[name] = described(values.isel(bound=index, drop=True), title, units, **attrs)
    return band


def with_history(
    result: Labelled, source: Mapping[Any, Any], call: str, **options: Any
) -> Labelled:
    """Finish a result: add this call to the history in `source`, the input's attributes.

    The result also gets back the user's names and the grid mapping, and can be written to NetCDF.
    """
    arguments = ", ".join(f"{name}={value!r}" for name, value in options.items())
    history = f"{source.get('history', '')}\nxvae_xr: {call}({arguments})".strip()
    result = writable(restored(result)).assign_attrs(history=history)
    mapping = source.get("grid_mapping") or " ".join(
        str(name) for name, coord in result.coords.items() if is_mapping(coord)
    )
    for array in result.data_vars.values() if isinstance(result, xr.Dataset) else [result]:
        array.attrs["history"] = history
        if (issued := _issued.get()) is not None:
            issued.append(Label.of(array))
        if mapping and array.ndim and find_horizontal(array.coords.variables):
            array.attrs["grid_mapping"] = mapping
        if "units_metadata" in source and array.attrs.get("units") == source.get("units"):
            array.attrs.setdefault("units_metadata", source["units_metadata"])
    return result


def mapping_names(attrs: Mapping[Any, Any]) -> list[str]:
    """List the variables that the attribute `grid_mapping` names, in CF's short or long form."""
    stated = str(attrs.get("grid_mapping", ""))
    return re.findall(r"(\S+):", stated) or stated.split()


def without_multi_indexes(data: Any) -> Any:
    """Turn the levels of stacked dimensions into plain coordinates, which NetCDF can hold."""
    stacked = [dim for dim in data.dims if isinstance(data.indexes.get(dim), pd.MultiIndex)]
    return data.reset_index(stacked) if stacked else data


def _as_attribute(value: Any) -> Any:
    """Return the value if it is a number or a list of numbers, and otherwise its text."""
    try:
        numeric = np.asarray(value).dtype.kind in "iuf" and np.ndim(value) < 2
    except ValueError:  # ragged
        numeric = False
    return value if numeric else str(value)


def writable(result: Labelled) -> Labelled:
    """Convert a result's coordinates, and their attributes, to types that `to_netcdf` takes."""
    result = without_multi_indexes(result).copy(deep=False)
    for name, coord in result.coords.variables.items():
        of_pandas = not isinstance(coord.dtype, np.dtype)
        of_objects = coord.dtype == object and not holds_dates(coord)
        if coord.chunks is None and (of_pandas or of_objects):
            items = np.asarray(coord.values, object).ravel().tolist()
            if of_pandas or not all(isinstance(item, str) for item in items):
                numeric = all(isinstance(item, numbers.Real) for item in items)
                plain = np.reshape(items if numeric else list(map(str, items)), coord.shape)
                result = result.assign_coords({name: (coord.dims, plain, coord.attrs)})
    for coord in result.coords.variables.values():
        coord.attrs = {str(key): _as_attribute(value) for key, value in coord.attrs.items()}
    return result
