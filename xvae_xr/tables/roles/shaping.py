"""From typed columns to a Dataset, whether the table is long or wide."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.tables.account import USED, Account
from xvae_xr.tables.cells.kinds import NUMBER
from xvae_xr.tables.cells.sheets import Sheet
from xvae_xr.tables.columns import numbers as written
from xvae_xr.tables.columns.column import Column, used
from xvae_xr.tables.conventions import Convention
from xvae_xr.tables.headings import standard
from xvae_xr.tables.options import Options
from xvae_xr.tables.roles import quantities
from xvae_xr.tables.roles.across import with_a_row_for_each_step
from xvae_xr.tables.roles.assembly import Clash, assembled
from xvae_xr.tables.roles.clocks import repeated, steadied
from xvae_xr.tables.roles.quantities import Variable
from xvae_xr.tables.roles.sites import Network, find_keys
from xvae_xr.tables.roles.times import Times, find_times

_LABELS = ("flag", "identifier", "site")


def as_dataset(
    columns: list[Column],
    rows: Array,
    places: dict[str, list[str]],
    sheet: Sheet,
    options: Options,
    account: Account,
) -> xr.Dataset:
    """Give the columns their roles. `places` has the cells of the rows of positions, if any."""
    spots = {x: k for k, x in enumerate(columns)}
    form = sheet.convention
    count = len(rows)
    quantities.drop_flagged(columns, rows)
    columns, rows = with_a_row_for_each_step(columns, rows)
    times, columns = find_times(columns, rows, sheet.origin, options)
    (network, by_quantity, series), columns = find_keys(columns, times.stamps, rows, options)
    numbers = [x for x in columns if x.kind == NUMBER]
    if not numbers:
        some = (f"; row {rows[0]} holds {x.values[0]!r} under {x.heading.text!r}" for x in columns)
        raise ValueError(f"it has no column of numbers beside the time{next(some, '')}")
    times = steadied(times, series, rows)
    network = _with_stated_places(network, sheet)
    repeats = int(repeated(times.stamps, series).sum())
    if by_quantity is not None:
        variables = _variables(quantities.by_quantity(by_quantity, columns, form), form, options)
        by_quantity.uses.append(", ".join(_described(x) for x in variables))
    elif _is_wide(numbers, network, bool(places), form, options):
        used(columns, [x for x in columns if x.kind != NUMBER], "left out, beside sites")
        variables, network = _stacked(numbers, form, options)
        for role, cells in places.items():
            network.coords[role] = np.array([written.degrees(cells[spots[x]]) for x in numbers]), {}
        times = times._replace(stamps=np.tile(times.stamps, len(numbers)))
        rows = np.tile(rows, len(numbers))
    else:
        quantities.take_stated_units(columns)
        variables = _variables([(x, slice(None)) for x in columns], form, options)
    dataset = _assembled(times, network, variables, rows)
    _warn_of_annual_peaks(times, network, dataset.sizes["time"])
    if repeats:
        warn("some times come in more than one row with the same values, and count once")
        account.count("repeats of other rows", min(repeats, count - 1), instead_of=USED)
    return dataset


def _assembled(
    times: Times, network: Network, variables: list[Variable], rows: Array
) -> xr.Dataset:
    try:
        return assembled(times, network, variables)
    except Clash as clash:
        first, second = clash.rows
        raise ValueError(
            f"rows {rows[first]} and {rows[second]} repeat the time {times.text(first)} with other "
            f"values of {clash.heading!r}. Delete one, or if a column tells them apart, name it "
            "with site=."
        ) from None


def _warn_of_annual_peaks(times: Times, network: Network, steps: int) -> None:
    """Warn of a value a year at each site, on dates of its own, which would pass for months."""
    years = np.ptp(times.stamps.astype("M8[Y]").astype(int)) + 1
    if years >= 10 and np.bincount(network.site).max() <= 1.1 * years < steps / 1.5:
        warn(
            "each site has about one value a year, on its own dates. If those are annual maxima, "
            "date them by the year alone, as with .resample(time='YS').max()."
        )


def _with_stated_places(network: Network, sheet: Sheet) -> Network:
    """Take the positions that an agency lists above its table."""
    pattern = sheet.convention.places
    listed = {x["site"]: x for x in re.finditer(pattern, sheet.above)} if pattern else {}
    if not all(name in listed for name in network.names):
        return network
    coords: dict[str, Any] = {
        role: (np.array([float(listed[name][role]) for name in network.names]), {})
        for role in ("lat", "lon")
    }
    return network._replace(coords=coords | network.coords)


def _is_wide(
    numbers: list[Column], network: Network, placed: bool, form: Convention, options: Options
) -> bool:
    """Columns are sites only in a table that has no other sites, and in no agency's form."""
    if len(network.names) > 1:
        return False
    if options.wide is not None or placed:
        return options.wide is not False
    unnamed = not any(network.names) and not form.name
    return unnamed and len(numbers) > 1 and quantities.are_sites(numbers)


def _stacked(
    numbers: list[Column], form: Convention, options: Options
) -> tuple[list[Variable], Network]:
    """Put the columns of a wide table one after another, in the units of the first."""
    names = [x.heading.label for x in numbers]
    if len(set(names)) < len(names):
        raise _headed_alike(Counter(names).most_common(1)[0][0])
    parts = [quantities.measured(x, form, options) for x in numbers]
    stated = next(filter(None, (x.heading.units for x in numbers)), parts[0][1].get("units"))
    _check_units(numbers[0].heading.text, stated, options)
    attrs = parts[0][1] | ({"units": stated} if stated else {})
    name = options.variable or ("temperature" if units.temperature_scale(stated) else "value")
    used(numbers, numbers, f"a site of {name}")
    values = np.concatenate([units.convert(x, own.get("units"), stated) for x, own in parts])
    site = np.repeat(np.arange(len(names)), len(numbers[0].values))
    variable = Variable(name, quantities.screened(name, values, attrs), attrs, name)
    return [variable], Network(site, names, {}, True)


def _variables(
    columns: Sequence[tuple[Column, Array | slice]], form: Convention, options: Options
) -> list[Variable]:
    """Make a variable of each column in its rows, or a coordinate of a flag or an identifier."""
    lone = sum(x.kind == NUMBER for x, _ in columns) == 1
    counts = Counter(x.heading.name for x, _ in columns)
    found = dict[str, Variable]()
    for column, rows in columns:
        heading = column.heading
        name = column.heading.name
        name = heading._replace(label=heading.text).name if counts[name] > 1 else name
        if column.kind == NUMBER:
            values, attrs = quantities.measured(column, form, options)
            if lone:
                _check_units(heading.text, attrs.get("units"), options)
                name = options.variable or name
            if name == heading.name and name.lower() != heading.label.lower().replace(" ", "_"):
                attrs["long_name"] = heading.label  # which NetCDF would not take as a name
            if name in found and found[name].values.dtype != object:
                raise _headed_alike(heading.text)
            values = quantities.screened(name, values, attrs)
        else:
            values = _labels(column)
            attrs = {}
        while name in (*found, "time", "site", "lat", "lon"):
            name += "_"
        found[name] = Variable(name, values, attrs, heading.text, rows, column.role in _LABELS)
        column.uses.insert(0, _described(found[name]))
    return list(found.values())


def _labels(column: Column) -> Array:
    """Give texts as they are, but flags that are all numbers as such."""
    texts = column.values.categories
    if (
        column.role == "flag"
        and any(texts)
        and all(not x or written.PLAIN.fullmatch(x) for x in texts)
    ):
        return np.array([float(x or "nan") for x in texts])[column.values.codes]
    return np.asarray(column.values, object)


def _described(variable: Variable) -> str:
    if variable.is_label or variable.values.dtype == object:
        return f"the {'flag or identifier' if variable.is_label else 'text'} {variable.name}"
    stated = f" in {variable.attrs['units']}" if "units" in variable.attrs else " with no units"
    gaps = int(np.isnan(variable.values).sum())
    return f"the variable {variable.name}{stated}" + f" ({gaps} missing)" * bool(gaps)


def _check_units(heading: str, stated: str | None, options: Options) -> None:
    if options.units and stated and units.factor(standard(options.units), stated) != 1:
        raise ValueError(f"it has {heading!r} in {stated!r}, and units={options.units!r}")


def _headed_alike(heading: str) -> ValueError:
    return ValueError(f"two columns are both headed {heading!r}. Rename one.")
