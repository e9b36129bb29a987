"""Numbers that stand in for missing data."""

import re

import numpy as np

from xvae_xr._util import Array, warn

HUGE = 1e19
_CERTAIN = np.array([-999, -999.9, -9999, -9999.9, -99999, -32767, -32768, 99999, 32767], "f4")
# The digits of usual ones: nines or another digit repeated, a power of ten, an integer's limit.
_USUAL = re.compile(r"9+|(\d)\1\1+|1|3276[678]|6553[45]|255|12[78]|214748")
_ENOUGH = 20  # other values, to judge a cell by


def refuse_fill_values(values: Array, ends: tuple[float, float], huge: float = HUGE) -> None:
    """Stop if the least or the greatest value is infinite, or can be nothing but a fill value."""
    for end in ends:
        if np.isinf(end):
            raise ValueError(
                "the field holds infinite values. Mask them first: data.where(np.isfinite(data))."
            )
        usual = abs(end) < HUGE and np.float32(end) in _CERTAIN
        if abs(end) >= huge or (usual and not _among_the_rest(values, end)):
            raise ValueError(
                f"the field holds {end:g}, which looks like an undecoded fill value. Mask it "
                f"first, for example with data.where(abs(data) < {abs(end) * 0.99:.3g})."
            )


def _among_the_rest(values: Array, end: float) -> bool:
    """As 99,999 Pa may be."""
    gaps = np.abs(values[np.isfinite(values) & (values != end)] - end)
    return len(gaps) >= _ENOUGH and bool(gaps.min() < np.median(gaps) / 2 < 0.1 * abs(end))


def looks_usual(value: float) -> bool:
    """Whether a number is written as sentinels are."""
    digits = f"{abs(value):.5e}".split("e")[0].replace(".", "").rstrip("0")
    least = 0 if len(digits) == 5 and digits[:4] in ("3276", "6553") else 80  # packed, at any scale
    return abs(value) >= (9 if digits[:1] == "9" else least) and bool(_USUAL.fullmatch(digits))


def far_from_the_rest(values: Array, suspects: list[float], least_gap: float | None) -> Array:
    """Where (step, cell) values equal a suspect that is far from their cell's other values.

    `least_gap` is for temperatures, whose tails are short. Other data must be further off, and
    a cell with few other values is judged by those of all cells.
    """
    held = np.isin(values, np.array(suspects, values.dtype))
    if not held.any():
        return held
    rest = np.where(held, np.nan, values)
    low = np.fmin.reduce(rest)
    high = np.fmax.reduce(rest)
    few = np.isfinite(rest).sum(axis=0) < _ENOUGH
    enough = np.isfinite(rest).sum() >= _ENOUGH / 2
    low[few], high[few] = (
        (np.fmin.reduce(low), np.fmax.reduce(high)) if enough else (np.nan, np.nan)
    )
    found = np.zeros(values.shape, bool)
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
        found |= (values == value) & far
    return found


def without_sentinels(what: str, values: Array, least_gap: float | None = None) -> Array:
    """One series with NaN for them, and a warning. See `far_from_the_rest`."""
    for _ in range(4):  # a file may use several
        ends = {way.reduce(values, axis=None, initial=np.nan) for way in (np.fmin, np.fmax)}
        bad = far_from_the_rest(values.reshape(-1, 1), list(filter(looks_usual, ends)), least_gap)
        for end in ends:
            certain = abs(end) >= HUGE or np.float32(end) in _CERTAIN
            if certain and np.isfinite(end) and not _among_the_rest(values, end):
                bad |= values.reshape(-1, 1) == end
        if not bad.any():
            break
        warn(f"{what} holds {values.ravel()[bad.argmax()]:g}, which counts as missing")
        values = np.where(bad.reshape(values.shape), np.nan, values)
    return np.array(values)
