"""Several tables as one: a logger's downloads may overlap, and each site may have its own."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.networks.readings import Readings
from xvae_xr.tables.account import COLUMNS, FORM, ROWS
from xvae_xr.tables.columns.stamps import STANDARD, undated
from xvae_xr.tables.roles.assembly import Clash, assembled
from xvae_xr.tables.roles.quantities import Variable
from xvae_xr.tables.roles.sites import Network
from xvae_xr.tables.roles.times import Times

OFFSET = "utc_offset"  # an attribute: the hours that the heading of the times states


def joined(parts: Mapping[str, xr.Dataset]) -> xr.Dataset:
    """Join the numbers of tables, in the units and on the clock of the first to have them."""
    (first, model), *others = parts.items()
    if not others:
        return model
    sites: dict[str, int] = {}
    places: dict[str, dict[int, float]] = {"lat": {}, "lon": {}}
    like: dict[str, xr.DataArray] = {}
    offsets: dict[str, float] = {}
    pieces: dict[str, list[tuple[Array, Array, Array]]] = {}
    for source, part in parts.items():
        part = _along_sites(part)
        names = part.site.values.tolist()
        own = np.array([sites.setdefault(name, len(sites)) for name in names])
        if ("" in sites and len(sites) > 1) or _calendar(part) != _calendar(model):
            raise ValueError(
                f"{source} and {first} differ in their calendar, or only one has a column `site`"
            )
        for role in places.keys() & part.coords.keys():
            places[role] = dict(zip(own.tolist(), part[role].values, strict=True)) | places[role]
        stamps = undated(part.time.values) + _shift(
            source, part, offsets.setdefault(names[0], _offset(part))
        )
        for name, readings in _readings(part):
            flat = xr.DataArray(readings.values, name=name, attrs=part[name].attrs)
            values = units.converted(
                flat, like.setdefault(name, flat), f"{name!r} in {source}"
            ).values
            site = np.repeat(own, np.diff(readings.starts))
            pieces.setdefault(name, []).append((stamps[readings.rows], site, values))
    coords: dict[str, Any] = {
        role: (pd.Series(found).reindex(range(len(sites))).to_numpy(float), {})
        for role, found in places.items()
        if found
    }
    stamps, site, _ = map(
        np.concatenate, zip(*(x for own in pieces.values() for x in own), strict=True)
    )
    variables = []
    start = 0
    for name, own_pieces in pieces.items():
        values = np.concatenate([piece[2] for piece in own_pieces])
        rows = np.arange(start, start := start + len(values))
        variables.append(Variable(name, values, like[name].attrs, name, rows))
    times = Times(stamps, _calendar(model))
    named = any("site" in part.coords for part in parts.values())
    try:
        dataset = assembled(times, Network(site, list(sites), coords, named), variables)
    except Clash as clash:
        raise ValueError(
            f"{first} and the other tables differ in {clash.heading!r} at the same times, such as "
            f"{times.text(clash.rows[0])}. If they are of different sites, give each a column "
            "`site`."
        ) from None
    rows_read = "; ".join(f"{source}: {part.attrs[ROWS]}" for source, part in parts.items())
    lines = (line for part in parts.values() for line in part.attrs[COLUMNS].splitlines())
    return dataset.assign_attrs(
        {FORM: model.attrs[FORM], ROWS: rows_read, COLUMNS: "\n".join(dict.fromkeys(lines))}
    )


def _along_sites(table: xr.Dataset) -> xr.Dataset:
    if axes := [dim for dim in table.dims if dim not in ("time", "site")]:
        table = table.stack(site=axes).reset_index("site")
        names = zip(*(table[axis].values for axis in axes), strict=True)
        return table.assign_coords(site=[f"{a:.10g}, {b:.10g}" for a, b in names])
    if "site" in table.dims:
        return table
    placed = {n: table[n].variable.set_dims("site") for n in ("lat", "lon") if n in table.coords}
    table = table if "site" in table.coords else table.assign_coords(site="")
    return table.expand_dims("site", -1).assign_coords(placed)


def _readings(table: xr.Dataset) -> Iterator[tuple[str, Readings]]:
    for name, data in table.items():
        if data.dtype != object:
            yield str(name), Readings.behind(data.data) or Readings.of(data.values)


def _calendar(table: xr.Dataset) -> str:
    return STANDARD if table.time.dtype.kind == "M" else str(table.time.dt.calendar)


def _offset(table: xr.Dataset) -> float:
    return float(table.attrs.get(OFFSET, np.nan))


def _shift(source: str, table: xr.Dataset, usual: float) -> np.timedelta64:
    hours = np.nan_to_num(usual - _offset(table))
    if hours:
        warn(f"{source} is on UTC{_offset(table):+g}, and is put on the clock of UTC{usual:+g}")
    return np.timedelta64(round(3600 * hours), "s")
