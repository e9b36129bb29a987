"""The observed days before an outlook, on which its first heatwaves and heat stress depend."""

from collections.abc import Callable
from typing import Any

import dask.array as da
import xarray as xr

from xvae_xr.domain import Timeline, units
from xvae_xr.domain.time.dates import day_span
from xvae_xr.domain.time.days import day_numbers
from xvae_xr.heatwaves.daily import Daily

OBSERVED_UNTIL = "observed_until"  # an attribute of an outlook
KEPT_DAYS = 96  # which are enough for twelve weeks of heat stress and a week of alerts
_PAST = "past"


class ObservedUntil(str):
    """The last observed date of an outlook, as text. It also holds the `days` up to that date.

    As an attribute it follows the paths through xarray's methods. A file keeps the text alone.
    """

    __slots__ = ("days",)
    days: xr.DataArray

    def __deepcopy__(self, memo: dict[int, object]) -> "ObservedUntil":
        return self


def observed_past(
    daily: Daily,
    needed: int,
    what: str,
    change: Callable[[xr.DataArray], xr.DataArray] = lambda days: days,
) -> da.Array | None:
    """Return the observed (day, ...) values that lead up to the first day of an outlook.

    None is returned for other fields, for an outlook that itself starts with the `needed` observed
    days, and for one that starts so much later that they no longer bear on it. `what` needs them,
    and `change` does to them what was done to the outlook.
    """
    until: Any = daily.field.data.attrs.get(OBSERVED_UNTIL)
    # These counts give every month 31 days, so they can be up to five days too large.
    observed = day_span(until)[1] - day_span(daily.days.text(0))[0] + 1 if until else needed
    if not -needed < observed < needed:
        return None
    refusal = ValueError(
        f"{what} depends on the {needed} days before it, and this outlook has lost those up to "
        f"{until}. Draw it with `time` starting {needed} days or more before the end of `after`."
    )
    if not isinstance(until, ObservedUntil):
        raise refusal
    time = str(until.days.dims[0])
    numbers = day_numbers(Timeline(until.days[time]))
    first = day_numbers(daily.days)[0]
    if first > numbers[-1] + 1:
        raise refusal
    if len(numbers) < needed:
        raise ValueError(
            f"{what} depends on the {needed} days before it, and the outlook starts from "
            f"{len(numbers)}. Give a longer `after`."
        )
    days = units.converted(until.days[numbers < first], daily.field.data, "the outlook's past")
    try:
        return daily.aligned(
            change(days).drop_vars(time).rename({time: _PAST}), _PAST, "the outlook's past"
        )
    except ValueError:  # as after a mean over places
        raise refusal from None
