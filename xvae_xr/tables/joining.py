"""Several tables as one: a logger's downloads may overlap, and each site may have a file."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import warn
from xvae_xr.domain import units
from xvae_xr.domain.networks.readings import Readings
from xvae_xr.domain.time.dates import Dates
from xvae_xr.tables.account import COLUMNS, FORM, OFFSET, ROWS
from xvae_xr.tables.roles.annual import dated_by_year
from xvae_xr.tables.roles.assembly import Clash, Variable, assemble
from xvae_xr.tables.roles.sites import SiteCoords, TableSites


def joined(parts: Mapping[str, xr.Dataset], ranks: Sequence[int] = ()) -> xr.Dataset:
    """Join the numeric variables of tables, which are keyed by where they came from.

    A variable takes the units, and a site the clock and position, of the first table to have it.
    Where tables overlap, those of the lowest of their `ranks` count.
    """
    (first_source, first), *others = parts.items()
    if not others:
        return first
    calendar = Dates.of(first.time.values).calendar
    site_numbers: dict[str, int] = {}
    offsets: dict[str, float] = {}
    templates: dict[str, xr.DataArray] = {}
    places = []
    pieces = []
    for number, (source, part) in enumerate(parts.items()):
        part = _along_sites(part)
        dates = Dates.of(part.time.values)
        names = part.site.values.tolist()
        sites = [site_numbers.setdefault(name, len(site_numbers)) for name in names]
        if ("" in site_numbers and len(site_numbers) > 1) or dates.calendar != calendar:
            raise ValueError(
                f"{source} and {first_source} differ in their calendar, or only one has a column "
                "`site`"
            )
        position = {role: part[role].values for role in ("lat", "lon") if role in part.coords}
        places.append(pd.DataFrame(position, sites, dtype=float))
        offset = part.attrs.get(OFFSET, np.nan)
        usual = offsets.setdefault(names[0], offset)
        if hours := np.nan_to_num(usual - offset):
            warn(f"{source} is on UTC{offset:+g}, and is put on the clock of UTC{usual:+g}")
            dates = dates.shifted(np.timedelta64(round(3600 * hours), "s"))
        for name, data in part.items():
            if data.dtype == object:
                continue
            readings = Readings.behind(data.data) or Readings.of(data.values)
            flat = xr.DataArray(readings.values, name=name, attrs=data.attrs)
            flat = units.converted(
                flat, templates.setdefault(str(name), flat), f"{name!r} in {source}"
            )
            of_row = np.repeat(sites, np.diff(readings.starts))
            variable = np.full(len(flat), list(templates).index(str(name)), np.int32)
            table = np.full_like(variable, number)
            pieces.append((dates.stamps[readings.rows], of_row, variable, flat.values, table))
    stamps, of_row, variable, values, table = map(np.concatenate, zip(*pieces, strict=True))
    sources = np.array(list(parts))
    if len(set(ranks)) > 1:
        rank = pd.Series(np.take(ranks, table))
        later = (rank > rank.groupby([stamps, of_row, variable]).transform("min")).to_numpy()
        values = np.where(later, np.nan, values)
        for source in sources[np.unique(table[later])]:
            warn(f"{source} is preliminary, and is left out where it overlaps a final table")
    variables = [
        Variable(name, values[variable == k], template.attrs, name, variable == k)
        for k, (name, template) in enumerate(templates.items())
    ]
    positions = pd.concat(places).groupby(level=0).first()
    coords: SiteCoords = {role: (positions[role].to_numpy(), {}) for role in positions}
    named = any("site" in part.coords for part in parts.values())
    every_site = TableSites(of_row, list(site_numbers), coords, named)
    dates, _ = dated_by_year(Dates(stamps, calendar), every_site, variables)
    try:
        dataset = assemble(dates, every_site, variables)
    except Clash as clash:
        heading, row, other = clash.args
        raise ValueError(
            f"{sources[table[row]]} and {sources[table[other]]} overlap, and differ in {heading!r} "
            f"at the same times, such as {dates.text(row)}. Leave one out or, if they are of "
            "different sites, give each a column `site`."
        ) from None
    rows_read = "; ".join(f"{source}: {part.attrs[ROWS]}" for source, part in parts.items())
    lines = (line for part in parts.values() for line in part.attrs[COLUMNS].splitlines())
    return dataset.assign_attrs(
        {FORM: first.attrs[FORM], ROWS: rows_read, COLUMNS: "\n".join(dict.fromkeys(lines))}
    )


def _along_sites(table: xr.Dataset) -> xr.Dataset:
    """Give a table of a grid, or of one site, the dimension `site`."""
    if axes := [dim for dim in table.dims if dim not in ("time", "site")]:
        table = table.stack(site=axes).reset_index("site")
        cells = zip(*(table[axis].values for axis in axes), strict=True)
        return table.assign_coords(site=[f"{y:.10g}, {x:.10g}" for y, x in cells])
    table = table if "site" in table.coords else table.assign_coords(site="")
    return table if "site" in table.dims else table.expand_dims("site", -1)
