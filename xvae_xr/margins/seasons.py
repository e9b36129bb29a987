"""The seasonal cycle and the trend that turn a series into standardised anomalies."""

from dataclasses import dataclass, replace

import numpy as np

from xvae_xr._util import Array
from xvae_xr._util.parallel import compute
from xvae_xr.domain import Covariates, Field, Timeline
from xvae_xr.domain.chunks import NO_VALID_CELL, in_long_chunks
from xvae_xr.margins.options import MarginOptions
from xvae_xr.margins.seasonal.cycle import LIKE_TIME, Cycle, Regressors, explained, fit_cycle


@dataclass(frozen=True)
class Seasons:
    """Each site's fitted cycle, and the rules by which a month gets its value."""

    cycle: Cycle
    submonthly: bool  # whether the input had several steps a month
    min_coverage: float  # the share of its steps that a month needs
    scattered_coverage: float  # a smaller share, which will do if they are spread evenly
    true_maxima: bool  # or else a month's value is that on the day of its largest anomaly
    # (2, calendar month, site): the shift and the factor that take a month's largest anomaly to
    # the anomaly of its true maximum, were that in the middle of the month
    to_maxima: Array | None = None

    @classmethod
    def fit(
        cls,
        field: Field,
        months: Timeline,
        forcings: dict[str, Array],
        options: MarginOptions,
        progress: bool,
    ) -> "Seasons":
        """Fit the cycle in one read of the archive, given the `forcings` at the field's steps.

        The GEV is to see the whole effect of its covariates, which are known at the record's
        `months`. So the trend is fitted beside them, and where they rise with time much as a
        straight line does, they take its place.
        """
        steps = field.timeline
        line = not forcings and bool(options.trend)
        drivers = dict(forcings)
        if "margin_covariates" in options.given_series():
            covariates = Covariates.of(options.margin_covariates, months, "margin_covariates")
            line = line and explained(months.position, covariates.values) < LIKE_TIME
            fine, coarse = (x.months + x.runs * (1 + np.ptp(steps.months)) for x in (steps, months))
            for name, values in zip(covariates.names, covariates.values.T, strict=True):
                drivers.setdefault(name, np.interp(fine, coarse, values))
        regressors, when = Regressors.of(steps, options.splines, line, drivers, len(forcings))
        data = field.arranged(steps.name)
        chunked = in_long_chunks(data, steps.blocks("MS")[1])
        task = fit_cycle(
            field, data, chunked, options.neighbourhood, regressors, when, paper=options.paper
        )
        cycle = compute(task, "Seasonal cycle", progress).with_indices(len(forcings), when)
        if not len(cycle.cells):
            raise ValueError(NO_VALID_CELL)
        coverage = options.min_coverage, options.scattered_coverage
        return cls(cycle, steps.submonthly, *coverage, true_maxima=not options.paper)

    def take(self, sites: Array) -> "Seasons":
        """Return the seasons of these sites alone."""
        to_maxima = None if self.to_maxima is None else self.to_maxima[..., sites]
        return replace(self, cycle=self.cycle.at(sites), to_maxima=to_maxima)

    @property
    def half_month(self) -> float:
        """Return the years from a month's stamp to the time at which the cycle is read for it."""
        return self.submonthly / 24

    def standardisation(self, steps: Timeline, when: Array) -> tuple[Array, Array]:
        """Return the (step, site) baseline and spread: value = baseline + spread × anomaly."""
        baseline = self.cycle.baseline(when)
        spread = self.cycle.spread(when)
        if self.to_maxima is not None:
            shift, factor = self.to_maxima[:, steps.months % 12]
            baseline += shift * spread
            spread *= factor
        return baseline.astype(np.float32), spread.astype(np.float32)

    def matched(self, steps: Timeline, when: Array, anomalies: Array, maxima: Array) -> "Seasons":
        """Fit `to_maxima` by matching the mean and the variance in each calendar month.

        The months' largest `anomalies` and their true `maxima` are both (step, site).
        """
        baseline, spread = self.standardisation(steps, when)
        both = np.array([anomalies, (maxima - baseline) / spread], np.float32)
        to_maxima = np.empty((2, 12, both.shape[2]), np.float32)
        for month in range(12):
            values = np.ma.masked_invalid(both[:, steps.months % 12 == month])
            means = values.mean(axis=1).filled(0)
            # One more value of unit size keeps the factor of a short record near one.
            squares = 1 + np.sum(values.anom(axis=1).filled(0) ** 2, axis=1)
            factor = np.sqrt(squares[1] / squares[0])
            to_maxima[:, month] = means[1] - factor * means[0], factor
        return replace(self, to_maxima=to_maxima)
