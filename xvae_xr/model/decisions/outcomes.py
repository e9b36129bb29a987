"""A statistic of many paths, whose members are grouped by their posterior draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks, warn
from xvae_xr.domain import Field, Timeline, axis, described, with_history
from xvae_xr.domain.arguments import Fields, Statistic
from xvae_xr.domain.labels import ENDS, recording
from xvae_xr.domain.names import aside, set_aside
from xvae_xr.dynamics.clock import years_spanned
from xvae_xr.margins.predictive.posterior import DRAWS
from xvae_xr.model.decisions.naming import with_own_labels
from xvae_xr.risk.curves import Curve
from xvae_xr.risk.thresholds import in_the_fields_units

_VALUES = 200_000_000  # by default, which takes seconds
_MEMBERS_A_DRAW = 200, 400  # at least, and by default at most
_PATIENCE = 5  # times as many values, which takes up to a minute
_FEWEST_DRAWS = 64  # a power of two with which a 95% interval still ends within the draws


def sizes(
    n: int | None, values_a_member: int, most: int = 0, *, steady: bool = False
) -> tuple[int, int]:
    """Count the members, and the posterior draws that share them equally.

    A draw needs many members to tell a chance, so a small ensemble has fewer draws. If paths are
    small, each draw may have as many as `most`. Ends of rare levels that are to be `steady` need
    all the draws, which is worth a longer wait.
    """
    least = _MEMBERS_A_DRAW[0]
    most = max(most, _MEMBERS_A_DRAW[1])
    if n is None:
        n = int(np.clip(_VALUES / values_a_member, least * _FEWEST_DRAWS, most * DRAWS))
        n = max(n, int(min(_PATIENCE * _VALUES / values_a_member, least * DRAWS))) if steady else n
    n = checks.whole("n", n, 2 * _FEWEST_DRAWS, 10**7)
    draws = int(np.clip(2 ** (np.log2(n / least) // 1), _FEWEST_DRAWS, DRAWS))
    return draws * -(-n // draws), draws


@dataclass(frozen=True)
class Outcomes:
    """(member, ...) values, whose upper tail is wanted once they are multiplied by `sign`."""

    data: xr.DataArray
    draws: int
    sign: int
    years: int  # that each member stands for
    time: str
    history: str

    @classmethod
    def of(cls, paths: Fields, statistic: Statistic, sign: int) -> "Outcomes":
        """Apply the statistic. The values stay lazy until they are `computed`."""
        if not callable(statistic):
            raise TypeError(f"`statistic` must be a function of the paths; got {statistic!r}")
        first = next(iter(paths.values())) if isinstance(paths, xr.Dataset) else paths
        time = str(first.dims[1])
        with recording() as issued:
            data = statistic(paths)
        if not isinstance(data, xr.DataArray) or data.sizes.get("member") != len(first):
            shape = dict(data.sizes) if isinstance(data, xr.DataArray) else type(data).__name__
            raise ValueError(
                f"`statistic` must give a DataArray that keeps every `member`; got {shape}"
            )
        if data.dtype.kind not in "biuf":
            raise ValueError(f"`statistic` must give numbers; got {data.dtype}")
        data = with_own_labels(data, statistic, paths, issued)
        data = data.drop_vars([name for name, x in data.coords.items() if "member" in x.dims])
        data = data.squeeze(time) if data.sizes.get(time) == 1 else data
        years = 1 if time in data.dims else years_spanned(Timeline(first[time]))
        draws = int(paths.refit.max()) + 1 if "refit" in paths.coords else 1
        data = set_aside(data).transpose("member", ...)
        return cls(data, draws, sign, years, aside(time), paths.history)

    def computed(self, compute: Callable[[Any], Any] = xr.DataArray.compute) -> "Outcomes":
        """Draw the paths, and warn of members that have no value."""
        outcomes = replace(self, data=compute(self.data))
        if outcomes.known.any() and (
            share := np.isnan(outcomes.values[..., outcomes.known]).mean()
        ):
            warn(f"`statistic` is NaN for {share:.2%} of the members, which are left out")
        return outcomes

    @property
    def like(self) -> xr.DataArray:
        """Return one member's statistic, as a template of the dimensions that it has kept."""
        return self.data.isel(member=0, drop=True)

    @cached_property
    def values(self) -> Array:
        """Give the signed values as (member within its draw, draw, ...)."""
        return self.sign * self.data.values.astype(float).reshape(-1, self.draws, *self.like.shape)

    @cached_property
    def known(self) -> Array:
        """Mark the elements of the statistic, such as places, where most members have a value."""
        return np.asarray(np.isnan(self.values).mean(axis=(0, 1)) < 0.5)

    def limits(self, given: Any, what: str) -> xr.DataArray:
        """Return a number or a DataArray in the statistic's units, aligned with its labels."""
        limit = set_aside(xr.DataArray(given))
        time = self.time
        if not np.issubdtype(limit.dtype, np.number) or limit.isnull().all():
            raise ValueError(f"{what} must be a number, or a DataArray of them; got {given!r}")
        if self.data.units != "1":  # or else the event has the same stale labels as the statistic
            limit = in_the_fields_units(Field(self.data, None, "member"), limit, what)
        if time not in limit.dims:
            limit = limit.drop_vars(time, errors="ignore")
        limit = xr.align(self.like, limit, join="exact")[1]
        lone = time in limit.dims and time not in self.data.dims
        return limit.squeeze(time, drop=True) if lone else limit

    def chance(self, periods: Any) -> Array:
        """Give the chance that an event of each return period comes in a member's years."""
        return np.asarray(-np.expm1(self.years * np.log1p(-1 / np.asarray(periods, float))))

    def period(self, chance: Array) -> Array:
        """Give the return period of an event that has this chance of coming in those years."""
        with np.errstate(divide="ignore"):
            return np.asarray(1 / np.abs(np.expm1(np.log1p(-chance) / self.years)))

    def curves(self, level: float, limits: Array, chances: Array) -> tuple[Array, Array, Array]:
        """Give probabilities at (limit, ...) values, levels and the mean, each as (3, any, ...)."""
        table = np.full((3, len(limits) + len(chances) + 1, *self.like.shape), np.nan)
        for place in filter(self.known.__getitem__, np.ndindex(*self.like.shape)):
            curve = Curve(self.values[:, :, *place], level)
            chance = curve.probability(self.sign * limits[:, *place])
            levels = self.signed(np.c_[curve.level(chances), curve.mean()])
            table[:, :, *place] = np.c_[chance, levels]
        return table[:, : len(limits)], table[:, len(limits) : -1], table[:, -1]

    def signed(self, ends: Array) -> Array:
        """Return a stacked estimate, lower end and upper end with the data's own sign."""
        return ends if self.sign > 0 else -ends[[0, 2, 1]]

    def banded(
        self,
        key: str,
        title: str,
        units: str,
        ends: Array,
        level: float,
        *leading: xr.DataArray,
        **attrs: Any,
    ) -> dict[str, xr.DataArray]:
        """Label (3, *leading, ...) values as `key` and its two ends."""
        like = self.like
        result = {}
        coords = {**like.coords.variables, **{x.name: x.variable for x in leading}}
        for suffix, values in zip(ENDS, ends, strict=True):
            end = f"{suffix[1:]} end of the {100 * level:g}% interval of " * bool(suffix)
            array = xr.DataArray(values, coords, (*(x.name for x in leading), *like.dims))
            result[key + suffix] = described(array, end + title, units, **attrs)
        return result

    def finished(self, variables: dict[str, Any], call: str, level: float) -> xr.Dataset:
        """Return the `variables` as a Dataset, with the level, the members and the history."""
        result = xr.Dataset(variables, attrs={"level": level, "members": len(self.data)})
        return with_history(result, self.data.attrs | {"history": self.history}, call, level=level)


def period_axis(periods: Any) -> xr.DataArray:
    """Return the coordinate `period` of return periods in years."""
    return axis("period", periods, long_name="return period", units="years")
