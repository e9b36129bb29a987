"""Figures of paths and hindcasts."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from xvae_xr._util import Array
from xvae_xr.domain import Field
from xvae_xr.plot.style import (
    DASHES,
    GUIDE,
    PALETTE,
    THIN,
    chart,
    holding,
    label,
    legend,
    legend_above,
    new_figure,
    plain_ticks,
    years_of,
    years_on_x,
)

_FANS = {95: "#dbebf4", 80: "#bddaeb", 50: "#94c4df"}  # central percentages, in tints of the blue
_METHOD_COLOURS = {"projected": PALETTE[2], "simulated": PALETTE[0], "GEV": "0.4"}


def plot_fan(field: Field, observed: xr.DataArray | None, members: int, ax: Axes | None) -> Axes:
    """Draw the quantiles of an ensemble of one series. See `XvaeAccessor.plot_fan`."""
    if field.member is None:
        raise ValueError("a fan chart needs a `member` dimension, as `project` gives")
    years, paths = _series(field)
    ax = chart(ax)
    for percent, tint in _FANS.items():
        low, high = np.percentile(paths, [50 - percent / 2, 50 + percent / 2], axis=0)
        ax.fill_between(years, low, high, color=tint, linewidth=0, label=f"{percent}%")
    ax.plot(years, np.median(paths, axis=0), color=PALETTE[0], label="median")
    for path in paths[:members]:
        ax.plot(years, path, color=PALETTE[1], linewidth=THIN, label="one path")
    if observed is not None:
        years, values = _series(Field.of(observed))
        ax.plot(years, values[0], ".-", markersize=3, label="observed", **GUIDE)
    ax.set_ylabel(label(field.data, 36))
    years_on_x(ax, dated=field.timeline.dated)
    legend_above(ax)
    return ax


def plot_hindcast(result: xr.Dataset | xr.DataArray) -> Figure:
    """Draw a rank histogram and a reliability diagram. See `XvaeAccessor.plot_hindcast`."""
    hindcast = holding(result, "rank_histogram", "hindcast")
    figure = new_figure(10, 4)
    left, right = map(chart, figure.subplots(1, 2))
    bins = hindcast.sizes["rank"]
    edges = np.linspace(0, 1, bins + 1)
    left.axhline(100 / bins, label="honest", **GUIDE)
    stated = 100 * hindcast.probability.values
    right.loglog(stated, stated, **GUIDE)
    for (method, colour), dashes in zip(_METHOD_COLOURS.items(), DASHES, strict=False):
        skill = hindcast.sel(source=method)
        style: dict[str, Any] = {"color": colour, "linestyle": dashes, "linewidth": 1.5}
        left.stairs(100 * skill.rank_histogram, edges, baseline=None, label=method, **style)
        right.plot(
            stated, 100 * skill.reliability.where(skill.reliability > 0), marker=".", **style
        )
    left.set(
        xlabel="Share of members below the observation",
        ylabel="Observations [%]",
        ylim=(0, 1.15 * left.get_ylim()[1]),
        title="Rank histogram",
    )
    right.set(
        xlabel="Stated chance of passing a level [%]",
        ylabel="How often it was passed [%]",
        title="Reliability",
    )
    for side in (right.xaxis, right.yaxis):
        side.set_ticks(stated)
        plain_ticks(side)
    legend(left, loc="upper center", ncols=4)
    return figure


def _series(field: Field) -> tuple[Array, Array]:
    """Return the decimal years and the (member, step) values of a field at one place."""
    timeline = field.timeline
    leading = [dim for dim in (field.member, timeline.name) if dim]
    if extra := [dim for dim, size in field.data.sizes.items() if size > 1 and dim not in leading]:
        raise ValueError(f"a fan chart draws one series; select or average along {extra} first")
    return years_of(timeline), field.data.transpose(*leading, ...).values.reshape(-1, len(timeline))
