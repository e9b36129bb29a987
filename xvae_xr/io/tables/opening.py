"""`open_table`: the steps from a file to a Dataset."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr

from xvae_xr.domain.arguments import FilePath
from xvae_xr.io.tables import files
from xvae_xr.io.tables.columns import read_columns
from xvae_xr.io.tables.headings import Heading
from xvae_xr.io.tables.layout import DATE, Layout, NoTable, find_layout, kind_of
from xvae_xr.io.tables.options import Options, Positions
from xvae_xr.io.tables.shaping import as_dataset, degrees, with_positions
from xvae_xr.io.tables.times import find_times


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
    """Read a CSV, TSV or xlsx file of up to 2 GB, as a Dataset over `time`, and `site` if several.

    The header, units, dates, separator and encoding are found from the file. Each keyword settles
    something that it may leave open. A cell that cannot be read is an error that names its row.

    Args:
        path: The file.
        time: The heading of the dates.
        site: The heading of the sites' names, in a table with a row for each site and time.
        wide: Whether each column of numbers is a site. By default they are, unless one is headed
            as a quantity, an index or a scenario, or their units differ in kind.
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
        opener, layout = _only_table(files.sheets(path, options.encoding, options.sheet), options)
        with opener() as file:
            columns, rows = read_columns(file, layout, options)
        dataset = as_dataset(
            find_times(columns, rows, options), rows, layout.places, columns, options
        )
        if options.positions is not None:
            dataset = with_positions(dataset, _positions(options.positions))
    except UnicodeError as error:
        raise ValueError(f"cannot read {path}: {error}. Pass another encoding=.") from error
    except (ValueError, csv.Error) as error:
        raise ValueError(f"cannot read {path}: {error}") from None
    return dataset


def _only_table(sheets: dict[str, files.Opener], options: Options) -> tuple[files.Opener, Layout]:
    found, fault = {}, NoTable("it is empty")
    options = options if "" in sheets else replace(options, separator="\t")
    for name, opener in sheets.items():
        try:
            opener = _with_times_down(opener, options)
            with opener() as file:
                found[name] = opener, find_layout(file, options)
        except NoTable as error:
            fault = error
    timed = [
        k for k, (_, x) in found.items() if DATE in x.kinds or any(h.tells_time for h in x.headings)
    ]
    if len(timed) > 1:
        raise ValueError(f"it has tables on the sheets {timed}. Choose one with sheet=.")
    if not found:
        raise fault
    return found[timed[0] if timed else next(iter(found))]


def _with_times_down(opener: files.Opener, options: Options) -> files.Opener:
    """A table with a row for each site and a column for each date is turned."""
    with opener() as file:
        top = [file.readline(2**24) for _ in range(20)]
    for number, line in enumerate(top):
        separator = options.separator or max("\t;,", key=line.count)
        cells = [cell.strip('" \n') for cell in line.split(separator)]
        years = len(cells) > 9 and all(len(x) == 4 and "1000" < x < "2999" for x in cells[-8:])
        dates = len(cells) > 4 and all(kind_of(x, options.blanks) == DATE for x in cells[-4:])
        if (dates or years) and Heading.of(cells[0]).role in ("site", "counter"):
            with opener() as file:
                table = pd.read_csv(
                    file, sep=separator, header=None, skiprows=number, dtype=str, na_filter=False
                )
            table.iloc[0, 0] = "time"
            return partial(io.StringIO, table.T.to_csv(sep="\t", header=False, index=False))
    return opener


def _positions(given: Positions) -> Mapping[str, Any]:
    if isinstance(given, Mapping):
        return given
    for opener in files.sheets(Path(given).expanduser(), None, None).values():
        with opener() as file:
            separator = max("\t;,", key=file.readline().count)
        with opener() as file:
            table = pd.read_csv(file, sep=separator, dtype=str, na_filter=False)
        roles = {Heading.of(name).role: table[name] for name in reversed(table.columns)}
        if {"lat", "lon"} <= set(roles):
            rows = zip(roles.get("site", table.iloc[:, 0]), roles["lat"], roles["lon"], strict=True)
            return {name: (degrees(lat), degrees(lon)) for name, lat, lon in rows}
    raise ValueError(f"the positions in {given} need a first row of the headings site, lat and lon")
