"""Finding which series each row belongs to, and where its site lies."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from xvae_xr._util import Array, warn
from xvae_xr.domain.space.tabled import signed
from xvae_xr.tables.cells.kinds import TEXT
from xvae_xr.tables.columns.column import Column, Columns
from xvae_xr.tables.headings import position_roles
from xvae_xr.tables.roles.clocks import repeated
from xvae_xr.tables.vocabulary import (
    ENCLOSURE,
    are_quantities,
    names_part_of_cycle,
    names_quantity,
)

_SAME_PLACE = 0.05  # degrees, within which a mooring swings
_OTHER_PLACE = 1.0  # degrees, beyond which no station is moved and keeps its name
_CALENDAR_ROUNDS = {(7, 7), (12, 365), (12, 366)}  # labels and days, of a week and of a year
_FEWEST_TURNS = 8  # fewer labels may alternate by chance
_MOST_LEVELS = 12  # at one site, for depths with no stamps in common to count as loggers
SiteCoords = dict[str, tuple[Array, dict[str, str]]]  # values by site and attributes, by name


class TableSites(NamedTuple):
    """The sites of a table. A lone one may have an empty name."""

    of_row: Array  # the position of each row's site among the names
    names: list[str]
    coords: SiteCoords  # "lat" and "lon", or "x" and "y", and other facts
    named: bool = False  # whether a column of the table names the sites


def take_keys(
    columns: Columns, stamps: Array, site_heading: str | None
) -> tuple[TableSites, Column | None, Array]:
    """Remove the columns that tell rows of one time apart, and those that describe the sites.

    Return the sites, the column that names each row's quantity if there is one, and the number of
    each row's series. The headings choose the first keys. Further columns join them for as long
    as the rows still mix several series.
    """
    padding = [column for column in columns if _is_padding(column, stamps)]
    columns.use(padding, "left out: a count, or empty")
    columns.use(columns.with_role("unused"), "left out")
    position = _position_columns(columns, stamps)
    site = columns.named("site", site_heading) if site_heading else _first_filled(columns, "site")
    quantity = _first_filled(columns, "quantity")
    keys = list(filter(None, [site, quantity]))
    others = Columns(column for column in columns if column not in keys)
    candidates = [[column] for column in others.texts.with_role("site", "identifier")]
    if len(position) == 2 and site is None:
        candidates.append(position)
    unlabelled = others.texts.with_role(None) + others.numbers.with_role("level")
    unlabelled += [x for x in others.with_role(None) if ENCLOSURE.match(x.key) and x.whole]
    candidates += [[column] for column in unlabelled]
    series = _combinations(keys, len(stamps))
    for more in candidates:
        finer = _combinations(keys + more, len(stamps))
        filled = all(all(column.codes()[1]) for column in more)
        if filled and _separates_series(series, finer, stamps, more[0]):
            keys += more
            series = finer
    lone = len(others.numbers.with_role(None)) == 1  # then that column holds the values
    for column in (others.texts if lone else others).with_role(None):
        if column not in keys and _takes_turns(column, series, stamps):
            raise ValueError(
                f"its rows take turns in {column.text!r}, between {column.codes()[1][:6]}. "
                f"If those are sites, pass site={column.text!r}. If the rows are one "
                "series, delete that column."
            )
    if quantity is None and not site_heading:
        quantity = next((key for key in keys if _names_quantities(key, columns)), None)
    site_keys = Columns(key for key in keys if key is not quantity)
    of_row = _combinations(site_keys, len(stamps))
    first_rows = np.unique(of_row, return_index=True)[1]
    named = any(column.role != "identifier" for column in site_keys.texts)
    name_parts = [_site_names(column, first_rows) for column in site_keys]
    names = list(map(", ".join, zip(*name_parts, strict=True))) or [""]
    coords = {str(axis.role): (_site_positions(axis, of_row), axis.attrs) for axis in position}
    columns.use([quantity], "names of quantities")
    columns.use(position, "position")
    columns.use(set(site_keys) - set(position), "site")
    fixed = [
        column
        for column in columns.with_role("site", "identifier", "level")
        if set(columns.numbers) - {column} and _is_fixed(column, first_rows[of_row])
    ]
    for column in site_keys.with_role("level") + fixed:
        values = np.asarray(column.values[first_rows])
        # A column "site" that is empty, or that several sites share, cannot stand for their names.
        misnames = column.name == "site" and len(set(values) - {""}) < len(values)
        coords["site_" if misnames else column.name] = values, column.attrs
    columns.use(fixed, "a coordinate of the sites")
    return TableSites(of_row, names, coords, named), quantity, series


def _first_filled(columns: Columns, role: str) -> Column | None:
    """Find the first column of this role that is not wholly empty."""
    return next((column for column in columns.with_role(role) if any(column.codes()[1])), None)


def _names_quantities(key: Column, columns: Columns) -> bool:
    """Tell whether a key holds names of quantities, beside a column of values that names none."""
    values = columns.numbers.with_role(None)
    if key.kind != TEXT or len(values) != 1 or values[0].units:
        return False
    unnamed = values[0].key.startswith("value") or not names_quantity(values[0].label)
    names = key.codes()[1][:100]
    return unnamed and 2 * sum(are_quantities([name])[0] for name in names) > len(names)


def _is_padding(column: Column, stamps: Array) -> bool:
    """Tell whether a column is empty and unnamed, or only counts the rows."""
    if column.key == "id" and column.kind == TEXT:
        return len(column.codes()[1]) == len(stamps) > 2 and len(np.unique(stamps)) > 1
    if column.role != "counter" or not column.whole:
        return False
    steps = np.abs(np.diff(column.values))
    counts_rows = not len(steps) or np.mean(steps == 1) > 0.5
    return bool(np.isnan(column.values).all() or counts_rows or not column.label)


def _position_columns(columns: Columns, stamps: Array) -> list[Column]:
    """Find the columns of latitude and longitude, or of y and x.

    A doubtful heading, such as the town "Da Lat", counts only if its values mostly repeat.
    """
    axes: dict[str, Column] = {}
    for column in columns.numbers.with_role("lat", "lon", "x", "y"):
        certain = re.match("la?t|lo?n", column.key) and column.key != "long"
        known = column.values[np.isfinite(column.values)]
        if column.role in ("x", "y") and len(set(known[:99])) > 1 and pd.Index(stamps).is_unique:
            continue  # one series, such as a sensor's two axes
        if certain or (len(known) and 2 * len(np.unique(known)) <= max(len(column.values), 2)):
            axes.setdefault(str(column.role), column)
    lone = [column for role, column in axes.items() if role == column.key[:3] in ("lat", "lon")]
    return [axes[role] for role in position_roles(axes)] or lone


def _combinations(columns: list[Column], length: int) -> Array:
    """Number each row by its combination of the columns' values, ignoring letter case."""
    combined = np.zeros(length, np.int64)
    for column in columns:
        codes, labels = column.codes()
        if column.kind == TEXT:
            codes = pd.factorize(np.array(list(map(_spelling, labels)), object))[0][codes]
        combined = pd.factorize(combined * len(labels) + codes)[0] if combined.any() else codes
    return combined


def _spelling(name: str) -> str:
    """Drop what a name's spellings differ in: letter case, and a full stop at the end."""
    return name.lower().rstrip(".")


def _separates_series(coarse: Array, fine: Array, stamps: Array, column: Column) -> bool:
    """Tell whether a further key, which refines `coarse` into `fine`, parts series that were mixed.

    It does if it removes repeated times, or if its values take turns through time.
    """
    if fine.max() == coarse.max():
        return False
    repeats = repeated(stamps, coarse).sum()
    few_series = 3 * (fine.max() + 1) <= len(fine)
    if repeated(stamps, fine).sum() < 0.9 * repeats and (few_series or 2 * repeats >= len(fine)):
        return True
    many_levels = column.role == "level" and fine.max() >= _MOST_LEVELS * (coarse.max() + 1)
    if not few_series or many_levels:
        return False
    turns = np.mean(np.diff(fine[np.lexsort((stamps, coarse))]) != 0)
    if turns > 0.1 and np.mean(np.diff(fine) != 0) < turns / 2:  # the file has them one by one
        return True
    if ENCLOSURE.match(column.key):
        return turns > 0.1
    return turns > 0.9 and column.role is not None


def _takes_turns(column: Column, series: Array, stamps: Array) -> bool:
    """Tell whether names, or numbers from 1, come round in a fixed order that is no calendar's."""
    if column.numeric:
        measure = column.values.min() != 1 or column.units or column.rule.units
        if measure or not column.whole or names_quantity(column.label):
            return False
    codes, labels = column.codes()
    if not all(labels) or names_part_of_cycle(column.key, labels):
        return False
    count = round(len(pd.unique(series * len(labels) + codes)) / (series.max() + 1))
    order = np.lexsort((stamps, series))
    codes = codes[order]
    days = np.diff(stamps[order[: count + 1 : count]]) / np.timedelta64(1, "D")
    if (count, *days.round()) in _CALENDAR_ROUNDS:
        return False
    again = (codes[count:] == codes[:-count]) & (np.diff(codes)[count - 1 :] != 0)
    return again.sum() >= max(_FEWEST_TURNS, 0.7 * len(again))  # some readings may be absent


def _site_names(column: Column, first_rows: Array) -> list[str]:
    """Return what a key adds to the name of each site, given the first row of each."""
    codes, labels = column.codes()
    if (blank := np.isin(labels, ["", '"'])[codes]).any():
        row = column.rows[blank.argmax()]
        raise ValueError(f"row {row} names no site under {column.text!r}. Fill it in.")
    if respelt := len(set(labels)) - len(set(map(_spelling, labels))):
        column.uses.append(f"{respelt} names join others that differ only in case or a full stop")
    unit = f" {column.units}" if column.role == "level" and column.units else ""
    return [labels[code] + unit for code in codes[first_rows]]


def _is_fixed(column: Column, first_row_of_site: Array) -> bool:
    """Tell whether an identifier or a depth never changes at a site."""
    codes = column.codes()[0]
    return (len(codes) > 1 or column.role != "level") and (codes == codes[first_row_of_site]).all()


def _site_positions(column: Column, of_row: Array) -> Array:
    """Return each site's first value of a coordinate, and refuse a site that is several places."""
    first = pd.Series(column.values).groupby(of_row).first().to_numpy()
    moved = np.nan_to_num(column.values - first[of_row])
    moved = np.abs((moved + 180) % 360 - 180 if column.role == "lon" else moved)
    cause = f"{column.text!r} changes by {moved.max():.2g} at one site"
    if moved.max() > _OTHER_PLACE and column.role in ("lat", "lon"):
        raise ValueError(
            f"{cause}, in row {column.rows[moved.argmax()]}. Mend that row, give each place a name "
            "of its own, or delete the columns of positions."
        )
    if moved.max() > _SAME_PLACE:
        warn(f"{cause}; its first value is taken")
    return signed(first, f"{column.text} {column.units}")
