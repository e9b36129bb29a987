"""`open_table`: the steps from a file to a Dataset."""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np
import xarray as xr

from xvae_xr._util import warn
from xvae_xr.domain.arguments import FilePath
from xvae_xr.domain.units import is_unit
from xvae_xr.tables.account import COLUMNS, FORM, OFFSET, ROWS
from xvae_xr.tables.cells.body import Table
from xvae_xr.tables.cells.files import check_spelling
from xvae_xr.tables.cells.kinds import DATE, TEXT
from xvae_xr.tables.cells.layout import NoTable
from xvae_xr.tables.cells.sheets import Sheet, sheets, with_times_down
from xvae_xr.tables.columns.column import Columns
from xvae_xr.tables.columns.reading import read_columns
from xvae_xr.tables.columns.stamps import offset_of
from xvae_xr.tables.joining import joined
from xvae_xr.tables.options import Options, Positions
from xvae_xr.tables.positions import read_positions
from xvae_xr.tables.roles.assembly import with_site_coords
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
        encoding: Such as "cp1250". A file in a code page needs it if its names have letters
            that differ from one code page to another.
        sheet: Its name, or its number from 0, in a workbook with several tables.

    References:
        The manual's page "Tables".

    Examples:
        >>> _ = open("logger.csv", "w").write("Reef 4\\nDate;Temp (C)\\n30.01.2020;28,5\\n")
        >>> temp = xvae_xr.open_table("logger.csv").temp
        >>> str(temp.time.values[0])[:10], temp.item(), temp.units
        ('2020-01-30', 28.5, 'degC')
    """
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
    return read_table(Path(path).expanduser(), options)


def read_table(path: Path, options: Options) -> xr.Dataset:
    """Read a file as `open_table` does, with its keywords gathered in `options`."""
    try:
        tables = _find_tables(sheets(path, options))
        dataset = joined(
            {f"row {table.first} on": _read(table, len(tables) > 1) for table in tables}
        )
        return dataset if options.positions is None else _with_positions(dataset, options.positions)
    except UnicodeError as error:
        raise ValueError(f"cannot read {path}: {error}. Pass another encoding=.") from error
    except ValueError as error:
        raise ValueError(f"cannot read {path}: {error}") from None


def _find_tables(every_sheet: list[Sheet]) -> list[Table]:
    """Find the one sheet of a workbook that holds a table, or each section of a text that does."""
    tables = []
    fault = NoTable("it is empty")
    for sheet in map(with_times_down, every_sheet):
        try:
            tables.append(Table(sheet))
        except NoTable as error:
            fault = error
    if not tables:
        raise fault
    timed = [
        table
        for table in tables
        if DATE in table.kinds or any(heading.tells_time for heading in table.headings)
    ]
    names = [table.sheet.name for table in timed if table.sheet.name]
    if len(names) > 1:
        raise ValueError(f"it has tables on the sheets {names}. Choose one with sheet=.")
    return timed or tables[:1]


def _read(table: Table, several: bool) -> xr.Dataset:
    """Read one table, which may be one of `several` in its file, with its account as attributes."""
    sheet = table.sheet
    prefix = f"^{sheet.convention.site_prefix}"
    labels = [re.sub(prefix, "", heading.label) for heading in table.headings]
    if several and len(set(labels)) == len(labels):
        for heading, label in zip(table.headings, labels, strict=True):
            heading.label = label
    columns = read_columns(table)
    if sheet.unsolved:
        warn(
            f"{len(sheet.unsolved):,} formulas, from {sheet.unsolved[0]}, have no stored value. To "
            "use them, open the workbook in a spreadsheet and save it."
        )
    dataset = as_dataset(columns, table)
    if sheet.code_page_unstated:
        check_spelling(_names_in(dataset, columns))
    table.warn()
    dataset.attrs[FORM] = ", ".join(filter(None, [sheet.convention.name, sheet.form]))
    dataset.attrs[ROWS] = ", ".join(
        f"{count} {fate}" for fate, count in table.counts.items() if count
    )
    dataset.attrs[COLUMNS] = "\n".join(
        f"{column.text or '(no heading)'}: {'; '.join(column.uses)}"
        for column in columns
        if column.text or column.uses
    )
    if zone := re.search(r"(GMT|UTC) ?[-+][\d:]+", table.headings[table.key].text):
        dataset.attrs[OFFSET] = offset_of(zone[0])
    return dataset


def _names_in(dataset: xr.Dataset, columns: Columns) -> Iterator[str]:
    """Yield the file's words that a Dataset holds. Known units and dates vouch for themselves."""
    yield from np.ravel(dataset.coords.get("site", ())).tolist()
    yield from map(str, dataset.variables)
    for column in columns:
        if column.kind == TEXT and not column.tells_time and column.role != "units":
            yield from column.values.categories
        units = column.units or ""
        if not is_unit(units):
            yield units
        # The degree signs of DOS and of the Mac read as other characters.
        yield from re.findall(r"[^\sº][CF]\b", f"{column.text} {units}")


def _with_positions(dataset: xr.Dataset, given: Positions) -> xr.Dataset:
    """Add latitude, longitude and any elevation by site. A lone site with no name takes the one."""
    columns = ["lat", "lon"]
    if not isinstance(given, Mapping):
        table = read_positions(Path(given).expanduser(), Options(), lookup=True)
        columns += list(table.columns[2:])
        given = dict(zip(table.index, table.values.tolist(), strict=True))
    known = {str(name).strip().lower(): place for name, place in given.items()}
    names = np.atleast_1d(dataset.site.values).tolist() if "site" in dataset.coords else list(known)
    if absent := [name for name in names if name.lower() not in known]:
        raise ValueError(f"`positions` lacks the site {absent[0]!r}; it has {list(given)[:12]}")
    if len(names) != dataset.sizes.get("site", 1) or {"lat", "x"} & set(dataset.dims):
        raise ValueError(f"`positions` has {len(names)} sites, and the table none with a name")
    values = np.array([known[name.lower()] for name in names], float).T
    coords = zip(columns, values, strict=True)
    return with_site_coords(dataset, {k: (x, {}) for k, x in coords if k not in dataset.data_vars})
