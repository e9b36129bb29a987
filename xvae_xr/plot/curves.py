"""Curves with bands, and densities."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy.stats import gaussian_kde

from xvae_xr._util import checks
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.axes import find_member, holds_dates
from xvae_xr.domain.labels import ENDS
from xvae_xr.plot.style import (
    DASHES,
    NUMBER,
    PALETTE,
    SHADE,
    SOURCE_COLOURS,
    THIN,
    chart,
    label,
    legend,
    plain_ticks,
    set_title,
    value_text,
    years_of,
    years_on_x,
)

PART = "<part>"  # the dimension of an estimate and its interval's two ends
_MOST_CURVES = 2 * len(PALETTE)
_SELECTED = ("time", "year", "area", "u", "distance")
_PARTS = ("estimate", "lower", "upper")


def plot_band(
    source: xr.Dataset | xr.DataArray, x: str | None, level: float, ax: Axes | None
) -> Axes:
    """Draw curves with their bands against the dimension `x`. See `XvaeAccessor.plot_band`."""
    level = checks.probability("level", level)
    share = f"{100 * level:g}% bands"
    if isinstance(source, xr.Dataset) and set(_PARTS) <= set(source):
        bands = xr.concat([source[part] for part in _PARTS], PART).compute()
        share = f"{100 * source.level:g}% bands" if "level" in source.attrs else ""
    else:
        bands = _quantiles(source, level)
    bands = bands.squeeze()
    dims = list(map(str, bands.dims[1:]))
    x = x or next((dim for dim in ("area", "u", "return_period", "distance") if dim in dims), None)
    x = x or max(dims, key=lambda dim: bands.sizes[dim], default=None)
    if x not in dims:
        raise ValueError(f"cannot draw curves against {x!r}; the dimensions are {dims}")
    ax = chart(ax)
    timeline = Timeline(bands[x])
    position = years_of(timeline) if timeline.dated else bands[x].values
    entries = {
        name: draw_band(ax, position, curve, colour, dashes)
        for name, colour, dashes, curve in each_curve(bands, PART, x)
    }
    ax.set(xlabel=label(bands[x]), ylabel=label(bands))
    if timeline.dated:
        years_on_x(ax, dated=not timeline.annual)
    elif x == "return_period":
        ax.set_xscale("log")
        plain_ticks(ax.xaxis)
    else:
        _space_large_ticks(ax)
    set_title(ax, ", ".join(filter(None, [_selection(bands), share])))
    legend(ax, entries)
    return ax


def with_ends(result: xr.Dataset, name: str) -> xr.DataArray:
    """Stack the variable `name` and the ends of its interval along `PART`."""
    return result[[name + end for end in ENDS]].to_dataarray(PART)


def draw_band(ax: Axes, x: Any, curves: xr.DataArray, colour: str, dashes: str = "-") -> Line2D:
    """Draw the first of three curves over the band between the others, and return its line."""
    estimate, lower, upper = curves
    ax.fill_between(
        x,
        lower,
        upper,
        facecolor=(colour, SHADE["alpha"]),
        edgecolor=(colour, 0.5),  # shows where bands overlap
        linewidth=THIN,
        linestyle=dashes,
    )
    return ax.plot(x, estimate, dashes, color=colour)[0]


def plot_density(field: Field, ax: Axes | None) -> Axes:
    """Draw kernel densities over members or steps. See `XvaeAccessor.plot_density`."""
    data = field.data
    pooled = field.member or field.timeline.name
    data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim != pooled])
    curves = list(each_curve(data.compute(), pooled))
    ax = chart(ax)
    entries = {}
    for name, colour, dashes, curve in curves:
        values = curve.values[np.isfinite(curve.values)]
        # An area is often exactly zero. That share is stated, not smoothed into the density.
        at_zero = np.mean(values == 0) if len(values) else 0
        values = values[values != 0]
        if round(100 * at_zero):
            name = f"{name} ({at_zero:.0%} at zero)".lstrip()
        if len(values) < 3 or np.ptp(values) == 0:
            entries[name] = ax.axvline(
                values[0] if len(values) else 0, color=colour, linestyle=dashes
            )
            continue
        density = gaussian_kde(values[:20_000])
        x = np.linspace(values.min(), values.max(), 300)
        # The kernels are reflected at both ends, so that no mass lies outside the values' range.
        y = (1 - at_zero) * (density(x) + density(2 * x[0] - x) + density(2 * x[-1] - x))
        ax.fill_between(x, y, color=colour, **SHADE)
        entries[name] = ax.plot(x, y, dashes, color=colour)[0]
    ax.set(xlabel=label(data, 70), ylabel="Probability density", ylim=(0, None))
    set_title(ax, _selection(data))
    _space_large_ticks(ax)
    legend(ax, entries)
    return ax


def _selection(data: xr.DataArray) -> str:
    """Write the date, area, level or distance at which the data were selected, for a title."""
    return ", ".join(
        value_text(coord)
        for name, coord in data.coords.items()
        if not coord.ndim and (holds_dates(coord) or name in _SELECTED)
    )


def _quantiles(source: xr.Dataset | xr.DataArray, level: float) -> xr.DataArray:
    """Return the members' median and the ends of their central share `level`, along `PART`."""
    data = source if isinstance(source, xr.DataArray) else Field.of(source).data
    if (member := find_member(data)) is None:
        raise ValueError("bands need `estimate`, `lower` and `upper`, or a `member` dimension")
    ends = data.compute().quantile(
        [0.5, (1 - level) / 2, (1 + level) / 2], member, skipna=False, keep_attrs=True
    )
    ends = ends.rename("estimate", quantile=PART)
    return ends.assign_coords({name: x for name, x in data.coords.items() if not x.ndim})


def each_curve(data: xr.DataArray, *along: str) -> Iterator[tuple[str, str, str, xr.DataArray]]:
    """Yield the name, colour, dashes and data of each curve, which runs `along` some dimensions.

    Of the other dimensions, the last sets the colour and the rest the dashes.
    """
    dims = [dim for dim in data.dims if dim not in along]
    sizes = [data.sizes[dim] for dim in dims]
    if (total := np.prod(sizes)) > _MOST_CURVES:
        raise ValueError(f"{dims} make {total} curves; select at most {_MOST_CURVES} first")
    for count, index in enumerate(np.ndindex(*sizes)):
        position = dict(zip(dims, index, strict=True))
        names = [value_text(data[dim][k]) for dim, k in position.items()]
        group, shade = divmod(count, sizes[-1] if dims else 1)
        colour = SOURCE_COLOURS.get(names[-1] if names else "", PALETTE[shade % len(PALETTE)])
        dashes = DASHES[(group + shade // len(PALETTE)) % 4]
        yield ", ".join(names), colour, dashes, data.isel(position)


def _space_large_ticks(ax: Axes) -> None:
    """Give an x axis that reaches 10,000 fewer ticks, with commas between the thousands."""
    if ax.get_xlim()[1] >= 10_000:
        ax.xaxis.set(major_formatter=NUMBER, major_locator=MaxNLocator(5))
