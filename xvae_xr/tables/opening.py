"""`open_table`: the steps from a file to a Dataset."""

import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import warn
from xvae_xr.domain.arguments import FilePath
from xvae_xr.tables.account import Account
from xvae_xr.tables.cells.body import Body
from xvae_xr.tables.cells.kinds import DATE
from xvae_xr.tables.cells.layout import Layout, NoTable, find_layout
from xvae_xr.tables.cells.sheets import Sheet, sheets, with_times_down
from xvae_xr.tables.columns.reading import read_columns
from xvae_xr.tables.columns.stamps import offset_of
from xvae_xr.tables.joining import OFFSET, joined
from xvae_xr.tables.options import Options, Positions
from xvae_xr.tables.positions import read_positions
from xvae_xr.tables.roles.assembly import with_facts
from xvae_xr.tables.roles.shaping import as_dataset


def open_table(
    path: FilePath,
    *,
    time: str | None = None,
    site: str | None = None,
    wide: bool | None = None,
    variable: str | None = None,
    units: str | None = None,
    positions: Positions | None = None,
    dayfirst: bool | None = None,
    decimal: str | None = None,
    missing: str | float | Sequence[str | float] = (),
    separator: str | None = None,
    encoding: str | None = None,
    sheet: str | int | None = None,
) -> xr.Dataset:
    """Read a CSV, text or xlsx file of up to 2 GB as a Dataset over `time`, and `site` or a grid.

    The header, units, dates, separator and encoding are found from the file. Each keyword settles
    something that it may leave open. A cell that cannot be read is an error that names its row.
    The attributes `table_rows` and `table_columns` say what became of every row and column.

    Args:
        path: The file.
        time: The heading of the dates.
        site: The heading of the sites' names, in a table with a row for each site and time.
        wide: Whether each column of numbers is a site. By default they are, unless the table
            names its sites, or they are headed as quantities or have units of several kinds.
        variable: A name for the values, if there is one set of them.
        units: Those of the values, where the file states none.
        positions: (latitude, longitude) by site, or a table of sites with those two columns.
        dayfirst: Whether 01/02/2020 is in February.
        decimal: "." or ",".
        missing: Further marks of a gap, such as "ERR" or -1.
        separator: The character between cells.
        encoding: Such as "cp1250".
        sheet: Its name, or its number from 0, in a workbook with several tables.

    References:
        The manual's page "Tables".

    Examples:
        >>> _ = open("logger.csv", "w").write("Reef 4\\nDate;Temp (C)\\n30.01.2020;28,5\\n")
        >>> temp = xvae_xr.open_table("logger.csv").temp
        >>> str(temp.time.values[0])[:10], temp.item(), temp.units
        ('2020-01-30', 28.5, 'degC')
    """
    file = Path(path).expanduser()
    options = Options(
        time,
        site,
        wide,
        variable,
        units,
        positions,
        dayfirst,
        decimal,
        missing,
        separator,
        encoding,
        sheet,
    )
    return read_table(file, options)


def read_table(path: Path, options: Options) -> xr.Dataset:
    """See `open_table`."""
    try:
        found = _tables(sheets(path, options), options)
        several = len(found) > 1
        dataset = joined(
            {f"row {x.first} on": _read(sheet, x, options, several) for sheet, x in found}
        )
        if options.positions is not None:
            given = options.positions
            if not isinstance(given, Mapping):
                table = read_positions(Path(given).expanduser(), Options(), repeats=True)
                given = dict(zip(table.index, table.values.tolist(), strict=True))
            dataset = _with_positions(dataset, given)
    except UnicodeError as error:
        raise ValueError(f"cannot read {path}: {error}. Pass another encoding=.") from error
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    return dataset


def _tables(every: list[Sheet], options: Options) -> list[tuple[Sheet, Layout]]:
    """Give the one sheet of a workbook that holds a table, or each section of a text that does."""
    found = []
    fault = NoTable("it is empty")
    for sheet in every:
        own = options.with_gaps(sheet.convention.gaps)
        try:
            sheet = with_times_down(sheet, own)
            found.append((sheet, find_layout(sheet, own)))
        except NoTable as error:
            fault = error
    if not found:
        raise fault
    timed = [x for x in found if DATE in x[1].kinds or any(h.tells_time for h in x[1].headings)]
    if len(timed) > 1 and timed[0][0].name:
        names = [sheet.name for sheet, _ in timed]
        raise ValueError(f"it has tables on the sheets {names}. Choose one with sheet=.")
    return timed or found[:1]


def _read(sheet: Sheet, layout: Layout, options: Options, several: bool) -> xr.Dataset:
    """Take one table through the steps, and keep its account. It may be one of `several`."""
    form = sheet.convention
    account = Account(sheet.form)
    options = options.with_gaps(form.gaps)
    shared = [x._replace(label=re.sub(f"^{form.own_prefix}", "", x.label)) for x in layout.headings]
    if several and len({x.label for x in shared}) == len(shared):
        layout = layout._replace(headings=shared)
    body = Body(sheet, layout, options.blanks, account)
    columns, rows = read_columns(body, layout, sheet.separator, options)
    if sheet.unsolved:
        warn(
            f"{len(sheet.unsolved):,} formulas, from {sheet.unsolved[0]}, have no stored value. To "
            "use them, open the workbook in a spreadsheet and save it."
        )
    dataset = as_dataset(columns, rows, layout.places, sheet, options, account)
    account.warn()
    uses = ((x.heading.text, "; ".join(x.uses)) for x in columns if x.heading.text or x.uses)
    zone = re.search(r"(GMT|UTC) ?[-+][\d:]+", layout.headings[layout.key].text)
    offset = {OFFSET: offset_of(zone[0])} if zone else {}
    return dataset.assign_attrs(account.attributes(uses) | offset)


def _with_positions(dataset: xr.Dataset, given: Mapping[str, Any]) -> xr.Dataset:
    """Add (latitude, longitude) by site. A table of one site with no name takes the only pair."""
    known = {str(name).strip().lower(): place for name, place in given.items()}
    names = np.atleast_1d(dataset.site.values).tolist() if "site" in dataset.coords else list(known)
    if absent := [name for name in names if name.lower() not in known]:
        raise ValueError(f"`positions` lacks the site {absent[0]!r}; it has {list(given)[:12]}")
    if len(names) != dataset.sizes.get("site", 1) or {"lat", "x"} & set(dataset.dims):
        raise ValueError(f"`positions` has {len(names)} sites, and the table none with a name")
    lat, lon = np.array([known[name.lower()] for name in names], float).T
    return with_facts(dataset, {"lat": (lat, {}), "lon": (lon, {})})
