"""Dated values, monthly or finer, read as monthly maxima and their standardised anomalies."""

from dataclasses import replace

import numpy as np

from xvae_xr._util import Array, warn
from xvae_xr._util.parallel import compute
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.chunks import in_long_chunks
from xvae_xr.domain.networks.clocks import keeps_own_clocks, site_by_site
from xvae_xr.kinds.base import Kind
from xvae_xr.kinds.observations import Observations, Sample
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.maxima.blocks import Blocks, find_peaks
from xvae_xr.margins.maxima.labelled import block_maxima
from xvae_xr.margins.options import MarginOptions
from xvae_xr.margins.predictive.jumps import change_of_rate
from xvae_xr.margins.seasons import Seasons

_NOTABLE_LOSS = 0.05  # share of the maxima


class Series(Kind):
    """The reader of `kind="series"`, which takes each month's maximum."""

    def inward(self, field: Field, support: Support, min_coverage: float) -> Field:
        """Reduce an amount to monthly maxima at once, since its season is no mean to subtract."""
        field = super().inward(field, support, min_coverage)
        if not (support.amount and field.timeline.submonthly):
            return field
        maxima = block_maxima(field, "MS", min_coverage)
        return replace(field, data=maxima.assign_attrs(field.data.attrs))

    def plan(self, field: Field, options: MarginOptions) -> Timeline:
        """Return the months that have enough steps."""
        steps = field.timeline
        if len(steps) < 2:
            return steps
        if not steps.subannual:
            raise ValueError(
                f"kind='series' needs dated steps, monthly or finer, but the field has "
                f"{steps.describe()}. For block maxima use kind='maxima'."
            )
        coverage = min(options.min_coverage, options.scattered_coverage)
        months = Blocks.of(steps, "MS", coverage * (not keeps_own_clocks(field)))
        whole = months.covered() >= months.needed
        return months.timeline.take(whole) if whole.any() else steps.take([0])

    def read(
        self,
        field: Field,
        support: Support,
        seasons: Seasons,
        forcings: dict[str, Array],
        options: MarginOptions,
        progress: bool,
    ) -> Sample:
        """Read the monthly maxima, and note any change in how often a cell is read."""
        cycle = seasons.cycle
        months = Blocks.of(field.timeline, "MS", 0)
        counts = np.diff(months.starts)
        changes = np.full(field.grid.size, np.nan)
        if seasons.submonthly or counts.max() > 1:
            seen, readings = _monthly_maxima(field, seasons, forcings, progress)
            changes[cycle.cells] = change_of_rate(readings, seen.timeline.years)
        else:  # each value is its month's maximum
            cells, read = self._live_values(field, progress)
            cycle = cycle.take(cells)  # whose own order is that of the chunks
            when = cycle.regressors.when(field.timeline.years, forcings)
            seen = Observations.monthly(months.timeline.take(counts > 0), read.values, cycle, when)
        constant = np.isnan(cycle.mean[:, 0])
        sample = self._screened(field, support, options, cycle.cells, seen, constant)
        inner_months = np.count_nonzero(counts) - 2  # the first and the last may be partial
        lost = 1 - np.isfinite(sample.seen.raw).sum() / (inner_months * len(sample.sites))
        if lost > _NOTABLE_LOSS:
            warn(
                f"{lost:.0%} of the monthly maxima are missing, since a month needs "
                f"{options.min_coverage:.0%} of its steps; {sample.seen.timeline.describe()} hold "
                "any. To keep more, lower `min_coverage`."
            )
        return sample._replace(changes=changes)

    def observe(
        self, field: Field, cells: Array, seasons: Seasons, forcings: dict[str, Array]
    ) -> Observations:
        """Read the monthly maxima of new data at these cells, under the fitted cycle."""
        seasons = replace(seasons, cycle=replace(seasons.cycle, cells=cells))
        return _monthly_maxima(field, seasons, forcings, progress=False)[0]


def _monthly_maxima(
    field: Field, seasons: Seasons, forcings: dict[str, Array], progress: bool
) -> tuple[Observations, Array]:
    """Return each month's maximum, and the (month, site) count of the readings behind it.

    A month with too few readings is NaN. Under a daily cycle, monthly values count as mid-month.
    """
    steps = field.timeline
    cycle = seasons.cycle
    years = steps.years
    blocks = Blocks.of(steps, "MS", seasons.min_coverage)
    if not steps.submonthly:  # one value stands for its whole month
        blocks = replace(blocks, coverage=0.0)
        years = years + seasons.half_month
    by_site = None  # maxima of a network whose sites are read at their own times
    if keeps_own_clocks(field):
        by_site = site_by_site(field, blocks.own_maxima, len(blocks.timeline))
    array = in_long_chunks(field.arranged(steps.name), blocks.starts)
    when = cycle.regressors.when(years, forcings)
    task = find_peaks(array, when, steps.day, blocks, cycle)
    peaks, by_site = compute((task, by_site), "Monthly maxima", progress)
    if by_site is None:
        enough = peaks.covered >= blocks.needed[:, None]
    else:
        enough = np.isfinite(by_site.reshape(len(by_site), -1)[:, cycle.cells])
    if seasons.scattered_coverage < seasons.min_coverage:
        needed = replace(blocks, coverage=seasons.scattered_coverage).needed[:, None]
        enough |= (peaks.covered >= needed) & (peaks.parts >= seasons.min_coverage)
    kept = peaks.anomaly, peaks.highest if seasons.true_maxima else peaks.value, peaks.spread
    for values in (*kept, peaks.readings):
        values[~enough] = np.nan
    return Observations(blocks.timeline, *kept), peaks.readings
