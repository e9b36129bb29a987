"""Why a cell has, or lacks, a marginal fit."""

from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import units

# Where sea water freezes, and how near to that counts as frozen.
_FREEZING = {"c": (-2.3, -1.4, 0.3), "k": (270.85, 271.75, 0.3), "f": (27.86, 29.48, 0.54)}


class Status(IntEnum):
    """CF flag values."""

    FITTED = 0
    NO_DATA = 1
    TOO_SHORT = 2
    CONSTANT = 3
    MOSTLY_AT_FLOOR = 4
    NOT_CONVERGED = 5


def flag_attributes() -> dict[str, Any]:
    """The CF description of the flags."""
    meanings = " ".join(status.name.lower() for status in Status)
    return {"flag_values": np.array(list(Status), np.int8), "flag_meanings": meanings}


def ice_scales(data: xr.DataArray) -> str:
    """The scales of temperature on which the values may show ice: "c", "k", "f" or none.

    Without units, °F is left out: its freezing point is a tropical sea in °C.
    """
    if units.is_anomaly(data):
        return ""
    stated = data.attrs.get("units", "1")
    return "ck" if stated == "1" else units.temperature_scale(stated) or ""


def screen(values: Array, least: int, ice: str = "") -> Array:
    """The status of (site, step) values before any fit; `least` are needed. See `ice_scales`."""
    count = np.isfinite(values).sum(axis=1)
    low = np.fmin.reduce(values, axis=1)
    high = np.fmax.reduce(values, axis=1)
    margin = 1e-6 * np.abs(low)
    for coldest, warmest, near in map(_FREEZING.__getitem__, ice):
        margin = np.where((low >= coldest) & (low <= warmest), near, margin)
    at_floor = (values <= (low + margin)[:, None]).sum(axis=1)
    return np.select(
        [count == 0, count < least, high - low <= 3e-7 * np.abs(high), 2 * at_floor > count],
        [Status.NO_DATA, Status.TOO_SHORT, Status.CONSTANT, Status.MOSTLY_AT_FLOOR],
        Status.FITTED,
    ).astype(np.int8)


def summarise(status: Array) -> str:
    """Counts of the cells that hold data but have no fit; empty if there are none."""
    counts = {flag: int((status == flag).sum()) for flag in Status if flag > Status.NO_DATA}
    return ", ".join(
        f"{n} {flag.name.lower().replace('_', ' ')}" for flag, n in counts.items() if n
    )


def warn_of_unfitted(status: Array) -> None:
    """One warning that counts the cells left out."""
    if summary := summarise(status):
        warn(
            f"{int((status > Status.NO_DATA).sum())} of {int((status != Status.NO_DATA).sum())} "
            f"cells with data have no fit and are NaN: {summary}. See the `status` variable."
        )
