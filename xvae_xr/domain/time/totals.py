"""Telling a running total from the amounts of each step."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr._util.pieces import thinned
from xvae_xr.domain.time.timeline import Timeline

_CELLS = 64  # that are judged
_LEAST_RISES = 20  # steps; fewer could rise without a fall by chance
_RISES_A_FALL = 10  # amounts fall about as often as they rise, and a running total seldom does
_NOISE = 1e-3  # of its range, by which packing may lower a total


def check_not_running(values: Array, dates: Array) -> None:
    """Refuse (step, cell) amounts that only rise, but for restarts, as running totals do.

    Where steps are shorter than a day, it may restart at up to half of the times of day.
    """
    values = thinned(values, _CELLS)
    change = np.diff(values, axis=0)
    noise = _NOISE * (np.fmax.reduce(values) - np.fmin.reduce(values))
    rises = (change > noise).sum(axis=1)
    falls = (change < -noise).sum(axis=1)
    if np.count_nonzero(rises) < _LEAST_RISES:
        return
    time_of_day = Timeline.of("time", dates[1:]).time_of_day
    _, first, clock = np.unique(time_of_day, return_index=True, return_inverse=True)
    restarts = _RISES_A_FALL * np.bincount(clock, falls) > np.bincount(clock, rises)
    if restarts.mean() <= 0.5 and np.count_nonzero(rises[~restarts[clock]]) >= _LEAST_RISES:
        times = [str(date)[11:16] for date in dates[1:][first[restarts]]]
        daily = f" & ~amounts.time.dt.strftime('%H:%M').isin({times})" * bool(times)
        raise ValueError(
            "the field is a running total: it accumulates from step to step until it restarts. "
            "Take each step's own amount first: amounts = data.diff('time'), and then "
            f"amounts.where((amounts >= 0){daily}, data[1:]).assign_attrs(data.attrs)."
        )
