"""The even steps that a path runs through (days, months or years), and their time scales."""

from typing import NamedTuple

import cftime
import numpy as np

from xvae_xr._util import Array
from xvae_xr.domain import Timeline
from xvae_xr.domain.time.averaging import intervals
from xvae_xr.domain.time.days import day_numbers
from xvae_xr.domain.time.timeline import SPAN

SEASONS = 12  # into which the year is cut for seasonal estimates: one for each month
_POOLED_MONTHS = 1.2  # the standard deviation of the kernel that pools neighbouring seasons
_WHOLE_YEAR = 0.95  # of the steps in the fullest year: 28 days of 29 pass, and 11 months do not
_YEARS = {"360_day": 360, "noleap": 365, "all_leap": 366, "julian": 365.25}  # in days


class Timescales(NamedTuple):
    """The settings that differ between monthly and daily dynamics, with all lengths in steps.

    Records of seasons or years take the monthly settings.
    """

    decays: Array  # the AR(1) coefficients of the filters' parts; 0 stands for the MA(1) part
    rounding: tuple[float, ...]  # decays that may also smooth a slower part, making it an AR(2)
    span: int  # steps that are drawn at once
    history: int  # steps of observed fields that an outlook reads before its first step
    patterns: int  # the most that may be coupled; more forecast no better on the public records
    averages: tuple[float, ...]  # the time scales of the running averages in the coupling
    recurring: float  # the time scale of the states that turn with the year, or 0 for none
    leads: tuple[int, ...]  # at which cross-validation judges the coupling
    slope: float  # the ridge penalty on an average over τ steps grows as (1 + τ) to this power

    @property
    def index_history(self) -> int:
        """Count the past steps of an index that an outlook reads: more, since they cost little."""
        return 3 * self.history

    @property
    def reach(self) -> int:
        """Count the steps beyond which a known value is taken to have no influence."""
        return 5 * self.history


MONTHS = Timescales(
    decays=np.array([0, 0.3, 0.5, 0.65, 0.77, 0.87, 0.95]),
    rounding=(),
    span=1,
    history=24,
    patterns=20,
    averages=(0, 3, 12),
    recurring=24,
    leads=(1, 2, 3, 6, 9, 12),
    slope=0,
)
DAYS = Timescales(
    decays=np.array([0, 0.3, 0.55, 0.75, 0.87, 0.94, 0.975, 0.99, 0.997]),
    rounding=(0.3, 0.55),
    span=32,
    history=128,
    patterns=12,
    averages=(0, 0.6, 1.5, 5, 20, 80, 365),
    recurring=0,
    leads=(1, 2, 4, 8, 16, 32, 64),
    slope=1.5,
)


class Clock(NamedTuple):
    """Gives consecutive numbers to the steps of a record, and to any dates beyond the record."""

    origin: int  # the month of step 0, counted from year 0; days count from 1970 instead
    months: int  # in a step, or 0 for days
    year: float  # in steps; infinite where the dynamics have no season
    scales: Timescales

    @classmethod
    def of_days(cls, days: Timeline) -> "Clock":
        """Return the clock that counts every day in the calendar of these `days`."""
        return cls(0, 0, _YEARS.get(days.calendar, 365.2425), DAYS)

    @classmethod
    def of_blocks(cls, record: Timeline) -> "Clock | None":
        """Return the clock of a record of months, seasons or years, or None for other records."""
        if not ((record.dated and not record.submonthly) or record.counts_years):
            return None
        months = np.sort(months_of(record))
        interval = int(np.gcd.reduce(np.diff(months)))
        if record.annual and interval < 12:  # stamped on the day of each year's maximum
            return cls(12 * (int(months[0]) // 12), 12, np.inf, MONTHS)
        year = 12 / interval if interval in (1, 2, 3, 4, 6) else np.inf
        return cls(int(months[0]), interval, year, MONTHS) if interval else None

    def number(self, steps: Timeline) -> Array:
        """Return the number of each of these dated steps."""
        if not self.months:
            return day_numbers(steps)
        return (months_of(steps) - self.origin) // self.months

    def phases(self, span: int) -> Array:
        """Return the fraction of the year that has passed at each step of a span."""
        return self.numbers(span) / self.year % 1

    def numbers(self, span: int) -> Array:
        """List the numbers of the steps in a span."""
        return span * self.scales.span + np.arange(self.scales.span)

    def calendar_months(self, numbers: Array) -> Array:
        """Return the calendar month, from 0 to 11, of each of these numbered steps."""
        if self.months:
            return (self.origin + self.months * numbers) % 12
        return (12 * (numbers + 1) // self.year).astype(int) % 12

    @property
    def period(self) -> int:
        """Count the seasons: one for each step of the year, or one in all if there is no season."""
        return 1 if np.isinf(self.year) else round(self.year)

    @property
    def step(self) -> tuple[int, str]:
        """Return the length of a step and its unit, in which results state lags and leads."""
        return (self.months, "month") if self.months else (1, "day")

    @property
    def turn(self) -> float:
        """Return the angle by which recurring states turn in a step, or 0 if there are none."""
        turns = self.scales.recurring and self.period >= 4  # fewer steps cannot tell sin from cos
        return 2 * np.pi / self.period if turns else 0.0

    def seasons(self, numbers: Array | int) -> Array:
        """Return the season, from 0 to `period` − 1, of each of these numbered steps."""
        # The small shift stops rounding from putting a step in the season before.
        return np.asarray((numbers / self.year * self.period + 1e-6) % self.period, int)

    def steps(self, numbers: Array, record: Timeline) -> Timeline:
        """Return the dates of numbered steps, in the calendar of this `record`."""
        if not self.months:
            calendar = record.calendar if record.labels.dtype.kind == "O" else "proleptic_gregorian"
            dates = cftime.num2date(numbers, "days since 1970-01-01", calendar)
            return Timeline(Timeline.of(record.name, dates).labels, record)
        months = int(intervals(record.dates)[0].min()) + self.months * numbers
        dates = [cftime.DatetimeNoLeap(x // 12, x % 12 + 1, 1) for x in months.tolist()]
        return Timeline.of(record.name, dates, {SPAN: np.array([0, self.months])})

    def spanned(self, steps: Timeline) -> Array:
        """List the numbers from the first of these steps to the last, with gaps filled."""
        numbers = self.number(steps)
        return np.arange(numbers.min(), numbers.max() + 1)

    def evenly(self, steps: Timeline, values: Array) -> Array:
        """Arrange (step, site) values as (step, run, site) at even steps, with NaN in the gaps."""
        rows = self.number(steps) - self.number(steps).min()
        even = np.full((rows.max() + 1, steps.runs.max() + 1, values.shape[1]), np.nan, np.float32)
        even[rows, steps.runs] = values
        return even


def season_weights(phases: Array, seasons: int = SEASONS) -> Array:
    """Return (season, phase) weights that pool these fractions of the year into equal seasons.

    The kernel is Gaussian in the distance, round the year, from the start of the season.
    """
    months_apart = (12 * (phases - np.arange(seasons)[:, None] / seasons) + 6) % 12 - 6
    return np.exp(-0.5 * (months_apart / _POOLED_MONTHS) ** 2)


def between_seasons(matrices: Array, phases: Array) -> Array:
    """Interpolate (season, row, column) matrices linearly to these fractions of the year.

    Each matrix holds at the start of one of equal seasons. The last is followed by the first.
    """
    before, fraction = np.divmod(phases * len(matrices), 1)
    early, late = matrices[np.array([before, before + 1], int) % len(matrices)]
    return early + fraction[:, None, None] * (late - early)


def rows_by_year(steps: Timeline) -> tuple[list[Array], list[bool]]:
    """Group the steps into years that start on the first one's date, and mark those that are whole.

    Return periods and frequencies count the whole years, in which a season counts as a year.
    """
    days = 31 * months_of(steps) + (steps.day if steps.submonthly else 0)
    years = days if steps.annual else (days - days.min()) // (31 * 12)
    distinct, counts = np.unique(years, return_counts=True)
    rows = [np.flatnonzero(years == year) for year in distinct]
    return rows, (counts >= _WHOLE_YEAR * counts.max()).tolist()


def years_spanned(steps: Timeline) -> int:
    """Count the years, starting on the first step's date, that hold any step."""
    return len(rows_by_year(steps)[0])


def months_of(steps: Timeline) -> Array:
    """Return each step's month, counted from year 0. A plain year stands for its January."""
    return steps.months if steps.dated else 12 * np.floor(steps.years).astype(np.int64)
