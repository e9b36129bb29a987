"""Which days are in an event. A few days either side decide that, so chunks are judged alone."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.chunks import live_columns
from xvae_xr.risk.thresholds import check_against

CATEGORIES = ("none", "moderate", "strong", "severe", "extreme")
LONGEST = 3660  # days of a duration or a gap; each chunk is read with a margin of this length
_FREEZING = (-2.2, -1.7)  # °C, which products put under sea ice


class Judged(NamedTuple):
    """One chunk's series that hold data. Values of cold spells have their sign turned."""

    cells: Array
    event: Array  # (day, cell)
    earlier: Array  # (cell,) whether the day before the first was in an event
    values: Array  # (1 + day + 1, cell)
    seasonal: Array  # (day of year, cell)
    threshold: Array
    day: Array  # (1 + day + 1,) of the year

    def at(self, rows: Array | slice, cells: Array | None = None) -> tuple[Array, Array]:
        """The intensity and the category, at rows of `values`: in all cells, or one each."""
        where = slice(None) if cells is None else cells
        value = self.values[rows, where]
        day = self.day[rows]
        seasonal = self.seasonal[day, where]
        threshold = self.threshold[day, where]
        with np.errstate(divide="ignore", invalid="ignore"):
            steps = (value - threshold) / np.where(
                threshold > seasonal, threshold - seasonal, np.inf
            )
        return value - seasonal, np.where(
            value > threshold, np.minimum(1 + np.floor(steps), 4), np.abs(0 * steps)
        )


@dataclass(frozen=True)
class Rule:
    """The definition of an event, and what is known of the field."""

    min_duration: int
    max_gap: int
    cold: bool
    day: Array  # of the year, for each of the field's days
    units: str
    sea: bool
    cut: bool  # whether this is an outlook that lacks the days just before it

    @property
    def margin(self) -> int:
        """The days on either side of a chunk that decide it, and the day before it."""
        return self.min_duration + self.max_gap + 1

    @property
    def sign(self) -> int:
        """Of an event's intensity."""
        return -1 if self.cold else 1

    def judge(self, rows: slice, values: Array, seasonal: Array, threshold: Array) -> Judged:
        """The days `rows`, whose `values` come with a margin."""
        flat = values.reshape(len(values), -1)
        margin = self.margin
        cells = live_columns(flat)
        numbers = np.arange(threshold[0].size).reshape(threshold.shape[1:])
        own = np.broadcast_to(numbers, values.shape[1:]).ravel()
        if np.isfinite(threshold).any(axis=0).ravel()[np.delete(own, cells)].any():
            warn_of_missing_days()
        flat = flat.take(cells, axis=1)
        seasonal, threshold = (
            x.reshape(len(x), -1).take(own[cells], axis=1) for x in (seasonal, threshold)
        )
        day = self.day.take(np.arange(rows.start - margin, rows.stop + margin), mode="clip")
        self._check(flat[margin:-margin], seasonal, threshold, day[margin:-margin])
        if self.cold:
            flat = -flat
            seasonal = -seasonal
            threshold = -threshold
        beyond = flat > threshold[day]
        event = in_event(beyond, self.min_duration, self.max_gap)
        if self.cut and rows.start == 0 and (beyond[margin] & ~event[margin]).any():
            warn(
                "some paths start beyond the threshold and return within `min_duration` days. They "
                "may end an event that was under way, which is not counted. To count it, start "
                "`time` a week or more before the end of `after`."
            )
        near = slice(margin - 1, len(flat) - margin + 1)
        return Judged(
            cells,
            event[margin:-margin],
            event[margin - 1],
            flat[near],
            seasonal,
            threshold,
            day[near],
        )

    def _check(self, values: Array, seasonal: Array, threshold: Array, day: Array) -> None:
        if not values.size:
            return
        low, days = values.min(axis=0), np.unique(day)  # NaN where any day is missing
        if np.isnan(low).any():
            warn_of_missing_days()
        blind = np.isnan(threshold).any(axis=0)
        if (np.isnan(threshold[:, blind][day]) & np.isfinite(values[:, blind])).any():
            warn("the climatology is missing on days that hold data; no event is found on those")
        check_against(
            values[:: -(-len(values) // 8)], seasonal[days[:: -(-len(days) // 8)]], self.units
        )
        if self.sea:
            coldest, warmest = units.convert(np.array(_FREEZING), "degC", self.units)
            icy = values[:, ~(low > warmest)]
            if ((icy > coldest) & (icy < warmest)).any():
                warn(
                    "some values are at the freezing point, and probably stand for ice. They count "
                    "as water, and where ice is usual a slight thaw is an extreme event. Mask them."
                )


def in_event(beyond: Array, min_duration: int, max_gap: int) -> Array:
    """From (day, series) flags: runs that are long enough, with short gaps between them closed."""
    long = _spread(_throughout(beyond, min_duration), min_duration)
    return _throughout(_spread(long, max_gap + 1), max_gap + 1)


def warn_of_missing_days() -> None:
    """In the same words for every chunk, so that it shows once."""
    warn(
        "some days are missing, as under cloud or ice. They count as neither hot nor cold, so "
        "events and heat stress are understated. Fill short gaps first, as with `interpolate_na`."
    )


def _throughout(flags: Array, days: int) -> Array:
    """Whether each run of so many days is all true; it is shorter by `days` − 1."""
    result = flags[: len(flags) - days + 1].copy()
    for shift in range(1, days):
        result &= flags[shift : shift + len(result)]
    return result


def _spread(flags: Array, days: int) -> Array:
    """True for so many days from each that is; it is longer by `days` − 1."""
    result = np.zeros((len(flags) + days - 1, flags.shape[1]), bool)
    for shift in range(days):
        result[shift : shift + len(flags)] |= flags
    return result
