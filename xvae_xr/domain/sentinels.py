"""Finding sentinels: numbers such as −999 that stand in for missing data."""

import re

import numpy as np

from xvae_xr._util import Array, warn

HUGE = 1e19  # just below the usual fill value of climate models, 1e20
MOST_SENTINELS = 4  # rounds of masking a least and a greatest value, since a file may use several
_STANDARD = np.array([-999, -999.9, -9999, -9999.9, -99999, -32767, -32768, 99999, 32767], "f4")
# The digits of usual sentinels: a repeated digit, a power of ten, an integer's limit.
_USUAL = re.compile(r"9+|(\d)\1\1+|1|3276[678]|6553[45]|255|12[78]|214748")
_ENOUGH = 20  # other values that a cell needs, for a suspect to be compared with their range


def refuse_fill_values(values: Array, ends: tuple[float, float], huge: float) -> None:
    """Raise if one of the `ends`, the values' minimum and maximum, is infinite or a fill value."""
    for end in ends:
        if np.isinf(end):
            raise ValueError(
                "the field holds infinite values. Mask them first: data.where(np.isfinite(data))."
            )
        standard = abs(end) < HUGE and np.float32(end) in _STANDARD
        if abs(end) >= huge or (standard and not _among_the_rest(values, end)):
            raise ValueError(
                f"the field holds {end:g}, which looks like an undecoded fill value. Mask it "
                f"first, for example with data.where(abs(data) < {abs(end) * 0.99:.3g})."
            )


def _among_the_rest(values: Array, end: float) -> bool:
    """Tell whether an extreme is so close to the other values that it is data (99,999 Pa)."""
    gaps = np.abs(values[np.isfinite(values) & (values != end)] - end)
    return len(gaps) >= _ENOUGH and gaps.min() < np.median(gaps) / 2 < 0.1 * abs(end)


def looks_usual(value: float) -> bool:
    """Tell whether a number has the digits of a usual sentinel, such as −99.9, 8888 or 327.67."""
    digits = f"{abs(value):.5e}".split("e")[0].replace(".", "").rstrip("0")
    least = 0 if len(digits) == 5 and digits[:4] in ("3276", "6553") else 80  # packed, at any scale
    return abs(value) >= (9 if digits[:1] == "9" else least) and bool(_USUAL.fullmatch(digits))


def far_from_the_rest(values: Array, suspects: list[float], least_gap: float | None) -> Array:
    """Mark the (step, cell) values that equal a suspect and lie far from their cell's other values.

    With `least_gap`, which is for temperatures, far is beyond that gap and half of the cell's
    range. Other data have longer tails, and must be several ranges off. A cell with few other
    values is judged by the range of all cells.
    """
    suspected = np.isin(values, np.array(suspects, values.dtype))
    if not suspected.any():
        return suspected
    rest = np.where(suspected, np.nan, values)
    low = np.fmin.reduce(rest)
    high = np.fmax.reduce(rest)
    counts = np.isfinite(rest).sum(axis=0)
    few = counts < _ENOUGH
    enough = counts.sum() >= _ENOUGH / 2
    low[few] = np.fmin.reduce(low) if enough else np.nan
    high[few] = np.fmax.reduce(high) if enough else np.nan
    sentinel = np.zeros(values.shape, bool)
    width = high - low
    for value in suspects:
        gap = np.maximum(low - value, value - high)
        if least_gap is not None:
            far = (gap > np.maximum(least_gap, width / 2)) & ~(few & (value == 0))
        elif value < 0:
            far = (gap > 3 * width) | (low >= 0)
        else:  # rainfall and its like have true outliers
            unlikely = value >= 999 or len(f"{value:.5g}".replace(".", "").strip("0")) > 3
            unlikely |= f"{value:.4g}" == "99.9"
            times = 2.5 if unlikely else np.where(low == 0, np.inf, 8)
            far = (width > 0) & (gap > times * width)
        sentinel |= (values == value) & far
    return sentinel


def without_sentinels(what: str, values: Array, least_gap: float | None = None) -> Array:
    """Return a copy of one series with its sentinels and fill values as NaN, and warn of them.

    `what` names the series in the warning. `least_gap` is that of `far_from_the_rest`.
    """
    column = values.reshape(-1, 1)
    for _ in range(MOST_SENTINELS):
        ends = {way.reduce(column, axis=None, initial=np.nan) for way in (np.fmin, np.fmax)}
        bad = far_from_the_rest(column, list(filter(looks_usual, ends)), least_gap)
        for end in ends:
            fill_value = abs(end) >= HUGE or np.float32(end) in _STANDARD
            if fill_value and np.isfinite(end) and not _among_the_rest(column, end):
                bad |= column == end
        if not bad.any():
            break
        warn(f"{what} holds {column[bad][0]:g}, which counts as missing")
        column = np.where(bad, np.nan, column)
    return column.reshape(values.shape).copy()
