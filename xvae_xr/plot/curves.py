"""Curves with bands, and densities."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from scipy.stats import gaussian_kde

from xvae_xr._util import checks
from xvae_xr.diagnostics.occurrence import STATISTICS
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.axes import find_member, holds_dates
from xvae_xr.plot.style import (
    DASHES,
    GUIDE,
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

_MOST_CURVES = 2 * len(PALETTE)
_SELECTED = ("time", "year", "area", "u", "distance")
_PARTS = ("estimate", "lower", "upper")


def plot_band(
    source: xr.Dataset | xr.DataArray, x: str | None, level: float, ax: Axes | None
) -> Axes:
    """Draw curves with their bands against the dimension `x`. See `XvaeAccessor.plot_band`."""
    bands = _bands(source, checks.probability("level", level)).squeeze().compute()
    dims = [str(dim) for dim in bands.estimate.dims]
    x = x or next((dim for dim in ("area", "u", "return_period", "distance") if dim in dims), None)
    x = x or max(dims, key=lambda dim: bands.sizes[dim], default=None)
    if x not in dims:
        raise ValueError(f"cannot draw curves against {x!r}; the dimensions are {dims}")
    ax = chart(ax)
    timeline = Timeline(bands[x])
    position = years_of(timeline) if timeline.dated else bands[x].values
    entries = {
        name: draw_band(ax, position, curve, colour, linestyle=dashes)
        for name, colour, dashes, curve in each_curve(bands, [dim for dim in dims if dim != x])
    }
    ax.set(xlabel=label(bands[x]), ylabel=label(bands.estimate))
    if timeline.dated:
        years_on_x(ax, dated=not timeline.annual)
    elif x == "return_period":
        ax.set_xscale("log")
        plain_ticks(ax.xaxis)
    else:
        _space_large_ticks(ax)
    share = f"{100 * bands.level:g}% bands" if "level" in bands.attrs else ""
    set_title(ax, ", ".join(filter(None, [_selection(bands), share])))
    legend(ax, entries)
    return ax


def draw_band(ax: Axes, x: Any, curve: xr.Dataset, colour: str, **style: Any) -> Any:
    """Draw a curve's `estimate` over its band from `lower` to `upper`, and return the line."""
    edge = {"edgecolor": (colour, 0.5), "linewidth": THIN, **style}  # shows where bands overlap
    ax.fill_between(x, curve.lower, curve.upper, facecolor=(colour, SHADE["alpha"]), **edge)
    return ax.plot(x, curve.estimate, color=colour, **style)[0]


def plot_density(field: Field, ax: Axes | None) -> Axes:
    """Draw kernel densities over members or steps. See `XvaeAccessor.plot_density`."""
    data = field.data
    pooled = field.member or field.timeline.name
    data = data.squeeze([dim for dim, size in data.sizes.items() if size == 1 and dim != pooled])
    curves = list(each_curve(data.compute(), [str(dim) for dim in data.dims if dim != pooled]))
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


def _selection(data: xr.Dataset | xr.DataArray) -> str:
    """Write the date, area, level or distance at which the data were selected, for a title."""
    return ", ".join(
        value_text(coord)
        for name, coord in data.coords.items()
        if not coord.ndim and (holds_dates(coord.variable) or name in _SELECTED)
    )


def _bands(source: xr.Dataset | xr.DataArray, level: float) -> xr.Dataset:
    """Return the source's `estimate`, `lower` and `upper`, or else quantiles of its members."""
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
    """Yield the name, colour, dashes and data of each combination of labels along `dims`.

    The last dimension sets the colour, and the others the dashes.
    """
    sizes = [data.sizes[dim] for dim in dims]
    if np.prod(sizes) > _MOST_CURVES:
        raise ValueError(
            f"{dims} make {np.prod(sizes)} curves; select at most {_MOST_CURVES} first"
        )
    data = data.assign_coords({dim: data[dim] for dim in dims})
    for count, index in enumerate(np.ndindex(*sizes)):
        curve = data.isel(dict(zip(dims, index, strict=True)))
        names = [value_text(curve[dim]) for dim in dims]
        group, shade = divmod(count, sizes[-1] if dims else 1)
        colour = SOURCE_COLOURS.get(names[-1] if names else "", PALETTE[shade % len(PALETTE)])
        yield ", ".join(names), colour, DASHES[(group + shade // len(PALETTE)) % 4], curve


def _space_large_ticks(ax: Axes) -> None:
    """Give an x axis that reaches 10,000 fewer ticks, with commas between the thousands."""
    if ax.get_xlim()[1] >= 10_000:
        ax.xaxis.set(major_formatter=NUMBER, major_locator=MaxNLocator(5))


def plot_occurrence(scores: xr.Dataset, ax: Axes | None) -> Axes:
    """Draw the paths' wet and dry statistics over the record's. See `ModelPlots.wet_and_dry`."""
    if "wet_days" not in scores:
        raise ValueError("wet and dry spells need a daily model whose values pile up at a bound")
    ax = chart(ax)
    ratios = {}
    for name, (title, unit) in STATISTICS.items():
        observed, simulated = scores[name].values
        if observed > 0:
            amount = f"{observed:.0%}" if unit == "1" else f"{observed:.3g} days"
            ratios[f"{title.capitalize()}\n({amount} in the record)"] = simulated / observed
    x = np.array(list(ratios.values()))
    ax.axvline(1, **GUIDE)
    ax.hlines(list(ratios), 1, x, PALETTE[0])
    ax.plot(x, list(ratios), "o", color=PALETTE[0])
    ax.tick_params("y", labelsize="small")
    reach = max(0.25, 1.15 * np.abs(x - 1).max())
    ax.set(xlabel="Paths over the record", xlim=(1 - reach, 1 + reach))
    ax.invert_yaxis()
    return ax
