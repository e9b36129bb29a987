"""From typed columns to a Dataset, whether the table is long or wide."""

import re
import statistics
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.space.tabled import signed
from xvae_xr.tables.cells.body import USED, Table
from xvae_xr.tables.cells.sheets import Sheet
from xvae_xr.tables.columns.column import Column, Columns
from xvae_xr.tables.columns.numbers import PLAIN, degrees
from xvae_xr.tables.headings import standard
from xvae_xr.tables.roles import quantities
from xvae_xr.tables.roles.across import with_a_row_for_each_step
from xvae_xr.tables.roles.annual import dated_by_year
from xvae_xr.tables.roles.assembly import Clash, Variable, assemble
from xvae_xr.tables.roles.clocks import on_steady_clocks, repeated
from xvae_xr.tables.roles.loggers import on_shared_rows
from xvae_xr.tables.roles.sites import TableSites, take_keys
from xvae_xr.tables.roles.times import take_times


def as_dataset(every_column: Columns, table: Table) -> xr.Dataset:
    """Give a table's columns their roles, and build the Dataset."""
    sheet = table.sheet
    quantities.drop_flagged(every_column)
    columns = with_a_row_for_each_step(Columns(every_column))
    if not sheet.options.time:
        on_shared_rows(columns)
    rows = columns[0].rows
    dates, zones = take_times(columns, sheet)
    sites, quantity, series = take_keys(columns, dates.stamps, sheet.options.site)
    numbers = columns.numbers
    if not numbers:
        example = (
            columns and f"; row {rows[0]} holds {columns[0].values[0]!r} under {columns[0].text!r}"
        )
        raise ValueError(f"it has no column of numbers beside the time{example or ''}")
    dates = on_steady_clocks(dates, zones, series, rows)
    _add_listed_places(sites, sheet)
    repeats = int(repeated(dates.stamps, series).sum())
    if quantity is not None:
        variables = _variables(quantities.by_quantity(quantity, columns, sheet.convention), sheet)
        quantity.uses.append(", ".join(map(_describe, variables)))
    elif _is_wide(numbers, sites, table):
        columns.use(columns.texts, "left out, beside sites")
        variables, sites = _stack_sites(numbers, sheet)
        for role, cells in table.places.items():
            cell_of = dict(zip(every_column, cells, strict=True))
            position = np.array([degrees(cell_of[column]) for column in numbers])
            sites.coords[role] = signed(position, cells[0]), {}
        dates = dates._replace(stamps=np.tile(dates.stamps, len(numbers)))
        rows = np.tile(rows, len(numbers))
    else:
        quantities.apply_units_column(columns)
        variables = _variables([(column, slice(None)) for column in columns], sheet)
    dates, days = dated_by_year(dates, sites, variables, sheet.convention.year_lead)
    try:
        dataset = assemble(dates, sites, variables + days)
    except Clash as clash:
        heading, first, second = clash.args
        raise ValueError(
            f"rows {rows[first]} and {rows[second]} repeat the time {dates.text(first)} with other "
            f"values of {heading!r}. Delete one, or if a column tells them apart, name it "
            "with site=."
        ) from None
    if repeats:
        warn("some times come in more than one row with the same values, and count once")
        repeats = min(repeats, table.counts[USED] - 1)
        table.counts.update({"repeats of other rows": repeats, USED: -repeats})
    return dataset


def _add_listed_places(sites: TableSites, sheet: Sheet) -> None:
    """Add the positions that an agency lists above its table, if it lists every site."""
    lines = re.finditer(sheet.convention.places, sheet.top_text)
    listed = {line["site"]: line for line in lines}
    if set(sites.names) <= set(listed):
        for role in ("lat", "lon"):
            values = np.array([listed[name][role] for name in sites.names], float)
            sites.coords.setdefault(role, (values, {}))


def _is_wide(numbers: Columns, sites: TableSites, table: Table) -> bool:
    """Tell whether the columns of numbers are sites. They never are beside several other sites."""
    options = table.sheet.options
    if len(sites.names) > 1:
        return False
    if options.wide is not None or table.places:
        return options.wide is not False
    unnamed = not any(sites.names) and not table.sheet.convention.name
    return unnamed and len(numbers) > 1 and quantities.are_sites(numbers, options)


def _stack_sites(numbers: Columns, sheet: Sheet) -> tuple[list[Variable], TableSites]:
    """Join the columns of a wide table into one variable, in the units of the first."""
    names = [column.label for column in numbers]
    if len(set(names)) < len(names):
        raise _headed_alike(statistics.mode(names))
    parts = [quantities.measured(column, sheet) for column in numbers]
    attrs = parts[0][1]
    stated = next(filter(None, (column.units for column in numbers)), attrs.get("units"))
    _check_units(numbers[0].text, stated, sheet)
    values = np.concatenate(
        [units.convert(part, meta.get("units"), stated) for part, meta in parts]
    )
    if stated:
        attrs["units"] = stated
    name = sheet.options.variable or ("temperature" if units.temperature_scale(stated) else "value")
    of_row = np.repeat(np.arange(len(names)), len(numbers[0].values))
    for column in numbers:
        column.uses.insert(0, f"a site of {name}")
    variable = Variable(name, quantities.screened(name, values, attrs), attrs, name)
    return [variable], TableSites(of_row, names, {}, True)


def _variables(columns: Sequence[tuple[Column, Array | slice]], sheet: Sheet) -> list[Variable]:
    """Make a variable of each column, given with the rows of the table that it fills."""
    lone = sum(column.numeric for column, _ in columns) == 1
    counts = Counter(column.name for column, _ in columns)
    variables: dict[str, Variable] = {}
    for column, rows in columns:
        name = column.name
        if counts[name] > 1:  # the units may tell them apart
            name = replace(column, label=column.text).name
        if column.numeric:
            values, attrs = quantities.measured(column, sheet)
            if lone:
                _check_units(column.text, attrs.get("units"), sheet)
                name = sheet.options.variable or name
            if name == column.name and name.lower() != column.label.lower().replace(" ", "_"):
                attrs["long_name"] = column.label  # which NetCDF would not take as a name
            if name in variables and variables[name].values.dtype != object:
                raise _headed_alike(column.text)
            values = quantities.screened(name, values, attrs)
        else:
            values = _text_values(column)
            attrs = {}
        while name in (*variables, "time", "site", "lat", "lon"):
            name += "_"
        is_label = column.role in ("flag", "identifier", "site")
        variables[name] = Variable(name, values, attrs, column.text, rows, is_label)
        column.uses.insert(0, _describe(variables[name]))
    return list(variables.values())


def _text_values(column: Column) -> Array:
    """Return a column's texts, or floats if it holds flags that are all numbers."""
    texts = column.values.categories
    if column.role == "flag" and any(texts) and all(map(PLAIN.fullmatch, filter(None, texts))):
        return np.array([float(text or "nan") for text in texts])[column.values.codes]
    return np.asarray(column.values, object)


def _describe(variable: Variable) -> str:
    """Say what a variable is, for the account of the columns."""
    if variable.is_label or variable.values.dtype == object:
        return f"the {'flag or identifier' if variable.is_label else 'text'} {variable.name}"
    stated = f" in {variable.attrs['units']}" if "units" in variable.attrs else " with no units"
    gaps = np.isnan(variable.values).sum()
    return f"the variable {variable.name}{stated}" + (f" ({gaps} missing)" if gaps else "")


def _check_units(heading: str, stated: str | None, sheet: Sheet) -> None:
    """Refuse `units=` if it contradicts the units that the file states."""
    given = sheet.options.units
    if given and stated and units.factor(standard(given), stated) != 1:
        raise ValueError(f"it has {heading!r} in {stated!r}, and units={given!r}")


def _headed_alike(heading: str) -> ValueError:
    """Make the error for two columns with one heading."""
    return ValueError(f"two columns are both headed {heading!r}. Rename one.")
