"""Positions that differ only by rounding, as those of files in single and double precision do."""

from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain.axes import find_horizontal

_OF_A_STEP, _OF_THE_VALUE = 0.005, 1e-5  # the second allows for four decimals of a degree


def rounding_of(labels: Array) -> float:
    """Give the distance within which two labels along an axis name the same place."""
    gaps = np.diff(np.sort(labels))
    step = np.quantile(gaps, 0.9, method="lower") if len(gaps) else np.inf
    return float(min(_OF_A_STEP * step, _OF_THE_VALUE * max(np.abs(labels).max(), 10)))


def without_doubled_rows(source: Any) -> Any:
    """Merge the rows and columns that xarray doubled when it joined such files."""
    for dim, index in source.indexes.items():
        if index.dtype.kind != "f" or len(index) < 3 or dim not in source.dims:
            continue
        order = np.argsort(index.values)
        new = ~(np.diff(index.values[order], prepend=-np.inf) < rounding_of(index.values))
        if new.all() or dim not in (find_horizontal(source.coords.variables) or ())[:2]:
            continue
        warn(
            f"{dim!r} has labels that differ only by rounding, such as {index[order[~new][0]]:.10g}"
            ", as if files of other precisions were joined. Each such set is merged into one."
        )
        group = np.split(order, np.flatnonzero(new)[1:])
        source = _merged(source, dim, sorted(group, key=min))
    return source


def _merged(source: Any, dim: Any, groups: list[Array]) -> Any:
    parts = [
        source.isel({dim: [rows[min(k, len(rows) - 1)] for rows in groups]})
        for k in range(max(map(len, groups)))
    ]
    merged = parts[0]
    for part in parts[1:]:
        other = part.assign_coords({dim: merged[dim].variable})
        if isinstance(merged, xr.DataArray):
            merged = merged.copy(data=merged.variable.fillna(other.variable).data)
            continue
        for name in [name for name, x in merged.items() if dim in x.dims]:
            merged[name] = merged[name].copy(
                data=merged[name].variable.fillna(other[name].variable).data
            )
    return merged
