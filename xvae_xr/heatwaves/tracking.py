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
from xvae_xr.heatwaves.objects import AREA, POSITION, SEVERITY, Objects, Pieces, labelled

_MOST_HELD = 2**28  # bytes of the objects' days, above which they stay lazy whatever the input is


def track(events: Events, min_area: Any) -> xr.Dataset:
    """See `XvaeAccessor.track`."""
    daily = events.daily
    field = events.daily.field
    least = checks.between("min_area", min_area or 0, 0, np.inf, closed=True).item()
    grid = field.grid
    time = daily.days.name
    members = [field.member] * bool(field.member)
    near = Adjacency.of(grid)
    areas = cell_areas(grid)
    field.arranged(field.member, time)  # which refuses any other dimension
    weights = areas[:, None] * np.c_[np.ones((grid.size, 2)), np.nan_to_num(grid.points)]

    own = xr.Variable([time, *daily.dims], events.intensities())
    values = own.transpose(*members, time, *grid.dims).data
    values = _whole_fields(values if members else values[None])
    runs, rows = spans(values)[:2]
    blocks = values.to_delayed()[:, :, 0, 0]
    tasks = [
        [dask.delayed(partial(_pieces, x.start, near, weights))(own[k]) for k, x in enumerate(rows)]
        for own in blocks
    ]
    (pieces,) = dask.compute(like_input(dask.delayed(list)(tasks), field.lazy))
    found = [Objects.joined(list(x), least) for own in pieces for x in zip(*own, strict=True)]

    label = values.map_blocks(
        partial(_labels, near, [x.numbers for x in found]), meta=np.empty((0,) * 4, np.int32)
    )
    label = label[:, daily.given] if len(daily.given) < len(daily.days) else label
    label = xr.DataArray(label if members else label[0], dims=[*members, time, *grid.dims])
    label = like_input(label.transpose(*field.data.dims), field.lazy)
    # An ensemble always has a place for one object, so that a maximum over them is defined.
    count = max(len(members), *(int(x.number.max(initial=0)) for x in found))
    result = xr.Dataset(
        {"label": described(label, f"number of the {events.noun}", "1")},
        daily.coords | {time: daily.labels.labels.variable},
    ).assign_coords(object=axis("object", np.arange(1, count + 1), long_name=events.noun))
    for name, (array, dims, attrs) in _tables(events, found, count, runs).items():
        result[name] = [*members, "object", *dims], array if members else array[0], attrs
    if not field.lazy and 3 * result.area.nbytes < _MOST_HELD:
        result = like_input(result, False)
    rule = events.rule
    options = {"min_duration": rule.min_duration, "max_gap": rule.max_gap, "cold": rule.cold}
    return with_history(result, field.data.attrs, "track", min_area=min_area, **options)


def _whole_fields(values: da.Array) -> da.Array:
    """Give (member, day, y, x) values in chunks that each span the grid."""
    if values.numblocks[2:] == (1, 1):
        return values
    fields = max(1, CHUNK_BYTES // values[0, 0].nbytes)
    days = values.chunks[1] if max(values.chunks[1]) <= fields else fields
    return values.rechunk((max(1, fields // max(values.chunks[1])), days, -1, -1))


def _pieces(start: int, near: Adjacency, weights: Array, values: Array) -> list[Pieces]:
    return [Pieces.of(x.reshape(len(x), -1), start, near, weights) for x in values]


def _labels(
    near: Adjacency, numbers: list[list[Array]], values: Array, block_info: Any = None
) -> Array:
    first = block_info[None]["array-location"][0][0]
    chunk = block_info[None]["chunk-location"][1]
    found = [
        np.r_[0, numbers[first + k][chunk]][labelled(x.reshape(len(x), -1), near)]
        for k, x in enumerate(values)
    ]
    return np.array(found, np.int32).reshape(values.shape)


def _tables(
    events: Events, found: list[Objects], count: int, runs: list[slice]
) -> dict[str, tuple[Any, list[str], dict[str, str]]]:
    """Give each (member, object, ...) result, with its further dimensions and its attributes."""
    daily = events.daily
    noun = events.noun
    grid = daily.field.grid
    dates = daily.days.labels.values.copy()
    dates[daily.given] = daily.labels.labels.values
    duration, widest, severity, start = np.zeros((4, len(found), count))
    for k, own in enumerate(found):
        np.add.at(duration[k], own.number - 1, 1)
        np.add.at(severity[k], own.number - 1, own.sums[:, SEVERITY])
        np.maximum.at(widest[k], own.number - 1, own.sums[:, AREA])
        start[k, own.number[::-1] - 1] = own.day[::-1]
    first = dates[start.astype(int)]
    last = dates[(start + duration - 1).clip(0).astype(int)]
    if dates.dtype.kind == "M":  # other calendars have no missing date
        first[duration == 0] = last[duration == 0] = np.datetime64("NaT")

    unit = units.times(units.times(daily.field.units, grid.area_units), "day")
    total = {"long_name": "intensity, summed over area and days", "units": unit}
    result: dict[str, tuple[Any, list[str], dict[str, str]]] = {
        "start": (first, [], {"long_name": f"first day of the {noun}"}),
        "end": (last, [], {"long_name": f"last day of the {noun}"}),
        "duration": (duration, [], {"long_name": f"duration of the {noun}", "units": "day"}),
        "max_area": (widest, [], {"long_name": "greatest area", "units": grid.area_units}),
        "severity": (
            severity,
            [],
            total | (DIFFERENCE if units.involves_temperature(unit) else {}),
        ),
    }
    shape = len(found), count, len(daily.given)
    objects = max(1, CHUNK_BYTES // (12 * shape[2] * max(x.stop - x.start for x in runs)))
    chunks = da.core.normalize_chunks((3, runs[0].stop, objects, -1), (3, *shape))
    by_day = da.map_blocks(
        partial(_by_day, found, grid, daily.given), chunks=chunks, meta=np.empty((0,) * 4, "f4")
    )
    time = [daily.days.name]
    result["area"] = by_day[0], time, {"long_name": f"area of the {noun}", "units": grid.area_units}
    for k, name in enumerate(("lon", "lat") if grid.names.geographic else "xy"):
        unit = grid.position_attrs(grid.names[:2][k]).get("units", "1")
        result[f"centre_{name}"] = by_day[1 + k], time, {"long_name": "centre", "units": unit}
    return result


def _by_day(found: list[Objects], grid: Grid, given: Array, block_info: Any = None) -> Array:
    """Give the area and the centre of some members' objects, on each of the `given` days."""
    _, members, (low, high), _ = block_info[None]["array-location"]
    result = np.full(block_info[None]["chunk-shape"], np.nan, np.float32)
    result[0] = 0
    for k, own in enumerate(found[slice(*members)]):
        rows = np.arange(*np.searchsorted(own.number, [low + 1, high + 1]))
        rows = rows[np.isin(own.day[rows], given)]
        sums = own.sums[rows]
        where = (own.number[rows] - 1 - low, given.searchsorted(own.day[rows]))
        with np.errstate(invalid="ignore"):
            centres = grid.locate(sums[:, POSITION] / sums[:, AREA, None])
        result[:, k, *where] = np.c_[sums[:, AREA], centres].T
    return result
