"""The even steps that a path runs through: days, months or years."""

from typing import NamedTuple

import cftime
import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain import Timeline
from xvae_xr.domain.time.averaging import intervals
from xvae_xr.domain.time.days import day_numbers
from xvae_xr.domain.time.timeline import SPAN
from xvae_xr.dynamics.timescales import DAYS, MONTHS, Timescales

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
        year = 12 / common if common in (1, 2, 3, 4, 6) else np.inf
        return cls(int(months[0]), common, year, MONTHS) if common else None

    def number(self, steps: Timeline) -> Array:
        """Give each step's number."""
        if not self.months:
            return day_numbers(steps)
        return np.asarray((months_of(steps) - self.origin) // self.months)

    def phases(self, span: int) -> Array:
        """Give the share of the year at each step of a span."""
        return np.asarray(self.numbers(span) / self.year % 1)

    def numbers(self, span: int) -> Array:
        """List the steps of a span."""
        return span * self.scales.span + np.arange(self.scales.span)

    def calendar_months(self, numbers: Array) -> Array:
        """Give the month, from 0, of each of these steps."""
        months = (
            self.origin + self.months * numbers if self.months else 12 * (numbers + 1) // self.year
        )
        return np.asarray(months.astype(int) % 12)

    @property
    def period(self) -> int:
        """Count the seasons, of which each step of the year has one."""
        return 1 if np.isinf(self.year) else round(self.year)

    @property
    def step(self) -> tuple[int, str]:
        """Give the length of a step and its unit, as results state lags and leads."""
        return (self.months, "month") if self.months else (1, "day")

    @property
    def turn(self) -> float:
        """Give the angle by which recurring states turn in a step, or 0 if there are none."""
        turns = self.scales.recurring and self.period >= 4  # fewer steps cannot tell sin from cos
        return 2 * np.pi / self.period if turns else 0.0

    def seasons(self, numbers: Array | int) -> Array:
        """Give the season of each of these steps."""
        return np.asarray((numbers / self.year * self.period + 1e-6) % self.period, int)

    def steps(self, numbers: Array, record: Timeline) -> Timeline:
        """Date any steps on the clock of this `record`, in the months that it lacks too."""
        if not self.months:
            calendar = record.calendar if record.labels.dtype.kind == "O" else "proleptic_gregorian"
            dates = cftime.num2date(numbers, "days since 1970-01-01", calendar)
            return Timeline(Timeline.of(record.name, dates).labels, record)
        months = int(intervals(record.dates)[0].min()) + self.months * numbers
        dates = [cftime.DatetimeNoLeap(x // 12, x % 12 + 1, 1) for x in months.tolist()]
        return Timeline.of(record.name, dates, {SPAN: np.array([0, self.months])})

    def spanned(self, record: Timeline) -> Timeline:
        """Date every step from the first of a record to its last."""
        numbers = self.number(record)
        return self.steps(np.arange(numbers.min(), numbers.max() + 1), record)

    def evenly(self, steps: Timeline, values: Array) -> Array:
        """Put (step, site) values at even steps, with NaN in the gaps and runs side by side."""
        rows = self.number(steps) - self.number(steps).min()
        even = np.full((rows.max() + 1, steps.runs.max() + 1, values.shape[1]), np.nan, np.float32)
        even[rows, steps.runs] = values
        return even


def years_spanned(steps: Timeline) -> int:
    """Count the runs of twelve months, from the first step on, that hold a step."""
    months = months_of(steps)
    return len(np.unique((months - months.min()) // 12))


def months_of(steps: Timeline) -> Array:
    """Count the months from year 0, for dates or plain years."""
    return steps.months if steps.dated else 12 * np.floor(steps.years).astype(np.int64)
