"""Maps of any labelled field, alone or in facets."""

import re
from typing import Any, TypeAlias

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.collections import Collection
from xarray.plot import FacetGrid

from xvae_xr.domain import Field
from xvae_xr.domain.time.timeline import SHOWN
from xvae_xr.plot.canvas import Canvas
from xvae_xr.plot.colours import colours
from xvae_xr.plot.style import label, plain, set_title, value_text

Drawn: TypeAlias = Collection | FacetGrid  # one map's artist, or the panels of several
BAR_PAD = 0.02  # between panels and the colour bar that they share, as a share of their width
_SHORT_BAR = 0.6  # the length of a colour bar below a map, as a share of the map's width
_MOST_PANELS = 36
_YEARLY = re.compile(r"\b(annual|yearly|summer|winter) (max|min|mean)", re.IGNORECASE)
_TITLE_COORDS = ("u", "return_period", "threshold", "source", "term")


def plot_map(
    field: Field,
    *,
    ax: Any = None,
    projection: Any = None,
    col: str | None = None,
    row: str | None = None,
    col_wrap: int | None = None,
    censor: float | None = None,
    title: str | None = None,
    figsize: tuple[float, float] | None = None,
    add_colorbar: bool = True,
    cbar_kwargs: dict[str, Any] | None = None,
    **style: Any,
) -> Any:
    """Draw one map, or a panel for each of the field's maps. See `XvaeAccessor.plot_map`."""
    canvas = Canvas(field.grid)
    data = field.data
    if field.time in data.coords and len(field.timeline) > 1:
        if SHOWN not in data[field.time].encoding:  # or a selection's spacing would mislead
            data = data.assign_coords({field.time: field.timeline.shown().variable})
    elif "time" in data.coords and _YEARLY.search(
        f"{field.title} {data.attrs.get('cell_methods')}"
    ):
        data = data.assign_coords(time=data.time.variable.copy())
        data["time"].encoding[SHOWN] = "year"
    data = data.squeeze(
        [d for d, n in data.sizes.items() if n == 1 and d not in (*field.grid.dims, col, row)]
    )
    col, row = _facets(data, field.grid.dims, col, row)
    if ax is not None and (col or row):
        raise ValueError(f"`ax` holds one map, but the field runs along {col or row!r}; select one")
    data = data.transpose(..., *field.grid.dims).compute()
    style, bar = colours(data, censor, style)
    flat = canvas.flat
    bar["label"] = label(data, 70 if flat else 40)
    bar["orientation"] = "horizontal" if flat else "vertical"
    bar |= cbar_kwargs or {}

    def panel(axes: Any, part: xr.DataArray, heading: str, **sides: bool) -> Any:
        artist = canvas.draw(axes, part.values.ravel(), **style)
        canvas.finish(axes, **sides)
        if "reference_x" in data.attrs:
            x, y, options = canvas.place(axes, np.array([[data.reference_x, data.reference_y]]))
            axes.plot(x, y, "rX", markeredgecolor="white", markersize=10, zorder=5, **options)
        set_title(axes, heading)
        return artist

    names = dict.fromkeys([field.time, "time", field.member, *_TITLE_COORDS])
    fixed = [data[name] for name in names if name in data.coords and not data[name].ndim]
    heading = ", ".join(map(value_text, fixed)) if title is None else plain(title)
    if not (col or row):
        ax = ax or new_map(canvas, projection, figsize)
        artist = panel(ax, data, heading)
        if add_colorbar:
            add_bar(ax, artist, bar)
        return artist

    if col and not row and not col_wrap:
        count = data.sizes[col]
        col_wrap = 1 if flat else 3 if count in (5, 6) else min(count, 4)
    data = data.assign_coords({dim: data[dim] for dim in (col, row) if dim})
    facets = FacetGrid(
        data, col=col, row=row, col_wrap=col_wrap, subplot_kws=canvas.subplot_options(projection)
    )
    figure = facets.fig
    rows, columns = facets.axs.shape
    figure.set_size_inches(figsize or figure_size(canvas, rows, columns))
    figure.set_layout_engine("compressed")
    for (i, j), where in np.ndenumerate(facets.name_dicts):
        ax = facets.axs[i, j]
        if where is None:
            ax.set_visible(False)
            continue
        part = data.sel(where)
        text = ", ".join(value_text(part[name]) for name in where)
        bottom = i == rows - 1 or facets.name_dicts[i + 1, j] is None
        artist = panel(ax, part, text, left=j == 0, bottom=bottom)
    if heading:
        figure.suptitle(heading)
    if add_colorbar:
        shape = {"shrink": _SHORT_BAR if flat else min(1, 1.5 / rows), "pad": BAR_PAD, "aspect": 25}
        facets.cbar = _colour_bar(figure, artist, {"ax": facets.axs} | shape | bar)
    return facets


def new_map(canvas: Canvas, projection: Any, figsize: tuple[float, float] | None = None) -> Any:
    """Open a figure for one map, and return its axes."""
    figure = plt.figure(figsize=figsize or figure_size(canvas, 1, 1), layout="compressed")
    return figure.add_subplot(**canvas.subplot_options(projection))


def figure_size(canvas: Canvas, rows: int, columns: int) -> tuple[float, float]:
    """Return the width and height in inches that so many maps need, with their colour bar."""
    aspect = canvas.aspect
    width = min(8, (4.6 if rows * columns == 1 else 3) / aspect ** (0.8 if aspect < 1 else 0.5))
    beside, below = (1, 1.4) if canvas.flat else (2, 0.6)
    return columns * width + beside, rows * (width * aspect + 0.35) + below


def add_bar(ax: Any, artist: Any, options: dict[str, Any]) -> None:
    """Add a colour bar to one map. It is as tall as the map, unless the `options` place it."""
    flat = options["orientation"] == "horizontal"
    if "cax" in options:
        shape = {}
    elif flat or {"shrink", "pad", "location"} & set(options):
        shape = {"ax": ax, "shrink": _SHORT_BAR, "aspect": 30}
    else:
        shape = {"cax": ax.inset_axes([1.04, 0, 0.05, 1])}
    _colour_bar(ax.figure, artist, shape | options)


def _colour_bar(figure: Any, artist: Any, options: dict[str, Any]) -> Any:
    """Draw a colour bar, without the minor ticks that matplotlib puts between a flag's classes."""
    bar = figure.colorbar(artist, **options)
    if "ticks" in options:
        bar.minorticks_off()
    return bar


def _facets(
    data: xr.DataArray, space: tuple[str, ...], col: str | None, row: str | None
) -> tuple[str | None, str | None]:
    """Choose the dimensions of the panels' columns and rows, and refuse too many panels."""
    spare = [str(dim) for dim in data.dims if dim not in space]
    for dim in (col, row):
        if dim is not None and dim not in spare:
            raise ValueError(f"cannot lay out panels along {dim!r}; the choices are {spare}")
    free = [dim for dim in spare if dim not in (col, row)]
    col = col or (free.pop() if free else None)
    row = row or (free.pop() if free else None)
    panels = int(np.prod([data.sizes[dim] for dim in spare]))
    if free or panels > _MOST_PANELS:
        raise ValueError(
            f"{spare} make {panels} maps, and a figure holds {_MOST_PANELS} along two dimensions. "
            f"Select or average first, for example with .isel({spare[0]}=slice(4))."
        )
    return col, row
