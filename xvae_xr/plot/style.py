"""Labels, colours and axes that all figures share."""

import re
import textwrap
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, MultipleLocator, NullFormatter

from xvae_xr._util import Array
from xvae_xr.domain import Timeline
from xvae_xr.domain.axes import holds_dates
from xvae_xr.domain.time.timeline import SHOWN, SPAN
from xvae_xr.domain.units import convert, is_absolute, symbol

# Okabe and Ito's palette, which readers with colour-vision deficiency can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
SOURCE_COLOURS = {"observed": "black", "emulated": PALETTE[1], "simulated": PALETTE[0]}
LAND = "#cfcac0"
SEA = "#e8eef4"
DASHES = ("-", "--", ":", "-.")
THIN = 0.7  # points, the width of every line that is not a main curve
GUIDE: dict[str, Any] = {"color": "black", "linewidth": THIN}  # a line to compare with
OUTLINE: dict[str, Any] = {"color": "0.3", "linewidth": THIN}  # a coast, or a pointer on a map
SHADE: dict[str, Any] = {"alpha": 0.15, "linewidth": 0}  # the area of a band or under a density
NUMBER = "{x:,.10g}"  # the format of ticks: no exponent, and commas between thousands
_NO_BREAK = "\N{NO-BREAK SPACE}"


def plain(text: Any) -> str:
    """Escape text so that matplotlib shows it as it is, and not as mathematics."""
    return str(text).replace("$", r"\$")


def label(data: xr.DataArray, width: int = 44) -> str:
    """Write "Long name [units]" in lines of this `width`, never breaking units from a number."""
    name = str(data.attrs.get("long_name") or data.name or "value")
    units = str(data.attrs.get("units", "1"))
    if name[:1].isascii() and name[1:2].islower():
        name = name[0].upper() + name[1:]
    suffix = f" [{symbol(units).replace(' ', _NO_BREAK)}]" if units != "1" else ""
    lines = textwrap.fill(re.sub(r"(?<=\d) ", _NO_BREAK, name) + suffix, width)
    return plain(lines.replace(_NO_BREAK, " "))


def value_text(coord: xr.DataArray) -> str:
    """Write the value of a scalar coordinate, for a title or a legend."""
    value = coord.values[()]
    name = str(coord.name)
    if holds_dates(coord):
        text = str(value)[:10]
        step = coord.encoding.get(SHOWN)
        if step == "year" or tuple(np.ravel(coord.attrs.get(SPAN, ()))) == (0, 12):
            return text[:4] if step == "year" or text[5:7] == "01" else text[:7]
        return text if step == "day" else text.removesuffix("-01")
    if coord.dtype.kind not in "iuf":
        return plain(value)
    units = str(coord.attrs.get("units", "1"))
    number = f"{value:,.0f}" if abs(value) >= 1e4 else f"{value:.4g}"
    if units != "1":
        return plain(f"{number} {symbol(units)}")
    return plain(f"{name} {number}" if coord.dtype.kind in "iu" else f"{name} = {number}")


def new_figure(width: float, height: float) -> Figure:
    """Open a figure of so many inches, whose panels matplotlib lays out."""
    return plt.figure(figsize=(width, height), layout="constrained")


def chart(ax: Axes | None, width: float = 6) -> Axes:
    """Rule the axes lightly and return them. For None, open new ones of this `width` in inches."""
    if ax is None:
        ax = new_figure(width, 4).add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92")
    ax.set_axisbelow(True)
    return ax


def set_title(ax: Axes, text: str, **options: Any) -> None:
    """Put a title above the axes, in the size of their labels."""
    ax.set_title(text, fontsize="medium", y=1, **options)


def legend(ax: Axes, entries: Mapping[str, Artist] | None = None, **options: Any) -> None:
    """Draw a legend of the labelled artists, or else of `entries` if any has a name.

    Users' names come as `entries`, since matplotlib drops a label that starts with an underscore.
    """
    entries = entries or _labelled(ax)
    if any(entries):
        box = ax.legend(
            list(entries.values()), ["x"] * len(entries), frameon=False, fontsize="small", **options
        )
        for text, name in zip(box.get_texts(), entries, strict=True):
            text.set_text(name)


def legend_above(ax: Axes) -> None:
    """Draw a legend of the labelled artists in one row above the axes, where it hides nothing."""
    legend(
        ax,
        ncols=len(_labelled(ax)),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        columnspacing=1,
        handlelength=1,
    )


def _labelled(ax: Axes) -> dict[str, Artist]:
    """Return one artist for each label, in the order in which the labels were first drawn."""
    return {str(x.get_label()): x for x in ax.get_legend_handles_labels()[0]}


def plain_ticks(axis: Axis) -> None:
    """Label the major ticks of a logarithmic axis with plain numbers, and the minor ones not."""
    axis.set(major_formatter=NUMBER, minor_formatter=NullFormatter())


def in_celsius(figure: Figure) -> None:
    """Relabel in degrees Celsius every axis and colour bar that is in kelvin."""
    for axis in figure.findobj(Axis):
        if (text := axis.get_label_text()).endswith("[K]"):
            ends = axis.get_view_interval()
            zero = convert(0, "degC", "K") * is_absolute("K", min(ends))
            low, high = np.sort(ends) - zero
            ticks = MaxNLocator(6, steps=[1, 2, 5, 10]).tick_values(low, high)
            ticks = [x for x in ticks if low <= x <= high]
            axis.set_ticks(np.add(ticks, zero), [f"{x:g}" for x in ticks])
            axis.set_label_text(text.replace("[K]", "[°C]"))


def years_of(timeline: Timeline) -> Array:
    """Return the steps as decimal years for an axis, with annual steps at whole years."""
    return np.floor(timeline.years) if timeline.annual else timeline.years


def years_on_x(ax: Axes, *, dated: bool, most: int = 7) -> None:
    """Label an x axis of decimal years with about `most` years, or with months if it is short."""
    span = np.ptp(ax.get_xlim())
    if span > 4 or not dated:
        ax.xaxis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10]))
        ax.set_xlabel("Year")
    else:
        months = next(k for k in (1, 2, 3, 6, 12, 24) if 12 * span / k < most)
        ax.xaxis.set_major_locator(MultipleLocator(months / 12))
        ax.xaxis.set_major_formatter(
            lambda t, _: f"{round(12 * t) // 12}-{round(12 * t) % 12 + 1:02d}"
        )
        ax.set_xlabel("Month")


def holding(result: xr.Dataset | xr.DataArray, name: str, method: str) -> xr.Dataset:
    """Return the `result` if it has the variable `name`, or else say which `method` gives one."""
    if not isinstance(result, xr.Dataset) or name not in result:
        raise ValueError(f"this figure draws the Dataset that `{method}` returns")
    return result
