"""The last step of every new event and path: from one variable's scores to its values."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple, Protocol

import numpy as np

from xvae_xr._util import AnyArray, Array
from xvae_xr._util.arrays import HOST, beside
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.laws.base import Law, Uniform
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.seasons import Seasons
from xvae_xr.margins.sitewise import Conditions, Shifts
from xvae_xr.model.request import Request
from xvae_xr.model.stages import Model

Laws = Callable[[Predictors], Law]  # the law of (step, draw, site) values at any steps
_FEW_SITES = 2048  # whose draws of the margins take about 80 MB
_FEW_LAWS = 2**15  # steps × sites, whose laws under all the draws take about 300 MB


class MarginPosterior(Protocol):
    """Some sites' margins, with the uncertainty of their parameters."""

    def draw(self, numbers: Array | None, like: AnyArray = HOST) -> Laws:
        """Return the laws under these posterior draws, or else the estimates, beside `like`."""


class _KnownLaw(NamedTuple):
    """The `MarginPosterior` of input on a standard scale, whose one law is not estimated."""

    law: Law

    def draw(self, numbers: Array | None, like: AnyArray = HOST) -> Laws:
        return lambda steps: self.law


def in_turn(values: Array, members: Array) -> Array:
    """Give member m the entry m, modulo their count, along the last axis of the values.

    NumPy's `take` with mode="wrap" subtracts in a loop, and so slows down as m grows.
    """
    return values[..., members % values.shape[-1]]


def posterior_of(model: Model, variable: int, sites: Any = slice(None)) -> MarginPosterior:
    """Return the margins of new events and paths at some sites of a variable."""
    margins = model.margins[variable]
    if margins.predictive:
        return margins.predictive if isinstance(sites, slice) else margins.predictive.take(sites)
    if margins.record.kind.own_scale:
        return _KnownLaw(model.dependence.own_law(sites))
    return _KnownLaw(Uniform(normal=False))


@dataclass(frozen=True)
class Output:
    """A variable's margins at the sites and steps that are asked for, without its record.

    The members take the posterior `draws` in turn, so an ensemble's chunks repeat their laws. Those
    that are small are kept, but not by a patch of a wide domain, as there are many patches.
    """

    posterior: MarginPosterior
    draws: Array  # none for the estimates
    takes: str  # the scale of the scores that its laws take
    conditions: Conditions
    scale: str  # of the values that are wanted
    seasons: Seasons | None  # if those are anomalies
    seen: Array | None  # (12, site), if some site of a daily record lacks a calendar month
    support: Support
    outward: Callable[[AnyArray], AnyArray]  # see `Record.outward`
    shifts: Shifts | None
    width: float  # the count of sites; infinite for a patch
    columns: slice = field(default_factory=partial(slice, None))  # among all the variables' sites
    _kept: dict[Any, Any] = field(default_factory=dict, init=False)

    @classmethod
    def of(
        cls,
        model: Model,
        variable: int,
        conditions: Conditions,
        request: Request,
        sites: Any = slice(None),
        *,
        patch: bool = False,
    ) -> "Output":
        """Take one variable's margins at some sites, or with a slice at all of them.

        The draws of every variable but the first are shuffled, so that the variables err apart.
        """
        margins = model.margins[variable].take(sites)
        record = margins.record
        scale = request.scale
        order = np.random.default_rng(variable).permutation if variable else np.arange
        return cls(
            margins.predictive or posterior_of(model, variable, sites),
            order(request.draws),
            margins.scale,
            conditions,
            scale,
            margins.seasons if scale == "anomaly" else None,
            record.daily.seen if record.daily and not record.daily.seen.all() else None,
            record.support,
            record.outward(scale),
            margins.shifts(conditions.steps) if scale == "data" else None,
            np.inf if patch else len(record.sites),
        )

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_kept": {}}

    def laws(self, members: Array, like: AnyArray = HOST) -> Laws:
        """Return the laws of these members, on the margins' own scale, beside `like`."""
        numbers = in_turn(self.draws, members) if len(self.draws) else None
        draw = partial(self.posterior.draw, numbers, like)
        return self._recalled(draw, members, type(like)) if self.width <= _FEW_SITES else draw()

    def under(self, members: Array, like: AnyArray = HOST) -> Callable[[Array], Law]:
        """Return these members' law of any rows of the steps, on the scale that is wanted."""
        if self.scale == "uniform":
            return lambda rows: Uniform(normal=self.takes == "normal")
        laws = cache(partial(self.laws, members, like))

        def law_of(rows: Array) -> Law:
            make = partial(self._law, laws, rows)
            few = len(rows) * len(self.conditions.steps) * self.width <= _FEW_LAWS
            return self._recalled(make, members, rows.tobytes()) if few else make()

        return law_of

    def _recalled(self, make: Callable[[], Any], members: Array, key: object) -> Any:
        """Return what was made under this key for members with the same draws, or else make it."""
        key = key, np.mod(members, len(self.draws) or 1).tobytes()
        if key not in self._kept:
            self._kept[key] = make()
        return self._kept[key]

    def _law(self, laws: Callable[[], Laws], rows: Array) -> Law:
        """Evaluate the laws at these rows of the steps, as anomalies if those are wanted."""
        steps, when, _, predictors = self.conditions
        law: Any = laws()(predictors.take(rows))
        if self.seasons:
            standardisation = self.seasons.standardisation(steps.take(rows), when[rows])
            baseline, spread = (beside(x[:, None], law.scale) for x in standardisation)
            law = law.rescaled(-baseline / spread, 1 / spread)
        if self.seen is not None:
            seen = self.seen[steps.months[rows] % 12, None]
            law = law.rescaled(beside(np.where(seen, 0, np.nan).astype(np.float32), law.scale))
        return law
