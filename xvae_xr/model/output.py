"""The last step of every new event and path: from one variable's scores to its values."""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple, Protocol

import numpy as np

from xvae_xr._util import AnyArray, Array
from xvae_xr._util.arrays import HOST, beside
from xvae_xr.dependence.state import Recipe
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.laws.base import Law, Uniform
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.seasons import Seasons
from xvae_xr.margins.sitewise import Conditions, Shifts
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


def posterior_of(model: Model, variable: int, sites: Any = slice(None)) -> MarginPosterior:
    """Return the margins of new events and paths at some sites of a variable."""
    margins = model.margins[variable]
    if margins.predictive:
        return margins.predictive if isinstance(sites, slice) else margins.predictive.take(sites)
    if margins.record.kind.own_scale:
        return _KnownLaw(model.dependence.own_law(sites))
    return _KnownLaw(Uniform(normal=False))


class Output(NamedTuple):
    """A variable's margins at the sites and steps that are asked for, without its record."""

    posterior: MarginPosterior
    takes: str  # the scale of the scores that its laws take
    conditions: Conditions
    scale: str  # of the values that are wanted
    seasons: Seasons | None  # if those are anomalies
    seen: Array | None  # (12, site), if some site of a daily record lacks a calendar month
    support: Support
    outward: Callable[[AnyArray], AnyArray]  # see `Record.outward`
    shifts: Shifts | None
    columns: slice = slice(None)  # its sites among those of all the variables

    @classmethod
    def of(
        cls, model: Model, variable: int, sites: Any, conditions: Conditions, scale: str
    ) -> "Output":
        """Take one variable's margins at some sites, or with a slice at all of them."""
        margins = model.margins[variable].take(sites)
        record = margins.record
        return cls(
            margins.predictive or posterior_of(model, variable, sites),
            margins.scale,
            conditions,
            scale,
            margins.seasons if scale == "anomaly" else None,
            record.daily.seen if record.daily and not record.daily.seen.all() else None,
            record.support,
            record.outward(scale),
            margins.shifts(conditions.steps) if scale == "data" else None,
        )

    def drawn(self, numbers: Array | None, like: AnyArray) -> Callable[[Array], Law]:
        """Return the law of any rows of the steps under these draws, which are made when needed."""
        laws = cache(lambda: self.posterior.draw(numbers, like))
        return lambda rows: self._law(laws, rows)

    def _law(self, laws: Callable[[], Laws], rows: Array) -> Law:
        """Return the law of these rows of the steps, on the scale that is wanted."""
        if self.scale == "uniform":
            return Uniform(normal=self.takes == "normal")
        law: Any = laws()(self.conditions.predictors.take(rows))
        if self.seasons:
            steps, when, *_ = self.conditions.take(rows)
            standardisation = self.seasons.standardisation(steps, when)
            baseline, spread = (beside(x[:, None], law.scale) for x in standardisation)
            law = law.rescaled(-baseline / spread, 1 / spread)
        if self.seen is not None:
            seen = self.seen[self.conditions.steps.months[rows] % 12, None]
            law = law.rescaled(beside(np.where(seen, 0, np.nan).astype(np.float32), law.scale))
        return law


class LawStore:
    """Hands an ensemble's chunks their laws, and keeps what is small, since they repeat the draws.

    `drawn` is as in `Output`. A patch of a wide domain keeps nothing, as there are many patches.
    """

    def __init__(self, drawn: Callable[..., Any], steps: int, recipe: Recipe) -> None:
        self._drawn = drawn
        self._steps = steps
        self._sites = np.inf if recipe.patch else len(recipe.points)
        self._draws: dict[bytes, Callable[[Array], Law]] = {}
        self._laws: dict[tuple[bytes, bytes], Law] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_draws": {}, "_laws": {}}

    def under(self, numbers: Array | None, like: AnyArray) -> Callable[[Array], Law]:
        """Return the law of any rows of the steps, under these posterior draws."""
        draws = b"" if numbers is None else numbers.tobytes()
        drawn = self._drawn(numbers, like)
        if self._sites <= _FEW_SITES:
            drawn = self._draws.setdefault(draws, drawn)

        def law(rows: Array) -> Law:
            if len(rows) * self._steps * self._sites > _FEW_LAWS:  # each step may need such rows
                return drawn(rows)
            if (key := (draws, rows.tobytes())) not in self._laws:
                self._laws[key] = drawn(rows)
            return self._laws[key]

        return law


def drawn_laws(
    posteriors: list[MarginPosterior], count: int, draws: Array | None, like: AnyArray = HOST
) -> list[Laws]:
    """Return each variable's laws under these of its `count` posterior draws."""
    return [
        posterior.draw(None if draws is None else draw_order(variable, count)[draws], like)
        for variable, posterior in enumerate(posteriors)
    ]


def draw_order(variable: int, count: int) -> Array:
    """Order a variable's posterior draws: shuffled but for the first, so that they err apart."""
    return np.random.default_rng(variable).permutation(count) if variable else np.arange(count)
