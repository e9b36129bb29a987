"""Observed values at the sites that can be fitted."""

from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import pandas as pd

from xvae_xr._util import Array
from xvae_xr._util.deferred import deferred
from xvae_xr.domain import Sites, Timeline
from xvae_xr.domain.space import patches
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.seasonal.cycle import Cycle
from xvae_xr.margins.status import Status, summarise


@dataclass(frozen=True)
class Observations:
    """Observed (step, site) values, with NaN for gaps."""

    timeline: Timeline
    values: Array  # standardised anomalies for a series, else the input itself
    peak: Array | None = None  # for a series, each step's value in the input's units
    spread: Array | None = None  # and the spread by which its anomaly was divided
    standard: tuple[Cycle, Array] | None = None  # a cycle and its `when`, that give those two

    @classmethod
    def monthly(cls, timeline: Timeline, raw: Array, cycle: Cycle, when: Array) -> "Observations":
        """Standardise values that each stand for a month. A wide domain does so only on demand."""

        def work_out(anomalies: bool, sites: Array | None) -> Array:
            columns = slice(None) if sites is None else sites
            values = raw[:, columns]
            results = np.empty(values.shape, values.dtype)
            for batch, part in cycle.at(columns).or_none().parts():
                some = values[:, batch]
                results[:, batch] = (
                    part.anomalies(some, when) if anomalies else 0 * some + part.spread(when)
                )
            return results

        arrays = [deferred(raw.shape, raw.dtype, 1, partial(work_out, x)) for x in (True, False)]
        values, spread = arrays if raw.shape[1] > patches.WIDE else map(np.asarray, arrays)
        return cls(timeline, values, raw, spread, (cycle, when))

    @classmethod
    def daily(cls, timeline: Timeline, raw: Array, cycle: Cycle, when: Array) -> "Observations":
        """Standardise daily values by the cycle at their `when`."""
        parts = [part.anomalies(raw[:, batch], when) for batch, part in cycle.or_none().parts()]
        return cls(timeline, np.hstack(parts), raw)

    @property
    def raw(self) -> Array:
        """Return the values before any standardisation."""
        return self.values if self.peak is None else self.peak

    def baseline(self) -> Array:
        """Return the baseline of a series, such that raw = baseline + spread × anomaly."""
        return self.raw - self.values * self.spread

    def take(self, rows: Array | slice, sites: Array | slice = slice(None)) -> "Observations":
        """Return the observations of these steps and sites alone."""
        steps = self.timeline.take(rows)
        if self.standard is not None:
            cycle, when = self.standard
            return self.monthly(steps, self.raw[:, sites][rows], cycle.at(sites), when[rows])
        peak, spread = (None if x is None else x[:, sites][rows] for x in (self.peak, self.spread))
        return Observations(steps, self.values[:, sites][rows], peak, spread)


class DailyRecord(NamedTuple):
    """What a daily model keeps of all the days, beside its sample of them."""

    days: Timeline
    seen: Array  # (12, site): whether a site ever has that calendar month
    followed: Array  # the sites whose every day was read
    occurrence: Array | None  # of values off a bound, as `diagnostics.occurrence` gives it


class Sample(NamedTuple):
    """What a kind has read: the sites that are still in the fit, and every cell's status."""

    sites: Sites
    seen: Observations
    status: Array
    support: Support
    changes: Array | float = np.nan  # (cell,) the time of any change in how often a cell is read
    daily: DailyRecord | None = None
    more_days: Observations | None = None  # than `seen` has, for the predictive margins
    every_day: Array | None = None  # (day, followed site) values

    def keep(self, site_status: Array) -> "Sample":
        """Record each site's status, and keep the fitted sites in their standard order."""
        status = self.status.copy()
        status[self.sites.cells] = site_status
        if not (site_status == Status.FITTED).any():
            raise ValueError(
                f"no cell can be fitted: {summarise(status)}. If gaps leave too few whole months, "
                "lower `min_coverage`."
            )
        sites = Sites.of(self.sites.grid, np.flatnonzero(status == Status.FITTED))
        seen = self.seen
        if not np.array_equal(sites.cells, self.sites.cells):
            seen = seen.take(slice(None), positions(sites.cells, self.sites.cells))
        return self._replace(sites=sites, seen=seen, status=status)


def positions(cells: Array, among: Array) -> Array:
    """Return the index of each of the `cells` in the unsorted array `among`, or −1 if absent."""
    return pd.Index(among).get_indexer(cells)
