"""Telling a running total from the amounts of each step."""

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain.time.timeline import Timeline

_CELLS = 64  # that are judged
_LEAST_RISES = 20
_RISES_A_FALL = 10  # amounts fall about as often as they rise, and a running total seldom does
_NOISE = 1e-3  # of the largest value, by which packing may lower a total


def check_not_running(values: Array, dates: Array) -> None:
    """Refuse (step, cell) amounts that only rise, but for restarts, as running totals do.

    Where steps are shorter than a day, the time of day with the most falls is the restart.
    """
    values = values[:, :: -(-values.shape[1] // _CELLS)]
    change = np.diff(values, axis=0)
    noise = _NOISE * np.fmax.reduce(np.abs(values), axis=None)
    rises = (change > noise).sum(axis=1)
    falls = (change < -noise).sum(axis=1)
    if np.count_nonzero(rises) < _LEAST_RISES:
        return
    times, clock = np.unique(Timeline.of("time", dates[1:]).time_of_day, return_inverse=True)
    restarts = (clock == np.bincount(clock, falls).argmax()) & (len(times) > 1)
    if rises[~restarts].sum() > max(_LEAST_RISES, _RISES_A_FALL * falls[~restarts].sum()):
        kept = "amounts >= 0"
        if falls[restarts].sum() > rises.sum() / len(times):  # it restarts every day
            when = str(dates[1:][restarts][0])[11:16]
            kept = f"amounts.time.dt.strftime('%H:%M') != '{when}'"
        raise ValueError(
            "the field is a running total: it accumulates from step to step until it restarts. "
            "Take each step's own amount first: amounts = data.diff('time'), and then "
            f"amounts.where({kept}, data[1:]).assign_attrs(data.attrs)."
        )
