"""Joining the results of a joint model's variables into Datasets."""

from collections.abc import Callable
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.model.stages import Model


def in_order(values: list[Any], order: Array) -> list[Any]:
    """Swap the values of each (low, high) pair of variables wherever they have crossed.

    This is monotone rearrangement (Chernozhukov, Fernández-Val and Galichon 2009). It takes arrays
    of NumPy or of dask, and leaves gaps where they are.
    """
    values = list(values)
    for _ in range(1 + (len(order) > 1)):  # a swap may upset an earlier pair of a chain
        for low, high in order.tolist():
            first = values[low]
            second = values[high]
            values[low] = np.where(first > second, second, first)
            values[high] = np.where(first > second, first, second)
    return values


def together(model: Model, fields: list[xr.DataArray], *, ordered: bool = False) -> Any:
    """Return a joint model's fields as a Dataset, `ordered` if wanted, and else the only field."""
    if not model.joint:
        return fields[0]
    fields = list(xr.align(*fields, join="outer", copy=False))
    if ordered:
        values = in_order([x.data for x in fields], model.order)
        fields = [x.copy(deep=False, data=data) for x, data in zip(fields, values, strict=True)]
    return xr.Dataset({x.name: x for x in fields}, attrs={"history": fields[0].history})


def of_each(model: Model, result: Callable[..., xr.Dataset], *arguments: Any) -> xr.Dataset:
    """Return `result(model, *arguments)`, or for a joint model that of each variable, merged.

    Each name then starts with its variable's, as "pr_shape" does. So does that of a coordinate that
    differs between the variables, such as the knots'.
    """
    if not model.joint:
        return result(model, *arguments)
    results = {x.record.name: result(x, *arguments) for x in model.variables}
    every = list(results.values())
    differing = {
        name
        for one in every
        for name, coord in one.coords.items()
        if any(name in x.coords and not coord.variable.equals(x[name].variable) for x in every)
    }
    parts = [
        one.rename({x: f"{name}_{x}" for x in (*one.data_vars, *differing & {*one.coords})})
        for name, one in results.items()
    ]
    return xr.merge(parts, compat="override", combine_attrs="override", join="exact")
