"""A time axis in any calendar, or a plain run of replicates."""

import calendar
import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain.axes import holds_dates
from xvae_xr.domain.time.lengths import MONTH, MONTHLY, changing_lengths, in_days

# An attribute of a time coordinate: each step starts so many months before the month of its
# stamp, and lasts so many months.
SPAN = "step_months"
# In a time coordinate's encoding, which a selection keeps: "year" or "day", if its steps are those.
SHOWN = "xvae_step"
# A coordinate along time, where independent runs over the same dates follow one another.
RUN = "xvae_run"


@dataclass(frozen=True, eq=False)
class Timeline:
    """The steps along the time or replicate dimension."""

    labels: xr.DataArray  # one-dimensional, its own coordinate
    source: "Timeline | None" = None  # the longer run that these steps were chosen from

    @classmethod
    def of(cls, name: str, values: Any, attrs: dict[str, Any] | None = None) -> "Timeline":
        """A timeline of these labels."""
        return cls(xr.Dataset(coords={name: (name, values, attrs)})[name])

    def __len__(self) -> int:
        return self.labels.size

    @property
    def name(self) -> str:
        """The dimension's name."""
        return str(self.labels.dims[0])

    @property
    def dated(self) -> bool:
        """Whether the labels are dates."""
        return holds_dates(self.labels.variable)

    @property
    def calendar(self) -> str:
        """The CF calendar of dated steps."""
        return str(self.labels.dt.calendar)

    @cached_property
    def step(self) -> float:
        """The usual days between dated steps; NaN if there is but one."""
        if self.source is not None:
            return self.source.step
        days = in_days(np.diff(self.labels.to_index().unique().sort_values().values))
        if not len(days):
            return np.nan
        short, usual = np.quantile(days, [0.4, 0.5], method="lower").tolist()
        if usual > 200 and short < usual / 2:  # two steps a year, such as December and January
            usual = short
        return MONTH if MONTHLY[0] <= usual <= MONTHLY[1] else usual

    @property
    def subannual(self) -> bool:
        """Whether the steps are dated, and monthly or finer."""
        return self.dated and self.step <= MONTH

    @property
    def submonthly(self) -> bool:
        """Whether the steps are dated, and finer than monthly."""
        return self.dated and self.step < MONTH

    @property
    def annual(self) -> bool:
        """Whether the steps are dated, and a year or more apart."""
        return self.dated and self.step > 300

    def shown(self, like: "Timeline | None" = None) -> xr.DataArray:
        """The labels, marked for titles as years, months or days, by the steps of `like`."""
        labels = self.labels.copy(deep=False)
        like = like or self
        whole_years = like.dated and tuple(np.ravel(like.labels.attrs.get(SPAN, ()))[1:]) == (12,)
        if like.annual or whole_years or like.subannual:
            step = "day" if like.submonthly else "month" if like.subannual else "year"
            labels.encoding = labels.encoding | {SHOWN: step}
        return labels

    @property
    def pooled(self) -> bool:
        """Whether labels repeat, as they do where members are pooled without their dates."""
        return not self.dates.labels.to_index().is_unique

    @property
    def runs(self) -> Array:
        """Give the number of each step's run, which is 0 where there is but one."""
        return self.labels[RUN].values if RUN in self.labels.coords else np.zeros(len(self), int)

    @cached_property
    def dates(self) -> "Timeline":
        """Give the steps that any run has, once each."""
        if RUN not in self.labels.coords:
            return self
        rows = np.unique(self.labels.values, return_index=True)[1]
        return Timeline(self.labels.drop_vars(RUN)[rows], self.source)

    def repeated(self, count: int) -> "Timeline":
        """Give these steps for each of so many runs in turn."""
        run, rows = np.divmod(np.arange(count * len(self)), len(self))
        return Timeline(self.labels[rows].assign_coords({RUN: (self.name, run)}), self)

    @property
    def counts_years(self) -> bool:
        """Whether the labels are plain years, as `groupby("time.year")` leaves them."""
        labels = self.labels.values
        if labels.dtype.kind not in "iuf":
            return False
        return bool(((labels >= 1000) & (labels <= 3000)).all() and not np.ptp(labels % 1))

    @cached_property
    def weights(self) -> Array | None:
        """The time that each step covers, in usual steps; None if the step never changes."""
        if not self.subannual or self.pooled or len(self) < 2:
            return None
        if self.dates is not self:
            own = self.dates.weights
            rows = np.unique(self.labels.values, return_inverse=True)[1]
            return None if own is None else np.asarray(own[rows])
        lengths = changing_lengths(in_days(np.diff(self.labels.values)), self.step)
        return None if lengths is None else lengths / self.step

    @property
    def lengths(self) -> Array:
        """Give the days that each dated step covers."""
        return self.step * (np.ones(len(self)) if self.weights is None else self.weights)

    @cached_property
    def months(self) -> Array:
        """Each dated step's month, counted from year 0."""
        dates = self.labels.dt
        return np.asarray(12 * dates.year.values.astype(np.int64) + dates.month.values - 1)

    @cached_property
    def years(self) -> Array:
        """Decimal years; for undated steps, numeric labels or else the position.

        The time of day counts only for sub-daily data and the day only for sub-monthly
        data, so noon, midnight, first-of-month and mid-month stamps agree.
        """
        if not self.dated:
            numeric = self.labels.dtype.kind in "iuf"
            return (
                self.labels.values.astype(float) if numeric else np.arange(len(self), dtype=float)
            )
        if not self.submonthly:
            return np.asarray(self.months / 12)
        dates = self.labels.dt
        day = dates.dayofyear.values - 1.0
        if self.step < 0.99:
            day += (dates.hour.values + dates.minute.values / 60) / 24
        return np.asarray(dates.year.values + day / dates.days_in_year.values)

    @property
    def position(self) -> Array:
        """Like `years`, but by whole months for any dated block maxima."""
        return np.asarray(self.months / 12) if self.dated else self.years

    @property
    def keys(self) -> Array:
        """A non-negative integer for each step that depends on its label and run alone."""
        if not self.dated:
            hashed = pd.util.hash_array(self.labels.values) >> np.uint64(1)
            return np.asarray(hashed.astype(np.int64) ^ self.runs)
        dates = self.labels.dt
        minutes = 1440 * dates.day.values + 60 * dates.hour.values + dates.minute.values
        return np.asarray((self.months + 12_000_000) * 50_000 + minutes + (self.runs << 42))

    def units(self) -> Array:
        """Labels 0, 1, ... in time order of the units that intervals work on.

        Those are years if there are ten, and else steps, joined into at most 24 runs.
        """
        years = np.unique(np.floor(self.years + 1e-6), return_inverse=True)[1]
        if not self.dated and not self.pooled and not self.counts_years:
            return np.arange(len(self))
        if years.max() >= 9 or not self.subannual:
            return years
        steps = np.unique(self.years, return_inverse=True)[1]
        return np.asarray(steps * min(24, steps.max() + 1) // (steps.max() + 1))

    def nearest_month_start(self) -> Array:
        """Like `months`, for dates that are the edges of steps."""
        return np.asarray(self.months + (self.labels.dt.day.values > 15))

    def looks_end_stamped(self) -> bool:
        """Whether these are whole years of months, each stamped at the start of the next."""
        monthly = self.step == MONTH and (self.labels.dt.day == 1).all()
        return bool(monthly and self.months[0] % 12 == 1 and self.months[-1] % 12 == 0)

    def take(self, rows: Any) -> "Timeline":
        """These steps alone."""
        return Timeline(self.labels.isel({self.name: rows}), self)

    def blocks(self, freq: str) -> tuple["Timeline", Array, Array, Array]:
        """Calendar blocks: labels, first rows (and the end), steps when whole, and their edges."""
        if self.dates is not self:  # each run has every date
            own, starts, whole, bounds = self.dates.blocks(freq)
            count = self.runs.max() + 1
            firsts = np.add.outer(len(self.dates) * np.arange(count), starts[:-1])
            return own.repeated(count), np.append(firsts, len(self)), np.tile(whole, count), bounds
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
        usual = self.step if len(self) > 1 else 1.0
        some = self._range(start=self.labels.values[0], periods=3, freq=freq)
        if in_days(np.diff(some)).max() < 0.9 * usual:
            raise ValueError(
                f"blocks of {freq!r} are shorter than the {self.step:.3g} days between steps; "
                "use a longer `freq`, such as 'YS'"
            )
        ones = pd.Series(1, index=self.labels.to_index())
        if self.labels.dtype.kind == "M":
            counts = xr.DataArray(ones.resample(freq).sum(), dims=self.name)
        else:
            counts = self.labels.copy(data=ones.values).resample({self.name: freq}).sum().fillna(0)
        labels = counts[self.name].values
        closing = re.fullmatch(r"\d*(ME|QE|YE|W)(-\w+)?", freq)
        anchor: dict[str, Any] = {"end": labels[-1]} if closing else {"start": labels[0]}
        bounds = self._range(periods=len(labels) + 1, freq=freq, **anchor)
        steps = in_days(bounds[1:] - bounds[:-1]) / usual
        whole = np.maximum(np.round(steps) if self.step >= MONTH else np.floor(steps + 1e-6), 1)
        starts = np.concatenate([[0], np.cumsum(counts.values)]).astype(int)
        attrs = {key: value for key, value in self.labels.attrs.items() if key != SPAN}
        attrs |= {} if span_of(freq) is None else {SPAN: span_of(freq)}
        return Timeline.of(self.name, labels, attrs), starts, whole, bounds

    def text(self, row: int) -> str:
        """One step's label for people."""
        label = self.labels.values[row]
        if not self.dated:
            return str(label)
        return str(label)[: 10 if self.submonthly else 4 if self.annual else 7]

    def describe(self) -> str:
        """The count and the span."""
        own = self.dates
        return (
            f"{len(own):,} {self.noun}{'s' * (len(own) != 1)} from {own.text(0)} to {own.text(-1)}"
        )

    @property
    def noun(self) -> str:
        """Name a step."""
        step = self.step if self.dated else 365 * self.counts_years
        return (
            "month"
            if step == MONTH
            else "day"
            if step == 1
            else "year"
            if 360 <= step <= 366
            else "step"
        )

    def in_words(self, like: "Timeline") -> str:
        """Give the span as a reader writes it, in the days, months or years of `like`."""
        ends = [str(x) for x in self.labels.values[[0, -1]]]
        for k, text in enumerate(ends if self.dated else ()):
            year, month, day = map(int, re.findall(r"\d+", text)[:3])
            words = [str(day), calendar.month_name[month], str(year)]
            ends[k] = " ".join(words[0 if like.submonthly else 2 if like.annual else 1 :])
        return " to ".join(dict.fromkeys(ends))

    def _range(self, **options: Any) -> Array:
        if self.labels.dtype.kind == "M":
            return np.asarray(pd.date_range(**options).values)
        return np.asarray(xr.date_range(calendar=self.calendar, use_cftime=True, **options).values)


def span_of(freq: str) -> Array | None:
    """The attribute `SPAN` for blocks of this frequency, if they are whole months."""
    found = re.fullmatch(r"(\d*)([MQY])([SE])(-\w+)?", freq)
    if found is None:
        return None
    length = int(found[1] or 1) * {"M": 1, "Q": 3, "Y": 12}[found[2]]
    return np.array([0 if found[3] == "S" else length - 1, length])
