"""Choosing a map's colours from what its values are."""

import re
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize
from matplotlib.ticker import FuncFormatter

from xvae_xr._util import Array
from xvae_xr.domain.units import is_amount, is_temperature, temperature_scale
from xvae_xr.heatwaves.coral import ALERTS
from xvae_xr.heatwaves.detection import CATEGORIES
from xvae_xr.plot.style import LAND, PALETTE, SEA, plain
from xvae_xr.risk.hotspots import CLASSES

_HEATWAVES = "#ffd866", "#ff7a1a", "#b81d13", "#3d0a0a"  # after Hobday et al. (2018)
_COLD_SPELLS = "#bfe3f0", "#6fb0d6", "#3668a8", "#14144b"
# After the classes on Coral Reef Watch's maps.
_ALERTS = "#c8f5fa", "#ffee00", "#faaa0a", "#f00000", "#960000", "#a05024", "#f000f0", "#640064"
_UNIT_INTERVAL = {"chi": "viridis", "exceedance_probability": "YlOrRd", "p_value": "cividis"}


def colours(
    data: xr.DataArray, censor: float | None, style: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Choose a map's colour map and norm, wherever the user's `style` leaves them open.

    Return the options of the artist, and those of its colour bar. Flags get a colour each. Values
    below `censor` all get one pale colour.
    """
    style = dict(style)
    values = np.asarray(data.values, float)
    values = values[np.isfinite(values)]
    if not values.size:
        raise ValueError("there is nothing to draw: every value is NaN")
    flags = str(
        data.attrs.get("flag_meanings", "no yes" if data.name == "rejected" else "")
    ).split()
    if flags and "norm" not in style:
        palette = ListedColormap(_flag_colours(tuple(flags), str(data.attrs.get("long_name"))))
        norm: Normalize = BoundaryNorm(np.arange(len(flags) + 1) - 0.5, len(flags))
        names = {value: plain(flag.replace("_", " ")) for value, flag in enumerate(flags)}
        bar = {"ticks": list(names), "format": FuncFormatter(lambda value, _: names.get(value, ""))}
        return {"cmap": palette, **style, "norm": norm}, bar
    name, low, high = _default_scale(data, values, style.pop("robust", False))
    if censor is not None:
        name = "YlOrRd"
        low = censor
        high = max(values.max(), censor + 1e-3 * (abs(censor) + 1))
    cmap = plt.get_cmap(style.pop("cmap", name))
    low, high = (
        default if (limit := style.pop(key, None)) is None else limit
        for key, default in (("vmin", low), ("vmax", high))
    )
    norm = style.pop("norm", None) or Normalize(low, high)
    if censor is not None:
        cmap = cmap.with_extremes(under="#dde8f1")
    under = values.min() < low or censor is not None
    extend = ("neither", "min", "max", "both")[under + 2 * (values.max() > high)]
    return {**style, "cmap": cmap, "norm": norm}, {"extend": extend}


def category_colours(*, cold: bool) -> tuple[str, ...]:
    """Return the colours of the four categories of heatwaves, or of cold spells."""
    return _COLD_SPELLS if cold else _HEATWAVES


def _flag_colours(flags: tuple[str, ...], long_name: str) -> list[str]:
    """Return a colour for each flag: the customary ones of categories and alerts, or a palette."""
    if flags == CATEGORIES:
        return [SEA, *category_colours(cold="cold spell" in long_name)]
    if flags == CLASSES:
        return [SEA, _HEATWAVES[0], _HEATWAVES[2]]
    if flags == ALERTS:
        return list(_ALERTS)
    return ([SEA, LAND][: 1 + (len(flags) > 2)] + [*PALETTE[1:]] * 9)[: len(flags)]


def _default_scale(data: xr.DataArray, values: Array, robust: bool) -> tuple[str, float, float]:
    """Choose a colour map's name and its limits from the quantity and its finite `values`.

    If `robust`, the limits hold only the central 96% of the values, as in xarray.
    """
    if data.name in _UNIT_INTERVAL:
        return _UNIT_INTERVAL[str(data.name)], 0, 1
    low, high = np.percentile(values, [2, 98] if robust else [0, 100])
    if is_amount(data) and low >= 0 and not re.search("wind|gust", f"{data.name} {data.attrs}"):
        return "YlGnBu", 0, high
    if low < 0 < high and not is_temperature(data):
        return "RdBu_r", -max(-low, high), max(-low, high)
    return "magma" if temperature_scale(data.attrs.get("units")) else "viridis", low, high
