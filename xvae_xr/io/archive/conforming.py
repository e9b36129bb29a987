"""Reading each file by its own attributes, and giving all files the same dates, units and axes."""

from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path

import numpy as np
import xarray as xr

from xvae_xr.domain import Field, Timeline, units
from xvae_xr.domain.axes import find_time, holds_dates, is_bounds
from xvae_xr.domain.space.geometry import rounding_of
from xvae_xr.domain.time.stamps import dated_steps
from xvae_xr.domain.variables import valid_range, without_flagged

Parts = dict[Path, xr.Dataset]
_JUDGING = ("valid_range", "valid_min", "valid_max", "flag_values", "flag_masks", "flag_meanings")
# Two products may stamp one step differently. More stamps than this to a step are finer steps,
# as where each hour of the day has a file.
_MOST_STAMPS = 2.5


def conformed(parts: Parts, ranks: dict[Path, int]) -> tuple[Parts, str]:
    """Make files like the earliest of the lowest rank, and name their dimension of steps.

    They come back in that order, which their names do not change.
    """
    time = next(filter(None, map(_time_of, parts.values())), "time")
    parts = {path: _dated(path, part, time) for path, part in parts.items()}
    timed = _in_one_calendar({path: x for path, x in parts.items() if time in x.dims}, time)

    def precedence(path: Path) -> tuple[object, ...]:
        stated = [str(x.attrs.get("units")) for x in timed[path].values()]
        return ranks[path], timed[path][time].values.min(), stated

    if timed:
        timed = {path: timed[path] for path in sorted(timed, key=precedence)}
        _judge(timed, time, daily=_share_stamps(timed, time).daily)
    parts = timed | {path: x for path, x in parts.items() if path not in timed}
    first = next(iter(parts.values()))
    return {path: _on_the_axes_of(first, x, time) for path, x in parts.items()}, time


def _time_of(part: xr.Dataset) -> str | None:
    """Name a file's dimension of steps, or else the coordinate that dates its only step."""
    dates = [name for name, x in part.coords.items() if not x.ndim and holds_dates(x)]
    return find_time(part) or find_time(part.expand_dims(dates))


def _dated(path: Path, part: xr.Dataset, time: str) -> xr.Dataset:
    """Put a file's steps along `time`, with the dates that its own bounds give them."""
    if (name := _time_of(part)) is None:
        return part
    part = part if name in part.dims else part.expand_dims(name)
    try:
        rows = dated_steps(part[name].copy(data=np.arange(part.sizes[name])), part)[0]
    except ValueError as error:
        raise ValueError(f"in {path}, {error}") from None
    part = part.assign_coords({name: rows[name].variable[rows.values.argsort()]})
    return part if name == time else part.drop_vars(time, errors="ignore").rename({name: time})


def _in_one_calendar(parts: Parts, time: str) -> Parts:
    """Refuse files in different calendars. All get cftime's dates if one does, as after 2262."""
    calendars = {
        (x[time].dt.calendar if holds_dates(x[time]) else "none"): path for path, x in parts.items()
    }
    if len(calendars) > 1 and calendars.keys() != {"standard", "proleptic_gregorian"}:
        told = " and ".join(f"{name!r} in {path}" for name, path in calendars.items())
        raise ValueError(f"the calendar is {told}. Give them one, as with convert_calendar.")
    if "none" in calendars or len({x[time].dtype.kind for x in parts.values()}) < 2:
        return parts
    return {
        path: x.convert_calendar("proleptic_gregorian", time, use_cftime=True)
        for path, x in parts.items()
    }


def _share_stamps(parts: Parts, time: str) -> Timeline:
    """Stamp each day, month or year as the first file to have it does, and return all the steps."""
    steps = [Timeline(x[time]) for x in parts.values()]
    stamps = np.concatenate([x.labels.values for x in steps])
    every = Timeline.of(time, stamps)
    if not every.dated:
        return every
    finest = min(steps, key=lambda x: np.nan_to_num(x.step))  # a lone step has no length
    coarse = Timeline(every.labels, finest) if finest.step > every.step else every
    keys = np.floor(coarse.years) if coarse.annual else coarse.years
    _, firsts, which = np.unique(keys, return_index=True, return_inverse=True)
    by_file = np.split(stamps[firsts[which]], np.cumsum([len(x) for x in steps[:-1]]))
    if len(set(stamps)) > _MOST_STAMPS * len(firsts) or any(len({*x}) < len(x) for x in by_file):
        return every
    for part, labels in zip(parts.values(), by_file, strict=True):
        part[time] = part[time].variable.copy(data=labels)
    return coarse


def _judge(parts: Parts, time: str, *, daily: bool) -> None:
    """Apply each file's own flags and valid range, and convert it to the first units stated.

    A range that all the files share is left to the joined field, which saves a pass.
    """
    fields: dict[Hashable, dict[Path, xr.DataArray]] = defaultdict(dict)
    for path, part in parts.items():
        for name, data in part.items():
            if data.dtype.kind in "iuf" and time in data.dims and not is_bounds(part, name):
                fields[name][path] = data
    judged = {path: part.copy() for path, part in parts.items()}
    for name, arrays in fields.items():
        like = max(arrays.values(), key=lambda x: bool(x.attrs.get("units")))
        rules = {
            str([valid_range(x), *map(x.attrs.get, ("units", *_JUDGING))]) for x in arrays.values()
        }
        spent = _JUDGING if len(rules) > 1 else ()
        for path, data in arrays.items():
            if "flag_meanings" not in data.attrs:
                valid = spent and valid_range(data)
                data = data if data.dtype.kind == "f" else data.astype(float)
                data = without_flagged(data, parts[path])
                data = Field(data, time, None, valid).screened().data if valid else data
                data = units.converted(data, like, f"{name!r} in {path}", daily=daily)
            judged[path][name] = data.variable
            judged[path][name].attrs = {key: x for key, x in like.attrs.items() if key not in spent}
    parts |= judged


def _on_the_axes_of(first: xr.Dataset, part: xr.Dataset, time: str) -> xr.Dataset:
    """Give a file the first file's labels, where only their order or their rounding differs."""
    for dim, index in first.indexes.items():
        labels = part.indexes.get(dim, ())
        if dim == time or len(labels) != len(index) or index.equals(labels):
            continue
        rows = labels.argsort()[index.argsort().argsort()]
        floats = index.dtype.kind == labels.dtype.kind == "f"
        if index.equals(labels[rows]) or (
            floats and np.abs(labels[rows] - index).max() < rounding_of(index.values)
        ):
            part = part.isel({dim: rows}).assign_coords({dim: first[dim].variable})
    return part
