"""Clocks that are put back, and offsets from UTC that change."""

import numpy as np
import pandas as pd

from xvae_xr._util import Array, warn
from xvae_xr.tables.columns.stamps import offset_of
from xvae_xr.tables.roles.times import Times

_HOUR = np.timedelta64(1, "h")
_SECOND = np.timedelta64(1, "s")
_MONTHS, _HOURS = (2, 3, 4, 9, 10, 11), (23, 0, 1, 2, 3)  # in which any country puts clocks back


def steadied(times: Times, series: Array, rows: Array) -> Times:
    """Keep local time, but on one clock for each series, with a second more for a repeated hour."""
    stamps = times.stamps
    if times.zones is not None and len(times.zones.categories) > 1:
        stamps = stamps + _to_one_offset(times.zones, series, rows)
    keys = pd.DataFrame({"time": stamps, "series": series})
    again = repeated(stamps, series)
    if not again.any():
        return times._replace(stamps=stamps)
    if times.zones is not None and len(times.zones.categories) > 1:
        again = again & ~keys.assign(zone=times.zones.codes).duplicated().to_numpy()
    elif (again := _put_back(keys, again)).any():
        warn(
            f"row {rows[again.argmax()]} repeats the time {times.text(int(again.argmax()))}, as "
            "when clocks go back. Both readings are kept, and the later has a second more."
        )
    return times._replace(stamps=stamps + again * _SECOND)


def repeated(stamps: Array, series: Array) -> Array:
    """Mark the rows whose series has had their time before. A table in order needs no search."""
    keys = np.diff(series), np.diff(stamps).astype(int)
    if any(((a > 0) | (a == 0) & (b > 0)).all() for a, b in (keys, keys[::-1])):
        return np.zeros(len(stamps), bool)
    return np.asarray(pd.DataFrame({"time": stamps, "series": series}).duplicated())


def _to_one_offset(zones: pd.Categorical, series: Array, rows: Array) -> Array:
    """Where an offset changes by more than summer time does, give the shifts to the usual one."""
    offsets = pd.Series(np.array([offset_of(x) for x in zones.categories])[zones.codes])
    groups = offsets.groupby(series)
    changed = (groups.transform("max") - groups.transform("min") > 1).to_numpy()
    usual = groups.transform("quantile", 0.5, interpolation="lower")
    hours = np.where(changed, (usual - offsets).fillna(0), 0)
    if hours.any():
        first = int(np.argmax(hours != 0))
        warn(
            f"row {rows[first]} has the offset {zones[first]!r}, and most others at its site "
            f"{usual[first]:+g} hours. All of them are put on that clock."
        )
    return np.asarray((3600 * hours).astype("m8[s]"))


def _put_back(keys: pd.DataFrame, again: Array) -> Array:
    """Mark the repeats that fill no more than one hour of a night in spring or autumn."""
    own = keys[again]
    seasons = own.time.groupby([own.series, own.time.dt.year, own.time.dt.month > 6])
    first = seasons.transform("min")
    last = seasons.transform("max")
    hourly = pd.MultiIndex.from_arrays([first - _HOUR, own.series]).isin(
        pd.MultiIndex.from_frame(keys[keys.time.isin(first - _HOUR)])
    )
    found = np.zeros(len(keys), bool)
    found[again] = (
        (last - first <= _HOUR) & hourly & ~own.duplicated(keep=False)
        & first.dt.month.isin(_MONTHS) & first.dt.hour.isin(_HOURS)
    )  # fmt: skip
    return found
