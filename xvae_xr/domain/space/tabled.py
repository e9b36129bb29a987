"""A DataFrame or a GeoDataFrame of places, as coordinates along one dimension."""

import re
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain.axes import position_names

# How the label of a row starts that sums up the others.
SUMMARY = re.compile(
    r"(?i)((grand|sub) ?-?)?(totals?|totaal|sum|summe|gesamt|mean|average|avg|median|"
    r"(?P<extreme>min|max)(imum)?|count)\b"
)
_AFTER_SUMMARY = re.compile(
    r"(?i)[\s:.*=]*(\(.*\)|(of |all )?(all )?(site|station|farm|place)s)?:?"
)
_POSITION_UNITS = re.compile(
    r"(?i)[(\[]?((decimal |dec\.? ?)?(deg(rees?)?\.?|°|º|dd)[ _]?([nsew]|north|south|east|west)?|"
    r"wgs ?84|k?m|met(er|re)s?)[)\]]?"
)
_SOUTH_OR_WEST = re.compile(r"(?i)(°|º|deg(rees?)?|[(\[])[ _]?([sw]|south|west)\b(?! ?[-/=<:])")


def as_coordinates(table: pd.DataFrame) -> xr.Dataset:
    """Convert a table of places to a Dataset of coordinates along one dimension.

    The index names the rows, or else the first column of text does, and its heading names the
    dimension. The other columns become coordinates too.
    """
    table = _with_positions(table) if hasattr(table, "total_bounds") else table
    table = table.reset_index() if isinstance(table.index, pd.MultiIndex) else table
    table = table.rename(columns=str)
    positions = _position_columns(table)
    others = table.drop(columns=positions).dropna(axis=1, how="all")
    texts = [x for x in others if pd.api.types.is_string_dtype(others[x].dropna())]
    if table.index.name is None and table.index.dtype.kind in "iu" and texts:
        table = table.set_index(texts[0])
    kept = are_places(table[positions])
    headings = {name: " ".join([name, *map(str, table[name][~kept])]) for name in positions}
    table = table[kept]
    if not len(table):
        raise ValueError("`sites` is a table with no rows")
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
        coords[name] = dim, signed(values, headings[name])
    return xr.Dataset(coords={dim: np.asarray(table.index), **coords})


def are_places(cells: pd.DataFrame) -> Array:
    """Mark the rows that are places, and no units, totals or notes.

    `cells` has the coordinates as they are written, indexed by the rows' labels.
    """
    kept = np.ones(len(cells), bool)
    repeats = cells.apply(lambda column: column.duplicated(keep=False)).to_numpy(bool)
    for k, (label, *position) in enumerate(cells.itertuples()):
        label = str(label).strip()
        written = [str(cell).strip() for cell in position if pd.notna(cell) and cell != ""]
        summary = SUMMARY.match(label)
        remark = summary or re.match("#|.*:", label)
        unnamed = re.fullmatch(r"(?i)\W*|nan|units?", label)
        if (remark or unnamed) and not re.search(r"\d", "".join(written)):
            kept[k] = False
        elif summary and _AFTER_SUMMARY.fullmatch(label, summary.end()):
            # A town may be called Max, but a maximum repeats the coordinates of other rows.
            kept[k] = bool(summary["extreme"]) and not repeats[k].all()
        elif written:
            kept[k] = not all(map(_POSITION_UNITS.fullmatch, written))
        if remark and not kept[k]:
            warn(f"the row {label!r} of the sites is left out, as a summary or a note")
    return kept if cells.size else kept | True


def signed(position: Array, heading: str) -> Array:
    """Negate coordinates whose heading or units count degrees south or west, unless they are so."""
    return -position if _SOUTH_OR_WEST.search(heading) and (position > 0).any() else position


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
