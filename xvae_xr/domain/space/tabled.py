"""A DataFrame or a GeoDataFrame of places, as coordinates along one dimension."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr.domain.axes import find_horizontal


def as_coordinates(table: pd.DataFrame) -> xr.Dataset:
    """Name the rows by the index, or else by the first column of text.

    That heading names the dimension. The other columns, such as each site's value, stay with it.
    """
    if not len(table):
        raise ValueError("`sites` is a table with no rows")
    table = _with_positions(table) if hasattr(table, "total_bounds") else table
    table = table.reset_index() if isinstance(table.index, pd.MultiIndex) else table
    table = table.rename(columns=str)
    place = find_horizontal({name: xr.Variable((), 0) for name in table}) or ()
    texts = [x for x in table if x not in place and pd.api.types.is_string_dtype(table[x])]
    if table.index.name is None and table.index.dtype.kind in "iu" and texts:
        table = table.set_index(texts[0])
    dim = str(table.index.name or "site")
    if table.index.has_duplicates and table.index.dtype.kind not in "iu":
        twice = table.index[table.index.duplicated()][0]
        raise ValueError(f"`sites` has two rows named {twice!r}; give each a name of its own")
    coords = {name: (dim, np.asarray(table[name])) for name in table if name != dim}
    for name in place[:2]:
        values = pd.to_numeric(table[name], errors="coerce").to_numpy(float)
        if np.isnan(values).any():
            row = int(np.isnan(values).argmax())
            raise ValueError(
                f"`sites` has {table[name].iloc[row]!r} as the {name!r} of {table.index[row]!r}. "
                "Write it in decimal degrees, such as -42.5."
            )
        coords[name] = dim, values
    return xr.Dataset(coords={dim: np.asarray(table.index), **coords})


def _with_positions(table: Any) -> pd.DataFrame:
    """Put each geometry's point in its place. With no coordinate system, it is in degrees."""
    points = table.geometry.representative_point()
    points = points if points.crs is None else points.to_crs(4326)
    plain = pd.DataFrame(table.drop(columns=table.geometry.name))
    stated = find_horizontal({name: xr.Variable((), 0) for name in plain}) or ()
    return plain.drop(columns=list(stated[:2])).assign(lat=points.y, lon=points.x)
