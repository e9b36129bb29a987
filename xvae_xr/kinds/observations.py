"""Fields at the sites that can be fitted."""

from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np

from xvae_xr._util import Array
from xvae_xr._util.deferred import deferred
from xvae_xr.dependence.state import Spells
from xvae_xr.domain import Sites, Timeline
from xvae_xr.domain.space import patches
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.laws.base import LocationScale
from xvae_xr.margins.seasonal.cycle import Cycle
from xvae_xr.margins.status import Status, summarise


@dataclass(frozen=True)
class Observations:
    """Fields at the sites: (step, site), with NaN for gaps."""

    timeline: Timeline
    values: Array  # standardised maxima for a series, else the input itself
    peak: Array | None = None  # for a series, each month's value in the input's units
    spread: Array | None = None  # and the spread on the day of its largest anomaly
    standard: tuple[Cycle, Array] | None = None  # a cycle and its `when`, that give those two

    @classmethod
    def monthly(cls, timeline: Timeline, raw: Array, cycle: Cycle, when: Array) -> "Observations":
        """Standardise values that stand for their months. A wide domain holds only those values."""

        def work_out(anomalies: bool, sites: Array | None) -> Array:
            own = np.arange(raw.shape[1]) if sites is None else sites
            given = raw[:, own] if sites is not None else np.asarray(raw)
            found = np.empty(given.shape, given.dtype)
            for some, part in cycle.at(own).or_none().parts():
                values = given[:, some]
                found[:, some] = (
                    part.anomalies(values, when) if anomalies else 0 * values + part.spread(when)
                )
            return found

        values, spread = (
            deferred(raw.shape, raw.dtype, 1, partial(work_out, x)) for x in (True, False)
        )
        if raw.shape[1] <= patches.WIDE:
            values = np.asarray(values)
            spread = np.asarray(spread)
        return cls(timeline, values, raw, spread, (cycle, when))

    @property
    def stored(self) -> "Stored":
        """Leave out what follows from the rest."""
        if self.standard is None:
            return Stored(self.timeline, self.values, self.peak, self.spread, None)
        return Stored(self.timeline, None, self.peak, None, self.standard[1])

    @property
    def raw(self) -> Array:
        """The values in the input's units."""
        return self.values if self.peak is None else self.peak

    def baseline(self) -> Array:
        """For a series, the baseline that takes each anomaly to its month's value."""
        assert self.peak is not None
        return np.asarray(self.peak - self.values * self.spread)

    def take(self, rows: Array | slice, sites: Array | slice = slice(None)) -> "Observations":
        """These steps and sites alone."""
        steps = self.timeline.take(rows)
        if self.standard is not None:
            cycle, when = self.standard
            raw = self.raw[:, sites][rows]
            return Observations.monthly(steps, raw, cycle.at(sites), when[rows])
        peak, spread = (None if x is None else x[:, sites][rows] for x in (self.peak, self.spread))
        return Observations(steps, self.values[:, sites][rows], peak, spread)


class Stored(NamedTuple):
    """`Observations` as a file holds them."""

    timeline: Timeline
    values: Array | None
    peak: Array | None
    spread: Array | None
    when: Array | None

    def whole(self, cycle: Cycle | None) -> Observations:
        """Give them back, under the record's cycle."""
        if self.values is not None:
            return Observations(self.timeline, self.values, self.peak, self.spread)
        if self.peak is None or self.when is None or cycle is None:
            raise ValueError("the observations are missing")
        return Observations.monthly(self.timeline, self.peak, cycle, self.when)


class SeasonalLaw(Protocol):
    """Each site's own law of its daily anomalies."""

    def take(self, sites: Array) -> "SeasonalLaw":
        """Keep these sites alone."""

    def at(self, phase: Array) -> LocationScale:
        """Give the (day, site) law at these shares of the year."""


@dataclass(frozen=True)
class DailyRecord:
    """What a daily model keeps of all the days, beside its sample of them."""

    days: Timeline
    seen: Array  # (12, site): whether a site ever has that calendar month
    followed: Array  # the sites whose every day was read
    spells: Spells | None = None
    # (day, run, followed site) normal scores of every day, kept until the dynamics are fitted
    scores: Array | None = None
    occurrence: Array | None = None  # of values off a bound, as `diagnostics.occurrence` gives it
    law: SeasonalLaw | None = None  # files before version 11 have one beside the predictive one

    def take(self, sites: Array) -> "DailyRecord":
        """With the law of these sites alone."""
        return replace(self, seen=self.seen[:, sites], law=self.law and self.law.take(sites))


class Sample(NamedTuple):
    """The sites that are still in a fit with their observations, and every cell's status."""

    sites: Sites
    seen: Observations
    status: Array
    support: Support
    days: Observations | None = None  # more of them than `seen` has, for the predictive margins
    followed: Array | None = None  # (day, followed site) values
    changes: Array | None = None  # (site,) the time of a change in how often it is read, or NaN

    def keep(self, found: Array) -> "Sample":
        """The sites whose status is `found` to be good, in their standard order."""
        status = self.status.copy()
        read = self.sites.cells
        status[read] = found
        if not (found == Status.FITTED).any():
            raise ValueError(
                f"no cell can be fitted: {summarise(status)}. If gaps leave too few whole months, "
                "lower `min_coverage`."
            )
        sites = Sites.of(self.sites.grid, np.flatnonzero(status == Status.FITTED))
        order = np.argsort(read)
        columns = order[np.searchsorted(read, sites.cells, sorter=order)]
        same = np.array_equal(columns, np.arange(len(read)))
        seen = self.seen if same else self.seen.take(slice(None), columns)
        return Sample(sites, seen, status, self.support)


class Conditions(NamedTuple):
    """Steps, with all that their margins depend on."""

    steps: Timeline
    design: Array  # (step, term) of the GEV
    trend: dict[str, Array]  # the covariates that move the margins, with "time" if it was given

    def take(self, rows: Array) -> "Conditions":
        """These steps alone."""
        trend = {name: values[rows] for name, values in self.trend.items()}
        return Conditions(self.steps.take(rows), self.design[rows], trend)


class Shifts(NamedTuple):
    """Fields of which each member gets one, at random, added to its values."""

    pools: list[Array]  # each (field, site)
    pool_of_step: Array

    def add(self, values: Array, step: int, *key: int) -> None:
        """Shift a step's (member, site) values in place, by the choices that `key` names."""
        pool = self.pools[self.pool_of_step[step]]
        values += pool[np.random.default_rng(key).integers(len(pool), size=len(values))]
