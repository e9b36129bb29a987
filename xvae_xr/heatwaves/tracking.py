"""Heatwaves as labelled objects in space and time."""

from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import xarray as xr

from xvae_xr._util import CHUNK_BYTES, Array, checks
from xvae_xr.domain import DIFFERENCE, Grid, axis, described, units, with_history
from xvae_xr.domain.chunks import like_input, spans
from xvae_xr.domain.space.adjacency import Adjacency
from xvae_xr.domain.space.areas import cell_areas
from xvae_xr.heatwaves.events import Events
from xvae_xr.heatwaves.objects import AREA, POSITION, SEVERITY, Objects, Pieces, label_pieces

_MOST_HELD = 2**28  # bytes of the objects' days, above which they stay lazy whatever the input is


def track(events: Events, min_area: Any) -> xr.Dataset:
    """Number and measure the connected sets of event days and cells. See `XvaeAccessor.track`."""
    daily = events.daily
    field = daily.field
    least_area = checks.between("min_area", min_area or 0, 0, closed=True).item()
    grid = field.grid
    time = daily.days.name
    adjacency = Adjacency.of(grid)
    weights = cell_areas(grid)[:, None] * np.c_[np.ones((grid.size, 2)), np.nan_to_num(grid.points)]
    field.arranged(field.member, time)  # which refuses any other dimension
    member = field.member or "<member>"  # observations are an ensemble of one until the end
    dims = [member, time, *grid.dims]
    intensity = xr.Variable([time, *daily.dims], events.intensities()).set_dims(dims).data
    intensity = _whole_fields(intensity)

    tasks = [
        [
            dask.delayed(partial(_pieces, days.start, adjacency, weights))(chunk)
            for days, chunk in zip(spans(intensity)[1], chunks, strict=True)
        ]
        for chunks in intensity.to_delayed()[:, :, 0, 0]
    ]
    (pieces,) = dask.compute(like_input(dask.delayed(list)(tasks), field.lazy))
    objects = [
        Objects.joined(of_member, least_area)
        for of_members in pieces
        for of_member in zip(*of_members, strict=True)
    ]
    labels = intensity.map_blocks(
        partial(_labels, adjacency, [x.piece_numbers for x in objects]),
        meta=np.empty((0,) * 4, np.int32),
    )
    if len(daily.given) < len(daily.days):
        labels = labels[:, daily.given]
    label = xr.DataArray(labels, dims=dims).transpose(..., *field.data.dims)
    label.attrs = {"long_name": f"number of the {events.noun}", "units": "1"}
    # An ensemble always has a place for one object, so that a maximum over them is defined.
    count = max(int(bool(field.member)), *(int(x.number.max(initial=0)) for x in objects))
    coords = daily.coords | {
        time: daily.labels.labels.variable,
        "object": axis("object", np.arange(1, count + 1), long_name=events.noun),
    }
    tracks = xr.Dataset({"label": like_input(label, field.lazy).variable}, coords)
    tracks.update(_measures(events, objects, count, member, int(intensity.chunksize[0])))
    if not field.member:
        tracks = tracks.squeeze(member)
    if 3 * tracks.area.nbytes < _MOST_HELD:
        tracks = like_input(tracks, field.lazy)
    return with_history(tracks, field.data.attrs, "track", min_area=min_area, **events.rule.options)


def _whole_fields(values: da.Array) -> da.Array:
    """Rechunk (member, day, y, x) values so that each chunk spans the grid."""
    if values.numblocks[2:] == (1, 1):
        return values
    fields = max(1, CHUNK_BYTES // values[0, 0].nbytes)
    longest = values.chunksize[1]
    days = values.chunks[1] if longest <= fields else fields
    return values.rechunk((max(1, fields // longest), days, -1, -1))


def _pieces(first_day: int, adjacency: Adjacency, weights: Array, intensity: Array) -> list[Pieces]:
    """Find the pieces of objects that each member has in a (member, day, y, x) chunk."""
    return [Pieces.of(x, first_day, adjacency, weights) for x in intensity]


def _labels(
    adjacency: Adjacency, piece_numbers: list[list[Array]], intensity: Array, block_info: Any = None
) -> Array:
    """Mark each value of a (member, day, y, x) chunk with its object's number, or with 0."""
    first_member = block_info[None]["array-location"][0][0]
    chunk = block_info[None]["chunk-location"][1]
    labels = [
        piece_numbers[member][chunk][label_pieces(x, adjacency)]
        for member, x in enumerate(intensity, first_member)
    ]
    return np.array(labels, np.int32).reshape(intensity.shape)


def _measures(
    events: Events, objects: list[Objects], count: int, ensemble: str, members_at_once: int
) -> dict[str, xr.DataArray | tuple]:
    """Return the objects' measures over the dimension `ensemble`, the objects, and any days.

    Every member is padded to `count` objects. The measures by day are lazy.
    """
    daily = events.daily
    noun = events.noun
    grid = daily.field.grid
    duration, max_area, severity, start = np.zeros((4, len(objects), count))
    for member, (_, number, day, sums) in enumerate(objects):
        np.add.at(duration[member], number - 1, 1)
        np.add.at(severity[member], number - 1, sums[:, SEVERITY])
        np.maximum.at(max_area[member], number - 1, sums[:, AREA])
        start[member, number[::-1] - 1] = day[::-1]
    first, last = daily.dates[np.array([start, start + duration - 1], int).clip(0)]
    if first.dtype.kind == "M":  # other calendars have no missing date
        first[duration == 0] = last[duration == 0] = np.datetime64("NaT")

    days = len(daily.given)
    objects_at_once = max(1, CHUNK_BYTES // (12 * days * members_at_once))
    area, *centres = da.map_blocks(
        partial(_by_day, objects, grid, daily.given),
        chunks=da.core.normalize_chunks(
            (3, members_at_once, objects_at_once, -1), (3, *duration.shape, days)
        ),
        meta=np.empty((0,) * 4, np.float32),
    )
    dims = ensemble, "object", daily.days.name

    def measure(values: Array | da.Array, title: str, unit: str) -> xr.DataArray:
        return described(xr.DataArray(values, dims=dims[: values.ndim]), title, unit, **DIFFERENCE)

    unit = units.times(units.times(daily.field.units, grid.area_units), "day")
    measures: dict[str, xr.DataArray | tuple] = {
        "start": (dims[:2], first, {"long_name": f"first day of the {noun}"}),
        "end": (dims[:2], last, {"long_name": f"last day of the {noun}"}),
        "duration": measure(duration, f"duration of the {noun}", "day"),
        "max_area": measure(max_area, "greatest area", grid.area_units),
        "severity": measure(severity, "intensity, summed over area and days", unit),
        "area": measure(area, f"area of the {noun}", grid.area_units),
    }
    for k, name in enumerate(("lon", "lat") if grid.geographic else "xy"):
        unit = grid.position_attrs(grid.xy_names[k]).get("units", "1")
        measures[f"centre_{name}"] = measure(centres[k], "centre", unit)
    return measures


def _by_day(objects: list[Objects], grid: Grid, days: Array, block_info: Any = None) -> Array:
    """Compute one (3, member, object, day) chunk of the objects' area, centre x and centre y."""
    _, members, (low, high), _ = block_info[None]["array-location"]
    chunk = np.full(block_info[None]["chunk-shape"], np.nan, np.float32)
    chunk[0] = 0
    for member, (_, number, day, sums) in enumerate(objects[slice(*members)]):
        rows = np.arange(*np.searchsorted(number, [low + 1, high + 1]))
        rows = rows[np.isin(day[rows], days)]
        area = sums[rows, AREA, None]
        with np.errstate(invalid="ignore"):
            centres = grid.locate(sums[rows, POSITION] / area)
        chunk[:, member, number[rows] - 1 - low, days.searchsorted(day[rows])] = np.c_[
            area, centres
        ].T
    return chunk
