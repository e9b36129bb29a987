"""Curves with bands, and densities."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator
from scipy.stats import gaussian_kde

from xvae_xr._util import checks
from xvae_xr.diagnostics.occurrence import STATISTICS
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.axes import find_member, holds_dates
from xvae_xr.plot.style import PALETTE, SOURCE_COLOURS, chart, label, legend, value_text

_MOST_CURVES = 14
_SELECTED = ("time", "year", "area", "u", "distance")
_PARTS = ("estimate", "lower", "upper")


def plot_band(
    source: xr.Dataset | xr.DataArray, x: str | None, level: float, ax: Axes | None
) -> Axes:
    """See `XvaeAccessor.plot_band`."""
    bands = _bands(source, checks.probability("level", level)).squeeze().compute()
    dims = [str(dim) for dim in bands.estimate.dims]
    x = x or next((dim for dim in ("area", "u", "return_period", "distance") if dim in dims), None)
    x = x or max(dims, key=lambda dim: bands.sizes[dim], default=None)
    if x not in dims:
        raise ValueError(f"cannot draw curves against {x!r}; the dimensions are {dims}")
    ax = chart(ax)
    timeline = Timeline(bands[x])
    position = timeline.years if timeline.dated else bands[x].values
    if timeline.annual:
        position = np.floor(position)
    entries = {}
    for name, colour, line, curve in each_curve(bands, [dim for dim in dims if dim != x]):
        entries[name] = draw_band(ax, position, curve, colour, linestyle=line)
    ax.set(xlabel="Year" if timeline.dated else label(bands[x]), ylabel=label(bands.estimate))
    if x == "return_period":
        ax.set_xscale("log")
    _readable_ticks(ax, years=timeline.dated)
    share = f"{100 * bands.level:g}% bands" if "level" in bands.attrs else ""
    ax.set_title(", ".join(filter(None, [_selection(bands), share])), fontsize="medium")
    legend(ax, entries)
    return ax


def draw_band(ax: Axes, x: Any, curve: xr.Dataset, colour: str, **style: Any) -> Any:
    """One curve and its band."""
    edge = {"edgecolor": (colour, 0.6), "linewidth": 0.6, **style}  # shows where bands overlap
    ax.fill_between(x, curve.lower, curve.upper, facecolor=(colour, 0.12), **edge)
    return ax.plot(x, curve.estimate, color=colour, linewidth=1.5, **style)[0]


def plot_density(field: Field, ax: Axes | None) -> Axes:
    """See `XvaeAccessor.plot_density`."""
    data = field.data
    pooled = field.member or field.timeline.name
    data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim != pooled])
    curves = list(each_curve(data.compute(), [str(dim) for dim in data.dims if dim != pooled]))
    ax = chart(ax)
    entries = {}
    for name, colour, line, curve in curves:
        values = curve.values[np.isfinite(curve.values)]
        # An area is often exactly zero. That share is stated, not smoothed into the density.
        zero = np.mean(values == 0) if len(values) else 0.0
        values = values[values != 0]
        name += f"{' ' * bool(name)}({zero:.0%} at zero)" if zero >= 0.005 else ""
        if len(values) < 3 or np.ptp(values) == 0:
            where = values[:1] if len(values) else [0.0]
            entries[name] = ax.axvline(where[0], color=colour, linestyle=line)
            continue
        density = gaussian_kde(values[:20_000])
        low, high = (values.min(), values.max())
        x = np.linspace(low, high, 300)
        y = (1 - zero) * (density(x) + density(2 * low - x) + density(2 * high - x))
        ax.fill_between(x, y, color=colour, alpha=0.16, linewidth=0)
        entries[name] = ax.plot(x, y, color=colour, linestyle=line)[0]
    ax.set(xlabel=label(data, 70), ylabel="Probability density", ylim=(0, None))
    ax.set_title(_selection(data), fontsize="medium")
    _readable_ticks(ax, years=False)
    legend(ax, entries)
    return ax


def _selection(data: xr.Dataset | xr.DataArray) -> str:
    """The one date, area, level or distance that is shown."""
    return ", ".join(
        value_text(coord)
        for name, coord in data.coords.items()
        if not coord.ndim and (holds_dates(coord.variable) or name in _SELECTED)
    )


def _bands(source: xr.Dataset | xr.DataArray, level: float) -> xr.Dataset:
    if isinstance(source, xr.Dataset) and set(_PARTS) <= set(source):
        return source[list(_PARTS)]
    data = source if isinstance(source, xr.DataArray) else Field.of(source).data
    member = find_member(data)
    if member is None:
        raise ValueError("bands need `estimate`, `lower` and `upper`, or a `member` dimension")
    data = data.compute()
    ends = data.quantile(
        [0.5, (1 - level) / 2, (1 + level) / 2], member, skipna=False, keep_attrs=True
    )
    parts = {name: ends.isel(quantile=index, drop=True) for index, name in enumerate(_PARTS)}
    fixed = {name: coord for name, coord in data.coords.items() if not coord.ndim}
    return xr.Dataset(parts, fixed, attrs={"level": level})


def each_curve(data: Any, dims: list[str]) -> Iterator[tuple[str, str, str, Any]]:
    """The name, colour, line style and values of each combination along `dims`."""
    sizes = [data.sizes[dim] for dim in dims]
    if np.prod(sizes) > _MOST_CURVES:
        raise ValueError(
            f"{dims} make {np.prod(sizes)} curves; select at most {_MOST_CURVES} first"
        )
    for count, index in enumerate(np.ndindex(*sizes)):
        curve = data.assign_coords({dim: data[dim] for dim in dims}).isel(
            dict(zip(dims, index, strict=True))
        )
        names = [value_text(curve[dim]) for dim in dims]
        shade, dash = (index[-1], int(count // sizes[-1])) if dims else (0, 0)
        colour = SOURCE_COLOURS.get(names[-1] if names else "", PALETTE[shade % len(PALETTE)])
        line = ("-", "--", ":", "-.")[(dash + shade // len(PALETTE)) % 4]
        yield ", ".join(names), colour, line, curve


def _readable_ticks(ax: Axes, *, years: bool) -> None:
    if years:
        ax.xaxis.set_major_locator(MaxNLocator(7, integer=True, steps=[1, 2, 5, 10]))
    elif ax.get_xlim()[1] >= 1e4 or ax.get_xscale() == "log":
        ax.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,.0f}"))
        if ax.get_xscale() != "log":
            ax.xaxis.set_major_locator(MaxNLocator(5))


def plot_occurrence(scores: xr.Dataset, ax: Axes | None) -> Axes:
    """See `ModelPlots.wet_and_dry`."""
    if "wet_days" not in scores:
        raise ValueError("wet and dry spells need a daily model whose values pile up at a bound")
    ax = chart(ax)
    names = [x for x in STATISTICS if scores[x][0] > 0]
    seen, drawn = np.array([scores[x].values for x in names]).T
    ax.axvline(1, color="black", linewidth=0.8)
    ax.hlines(range(len(names)), 1, drawn / seen, PALETTE[0])
    ax.plot(drawn / seen, range(len(names)), "o", color=PALETTE[0])
    texts = [
        f"{scores[name].long_name.capitalize()}\n"
        + (
            f"({x:.0%} in the record)"
            if scores[name].units == "1"
            else f"({x:.3g} days in the record)"
        )
        for name, x in zip(names, seen, strict=True)
    ]
    ax.set_yticks(range(len(names)), texts, fontsize="small")
    reach = max(0.25, 1.15 * np.abs(drawn / seen - 1).max())
    ax.set(
        xlabel="Paths over the record", xlim=(1 - reach, 1 + reach), ylim=(len(names) - 0.5, -0.5)
    )
    return ax
