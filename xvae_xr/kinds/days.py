"""Every day of a series. A fit keeps a few days of each month, and all days at a few sites."""

from typing import Any

import dask
import dask.array as da
import numpy as np

from xvae_xr._util import Array
from xvae_xr._util.parallel import compute
from xvae_xr._util.pieces import in_pieces
from xvae_xr.dependence.spatial.zones import even_sample
from xvae_xr.diagnostics.occurrence import occurrence
from xvae_xr.domain import Field, Sites, Timeline
from xvae_xr.domain.chunks import columns, in_long_chunks
from xvae_xr.domain.time.days import day_numbers
from xvae_xr.domain.time.timeline import MONTH
from xvae_xr.dynamics.clock import Clock
from xvae_xr.heatwaves.daily import Daily
from xvae_xr.kinds.base import Kind
from xvae_xr.kinds.observations import DailyRecord, Observations, Sample, positions
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.options import MarginOptions
from xvae_xr.margins.seasons import Seasons

LONGEST_DAY = 1.05  # days between steps that still count as daily
_TRAINING_DAYS = 720  # in all, as far as `_DAYS_A_MONTH` allows
_DAYS_A_MONTH = 2, 6
_FEWEST_VALUES = 250_000  # a few sites have few pairs to average, so they need more days
_FOLLOWED = 512  # sites whose every day is held in memory
_LEAST_DAYS = 600  # at a site


class Days(Kind):
    """The reader of `kind="daily"`."""

    def arranged(self, field: Field) -> Field:
        """Combine shorter steps into days. Days may be missing, but monthly values are refused."""
        steps = field.timeline
        if not steps.dated or steps.pooled or steps.step == MONTH:
            raise ValueError(
                f"kind='daily' needs one run of dated steps, daily or finer, but the field has "
                f"{steps.describe()}. For monthly values use kind='series'."
            )
        if len(np.unique(day_numbers(steps))) == len(steps):
            return field
        return Daily.of(field.screened()).as_field()

    def plan(self, field: Field, options: MarginOptions) -> Timeline:
        """Return the sample of days on which the XVAE is trained."""
        if options.harmonics or options.margin_covariates is not None:
            raise ValueError(
                "kind='daily' fits no GEV, so it takes no harmonics or margin_covariates. Give "
                "indices as `trend`."
            )
        if field.timeline.step > LONGEST_DAY:
            raise ValueError(
                f"kind='daily' needs a value for most days, but the steps are "
                f"{field.timeline.step:.3g} days apart. Use kind='series'."
            )
        return field.timeline.take(sampled_days(field.timeline, field.grid.size))

    def length(self, steps: Timeline) -> int:
        """Count the months in which these days fall."""
        return len(np.unique(_run_months(steps)))

    def extent(self, steps: Timeline) -> str:
        """Describe the months in which these days fall."""
        return f"{self.length(steps)} months, from {steps.text(0)[:-3]} to {steps.text(-1)[:-3]}"

    def read(
        self,
        field: Field,
        support: Support,
        seasons: Seasons,
        forcings: dict[str, Array],
        options: MarginOptions,
        progress: bool,
    ) -> Sample:
        """Read, in one pass, a sample of days at all sites and all days at a sample of sites."""
        days = field.timeline
        cycle = seasons.cycle
        varying = Sites.of(field.grid, cycle.cells[np.isfinite(cycle.mean[:, 0])])
        followed_cells = varying.cells[even_sample(varying.points, _FOLLOWED)]
        trained = np.isin(np.arange(len(days)), sampled_days(days, field.grid.size))
        kept = trained | (day_numbers(days) % options.stride == 0 if options.stride else False)
        array = in_long_chunks(field.arranged(days.name), days.blocks("MS")[1])
        cells, task = _read_days(array, days.months % 12, kept, cycle.cells, followed_cells)
        counts, values, every_day = compute(task, "Daily anomalies", progress)
        values[:, counts.sum(axis=0) < _LEAST_DAYS] = np.nan

        cycle = cycle.take(cells)
        when = cycle.regressors.when(days.years, forcings)[trained]
        seen = Observations.daily(days.take(trained), values[trained[kept]], cycle, when)
        sample = self._screened(field, support, options, cells, seen, np.isnan(cycle.mean[:, 0]))
        followed = np.flatnonzero(np.isin(sample.sites.cells, followed_cells))
        if not len(followed):
            raise ValueError("too few cells can be fitted; mask those that are under ice or patchy")
        read_cells = cells[np.isin(cells, followed_cells)]
        every_day = every_day[:, positions(sample.sites.cells[followed], read_cells)]
        wet_and_dry = None
        if sample.support.censors:
            wet = np.where(np.isnan(every_day), np.nan, sample.support.sides(every_day) == 0)
            wet_and_dry = occurrence(Clock.of_days(days).evenly(days, wet))
        fitted = positions(sample.sites.cells, cells)
        seen_months = (counts[:, fitted] > 0).astype(np.int8)
        return sample._replace(
            daily=DailyRecord(days.dates, seen_months, followed, wet_and_dry),
            more_days=Observations(days.take(kept), values[:, fitted]),
            every_day=every_day,
        )


def sampled_days(days: Timeline, cells: int) -> Array:
    """Return the rows of a few evenly spaced days in each month, for a grid of so many cells."""
    _, first, count = np.unique(_run_months(days), return_index=True, return_counts=True)
    wanted = max(_TRAINING_DAYS, _FEWEST_VALUES / cells)
    each = int(np.clip(round(wanted / len(first)), *_DAYS_A_MONTH))
    return np.unique(first[:, None] + (count[:, None] * (np.arange(each) + 0.5) / each).astype(int))


def _run_months(days: Timeline) -> Array:
    """Number each day's month, counting those of each run after the run before."""
    return days.months + (days.runs << 32)


def _read_days(
    array: da.Array, months: Array, kept: Array, cells: Array, followed: Array
) -> tuple[Array, Any]:
    """Return the `cells` in the order of the array's chunks, and a task that reads them.

    The task gives the (calendar month, cell) count of days with data, the (kept day, cell) values,
    and the (day, followed cell) values.
    """
    order = []
    tasks = []
    for blocks in columns(array):
        chunk_cells = blocks[0].cells
        if not len(live := np.flatnonzero(np.isin(chunk_cells, cells))):
            continue
        order.append(chunk_cells[live])
        shared = dask.delayed((live, live[np.isin(order[-1], followed)]), traverse=False)
        pieces = [
            dask.delayed(_read_block)(x.values, months[x.rows], kept[x.rows], shared)
            for x in blocks
        ]
        while len(pieces) > 1:  # a tree, so that few blocks' counts are held at once
            pieces = [dask.delayed(_in_turn)(four) for four in in_pieces(pieces, 4)]
        tasks += pieces
    return np.concatenate(order), [dask.delayed(np.hstack)([x[k] for x in tasks]) for k in range(3)]


def _read_block(
    values: Array, months: Array, kept: Array, cells: tuple[Array, Array]
) -> tuple[Array, Array, Array]:
    """Read one block's share of what `_read_days` gives, at its live and followed cells."""
    live, followed = cells
    values = values.reshape(len(values), -1)
    counts = [np.isfinite(values[months == month]).sum(axis=0)[live] for month in range(12)]
    return np.array(counts, np.int32), values[kept][:, live], values[:, followed]


def _in_turn(pieces: list[tuple[Array, Array, Array]]) -> tuple[Array, Array, Array]:
    """Join what was read from blocks that follow one another in time."""
    counts, values, every_day = zip(*pieces, strict=True)
    return np.sum(counts, 0), np.concatenate(values), np.concatenate(every_day)
