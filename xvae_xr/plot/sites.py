"""Figures of named sites: their map, and one path at each."""

import textwrap
from string import ascii_uppercase

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from xvae_xr._util import Array
from xvae_xr.domain import Field, Sites
from xvae_xr.plot.canvas import Canvas
from xvae_xr.plot.maps import new_map
from xvae_xr.plot.style import (
    GUIDE,
    PALETTE,
    chart,
    label,
    new_figure,
    plain,
    set_title,
    years_on_x,
)

# A page has room for so many sites, and shows those most at risk.
_MOST_PANELS = 12
_SIDES = np.exp(2j * np.pi * np.arange(8) / 8)  # of a dot, as complex directions
_REACH = 0.04  # from a dot to its letter, as a share of the map


def plot_sites(values: xr.DataArray, domain: Sites, title: str) -> Axes:
    """Draw (site,) values as dots on the model's `domain`, with a key to the highest."""
    xy = Field.of(values).grid.xy
    canvas = Canvas(domain.grid)
    ax = new_map(canvas, None, (6, 6))
    canvas.draw_sea(ax, domain.cells)
    x, y, options = canvas.place(ax, xy)
    canvas.zoom(xy)
    canvas.finish(ax)
    dots = ax.scatter(
        x, y, 90, values, cmap="YlOrRd", edgecolors="black", zorder=4, clip_on=False, **options
    )
    bar = {}
    if values.name == "probability":
        dots.set_clim(0, max(0.01, float(values.max())))
        bar["format"] = PercentFormatter(1)
    ax.figure.colorbar(dots, ax=ax, location="bottom", label=label(values, 50), **bar)

    # Each letter stands on the side of its dot that is farthest from other dots and letters.
    west, east, south, north = canvas.extent
    spots = (x / (east - west) + 1j * canvas.aspect * y / (north - south)) / max(1, canvas.aspect)
    key = []
    for letter, k in zip(ascii_uppercase, np.argsort(-values.values, kind="stable"), strict=False):
        beside = spots[k] + _REACH * _SIDES
        room = np.abs(beside[:, None] - np.delete(spots, k)).min(axis=1, initial=2 * _REACH)
        side = np.argmax(room - _REACH * np.abs(beside - spots.mean()))  # inwards, if all are free
        spots = np.append(spots, beside[side])
        ax.annotate(
            letter,
            (x[k], y[k]),
            (12 * _SIDES[side].real, 12 * _SIDES[side].imag),
            xycoords=options.get("transform", "data"),
            textcoords="offset points",
            annotation_clip=False,
            ha="center",
            va="center",
            zorder=5,
        )
        name = textwrap.shorten(str(values[values.dims[0]].values[k]), 32, placeholder="…")
        key.append(f"{letter}  {plain(name)}")
    ax.text(1.04, 0.5, "\n".join(key), transform=ax.transAxes, va="center", linespacing=1.3)
    set_title(ax, plain(title))
    return ax


def plot_storyline(path: xr.DataArray, inside: Array, threshold: float) -> Figure:
    """Draw a (step, site) path with a panel for each site, shaded where it is `inside` a spell."""
    steps = Field.of(path).timeline
    shown = np.argsort(-inside.sum(axis=0), kind="stable")[:_MOST_PANELS]
    columns = min(2, len(shown))
    rows = -(-len(shown) // columns)
    figure = new_figure(6.4, 1.2 * (1 + max(rows, 2)))
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for ax, k in zip(map(chart, axes), shown, strict=False):
        values = path.values[:, k]
        ax.plot(steps.years, values, color=PALETTE[0], marker="." if len(steps) < 25 else None)
        ax.axhline(threshold, linestyle=":", **GUIDE)
        ax.fill_between(steps.years, threshold, values, inside[:, k], color=PALETTE[1], alpha=0.5)
        set_title(ax, plain(path[path.dims[1]].values[k]), loc="left")
        years_on_x(ax, dated=steps.dated, most=4)
        ax.set_xlabel("")
    for ax in axes[len(shown) :]:
        ax.set_visible(False)
        axes[len(shown) - columns].tick_params(labelbottom=True)
    figure.supylabel(label(path, 24 + 8 * rows), fontsize="medium")
    return figure
