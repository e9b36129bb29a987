"""Calendar blocks of a time axis, and how much of each must be covered."""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from xvae_xr._util import Array, checks, warn
from xvae_xr.domain import Timeline
from xvae_xr.domain.time.lengths import in_days


@dataclass(frozen=True)
class Blocks:
    """Coverage is counted in usual steps, over the calendar months that the record ever has."""

    timeline: Timeline
    starts: Array  # (block + 1,) first rows
    whole: Array  # (block,) steps
    coverage: float
    weights: Array | None  # (step,), where the step changes
    months: Array | None  # (step,), where blocks are longer than a month and steps are not
    shares: Array  # (block, 12) of each calendar month
    days: Array  # (block,)

    @classmethod
    def of(cls, timeline: Timeline, freq: str, min_coverage: float) -> "Blocks":
        """The blocks of `freq`."""
        coverage = float(checks.between("min_coverage", min_coverage, 0, 1, closed=True))
        labels, starts, whole, bounds = timeline.blocks(freq)
        edges = Timeline.of(labels.name, bounds).nearest_month_start()
        weights = timeline.weights
        shares = np.array(
            [np.bincount(np.arange(*ends) % 12, minlength=12) for ends in itertools.pairwise(edges)]
        )
        seasonal = timeline.subannual and np.ptp(timeline.months) >= 24 and shares.sum(1).min() > 1
        days = np.resize(in_days(np.diff(bounds)), len(labels))  # for each run
        if weights is not None:
            whole = days / timeline.step
            if (longest := weights.max() * timeline.step) > 1.5:
                warn(
                    f"the step changes within the record, between {longest:.3g} days and "
                    f"{np.quantile(weights, 0.02) * timeline.step:.3g}. Maxima of longer steps are "
                    "lower; resample to one step to make them alike."
                )
        shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1)
        months = timeline.months if seasonal else None
        return cls(labels, starts, whole, coverage, weights, months, shares, days)

    @cached_property
    def needed(self) -> Array:
        """(block,) steps that must be covered, for a cell that has all the record's months."""
        if self.months is None:
            return self._least(self.whole)
        return self._least(self.whole * self.shares[:, np.unique(self.months % 12)].sum(axis=1))

    def needed_in(self, block: int, season: Array | None) -> Array:
        """The same for one block, at cells whose calendar months are the bits of `season`."""
        if season is None:
            return np.asarray(self.needed[block])
        share = sum((season >> month & 1) * self.shares[block, month] for month in range(12))
        return np.where(season > 0, self._least(self.whole[block] * share), self.needed[block])

    def cover(self, rows: slice) -> Array:
        """What each of these steps counts for."""
        return np.ones(rows.stop - rows.start, int) if self.weights is None else self.weights[rows]

    def covered(self) -> Array:
        """(block,) what the steps cover if none is NaN."""
        return np.diff(np.r_[0, np.cumsum(self.cover(slice(0, self.starts[-1])))][self.starts])

    def pieces(self, rows: slice) -> dict[int, slice]:
        """For each block that has rows in a chunk, where they lie within that chunk."""
        edges = np.clip(self.starts, rows.start, rows.stop) - rows.start
        return {int(k): slice(edges[k], edges[k + 1]) for k in np.flatnonzero(np.diff(edges))}

    def own_maxima(self, rows: Array, values: Array, lengths: Array) -> Array:
        """Give the maxima of a site that keeps its own clock, where it covers enough of a block."""
        block = np.searchsorted(self.starts, rows, "right") - 1
        days = self.days
        if self.months is not None and np.ptp(self.months[rows]) >= 24:
            days = days * self.shares[:, np.unique(self.months[rows] % 12)].sum(axis=1)
        if not np.ptp(lengths):  # a block holds a whole number of its steps
            days = lengths[0] * np.floor(days / lengths[0] + 1e-6)
        highest = np.full(len(days), np.nan)
        np.fmax.at(highest, block, values)
        enough = np.bincount(block, lengths, len(days)) >= self.coverage * days * (1 - 1e-6)
        return np.where(enough, highest, np.nan)

    def _least(self, whole: Array) -> Array:
        if self.weights is not None:
            return np.maximum(self.coverage * whole * (1 - 1e-6), 1e-9)
        return np.maximum(np.ceil(self.coverage * np.floor(whole + 1e-6) - 1e-9), 1)
