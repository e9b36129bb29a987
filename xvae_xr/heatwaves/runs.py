"""Runs of event days. Each chunk lists its own, and those that touch are then joined."""

from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.heatwaves.detection import Judged


class Runs(NamedTuple):
    """In order of series and day. A missing day has an intensity of zero."""

    series: Array
    start: Array
    end: Array  # the last day
    opens: Array  # whether an event starts with the run, and did not run on from the day before
    peak: Array
    highest: Array
    total: Array
    category: Array
    missing: Array
    first: Array  # the intensities of the first day and the day before
    before: Array
    last: Array  # and of the last day and the day after
    after: Array

    @classmethod
    def of(cls, judged: Judged, first_day: int, cuts: Array) -> "Runs":
        """One chunk's runs, which also end before each day of `cuts`."""
        column, row = np.divmod(np.flatnonzero(judged.event.T), len(judged.event))
        intensity, category = judged.at(row + 1, column)
        day = first_day + row
        missing = np.isnan(intensity)
        intensity[missing] = 0
        starts = _starts(column, day, day, cuts)
        ends = np.append(starts, len(day))[1:] - 1
        before, after = (
            np.nan_to_num(judged.at(row[k] + shift, column[k])[0])
            for k, shift in ((starts, 0), (ends, 2))
        )
        highest, peak = _peaks(intensity, starts)
        own = column[starts]
        first = row[starts]
        continued = np.where(first > 0, judged.event[first - 1, own], judged.earlier[own])
        return cls(
            judged.cells[own], day[starts], day[ends], ~continued, day[peak], highest,
            np.add.reduceat(intensity, starts, dtype=float), np.fmax.reduceat(category, starts),
            np.add.reduceat(missing, starts, dtype=int),
            intensity[starts], before, intensity[ends], after,
        )  # fmt: skip

    @classmethod
    def joined(cls, parts: list["Runs"], cuts: Array) -> "Runs":
        """The runs of several chunks, whole but for the `cuts`."""
        runs = cls(*map(np.concatenate, zip(*parts, strict=True)))
        runs = runs.take(np.lexsort((runs.start, runs.series)))
        starts = _starts(runs.series, runs.start, runs.end, cuts)
        last = runs.take(np.append(starts, len(runs.end))[1:] - 1)
        highest, peak = _peaks(runs.highest, starts)
        return runs.take(starts)._replace(
            end=last.end,
            last=last.last,
            after=last.after,
            peak=runs.peak[peak],
            highest=highest,
            total=np.add.reduceat(runs.total, starts),
            category=np.fmax.reduceat(runs.category, starts),
            missing=np.add.reduceat(runs.missing, starts),
        )

    def take(self, rows: Array) -> "Runs":
        """These runs alone."""
        return Runs(*(column[rows] for column in self))

    @property
    def duration(self) -> Array:
        """In days."""
        return np.asarray(self.end - self.start + 1)

    def rates(self, days: int) -> tuple[Array, Array]:
        """Of onset and decline. At an end of a record of so many `days`, from that day itself."""

        def rate(inside: Array, outside: Array, length: Array, at_end: Array) -> Array:
            edge = np.where(at_end, inside, (inside + outside) / 2)
            return np.asarray(
                (self.highest - edge) / np.where(at_end, np.maximum(length, 1), length + 0.5)
            )

        return (
            rate(self.first, self.before, self.peak - self.start, self.start == 0),
            rate(self.last, self.after, self.end - self.peak, self.end == days - 1),
        )


def _starts(series: Array, start: Array, end: Array, cuts: Array) -> Array:
    """The pieces that do not go on from the one before."""
    new = np.ones(len(series), bool)
    new[1:] = (series[1:] != series[:-1]) | (start[1:] != end[:-1] + 1) | np.isin(start[1:], cuts)
    return np.flatnonzero(new)


def _peaks(values: Array, starts: Array) -> tuple[Array, Array]:
    """The greatest of each group, and its first place."""
    highest = np.maximum.reduceat(values, starts)
    places = np.flatnonzero(values == np.repeat(highest, np.diff(starts, append=len(values))))
    return highest, places[np.searchsorted(places, starts)]
