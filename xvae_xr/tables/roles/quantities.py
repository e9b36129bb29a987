"""Columns of values as variables: their gaps, flags, units and names."""

import re
from typing import NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.sentinels import without_sentinels
from xvae_xr.tables.cells.kinds import NUMBER, TEXT
from xvae_xr.tables.columns.column import Column, used
from xvae_xr.tables.conventions import Convention, Rule
from xvae_xr.tables.headings import Heading, standard
from xvae_xr.tables.options import Options
from xvae_xr.tables.vocabulary import judged, look_like_codes

_UNLIKE = 4  # times, by which the spreads of one quantity's sites seldom differ


class Variable(NamedTuple):
    """Values, or texts, in some of a table's rows."""

    name: str
    values: Array
    attrs: dict[str, str]
    heading: str
    rows: Array | slice = slice(None)
    is_label: bool = False  # a flag or an identifier, which becomes a coordinate


def drop_flagged(columns: list[Column], rows: Array) -> None:
    """Make the values missing that an agency's flags reject, and warn of those that they doubt."""
    by_label = {x.heading.label: x for x in columns if x.kind == NUMBER}
    for flags in columns:
        rule = flags.heading.rule
        if rule.of is None or (column := by_label.get(rule.of)) is None:
            continue
        for pattern, fate in ((rule.bad, "count as missing"), (rule.suspect, "are kept")):
            marked = [bool(pattern and re.fullmatch(pattern, x)) for x in flags.values.categories]
            hit = np.array(marked)[flags.values.codes] & ~np.isnan(column.values)
            if hit.any():
                column.uses.append(f"{hit.sum()} flagged values {fate}")
                warn(
                    f"{flags.heading.text!r} marks {hit.sum():,} values as failed or suspect, from "
                    f"row {rows[hit.argmax()]}. They {fate}."
                )
            if pattern == rule.bad:
                column.values = np.where(hit, np.nan, column.values)


def take_stated_units(columns: list[Column]) -> None:
    """Give the only column of numbers the units that another column states in every row."""
    numbers = [x for x in columns if x.kind == NUMBER]
    stated = [x for x in columns if x.role == "units" and x.kind == TEXT]
    if len(numbers) != 1 or not stated or numbers[0].heading.units:
        return
    column = numbers[0]
    codes, labels = stated[0].codes()
    first = standard(next(filter(None, labels), ""))
    for code, label in ((k, standard(x)) for k, x in enumerate(labels) if x and x != first):
        own = xr.DataArray(column.values[codes == code], attrs={"units": label})
        like = xr.DataArray(0, name=column.heading.label, attrs={"units": first})
        column.values[codes == code] = units.converted(own, like, repr(column.heading.text))
    column.heading = column.heading._replace(units=first or None)


def measured(column: Column, form: Convention, options: Options) -> tuple[Array, dict[str, str]]:
    """Give a column's values in its units, with NaN for its marks of a gap, and its attributes."""
    heading = column.heading
    values = column.values
    rule = form.values if heading.rule == Rule() else heading.rule
    values = np.where(np.isin(values, rule.gaps), np.nan, values) if rule.gaps else values
    if rule.scale is not None and not column.whole and not heading.units:
        rule = rule._replace(units=None, scale=None)
    stated = heading.units or rule.units or (options.units and standard(options.units))
    if rule.trace is not None:
        values = np.where(values == rule.trace, 0, values)
    if rule.scale is not None:
        values = without_sentinels(repr(heading.name), values) if heading.units else values
        values = values / round(1 / rule.scale)
        column.uses += [f"multiplied by {rule.scale:g}"] * (rule.scale != 1)
    attrs = {"units": stated, "long_name": rule.title}
    return values, {key: text for key, text in attrs.items() if text}


def screened(name: str, values: Array, attrs: dict[str, str]) -> Array:
    """Make the usual sentinels missing, with a warning."""
    degrees = units.temperature_scale(attrs.get("units"))
    return without_sentinels(repr(name), values, 20.0 if degrees else None)


def are_sites(numbers: list[Column]) -> bool:
    """Judge whether columns of numbers are sites, and ask where their names leave it open."""
    stated = {
        "K" if units.temperature_scale(x.heading.units) else x.heading.units for x in numbers
    } - {None}
    labels = [x.heading.label for x in numbers]
    if len(stated) > 1:
        return False
    verdict = judged(labels)
    doubt = verdict.doubt
    if not verdict.quantities and not stated and look_like_codes(labels) and _unlike(numbers):
        doubt = labels[0]
    if doubt is not None and all(x.heading.units for x in numbers):  # which are then all alike
        return True
    if doubt is not None:
        taken = "quantities" if verdict.quantities else "sites"
        warn(
            f"the columns {labels[:6]} are taken as {taken}, but {doubt!r} could name either. To "
            "settle it, pass wide=True for sites or wide=False for quantities."
        )
    return not verdict.quantities


def _unlike(numbers: list[Column]) -> bool:
    """Tell whether the columns differ in level or spread by more than nearby places would."""
    known = [own for x in numbers if len(own := x.values[np.isfinite(x.values)])]
    if not known:
        return False
    low, middle, high = np.array([np.quantile(own, [0.1, 0.5, 0.9]) for own in known]).T
    spread = high - low
    return bool(spread.max() > _UNLIKE * spread.min() or np.ptp(middle) > _UNLIKE * spread.max())


def by_quantity(
    names: Column, columns: list[Column], form: Convention
) -> list[tuple[Column, Array]]:
    """Part the values of a table whose rows name their quantity, and give each one's rows."""
    numbers = [x for x in columns if x.kind == NUMBER and x.role is None] or columns[:1]
    values = min(numbers, key=lambda x: not re.search("value|result|wert", x.heading.key))
    stated = next((x for x in columns if x.role == "units" and x.kind == TEXT), None)
    others = used(used(columns, [stated], "units"), [values], "values")
    used(others, others, "left out, since each row is of another quantity")
    if len(numbers) > 1:
        warn(
            f"the rows name quantities, whose values are taken from {values.heading.text!r}. The "
            "other columns of numbers are left out."
        )
    codes, labels = names.codes()
    found = []
    for code, label in enumerate(labels):
        own = np.flatnonzero(codes == code)
        given = [values.heading.units or ""] if stated is None else stated.values[own].unique()
        if len(different := {standard(x) for x in given} - {""}) > 1:
            raise ValueError(
                f"it has {label!r} in {' and '.join(sorted(different))}. Convert them to one unit."
            )
        heading = Heading.of(label, "".join(different), form)._replace(role=None)
        found.append((Column(heading, NUMBER, values.values[own], uses=[]), own))
    return found
