"""Reading a table of named places."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr.domain import units
from xvae_xr.domain.space.tabled import are_places, signed
from xvae_xr.tables.cells.files import check_spelling
from xvae_xr.tables.cells.layout import padded
from xvae_xr.tables.cells.sheets import sheets
from xvae_xr.tables.columns.numbers import degrees, parse
from xvae_xr.tables.headings import Heading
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
            roles = [Heading.of(cell).role for cell in header]
            for axes in (["lat", "lon"], ["y", "x"]):
                if not set(axes) <= set(roles):
                    continue
                body = [padded(row, len(header)) for row in rows if row != header]
                cells = pd.DataFrame(body, columns=range(len(header)), dtype=object)
                if options.site is None:
                    name_column = roles.index("site") if "site" in roles else None
                elif options.site in header:
                    name_column = header.index(options.site)
                else:
                    raise ValueError(f"{path} has no column {options.site!r}; it has {header}")
                places = _places(cells, name_column, list(map(roles.index, axes)), header, path)
                others = _properties(cells.loc[places.pop("row")], header, covariates)
                places = places.set_axis(axes, axis=1).assign(**others)
                if not lookup:
                    _check_places(places, path)
                    check_spelling(places.index if sheet.code_page_unstated else ())
                return places
    raise ValueError(f"the positions in {path} need a row of the headings site, lat and lon")


def _places(
    cells: pd.DataFrame, name_column: int | None, axes: list[int], header: list[str], path: Path
) -> pd.DataFrame:
    """Read the two columns of coordinates, indexed by the sites' names.

    With no `name_column`, the names are the first other column of words, or else of anything.
    """
    if name_column is None:
        others = {k: text for k in cells if k not in axes and (text := "".join(cells[k]))}
        name_column = min(others, key=lambda k: not any(map(str.isalpha, others[k])), default=None)
    labels = [next(filter(None, row), "") for row in cells.values]
    if name_column is not None:
        labels = cells[name_column].where(cells[name_column] != "", labels)
    kept = are_places(cells[axes].set_axis(labels))
    headings = [" ".join([header[k], *cells[k][~kept]]) for k in axes]
    rows = cells.index[kept]
    cells = cells[kept].reset_index(drop=True)
    names = [f"site {k + 1}" for k in cells.index] if name_column is None else cells[name_column]
    places = []
    for name, position in zip(names, cells[axes].values, strict=True):
        try:
            places.append(list(map(degrees, position)))
        except ValueError as error:
            raise ValueError(f"in {path}, at {name!r}: {error}") from None
    table = pd.DataFrame(places, pd.Index(names, name="site", dtype=object), axes, float)
    for k, heading in zip(axes, headings, strict=True):
        table[k] = signed(table[k].to_numpy(), heading)
    return table.assign(row=rows)


def _properties(cells: pd.DataFrame, header: list[str], names: Sequence[str]) -> dict[str, Array]:
    """Read the columns of these `names`, and any elevation or depth in metres. Faults are NaN."""
    headings = list(map(Heading.of, header))
    positions = [k for k, x in enumerate(headings) if x.role in ("lat", "lon", "x", "y")]
    decimal = "," if "," in "".join(cells[positions].values.ravel()) else "."
    properties = {}
    for number, heading in enumerate(headings):
        name = next(filter(heading.is_called, names), None)
        if name or heading.role == "level":
            read = (parse(x, heading, decimal, frozenset()) for x in cells[[number]].values)
            values = np.concatenate([x[0] for x in read])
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
