"""How much time each step of a record stands for."""

import numpy as np

from xvae_xr._util import Array

MONTH = 365.25 / 12
MONTHLY = (27.0, 32.0)  # days between the steps of monthly data
_REGULAR_RUN = 8  # equal gaps in a row that make a step of their own


def in_days(differences: Array) -> Array:
    """Give differences of dates in any calendar as days."""
    return np.asarray(differences.astype("timedelta64[s]").astype(float) / 86400)


def changing_lengths(gaps: Array, step: float) -> Array | None:
    """Give the days that each step covers, from the `gaps` between them; None if all are `step`.

    A run of equal gaps sets its own step, but none that is longer than both a day and the step
    that covers most of the record: sparser values than that are gaps.
    """
    kind = np.where((gaps >= MONTHLY[0]) & (gaps <= MONTHLY[1]), MONTH, gaps)
    kind = np.where(np.abs(kind - 1) < 0.05, 1, kind)  # clocks change
    run = np.cumsum(np.r_[True, ~np.isclose(kind[1:], kind[:-1], rtol=0.02)])
    regular = np.flatnonzero(np.bincount(run)[run] >= _REGULAR_RUN)
    if not len(regular):
        return None
    steps, which = np.unique(kind[regular], return_inverse=True)
    longest = max(steps[np.bincount(which, kind[regular]).argmax()], 1.0, step)
    regular = regular[kind[regular] <= 1.02 * longest]
    if np.allclose(kind[regular], step, rtol=0.05):
        return None
    nearest = regular[np.searchsorted(regular, np.arange(len(gaps) + 1), "right").clip(1) - 1]
    return np.asarray(np.minimum(kind[nearest], np.r_[kind, np.inf]))


def own_lengths(days: Array) -> Array:
    """Give the days that each of one site's readings covers, from the `days` on which they fall.

    Its interval is its usual gap. If it has none, as where readings drop out at random, it is one
    of its shortest.
    """
    gaps = np.diff(days)
    short, usual = np.quantile(gaps, [0.1, 0.5], method="lower")
    step = usual if np.mean(np.abs(gaps / usual - 1) < 0.25) >= 0.5 else short
    step = MONTH if MONTHLY[0] <= step <= MONTHLY[1] else min(step, MONTH)
    lengths = changing_lengths(gaps, step)
    return np.full(len(days), step) if lengths is None else lengths
