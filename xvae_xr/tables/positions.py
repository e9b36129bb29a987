"""Reading a table of named places."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from xvae_xr._util import Array, checks
from xvae_xr.domain import units
from xvae_xr.domain.space.tabled import are_places, signed
from xvae_xr.tables.cells.files import check_spelling
from xvae_xr.tables.cells.layout import padded
from xvae_xr.tables.cells.sheets import sheets
from xvae_xr.tables.columns.numbers import degrees, number
from xvae_xr.tables.headings import Heading, position_roles
from xvae_xr.tables.options import Options


def read_positions(
    path: Path, options: Options, covariates: Sequence[str] = (), *, lookup: bool = False
) -> pd.DataFrame:
    """Read `lat` and `lon`, or `y` and `x`, by `site`, then any elevation, depth or `covariates`.

    A list of stations for `lookup` may have repeats and blanks, since only some rows will be used.
    """
    for sheet in sheets(path, options):
        rows = ([cell.strip() for cell in row] for row in sheet.filled_rows())
        for header in rows:
            headings = list(map(Heading.of, header))
            by_role = {heading.role: heading for heading in reversed(headings)}
            if not (roles := position_roles(by_role)):
                continue
            if options.site in header:
                by_role["site"] = headings[header.index(options.site)]
            elif options.site is not None:
                raise ValueError(f"{path} has no column {options.site!r}; it has {header}")
            body = [padded(row, len(header)) for row in rows if row != header]
            cells = pd.DataFrame(body, columns=headings, dtype=object)
            axes = [by_role[role] for role in roles]
            places = _places(cells, by_role.get("site"), axes, covariates, path)
            if not lookup:
                _check_places(places, path)
                check_spelling(places.index if sheet.code_page_unstated else ())
            return places
    raise ValueError(f"the positions in {path} need a row of the headings site, lat and lon")


def _places(
    cells: pd.DataFrame,
    site: Heading | None,
    axes: list[Heading],
    covariates: Sequence[str],
    path: Path,
) -> pd.DataFrame:
    """Read the coordinates and properties of the places, from cells under their headings.

    With no column `site`, the names are the first other column of words, or else of anything.
    """
    if site is None:
        others = {k: text for k in cells if k not in axes and (text := "".join(cells[k]))}
        site = min(others, key=lambda k: not any(map(str.isalpha, others[k])), default=None)
    labels = [next(filter(None, row), "") for row in cells.values]
    if site is not None:
        labels = cells[site].where(cells[site] != "", labels)
    kept = are_places(cells[axes].set_axis(labels))
    names = [f"site {k + 1}" for k in range(kept.sum())] if site is None else cells[site][kept]
    places = pd.DataFrame(index=pd.Index(names, name="site", dtype=object))
    for axis in axes:
        position = []
        for name, cell in zip(names, cells[axis][kept], strict=True):
            with checks.within(f"{path}, at {name!r}"):
                position.append(degrees(cell))
        places[axis.role] = signed(np.array(position), " ".join([axis.text, *cells[axis][~kept]]))
    return places.assign(**_properties(cells[kept], covariates))


def _properties(cells: pd.DataFrame, names: Sequence[str]) -> dict[str, Array]:
    """Read the columns of these `names`, and any elevation or depth in metres. Faults are NaN."""
    positions = [heading for heading in cells if heading.role in ("lat", "lon", "x", "y")]
    decimal = "," if "," in "".join(cells[positions].values.ravel()) else "."
    properties = {}
    for heading in cells:
        name = next(filter(heading.is_called, names), None)
        if name or heading.role == "level":
            values = np.array([number(cell, heading, decimal) for cell in cells[heading]])
            values[np.isinf(values)] = np.nan
            if heading.role == "level":
                values = units.convert(values, heading.units, "m")
            properties[name or heading.name] = values
    return properties


def _check_places(places: pd.DataFrame, path: Path) -> None:
    """Refuse a table with no sites, or with a site that lacks a position or a unique name."""
    names = places.index
    if places.empty:
        raise ValueError(f"{path} lists no site under its headings")
    if len(blank := names[places.iloc[:, :2].isna().any(axis=1)]):
        raise ValueError(
            f"in {path}, {blank[0]!r} has no position. Fill it in, or remove that row."
        )
    if "" in names:
        raise ValueError(f"in {path}, site {list(names).index('') + 1} has no name. Fill it in.")
    if len(twice := names[names.duplicated()]):
        raise ValueError(f"{path} has two sites named {twice[0]!r}; give each a name of its own")
