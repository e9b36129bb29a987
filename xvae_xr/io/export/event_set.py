"""An ensemble as a set of events with frequencies, for impact models."""

from pathlib import Path

import numpy as np
import xarray as xr

from xvae_xr.domain import Field, axis, described, with_history
from xvae_xr.dynamics.clock import years_spanned
from xvae_xr.io.atomic import atomically, check_target
from xvae_xr.margins.bounds.support import sign_of

_EVENTS = "time"  # where CLIMADA looks for them; it cannot read a dimension named "event"
_DEGREES = {"longitude": "degrees_east", "latitude": "degrees_north"}


def write_event_set(field: Field, path: Path, tail: str, *, overwrite: bool) -> None:
    """Write each member's most extreme value at each place as one event, with its annual frequency.

    See `XvaeAccessor.to_event_set`.
    """
    check_target(path, overwrite=overwrite)
    sign = sign_of(tail)
    grid = field.grid
    if field.member is None:
        raise ValueError("an event set needs a `member` dimension, as `project` gives")
    if not grid.names.geographic:
        raise ValueError("an event set needs latitude and longitude; this field has x and y")
    data = field.arranged(field.member, field.time)
    title = field.title
    years = 1
    if field.time is not None:
        data = data.max(field.time) if sign > 0 else data.min(field.time)
        title = f"{'highest' if sign > 0 else 'lowest'} {title}"
        years = years_spanned(field.timeline)
    renames = {grid.names.x: "longitude", grid.names.y: "latitude", field.member: _EVENTS}
    data = data.drop_vars(
        [x for x, coord in data.coords.items() if not coord.ndim and x not in renames]
    )
    data = data.rename({old: new for old, new in renames.items() if old != new})
    numbers = 1 + np.arange(len(data))
    members = data[_EVENTS].values
    along = axis(_EVENTS, numbers, long_name="number of the event")
    data = data.assign_coords({_EVENTS: along, "event": (_EVENTS, numbers, along.attrs)})
    for (name, unit), scale in zip(_DEGREES.items(), grid.scales, strict=True):
        degrees = data[name].values * scale
        degrees = np.where(degrees > 180, degrees - 360, degrees)
        data = data.assign_coords(
            {name: (data[name].dims, degrees, {"units": unit, "standard_name": name})}
        )
    if grid.rectilinear:
        data = data.sortby("longitude").transpose(_EVENTS, "latitude", "longitude")
    elif not grid.dims:
        data = data.expand_dims(["latitude", "longitude"], [1, 2])
    frequency = xr.DataArray(np.full(len(data), 1 / (len(data) * years)), dims=_EVENTS)
    events = xr.Dataset(
        {
            "intensity": described(data, title, field.units),
            "frequency": described(frequency, "frequency of the event", "1/year"),
            "event_name": (_EVENTS, [f"member {x}" for x in members]),
        }
    )
    events = with_history(events, field.data.attrs, "to_event_set", tail=tail)
    atomically(path, events.to_netcdf, overwrite=overwrite)
