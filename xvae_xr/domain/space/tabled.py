"""A DataFrame or a GeoDataFrame of places, as coordinates along one dimension."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr.domain.axes import position_names


def as_coordinates(table: pd.DataFrame) -> xr.Dataset:
    """Convert a table of places to a Dataset of coordinates along one dimension.

    The index names the rows, or else the first column of text does, and its heading names the
    dimension. The other columns become coordinates too.
    """
    if not len(table):
        raise ValueError("`sites` is a table with no rows")
    table = _with_positions(table) if hasattr(table, "total_bounds") else table
    table = table.reset_index() if isinstance(table.index, pd.MultiIndex) else table
    table = table.rename(columns=str)
    positions = _position_columns(table)
    texts = [x for x in table if x not in positions and pd.api.types.is_string_dtype(table[x])]
    if table.index.name is None and table.index.dtype.kind in "iu" and texts:
        table = table.set_index(texts[0])
    dim = str(table.index.name or "site")
    if table.index.has_duplicates and table.index.dtype.kind not in "iu":
        twice = table.index[table.index.duplicated()][0]
        raise ValueError(f"`sites` has two rows named {twice!r}; give each a name of its own")
    coords = {name: (dim, np.asarray(table[name])) for name in table if name != dim}
    for name in positions:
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
    """Replace a GeoDataFrame's geometries by the `lat` and `lon` of a point in each.

    Geometries with no coordinate system are taken to be in degrees.
    """
    points = table.geometry.representative_point()
    points = points if points.crs is None else points.to_crs(4326)
    plain = pd.DataFrame(table.drop(columns=table.geometry.name))
    return plain.drop(columns=_position_columns(plain)).assign(lat=points.y, lon=points.x)


def _position_columns(table: pd.DataFrame) -> list[str]:
    """Return the headings of the table's x and y columns, or an empty list."""
    return list(position_names(dict.fromkeys(table, xr.Variable((), 0))))
