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
from xvae_xr.plot.style import label, plain, value_text

Drawn: TypeAlias = Collection | FacetGrid  # one map's artist, or the panels of several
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
    """See `XvaeAccessor.plot_map`."""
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
    bar |= cbar_kwargs or {}
    bar.setdefault("orientation", "horizontal" if flat else "vertical")

    def panel(axes: Any, part: xr.DataArray, shown: list[Any], **sides: bool) -> Any:
        artist = canvas.draw(axes, part.values.ravel(), **style)
        canvas.finish(axes, **sides)
        if "reference_x" in data.attrs:
            x, y, options = canvas.place(axes, np.array([[data.reference_x, data.reference_y]]))
            axes.plot(
                x, y, "X", color="red", markeredgecolor="white", markersize=10, zorder=5, **options
            )
        heading = ", ".join(value_text(part[name]) for name in shown if name in part.coords)
        axes.set_title(heading, fontsize="medium", y=1.0)
        return artist

    fixed = [
        name for name in (field.time, "time", field.member, *_TITLE_COORDS) if name in data.coords
    ]
    fixed = [name for name in dict.fromkeys(fixed) if data[name].ndim == 0]
    if not (col or row):
        ax = new_map(canvas, projection, figsize) if ax is None else ax
        artist = panel(ax, data, fixed)
        if title is not None:
            ax.set_title(plain(title), fontsize="medium", y=1.0)
        if add_colorbar:
            add_bar(ax, artist, bar)
        return artist

    if col and not row:
        col_wrap = col_wrap or min(
            data.sizes[col], 1 if flat else 4 if data.sizes[col] > 6 else 3 + (data.sizes[col] == 4)
        )
    named = data.assign_coords({dim: data[dim] for dim in (col, row) if dim})
    facets = FacetGrid(
        named, col=col, row=row, col_wrap=col_wrap, subplot_kws=canvas.subplot_options(projection)
    )
    figure = facets.fig
    rows, columns = facets.axs.shape
    figure.set_size_inches(figsize or figure_size(canvas, rows, columns))
    figure.set_layout_engine("compressed")
    for (i, j), where in np.ndenumerate(facets.name_dicts):
        if where is None:
            facets.axs.item(i, j).set_visible(False)
            continue
        bottom = i == rows - 1 or facets.name_dicts[i + 1, j] is None
        artist = panel(facets.axs[i, j], named.sel(where), list(where), left=j == 0, bottom=bottom)
    heading = (
        plain(title) if title is not None else ", ".join(value_text(data[name]) for name in fixed)
    )
    if heading:
        figure.suptitle(heading)
    if add_colorbar:
        shape = {"shrink": 0.6 if flat else min(1, 1.5 / rows), "pad": 0.02, "aspect": 25}
        facets.cbar = figure.colorbar(artist, ax=facets.axs, **_bar_options(shape | bar))
        _name_ticks(facets.cbar, bar)
    return facets


def new_map(canvas: Canvas, projection: Any, figsize: tuple[float, float] | None = None) -> Any:
    """Axes for one map, in a figure of their own."""
    figure = plt.figure(figsize=figsize or figure_size(canvas, 1, 1), layout="compressed")
    return figure.add_subplot(**canvas.subplot_options(projection))


def figure_size(canvas: Canvas, rows: int, columns: int) -> tuple[float, float]:
    """Inches for so many maps and a colour bar."""
    flat = canvas.flat
    aspect = canvas.aspect
    width = min(8.0, (4.6 if rows * columns == 1 else 3.0) / aspect ** (0.8 if aspect < 1 else 0.5))
    beside, below = (0.8, 1.4) if flat else (1.9, 0.6)
    return columns * width + beside, rows * (width * aspect + 0.35) + below


def add_bar(ax: Any, artist: Any, options: dict[str, Any]) -> None:
    """A colour bar as long as the map's side."""
    flat = options.get("orientation") == "horizontal"
    if flat or {"shrink", "pad", "cax", "location"} & set(options):
        shape = {"ax": ax, "shrink": 0.6, "aspect": 30} if "cax" not in options else {}
    else:
        shape = {"cax": ax.inset_axes([1.04, 0, 0.05, 1])}
    _name_ticks(ax.figure.colorbar(artist, **_bar_options(shape | options)), options)


def _facets(
    data: xr.DataArray, space: tuple[str, ...], col: str | None, row: str | None
) -> tuple[str | None, str | None]:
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


def _bar_options(options: dict[str, Any]) -> dict[str, Any]:
    return {key: value for key, value in options.items() if key != "names"}


def _name_ticks(bar: Any, options: dict[str, Any]) -> None:
    if names := options.get("names"):
        bar.set_ticks(range(len(names)), labels=[plain(name.replace("_", " ")) for name in names])
        bar.minorticks_off()
