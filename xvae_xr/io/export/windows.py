"""Storms and heatwaves as windows of time that all places share, as in an hours clause."""

import re

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import maximum_filter1d
from scipy.stats import rankdata

from xvae_xr._util import Array
from xvae_xr.domain import Field
from xvae_xr.domain.arguments import Statistic
from xvae_xr.domain.time.timeline import in_days
from xvae_xr.domain.units import is_total


def worst_windows(
    field: Field, years: list[Array], window: str, sign: int, loss: Statistic | None
) -> xr.DataArray:
    """Return the footprints along `event`, each with its member and its first step's `date`.

    `years` has the rows of each year, within which its windows lie.
    """
    steps = field.timeline
    days = pd.to_timedelta(window, errors="coerce") / pd.Timedelta("1D")
    count = round(days / steps.step, 3) if steps.submonthly else 0
    if count not in range(1, min(map(len, years)) + 1):
        raise ValueError(
            f"`window` must be a whole number of steps up to a year, such as '3D'; got {window!r}. "
            "The steps must be finer than months, as those of fit(kind='daily') are."
        )
    length = int(count)
    data = field.arranged(field.member, field.time)
    method = "sum" if is_total(data) else "mean"
    if sign > 0 and re.search("wind|gust", f"{data.name} {field.title}"):
        method = "max"
    rolled = getattr(data.rolling({field.time: length}).construct("<step>"), method)
    footprints = rolled("<step>", skipna=False).shift({field.time: 1 - length})
    severity = loss(footprints) if loss else sign * footprints.mean(field.grid.dims)
    if set(getattr(severity, "dims", ())) != {field.member, field.time}:
        raise ValueError("`loss` must sum over the places, and keep both the members and time")
    severity = severity.transpose(field.member, field.time).values
    dates = steps.labels.values
    usable = in_days(np.roll(dates, 1 - length) - dates) < days  # a window spans no missing step
    starts = np.concatenate([rows[: len(rows) - length + 1] for rows in years])
    usable &= np.isin(range(len(dates)), starts)
    harmless = 0 if loss or (method == "sum" and sign > 0) else -np.inf
    ranks = rankdata(np.nan_to_num(severity), "ordinal", axis=1) * (usable & (severity > harmless))
    members, rows = (xr.Variable("event", x) for x in _apart(ranks, length).nonzero())
    if not rows.size:
        raise ValueError("no window has a loss above zero, so there are no events")
    events = footprints.isel({field.member: members, field.time: rows}).rename({field.time: "date"})
    events["member"] = data[field.member].variable[members]
    return events.assign_attrs(long_name=f"{method} of {field.title} over {window}")


def _apart(ranks: Array, length: int) -> Array:
    """Mark each row's window of highest rank, then the highest that overlaps none, and so on.

    `ranks` is (member, first step), with zero where no window may start.
    """
    chosen = np.zeros(ranks.shape, bool)
    while ranks.any():
        chosen |= (ranks > 0) & (ranks == maximum_filter1d(ranks, 2 * length - 1))
        ranks = ranks * ~maximum_filter1d(chosen, 2 * length - 1)
    return chosen
