"""Figures of the dynamics: the leading patterns, and the skill of outlooks."""

import calendar

import numpy as np
import xarray as xr
from cartopy.crs import Projection
from matplotlib.figure import Figure

from xvae_xr.domain import Field
from xvae_xr.plot.canvas import Canvas
from xvae_xr.plot.maps import BAR_PAD, plot_map
from xvae_xr.plot.style import DASHES, GUIDE, PALETTE, chart, holding, label, legend, new_figure


def plot_patterns(dynamics: xr.Dataset, projection: Projection | None) -> Figure:
    """Map the leading patterns above their autocorrelations. See `ModelPlots.dynamics`."""
    dynamics = dynamics.head(pattern=len(DASHES))
    count = dynamics.sizes["pattern"]
    patterns = [dynamics.isel(pattern=k) for k in range(count)]
    field = Field.of(dynamics.loading[0])
    if mapped := field.has_map:
        canvas = Canvas(field.grid)
        columns = 1 if canvas.aspect < 0.25 else 2 if canvas.aspect < 0.8 else count
        rows = -(-count // columns)
        height = rows * (min(8 / columns * canvas.aspect, 4) + 1)  # an inch for titles and labels
        figure = new_figure(10, height + 3)
        top, bottom = figure.subfigures(2, height_ratios=[height, 3], squeeze=False).flat
        options = canvas.subplot_options(projection)
        limit = float(abs(dynamics.loading).max())
        for number, pattern in enumerate(patterns, 1):
            artist = plot_map(
                Field.of(pattern.loading),
                ax=top.add_subplot(rows, columns, number, **options),
                title=_describe(pattern, "\n" if columns > 2 else ", "),
                add_colorbar=False,
                cmap="RdBu_r",
                vmin=-limit,
                vmax=limit,
            )
        top.colorbar(artist, ax=top.axes, label=label(dynamics.loading, 24), pad=BAR_PAD)
    else:
        figure = bottom = new_figure(6, 4)
    ax = chart(bottom.add_subplot())
    ax.axhline(0, **GUIDE)
    lag = dynamics.lag
    for k, pattern in enumerate(patterns):
        name = f"pattern {k + 1}" if mapped else _describe(pattern, ", ").replace("\n", ", ")
        ax.plot(lag, pattern.autocorrelation, DASHES[k], color=PALETTE[k], label=name)
    ax.set(xlabel=label(lag), ylabel=label(dynamics.autocorrelation), xlim=(0, lag[-1]))
    legend(ax, loc="upper right", ncols=count if mapped else 1)
    return figure


def plot_outlook_skill(result: xr.Dataset | xr.DataArray) -> Figure:
    """Draw anomaly correlations by lead and month. See `XvaeAccessor.plot_outlook_skill`."""
    skill = holding(result, "outlook_correlation", "hindcast").outlook_correlation
    figure = new_figure(12, 4)
    left, *panels = figure.subplots(1, 3, sharex=True)
    leads = skill.lead.values.astype(str)
    months = [calendar.month_abbr[month] for month in skill.start_month.values]
    for forecast, ax, colour, line in zip(
        skill, panels, (PALETTE[2], "black"), ("o-", "s--"), strict=True
    ):
        name = str(forecast.forecast.item())
        left.plot(leads, forecast.mean("start_month"), line, color=colour, markersize=4, label=name)
        mesh = ax.pcolormesh(leads, months, forecast.T, cmap="RdBu_r", vmin=-1, vmax=1)
        ax.set(title=name.capitalize(), xlabel=label(skill.lead))
        ax.invert_yaxis()
    chart(left).set(
        xlabel=label(skill.lead), ylabel=label(skill), title="Mean over the starting months"
    )
    left.set_ylim(min(0, left.get_ylim()[0]), 1)
    panels[0].set_ylabel("Month of the last observation")
    legend(left, loc="upper right")
    figure.colorbar(mesh, ax=panels, label=label(skill), pad=BAR_PAD)
    return figure


def _describe(pattern: xr.Dataset, separator: str) -> str:
    """Write a pattern's share of the variance, its time scale, and after `separator` any period."""
    text = f"{int(pattern.pattern)}: {float(pattern.variance_share):.0%} of the variance\n"
    text += f"fades in {_duration(pattern.time_scale)}"
    if np.isfinite(pattern.period):
        text += f"{separator}period {_duration(pattern.period)}"
    return text


def _duration(length: xr.DataArray) -> str:
    """Write a length of time in its days or months, or in years if it is two or more."""
    value = float(length)
    unit = length.units
    if value >= 2 * (year := 12 if unit == "month" else 365.25):
        value /= year
        unit = "year"
    return f"{value:.{int(round(value, 1) < 10)}f} {unit}s"
