"""Choosing a map's colours from what its values are."""

import re
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import xarray as xr
from matplotlib.colors import BoundaryNorm, ListedColormap, Normalize

from xvae_xr._util import Array
from xvae_xr.domain.units import is_amount, is_temperature, temperature_scale
from xvae_xr.heatwaves.coral import ALERTS
from xvae_xr.heatwaves.detection import CATEGORIES
from xvae_xr.plot.style import LAND, PALETTE, SEA

_HEATWAVES = "#ffd866", "#ff7a1a", "#b81d13", "#3d0a0a"  # after Hobday et al. (2018)
_COLD_SPELLS = "#bfe3f0", "#6fb0d6", "#3668a8", "#14144b"
# After the classes on Coral Reef Watch's maps.
_ALERTS = "#c8f5fa", "#ffee00", "#faaa0a", "#f00000", "#960000", "#a05024", "#f000f0", "#640064"
_UNIT_INTERVAL = {"chi": "viridis", "exceedance_probability": "YlOrRd", "p_value": "cividis"}


def colours(
    data: xr.DataArray, censor: float | None, style: dict[str, Any]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """The artist's options with a colour map and a norm, and the colour bar's options."""
    style = dict(style)
    values = np.asarray(data.values, float)
    if not np.isfinite(values).any():
        raise ValueError("there is nothing to draw: every value is NaN")
    names = str(
        data.attrs.get("flag_meanings", "no yes" if data.name == "rejected" else "")
    ).split()
    if names and "norm" not in style:
        cold = "cold spell" in str(data.attrs.get("long_name"))
        palette = ListedColormap(class_colours(" ".join(names), cold=cold))
        norm: Normalize = BoundaryNorm(np.arange(len(names) + 1) - 0.5, len(names))
        return {"cmap": palette, **style, "norm": norm}, {"names": names}
    name, (low, high) = _default_colours(data, values, bool(style.pop("robust", False)))
    if censor is not None:
        name = "YlOrRd"
        low = censor
        high = max(float(np.nanmax(values)), censor + 1e-3 * (abs(censor) + 1))
    cmap = plt.get_cmap(style.pop("cmap", name))
    limits = (style.pop(key, None) for key in ("vmin", "vmax"))
    low, high = (
        own if given is None else given for given, own in zip(limits, (low, high), strict=True)
    )
    norm = style.pop("norm", None) or Normalize(low, high)
    if censor is not None:
        cmap = cmap.with_extremes(under="#dde8f1")
    under = np.nanmin(values) < low or censor is not None
    over = np.nanmax(values) > high
    extend = ("neither", "min", "max", "both")[int(under) + 2 * int(over)]
    return {**style, "cmap": cmap, "norm": norm}, {"extend": extend}


def class_colours(meanings: str, *, cold: bool) -> list[str]:
    """For these flags: the colours that their field knows, or else ones that differ."""
    count = len(meanings.split())
    if meanings == " ".join(CATEGORIES):
        return [SEA, *(_COLD_SPELLS if cold else _HEATWAVES)]
    if meanings == " ".join(ALERTS):
        return list(_ALERTS)
    return ([SEA, LAND][: 1 + (count > 2)] + [*PALETTE[1:]] * 9)[:count]


def _default_colours(
    data: xr.DataArray, values: Array, robust: bool
) -> tuple[str, tuple[float, float]]:
    if data.name in _UNIT_INTERVAL:
        return _UNIT_INTERVAL[str(data.name)], (0.0, 1.0)
    low, high = _colour_range(values, robust)
    if is_amount(data) and low >= 0 and not re.search("wind|gust", f"{data.name} {data.attrs}"):
        return "YlGnBu", (0.0, high)
    temperature = temperature_scale(data.attrs.get("units")) is not None
    if low < 0 < high and not is_temperature(data):
        return "RdBu_r", (-max(-low, high), max(-low, high))
    return ("magma" if temperature else "viridis"), (low, high)


def _colour_range(values: Array, robust: bool) -> tuple[float, float]:
    """The span of the finite values, or of their central 96%."""
    finite = values[np.isfinite(values)]
    if not finite.size:
        return 0.0, 1.0
    low, high = np.quantile(finite, [0.02, 0.98] if robust else [0, 1])
    return float(low), float(high)
