"""An ensemble as a set of events with frequencies, for impact models."""

import itertools
import re
from pathlib import Path

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, described, with_history
from xvae_xr.domain.arguments import Statistic
from xvae_xr.domain.axes import holds_dates
from xvae_xr.domain.time.timeline import SHOWN
from xvae_xr.dynamics.clock import rows_by_year
from xvae_xr.io.atomic import atomically, check_target
from xvae_xr.io.export.windows import worst_windows
from xvae_xr.margins.bounds.support import sign_of

_EVENTS = "time"  # where CLIMADA looks for them; it cannot read a dimension named "event"
_DEGREES = {"longitude": "degrees_east", "latitude": "degrees_north"}
_SUFFIXES = ("", ".nc", ".nc4", ".cdf", ".netcdf", ".h5", ".hdf5")
_LONGEST_STEP = 550  # days, past which a step may be a block of several years


def write_event_set(
    field: Field, path: Path, window: str | None, loss: Statistic | None, tail: str, overwrite: bool
) -> None:
    """Write an event for each member and year, or for each of their storms or heatwaves.

    See `XvaeAccessor.to_event_set`.
    """
    check_target(path, overwrite=overwrite)
    if path.suffix.lower() not in _SUFFIXES:
        raise ValueError(
            f"an event set is a NetCDF file, so end its name in .nc; got {path.name!r}"
        )
    sign = sign_of(tail)
    grid = field.grid
    if field.member is None:
        raise ValueError("an event set needs a `member` dimension, as `project` gives")
    if not grid.geographic:
        raise ValueError("an event set needs latitude and longitude; this field has x and y")
    data = field.arranged(field.member, field.time)
    title = field.title
    names = [f"member {x}" for x in data[field.member].values]
    years = _whole_years(field)
    frequency = 1 / len(names) / max(len(years), 1)
    along = field.member
    if window is not None:
        data = worst_windows(field, years, window, sign, loss)
        title = data.long_name
        dates = data.date.dt.strftime("%Y-%m-%d %H:%M").values
        names = [
            f"member {x}, {date.removesuffix(' 00:00')}"
            for x, date in zip(data.member.values, dates, strict=True)
        ]
        along = "event"
    elif loss:
        raise ValueError("`loss` chooses among windows, so give a `window` too, such as '3D'")
    elif years:
        worst = xr.DataArray.max if sign > 0 else xr.DataArray.min
        parts = [worst(data.isel({field.time: rows}), field.time) for rows in years]
        order = np.arange(len(years) * len(names)).reshape(len(years), -1).T.ravel()
        data = xr.concat(parts, along).isel({along: order})
        title = f"{'highest' if sign > 0 else 'lowest'} {title}"
        if len(years) > 1:
            starts = [field.timeline.text(rows[0]) for rows in years]
            names = [f"{name}, from {start}" for name in names for start in starts]
    renames = {grid.names.x: "longitude", grid.names.y: "latitude", along: _EVENTS}
    scalars = [name for name, x in data.coords.items() if not x.ndim and name not in renames]
    data = data.drop_vars(scalars).rename(renames)
    for name in (_EVENTS, "event"):
        data[name] = _EVENTS, 1 + np.arange(len(data)), {"long_name": "number of the event"}
    for (name, unit), scale in zip(_DEGREES.items(), grid.scales, strict=True):
        degrees = data[name].values * scale
        attrs = {"units": unit, "standard_name": name}
        data[name] = data[name].dims, degrees - 360 * (degrees > 180), attrs
    if grid.rectilinear:
        data = data.sortby("longitude").transpose(_EVENTS, "latitude", "longitude")
    elif not grid.dims:
        data = data.expand_dims(["latitude", "longitude"], [1, 2])
    frequencies = xr.DataArray(np.full(len(data), frequency), dims=_EVENTS)
    events = xr.Dataset(
        {
            "intensity": described(data, title, field.units),
            "frequency": described(frequencies, "frequency of the event", "1/year"),
            "event_name": (_EVENTS, names),
        }
    )
    attrs = {name: x for name, x in field.data.attrs.items() if name != "grid_mapping"}
    events = with_history(events, attrs, "to_event_set", window=window, tail=tail)
    atomically(path, events.to_netcdf, overwrite=overwrite)


def _whole_years(field: Field) -> list[Array]:
    """Return the rows of each whole year, or none if there is no time axis.

    Refuse members that the history shows to have no known frequency.
    """
    history = str(field.data.attrs.get("history", ""))
    if "xvae_xr: storylines(" in history:
        raise ValueError(
            "storylines are chosen for their rarity, and so have no frequency. Write the paths of "
            "`project` as an event set, or these with `to_netcdf`."
        )
    rows, whole = rows_by_year(field.timeline) if field.time else ([], [])
    drawn = re.search(r"seed=\d+, years=(\d+)\)", history)
    if field.time:
        steps = field.timeline
        selected = SHOWN in field.data[field.time].encoding
        reduced = steps.dated and not (selected or steps.step <= _LONGEST_STEP)
    else:
        reduced = not any(holds_dates(x) or name == "year" for name, x in field.data.coords.items())
    if drawn and reduced and len(rows) < int(drawn[1]):
        raise ValueError(
            f"the members were drawn through {drawn[1]} years, but an event is one year's, and "
            "these footprints may be of several. Keep a step for each year, as with freq='YS' or "
            ".resample(time='YS'), or draw one year."
        )
    if not all(whole):
        start = field.timeline.text(rows[whole.index(False)][0])
        warn(f"the year from {start} is not whole, so it has no events")
    return list(itertools.compress(rows, whole))
