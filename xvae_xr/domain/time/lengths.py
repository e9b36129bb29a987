"""How much time each step of a record stands for."""

import numpy as np

from xvae_xr._util import Array

MONTH = 365.25 / 12
SAME_STEP = 0.05  # relative difference within which steps are equal; clocks change a day by 1/24
_SAME_GAP = 0.02  # the same, for one gap and the next
_REGULAR_RUN = 8  # equal gaps in a row that make a step of their own


def in_days(differences: Array) -> Array:
    """Convert differences of dates in any calendar to days."""
    return differences.astype("m8[s]").astype(float) / 86400


def with_even_months(days: Array | float) -> Array:
    """Replace each gap of 27 to 32 days by the length of the mean month."""
    return np.where((days >= 27) & (days <= 32), MONTH, days)


def changing_lengths(gaps: Array, step: float) -> Array | None:
    """Return the days that each step covers, given their `gaps`; None if all equal `step`.

    A run of equal gaps sets a step of its own, unless that is longer than both a day and the step
    that covers most of the record. Values that are sparser still count as having gaps.
    """
    gaps = np.where(np.abs(gaps - 1) < SAME_STEP, 1, with_even_months(gaps))
    run = np.cumsum(np.r_[True, ~np.isclose(gaps[1:], gaps[:-1], rtol=_SAME_GAP)])
    regular = np.flatnonzero(np.bincount(run)[run] >= _REGULAR_RUN)
    if not len(regular):
        return None
    steps, step_index = np.unique(gaps[regular], return_inverse=True)
    longest = max(steps[np.bincount(step_index, gaps[regular]).argmax()], 1, step)
    regular = regular[gaps[regular] <= (1 + _SAME_GAP) * longest]
    if np.allclose(gaps[regular], step, rtol=SAME_STEP):
        return None
    nearest = regular[np.searchsorted(regular, np.arange(len(gaps) + 1), "right").clip(1) - 1]
    return np.minimum(gaps[nearest], np.r_[gaps, np.inf])


def reading_lengths(days: Array) -> Array:
    """Return the days that each of one site's readings covers, given the `days` of the readings.

    The site's interval is its median gap, if half of the gaps lie within a quarter of that.
    Otherwise, as where readings drop out at random, it is the first decile of the gaps.
    """
    gaps = np.diff(days)
    short, median = np.quantile(gaps, [0.1, 0.5], method="lower")
    step = median if np.mean(np.abs(gaps / median - 1) < 0.25) >= 0.5 else short
    step = min(float(with_even_months(step)), MONTH)
    lengths = changing_lengths(gaps, step)
    return np.full(len(days), step) if lengths is None else lengths
