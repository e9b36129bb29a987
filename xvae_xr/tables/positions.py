"""A table of named places."""

import itertools
from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from xvae_xr.tables.cells.sheets import sheets
from xvae_xr.tables.columns.numbers import degrees
from xvae_xr.tables.headings import Heading
from xvae_xr.tables.options import Options


def read_positions(path: Path, options: Options, *, repeats: bool = False) -> pd.DataFrame:
    """Give `lat` and `lon`, or `y` and `x`, by `site`.

    A list of stations may have `repeats` and blanks, since only some of its rows will be used.
    """
    for sheet in sheets(path, options):
        rows = ([x.strip() for x in row] for batch in sheet.batches() for row in batch.rows)
        filled = (row for row in rows if any(row))
        for header in filled:
            roles = {Heading.of(cell).role: k for k, cell in reversed(list(enumerate(header)))}
            for axes in (["lat", "lon"], ["y", "x"]):
                if set(axes) <= set(roles):
                    if options.site is not None and options.site not in header:
                        raise ValueError(f"{path} has no column {options.site!r}; it has {header}")
                    named = (
                        roles.get("site") if options.site is None else header.index(options.site)
                    )
                    table = _table(header, filled, named, {x: roles[x] for x in axes}, path)
                    return table if repeats else _checked(table, path)
    raise ValueError(f"the positions in {path} need a row of the headings site, lat and lon")


def _table(
    header: list[str],
    rows: Iterator[list[str]],
    named: int | None,
    axes: dict[str, int],
    path: Path,
) -> pd.DataFrame:
    body = [(row + [""] * len(header))[: len(header)] for row in rows if row != header]
    others = [k for k in range(len(header)) if k not in axes.values() and any(x[k] for x in body)]
    if named is None:  # the first column of words, or failing that of anything else
        worded = (k for k in others if any(any(map(str.isalpha, x[k])) for x in body))
        named = next(itertools.chain(worded, others), None)
    names = [f"site {k + 1}" if named is None else row[named] for k, row in enumerate(body)]
    places = np.empty((len(body), 2))
    for name, row, place in zip(names, body, places, strict=True):
        try:
            place[:] = [degrees(row[k]) for k in axes.values()]
        except ValueError as error:
            raise ValueError(f"in {path}, at {name!r}: {error}") from None
    return pd.DataFrame(places, pd.Index(names, name="site", dtype=object), list(axes))


def _checked(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    if table.empty:
        raise ValueError(f"{path} lists no site under its headings")
    if len(blank := table.index[table.isna().any(axis=1)]):
        raise ValueError(
            f"in {path}, {blank[0]!r} has no position. Fill it in, or remove that row."
        )
    if "" in table.index:
        raise ValueError(
            f"in {path}, site {list(table.index).index('') + 1} has no name. Fill it in."
        )
    if twice := [name for name, count in Counter(table.index).items() if count > 1]:
        raise ValueError(f"{path} has two sites named {twice[0]!r}; give each a name of its own")
    return table
