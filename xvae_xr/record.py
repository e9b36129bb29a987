"""The training record as arrays over sites, and the changes of scale that it defines."""

from dataclasses import dataclass

import numpy as np

from xvae_xr._scores import uniform_to_gumbel
from xvae_xr._types import Array
from xvae_xr.domain.covariates import Covariates
from xvae_xr.domain.grid import Sites
from xvae_xr.domain.timeline import Timeline
from xvae_xr.margins.cycle import Cycle
from xvae_xr.margins.gev import Parameters
from xvae_xr.margins.gev_fit import Terms

KINDS = ("series", "maxima", "uniform", "model")
SCALES = ("data", "anomaly", "uniform")
MID_MONTH = 1 / 24  # in years
_SITES_AT_ONCE = 4096


@dataclass(frozen=True)
class Seasons:
    """How a series became standardised monthly maxima."""

    cycle: Cycle  # in site order
    submonthly: bool
    min_coverage: float


@dataclass(frozen=True)
class Margins:
    """The GEV fit and its test at each site."""

    terms: Terms
    theta: Array  # (site, parameter)
    covariance: Array  # (site, parameter, parameter)
    log_likelihood: Array
    test: Array  # (3, site): statistic, degrees of freedom, p-value
    # Where the GEV is widely rejected: quantiles of all sites' Gumbel scores, and a true
    # Gumbel's, as (2, node). Training then sees scores that are mapped from one to the other.
    misfit: Array | None

    def take(self, sites: Array) -> "Margins":
        """These sites alone."""
        return Margins(
            self.terms,
            self.theta[sites],
            self.covariance[sites],
            self.log_likelihood[sites],
            self.test[:, sites],
            self.misfit,
        )


@dataclass(frozen=True)
class Observations:
    """Fields at the sites: (step, site), with NaN for gaps."""

    timeline: Timeline
    values: Array  # standardised maxima for a series, else the input itself
    peak: Array | None  # for a series, the input on the day of each maximum
    spread: Array | None  # and the spread on that day

    def baseline(self) -> Array:
        """For a series, the baseline on the day of each maximum."""
        assert self.peak is not None
        return np.asarray(self.peak - self.values * self.spread)

    def take(self, rows: Array, sites: Array | slice = slice(None)) -> "Observations":
        """These steps and sites alone."""
        parts = (None if x is None else x[rows][:, sites] for x in (self.peak, self.spread))
        return Observations(self.timeline.take(rows), self.values[rows][:, sites], *parts)


@dataclass(frozen=True)
class Record:
    """All that a fit keeps of its input."""

    kind: str
    name: str
    title: str
    units: str
    history: str
    sites: Sites
    status: Array  # (cell,) over the whole grid
    observations: Observations
    covariates: Covariates  # of α and γ
    seasons: Seasons | None
    margins: Margins | None

    @property
    def timeline(self) -> Timeline:
        """The training steps."""
        return self.observations.timeline

    def design(self, steps: Timeline, given: dict[str, object]) -> Array:
        """The GEV's design at any steps, under `given` covariates where there are any."""
        if self.margins is None:
            return np.ones((len(steps), 1))
        terms = self.margins.terms
        return terms.matrix(steps, terms.covariates.at(steps, self.timeline, given))

    def scores(self, values: Array, design: Array) -> tuple[Array, int]:
        """Gumbel scores (log x for the "model" kind), and how many lay beyond an end point."""
        if self.kind == "model":
            return np.log(values).astype(np.float32), 0
        if self.margins is None:
            # Exact zeros and ones come from ranks or rounding, not from infinite scores.
            edge = 0.25 / len(self.timeline)
            inside = np.where(values == 0, edge, np.where(values == 1, 1 - edge, values))
            return uniform_to_gumbel(inside.astype(np.float64)).astype(np.float32), 0
        scores, beyond = np.empty(values.shape, np.float32), 0
        for start in range(0, values.shape[1], _SITES_AT_ONCE):
            sites = slice(start, start + _SITES_AT_ONCE)
            law = Parameters.of(self.margins.theta[sites], design)
            scores[:, sites] = law.score(values[:, sites].T).T
            beyond += int(law.outside(values[:, sites].T).sum())
        return scores, beyond

    def training_scores(self) -> Array:
        """`scores` of the training fields."""
        return self.scores(self.observations.values, self.design(self.timeline, {}))[0]

    def training_input(self) -> Array:
        """The training fields as the network sees them."""
        return self.straighten(self.training_scores())

    def straighten(self, scores: Array, *, back: bool = False) -> Array:
        """Scores with the GEV's pooled misfit taken out, or put `back`.

        A misfit would otherwise pass for a feature of the dependence.
        """
        if self.margins is None or self.margins.misfit is None:
            return scores
        source, target = self.margins.misfit[:: -1 if back else 1]
        return (scores + np.interp(scores, source, target - source)).astype(np.float32)

    def gev_scale(
        self, steps: Timeline, design: Array, scale: str, seen: Observations | None
    ) -> tuple[Array, Array, Array]:
        """The GEV's location and scale (step, site) and shape (site,), on `scale`.

        On the data's scale an observed month takes baseline and spread from the day of
        each site's maximum; a new month, or a gap, takes them from mid-month.
        """
        assert self.margins is not None
        law = Parameters.of(self.margins.theta, design)
        location, width = law.location.T, law.scale.T
        if self.seasons is not None and scale == "data":
            years = steps.months / 12 + MID_MONTH * self.seasons.submonthly
            baseline, spread = self.seasons.cycle.baseline(years), self.seasons.cycle.spread(years)
            if seen is not None and seen.spread is not None:
                present = np.isfinite(seen.values)
                np.copyto(baseline, seen.baseline(), where=present)
                np.copyto(spread, seen.spread, where=present)
            location, width = baseline + spread * location, spread * width
        return location.astype(np.float32), width.astype(np.float32), law.shape[:, 0]

    def day_effects(self, calendar_month: int) -> Array:
        """For each year, the baseline on the maximum's day less mid-month's: (year, site).

        In spring and autumn the day matters as much as the anomaly does, so a new month
        borrows the days of an observed one.
        """
        seen = self.observations.take(np.flatnonzero(self.timeline.months % 12 == calendar_month))
        assert self.seasons is not None
        middle = self.seasons.cycle.baseline(seen.timeline.months / 12 + MID_MONTH)
        return np.nan_to_num(seen.baseline() - middle).astype(np.float32)

    def describe(self, scale: str) -> tuple[str, str]:
        """The long name and the units of fields on `scale`."""
        if scale == "uniform":
            return f"{self.title} on the uniform scale", "1"
        if self.kind == "series" and scale == "anomaly":
            return f"monthly maximum standardised anomaly of {self.title}", "1"
        return self.title, self.units
