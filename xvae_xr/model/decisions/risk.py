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
from xvae_xr.margins.bounds.support import sign_of
from xvae_xr.model.decisions.outcomes import Outcomes, period_axis, sizes
from xvae_xr.model.paths.places import Chosen
from xvae_xr.model.paths.projection import project
from xvae_xr.model.request import Request
from xvae_xr.model.stages import Model

_KEYWORDS = ("sites", "after", "given", "covariates", "uncertainty", "scale")
_ENOUGH = 50  # members beyond a level, which place its return period to within 15%
_MEMBERS_A_DRAW = 800  # where paths are small; the ends of a 200-year level then hardly move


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

    @property
    def sign(self) -> int:
        """Return −1 if low values of the statistic are the extreme ones, and else 1."""
        return sign_of(
            self.tail or ("upper" if self.model.joint else self.model.record.support.tail)
        )

    def paths(self, *, apart: bool = False, **changes: Any) -> Fields:
        """Return the lazy paths. If `apart`, one member can be computed without many others."""
        options = {name: x for name, x in self.keywords.items() if name != "scale"} | changes
        request = replace(self._request, chains=self._request.members) if apart else self._request
        return project(self.model, request, self.time, **options)

    def outcomes(self, statistic: Statistic, **changes: Any) -> Outcomes:
        """Give the statistic of the paths, lazily."""
        return Outcomes.of(self.paths(**changes), statistic, self.sign)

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
                chosen = Chosen.of(model.records, sites)
            width = min(width, chosen.cells.size + model.path_sampler().inputs[0])
        values = len(model.record.steps(self.time)) * width
        members, draws = sizes(self.n, values, self.most, steady=self.steady)
        request = Request.checked(members, self.keywords.get("scale", "data"), self.seed)
        return replace(request, draws=draws, crossed=True)


def checked_periods(name: str, periods: Any) -> Array:
    """Refuse return periods of a year or less."""
    return checks.between(name, periods, 1, np.inf)


def risk(outcomes: Outcomes, values: Any, periods: Array, level: float) -> xr.Dataset:
    """Return the return levels, probabilities and mean of the outcomes. See `Emulator.risk`."""
    title = outcomes.data.long_name
    units = outcomes.data.units
    like = outcomes.like
    limits = np.empty(0) if values is None else outcomes.limits(values, "`values`").values.ravel()
    every = np.broadcast_to(limits.reshape(-1, *[1] * like.ndim), (len(limits), *like.shape))
    chances = outcomes.chance(periods := np.atleast_1d(periods))
    probability, levels, mean = outcomes.curves(level, every, chances)
    _warn_if_rare(outcomes, float(periods.max()))
    result = outcomes.banded("return_level", title, units, levels, level, period_axis(periods))
    if values is not None:
        words = (
            f"probability that {title} {'reaches' if outcomes.sign > 0 else 'falls to'} the value"
        )
        along = axis("value", limits, long_name=title, units=units)
        result |= outcomes.banded("probability", words, "1", probability, level, along)
    result |= outcomes.banded("mean", f"mean of {title}", units, mean, level)
    return outcomes.finished(result, "risk", level).assign_attrs(years=outcomes.years)


def storylines(study: Study, outcomes: Outcomes, period: float, count: int) -> Fields:
    """Return the `count` paths whose statistic is nearest to a return `period`."""
    if outcomes.like.size > 1:
        raise ValueError(
            f"`statistic` must give one number a member to choose storylines by, but it runs along "
            f"{outcomes.like.dims} too. Select or reduce along them."
        )
    values = outcomes.values.ravel()
    order = np.argsort(-values, kind="stable")[: (~np.isnan(values)).sum()]
    rank = np.ceil(outcomes.chance(period) * len(order) - 1e-6) - 1
    if count > rank + 1:
        raise ValueError(
            f"only {rank + 1:.0f} of {len(order):,} members are as rare as {period:g} years, which "
            f"is too few for {count} storylines. Raise `members`, or lower `n`."
        )
    _warn_if_rare(outcomes, period, "`members`")
    nearest = order[np.argsort(np.abs(np.arange(len(order)) - rank), kind="stable")[:count]]
    value = xr.DataArray(outcomes.data.values.ravel()[nearest], dims="member")
    paths = study.paths(apart=True).isel(member=nearest)
    paths = paths.rename({x: f"{x}_" for x in ("value", "period") if x in paths.coords})
    paths = paths.assign_coords(
        value=described(value, outcomes.data.long_name, outcomes.data.units),
        period=period_axis(period)[0].variable,
    )
    return with_history(paths, paths.attrs, "storylines", period=period, n=count)


def _warn_if_rare(outcomes: Outcomes, period: float, keyword: str = "`n`") -> None:
    """Warn if too few members lie beyond the level of this return `period` to place it well."""
    if (beyond := len(outcomes.data) * float(outcomes.chance(period))) < _ENOUGH:
        warn(
            f"only {beyond:.2g} of {len(outcomes.data):,} members lie beyond the {period:g}-year "
            f"level, so it is noisy and its upper end may be too low. Raise {keyword}."
        )
