"""From columns to a Dataset over time and sites, whether the table is long or wide."""

import re
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.sentinels import without_sentinels
from xvae_xr.io.tables.columns import Column
from xvae_xr.io.tables.headings import Heading, standard
from xvae_xr.io.tables.layout import NUMBER, TEXT
from xvae_xr.io.tables.options import Options
from xvae_xr.io.tables.times import MONTHS, Times, named

MOST_VALUES = 250_000_000  # times × sites × variables
_SAME_PLACE = 0.05  # degrees, within which a mooring swings
_DEGREES = {"lat": ("degrees_north", 90), "lon": ("degrees_east", 360)}


def as_dataset(
    times: Times, rows: Array, places: dict[str, list[str]], every: list[Column], options: Options
) -> xr.Dataset:
    """`places` has the cells of the rows of positions, for `every` column."""
    stamps, columns = times.stamps, [x for x in times.others if not _is_padding(x)]
    roles = {str(x.heading.role): x for x in reversed(columns)}
    position = {
        role: roles[role] for role in _DEGREES if role in roles and roles[role].kind == NUMBER
    }
    by = named(columns, "site", options.site) if options.site else roles.get("site")
    labels = [by, roles.get("quantity"), *position.values()]
    columns = [x for x in columns if not any(x is y for y in labels)]
    if not any(x.kind == NUMBER for x in columns):
        first = next(
            (f"; row {rows[0]} holds {x.values[0]!r} under {x.heading.text!r}" for x in columns), ""
        )
        raise ValueError(f"it has no column of numbers beside the time{first}")
    if "quantity" in roles:
        columns = _by_quantity(roles["quantity"], columns)
    elif by is None and not position and pd.Index(stamps).has_duplicates:
        by = next((x for x in columns if x.kind == TEXT and _parts_rows(x, stamps)), None)
        columns = [x for x in columns if x is not by]
    site, names = _sites(by, position, stamps, rows)
    numbers = [x for x in columns if x.kind == NUMBER]
    if [x.heading.key[:3] for x in numbers[:12]] == list(MONTHS):  # a row a year
        stamps = (
            (stamps.astype("M8[Y]").astype("M8[M]")[:, None] + np.arange(12))
            .ravel()
            .astype("M8[us]")
        )
        values = np.column_stack([x.values for x in numbers[:12]]).ravel()
        columns = numbers = [
            Column(Heading("value", "value", numbers[0].heading.units), NUMBER, values)
        ]
        site, rows, position = (
            site.repeat(12),
            rows.repeat(12),
            {k: Column(x.heading, NUMBER, x.values.repeat(12)) for k, x in position.items()},
        )

    steps, step = _steps(stamps, site, times.zones)
    if len(steps) * len(names) * len(columns) > MOST_VALUES:
        raise ValueError(
            f"its {len(steps):,} times at {len(names):,} sites are past the size limit of "
            f"{MOST_VALUES:,} values. Round the times, so that the sites share them."
        )
    cell = step * len(names) + site
    repeats = len(cell) > 1 and not (np.diff(cell) > 0).all() and pd.Index(cell).has_duplicates
    grids = [_placed(x, cell, (len(steps), len(names)), rows, stamps, repeats) for x in columns]
    if repeats and "quantity" not in roles:
        warn("some times come in more than one row with the same values, and count once")
    coords = {role: _by_site(x, site, len(names)) for role, x in position.items()}
    headings = [x.heading for x in columns]
    if len(names) == 1 and _is_wide(numbers, bool(places), options):
        own = [k for k, x in enumerate(columns) if x.kind == NUMBER]
        names, stated = (
            [x.heading.label for x in numbers],
            next(filter(None, (x.heading.units for x in numbers)), None),
        )
        wide = np.hstack(
            [units.convert(grids[k], headings[k].units or stated, stated) for k in own]
        )
        name = "temperature" if units.temperature_scale(options.units or stated) else "value"
        grids, headings = [wide], [Heading(name, name, stated)]
        spots = [next(k for k, y in enumerate(every) if y is x) for x in numbers]
        coords = {role: np.array([degrees(row[k]) for k in spots]) for role, row in places.items()}
    return _labelled(grids, headings, steps, names, coords, options)


def with_positions(dataset: xr.Dataset, given: Mapping[str, tuple[float, float]]) -> xr.Dataset:
    """With (latitude, longitude) by site; a table of one site takes the only pair."""
    known = {str(name).strip().lower(): place for name, place in given.items()}
    names = np.atleast_1d(dataset.site.values).tolist() if "site" in dataset.coords else list(known)
    if absent := [name for name in names if name.lower() not in known]:
        raise ValueError(f"`positions` lacks the site {absent[0]!r}; it has {list(given)[:12]}")
    if len(names) != dataset.sizes.get("site", 1):
        raise ValueError(f"`positions` has {len(names)} sites, and the table one with no name")
    lat, lon = np.array([known[name.lower()] for name in names], float).T
    return _with_coords(dataset, {"lat": lat, "lon": lon})


def degrees(text: str) -> float:
    """Such as "-42.5", "42,5" or "42.5 °S"."""
    found = re.fullmatch(
        r"([-+]?\d+(?:[.,]\d+)?)\s*°?\s*([NSEW]?)", text.strip().upper().replace("−", "-")
    )
    if text.strip() and not found:
        raise ValueError(f"{text!r} is no position. Write it in decimal degrees, such as -42.5.")
    return (
        float(found[1].replace(",", ".")) * (-1 if found[2] in ("S", "W") else 1)
        if found
        else np.nan
    )


def _is_padding(column: Column) -> bool:
    """Empty and unnamed, or a count of the rows."""
    if column.heading.role != "counter" or column.kind != NUMBER:
        return False
    values = column.values
    counts = (
        (values % 1 == 0).all() and np.mean(np.abs(np.diff(values)) == 1) > 0.5
        if len(values) > 1
        else True
    )
    return bool(
        np.isnan(values).all() or counts or (not column.heading.label and (values % 1 == 0).all())
    )


def _parts_rows(column: Column, stamps: Array) -> bool:
    pairs = pd.DataFrame({"text": column.values.codes, "time": stamps})
    return (
        len(column.values.categories) > 1
        and all(column.values.categories)
        and not pairs.duplicated().any()
    )


def _by_quantity(names: Column, columns: list[Column]) -> list[Column]:
    """A column for each quantity that the rows name."""
    values = next(x for x in columns if x.kind == NUMBER)
    stated = next(
        (x.values for x in columns if x.heading.key in ("unit", "units") and x.kind == TEXT), None
    )
    found = []
    for code, name in enumerate(names.values.categories):
        own = names.values.codes == code
        given = (
            {values.heading.units or ""}
            if stated is None
            else set(map(standard, stated[own].unique()))
        )
        if len(given) > 1:
            raise ValueError(
                f"it has {name!r} in {' and '.join(sorted(given))}. Convert them to one unit."
            )
        found.append(
            Column(Heading.of(name, given.pop()), NUMBER, np.where(own, values.values, np.nan))
        )
    return found


def _sites(
    by: Column | None, position: dict[str, Column], stamps: Array, rows: Array
) -> tuple[Array, list[str]]:
    """Each row's site, and their names. A single site may have none."""
    if by is not None and any(by.values.categories):
        if not all(by.values.categories):
            row = rows[np.argmax(by.values == "")]
            raise ValueError(f"row {row} names no site under {by.heading.text!r}. Fill it in.")
        spelt: dict[str, str] = {}
        same = [spelt.setdefault(name.lower(), name) for name in by.values.categories]
        codes, names = pd.factorize(np.array(same, object))
        return codes[by.values.codes], names.tolist()
    if len(position) == 2 and pd.Index(stamps).has_duplicates:
        codes, points = pd.factorize(
            position["lat"].values + 1j * position["lon"].values, use_na_sentinel=False
        )
        if len(points) > 1 and np.isfinite(points).all():
            return codes, [f"{x.real:.10g}, {x.imag:.10g}" for x in points]
    return np.zeros(len(rows), np.int8), [""]


def _steps(stamps: Array, site: Array, zones: Array | None) -> tuple[Array, Array]:
    """The different times, and each row's. An hour that clocks repeat gets a second more."""
    if zones is not None and zones.any() and len(zones) == len(stamps):
        keys = pd.DataFrame({"time": stamps, "site": site, "zone": zones})
        twice = keys.duplicated(["time", "site"]) & ~keys.duplicated()
        stamps = stamps + twice.to_numpy().astype("m8[s]")
    if (stamps[1:] > stamps[:-1]).all():
        return stamps, np.arange(len(stamps))
    step, steps = pd.factorize(stamps, sort=True)
    return steps, step


def _placed(
    column: Column, cell: Array, shape: tuple[int, int], rows: Array, stamps: Array, repeats: bool
) -> Array:
    if column.kind != NUMBER:
        texts = np.full(shape, "", object)
        texts.ravel()[cell] = np.asarray(column.values)
        return texts
    grid, known = np.full(shape, np.nan), ~np.isnan(column.values)
    grid.ravel()[cell[known]] = column.values[known]
    if repeats and (clash := known & (grid.ravel()[cell] != column.values)).any():
        first, second = rows[known & (cell == cell[clash.argmax()])][[0, -1]]
        raise ValueError(
            f"rows {first} and {second} repeat the time {pd.Timestamp(stamps[clash.argmax()])} "
            f"with other values of {column.heading.text!r}. Delete one, or if a column tells them "
            "apart, name it with site=."
        )
    return grid


def _by_site(column: Column, site: Array, count: int) -> Array:
    ends = pd.Series(column.values).groupby(site).agg(["first", "min", "max"]).reindex(range(count))
    if (moved := float((ends["max"] - ends["min"]).max())) > _SAME_PLACE:
        warn(
            f"{column.heading.text!r} changes by {moved:.2g}° at one site; its first value is taken"
        )
    return np.asarray(ends["first"])


def _is_wide(numbers: list[Column], placed: bool, options: Options) -> bool:
    """Columns are sites unless one is named as a quantity, or their units differ in kind."""
    if options.wide is not None or len(numbers) < 2:
        return bool(options.wide) or (placed and options.wide is None)
    stated = {
        (units.temperature_scale(x.heading.units) and "K") or x.heading.units for x in numbers
    } - {None}
    return placed or (len(stated) < 2 and not any(x.heading.measured for x in numbers))


def _labelled(
    grids: list[Array],
    headings: list[Heading],
    steps: Array,
    names: list[str],
    coords: dict[str, Array],
    options: Options,
) -> xr.Dataset:
    if len(set(names)) < len(names):
        raise ValueError(
            f"two columns are both headed {max(names, key=names.count)!r}. Rename one."
        )
    fits = np.datetime64("1678") < steps[0] <= steps[-1] < np.datetime64("2262")
    dataset = xr.Dataset(coords={"time": steps.astype("M8[ns]") if fits else steps, "site": names})
    keys, numeric = [x.name for x in headings], sum(x.dtype != object for x in grids)
    for grid, heading in zip(grids, headings, strict=True):
        name, attrs = heading.name, {}
        if keys.count(name) > 1:
            name = heading._replace(label=heading.text).name
        if grid.dtype != object:
            stated = heading.units or (options.units and standard(options.units))
            if (
                options.units
                and heading.units
                and numeric == 1
                and standard(options.units) != stated
            ):
                raise ValueError(
                    f"it has {heading.text!r} in {stated!r}, and units={options.units!r}"
                )
            name, attrs = (
                (options.variable if numeric == 1 else None) or name,
                {"units": stated} if stated else {},
            )
            if name == heading.name and name.lower() != heading.label.lower().replace(" ", "_"):
                attrs["long_name"] = heading.label  # which NetCDF would not take as a name
            grid = without_sentinels(
                repr(name), grid, 20.0 if units.temperature_scale(stated) else None
            )
        if name in dataset.variables:
            raise ValueError(f"two columns are both headed {heading.text!r}. Rename one.")
        dataset[name] = ("time", "site"), grid, attrs
    if len(names) == 1:
        dataset = dataset.squeeze("site", drop=not names[0])
    return _with_coords(dataset, coords)


def _with_coords(dataset: xr.Dataset, coords: dict[str, Array]) -> xr.Dataset:
    for role, values in coords.items():
        unit, most = _DEGREES[role]
        if (np.abs(values) > most).any():
            raise ValueError(
                f"{values[np.abs(values) > most][0]:g} is no {role}. Are the axes swapped?"
            )
        own = ("site", values) if "site" in dataset.dims else ((), values[0])
        dataset = dataset.assign_coords({role: (*own, {"units": unit})})
    return dataset
