"""Figures of the dynamics: the leading patterns, and the skill of outlooks."""

import calendar
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from cartopy.crs import Projection
from matplotlib.figure import Figure

from xvae_xr.domain import Field
from xvae_xr.plot.canvas import Canvas
from xvae_xr.plot.forecasts import holding
from xvae_xr.plot.maps import plot_map
from xvae_xr.plot.style import PALETTE, chart, label, legend

_LINES = ("-", "--", "-.", ":")


def plot_patterns(found: xr.Dataset, projection: Projection | None) -> Figure:
    """See `ModelPlots.dynamics`."""
    found, field = found.isel(pattern=slice(len(_LINES))), Field.of(found.loading[0])
    count = found.sizes["pattern"]
    mapped = field.has_grid and field.grid.size > 1
    if not mapped:
        figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
    else:
        canvas = Canvas(field.grid)
        columns = 1 if canvas.aspect < 0.25 else 2 if canvas.aspect < 0.8 else count
        rows = -(-count // columns)
        width = 10
        height = rows * (min(0.85 * width / columns * canvas.aspect, 4) + 0.65) + 0.3
        figure = plt.figure(figsize=(width, height + 3), layout="constrained")
        top, bottom = figure.subfigures(2, 1, height_ratios=[height, 3], squeeze=False)[:, 0]
        maps = top.subplots(
            rows, columns, squeeze=False, subplot_kw=canvas.subplot_options(projection)
        )
        size = float(abs(found.loading).max())
        for number, own in enumerate(maps.flat):
            own.set_visible(number < count)
            if number < count:
                one = found.isel(pattern=number)
                style: dict[str, Any] = {"cmap": "RdBu_r", "vmin": -size, "vmax": size}
                artist = plot_map(
                    Field.of(one.loading), ax=own, title=_title(one), add_colorbar=False, **style
                )
        top.colorbar(artist, ax=maps, label=label(found.loading, 24), shrink=0.8, pad=0.02)
        ax = bottom.subplots()
    ax = chart(ax)
    entries = {}
    ax.axhline(0, color="black", linewidth=0.8)
    for number, (colour, line) in enumerate(zip(PALETTE, _LINES[:count], strict=False)):
        one = found.isel(pattern=number)
        name = f"pattern {number + 1}" if mapped else _title(one).replace("\n", ", ")
        entries[name] = ax.plot(one.lag, one.autocorrelation, line, color=colour)[0]
    ax.set(xlabel=label(found.lag), ylabel=label(found.autocorrelation), xlim=(0, found.lag[-1]))
    legend(ax, entries, loc="upper right", ncols=count if mapped else 1)
    return figure


def plot_outlook_skill(result: xr.Dataset | xr.DataArray) -> Figure:
    """See `XvaeAccessor.plot_outlook_skill`."""
    skill = holding(result, "outlook_correlation", "hindcast").outlook_correlation
    figure, axes = plt.subplots(1, 3, figsize=(12, 4), layout="constrained")
    leads = np.arange(skill.sizes["lead"])
    months = np.arange(skill.sizes["start_month"])
    left = chart(axes[0])
    entries = {}
    for own, ax, style in zip(skill, axes[1:], ((PALETTE[2], "o-"), ("black", "s--")), strict=True):
        name = str(own.forecast.item())
        mean = own.mean("start_month")
        entries[name] = left.plot(leads, mean, style[1], color=style[0], markersize=4)[0]
        mesh = ax.pcolormesh(
            leads, months, own.T, shading="nearest", cmap="RdBu_r", vmin=-1, vmax=1
        )
        ax.set_yticks(months, [calendar.month_abbr[x] for x in skill.start_month.values])
        ax.set(title=name.capitalize(), ylim=(len(months) - 0.5, -0.5))
    for ax in axes:
        ax.set_xticks(leads, skill.lead.values)
        ax.set_xlabel(label(skill.lead))
    lowest = min(0, float(skill.mean("start_month").min()) - 0.05)
    left.set(ylabel=label(skill), ylim=(lowest, 1), title="Mean over the starting months")
    axes[1].set_ylabel("Month of the last observation")
    legend(left, entries, loc="upper right")
    figure.colorbar(mesh, ax=axes[1:], label=label(skill), pad=0.02)
    return figure


def _title(one: xr.Dataset) -> str:
    text = f"{int(one.pattern)}: {float(one.variance_share):.0%} of the variance\n"
    text += f"fades in {_duration(one.time_scale)}"
    return text + (f", period {_duration(one.period)}" if np.isfinite(one.period) else "")


def _duration(length: xr.DataArray) -> str:
    value = float(length)
    unit = length.units
    if value >= 2 * (year := 12 if unit == "month" else 365.25):
        value = value / year
        unit = "year"
    return f"{value:.{int(value < 9.95)}f} {unit}s"
