"""Why a cell has, or lacks, a marginal fit."""

from enum import IntEnum
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr._util.pieces import in_pieces
from xvae_xr._util.sizes import SITES_AT_ONCE
from xvae_xr.domain import units

# In °C: the range of freezing points that products give for sea water, and how near to a cell's
# freezing point a value counts as frozen.
FREEZING_POINTS = (-2.3, -1.4)
_NEARLY_FROZEN = 0.3
_SAME = 1e-6  # the relative distance from a cell's least value within which values are at it
_CONSTANT = 3e-7  # the relative range of a few float32 roundings


class Status(IntEnum):
    """Whether a cell is fitted, or else why not, as the values of a CF flag."""

    FITTED = 0
    NO_DATA = 1
    TOO_SHORT = 2
    CONSTANT = 3
    MOSTLY_AT_FLOOR = 4
    NOT_CONVERGED = 5


def flag_attributes() -> dict[str, Any]:
    """Return the CF attributes `flag_values` and `flag_meanings` of a status variable."""
    meanings = " ".join(status.name.lower() for status in Status)
    return {"flag_values": np.array(list(Status), np.int8), "flag_meanings": meanings}


def ice_scales(data: xr.DataArray) -> str:
    """List the temperature scales, as letters "c", "k" or "f", on which the data may show ice.

    Without units, °F is left out: its freezing point is a tropical sea in °C.
    """
    if units.is_anomaly(data):
        return ""
    stated = data.attrs.get("units", "1")
    return "ck" if stated == "1" else units.temperature_scale(stated) or ""


def screen(values: Array, least: int, ice: str = "") -> Array:
    """Return the status of each site of (site, step) values, before any fit is tried.

    A site needs `least` values that vary, and at most half of them may be at its minimum. On the
    temperature scales in `ice`, that includes values just above a minimum at which a sea freezes.
    """
    low = np.fmin.reduce(values, axis=1)
    high = np.fmax.reduce(values, axis=1)
    margin = _SAME * np.abs(low)
    for scale in ice:
        coldest, warmest = (units.convert(point, "c", scale) for point in FREEZING_POINTS)
        frozen = (low >= coldest) & (low <= warmest)
        margin[frozen] = units.convert(_NEARLY_FROZEN, "c", scale, difference=True)
    ceiling = low + margin
    count, at_floor = np.zeros((2, len(values)), int)
    for sites in in_pieces(np.flatnonzero(~np.isnan(low)), SITES_AT_ONCE):  # so land costs nothing
        batch = values[sites]
        count[sites] = np.isfinite(batch).sum(axis=1)
        at_floor[sites] = (batch <= ceiling[sites, None]).sum(axis=1)
    return np.select(
        [count == 0, count < least, high - low <= _CONSTANT * np.abs(high), 2 * at_floor > count],
        [Status.NO_DATA, Status.TOO_SHORT, Status.CONSTANT, Status.MOSTLY_AT_FLOOR],
        Status.FITTED,
    ).astype(np.int8)


def summarise(status: Array) -> str:
    """Count in words, by reason, the cells with data but no fit. If none, return ""."""
    counts = {flag: np.sum(status == flag) for flag in Status if flag > Status.NO_DATA}
    return ", ".join(
        f"{n} {flag.name.lower().replace('_', ' ')}" for flag, n in counts.items() if n
    )


def warn_of_unfitted(status: Array) -> None:
    """Give one warning that counts the cells with data but no fit, if there are any."""
    if summary := summarise(status):
        warn(
            f"{np.sum(status > Status.NO_DATA)} of {np.sum(status != Status.NO_DATA)} "
            f"cells with data have no fit and are NaN: {summary}. See the `status` variable."
        )
