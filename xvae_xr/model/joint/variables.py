"""Results of several variables, as Datasets."""

from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array


def in_order(values: list[Any], order: Array) -> list[Any]:
    """Swap the values of each (low, high) pair of variables wherever they have crossed.

    This is monotone rearrangement (Chernozhukov, Fernández-Val and Galichon 2009). It takes arrays
    of NumPy or of dask, and leaves gaps where they are.
    """
    values = list(values)
    for _ in range(1 + (len(order) > 1)):  # a swap may upset an earlier pair of a chain
        for low, high in order.tolist():
            one = values[low]
            other = values[high]
            values[low] = np.where(one > other, other, one)
            values[high] = np.where(one > other, one, other)
    return values


def together(fields: list[xr.DataArray], order: Array | None = None) -> xr.Dataset:
    """Put the variables' fields into a Dataset, kept in `order` if one is given."""
    fields = list(xr.align(*fields, join="outer", copy=False))
    if order is not None:
        values = in_order([x.data for x in fields], order)
        fields = [x.copy(deep=False, data=own) for x, own in zip(fields, values, strict=True)]
    return xr.Dataset({x.name: x for x in fields}, attrs={"history": fields[0].history})


def prefixed(results: dict[str, xr.Dataset]) -> xr.Dataset:
    """Join each variable's result under names that start with its own, such as "pr_shape".

    A coordinate that differs between them, such as that of the knots, is renamed likewise.
    """
    every = list(results.values())
    differing = {
        name
        for one in every
        for name, coord in one.coords.items()
        if any(name in x.coords and not coord.variable.equals(x[name].variable) for x in every)
    }
    parts = [
        own.rename({x: f"{name}_{x}" for x in (*own.data_vars, *differing & {*own.coords})})
        for name, own in results.items()
    ]
    return xr.merge(parts, compat="override", combine_attrs="override", join="exact")
