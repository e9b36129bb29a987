"""Runs of event days. Each chunk lists its runs, and runs that touch across chunks are joined."""

from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.heatwaves.detection import Judged


class Runs(NamedTuple):
    """A table of runs, in order of series and day. A day that was not filled has no intensity."""

    series: Array
    start: Array  # the first day
    end: Array  # the last day
    opens: Array  # whether an event starts with the run, and did not run on from the day before
    peak: Array  # the day of the highest intensity
    highest: Array  # intensity
    total: Array  # intensity
    category: Array
    missing: Array  # days
    onset: Array  # (run, 2) the intensities of the first day and the day before
    decline: Array  # (run, 2) those of the last day and the day after

    @classmethod
    def of(cls, judged: Judged, cuts: Array) -> "Runs":
        """List one chunk's runs, splitting each before any day of `cuts`.

        The first cut is the chunk's first day.
        """
        event = judged.event[1:-1]
        column, row = np.divmod(np.flatnonzero(event.T), len(event))
        day = cuts[0] + row
        row += 1
        intensity = np.nan_to_num(judged.intensity(row, column))
        missing = judged.missing[row, column]
        first, last = _groups(column, day, day, cuts)
        highest, peak = _peaks(intensity, first)
        onset, decline = (
            np.nan_to_num(judged.intensity(row[edge, None] + [0, outward], column[edge, None]))
            for edge, outward in ((first, -1), (last, 1))
        )
        return cls(
            judged.cells[column[first]],
            day[first],
            day[last],
            ~judged.event[row[first] - 1, column[first]],
            day[peak],
            highest,
            np.add.reduceat(intensity, first, dtype=float),
            np.fmax.reduceat(judged.category(row, column), first),
            np.add.reduceat(missing, first, dtype=int),
            onset,
            decline,
        )

    @classmethod
    def joined(cls, parts: list["Runs"]) -> "Runs":
        """Merge the runs of several chunks into whole events."""
        runs = cls(*map(np.concatenate, zip(*parts, strict=True)))
        runs = runs.take(np.lexsort((runs.start, runs.series)))
        first, last = _groups(runs.series, runs.start, runs.end, np.array([]))
        highest, peak = _peaks(runs.highest, first)
        return runs.take(first)._replace(
            end=runs.end[last],
            decline=runs.decline[last],
            peak=runs.peak[peak],
            highest=highest,
            total=np.add.reduceat(runs.total, first),
            category=np.fmax.reduceat(runs.category, first),
            missing=np.add.reduceat(runs.missing, first),
        )

    def take(self, rows: Array) -> "Runs":
        """Select these rows of the table."""
        return Runs(*(column[rows] for column in self))

    @property
    def duration(self) -> Array:
        """Return each run's length in days."""
        return self.end - self.start + 1

    def rates(self, days: int) -> tuple[Array, Array]:
        """Return the rates of onset and decline of Hobday et al. (2016), in intensity per day.

        They run between the peak and the point half a day outside the run. At an end of the
        record, which has so many `days`, they stop at that day itself.
        """

        def rate(intensities: Array, length: Array, at_end: Array) -> Array:
            edge = np.where(at_end, intensities[:, 0], intensities.mean(axis=1))
            return (self.highest - edge) / np.where(at_end, np.maximum(length, 1), length + 0.5)

        return (
            rate(self.onset, self.peak - self.start, self.start == 0),
            rate(self.decline, self.end - self.peak, self.end == days - 1),
        )


def _groups(series: Array, start: Array, end: Array, cuts: Array) -> tuple[Array, Array]:
    """Group sorted spans of days that touch, and return each group's first and last index.

    A new series or a day of `cuts` always starts a group.
    """
    opens = np.ones(len(series), bool)
    opens[1:] = (series[1:] != series[:-1]) | (start[1:] != end[:-1] + 1) | np.isin(start[1:], cuts)
    return np.flatnonzero(opens), np.flatnonzero(np.roll(opens, -1))


def _peaks(values: Array, starts: Array) -> tuple[Array, Array]:
    """Return the greatest value of each group that begins at one of `starts`, and its index."""
    highest = np.maximum.reduceat(values, starts)
    places = np.flatnonzero(values == np.repeat(highest, np.diff(starts, append=len(values))))
    return highest, places[np.searchsorted(places, starts)]
