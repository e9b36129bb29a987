"""Heatwaves and cold spells by day, by calendar block, and as a table."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array, checks
from xvae_xr.domain import Field, units
from xvae_xr.domain.chunks import cell_numbers, like_input
from xvae_xr.domain.names import back
from xvae_xr.domain.space.areas import AREA
from xvae_xr.domain.time.days import YEAR, day_of_year
from xvae_xr.heatwaves.blocks import COUNT, DAYS, HEAD, LONGEST, SEEN, TAIL, TOTAL, summarise_blocks
from xvae_xr.heatwaves.climatology import DAY, climatology
from xvae_xr.heatwaves.daily import Daily
from xvae_xr.heatwaves.detection import CATEGORIES, MOST_DAYS, Rule
from xvae_xr.heatwaves.outlooks import observed_past
from xvae_xr.heatwaves.runs import Runs
from xvae_xr.margins.maxima.spans import chunk_edges, split_at

_LEAST_DAYS = 700  # of a field that is its own baseline: two years, give or take a month
_PEAK, _CATEGORY, _STATISTICS = range(TAIL + 1, TAIL + 4)  # a summary's two maxima, and its size


@dataclass(frozen=True)
class Events:
    """A daily field with its climatology and the rule that defines its events."""

    daily: Daily
    rule: Rule
    past: da.Array | None  # the observed days before an outlook
    seasonal: da.Array  # (day of year, ...)
    threshold: da.Array

    @classmethod
    def of(
        cls,
        field: Field,
        normal: xr.Dataset | None,
        min_duration: int,
        max_gap: int,
        max_fill: int,
        cold: bool,
    ) -> "Events":
        """Check the arguments. With no climatology `normal`, compute one from the field."""
        daily = Daily.of(field)
        sea = units.is_sea(field.data) and units.is_temperature(field.data)
        min_duration = checks.whole("min_duration", min_duration, 1, MOST_DAYS)
        max_gap = checks.whole("max_gap", max_gap, 0, MOST_DAYS)
        max_fill = checks.whole("max_fill", max_fill, 0, MOST_DAYS)
        past = observed_past(daily, min_duration + max_gap, "a heatwave")
        if past is None and len(daily.days) < min_duration:
            raise ValueError(
                f"the field has {len(daily.days)} days, fewer than `min_duration`, so it can hold "
                "no event. Start a week or more earlier."
            )
        if normal is None and field.member is None and len(daily.days) < _LEAST_DAYS:
            raise ValueError(
                f"the field has {daily.days.describe()}, a baseline too short to tell a heatwave "
                "from its season. Pass the `climatology` of a longer record; 30 years are usual."
            )
        days = day_of_year(daily.days)
        rule = Rule(min_duration, max_gap, max_fill, bool(cold), days, field.units, sea)
        normals = _normals(field, normal, rule.cold)
        return cls(daily, rule, past, *(daily.aligned(x, DAY, "`climatology`") for x in normals))

    @property
    def noun(self) -> str:
        """Return the word for an event, for long names."""
        return "cold spell" if self.rule.cold else "heatwave"

    def by_day(self) -> xr.Dataset:
        """Return each day's event flag, intensity and category. See `XvaeAccessor.heatwaves`."""
        field = self.daily.field
        event, intensity, category = self.daily.mapped(
            partial(_by_day, self.rule), *self._inputs(), count=3
        )
        variables = {
            "event": (event > 0, f"in a {self.noun}", "1"),
            "intensity": (intensity, f"anomaly of {field.title}", field.units),
            "category": (category, f"{self.noun} category", CATEGORIES),
        }
        return self.daily.labelled(variables, None, "heatwaves", **self.rule.options)

    def intensities(self) -> da.Array:
        """Return the intensity of each day in an event, 0 if that is missing, and NaN outside."""
        return self.daily.mapped(partial(_in_events, self.rule), *self._inputs(), count=1)[0]

    def by_block(self, freq: str) -> xr.Dataset:
        """Summarise the events of each calendar block. See `XvaeAccessor.heatwave_summary`."""
        blocks, starts, lengths, _ = self.daily.days.blocks(freq)
        noun = self.noun
        rule = self.rule
        summary = summarise_blocks(
            self.daily, starts, partial(_summarise, rule), *self._inputs(), statistics=_STATISTICS
        )
        count, days, total, seen, longest, *_, peak, category = summary
        variables = {
            "count": (count, f"number of {noun}s that start", "1"),
            "days": (days, f"days in a {noun}", "day"),
            "longest": (longest, f"longest run of days in a {noun}", "day"),
            "max_intensity": (rule.sign * peak, f"peak intensity of {noun}s", rule.units),
            "cumulative_intensity": (
                total,
                f"cumulative intensity of {noun}s",
                units.times(rule.units, "day"),
            ),
            "category": (category, f"highest {noun} category", CATEGORIES),
            "missing": ((lengths.astype(np.float32) - seen.T).T, "days without data", "day"),
        }
        return self.daily.labelled(
            variables, blocks.labels, "heatwave_summary", freq=freq, **rule.options
        )

    def table(self) -> pd.DataFrame:
        """List the events of all series, one to a row. See `XvaeAccessor.heatwave_events`."""
        daily = self.daily
        values = daily.values
        numbers = da.from_array(cell_numbers(values)[None], (1, *values.chunks[1:]))
        inputs = np.broadcast_arrays(
            *(array.to_delayed(optimize_graph=False) for array in (numbers, *self._inputs()))
        )
        edges = chunk_edges(values).tolist()
        parts = [
            dask.delayed(partial(_runs, self.rule, edges[index[0]]))(*(x[index] for x in inputs))
            for index in np.ndindex(values.numblocks)
        ]
        runs = Runs.joined(*dask.compute(like_input(dask.delayed(list)(parts), daily.field.lazy)))
        onset, decline = runs.rates(len(daily.days))
        sign = self.rule.sign
        columns = {name: daily.dates[getattr(runs, name)] for name in ("start", "peak", "end")} | {
            "duration": runs.duration,
            "max_intensity": sign * runs.highest.astype(float),
            "mean_intensity": sign * runs.total / runs.duration,
            "cumulative_intensity": sign * runs.total,
            "onset_rate": sign * onset,
            "decline_rate": sign * decline,
            "category": runs.category.astype(int),
            "missing": runs.missing,
        }
        sizes = dict(zip(daily.dims, values.shape[1:], strict=True))
        positions = {dim: xr.Variable(dim, np.arange(size)) for dim, size in sizes.items()}
        places = {
            back(name, columns): coord.set_dims(sizes).values.ravel()[runs.series]
            for name, coord in (positions | daily.coords).items()
            if name != AREA and "grid_mapping_name" not in coord.attrs
        }
        table = pd.DataFrame(places | columns)
        table.attrs["units"] = daily.field.units
        return table

    def _inputs(self) -> tuple[da.Array, ...]:
        """Return the three arrays whose chunks `Rule.judge` takes."""
        margin = self.rule.margin
        return self.daily.with_margins(margin, margin, self.past), self.seasonal, self.threshold


def _normals(field: Field, normal: Any, cold: bool) -> tuple[xr.DataArray, ...]:
    """Return the seasonal mean and the threshold of a checked climatology, or else of the field."""
    usual_percentile = 10 if cold else 90
    if normal is None:
        if field.member is not None:
            raise ValueError(
                "an ensemble has no normal of its own. Pass the observed one, as from "
                "observations.xvae.climatology()."
            )
        normal = climatology(field, None, usual_percentile, 11, 31)
        return normal.seasonal, normal.threshold
    if not isinstance(normal, xr.Dataset) or not all(
        name in normal and normal[name].sizes.get(DAY) == YEAR for name in ("seasonal", "threshold")
    ):
        raise ValueError(
            f"`climatology` must be a Dataset of `seasonal` and `threshold` over {YEAR} values of "
            f"{DAY!r}, as `.xvae.climatology(baseline)` gives"
        )
    percentile = normal.attrs.get("percentile", usual_percentile)
    if percentile > 50 if cold else percentile < 50:
        raise ValueError(
            f"the climatology's threshold is percentile {percentile:g}, which does not suit "
            f"cold={cold}. Make one with percentile={usual_percentile}."
        )
    if units.is_anomaly(field.data) and units.is_temperature(normal.seasonal):
        raise ValueError(
            "the field is an anomaly, but the climatology is not. Make it from the anomaly too."
        )
    if not normal.get_index(DAY).is_monotonic_increasing:
        normal = normal.sortby(DAY)
    return xr.broadcast(normal.seasonal, normal.threshold)


def _by_day(rule: Rule, cuts: Array, *inputs: Array) -> Array:
    """Return one chunk's event flags, intensities and categories, as (day, 3, series)."""
    judged = rule.judge(cuts[0], *inputs)
    intensity = np.where(judged.missing, np.nan, rule.sign * judged.intensity())
    return judged.scattered(judged.event, intensity, judged.event * judged.category())


def _in_events(rule: Rule, cuts: Array, *inputs: Array) -> Array:
    """Return one chunk's intensities as (day, 1, series), with NaN outside events."""
    judged = rule.judge(cuts[0], *inputs)
    return judged.scattered(np.where(judged.event, np.nan_to_num(judged.intensity()), np.nan))


def _runs(rule: Rule, first_day: int, numbers: Array, *inputs: Array) -> Runs:
    """List one chunk's runs, with its series known by their `numbers` in the whole field."""
    judged = rule.judge(first_day, *inputs)
    runs = Runs.of(judged, np.array([first_day]))
    return runs._replace(series=numbers.ravel()[judged.cells[runs.series]])


def _summarise(rule: Rule, cuts: Array, *inputs: Array) -> Array:
    """Summarise the events between each two `cuts` of a chunk, as (piece, statistic, series)."""
    judged = rule.judge(cuts[0], *inputs)
    runs = Runs.of(judged, cuts)
    piece = cuts.searchsorted(runs.start, "right") - 1
    pieces = np.zeros((len(cuts) - 1, _STATISTICS, judged.size), np.float32)
    pieces[:, _PEAK] = np.nan
    by_run = {
        COUNT: ~judged.event[runs.start - cuts[0], runs.series],  # on the day before
        DAYS: runs.duration,
        TOTAL: rule.sign * runs.total,
        LONGEST: runs.duration,
        HEAD: runs.duration * (runs.start == cuts[piece]),
        TAIL: runs.duration * (runs.end + 1 == cuts[piece + 1]),
        _PEAK: runs.highest,
        _CATEGORY: runs.category,
    }
    places = piece, judged.cells[runs.series]
    for statistic, run_values in by_run.items():
        combine = np.add if statistic < LONGEST else np.fmax
        combine.at(pieces[:, statistic], places, run_values.astype(np.float32))
    known = ~judged.missing & np.isfinite(judged.threshold)[judged.day_of_year]
    for summary, days in zip(pieces, split_at(cuts, known[1:-1]), strict=True):
        summary[SEEN, judged.cells] = days.sum(axis=0, dtype=np.int32)
    return pieces
