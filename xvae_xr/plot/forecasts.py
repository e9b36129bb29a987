"""Figures of paths and hindcasts."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter, NullFormatter

from xvae_xr._util import Array
from xvae_xr.domain import Field, Timeline
from xvae_xr.plot.style import (
    PALETTE,
    SOURCE_COLOURS,
    chart,
    label,
    legend,
    legend_above,
    years_on_x,
)

_FANS = {0.95: 0.14, 0.8: 0.26, 0.5: 0.42}  # share of members: depth of colour
_METHOD_COLOURS = {"projected": PALETTE[2], "simulated": SOURCE_COLOURS["simulated"]}
PLAIN = FuncFormatter(lambda value, _: f"{value:,.10g}")


def plot_fan(field: Field, observed: xr.DataArray | None, members: int, ax: Axes | None) -> Axes:
    """See `XvaeAccessor.plot_fan`."""
    if field.member is None:
        raise ValueError("a fan chart needs a `member` dimension, as `project` gives")
    x, values = _series(field)
    ax = chart(ax)
    entries: dict[str, Any] = {}
    for share, depth in _FANS.items():
        low, high = np.quantile(values, [(1 - share) / 2, (1 + share) / 2], axis=0)
        tint = 1 - depth * (1 - np.array(to_rgb(PALETTE[0])))
        entries[f"{share:.0%}"] = ax.fill_between(x, low, high, color=tuple(tint), linewidth=0)
    entries["median"] = ax.plot(x, np.median(values, axis=0), color=PALETTE[0], linewidth=1.6)[0]
    for path in values[:members]:
        entries["one path"] = ax.plot(x, path, color=PALETTE[1], linewidth=0.7)[0]
    if observed is not None:
        when, seen = _series(Field.of(observed))
        entries["observed"] = ax.plot(when, seen[0], "k.-", linewidth=0.9, markersize=3)[0]
    ax.set_ylabel(label(field.data, 36))
    years_on_x(ax, dated=field.timeline.dated)
    legend_above(ax, entries)
    return ax


def plot_hindcast(result: xr.Dataset | xr.DataArray) -> Figure:
    """See `XvaeAccessor.plot_hindcast`."""
    result = holding(result, "rank_histogram", "hindcast")
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    left, right = map(chart, axes)
    edges = np.linspace(0, 1, result.sizes["rank"] + 1)
    entries: dict[str, Any] = {
        "honest": left.axhline(100 / result.sizes["rank"], color="black", linewidth=0.8)
    }
    stated = 100 * result.probability.values
    right.plot(stated, stated, color="black", linewidth=0.8)
    for (method, colour), line in zip(_METHOD_COLOURS.items(), ("-", "--"), strict=True):
        own = result.sel(source=method)
        style: dict[str, Any] = {"color": colour, "linestyle": line, "linewidth": 1.6}
        entries[method] = left.stairs(100 * own.rank_histogram, edges, baseline=None, **style)
        right.plot(
            stated,
            100 * own.reliability.where(own.reliability > 0),
            marker="o",
            markersize=4,
            **style,
        )
    left.set(
        xlabel="Share of members below the observation",
        ylabel="Observations [%]",
        ylim=(0, None),
        title="Rank histogram",
    )
    right.set(
        xlabel="Stated chance of passing a level [%]",
        ylabel="How often it was passed [%]",
        title="Reliability",
    )
    right.set(xscale="log", yscale="log")
    for side in (right.xaxis, right.yaxis):
        side.set_ticks(stated)
        side.set(major_formatter=PLAIN, minor_formatter=NullFormatter())
    legend(left, entries, loc="lower center", ncols=3)
    return figure


def holding(result: xr.Dataset | xr.DataArray, name: str, method: str) -> xr.Dataset:
    """Refuse what is not the result of this `method`, which has a variable of this `name`."""
    if not isinstance(result, xr.Dataset) or name not in result:
        raise ValueError(f"this figure draws the Dataset that `{method}` returns")
    return result


def _series(field: Field) -> tuple[Array, Array]:
    """Decimal years, and (member, step) values."""
    timeline: Timeline = field.timeline
    lead = [dim for dim in (field.member, timeline.name) if dim]
    if extra := [dim for dim, size in field.data.sizes.items() if size > 1 and dim not in lead]:
        raise ValueError(f"a fan chart draws one series; select or average along {extra} first")
    years = np.floor(timeline.years) if timeline.annual else timeline.years
    return years, field.data.transpose(*lead, ...).values.reshape(-1, len(timeline))
