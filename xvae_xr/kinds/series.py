"""Dated values, monthly or finer, as the monthly maxima of their standardised anomaly."""

import dataclasses
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.networks.clocks import keeps_own_clocks
from xvae_xr.kinds.base import Preparation
from xvae_xr.kinds.maxima import Maxima
from xvae_xr.kinds.observations import Conditions, Observations, Sample, Shifts
from xvae_xr.kinds.seasonal import Seasonal, Seasons
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.maxima.blocks import Blocks
from xvae_xr.margins.maxima.labelled import block_maxima

_NOTABLE_LOSS = 0.05  # share of the maxima


@dataclass(frozen=True)
class Series(Seasonal, Maxima):
    """A seasonal cycle and a trend are removed before the maxima are taken."""

    name, noun, least, ample, covariates = "series", "whole months", 36, 120, "time"
    seasons: Seasons = dataclasses.field()

    @classmethod
    def inward(cls, field: Field, support: Support, min_coverage: float) -> Field:
        """An amount's month is its largest value, since its season is no mean to subtract first."""
        field = super().inward(field, support, min_coverage)
        if not (support.amount and field.timeline.submonthly):
            return field
        return replace(
            field, data=block_maxima(field, "MS", min_coverage).assign_attrs(field.data.attrs)
        )

    @classmethod
    def plan(cls, field: Field, options: Preparation) -> Timeline:
        if len(field.timeline) < 2:
            return field.timeline
        if not field.timeline.subannual:
            raise ValueError(
                f"kind='series' needs dated steps, monthly or finer, but the field has "
                f"{field.timeline.describe()}. For block maxima use kind='maxima'."
            )
        months = Blocks.of(
            field.timeline, "MS", options.min_coverage * (not keeps_own_clocks(field))
        )
        whole = months.covered() >= months.needed
        return months.timeline.take(whole) if whole.any() else field.timeline.take([0])

    @classmethod
    def prepare(cls, field: Field, options: Preparation, show: bool) -> tuple[Self, Sample]:
        seasons, trend = cls._fit_seasons(field, cls.plan(field, options), options, show)
        cycle, starts = seasons.cycle, field.timeline.blocks("MS")[1]
        constant = np.isnan(cycle.mean[:, 0])
        sample = cls._screened(
            field, options, cycle.cells, cls._months(field, seasons, trend, show), constant
        )
        _warn_of_lost_maxima(len(np.unique(starts)) - 1, sample.seen, options.min_coverage)
        margins, sample = cls._fit_gev(sample, options)
        return cls(margins, replace(seasons, cycle=cycle.take(sample.sites.cells))), sample

    @classmethod
    def _months(
        cls, field: Field, seasons: Seasons, trend: dict[str, Array], show: bool
    ) -> Observations:
        """Read each month's maximum, which for monthly input is the value itself."""
        blocks, cycle = Blocks.of(field.timeline, "MS", 0), seasons.cycle
        if seasons.submonthly or (counts := np.diff(blocks.starts)).max() > 1:
            return seasons.peaks(field, trend, show)
        when = cycle.regressors.when(field.timeline.years, trend)
        raw = cls._read(field, show)[1].values
        return Observations.monthly(blocks.timeline.take(counts > 0), raw, cycle, when)

    def observe(self, field: Field, cells: Array, trend: dict[str, Array]) -> Observations:
        cycle = replace(self.seasons.cycle, cells=cells)
        return replace(self.seasons, cycle=cycle).peaks(field, trend, False)

    def step_keys(self, steps: Timeline) -> Array:
        return steps.months if steps.dated else steps.keys

    def shifts(self, training: Observations, fitted: Conditions, steps: Timeline) -> Shifts | None:
        """For each observed year, the baseline on the maximum's day less mid-month's.

        In spring and autumn the day matters as much as the anomaly does, so a new month
        borrows the days of an observed one.
        """
        if not self.seasons.submonthly:
            return None
        (months, pool_of_step), pools = np.unique(steps.months % 12, return_inverse=True), []
        for month in months:
            rows = np.flatnonzero(training.timeline.months % 12 == month)
            middle = self.seasons.cycle.baseline(self.seasons.mid_month(fitted)[rows])
            pools.append(np.nan_to_num(training.take(rows).baseline() - middle).astype(np.float32))
        return Shifts(pools, pool_of_step)

    def describe(self, title: str, units: str) -> tuple[str, str]:
        return f"monthly maximum standardised anomaly of {title}", "1"

    def harmonics(self) -> list[int]:
        """Six give each calendar month a mean of its own."""
        return [6, max(2, self.margins.terms.harmonics), 0]

    def predictand(self, seen: Observations, conditions: Conditions) -> Array:
        """Move each maximum to the middle of its month; `shifts` moves new ones back."""
        if seen.standard is not None:
            return seen.raw
        middle = self.seasons.cycle.baseline(self.seasons.mid_month(conditions))
        return np.asarray(seen.values * seen.spread + middle.astype(seen.values.dtype))

    def standardisation(
        self, conditions: Conditions, seen: Observations | None
    ) -> tuple[Array, Array]:
        """Those of the day of each observed maximum; for a new month or a gap, of mid-month."""
        when = self.seasons.mid_month(conditions)
        baseline, spread = self.seasons.cycle.baseline(when), self.seasons.cycle.spread(when)
        if seen is not None and seen.spread is not None:
            np.copyto(baseline, seen.baseline(), where=np.isfinite(seen.values))
            np.copyto(spread, seen.spread, where=np.isfinite(seen.values))
        return baseline, spread


def _warn_of_lost_maxima(months: int, seen: Observations, min_coverage: float) -> None:
    inner = months - 2  # the first and the last may be partial
    lost = 1 - np.isfinite(seen.raw).sum() / (inner * seen.values.shape[1])
    if lost > _NOTABLE_LOSS:
        warn(
            f"{lost:.0%} of the monthly maxima are missing, since a month needs "
            f"{min_coverage:.0%} of its steps; {seen.timeline.describe()} hold any. To keep "
            "more, lower `min_coverage`."
        )
