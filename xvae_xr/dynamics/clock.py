"""The even steps that a path runs through."""

from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain import Timeline
from xvae_xr.domain.time.days import day_numbers
from xvae_xr.dynamics.filters import DAYS, MONTHS, Timescales

_YEARS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}  # in days


class DayClock(NamedTuple):
    """Numbers days one after another."""

    year: float  # in days
    scales: Timescales = DAYS

    @classmethod
    def of(cls, days: Timeline) -> "DayClock":
        """For the calendar of these."""
        return cls(_YEARS.get(days.calendar, 365.2425))

    def number(self, steps: Timeline) -> Array:
        """Each step's number."""
        return day_numbers(steps)

    def phases(self, span: int) -> Array:
        """The share of the year at each step of a span."""
        return np.asarray((span * self.scales.span + np.arange(self.scales.span)) / self.year % 1)


class Clock(NamedTuple):
    """Numbers the steps of a record, and of any dates beyond it, one after another."""

    origin: int  # month
    months: int  # in a step
    scales: Timescales = MONTHS

    @staticmethod
    def suits(record: Timeline) -> bool:
        """Whether the record's steps can make paths."""
        return (record.dated and not record.submonthly) or record.counts_years

    @classmethod
    def of(cls, record: Timeline) -> "Clock":
        """Every step from the record's first on, whether the record has it or not."""
        if not (record.dated or record.counts_years):
            raise ValueError(
                "paths need dated steps, and this model has undated replicates "
                f"({record.describe()}). Use `simulate`, which draws independent fields."
            )
        if record.submonthly:
            raise ValueError(
                "paths need steps of a month or more, and this model took shorter ones as "
                "replicates. Fit them with kind='series' or 'daily', or use `simulate`."
            )
        months = np.sort(months_of(record))
        common = int(np.gcd.reduce(np.diff(months)))
        if record.annual and common < 12:  # stamped on the day of each year's maximum
            return cls(12 * (int(months[0]) // 12), 12)
        return cls(int(months[0]), common)

    def number(self, steps: Timeline) -> Array:
        """Each step's number."""
        return np.asarray((months_of(steps) - self.origin) // self.months)

    def phases(self, span: int) -> Array:
        """The filters of such steps have no season."""
        return np.zeros(self.scales.span)


def months_of(steps: Timeline) -> Array:
    """Months from year 0, for dates or plain years."""
    return steps.months if steps.dated else 12 * np.floor(steps.years).astype(np.int64)
