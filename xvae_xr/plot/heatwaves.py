"""A series with its climatology, its threshold and its events shaded by category."""

from typing import Any

import dask
import numpy as np
from matplotlib.axes import Axes

from xvae_xr.domain.names import back
from xvae_xr.domain.time.selection import select
from xvae_xr.heatwaves.detection import CATEGORIES
from xvae_xr.heatwaves.events import Events
from xvae_xr.plot.colours import category_colours
from xvae_xr.plot.style import GUIDE, PALETTE, THIN, chart, label, legend_above, years_on_x


def plot_heatwaves(events: Events, time: Any, ax: Axes | None) -> Axes:
    """Draw one daily series with its events shaded. See `XvaeAccessor.plot_heatwaves`."""
    daily = events.daily
    rule = events.rule
    if daily.values.size > len(daily.days):
        along = ", ".join(repr(back(dim)) for dim in daily.dims)
        raise ValueError(f"this draws one series; select along {along} first")
    rows = select(daily.days, time)
    rows = np.arange(rows.min(), rows.max() + 1)
    values, *normal = (
        x.ravel() for x in dask.compute(daily.values, events.seasonal, events.threshold)
    )
    padded = np.pad(values, rule.margin, constant_values=np.nan)
    judged = rule.judge(0, padded, *normal)
    if not len(judged.cells):
        raise ValueError("there is nothing to draw: every value is NaN")
    years = daily.days.years[rows]
    values = values[rows]
    seasonal, threshold = (by_day[rule.day_of_year[rows]] for by_day in normal)
    ax = chart(ax, 9)
    ax.plot(years, values, zorder=4, label="daily", **GUIDE)
    ax.plot(years, seasonal, color="0.55", label="climatology")
    ax.plot(years, threshold, color=PALETTE[2], label="threshold")
    # The categories begin at one to four times the threshold's distance from the climatology.
    levels = threshold + np.outer(range(4), threshold - seasonal)
    reached = judged.event[1 + rows, 0] & (rule.sign * (values - levels) > 0)
    categories = np.flatnonzero(reached.any(axis=1))
    for k in categories[categories > 0]:
        ax.plot(years, levels[k], ":", color=PALETTE[2], linewidth=THIN, label="its multiples")
    for k in categories:
        ax.fill_between(
            years,
            levels[k],
            values,
            reached[k],
            interpolate=True,
            color=category_colours(cold=rule.cold)[k],
            linewidth=0,
            label=CATEGORIES[1 + k],
        )
    ax.set_ylabel(label(daily.field.data, 36))
    ax.margins(x=0)
    years_on_x(ax, dated=True)
    legend_above(ax)
    return ax
