"""Which series each row belongs to, and where that lies."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from xvae_xr._util import Array, warn
from xvae_xr.tables.cells.kinds import NUMBER, TEXT
from xvae_xr.tables.columns.column import Column, named, used
from xvae_xr.tables.options import Options
from xvae_xr.tables.roles.clocks import repeated
from xvae_xr.tables.vocabulary import judged, names_quantity

_SAME_PLACE = 0.05  # degrees, within which a mooring swings
_MOST_LEVELS = 12  # at one site, for depths with no stamps in common to count as loggers


class Network(NamedTuple):
    """The sites of a table. A lone one may have no name."""

    site: Array  # of each row
    names: list[str]
    coords: dict[str, Any]  # each site's "lat" and "lon", or "x" and "y", and other facts
    named: bool = False  # whether a column of the table names them


class Keys(NamedTuple):
    """The columns that tell rows of one time apart."""

    network: Network
    quantity: Column | None
    series: Array  # a number for each row's site and quantity


def find_keys(
    columns: list[Column], stamps: Array, rows: Array, options: Options
) -> tuple[Keys, list[Column]]:
    """Give the keys, and the columns that are left.

    Headings name the site and the quantity. Further columns join them for as long as the rows
    still hold several series.
    """
    columns = used(
        columns, [x for x in columns if _is_padding(x, stamps)], "left out: a count, or empty"
    )
    columns = used(columns, [x for x in columns if x.role == "unused"], "left out")
    position = _position(columns, stamps)
    by = named(columns, "site", options.site) if options.site else _first(columns, "site")
    quantity = _first(columns, "quantity")
    keys = [x for x in (by, quantity) if x is not None]
    others = [x for x in columns if x not in keys and x not in position.values()]
    candidates = [[x] for x in others if x.kind == TEXT and x.role in ("site", "identifier")]
    candidates += [list(position.values())] * (len(position) == 2 and by is None)
    candidates += [[x] for x in others if x.kind == TEXT and x.role is None]
    candidates += [[x] for x in others if x.kind == NUMBER and x.role == "level"]
    series = _combined(keys, len(rows))
    for more in candidates:
        finer = _combined(keys + more, len(rows))
        if all(all(x.codes()[1]) for x in more) and _parts(series, finer, stamps, more[0]):
            keys = keys + more
            series = finer
    if quantity is None and not options.site:
        quantity = next((x for x in keys if _names_quantities(x, columns)), None)
    places = [x for x in keys if x is not quantity]
    network = _network(places, rows)
    coords = {role: _by_site(x, network) for role, x in position.items()}
    columns = used(columns, [quantity], "names of quantities")
    columns = used(columns, position.values(), "position")
    levels = [x for x in places if x.role == "level"]
    rest = used(columns, [x for x in places if x not in position.values()], "site")
    fixed = [x for x in rest if _is_fixed(x, network, rest)]
    for column in levels + fixed:
        coords[column.heading.name] = _fact(column, network)
    rest = used(rest, fixed, "a coordinate of the sites")
    return Keys(network._replace(coords=coords), quantity, series), rest


def _first(columns: list[Column], role: str) -> Column | None:
    return next((x for x in columns if x.role == role and any(x.codes()[1])), None)


def _names_quantities(key: Column, columns: list[Column]) -> bool:
    """Tell whether a key holds the names of quantities, beside values that name none."""
    values = [x.heading for x in columns if x.kind == NUMBER and x.role is None]
    if key.kind != TEXT or len(values) != 1 or values[0].units:
        return False
    unnamed = values[0].key.startswith("value") or not names_quantity(values[0].label)
    names = key.codes()[1][:100]
    return unnamed and 2 * sum(judged([name, name]).quantities for name in names) > len(names)


def _is_padding(column: Column, stamps: Array) -> bool:
    """Tell whether a column is empty and unnamed, or counts the rows."""
    if column.heading.key == "id" and column.kind == TEXT:
        return len(column.codes()[1]) == len(stamps) > 2 and len(np.unique(stamps)) > 1
    if column.role != "counter" or column.kind != NUMBER or not column.whole:
        return False
    steps = np.abs(np.diff(column.values))
    counts = not len(steps) or np.mean(steps == 1) > 0.5
    return bool(np.isnan(column.values).all() or counts or not column.heading.label)


def _position(columns: list[Column], stamps: Array) -> dict[str, Column]:
    """Find latitude and longitude, or x and y. "Da Lat" and "Ha Long" change from row to row."""
    found: dict[str, Column] = {}
    for column in (x for x in columns if x.role in ("lat", "lon", "x", "y") and x.kind == NUMBER):
        plain = re.match("la?t|lo?n", column.heading.key) and column.heading.key != "long"
        known = column.values[np.isfinite(column.values)]
        if column.role in ("x", "y") and len(set(known[:99])) > 1 and pd.Index(stamps).is_unique:
            continue  # one series, such as a sensor's two axes
        if plain or (len(known) and 2 * len(np.unique(known)) <= max(len(column.values), 2)):
            found.setdefault(str(column.role), column)
    pairs = [pair for pair in (("lat", "lon"), ("y", "x")) if set(pair) <= set(found)]
    lone = [
        role for role in ("lat", "lon") if role in found and role in found[role].heading.key[:3]
    ]
    return {role: found[role] for role in (pairs[0] if pairs else lone)}


def _combined(columns: list[Column], count: int) -> Array:
    """Number the different combinations of some columns' values."""
    found = np.zeros(count, np.int64)
    for column in columns:
        codes, labels = column.codes()
        if column.kind == TEXT:  # names in another letter case are the same
            codes = pd.factorize(np.array([x.lower() for x in labels], object))[0][codes]
        found = pd.factorize(found * len(labels) + codes)[0] if found.any() else codes
    return found


def _parts(coarse: Array, fine: Array, stamps: Array, column: Column) -> bool:
    """Tell whether `fine` parts series that `coarse` mixes: they share times, or take turns."""
    if fine.max() == coarse.max() or len(fine) < 2:
        return False
    repeats = [repeated(stamps, x).sum() for x in (coarse, fine)]
    few = 3 * (fine.max() + 1) <= len(fine)
    if repeats[1] < 0.9 * repeats[0] and (few or 2 * repeats[0] >= len(fine)):
        return True
    if not few or (column.role == "level" and fine.max() >= _MOST_LEVELS * (coarse.max() + 1)):
        return False
    order = np.lexsort((stamps, coarse))
    turns = np.mean(np.diff(fine[order]) != 0)
    if turns > 0.1 and np.mean(np.diff(fine) != 0) < turns / 2:  # the file has them one by one
        return True
    if turns > 0.9 and column.role is None:
        warn(
            f"the rows take turns in {column.heading.text!r}, and are read as one series. If that "
            "column tells sites apart, name it with site=."
        )
    return bool(turns > 0.97 and column.role is not None)


def _network(keys: list[Column], rows: Array) -> Network:
    site = _combined(keys, len(rows))
    firsts = np.unique(site, return_index=True)[1]
    parts = []
    for column in keys:
        codes, labels = column.codes()
        if blank := [k for k, label in enumerate(labels) if label in ("", '"')]:
            row = rows[np.argmax(codes == blank[0])]
            raise ValueError(f"row {row} names no site under {column.heading.text!r}. Fill it in.")
        if column.kind == TEXT and (spelt := len({x.lower() for x in labels})) < len(labels):
            column.uses.append(f"{len(labels) - spelt} names join others that differ only in case")
        unit = f" {column.heading.units}" * bool(column.role == "level" and column.heading.units)
        parts.append([labels[code] + unit for code in codes[firsts]])
    names = [", ".join(own) for own in zip(*parts, strict=True)] or [""]
    return Network(site, names, {}, any(x.kind == TEXT and x.role != "identifier" for x in keys))


def _is_fixed(column: Column, network: Network, others: list[Column]) -> bool:
    """Tell whether an identifier, or a depth beside other numbers, never changes at a site."""
    beside = any(x.kind == NUMBER and x is not column for x in others)
    if column.role not in ("site", "identifier", "level") or not beside:
        return False
    if column.role == "level" and len(column.values) < 2:
        return False
    codes = column.codes()[0]
    return bool((codes == codes[np.unique(network.site, return_index=True)[1]][network.site]).all())


def _fact(column: Column, network: Network) -> tuple[Array, dict[str, str]]:
    values = np.asarray(column.values[np.unique(network.site, return_index=True)[1]])
    return values, {"units": column.heading.units} if column.heading.units else {}


def _by_site(column: Column, network: Network) -> tuple[Array, dict[str, str]]:
    ends = pd.Series(column.values).groupby(network.site).agg(["first", "min", "max"])
    if (moved := float((ends["max"] - ends["min"]).max())) > _SAME_PLACE:
        warn(
            f"{column.heading.text!r} changes by {moved:.2g} at one site; its first value is taken"
        )
    return ends["first"].to_numpy(), {"units": column.heading.units} if column.heading.units else {}
