"""One variable's way from the scores of paths to its values, and back from those that are known."""

from collections.abc import Callable
from typing import NamedTuple, cast

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dynamics.persistence import Persistence
from xvae_xr.kinds.base import Kind
from xvae_xr.kinds.observations import Conditions, Shifts
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.laws.base import Law, LocationScale, Uniform
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.margins.stage import Laws, Margins
from xvae_xr.model.paths.reading import Values
from xvae_xr.model.record import Record


class Part(NamedTuple):
    """A variable's margins at the steps that are asked for, and the form of its values."""

    margins: Margins
    takes: str  # the scale of their scores
    kind: Kind
    support: Support
    conditions: Conditions
    predictors: Predictors
    scale: str
    outward: Callable[[Array], Array]
    shifts: Shifts | None
    sites: slice = slice(None)  # among those of all the variables
    persistence: Persistence | None = None

    @classmethod
    def of(cls, record: Record, margins: Margins, conditions: Conditions, scale: str) -> "Part":
        """Take a record's `margins` at some steps."""
        shifts = None
        if scale == "data":
            shifts = record.kind.shifts(record.observations, record.training, conditions.steps)
        return cls(
            margins, record.scale, record.kind, record.support, conditions,
            record.predictors(conditions), scale, record.outward(scale), shifts,
        )  # fmt: skip

    def law(self, laws: Laws, rows: Array) -> Law:
        """Give the law of these wanted steps, on the wanted scale."""
        if self.scale == "uniform":
            return Uniform(normal=self.takes == "normal")
        law = laws(self.predictors.take(rows))
        if self.scale == "anomaly" and self.kind.seasons is not None:
            both = self.kind.standardisation(self.conditions.take(rows), None)
            baseline, spread = (x[:, None].astype(np.float32) for x in both)
            law = cast(LocationScale, law).rescaled(-baseline / spread, 1 / spread)
        if (unseen := self.kind.unseen(self.conditions.design[rows])) is not None:
            law = cast(LocationScale, law).rescaled(
                np.where(unseen, np.nan, 0).astype("f4")[:, None]
            )
        return law

    def scores(self, known: Values, laws: Laws, members: Array) -> Array:
        """Give the (value, member) normal scores of known values, under each member's margins."""
        steps, rows = np.unique(known.steps, return_inverse=True)
        count = known.predictand.shape[1]
        sites = known.sites - self.sites.start
        columns = known.predictand if count == 1 else known.predictand[:, members % count]
        shape = len(steps), columns.shape[1], self.sites.stop - self.sites.start
        fields = np.full(shape, np.nan, np.float32)
        fields[rows, :, sites] = columns
        law = laws(known.predictors.take(np.searchsorted(known.numbers, steps)))
        return np.asarray(self.support.normal_scores(law, fields)[rows, :, sites])


def drawn_laws(margins: list[Margins], count: int, draws: Array | None) -> list[Laws]:
    """Draw each variable's margins."""
    return [
        x.draw(draws if draws is None else shuffled(draws, k, count)) for k, x in enumerate(margins)
    ]


def shuffled(draws: Array, variable: int, count: int) -> Array:
    """Number a variable's `count` draws. Further variables' are shuffled, to err apart."""
    return np.random.default_rng(variable).permutation(count)[draws] if variable else draws
