"""Clocks that are put back, and offsets from UTC that change."""

import numpy as np
import pandas as pd

from xvae_xr._util import Array, warn
from xvae_xr.domain.time.dates import Dates
from xvae_xr.tables.columns.stamps import offset_of

_HOUR = np.timedelta64(1, "h")
# The months and hours in which any country puts its clocks back.
_MONTHS = (2, 3, 4, 9, 10, 11)
_HOURS = (23, 0, 1, 2, 3)


def on_steady_clocks(
    dates: Dates, zones: pd.Categorical | None, series: Array, rows: Array
) -> Dates:
    """Put each series on one local clock, and add a second to an hour that comes twice."""
    if zones is not None and len(zones.categories) > 1:
        dates = dates.shifted(_shifts_to_usual_offset(zones, series, rows))
        same_zone = repeated(dates.stamps, series * len(zones.categories) + zones.codes)
        again = repeated(dates.stamps, series) & ~same_zone
    elif (again := _clock_put_back(dates.stamps, series)).any():
        warn(
            f"row {rows[again.argmax()]} repeats the time {dates.text(int(again.argmax()))}, as "
            "when clocks go back. Both readings are kept, and the later has a second more."
        )
    return dates.shifted(again.astype("m8[s]")) if again.any() else dates


def repeated(stamps: Array, series: Array) -> Array:
    """Mark the rows whose time has come before in the same series."""
    steps = np.diff(series), np.diff(stamps).astype(int)
    for major, minor in (steps, steps[::-1]):
        if ((major > 0) | (major == 0) & (minor > 0)).all():  # a sorted table needs no search
            return np.zeros(len(stamps), bool)
    return pd.DataFrame({"time": stamps, "series": series}).duplicated().to_numpy()


def _shifts_to_usual_offset(zones: pd.Categorical, series: Array, rows: Array) -> Array:
    """Return each row's shift to its series' median offset, if that changes by over an hour."""
    offsets = pd.Series(np.array([offset_of(zone) for zone in zones.categories])[zones.codes])
    groups = offsets.groupby(series)
    changed = groups.transform("max") - groups.transform("min") > 1
    usual = groups.transform("quantile", 0.5, interpolation="lower")
    hours = np.where(changed, (usual - offsets).fillna(0), 0)
    if hours.any():
        first = np.argmax(hours != 0)
        warn(
            f"row {rows[first]} has the offset {zones[first]!r}, and most others at its site "
            f"{usual[first]:+g} hours. All of them are put on that clock."
        )
    return (3600 * hours).astype("m8[s]")


def _clock_put_back(stamps: Array, series: Array) -> Array:
    """Mark the repeated times that fill no more than one hour of a night in spring or autumn."""
    again = repeated(stamps, series)
    if not again.any():
        return again
    keys = pd.DataFrame({"time": stamps, "series": series})
    repeats = keys[again]
    seasons = repeats.time.groupby(
        [repeats.series, repeats.time.dt.year, repeats.time.dt.month > 6]
    )
    first = seasons.transform("min")
    has_hour_before = pd.MultiIndex.from_arrays([first - _HOUR, repeats.series]).isin(
        pd.MultiIndex.from_frame(keys[keys.time.isin(first - _HOUR)])
    )
    one_hour_once = (seasons.transform("max") - first <= _HOUR) & ~repeats.duplicated(keep=False)
    in_season = first.dt.month.isin(_MONTHS) & first.dt.hour.isin(_HOURS)
    put_back = again.copy()
    put_back[again] = one_hour_once & has_hour_before & in_season
    return put_back
