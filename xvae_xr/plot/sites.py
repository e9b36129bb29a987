"""Figures of named sites: their map, and one path at each."""

import textwrap

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from xvae_xr._util import Array
from xvae_xr.domain import Field, Sites
from xvae_xr.plot.canvas import Canvas
from xvae_xr.plot.maps import new_map
from xvae_xr.plot.style import PALETTE, SEA, chart, label, plain, years_on_x

_MOST_NAMES, _MOST_PANELS = 24, 12  # that a page has room for; those most at risk are shown


def plot_sites(values: xr.DataArray, domain: Sites, title: str) -> Axes:
    """Draw (site,) values on the outline of the model's own data, which needs no download."""
    xy = Field.of(values).grid.xy
    canvas = Canvas(domain.grid)
    ax = new_map(canvas, None, (6, 6))
    sea = np.where(np.isin(np.arange(domain.grid.size), domain.cells), 0.0, np.nan)
    canvas.draw(ax, sea, cmap=ListedColormap([SEA]))
    x, y, options = canvas.place(ax, xy)
    canvas.zoom(xy)
    canvas.finish(ax)
    chance = values.name == "probability"
    style = {"cmap": "YlOrRd", "edgecolors": "black", "linewidths": 0.7, "zorder": 4, "s": 90}
    style |= {"vmin": 0, "vmax": max(0.01, float(values.max()))} if chance else {}
    dots = ax.scatter(x, y, c=values.values, clip_on=False, **style, **options)
    bar = ax.figure.colorbar(dots, ax=ax, location="bottom", shrink=0.7, label=label(values, 50))
    if chance:
        bar.formatter = PercentFormatter(1)

    # The names stand in a column, in the order of their sites, so that none covers another.
    shown = np.argsort(-values.values, kind="stable")[:_MOST_NAMES]
    shown = shown[np.argsort(y[shown], kind="stable")]
    south, north = canvas.extent[2:]
    heights = _apart((y[shown] - south) / (north - south), min(0.06, 1 / (len(shown) + 1)))
    frame = options.get("transform", "data")
    for k, height in zip(shown, heights, strict=True):
        name = textwrap.shorten(str(values[values.dims[0]].values[k]), 32, placeholder="…")
        line = {"arrowstyle": "-", "color": "0.35", "linewidth": 0.6, "relpos": (0, 0.5)}
        ax.annotate(
            plain(name), (x[k], y[k]), (1.03, height), xycoords=frame, textcoords="axes fraction",
            arrowprops=line, annotation_clip=False, va="center",
        )  # fmt: skip
    ax.set_title(plain(title), fontsize="medium", y=1.0)
    return ax  # type: ignore[no-any-return]


def plot_storyline(path: xr.DataArray, inside: Array, threshold: float) -> Figure:
    """Draw a (step, site) path with a panel for each site, shaded where it is `inside` a spell."""
    steps = Field.of(path).timeline
    shown = np.argsort(-inside.sum(axis=0), kind="stable")[:_MOST_PANELS]
    columns = min(2, len(shown))
    rows = -(-len(shown) // columns)
    figure = plt.figure(figsize=(6.4, 1.2 + 1.15 * max(rows, 2)), layout="constrained")
    axes = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    for ax, k in zip(map(chart, axes), shown, strict=False):
        values = path.values[:, k]
        ax.plot(steps.years, values, color=PALETTE[0], marker="." if len(steps) < 25 else None)
        ax.axhline(threshold, color="black", linewidth=0.8, linestyle=":")
        ax.fill_between(steps.years, threshold, values, inside[:, k], color=PALETTE[1], alpha=0.5)
        ax.set_title(plain(path[path.dims[1]].values[k]), fontsize="medium", loc="left")
        years_on_x(ax, dated=steps.dated, most=4)
        ax.set_xlabel("")
    for ax in axes[len(shown) :]:
        ax.set_visible(False)
        axes[len(shown) - columns].tick_params(labelbottom=True)
    figure.supylabel(label(path, 24 + 8 * rows), fontsize="medium")
    return figure


def _apart(wanted: Array, gap: float) -> Array:
    """Move rising heights as little as will leave a `gap` between them, within 0 and 1."""
    from scipy.optimize import isotonic_regression

    room = gap * np.arange(len(wanted))
    return np.asarray(
        isotonic_regression(wanted - room).x.clip(gap / 2, 1 - gap / 2 - room[-1]) + room
    )
