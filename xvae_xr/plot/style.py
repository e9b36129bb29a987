"""Labels, colours and axes that all figures share."""

import re
import textwrap
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, MaxNLocator, MultipleLocator

from xvae_xr.domain.axes import holds_dates
from xvae_xr.domain.time.timeline import SHOWN, SPAN
from xvae_xr.domain.units import symbol

# Okabe and Ito's palette, which readers with colour-vision deficiency can tell apart.
PALETTE = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
SOURCE_COLOURS = {"observed": "black", "emulated": PALETTE[1], "simulated": PALETTE[0]}
LAND, SEA = "#cfcac0", "#e8eef4"
_NO_BREAK = "\N{NO-BREAK SPACE}"


def plain(text: Any) -> str:
    """Text that matplotlib shows as it is, not as mathematics."""
    return str(text).replace("$", r"\$")


def label(data: xr.DataArray, width: int = 44) -> str:
    """Write "Long name [units]", with no line break within units or after a number."""
    name = str(data.attrs.get("long_name") or data.name or "value")
    units = str(data.attrs.get("units", "1"))
    if name[:1].isascii() and name[1:2].islower():
        name = name[0].upper() + name[1:]
    suffix = f" [{symbol(units).replace(' ', _NO_BREAK)}]" if units != "1" else ""
    lines = textwrap.fill(re.sub(r"(?<=\d) ", _NO_BREAK, name) + suffix, width)
    return plain(lines.replace(_NO_BREAK, " "))


def value_text(coord: xr.DataArray) -> str:
    """One coordinate value, for a title or a legend."""
    value = coord.values[()]
    name = str(coord.name)
    if holds_dates(coord.variable):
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


def chart(ax: Axes | None) -> Axes:
    """The given axes or new ones, lightly ruled."""
    if ax is None:
        ax = plt.subplots(figsize=(6, 4), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    ax.grid(color="0.92", linewidth=0.7)
    ax.set_axisbelow(True)
    return ax


def legend(ax: Axes, entries: dict[str, Any], **options: Any) -> None:
    """A legend of the named artists. Names are passed outright, so none is ever dropped."""
    if any(entries):
        shown = ax.legend(
            list(entries.values()), ["x"] * len(entries), frameon=False, fontsize="small", **options
        )
        for text, name in zip(shown.get_texts(), entries, strict=True):
            text.set_text(name)


def legend_above(ax: Axes, entries: dict[str, Any]) -> None:
    """In one row over the axes, where it hides nothing."""
    legend(
        ax,
        entries,
        ncols=len(entries),
        loc="lower center",
        bbox_to_anchor=(0.5, 1),
        columnspacing=1,
        handlelength=1.2,
    )


def years_on_x(ax: Axes, *, dated: bool, most: int = 7) -> None:
    """Label decimal years, which every calendar shares, as years or months."""
    ax.set_xlabel("Year")
    span = np.ptp(ax.get_xlim())
    if span > 4 or not dated:
        ax.xaxis.set_major_locator(MaxNLocator(most, integer=True, steps=[1, 2, 5, 10]))
    else:
        ax.xaxis.set_major_locator(
            MultipleLocator(next(k for k in (1, 2, 3, 6, 12, 24) if 12 * span / k < most) / 12)
        )
        ax.xaxis.set_major_formatter(
            FuncFormatter(lambda t, _: f"{round(12 * t) // 12}-{round(12 * t) % 12 + 1:02d}")
        )
        ax.set_xlabel("Month")
