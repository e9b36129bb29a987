"""What every kind of input must do. The defaults suit replicates that are used as they come."""

from dataclasses import dataclass
from typing import Any, ClassVar, Self

import dask
import numpy as np

from xvae_xr._util import Array, warn
from xvae_xr._util.progress import compute
from xvae_xr._util.scores import gumbel_to_uniform
from xvae_xr.dependence.state import Fitted
from xvae_xr.domain import Field, Sites, Timeline
from xvae_xr.domain.chunks import live_values
from xvae_xr.domain.time.selection import extend
from xvae_xr.dynamics.clock import Clock
from xvae_xr.kinds.observations import Conditions, DailyRecord, Observations, Sample, Shifts
from xvae_xr.margins.bounds.choice import bounded
from xvae_xr.margins.bounds.support import Support
from xvae_xr.margins.gev.fitting import LEAST_MONTHS, SitewiseGev, least_maxima
from xvae_xr.margins.laws.base import EstimableFamily, Law, LocationScale
from xvae_xr.margins.laws.base import Uniform as UniformLaw
from xvae_xr.margins.seasonal.regressors import trend_indices
from xvae_xr.margins.status import Status, ice_scales, screen

_UNCENSORED = 20  # values that a site needs off its bounds, unless those are half of its values


@dataclass(frozen=True)
class Preparation:
    """The options that shape the record."""

    kind: str
    covariates: Any
    harmonics: int | None
    margin_covariates: Any
    neighbourhood: float
    splines: int
    trend: Any  # whether there is a straight line, or indices by name
    min_coverage: Any
    response: Any = "auto"
    replicates: str | None = None
    reference: Any = None
    indices: Any = None  # series that join the state
    stride: int = 0  # a daily model's predictive margins read every so-manyth day, or its sample
    tail: Any = "upper"
    bounds: Any = "auto"
    support: Support | None = None  # as far as it is known before the archive is read
    scattered_coverage: float = 1.0  # see `Seasons`
    paper: bool = False  # whether months and new events are as the paper has them

    @property
    def forcings(self) -> dict[str, Any]:
        """The series that take the straight line's place, by name."""
        return trend_indices(self.trend)


class Kind:
    """A kind of input. An instance holds whatever was fitted on the way to scores."""

    name: ClassVar[str]
    noun: ClassVar[str] = "replicates"
    least: ClassVar[int] = 15  # steps that a fit needs
    ample: ClassVar[int] = 30  # and below which it warns
    covariates: ClassVar[str | None] = None  # of α and γ, by default
    has_margins: ClassVar[bool] = False  # to fit, or else it comes on a standard scale
    own_scale: ClassVar[bool] = False  # whether its scores are log x of the max-id model
    margins: SitewiseGev | None = None
    seasons: object = None
    daily: DailyRecord | None = None

    @property
    def forcings(self) -> tuple[str, ...]:
        """The names of the series whose effect is removed before the GEV."""
        return ()

    @property
    def has_line(self) -> bool:
        """Whether a straight line in time is removed before the GEV."""
        return False

    @classmethod
    def arranged(cls, field: Field) -> Field:
        """The field on the steps that this kind reads."""
        return field.as_replicates() if field.timeline.pooled else field

    @classmethod
    def inward(cls, field: Field, support: Support, min_coverage: float, /) -> Field:
        """Turn a screened field into the variable that this kind reads."""
        return field.mapped(support.inward) if support.sign < 0 or support.power != 1 else field

    @classmethod
    def plan(cls, field: Field, options: Preparation) -> Timeline:
        """The steps that the record will have at most. No value is read."""
        if options.harmonics or options.margin_covariates is not None or options.forcings:
            raise ValueError(
                f"kind={cls.name!r} fits no GEV, so it takes no harmonics, margin_covariates or "
                "index as its trend"
            )
        return field.timeline

    @classmethod
    def prepare(cls, field: Field, options: Preparation, show: bool) -> tuple[Self, Sample]:
        """Read the field, and fit all that comes before training."""
        return cls(), cls._screened(field, options, *cls._read(field, show))

    @staticmethod
    def length(steps: Timeline) -> int:
        """Of a record, in `noun`."""
        return len(steps)

    @classmethod
    def extent(cls, steps: Timeline) -> str:
        """The same in words."""
        return steps.describe()

    @classmethod
    def check_length(cls, steps: Timeline, options: Preparation) -> None:
        """Refuse too short a record."""
        least = cls.least if options.reference is None else min(cls.least, LEAST_MONTHS)
        if cls.length(steps) < least:
            raise ValueError(
                f"the record is too short to fit: it has {cls.extent(steps)}, and kind="
                f"{cls.name!r} needs at least {least} {cls.noun}. Use a longer record."
            )

    def observe(self, field: Field, cells: Array, trend: dict[str, Array]) -> Observations:
        """New data at these cells, as the record's sites saw theirs."""
        live, seen = self._read(field, False)
        place = np.searchsorted(live, cells).clip(max=len(live) - 1)
        return Observations(
            seen.timeline, np.where(live[place] == cells, seen.values[:, place], np.nan)
        )

    def take(self, sites: Array) -> Self:
        """What was fitted at these sites alone."""
        return type(self)(**{name: part.take(sites) for name, part in vars(self).items()})

    def steps(self, training: Timeline, time: Any) -> Timeline:
        """The steps that `time` names, in or beyond the record."""
        return extend(training.dates, time)

    def covering(self, steps: Timeline) -> Timeline:
        """These steps, each standing for as long as one of the record's does."""
        return steps

    def design(self, steps: Timeline) -> Array:
        """(step, term) for a kind with no GEV."""
        return np.ones((len(steps), 1))

    def step_keys(self, steps: Timeline) -> Array:
        """Numbers that are equal where two labels name the same step."""
        return steps.keys

    def scores(self, values: Array, design: Array, steps: int) -> tuple[Array, int] | None:
        """What the network reads for a record of so many `steps`, and the count of outliers.

        None leaves that to the predictive margins.
        """
        return None

    def uniform(
        self, values: Array, scores: Array, fitted: Fitted, points: Array, device: str, /
    ) -> Array:
        """The training `values`, which have these `scores`, on the uniform scale."""
        return gumbel_to_uniform(scores.astype(np.float64))

    def sitewise(self, conditions: Conditions) -> LocationScale | None:
        """Give the sitewise law of (step, site) values on the "anomaly" scale, if it is fitted."""
        return None

    def known(self, fitted: Fitted, points: Array, device: str, sites: Array, /) -> Law:
        """Give the law at some sites of a kind that fits none."""
        return UniformLaw(normal=False)

    def standardisation(
        self, conditions: Conditions, seen: Observations | None, /
    ) -> tuple[Any, Any]:
        """Give the (step, site) baseline and spread that were taken out, at seen or new steps."""
        return 0.0, 1.0

    def family(self, nearly_normal: bool) -> tuple[EstimableFamily, list[int]]:
        """Give the predictive margins' family, and the harmonics that each moment may have."""
        raise NotImplementedError

    def predictand(self, seen: Observations, conditions: Conditions) -> Array:
        """Give the (step, site) values that the predictive margins describe."""
        return seen.raw

    def unseen(self, design: Array) -> Array | None:
        """Mark the (step, site) values that are not to be drawn."""
        return None

    def clock(self, training: Timeline) -> Clock | None:
        """Give the even steps of a path, if the record has such."""
        return Clock.of_blocks(training)

    def shifts(self, training: Observations, fitted: Conditions, steps: Timeline) -> Shifts | None:
        """What new steps get added on the data's scale."""
        return None

    def describe(self, title: str, units: str) -> tuple[str, str]:
        """The long name and the units of the "anomaly" scale."""
        return title, units

    @classmethod
    def _read(cls, field: Field, show: bool) -> tuple[Array, Observations]:
        """The cells that hold data, and their values."""
        task = live_values(field.arranged(field.timeline.name), 1)
        with dask.config.set({} if field.lazy else {"scheduler": "synchronous"}):
            cells, values = compute(task, "Reading", show and field.lazy)
        low = np.nanmin(values)
        high = np.nanmax(values)
        if rule := cls._broken_rule(low, high):
            raise ValueError(
                f"kind={cls.name!r} needs values that are {rule}, but these run from {low:g} to "
                f"{high:g}. For other values use kind='maxima'."
            )
        return cells, Observations(field.timeline, values)

    @staticmethod
    def _broken_rule(low: float, high: float) -> str | None:
        return None

    @classmethod
    def _screened(
        cls,
        field: Field,
        options: Preparation,
        cells: Array,
        seen: Observations,
        constant: Array | bool = False,
    ) -> Sample:
        """The sites that are worth a fit, at the steps when any of them was seen."""
        support = options.support or Support()
        if cls.has_margins:
            support = bounded(support, options.bounds, field.data, seen.raw)
        found = _status(seen.raw, support, ice_scales(field.data))
        found[found == Status.NO_DATA] = Status.TOO_SHORT
        found[constant & (found == Status.FITTED)] = Status.CONSTANT
        status = np.full(field.grid.size, Status.NO_DATA, np.int8)
        sites, seen, status, *_ = Sample(Sites(field.grid, cells), seen, status, support).keep(
            found
        )
        if not (rows := np.isfinite(seen.raw).any(axis=1)).all():
            seen = seen.take(np.flatnonzero(rows))
        cls.check_length(seen.timeline, options)
        if (length := cls.length(seen.timeline)) < cls.ample and options.reference is None:
            warn(
                f"the record is short: {length} {cls.noun}. Tails and trends are "
                f"poorly known from fewer than {cls.ample}."
            )
        return Sample(sites, seen, status, support)


def _status(values: Array, support: Support, ice: str) -> Array:
    """Give the status of (step, site) values. Those at a bound need only a few beside them."""
    if not support.censors:
        return screen(values.T, least_maxima(1), ice)
    found = screen(values.T, least_maxima(1))
    count = np.isfinite(values).sum(axis=0)
    free = count - np.count_nonzero(support.sides(values), axis=0)
    enough = free >= np.minimum(_UNCENSORED, count / 2)
    judged = np.isin(found, (Status.FITTED, Status.MOSTLY_AT_FLOOR)) & (free < count)
    return np.where(judged, np.where(enough, Status.FITTED, Status.MOSTLY_AT_FLOOR), found)
