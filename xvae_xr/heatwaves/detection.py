"""Which days are in a heatwave or a cold spell, by the definition of Hobday et al. (2016).

A few days on either side decide whether a day is in an event, so each chunk is judged alone.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.chunks import live_columns
from xvae_xr.heatwaves.daily import filled
from xvae_xr.risk.thresholds import check_against

CATEGORIES = ("none", "moderate", "strong", "severe", "extreme")
MOST_DAYS = 3660  # of a duration or a gap, since each chunk is read with a margin that long
_FREEZING = (-2.2, -1.7)  # °C, the range of the values that products put under sea ice


class Judged(NamedTuple):
    """The event days of one chunk's series that hold data. Cold spells have their values negated.

    Along the days, each array has one more at each end than the chunk has.
    """

    size: int  # the number of all the chunk's series
    cells: Array  # (cell,) the numbers among them of those that hold data
    event: Array  # (day, cell)
    values: Array  # (day, cell), with short gaps filled
    missing: Array  # (day, cell)
    seasonal: Array  # (day of year, cell)
    threshold: Array  # (day of year, cell)
    day_of_year: Array  # (day,)

    def intensity(self, rows: Any = slice(None), cells: Any = slice(None)) -> Array:
        """Return the values less their seasonal mean, at this index of days and cells."""
        return self.values[rows, cells] - self.seasonal[self.day_of_year[rows], cells]

    def category(self, rows: Any = slice(None), cells: Any = slice(None)) -> Array:
        """Return the category of Hobday et al. (2018), 0 to 4, at this index of days and cells.

        It is the number of whole times that the intensity holds threshold − seasonal mean.
        """
        day = self.day_of_year[rows]
        threshold = self.threshold[day, cells]
        width = threshold - self.seasonal[day, cells]
        width[~(width > 0)] = np.inf
        excess = self.values[rows, cells] - threshold
        return (excess > 0) + np.floor(excess / width).clip(0, len(CATEGORIES) - 2)

    def scattered(self, *arrays: Array) -> Array:
        """Stack (day, cell) arrays as (day, array, series), for the chunk's own days alone."""
        stacked = np.full((len(self.event), len(arrays), self.size), np.nan, self.values.dtype)
        for k, array in enumerate(arrays):
            stacked[:, k, self.cells] = array
        return stacked[1:-1]


@dataclass(frozen=True)
class Rule:
    """The definition of an event, with the facts about the field that judging a chunk needs."""

    min_duration: int
    max_gap: int
    max_fill: int
    cold: bool
    day_of_year: Array  # of each of the field's days
    units: str
    sea: bool  # whether the field is a sea temperature, which may stand for ice

    @property
    def margin(self) -> int:
        """Count the days on either side of a chunk that decide its events and the day before."""
        return self.min_duration + self.max_gap + self.max_fill + 1

    @property
    def sign(self) -> int:
        """Return the sign of an event's intensity, which is −1 for a cold spell."""
        return -1 if self.cold else 1

    @property
    def options(self) -> dict[str, Any]:
        """Return the user's arguments, for a result's history."""
        return {x: getattr(self, x) for x in ("min_duration", "max_gap", "max_fill", "cold")}

    def judge(self, first_day: int, values: Array, *normal: Array) -> Judged:
        """Find the event days of a chunk from `first_day`, whose `values` come with both margins.

        `normal` is the seasonal mean and the threshold, each as (day of year, ...).
        """
        margin = self.margin
        # The normal broadcasts to the values: an ensemble's members share one, for example.
        numbers = np.arange(normal[1][0].size).reshape(normal[1].shape[1:])
        columns = np.broadcast_to(numbers, values.shape[1:]).ravel()
        values = values.reshape(len(values), -1)
        cells = live_columns(values)
        if np.isfinite(normal[1]).any(axis=0).ravel()[np.delete(columns, cells)].any():
            warn_of_missing_days()
        values = values.take(cells, axis=1)
        missing = np.isnan(values)
        values = filled(values, self.max_fill)
        seasonal, threshold = (x.reshape(len(x), -1).take(columns[cells], axis=1) for x in normal)
        day = self.day_of_year.take(first_day - margin + np.arange(len(values)), mode="clip")
        if len(cells):
            self._warn_of_faults(values[margin:-margin], seasonal, threshold, day[margin:-margin])
        if self.cold:
            values = -values
            seasonal = -seasonal
            threshold = -threshold
        beyond = values > threshold[day]
        event = in_event(beyond, self.min_duration, self.max_gap)
        kept = slice(margin - 1, 1 - margin)
        return Judged(
            len(columns),
            cells,
            event[kept],
            values[kept],
            missing[kept],
            seasonal,
            threshold,
            day[kept],
        )

    def _warn_of_faults(self, values: Array, seasonal: Array, threshold: Array, day: Array) -> None:
        """Warn of missing days, of gaps in the climatology, of mismatched units and of ice."""
        lowest = values.min(axis=0)  # NaN where any day is missing
        if np.isnan(lowest).any():
            warn_of_missing_days()
        gappy = np.isnan(threshold).any(axis=0)
        if (np.isnan(threshold[:, gappy][day]) & np.isfinite(values[:, gappy])).any():
            warn("the climatology is missing on days that hold data; no event is found on those")
        check_against(a_few(values), seasonal[a_few(np.unique(day))], self.units)
        if self.sea:
            coldest, warmest = units.convert(np.array(_FREEZING), "degC", self.units)
            icy = values[:, ~(lowest > warmest)]
            if ((icy > coldest) & (icy < warmest)).any():
                warn(
                    "some values are at the freezing point, and probably stand for ice. They count "
                    "as water, and where ice is usual a slight thaw is an extreme event. Mask them."
                )


def in_event(beyond: Array, min_duration: int, max_gap: int) -> Array:
    """Mark the days that are in an event, given (day, series) flags of days beyond a threshold.

    Runs of at least `min_duration` days are kept, and then gaps of at most `max_gap` days between
    them are filled. That is a morphological opening followed by a closing.
    """
    flags = np.pad(beyond, [[min_duration - 1 + max_gap], [0]])
    # The opening's dilation and the closing's are made as one.
    for days, test in (
        (min_duration, np.all),
        (min_duration + max_gap, np.any),
        (max_gap + 1, np.all),
    ):
        flags = test(sliding_window_view(flags, days, axis=0), axis=-1)
    return flags


def a_few(days: Array) -> Array:
    """Take at most eight evenly spaced rows, for a quick check of the units."""
    return days[:: -(-len(days) // 8)]


def warn_of_missing_days() -> None:
    """Warn that days are missing, in the same words for every chunk so that it shows once."""
    warn(
        "some days are missing in gaps too long to fill, as under ice. They count as neither hot "
        "nor cold, so events and heat stress are those of the other days."
    )
