"""Calendar blocks of a time axis, how much of each must be covered, and each month's peaks."""

import itertools
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
from dask.delayed import Delayed

from xvae_xr._util import Array, checks, one_thread, warn
from xvae_xr.domain import Timeline
from xvae_xr.domain.chunks import columns
from xvae_xr.domain.time.timeline import in_days
from xvae_xr.margins.seasonal.cycle import Cycle

SEASON = "calendar_months"  # an attribute of maxima over a part of each year, such as its winter
SHOWS_A_SEASON = 24  # months spanned, from which a month that is never observed is out of season
_ROUNDING = 1e-6  # by which a count of steps may fall short
_PARTS = 6  # of a month, of about five days each


@dataclass(frozen=True)
class Blocks:
    """The calendar blocks of a record, and how much of each a maximum must rest on.

    Coverage is counted in usual steps, over the calendar months that the record ever has.
    """

    timeline: Timeline  # the blocks' labels
    starts: Array  # (block + 1,) first rows, and the end
    whole: Array  # (block,) usual steps in a complete block
    coverage: float  # the least share of them
    weights: Array | None  # (step,) usual steps that each covers, where the step changes
    months: Array | None  # (step,), where blocks are longer than a month and steps are not
    shares: Array  # (block, 12) of each calendar month
    days: Array  # (block,)

    @classmethod
    def of(cls, timeline: Timeline, freq: str, min_coverage: float) -> "Blocks":
        """Divide a timeline into blocks at a resampling frequency, such as "MS" or "YS"."""
        coverage = float(checks.between("min_coverage", min_coverage, 0, 1, closed=True))
        labels, starts, whole, bounds = timeline.blocks(freq)
        edges = Timeline.of(labels.name, bounds).nearest_month_start()
        weights = timeline.weights
        days = np.resize(in_days(np.diff(bounds)), len(labels))  # for each run
        if weights is not None:
            whole = days / timeline.step
            if (longest := timeline.lengths.max()) > 1.5:
                warn(
                    f"the step changes within the record, between {longest:.3g} days and "
                    f"{np.quantile(timeline.lengths, 0.02):.3g}. Maxima of longer steps are "
                    "lower; resample to one step to make them alike."
                )
        lengths = np.diff(edges)
        counts = [np.bincount(np.arange(*x) % 12, minlength=12) for x in itertools.pairwise(edges)]
        shares = counts / np.maximum(lengths, 1)[:, None]
        seasonal = timeline.subannual and np.ptp(timeline.months) >= SHOWS_A_SEASON
        months = timeline.months if seasonal and lengths.min() > 1 else None
        return cls(labels, starts, whole, coverage, weights, months, shares, days)

    @cached_property
    def needed(self) -> Array:
        """Return the steps that each block needs, at a cell that has all the record's months."""
        return self.enough_of(self.whole * (1 if self.months is None else self._share(self.months)))

    def enough_of(self, steps: Array) -> Array:
        """Return how many of so many usual steps must be covered, which is always some."""
        if self.weights is None:
            return np.maximum(np.ceil(self.coverage * np.floor(steps + _ROUNDING) - _ROUNDING), 1)
        return np.maximum(self.coverage * steps * (1 - _ROUNDING), 1e-9)

    @property
    def cover(self) -> Array:
        """Return the usual steps that each of the record's steps counts for."""
        return np.ones(self.starts[-1], int) if self.weights is None else self.weights

    def covered(self) -> Array:
        """Return the usual steps that the record covers in each block, if no value is NaN."""
        return np.diff(np.r_[0, self.cover.cumsum()][self.starts])

    def pieces(self, rows: slice) -> dict[int, slice]:
        """Map each block that overlaps a chunk's `rows` to the block's slice within that chunk."""
        edges = np.clip(self.starts, rows.start, rows.stop) - rows.start
        return {int(k): slice(edges[k], edges[k + 1]) for k in np.flatnonzero(np.diff(edges))}

    def own_maxima(self, rows: Array, values: Array, lengths: Array) -> Array:
        """Return the block maxima of one site that keeps its own clock, or NaN for thin blocks.

        The site has `values` at these `rows` of the record, and they last `lengths` days.
        """
        block = np.searchsorted(self.starts, rows, "right") - 1
        days = self.days
        if self.months is not None and np.ptp(self.months[rows]) >= SHOWS_A_SEASON:
            days = days * self._share(self.months[rows])
        if not np.ptp(lengths):  # a block holds a whole number of its steps
            days = lengths[0] * np.floor(days / lengths[0] + _ROUNDING)
        highest = np.full(len(days), np.nan)
        np.fmax.at(highest, block, values)
        enough = np.bincount(block, lengths, len(days)) >= self.coverage * days * (1 - _ROUNDING)
        return np.where(enough, highest, np.nan)

    def _share(self, months: Array) -> Array:
        """Return the share of each block that falls in the calendar months of these months."""
        return self.shares[:, np.unique(months % 12)].sum(axis=1)


class Peaks(NamedTuple):
    """Each month's extremes, and how well the month was observed. All are (month, cell)."""

    anomaly: Array  # the largest standardised anomaly
    value: Array  # on the day of that anomaly
    spread: Array  # likewise
    highest: Array  # the largest value
    covered: Array  # the usual steps that the readings count for
    readings: Array  # their number
    parts: Array  # the share of the month's six parts that have any reading


def find_peaks(array: da.Array, when: Array, day: Array, blocks: Blocks, cycle: Cycle) -> Delayed:
    """Lazily find the `Peaks` of the cycle's cells, in one read of a (time, ...) array.

    `when` gives the steps as `Regressors` take them, and `day` each step's day of the month.
    """
    days = blocks.days.repeat(np.diff(blocks.starts))
    part = np.minimum((day - 1) * _PARTS // days, _PARTS - 1)
    # What each step adds to the coverage, to the count of readings, and to each part's count.
    tallies = np.c_[blocks.cover, np.ones(len(day)), part[:, None] == np.arange(_PARTS)]
    cycle = cycle.or_none()
    chunks = []
    for column in columns(array):
        cells = column[0].cells
        if len(positions := np.flatnonzero(np.isin(cycle.cells, cells))):
            in_chunk = cells.searchsorted(cycle.cells[positions])
            shared = dask.delayed(replace(cycle.at(positions), cells=in_chunk), traverse=False)
            reduced = [
                dask.delayed(_chunk_peaks)(
                    values, when[rows], tallies[rows], blocks.pieces(rows), shared
                )
                for rows, _, values in column
            ]
            chunks.append((positions, reduced))
    return dask.delayed(_join_peaks)(chunks, (len(blocks.timeline), len(cycle.cells)), array.dtype)


@one_thread()
def _chunk_peaks(
    values: Array, when: Array, tallies: Array, months: dict[int, slice], cycle: Cycle
) -> list[tuple]:
    """Reduce one chunk to a piece for each of its months and each run of its cells.

    The cycle's cells are numbered within the chunk. A piece holds the month, the run, the first
    four fields of `Peaks`, the next two, and the month's parts that have readings as a byte's bits.
    """
    reduced = []
    for month, rows in months.items():
        # `take` would copy a transposed slab again for every run.
        slab = np.ascontiguousarray(values[rows]).reshape(rows.stop - rows.start, -1)
        for run, part in cycle.parts():
            days = slab.take(part.cells, axis=1)
            spread = part.spread(when[rows])
            anomaly = (days - part.baseline(when[rows])) / spread
            missing = np.isnan(anomaly)
            anomaly[missing] = -np.inf
            peak = anomaly.argmax(axis=0), np.arange(days.shape[1])
            extremes = [anomaly[peak], days[peak], spread[peak], np.fmax.reduce(days)]
            sums = np.matmul(tallies[rows].T, ~missing, dtype=np.float32)
            bits = np.packbits(sums[2:] > 0, axis=0)[0]
            reduced.append((month, run, np.array(extremes, days.dtype), sums[:2].copy(), bits))
    return reduced


def _join_peaks(chunks: list[tuple[Array, list]], shape: tuple[int, int], dtype: np.dtype) -> Peaks:
    """Join the pieces from `_chunk_peaks` into `Peaks` of this (month, cell) shape."""
    extremes = np.full((4, *shape), np.nan, dtype)
    counts = np.zeros((2, *shape), np.float32)
    parts = np.zeros(shape, np.uint8)
    for positions, reduced in chunks:
        for month, run, later, sums, bits in itertools.chain(*reduced):
            cells = positions[run]
            earlier = extremes[:, month, cells]
            extremes[:3, month, cells] = np.where(later[0] <= earlier[0], earlier[:3], later[:3])
            extremes[3, month, cells] = np.fmax(earlier[3], later[3])
            counts[:, month, cells] += sums
            parts[month, cells] |= bits
    return Peaks._make([*extremes, *counts, np.bitwise_count(parts) / np.float32(_PARTS)])
