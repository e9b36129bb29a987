"""A series with its climatology, its threshold and its events shaded by category."""

from typing import Any

import dask
import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from xvae_xr.domain.names import back
from xvae_xr.domain.time.selection import select
from xvae_xr.heatwaves.detection import CATEGORIES
from xvae_xr.heatwaves.events import Events
from xvae_xr.plot.colours import class_colours
from xvae_xr.plot.style import PALETTE, chart, label, legend_above, years_on_x


def plot_heatwaves(events: Events, time: Any, ax: Axes | None) -> Axes:
    """See `XvaeAccessor.plot_heatwaves`."""
    daily = events.daily
    rule = events.rule
    if daily.values.size > len(daily.days):
        along = ", ".join(repr(back(dim)) for dim in daily.dims)
        raise ValueError(f"this draws one series; select along {along} first")
    rows = select(daily.days, time)
    rows = np.arange(rows.min(), rows.max() + 1)
    whole = slice(0, len(daily.days))
    values, *normal = dask.compute(daily.values, events.seasonal, events.threshold)
    padded = np.pad(values.ravel(), rule.margin, constant_values=np.nan).reshape(
        -1, *values.shape[1:]
    )
    judged = rule.judge(whole, padded, *normal)
    if not len(judged.cells):
        raise ValueError("there is nothing to draw: every value is NaN")
    x = daily.days.years[rows]
    values = values.ravel()[rows]
    seasonal, threshold = (own.ravel()[rule.day[rows]] for own in normal)
    event = judged.event[rows, 0]
    ax = chart(plt.subplots(figsize=(9, 4), layout="constrained")[1] if ax is None else ax)
    entries: dict[str, Any] = {
        "daily": ax.plot(x, values, color="black", linewidth=0.9, zorder=4)[0],
        "climatology": ax.plot(x, seasonal, color="0.55", linewidth=1.2)[0],
        "threshold": ax.plot(x, threshold, color=PALETTE[2], linewidth=1.2)[0],
    }
    colours = class_colours(" ".join(CATEGORIES), cold=rule.cold)
    for step, (name, colour) in enumerate(zip(CATEGORIES[1:], colours[1:], strict=True)):
        level = threshold + step * (threshold - seasonal)
        reached = event & (rule.sign * (values - level) > 0)
        if reached.any():
            ax.fill_between(
                x, level, values, where=reached, interpolate=True, color=colour, linewidth=0
            )
            entries[name] = Patch(color=colour)
            if step:
                steps = ax.plot(x, level, color=PALETTE[2], linewidth=0.6, linestyle=":")
                entries["its multiples"] = steps[0]
    entries = dict(sorted(entries.items(), key=lambda entry: isinstance(entry[1], Patch)))
    ax.set_ylabel(label(daily.field.data, 36))
    ax.margins(x=0)
    years_on_x(ax, dated=True)
    legend_above(ax, entries)
    return ax
