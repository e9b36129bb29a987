"""Columns of values as variables: their gaps, flags, units and names."""

import re

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.values import without_sentinels
from xvae_xr.tables.cells.sheets import Sheet
from xvae_xr.tables.columns.column import Column, Columns
from xvae_xr.tables.conventions import NO_RULE, Convention
from xvae_xr.tables.headings import Heading, standard
from xvae_xr.tables.options import Options
from xvae_xr.tables.vocabulary import are_quantities, look_like_codes

_UNLIKE = 4  # a factor by which the spreads of one quantity's sites seldom differ
_LEAST_GAP = 20  # degrees between a sentinel and the real temperatures


def drop_flagged(columns: Columns) -> None:
    """Set to NaN the values that an agency's flags reject, and warn of rejected or suspect ones."""
    by_label = {column.label: column for column in columns.numbers}
    for flags in columns:
        rule = flags.rule
        if rule.of is None or (column := by_label.get(rule.of)) is None:
            continue
        for pattern, fate in ((rule.bad, "count as missing"), (rule.suspect, "are kept")):
            marked = flags.values.categories.str.fullmatch(pattern)[flags.values.codes]
            if (hit := marked & ~np.isnan(column.values)).any():
                column.uses.append(f"{hit.sum()} flagged values {fate}")
                warn(
                    f"{flags.text!r} marks {hit.sum():,} values as absent, failed or suspect, from "
                    f"row {column.rows[hit.argmax()]}. They {fate}."
                )
            if pattern == rule.bad:
                column.values[hit] = np.nan


def apply_units_column(columns: Columns) -> None:
    """Give the only column of numbers the units of a column "units", converted to the first."""
    numbers = columns.numbers
    stated = columns.texts.with_role("units")
    if len(numbers) != 1 or not stated or numbers[0].units:
        return
    column = numbers[0]
    codes, labels = stated[0].codes()
    first = standard(next(filter(None, labels), ""))
    like = xr.DataArray(0, name=column.label, attrs={"units": first})
    for code, label in enumerate(map(standard, labels)):
        if label not in ("", first):
            values = xr.DataArray(column.values[codes == code], attrs={"units": label})
            column.values[codes == code] = units.converted(values, like, repr(column.text))
    column.units = first or None


def measured(column: Column, sheet: Sheet) -> tuple[Array, dict[str, str]]:
    """Return a column's values, with its agency's scale and gaps applied, and its attributes."""
    values = column.values
    rule = sheet.convention.values if column.rule == NO_RULE else column.rule
    values = np.where(np.isin(values, rule.gaps), np.nan, values) if rule.gaps else values
    stated = column.units or rule.units
    if rule.scale and (column.whole or column.units):
        values = without_sentinels(repr(column.name), values) if column.units else values
        values = values / round(1 / rule.scale)
        column.uses += [f"multiplied by {rule.scale:g}"] * (rule.scale != 1)
    elif rule.scale:  # the values were converted, to unknown units
        stated = None
    attrs = {"units": stated or standard(sheet.options.units or ""), "long_name": rule.title}
    return values, {key: text for key, text in attrs.items() if text}


def screened(name: str, values: Array, attrs: dict[str, str]) -> Array:
    """Replace sentinels such as -999 by NaN, with a warning."""
    degrees = units.temperature_scale(attrs.get("units"))
    return without_sentinels(repr(name), values, _LEAST_GAP if degrees else None)


def are_sites(numbers: Columns, options: Options) -> bool:
    """Tell whether columns of numbers are sites. Names that leave it open are never pooled."""
    written = [column.units for column in numbers]
    stated = {"K" if units.temperature_scale(unit) else unit for unit in written if unit}
    if len(stated) > 1:
        return False
    labels = [column.label for column in numbers]
    quantities, doubt = are_quantities(labels)
    if not quantities and not stated and look_like_codes(labels) and _unlike(numbers):
        doubt = labels[0]
    if doubt is not None:
        if all(written) or options.variable or (options.positions and not quantities):
            return True
        cause = (
            f"the columns {labels[:6]} may be sites or quantities, since {doubt!r} could name "
            "either. Pass wide=True for sites or wide=False for quantities, or head each with its "
            "units."
        )
        if not quantities:
            raise ValueError(cause)
        warn(f"{cause} Each is kept as a variable of its own.")
    return not quantities


def _unlike(numbers: Columns) -> bool:
    """Tell whether the columns differ in level or spread by more than nearby places would."""
    known = [column.values for column in numbers if not np.isnan(column.values).all()]
    if not known:
        return False
    low, middle, high = np.nanquantile(known, [0.1, 0.5, 0.9], axis=1)
    spread = high - low
    return bool(spread.max() > _UNLIKE * spread.min() or np.ptp(middle) > _UNLIKE * spread.max())


def by_quantity(names: Column, columns: Columns, form: Convention) -> list[tuple[Column, Array]]:
    """Split a table whose rows name their quantity into a column for each, with its rows."""
    numbers = columns.numbers.with_role(None) or columns[:1]
    exact, partly = (
        [column for column in numbers if match("value|result|wert", column.key)]
        for match in (re.fullmatch, re.search)
    )
    values, *rivals = exact or partly or numbers
    if rivals:
        raise ValueError(
            f"its rows name quantities, whose values may be under {values.text!r} or "
            f"{rivals[0].text!r}. Head the right column 'value'."
        )
    stated = columns.texts.with_role("units").first()
    columns.use([stated], "units")
    columns.use([values], "values")
    columns.use(columns, "left out, since each row is of another quantity")
    if len(numbers) > 1:
        warn(
            f"the rows name quantities, whose values are taken from {values.text!r}. The "
            "other columns of numbers are left out."
        )
    codes, labels = names.codes()
    quantities = []
    for code, label in enumerate(labels):
        rows = np.flatnonzero(codes == code)
        given = [values.units or ""] if stated is None else stated.values[rows].unique()
        if len(different := set(map(standard, given)) - {""}) > 1:
            raise ValueError(
                f"it has {label!r} in {' and '.join(sorted(different))}. Convert them to one unit."
            )
        heading = Heading.of(label, "".join(different), form)
        heading.role = None
        column = Column(**vars(heading), values=values.values[rows], rows=values.rows[rows])
        quantities.append((column, rows))
    return quantities
