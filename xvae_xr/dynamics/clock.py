"""The even steps that a path runs through: days, months or years."""

from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain import Timeline
from xvae_xr.domain.time.days import day_numbers
from xvae_xr.dynamics.filters import DAYS, MONTHS, Timescales

_YEARS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}  # in days


class Clock(NamedTuple):
    """Numbers the steps of a record, and of any dates beyond it, one after another."""

    origin: int  # month
    months: int  # in a step, or 0 for days
    year: float  # in steps; infinite where the dynamics have no season
    scales: Timescales

    @classmethod
    def of_days(cls, days: Timeline) -> "Clock":
        """Count every day of this calendar."""
        return cls(0, 0, _YEARS.get(days.calendar, 365.2425), DAYS)

    @classmethod
    def of_blocks(cls, record: Timeline) -> "Clock | None":
        """Count every block of months, seen or not, if the record is made of such blocks."""
        if not ((record.dated and not record.submonthly) or record.counts_years):
            return None
        months = np.sort(months_of(record))
        common = int(np.gcd.reduce(np.diff(months)))
        if record.annual and common < 12:  # stamped on the day of each year's maximum
            return cls(12 * (int(months[0]) // 12), 12, np.inf, MONTHS)
        return cls(int(months[0]), common, np.inf, MONTHS) if common else None

    def number(self, steps: Timeline) -> Array:
        """Give each step's number."""
        if not self.months:
            return day_numbers(steps)
        return np.asarray((months_of(steps) - self.origin) // self.months)

    def phases(self, span: int) -> Array:
        """Give the share of the year at each step of a span."""
        return np.asarray((span * self.scales.span + np.arange(self.scales.span)) / self.year % 1)

    def evenly(self, steps: Timeline, values: Array) -> Array:
        """Put (step, site) values at even steps, with NaN in the gaps and runs side by side."""
        rows = self.number(steps) - self.number(steps).min()
        even = np.full((rows.max() + 1, steps.runs.max() + 1, values.shape[1]), np.nan, np.float32)
        even[rows, steps.runs] = values
        return even


def months_of(steps: Timeline) -> Array:
    """Count the months from year 0, for dates or plain years."""
    return steps.months if steps.dated else 12 * np.floor(steps.years).astype(np.int64)
