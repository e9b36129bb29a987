"""Events by day, by calendar block, and as a table."""

import itertools
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array, checks, warn
from xvae_xr.domain import DIFFERENCE, Field, units
from xvae_xr.domain.chunks import cell_numbers, ending_in, like_input, spans
from xvae_xr.domain.names import back
from xvae_xr.domain.space.areas import AREA
from xvae_xr.domain.time.days import YEAR, day_of_year
from xvae_xr.heatwaves.climatology import DAY, climatology
from xvae_xr.heatwaves.daily import Daily, own_rows
from xvae_xr.heatwaves.detection import CATEGORIES, LONGEST, Rule
from xvae_xr.heatwaves.runs import Runs

_SUMMARY = {
    "count": "number of {}s that start",
    "days": "days in a {}",
    "longest": "longest run of days in a {}",
    "max_intensity": "peak intensity of {}s",
    "cumulative_intensity": "cumulative intensity of {}s",
    "category": "highest {} category",
    "missing": "days without data",
}
_NO_CUTS = np.empty(0, int)
OBSERVED_UNTIL = "observed_until"  # an attribute of a daily outlook: the last day of its past


@dataclass(frozen=True)
class Events:
    """A daily field beside its climatology."""

    daily: Daily
    rule: Rule
    seasonal: da.Array  # (day of year, ...)
    threshold: da.Array

    @classmethod
    def of(
        cls, field: Field, normal: xr.Dataset | None, min_duration: int, max_gap: int, cold: bool
    ) -> "Events":
        """Without a `normal`, the field's own."""
        daily = Daily.of(field)
        sea = units.is_sea(field.data) and units.is_temperature(field.data)
        lengths = (
            checks.whole("min_duration", min_duration, 1, LONGEST),
            checks.whole("max_gap", max_gap, 0, LONGEST),
        )
        if len(daily.days) < min_duration:
            warn(
                f"the field has {len(daily.days)} days, fewer than `min_duration`, so it can hold "
                "no event. To count one that is under way, start a week or more earlier."
            )
        # An outlook that starts with observed days shows by itself what was under way.
        seen = daily.days.text(min(sum(lengths), len(daily.days)) - 1)
        cut = str(field.data.attrs.get(OBSERVED_UNTIL, seen)) < seen
        rule = Rule(*lengths, bool(cold), day_of_year(daily.days), field.units, sea, cut)
        normal = _checked(field, normal, rule.cold)
        seasonal, threshold = (
            daily.beside(normal[name], DAY, "`climatology`") for name in ("seasonal", "threshold")
        )
        return cls(daily, rule, seasonal, threshold)

    @property
    def noun(self) -> str:
        """What an event is called."""
        return "cold spell" if self.rule.cold else "heatwave"

    def by_day(self) -> xr.Dataset:
        """See `XvaeAccessor.heatwaves`."""
        field = self.daily.field
        event, intensity, category = self.daily.mapped(
            partial(_by_day, self.rule), *self._inputs(), count=3
        )
        variables = {
            "event": (event > 0, f"in a {self.noun}", "1"),
            "intensity": (intensity, f"anomaly of {field.title}", field.units),
            "category": (category, f"{self.noun} category", "1"),
        }
        return self._labelled(variables, None, "heatwaves")

    def intensities(self) -> da.Array:
        """Give the intensity on every day that is in an event, 0 if it is missing, and else NaN."""
        return self.daily.mapped(partial(_in_events, self.rule), *self._inputs(), count=1)[0]

    def by_block(self, freq: str) -> xr.Dataset:
        """See `XvaeAccessor.heatwave_summary`."""
        labels, starts, whole, _ = self.daily.days.blocks(freq)
        values = self.daily.values
        unit = self.daily.field.units
        edges = spans(values)
        pieces = self._pieces(starts)
        owned = ending_in(starts, edges[0])
        grid = np.empty((len(owned), *values.numblocks[1:]), object)
        for index, *place in np.ndindex(*grid.shape):
            own = owned[index]
            held = [
                k
                for k, x in enumerate(edges[0])
                if x.stop > starts[own.start] and x.start < starts[own.stop]
            ]
            shape = (
                len(own),
                *(sizes[k] for sizes, k in zip(values.chunks[1:], place, strict=True)),
            )
            join = partial(_by_block, starts, own, whole, self.rule.sign, shape)
            task = dask.delayed(join)(*(pieces[(k, *place)] for k in held))
            grid[(index, *place)] = da.from_delayed(task, (len(_SUMMARY), *shape), np.float32)
        found = da.block([grid.tolist()])
        in_units = {"days": "day", "longest": "day", "missing": "day", "max_intensity": unit}
        in_units["cumulative_intensity"] = units.times(unit, "day")
        variables = {
            name: (found[k], title.format(self.noun), in_units.get(name, "1"))
            for k, (name, title) in enumerate(_SUMMARY.items())
        }
        return self._labelled(variables, labels.labels, "heatwave_summary", freq=freq)

    def table(self) -> pd.DataFrame:
        """See `XvaeAccessor.heatwave_events`."""
        daily = self.daily
        sign = self.rule.sign
        values = self.daily.values
        pieces = self._pieces(_NO_CUTS)
        numbers = cell_numbers(values)
        edges = spans(values)[1:]
        parts = []
        for (_, *place), piece in pieces.items():
            own = np.ravel(numbers[tuple(span[k] for span, k in zip(edges, place, strict=True))])
            parts.append(dask.delayed(_renumbered)(piece, own))
        found = like_input(dask.delayed(list)(parts), daily.field.lazy)
        runs = Runs.joined(dask.compute(found)[0], _NO_CUTS)
        onset, decline = runs.rates(len(daily.days))
        dates = daily.days.labels.values.copy()
        dates[daily.given] = daily.labels.labels.values
        columns = {name: dates[getattr(runs, name)] for name in ("start", "peak", "end")} | {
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
        labels = {
            dim: xr.Variable(dim, np.arange(size)) for dim, size in sizes.items()
        } | daily.coords
        places = {
            back(name, columns): label.set_dims(sizes).values.ravel()[runs.series]
            for name, label in labels.items()
            if name != AREA and "grid_mapping_name" not in label.attrs
        }
        table = pd.DataFrame(places | columns)
        table.attrs["units"] = daily.field.units
        return table

    def _inputs(self) -> tuple[da.Array, ...]:
        return (
            self.daily.with_margins(self.rule.margin, self.rule.margin),
            self.seasonal,
            self.threshold,
        )

    def _pieces(self, cuts: Array) -> dict[tuple[int, ...], Any]:
        """Each chunk's runs and its days with data, delayed."""
        inputs = self._inputs()
        rows = spans(self.daily.values)[0]
        blocks = np.broadcast_arrays(*(x.to_delayed(optimize_graph=False) for x in inputs))
        return {
            index: dask.delayed(partial(_piece, self.rule, rows[index[0]], cuts))(
                *(x[index] for x in blocks)
            )
            for index in np.ndindex(*blocks[0].shape)
        }

    def _labelled(
        self, variables: dict[str, Any], along: xr.DataArray | None, call: str, **options: Any
    ) -> xr.Dataset:
        rule = self.rule
        options |= {"min_duration": rule.min_duration, "max_gap": rule.max_gap, "cold": rule.cold}
        result = self.daily.labelled(variables, along, call, **options)
        flags = np.arange(len(CATEGORIES), dtype=result.category.dtype)
        result.category.attrs |= {"flag_values": flags, "flag_meanings": " ".join(CATEGORIES)}
        for name, variable in result.items():
            if "intensity" in str(name) and units.temperature_scale(rule.units):
                variable.attrs |= DIFFERENCE
        return result


def _checked(field: Field, normal: Any, cold: bool) -> xr.Dataset:
    wanted = 10 if cold else 90
    if normal is None:
        if field.member is not None:
            raise ValueError(
                "an ensemble has no normal of its own. Pass the observed one, as from "
                "observations.xvae.climatology()."
            )
        return climatology(field, None, wanted, 11, 31)
    names = ("seasonal", "threshold")
    if not isinstance(normal, xr.Dataset) or not all(
        name in normal and normal[name].sizes.get(DAY) == YEAR for name in names
    ):
        raise ValueError(
            f"`climatology` must be a Dataset of `seasonal` and `threshold` over {YEAR} values of "
            f"{DAY!r}, as `.xvae.climatology(baseline)` gives"
        )
    percentile = normal.attrs.get("percentile", wanted)
    if percentile > 50 if cold else percentile < 50:
        raise ValueError(
            f"the climatology's threshold is percentile {percentile:g}, which does not suit "
            f"cold={cold}. Make one with percentile={wanted}."
        )
    if units.is_anomaly(field.data) and units.is_temperature(normal.seasonal):
        warn("the field is an anomaly, but the climatology is not. Make it from the anomaly too.")
    normal = (
        normal.sortby(DAY)
        if DAY in normal.indexes and not normal.indexes[DAY].is_monotonic_increasing
        else normal
    )
    return xr.Dataset(
        dict(zip(names, xr.broadcast(*(normal[name] for name in names)), strict=True))
    )


def _by_day(rule: Rule, values: Array, *normal: Array, block_info: Any = None) -> Array:
    judged = rule.judge(own_rows(block_info), values, *normal)
    intensity, category = judged.at(slice(1, -1))
    result = np.full((3, len(intensity), values[0].size), np.nan, values.dtype)
    for target, part in zip(
        result, (judged.event, rule.sign * intensity, category * judged.event), strict=True
    ):
        target[:, judged.cells] = part
    return np.moveaxis(result.reshape(3, -1, *values.shape[1:]), 0, -1)


def _in_events(rule: Rule, values: Array, *normal: Array, block_info: Any = None) -> Array:
    judged = rule.judge(own_rows(block_info), values, *normal)
    result = np.full((len(judged.event), values[0].size), np.nan, values.dtype)
    intensity = judged.values[1:-1] - judged.seasonal[judged.day[1:-1]]
    result[:, judged.cells] = np.where(judged.event, np.nan_to_num(intensity), np.nan)
    return result.reshape(-1, *values.shape[1:], 1)


def _piece(
    rule: Rule, rows: slice, cuts: Array, values: Array, *normal: Array
) -> tuple[Runs, Array, dict[int, Array]]:
    """The runs, the series with data, and by block how many of their days can be judged."""
    judged = rule.judge(rows, values, *normal)
    seen = {}
    if len(cuts):
        known = np.isfinite(judged.values[1:-1]) & np.isfinite(judged.threshold)[judged.day[1:-1]]
        for block, (first, last) in enumerate(
            itertools.pairwise((cuts - rows.start).clip(0, len(known)))
        ):
            if last > first:
                seen[block] = known[first:last].sum(axis=0, dtype=np.int32)
    return Runs.of(judged, rows.start, cuts), judged.cells, seen


def _renumbered(piece: tuple[Runs, Any, Any], numbers: Array) -> Runs:
    return piece[0]._replace(series=numbers[piece[0].series])


def _by_block(
    starts: Array,
    own: range,
    whole: Array,
    sign: int,
    shape: tuple[int, ...],
    *pieces: tuple[Runs, Array, dict[int, Array]],
) -> Array:
    runs = Runs.joined([piece[0] for piece in pieces], starts)
    runs = runs.take((runs.start >= starts[own.start]) & (runs.start < starts[own.stop]))
    result = np.zeros((len(_SUMMARY), len(own), int(np.prod(shape[1:]))))
    count, days, longest, highest, total, category, seen = result
    where = np.searchsorted(starts, runs.start, "right") - 1 - own.start, runs.series
    highest[:] = np.nan
    for target, values in ((count, runs.opens), (days, runs.duration), (total, runs.total)):
        np.add.at(target, where, values.astype(float))
    for target, values in (
        (longest, runs.duration),
        (highest, runs.highest),
        (category, runs.category),
    ):
        np.fmax.at(target, where, values.astype(float))
    for _, cells, by_block in pieces:
        for block in by_block.keys() & own:
            seen[block - own.start, cells] += by_block[block]
    result[3:5] = sign * result[3:5] + 0.0
    result[:, seen == 0] = np.nan
    result[-1] = whole[own, None] - seen
    return result.reshape(-1, *shape).astype(np.float32)
