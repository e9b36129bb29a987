"""What series and days share: a seasonal cycle and a trend, which are taken out first."""

from dataclasses import dataclass, replace

import numpy as np

from xvae_xr._util import Array
from xvae_xr._util.progress import compute
from xvae_xr.domain import Covariates, Field, Timeline
from xvae_xr.domain.chunks import NO_VALID_CELL, in_long_chunks
from xvae_xr.domain.networks.clocks import keeps_own_clocks, site_by_site
from xvae_xr.domain.time.covariates import as_series, line_up
from xvae_xr.kinds.base import Kind, Preparation
from xvae_xr.kinds.observations import Conditions, Observations
from xvae_xr.margins.maxima.blocks import Blocks, find_peaks
from xvae_xr.margins.seasonal.cycle import Cycle, fit_cycle
from xvae_xr.margins.seasonal.regressors import LIKE_TIME, Regressors, explained

_MID_MONTH = 1 / 24  # in years


@dataclass(frozen=True)
class Seasons:
    """How a series became standardised anomalies."""

    cycle: Cycle  # in site order
    submonthly: bool
    min_coverage: float
    scattered_coverage: float  # which will do where the steps with a value are spread evenly
    true_maxima: bool  # or else a month's value is that on the day of its largest anomaly
    # (2, calendar month, site): the shift and the factor that take a month's largest anomaly to
    # the anomaly of its true maximum, were that in the middle of the month
    to_maxima: Array | None = None

    def take(self, sites: Array) -> "Seasons":
        """These sites alone."""
        to_maxima = None if self.to_maxima is None else self.to_maxima[..., sites]
        return replace(self, cycle=self.cycle.at(sites), to_maxima=to_maxima)

    def mid_month(self, conditions: Conditions) -> Array:
        """The cycle's `when` for these months."""
        years = conditions.steps.months / 12 + _MID_MONTH * self.submonthly
        return self.cycle.regressors.when(years, conditions.trend)

    def peaks(
        self, field: Field, trend: dict[str, Array], show: bool
    ) -> tuple[Observations, Array]:
        """Give each month's maxima, and the (month, site) count of the readings behind them.

        Under a daily cycle, monthly values count as mid-month.
        """
        timeline = field.timeline
        years = field.timeline.years
        blocks = Blocks.of(timeline, "MS", self.min_coverage)
        if not timeline.submonthly:  # one value stands for its whole month
            blocks = replace(blocks, coverage=0.0)
            years = years + _MID_MONTH * self.submonthly
        judged = None
        if keeps_own_clocks(field):
            judged = site_by_site(field, blocks.own_maxima, len(blocks.timeline))
        array = in_long_chunks(field.arranged(timeline.name), blocks.starts)
        when = self.cycle.regressors.when(years, trend)
        task = find_peaks(array, when, timeline.labels.dt.day.values, blocks, self.cycle)
        peaks, judged = compute((task, judged), "Monthly maxima", show)
        if judged is None:
            enough = peaks.covered >= blocks.needed[:, None]
        else:
            enough = np.isfinite(judged.reshape(len(judged), -1)[:, self.cycle.cells])
        if self.scattered_coverage < self.min_coverage:
            scattered = replace(blocks, coverage=self.scattered_coverage).needed[:, None]
            enough |= (peaks.covered >= scattered) & (peaks.parts >= self.min_coverage)
        kept = peaks.anomaly, peaks.highest if self.true_maxima else peaks.value, peaks.spread
        for values in (*kept, peaks.readings):
            values[~enough] = np.nan
        return Observations(blocks.timeline, *kept), peaks.readings


class Seasonal(Kind):
    """A kind with `seasons`."""

    seasons: Seasons

    @property
    def forcings(self) -> tuple[str, ...]:
        return self.seasons.cycle.regressors.names

    @property
    def has_line(self) -> bool:
        return self.seasons.cycle.regressors.trend

    @staticmethod
    def _fit_seasons(
        field: Field, planned: Timeline, options: Preparation, show: bool
    ) -> tuple[Seasons, dict[str, Array]]:
        """One read of the archive. Also gives the indices at its steps."""
        timeline = field.timeline
        data = field.arranged(timeline.name)
        starts = timeline.blocks("MS")[1]
        trend = {
            name: line_up(name, as_series(name, x, planned), timeline)
            for name, x in options.forcings.items()
        }
        line, others = _beside_the_trend(options, planned, timeline)
        regressors, when = Regressors.of(
            timeline, options.splines, line, trend | others, len(trend)
        )
        task = fit_cycle(
            field, data, in_long_chunks(data, starts), options.neighbourhood, regressors, when
        )
        cycle: Cycle = compute(task, "Seasonal cycle", show).with_indices(len(trend), when)
        if not len(cycle.cells):
            raise ValueError(NO_VALID_CELL)
        coverage = options.min_coverage, options.scattered_coverage
        return Seasons(cycle, timeline.submonthly, *coverage, not options.paper), trend


def _beside_the_trend(
    options: Preparation, months: Timeline, steps: Timeline
) -> tuple[bool, dict[str, Array]]:
    """Whether there is a straight line, and the GEV's covariates at the input's steps.

    The GEV is to see their whole effect. So the trend is fitted beside them, and where they
    rise with time much as the line does, they take its place.
    """
    line = not options.forcings and bool(options.trend)
    given = options.margin_covariates
    if given is None or isinstance(given, str):
        return line, {}
    own = Covariates.of(given, months, "margin_covariates")
    columns = {
        n: x for n, x in zip(own.names, own.values.T, strict=True) if n not in options.forcings
    }
    line = line and explained(months.position, own.values) < LIKE_TIME
    fine, coarse = (x.months + x.runs * (1 + np.ptp(steps.months)) for x in (steps, months))
    return line, {name: np.interp(fine, coarse, x) for name, x in columns.items()}
