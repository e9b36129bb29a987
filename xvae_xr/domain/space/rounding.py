"""Positions that differ only by rounding, as those of files in single and double precision do."""

from functools import reduce
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain.axes import position_names

# Two labels name one place if they differ by less than both of these shares.
_OF_A_STEP = 0.005
_OF_THE_VALUE = 1e-5  # which allows for degrees that are rounded to four decimals


def rounding_of(labels: Array) -> float:
    """Return the distance within which two labels along an axis name the same place."""
    gaps = np.diff(np.sort(labels))
    step = np.quantile(gaps, 0.9, method="lower") if len(gaps) else np.inf
    return float(min(_OF_A_STEP * step, _OF_THE_VALUE * max(np.abs(labels).max(), 10)))


def without_doubled_rows(source: Any) -> Any:
    """Merge the rows or columns whose coordinates differ only by rounding, and warn of them.

    xarray makes such pairs when it joins files of single and of double precision.
    """
    for dim, index in source.indexes.items():
        if index.dtype.kind != "f" or len(index) < 3 or dim not in source.dims:
            continue
        order = np.argsort(index.values)
        new = ~(np.diff(index.values[order], prepend=-np.inf) < rounding_of(index.values))
        if new.all() or dim not in position_names(source.coords.variables):
            continue
        warn(
            f"{dim!r} has labels that differ only by rounding, such as {index[order[~new][0]]:.10g}"
            ", as if files of other precisions were joined. Each such set is merged into one."
        )
        group = np.split(order, np.flatnonzero(new)[1:])
        source = _merged(source, dim, sorted(group, key=min))
    return source


def _merged(source: Any, dim: Any, groups: list[Array]) -> Any:
    """Merge each group of indices along `dim` into one, taking the first value that is not NaN."""
    picks = [
        {dim: [rows[min(k, len(rows) - 1)] for rows in groups]}
        for k in range(max(map(len, groups)))
    ]

    def merge(data: xr.DataArray) -> xr.DataArray:
        values = reduce(xr.Variable.fillna, map(data.variable.isel, picks))
        return data.isel(picks[0]).copy(data=values.data)

    if isinstance(source, xr.DataArray):
        return merge(source)
    fields = {name: merge(data).variable for name, data in source.items() if dim in data.dims}
    return source.isel(picks[0]).assign(fields)
