"""A statistic of many paths, whose members are grouped by their posterior draws."""

import contextlib
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks, warn
from xvae_xr.domain import DIFFERENCE, Field, Timeline, axis, banded, units, with_history
from xvae_xr.domain.arguments import Fields, Statistic
from xvae_xr.domain.labels import ENDS, recording
from xvae_xr.domain.names import aside, set_aside
from xvae_xr.dynamics.clock import rows_by_year
from xvae_xr.margins.predictive.posterior import DRAWS
from xvae_xr.model.decisions.naming import UNKNOWN, true_attrs
from xvae_xr.model.decisions.side import sign_asked
from xvae_xr.model.decisions.trial import NOT_THERE, Trial
from xvae_xr.model.stages import Model
from xvae_xr.risk.curves import Curve
from xvae_xr.risk.thresholds import in_the_fields_units

SPANS = "<span>"  # the last dimension: the whole of `time`, and then each of its years
SAME_PERIOD = 1.25  # the factor within which a level that ties has the return period asked for
_VALUES = 200_000_000  # by default, which takes seconds
_LEAST_A_DRAW = 200  # members
_USUAL_A_DRAW = 400  # members, at most, unless more are asked for
_PATIENCE = 5  # times as many values, which takes up to a minute
_FEWEST_DRAWS = 64  # a power of two with which a 95% interval still ends within the draws
_MOST_KEPT = 1e9  # values of the statistic, which take about 20 GB to rank
_MOST_MISSING = 0.02  # of the members, whose leaving out raises a chance by no more than this share
_MOST_UNLIKE = 0.05  # of the members, such as those whose longest spell lies across two years
_TIE = 4 * np.finfo(np.float32).eps  # the relative rounding of a mean of equal values


def sizes(n: int | None, values_a_member: int, most: int, steady: bool) -> tuple[int, int]:
    """Count the members, and the posterior draws that share them equally.

    A draw needs many members to estimate a probability, so a small ensemble has fewer draws. With
    no `n`, small paths get up to `most` members a draw. If the intervals of rare levels are to be
    `steady`, large paths get up to five times their usual budget, so that all the draws are used.
    """
    if n is None:
        most = max(most, _USUAL_A_DRAW)
        n = int(np.clip(_VALUES / values_a_member, _LEAST_A_DRAW * _FEWEST_DRAWS, most * DRAWS))
        if steady:
            n = max(n, int(min(_PATIENCE * _VALUES / values_a_member, _LEAST_A_DRAW * DRAWS)))
    n = checks.whole("n", n, 2 * _FEWEST_DRAWS, 10**7)
    draws = int(np.clip(2 ** (np.log2(n / _LEAST_A_DRAW) // 1), _FEWEST_DRAWS, DRAWS))
    return draws * -(-n // draws), draws


@dataclass(frozen=True)
class Outcomes:
    """A statistic's (member, ..., span) values, whose upper tail is studied after applying `sign`.

    The spans are the whole of `time`, and then each of its years. Member k belongs to the posterior
    draw k modulo `draws`.

    Probabilities are those of the first span, which is the whole of `time`. Return periods are
    those of the statistic of single years, and so do not depend on how long the paths are.
    """

    data: xr.DataArray
    draws: int
    sign: int
    years: int  # that `time` spans
    counted: tuple[int, ...]  # the spans that return periods rest on
    time: str
    history: str
    of_one_year: bool | None = None  # whether the first span equals one year's; None until computed

    @classmethod
    def of(cls, paths: Fields, statistic: Statistic, model: Model, tail: str | None) -> "Outcomes":
        """Apply the statistic. The values stay lazy until they are `computed`."""
        if not callable(statistic):
            raise TypeError(f"`statistic` must be a function of the paths; got {statistic!r}")
        trial = Trial(statistic, paths)
        with recording() as issued:
            data = statistic(paths)
        if not isinstance(data, xr.DataArray) or data.sizes.get("member") != len(paths.member):
            shape = dict(data.sizes) if isinstance(data, xr.DataArray) else type(data).__name__
            raise ValueError(
                f"`statistic` must give a DataArray that keeps every `member`; got {shape}"
            )
        if data.dtype.kind not in "biuf":
            raise ValueError(f"`statistic` must give numbers; got {data.dtype}")
        years, spans, counted = _by_year(trial, data)
        checks.size(
            _MOST_KEPT,
            "Let the statistic reduce more, or ask for fewer members.",
            members=len(paths.member),
            elements=data.size // len(paths.member),
            spans=len(spans),
        )
        values = xr.Variable.concat([x.variable for x in spans], SPANS)
        data = xr.DataArray(values, spans[0].coords, attrs=true_attrs(spans[0], trial, issued))
        data = data.drop_vars([name for name, x in data.coords.items() if "member" in x.dims])
        draws = int(paths.refit.max()) + 1 if "refit" in paths.coords else 1
        data = set_aside(data).transpose("member", ..., SPANS)
        sign = sign_asked(trial, model, tail)
        return cls(data, draws, sign, years, counted, aside(trial.time), paths.history)

    def computed(self, compute: Callable[[Any], Any] = xr.DataArray.compute) -> "Outcomes":
        """Draw the paths unless that is done, and refuse a statistic that too many of them lack."""
        if self.of_one_year is not None:
            return self
        data = compute(self.data)
        missing = data.isnull().mean("member").values[..., [0, *self.counted]]
        share = missing.max(where=missing < 1, initial=(missing == 1).all())
        if share > _MOST_MISSING:
            raise ValueError(
                f"`statistic` is NaN for {share:.0%} of the members, in all of `time` or in a year "
                "of it. Give those a value, such as with .fillna(0) where there is no event."
            )
        if share:
            warn(f"`statistic` is NaN for {share:.2%} of the members, which are left out")
        spans = self.sign * data.values
        whole = spans[..., 0]
        allowed = _MOST_UNLIKE * np.sum(whole > np.fmin.reduce(whole))
        several = spans.shape[-1] > 1
        # The statistic may be that of the worst year, or of one that it picks by its position.
        sources = [(np.fmax.reduce(spans[..., 1:], -1), self.counted)] if several else []
        for values, counted in sources + [(spans[..., k], (k,)) for k in self.counted]:
            if np.sum(~np.isclose(whole, values, _TIE, 0, equal_nan=True)) <= allowed:
                return replace(self, data=data, counted=counted, of_one_year=True)
        return replace(self, data=data, of_one_year=False)

    @cached_property
    def annual(self) -> "Outcomes":
        """Return the outcomes in which each counted year of each member is a member."""
        if self.counted == (0,):
            return self
        data = xr.concat([self.data[..., k : k + 1] for k in self.counted], "member")
        return replace(self, data=data, years=1, counted=(0,))

    @property
    def like(self) -> xr.DataArray:
        """Return one member's statistic, as a template of the dimensions that it has kept."""
        return self.data[0, ..., 0]

    @cached_property
    def values(self) -> Array:
        """Give the signed values of the first span as (member within its draw, draw, ...)."""
        values = self.sign * self.data.values[..., 0].astype(float)
        return values.reshape(-1, self.draws, *self.like.shape)

    @cached_property
    def known(self) -> Array:
        """Mark the elements of the statistic, such as places, that have values."""
        return np.asarray(~np.isnan(self.values).all(axis=(0, 1)))

    def limits(self, given: Any, what: str) -> xr.DataArray:
        """Return numbers, or text such as "27 degC", in the statistic's units and on its labels."""
        limit = set_aside(xr.DataArray(given))
        time = self.time
        text = limit.dtype.kind == "U"
        if not (text or np.issubdtype(limit.dtype, np.number)) or limit.isnull().all():
            raise ValueError(f"{what} must be a number, or a DataArray of them; got {given!r}")
        if text or self.data.units != "1":  # or else the event has the statistic's stale labels
            limit = self._converted(given if text else limit, what)
        if time not in limit.dims:
            limit = limit.drop_vars(time, errors="ignore")
        limit = xr.align(self.like, limit, join="exact")[1]
        lone = time in limit.dims and time not in self.data.dims
        return limit.squeeze(time, drop=True) if lone else limit

    def _converted(self, stated: Any, what: str) -> xr.DataArray:
        """Convert a value to the statistic's units, unless that turns on which kind it is."""
        field = Field(self.data, None, "member")
        if not UNKNOWN.items() <= self.data.attrs.items():
            return in_the_fields_units(field, stated, what)
        contrast = replace(field, data=self.data.assign_attrs(DIFFERENCE))
        limit = in_the_fields_units(contrast, stated, what)
        marked = isinstance(stated, xr.DataArray) and units.is_anomaly(stated)
        if not (marked or limit.equals(in_the_fields_units(field, stated, what))):
            raise ValueError(
                f"the statistic may be a temperature or a difference, so the units of {what} "
                f"cannot be converted. Give it in {self.data.units!r}."
            )
        return limit

    def least_reaching(self, limits: Array) -> Array:
        """Return the least signed values that count as reaching these limits.

        Paths have single precision, which holds a bound such as −1.8 only to within its rounding.
        """
        limits = np.asarray(limits, float)
        return self.sign * limits - np.where(limits.astype("f4") == limits, 0, _TIE * abs(limits))

    def curves(self, level: float, limits: Array, chances: Array) -> Array:
        """Return a (3, point, ...) table of estimates with the ends of their intervals.

        Its points are the probability at each of the (..., limit) values, then the level at each of
        the `chances`, and last the mean.
        """
        shape = self.like.shape
        count = limits.shape[-1]
        table = np.full((3, count + len(chances) + 1, *shape), np.nan)
        limits = np.broadcast_to(self.least_reaching(limits), (*shape, count))
        for place in filter(self.known.__getitem__, np.ndindex(shape)):
            curve = Curve(self.values[:, :, *place], level)
            levels = self.signed(np.c_[curve.level(chances), curve.mean()])
            table[:, :, *place] = np.c_[curve.probability(limits[place]), levels]
        return table

    def signed(self, ends: Array) -> Array:
        """Return a stacked estimate, lower end and upper end with the data's own sign."""
        return ends if self.sign > 0 else -ends[[0, 2, 1]]

    def banded(
        self,
        key: str,
        title: str,
        unit: str,
        ends: Array,
        level: float,
        *leading: xr.DataArray,
        **attrs: Any,
    ) -> dict[str, xr.DataArray]:
        """Label (3, *leading, ...) values as the estimate `key` and the ends of its interval."""
        like = xr.broadcast(xr.DataArray(list(ENDS), dims="bound"), *leading, self.like)[-1]
        band = banded(like.copy(data=ends), title, unit, level, **attrs)
        return {key + end: x for end, x in zip(ENDS, band.values(), strict=True)}

    def finished(self, variables: dict[str, Any], call: str, level: float) -> xr.Dataset:
        """Return the `variables` as a Dataset, with the level, the members and the history."""
        result = xr.Dataset(variables, attrs={"level": level, "members": len(self.data)})
        return with_history(result, self.data.attrs | {"history": self.history}, call, level=level)


def _by_year(trial: Trial, data: xr.DataArray) -> tuple[int, list[xr.DataArray], tuple[int, ...]]:
    """Apply a statistic to each year of the paths, given its `data` for all of them.

    Return the number of years, the spans, and those that return periods count: the whole years that
    the statistic looks at. One that picks a step, or keeps an element for each year, is of one year
    already.
    """
    time = trial.time

    def squeezed(result: xr.DataArray) -> xr.DataArray:
        return result.squeeze(time) if result.sizes.get(time) == 1 else result

    years, whole = rows_by_year(Timeline(trial.paths[time]))
    picked = time in data.coords and time not in data.dims
    kept = data.sizes.get(time, 1)
    spans = [squeezed(data)]
    merits = []
    for rows, is_whole in zip(years, whole, strict=True):
        if picked or kept >= len(years):
            return 1, spans[:1], (0,)
        with contextlib.suppress(*NOT_THERE), warnings.catch_warnings(action="ignore"):
            part = squeezed(trial.statistic(trial.paths.isel({time: rows})))
            sizes = spans[0].sizes.items() - part.sizes.items()
            kept = max([kept, *(size for _, size in sizes)])
            tried = trial.alone(rows)
            if not sizes and (tried.ndim == 1 or not np.isnan(tried).all()):
                spans.append(xr.align(spans[0], part, join="exact", copy=False)[1])
                # Nothing moves the statistic of a year that it leaves out by its dates.
                merits.append((not (tried == tried.flat[0]).all(), is_whole))
    counted = tuple(k for k, merit in enumerate(merits, 1) if merit == max(merits))
    return len(years), spans, counted


def period_axis(periods: Any) -> xr.DataArray:
    """Return the coordinate `period` of return periods in years."""
    return axis("period", periods, long_name="return period", units="years")
