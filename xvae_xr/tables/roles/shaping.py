"""From typed columns to a Dataset, whether the table is long or wide."""

import re
from collections import Counter
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.space.tabled import signed
from xvae_xr.tables.account import USED, Account
from xvae_xr.tables.cells.kinds import NUMBER, TEXT
from xvae_xr.tables.cells.sheets import Sheet
from xvae_xr.tables.columns.column import Column, Columns
from xvae_xr.tables.columns.numbers import PLAIN, degrees
from xvae_xr.tables.conventions import Convention
from xvae_xr.tables.headings import standard
from xvae_xr.tables.options import Options
from xvae_xr.tables.roles import quantities
from xvae_xr.tables.roles.across import with_a_row_for_each_step
from xvae_xr.tables.roles.annual import dated_by_year
from xvae_xr.tables.roles.assembly import Clash, Variable, assemble
from xvae_xr.tables.roles.clocks import on_steady_clocks, repeated
from xvae_xr.tables.roles.loggers import on_shared_rows
from xvae_xr.tables.roles.sites import TableSites, take_keys
from xvae_xr.tables.roles.times import take_times


def as_dataset(
    every_column: Columns,
    places: dict[str, list[str]],
    sheet: Sheet,
    options: Options,
    account: Account,
) -> xr.Dataset:
    """Give the columns their roles, and build the Dataset.

    `places` has the cells of the rows "lat" and "lon" under a wide table's header, if any.
    """
    form = sheet.convention
    quantities.drop_flagged(every_column)
    columns = with_a_row_for_each_step(Columns(every_column))
    if not options.time:
        on_shared_rows(columns)
    rows = columns[0].rows
    dates, zones = take_times(columns, sheet.origin, options)
    sites, quantity, series = take_keys(columns, dates.stamps, options)
    numbers = columns.of_kind(NUMBER)
    if not numbers:
        example = (
            columns
            and f"; row {rows[0]} holds {columns[0].values[0]!r} under {columns[0].heading.text!r}"
        )
        raise ValueError(f"it has no column of numbers beside the time{example or ''}")
    dates = on_steady_clocks(dates, zones, series, rows)
    _add_listed_places(sites, sheet)
    repeats = int(repeated(dates.stamps, series).sum())
    if quantity is not None:
        variables = _variables(quantities.by_quantity(quantity, columns, form), form, options)
        quantity.uses.append(", ".join(map(_describe, variables)))
    elif _is_wide(numbers, sites, bool(places), form, options):
        columns.use(columns.of_kind(TEXT), "left out, beside sites")
        variables, sites = _stack_sites(numbers, form, options)
        for role, cells in places.items():
            cell_of = dict(zip(every_column, cells, strict=True))
            position = np.array([degrees(cell_of[column]) for column in numbers])
            sites.coords[role] = signed(position, cells[0]), {}
        dates = dates._replace(stamps=np.tile(dates.stamps, len(numbers)))
        rows = np.tile(rows, len(numbers))
    else:
        quantities.apply_units_column(columns)
        variables = _variables([(column, slice(None)) for column in columns], form, options)
    dates, days = dated_by_year(dates, sites, variables, form.year_lead)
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
        repeats = min(repeats, account.rows[USED] - 1)
        account.rows.update({"repeats of other rows": repeats, USED: -repeats})
    return dataset


def _add_listed_places(sites: TableSites, sheet: Sheet) -> None:
    """Add the positions that an agency lists above its table, if it lists every site."""
    pattern = sheet.convention.places
    listed = (
        {line["site"]: line for line in re.finditer(pattern, sheet.top_text)} if pattern else {}
    )
    if set(sites.names) <= set(listed):
        for role in ("lat", "lon"):
            values = np.array([listed[name][role] for name in sites.names], float)
            sites.coords.setdefault(role, (values, {}))


def _is_wide(
    numbers: Columns, sites: TableSites, placed: bool, form: Convention, options: Options
) -> bool:
    """Tell whether the columns of numbers are sites. They never are beside several other sites."""
    if len(sites.names) > 1:
        return False
    if options.wide is not None or placed:
        return options.wide is not False
    unnamed = not any(sites.names) and not form.name
    return unnamed and len(numbers) > 1 and quantities.are_sites(numbers, options)


def _stack_sites(
    numbers: Columns, form: Convention, options: Options
) -> tuple[list[Variable], TableSites]:
    """Join the columns of a wide table into one variable, in the units of the first."""
    names = [column.heading.label for column in numbers]
    if len(set(names)) < len(names):
        raise _headed_alike(Counter(names).most_common(1)[0][0])
    parts = [quantities.measured(column, form, options) for column in numbers]
    attrs = parts[0][1]
    stated = next(filter(None, (column.heading.units for column in numbers)), attrs.get("units"))
    _check_units(numbers[0].heading.text, stated, options)
    values = np.concatenate(
        [units.convert(part, meta.get("units"), stated) for part, meta in parts]
    )
    if stated:
        attrs["units"] = stated
    name = options.variable or ("temperature" if units.temperature_scale(stated) else "value")
    of_row = np.repeat(np.arange(len(names)), len(numbers[0].values))
    for column in numbers:
        column.uses.insert(0, f"a site of {name}")
    variable = Variable(name, quantities.screened(name, values, attrs), attrs, name)
    return [variable], TableSites(of_row, names, {}, True)


def _variables(
    columns: Sequence[tuple[Column, Array | slice]], form: Convention, options: Options
) -> list[Variable]:
    """Make a variable of each column, given with the rows of the table that it fills."""
    lone = sum(column.kind == NUMBER for column, _ in columns) == 1
    counts = Counter(column.heading.name for column, _ in columns)
    variables: dict[str, Variable] = {}
    for column, rows in columns:
        heading = column.heading
        name = heading.name
        if counts[name] > 1:  # the units may tell them apart
            name = heading._replace(label=heading.text).name
        if column.kind == NUMBER:
            values, attrs = quantities.measured(column, form, options)
            if lone:
                _check_units(heading.text, attrs.get("units"), options)
                name = options.variable or name
            if name == heading.name and name.lower() != heading.label.lower().replace(" ", "_"):
                attrs["long_name"] = heading.label  # which NetCDF would not take as a name
            if name in variables and variables[name].values.dtype != object:
                raise _headed_alike(heading.text)
            values = quantities.screened(name, values, attrs)
        else:
            values = _text_values(column)
            attrs = {}
        while name in (*variables, "time", "site", "lat", "lon"):
            name += "_"
        is_label = column.role in ("flag", "identifier", "site")
        variables[name] = Variable(name, values, attrs, heading.text, rows, is_label)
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


def _check_units(heading: str, stated: str | None, options: Options) -> None:
    """Refuse `units=` if it contradicts the units that the file states."""
    if options.units and stated and units.factor(standard(options.units), stated) != 1:
        raise ValueError(f"it has {heading!r} in {stated!r}, and units={options.units!r}")


def _headed_alike(heading: str) -> ValueError:
    """Make the error for two columns with one heading."""
    return ValueError(f"two columns are both headed {heading!r}. Rename one.")
