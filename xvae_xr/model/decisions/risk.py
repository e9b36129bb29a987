"""Risk curves and storylines of a statistic."""

import warnings
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array, checks, warn
from xvae_xr.domain import axis, described, with_history
from xvae_xr.domain.arguments import Fields, Statistic
from xvae_xr.model.decisions.outcomes import SAME_PERIOD, Outcomes, period_axis, sizes
from xvae_xr.model.paths.places import Chosen
from xvae_xr.model.paths.projection import project
from xvae_xr.model.request import Request
from xvae_xr.model.stages import Model

_KEYWORDS = ("sites", "after", "given", "covariates", "uncertainty", "scale")
_ENOUGH = 50  # members beyond a level, which place its return period to within 15%
_MEMBERS_A_DRAW = 800  # where paths are small; the ends of a 200-year level then hardly move
_CHAINS = 64  # of tasks, so that trying the statistic on the first members draws few others
_MOST_RESULTS = 1e8  # which take 2.4 GB with their ends


@dataclass(frozen=True)
class Study:
    """A large ensemble of paths, in which each posterior draw has the same number of members."""

    model: Model
    time: Any
    keywords: dict[str, Any]  # of `project`
    n: int | None
    seed: int
    tail: str | None = None
    most: int = _MEMBERS_A_DRAW
    steady: bool = True

    def paths(self, *, apart: bool = False, **changes: Any) -> Fields:
        """Return the lazy paths. If `apart`, one member can be computed without many others."""
        options = {name: x for name, x in self.keywords.items() if name != "scale"} | changes
        request = replace(self._request, chains=self._request.members) if apart else self._request
        return project(self.model, request, self.time, **options)

    def outcomes(self, statistic: Statistic, **changes: Any) -> Outcomes:
        """Give the statistic of the paths, lazily."""
        return Outcomes.of(self.paths(**changes), statistic, self.model, self.tail)

    @cached_property
    def _request(self) -> Request:
        """Choose the number of members and of posterior draws, by the size of a path."""
        if unknown := [x for x in self.keywords if x not in _KEYWORDS]:
            raise TypeError(f"got the keyword {unknown[0]!r}; those of `project` are {_KEYWORDS}")
        model = self.model
        sites = self.keywords.get("sites")
        width = model.site_count
        if sites is not None:  # the patterns are drawn however few the sites are
            with warnings.catch_warnings(action="ignore"):
                chosen = Chosen.of(model.margins, sites)
            drawn = chosen.cells.size + model.path_sampler().inputs[0]
            width = drawn if any(chosen.between) else min(width, drawn)
        values = len(model.record.steps(self.time)) * width
        members, draws = sizes(self.n, values, self.most, self.steady)
        request = Request.checked(members, self.keywords.get("scale", "data"), self.seed)
        return replace(request, draws=draws, crossed=True, chains=_CHAINS)


def checked_periods(name: str, periods: Any) -> Array:
    """Refuse return periods of a year or less."""
    checks.short_list(f"`{name}`", periods)
    return checks.between(name, periods, 1, np.inf)


def risk(outcomes: Outcomes, values: Any, periods: Array, level: float) -> xr.Dataset:
    """Return the return levels, probabilities and mean of the outcomes. See `Emulator.risk`."""
    title = outcomes.data.long_name
    units = outcomes.data.units
    limits = np.empty(0)
    if values is not None:
        checks.short_list("`values`", values)
        limits = outcomes.limits(values, "`values`").values
        limits = checks.between("values", limits.tolist(), -np.inf, np.inf).ravel()
    periods = np.atleast_1d(periods)
    remedy = "Ask for fewer `values` and `periods`."
    checks.size(
        _MOST_RESULTS, remedy, points=len(limits) + len(periods), elements=outcomes.like.size
    )
    if outcomes.counted or values is None:
        _check_period(outcomes, float(periods.max()), "`n`")
    outcomes = outcomes.computed()
    table = outcomes.curves(level, limits, 1 / periods)
    result = {}
    if outcomes.counted:
        levels = table[:, len(limits) : -1]
        if outcomes.annual is not outcomes:
            levels = outcomes.annual.curves(level, limits[:0], 1 / periods)[:, :-1]
        result = outcomes.banded("return_level", title, units, levels, level, period_axis(periods))
    if values is not None:
        words = (
            f"probability that {title} {'reaches' if outcomes.sign > 0 else 'falls to'} the value"
        )
        along = axis("value", limits, long_name=title, units=units)
        result |= outcomes.banded("probability", words, "1", table[:, : len(limits)], level, along)
    result |= outcomes.banded("mean", f"mean of {title}", units, table[:, -1], level)
    return outcomes.finished(result, "risk", level).assign_attrs(years=outcomes.years)


def storylines(study: Study, outcomes: Outcomes, period: float, count: int) -> Fields:
    """Return the `count` paths whose worst year is nearest to a return `period`."""
    if outcomes.like.size > 1:
        raise ValueError(
            f"`statistic` must give one number a member to choose storylines by, but it runs along "
            f"{outcomes.like.dims} too. Select or reduce along them."
        )
    _check_period(outcomes, period, "`members`", count)
    outcomes = outcomes.computed()
    years = outcomes.annual.values.reshape(-1, len(outcomes.data))
    ranked = np.sort(-years[~np.isnan(years)])
    rank = int(np.ceil(len(ranked) / period - 1e-6)) - 1
    worst = np.fmax.reduce(years)
    order = np.argsort(-worst, kind="stable")[: np.count_nonzero(~np.isnan(worst))]
    rank = np.clip(rank, np.sum(-worst < ranked[rank]), np.sum(-worst <= ranked[rank]) - 1)
    nearest = order[np.argsort(np.abs(np.arange(len(order)) - rank), kind="stable")[:count]]
    # A level that many members share, as with a count, comes more often than was asked for.
    reached = len(ranked) / np.sum(years >= worst[nearest[0]])
    shown = period if abs(np.log(reached / period)) < np.log(SAME_PERIOD) else reached
    value = xr.DataArray(
        (outcomes.sign * worst[nearest]).astype(outcomes.data.dtype), dims="member"
    )
    paths = study.paths(apart=True).isel(member=nearest)
    paths = paths.rename({x: f"{x}_" for x in ("value", "period") if x in paths.coords})
    paths = paths.assign_coords(
        value=described(value, outcomes.data.long_name, outcomes.data.units),
        period=period_axis(shown)[0].variable,
    )
    return with_history(paths, paths.attrs, "storylines", period=period, n=count)


def _check_period(outcomes: Outcomes, period: float, keyword: str, storylines: int = 0) -> None:
    """Refuse a return `period` that the members cannot show, and warn if they place it poorly."""
    if not outcomes.counted:
        raise ValueError(
            f"the statistic cannot be taken of one year of the {outcomes.years} in `time`, so it "
            "has no return periods. Ask `risk` for the chance of its `values`."
        )
    years = len(outcomes.data) * len(outcomes.counted)
    beyond = years / period
    cause = f"only {beyond:.2g} of {years:,} drawn years lie beyond the {period:g}-year level"
    if beyond < max(1, storylines):
        what = f"for {storylines} storylines" if storylines else "to place it"
        raise ValueError(f"{cause}, too few {what}. Raise {keyword}, or ask of shorter periods.")
    if beyond < _ENOUGH:
        warn(f"{cause}, so it is noisy and its upper end may be too low. Raise {keyword}.")
