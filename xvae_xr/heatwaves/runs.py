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

        The first cut is the chunk's first day. Series are numbered as the columns of `judged`.
        """
        event = judged.event[1:-1]
        column, row = np.divmod(np.flatnonzero(event.T), len(event))
        day = cuts[0] + row
        row += 1
        intensity = np.nan_to_num(judged.intensity(row, column))
        category = judged.category(row, column)
        missing = judged.missing[row, column]
        # Each day starts as a run of its own, with its row in place of the onset and the decline.
        days = cls(column, day, day, day, intensity, intensity, category, missing, row, row)
        runs = days.merged(cuts)
        onset, decline = (
            np.nan_to_num(judged.intensity(rows[:, None] + [0, outward], runs.series[:, None]))
            for rows, outward in ((runs.onset, -1), (runs.decline, 1))
        )
        return runs._replace(onset=onset, decline=decline)

    @classmethod
    def joined(cls, parts: list["Runs"]) -> "Runs":
        """Merge the runs of several chunks into whole events."""
        runs = cls(*map(np.concatenate, zip(*parts, strict=True)))
        order = np.lexsort((runs.start, runs.series))
        return cls(*(column[order] for column in runs)).merged([])

    def merged(self, cuts: Array | list[int]) -> "Runs":
        """Merge each run with the one before if they touch, unless it starts at one of `cuts`."""
        opens = np.isin(self.start, cuts) | (np.diff(self.series, prepend=-1) > 0)
        opens[1:] |= self.start[1:] > self.end[:-1] + 1
        first = np.flatnonzero(opens)
        last = np.roll(opens, -1)
        highest = np.maximum.reduceat(self.highest, first)
        peaks = np.flatnonzero(self.highest == highest[opens.cumsum() - 1])
        return Runs(
            self.series[first],
            self.start[first],
            self.end[last],
            self.peak[peaks[peaks.searchsorted(first)]],
            highest,
            np.add.reduceat(self.total, first, dtype=float),
            np.fmax.reduceat(self.category, first),
            np.add.reduceat(self.missing, first, dtype=int),
            self.onset[first],
            self.decline[last],
        )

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
