"""A time axis in any calendar, or a plain run of replicates, and the time that each step covers."""

import calendar
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import TimeResampler

from xvae_xr._util import Array
from xvae_xr.domain.axes import holds_dates

MONTH = 365.25 / 12
SAME_STEP = 0.05  # relative difference within which steps are equal; clocks change a day by 1/24
_SAME_GAP = 0.02  # the same, for one gap and the next
_REGULAR_RUN = 8  # equal gaps in a row that make a step of their own

# An attribute of a time coordinate: each step starts so many months before the month of its
# stamp, and lasts so many months.
SPAN = "step_months"
# In a time coordinate's encoding, which a selection keeps: "year" or "day", if its steps are those.
SHOWN = "xvae_step"
# A coordinate along time, where independent runs over the same dates follow one another.
RUN = "xvae_run"
ALMOST_A_DAY = 0.99  # days; shorter steps are sub-daily
_ROUNDING = 1e-6  # added before a floor, so that a whole number stays whole


def in_days(differences: Array) -> Array:
    """Convert differences of dates in any calendar to days."""
    return differences.astype("m8[s]").astype(float) / 86400


def with_even_months(days: Array | float) -> Array:
    """Replace each gap of 27 to 32 days by the length of the mean month."""
    return np.where((days >= 27) & (days <= 32), MONTH, days)


def changing_lengths(gaps: Array, step: float) -> Array | None:
    """Return the days that each step covers, given their `gaps`; None if all equal `step`.

    A run of equal gaps sets a step of its own, unless that is longer than both a day and the step
    that covers most of the record. Values that are sparser still count as having gaps.
    """
    gaps = np.where(np.abs(gaps - 1) < SAME_STEP, 1, with_even_months(gaps))
    run = np.cumsum(np.r_[True, ~np.isclose(gaps[1:], gaps[:-1], rtol=_SAME_GAP)])
    regular = np.flatnonzero(np.bincount(run)[run] >= _REGULAR_RUN)
    if not len(regular):
        return None
    steps, step_index = np.unique(gaps[regular], return_inverse=True)
    longest = max(steps[np.bincount(step_index, gaps[regular]).argmax()], 1, step)
    regular = regular[gaps[regular] <= (1 + _SAME_GAP) * longest]
    if np.allclose(gaps[regular], step, rtol=SAME_STEP):
        return None
    nearest = regular[np.searchsorted(regular, np.arange(len(gaps) + 1), "right").clip(1) - 1]
    return np.minimum(gaps[nearest], np.r_[gaps, np.inf])


def reading_lengths(days: Array) -> Array:
    """Return the days that each of one site's readings covers, given the `days` of the readings.

    The site's interval is its median gap, if half of the gaps lie within a quarter of that.
    Otherwise, as where readings drop out at random, it is the first decile of the gaps.
    """
    gaps = np.diff(days)
    short, median = np.quantile(gaps, [0.1, 0.5], method="lower")
    step = median if np.mean(np.abs(gaps / median - 1) < 0.25) >= 0.5 else short
    step = min(float(with_even_months(step)), MONTH)
    lengths = changing_lengths(gaps, step)
    return np.full(len(days), step) if lengths is None else lengths


@dataclass(frozen=True, eq=False)
class Timeline:
    """The labelled steps along the time or replicate dimension."""

    labels: xr.DataArray  # one-dimensional, its own coordinate
    source: "Timeline | None" = None  # the longer run that these steps were chosen from

    @classmethod
    def of(cls, name: str, values: Any, attrs: dict[str, Any] | None = None) -> "Timeline":
        """Build a timeline from a dimension's name and labels."""
        return cls(xr.Dataset(coords={name: (name, values, attrs)})[name])

    def __len__(self) -> int:
        return self.labels.size

    @property
    def name(self) -> str:
        """Return the name of the dimension."""
        return str(self.labels.dims[0])

    @property
    def dated(self) -> bool:
        """Tell whether the labels are dates."""
        return holds_dates(self.labels.variable)

    @property
    def calendar(self) -> str:
        """Return the CF calendar of dated steps."""
        return str(self.labels.dt.calendar)

    @cached_property
    def step(self) -> float:
        """Return the median gap between dated steps in days, or NaN if there is only one step."""
        if self.source is not None:
            return self.source.step
        days = in_days(np.diff(self.labels.to_index().unique().sort_values().values))
        if not len(days):
            return np.nan
        short, usual = np.quantile(days, [0.4, 0.5], method="lower").tolist()
        if usual > 200 and short < usual / 2:  # two steps a year, such as December and January
            usual = short
        return float(with_even_months(usual))

    @property
    def subannual(self) -> bool:
        """Tell whether the steps are dated, and monthly or finer."""
        return self.dated and self.step <= MONTH

    @property
    def submonthly(self) -> bool:
        """Tell whether the steps are dated, and finer than monthly."""
        return self.dated and self.step < MONTH

    @property
    def daily(self) -> bool:
        """Tell whether the steps are dated, and one day apart to within about an hour."""
        return self.dated and abs(self.step - 1) < SAME_STEP

    @property
    def daily_or_finer(self) -> bool:
        """Tell whether the steps are dated, and at most a day apart, give or take an hour."""
        return self.dated and self.step < 1 + SAME_STEP

    @property
    def annual(self) -> bool:
        """Tell whether the steps are dated, and a year or more apart."""
        return self.dated and self.step > 300

    def shown(self, like: "Timeline | None" = None) -> xr.DataArray:
        """Return the labels, marked so that titles show years, months or days as `like` has."""
        labels = self.labels.copy(deep=False)
        like = like or self
        whole_years = like.dated and tuple(np.ravel(like.labels.attrs.get(SPAN, ()))[1:]) == (12,)
        if like.annual or whole_years or like.subannual:
            step = "day" if like.submonthly else "month" if like.subannual else "year"
            labels.encoding = labels.encoding | {SHOWN: step}
        return labels

    @property
    def pooled(self) -> bool:
        """Tell whether labels repeat, as they do where members are pooled without their dates."""
        return not self.dates.labels.to_index().is_unique

    @property
    def runs(self) -> Array:
        """Return the number of each step's run, which is 0 if there is only one run."""
        return self.labels[RUN].values if RUN in self.labels.coords else np.zeros(len(self), int)

    @cached_property
    def dates(self) -> "Timeline":
        """Return the distinct steps, without their repeats in further runs."""
        if RUN not in self.labels.coords:
            return self
        rows = np.unique(self.labels.values, return_index=True)[1]
        return Timeline(self.labels.drop_vars(RUN)[rows], self.source)

    def repeated(self, count: int) -> "Timeline":
        """Repeat these steps `count` times, as independent runs one after another."""
        run, rows = np.divmod(np.arange(count * len(self)), len(self))
        return Timeline(self.labels[rows].assign_coords({RUN: (self.name, run)}), self)

    @property
    def counts_years(self) -> bool:
        """Tell whether the labels are plain years, as `groupby("time.year")` leaves them."""
        labels = self.labels.values
        if labels.dtype.kind not in "iuf":
            return False
        return bool(((labels >= 1000) & (labels <= 3000)).all() and not np.ptp(labels % 1))

    @property
    def has_years(self) -> bool:
        """Tell whether the labels place the steps in real years, as dates or plain years do."""
        return self.dated or self.counts_years

    @cached_property
    def weights(self) -> Array | None:
        """Return each step's length as a multiple of the usual one; None if all are equal."""
        if not self.subannual or self.pooled or len(self.dates) < 2:
            return None
        dates, rows = np.unique(self.labels.values, return_inverse=True)
        lengths = changing_lengths(in_days(np.diff(dates)), self.step)
        return None if lengths is None else lengths[rows] / self.step

    @property
    def lengths(self) -> Array:
        """Return the days that each dated step covers."""
        return self.step * (np.ones(len(self)) if self.weights is None else self.weights)

    @cached_property
    def months(self) -> Array:
        """Return each dated step's month, counted from January of year 0."""
        dates = self.labels.dt
        return 12 * dates.year.values.astype(np.int64) + dates.month.values - 1

    @property
    def day(self) -> Array:
        """Return each dated step's day of the month, from 1."""
        return self.labels.dt.day.values

    @property
    def time_of_day(self) -> Array:
        """Return each dated step's time since midnight in days, to the minute."""
        dates = self.labels.dt
        return (dates.hour.values + dates.minute.values / 60) / 24

    @cached_property
    def years(self) -> Array:
        """Return each step in decimal years; if undated, its numeric label or its position.

        The time of day counts only for sub-daily data and the day only for sub-monthly
        data, so noon, midnight, first-of-month and mid-month stamps agree.
        """
        if not self.submonthly:
            return self.position
        dates = self.labels.dt
        day = dates.dayofyear.values - 1 + (self.time_of_day if self.step < ALMOST_A_DAY else 0)
        return dates.year.values + day / dates.days_in_year.values

    @property
    def position(self) -> Array:
        """Return the time covariate: decimal years, in whole months if the steps are dated."""
        if self.dated:
            return self.months / 12
        labels = self.labels.values
        return (labels if labels.dtype.kind in "iuf" else np.arange(len(self))).astype(float)

    @property
    def keys(self) -> Array:
        """Return a non-negative integer for each step that depends only on its label and run."""
        if not self.dated:
            hashed = pd.util.hash_array(self.labels.values) >> np.uint64(1)
            return hashed.astype(np.int64) ^ self.runs
        minutes = np.round(1440 * (self.day + self.time_of_day)).astype(int)
        return (self.months + 12_000_000) * 50_000 + minutes + (self.runs << 42)

    def units(self) -> Array:
        """Number each step's block, from 0 in time order, for intervals that work on blocks.

        The blocks are years if there are ten or more, and else at most 24 runs of steps.
        """
        years = np.unique(np.floor(self.years + _ROUNDING), return_inverse=True)[1]
        if not self.has_years and not self.pooled:
            return np.arange(len(self))
        if years.max() >= 9 or not self.subannual:
            return years
        distinct, ranks = np.unique(self.years, return_inverse=True)
        return ranks * min(24, len(distinct)) // len(distinct)

    def nearest_month_start(self) -> Array:
        """Round each date to the nearest start of a month, counted as in `months`."""
        return self.months + (self.day > 15)

    def looks_end_stamped(self) -> bool:
        """Tell whether these are whole years of months, each stamped at the start of the next."""
        monthly = self.step == MONTH and (self.day == 1).all()
        return bool(monthly and self.months[0] % 12 == 1 and self.months[-1] % 12 == 0)

    def take(self, rows: Any) -> "Timeline":
        """Select the steps at the given rows."""
        return Timeline(self.labels.isel({self.name: rows}), self)

    def with_labels(self, labels: Array) -> "Timeline":
        """Return a timeline of other labels, with the name, attributes and step of this one."""
        return Timeline(Timeline.of(self.name, labels, self.labels.attrs).labels, self)

    def blocks(self, freq: str) -> tuple["Timeline", Array, Array, Array]:
        """Divide the steps into calendar blocks of the pandas frequency `freq`.

        Return the blocks' timeline, each block's first row followed by the number of rows, the
        number of steps that each block has when complete, and the dates of the blocks' edges.
        """
        if self.dates is not self:  # each run has every date
            blocks, starts, whole, bounds = self.dates.blocks(freq)
            count = self.runs.max() + 1
            firsts = np.add.outer(len(self.dates) * np.arange(count), starts[:-1])
            starts = np.append(firsts, len(self))
            return blocks.repeated(count), starts, np.tile(whole, count), bounds
        if self.pooled:
            raise ValueError(
                f"{self.name!r} pools several members, so its dates repeat. Take the maxima of "
                "each member first, and stack those."
            )
        if not self.dated:
            raise ValueError(
                f"{self.name!r} holds no dates, so it has no calendar blocks. Decode it first, "
                "for example with xarray.decode_cf."
            )
        usual = self.step if len(self) > 1 else 1
        first_edges = self._range(start=self.labels.values[0], periods=3, freq=freq)
        if in_days(np.diff(first_edges)).max() < 0.9 * usual:
            raise ValueError(
                f"blocks of {freq!r} are shorter than the {self.step:.3g} days between steps; "
                "use a longer `freq`, such as 'YS'"
            )
        groups = TimeResampler(freq).factorize(self.labels)
        labels = groups.full_index.values
        closing = re.fullmatch(r"\d*(ME|QE|YE|W)(-\w+)?", freq)
        anchor: dict[str, Any] = {"end": labels[-1]} if closing else {"start": labels[0]}
        bounds = self._range(periods=len(labels) + 1, freq=freq, **anchor)
        steps = in_days(np.diff(bounds)) / usual
        whole = np.maximum(
            np.round(steps) if self.step >= MONTH else np.floor(steps + _ROUNDING), 1
        )
        starts = np.searchsorted(groups.codes, np.arange(len(bounds)))
        attrs = {key: value for key, value in self.labels.attrs.items() if key != SPAN}
        return Timeline.of(self.name, labels, attrs | span_attribute(freq)), starts, whole, bounds

    def text(self, row: int) -> str:
        """Write one step's label for a message, as a day, a month or a year."""
        label = self.labels.values[row]
        if not self.dated:
            return str(label)
        return str(label)[: 10 if self.submonthly else 4 if self.annual else 7]

    def describe(self) -> str:
        """Write the number of steps and their span, as in "12 months from 2001-01 to 2001-12"."""
        dates = self.dates
        plural = "" if len(dates) == 1 else "s"
        return f"{len(dates):,} {self.noun}{plural} from {dates.text(0)} to {dates.text(-1)}"

    @property
    def noun(self) -> str:
        """Return the word for one step: "day", "month", "year" or "step"."""
        step = self.step if self.dated else 365 * self.counts_years
        return "year" if 360 <= step <= 366 else {MONTH: "month", 1: "day"}.get(step, "step")

    def in_words(self, like: "Timeline") -> str:
        """Write the span as "May 2001 to June 2002", in the days, months or years of `like`."""
        ends = self.labels.to_index()[[0, -1]]
        if self.dated:
            form = "{0} {1} {2}" if like.submonthly else "{2}" if like.annual else "{1} {2}"
            ends = [form.format(end.day, calendar.month_name[end.month], end.year) for end in ends]
        return " to ".join(dict.fromkeys(map(str, ends)))

    def _range(self, **options: Any) -> Array:
        """Return regular dates in this timeline's calendar, as `pandas.date_range` does."""
        if self.labels.dtype.kind == "M":
            return pd.date_range(**options).values
        return xr.date_range(calendar=self.calendar, use_cftime=True, **options).values


def span_attribute(freq: str) -> dict[str, Array]:
    """Return the attribute `SPAN` for blocks of a frequency, if they are whole months."""
    match = re.fullmatch(r"(\d*)([MQY])([SE])(-\w+)?", freq)
    if match is None:
        return {}
    length = int(match[1] or 1) * {"M": 1, "Q": 3, "Y": 12}[match[2]]
    return {SPAN: np.array([0 if match[3] == "S" else length - 1, length])}
