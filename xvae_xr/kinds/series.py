"""Dated values, monthly or finer, as the monthly maxima of their standardised anomaly."""

import dataclasses
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from xvae_xr._util import Array, warn
from xvae_xr.diagnostics.change_points import change_of_rate
from xvae_xr.domain import Field, Timeline
from xvae_xr.domain.networks.clocks import keeps_own_clocks
from xvae_xr.kinds.base import Preparation
from xvae_xr.kinds.maxima import Maxima
from xvae_xr.kinds.observations import Conditions, Observations, Sample, Shifts
from xvae_xr.kinds.seasonal import Seasonal, Seasons
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.laws.base import EstimableFamily
from xvae_xr.margins.laws.spline import Spline
from xvae_xr.margins.maxima.blocks import Blocks
from xvae_xr.margins.maxima.labelled import block_maxima

_KNOTS = (-2.1, -1.3, 0.0, 1.3, 2.1)  # normal scores; the last is passed once in five years
_RATIO_HARMONICS = [2, 1, 1, 0, 0]
_NOTABLE_LOSS = 0.05  # share of the maxima


@dataclass(frozen=True)
class Series(Seasonal, Maxima):
    """A seasonal cycle and a trend are removed before the maxima are taken."""

    name = "series"
    noun = "whole months"
    least = 36
    ample = 120
    covariates = "time"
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
        coverage = min(options.min_coverage, options.scattered_coverage)
        months = Blocks.of(field.timeline, "MS", coverage * (not keeps_own_clocks(field)))
        whole = months.covered() >= months.needed
        return months.timeline.take(whole) if whole.any() else field.timeline.take([0])

    @classmethod
    def prepare(cls, field: Field, options: Preparation, show: bool) -> tuple[Self, Sample]:
        seasons, trend = cls._fit_seasons(field, cls.plan(field, options), options, show)
        cycle = seasons.cycle
        starts = field.timeline.blocks("MS")[1]
        constant = np.isnan(cycle.mean[:, 0])
        changes = np.full(field.grid.size, np.nan)
        blocks = Blocks.of(field.timeline, "MS", 0)
        if seasons.submonthly or (counts := np.diff(blocks.starts)).max() > 1:
            seen, readings = seasons.peaks(field, trend, show)
            changes[cycle.cells] = change_of_rate(readings, seen.timeline.years)
        else:  # each value is its month's maximum
            when = cycle.regressors.when(field.timeline.years, trend)
            raw = cls._read(field, show)[1].values
            seen = Observations.monthly(blocks.timeline.take(counts > 0), raw, cycle, when)
        sample = cls._screened(field, options, cycle.cells, seen, constant)
        _warn_of_lost_maxima(len(np.unique(starts)) - 1, sample.seen, options.min_coverage)
        margins, sample = cls._fit_gev(sample, options)
        seasons = replace(seasons, cycle=cycle.take(sample.sites.cells))
        return cls(margins, seasons), sample._replace(changes=changes[sample.sites.cells])

    def matched(self, seen: Observations, conditions: Conditions) -> Self:
        """Give the true maxima the mean and the spread of the largest anomalies, on that scale."""
        if not (self.seasons.true_maxima and self.seasons.submonthly):
            return self
        baseline, spread = self.standardisation(conditions, None)
        both = np.array([seen.values, (seen.raw - baseline) / spread], np.float32)
        to_maxima = np.empty((2, 12, both.shape[2]), np.float32)
        for month in range(12):
            values = np.ma.masked_invalid(both[:, seen.timeline.months % 12 == month])
            means = values.mean(axis=1).filled(0)
            # One more value of unit size keeps the factor of a short record near one.
            squares = 1 + np.sum((values.filled(means[:, None]) - means[:, None]) ** 2, axis=1)
            factor = np.sqrt(squares[1] / squares[0])
            to_maxima[:, month] = means[1] - factor * means[0], factor
        return replace(self, seasons=replace(self.seasons, to_maxima=to_maxima))

    def observe(self, field: Field, cells: Array, trend: dict[str, Array]) -> Observations:
        cycle = replace(self.seasons.cycle, cells=cells)
        return replace(self.seasons, cycle=cycle).peaks(field, trend, False)[0]

    def step_keys(self, steps: Timeline) -> Array:
        return steps.months if steps.dated else steps.keys

    def shifts(self, training: Observations, fitted: Conditions, steps: Timeline) -> Shifts | None:
        """For each observed year, the baseline on the maximum's day less mid-month's.

        The paper's month is the value on the day of its largest anomaly. In spring and autumn the
        day matters as much as the anomaly does, so a new month borrows the days of an observed one.
        """
        if self.seasons.true_maxima or not self.seasons.submonthly:
            return None
        months, pool_of_step = np.unique(steps.months % 12, return_inverse=True)
        pools = []
        for month in months:
            rows = np.flatnonzero(training.timeline.months % 12 == month)
            middle = self.seasons.cycle.baseline(self.seasons.mid_month(fitted)[rows])
            pools.append(np.nan_to_num(training.take(rows).baseline() - middle).astype(np.float32))
        return Shifts(pools, pool_of_step)

    def describe(self, title: str, units: str) -> tuple[str, str]:
        return f"monthly maximum standardised anomaly of {title}", "1"

    def family(self, nearly_normal: bool) -> tuple[EstimableFamily, list[int]]:
        """Six harmonics give each calendar month a mean of its own.

        Months that are not nearly normal, as a temperature's are, get a Gumbel's longer tail.
        """
        spline = Spline.through("normal" if nearly_normal else "gumbel", _KNOTS)
        return spline, [6, max(2, self.margins.terms.harmonics), *_RATIO_HARMONICS]

    def predictand(self, seen: Observations, conditions: Conditions) -> Array:
        """Move the paper's values to the middle of their months; `shifts` moves new ones back."""
        if self.seasons.true_maxima or seen.standard is not None:
            return seen.raw
        middle = self.seasons.cycle.baseline(self.seasons.mid_month(conditions))
        return np.asarray(seen.values * seen.spread + middle.astype(seen.values.dtype))

    def standardisation(
        self, conditions: Conditions, seen: Observations | None
    ) -> tuple[Array, Array]:
        """Those that give each observed month back; for a new month or a gap, the usual ones."""
        when = self.seasons.mid_month(conditions)
        baseline = self.seasons.cycle.baseline(when)
        spread = self.seasons.cycle.spread(when)
        if self.seasons.to_maxima is not None:
            shift, factor = self.seasons.to_maxima[:, conditions.steps.months % 12]
            baseline += shift * spread
            spread *= factor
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
