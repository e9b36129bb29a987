"""What every kind of input does. The defaults suit replicates that are used as they come."""

from dataclasses import dataclass
from typing import Any

import dask
import numpy as np

from xvae_xr._util import Array, warn
from xvae_xr._util.parallel import compute
from xvae_xr.domain import Field, Sites, Timeline
from xvae_xr.domain.chunks import live_values
from xvae_xr.kinds.observations import Observations, Sample, positions
from xvae_xr.margins.bounds.support import Support, bounded
from xvae_xr.margins.gev.fitting import LEAST_MONTHS, least_maxima
from xvae_xr.margins.options import MarginOptions
from xvae_xr.margins.status import Status, ice_scales, screen

_UNCENSORED = 20  # values that a site needs off its bounds, unless those are half of its values


@dataclass(frozen=True)
class Kind:
    """A reader of one kind of input. It holds nothing that is fitted.

    The methods that take `seasons` get the fitted `Seasons` if the kind is `seasonal`, and else
    None. Their `forcings` are the series of the trend at the field's steps.
    """

    name: str
    noun: str = "replicates"  # in which a record's length is counted
    least: int = 15  # that a fit needs
    ample: int = 30  # below which it warns
    has_margins: bool = True  # to fit, or else the values come on a standard scale
    seasonal: bool = False  # whether a seasonal cycle is taken out first
    own_scale: bool = False  # whether the values are those of the max-id model itself
    allowed: tuple[float, float, str] = (-np.inf, np.inf, "")  # range of values, and in words

    def arranged(self, field: Field) -> Field:
        """Return the field on the steps that this kind reads."""
        return field.as_replicates() if field.timeline.pooled else field

    def inward(self, field: Field, support: Support, min_coverage: float) -> Field:
        """Turn a screened field into the unbounded variable that the model describes."""
        return field.mapped(support.inward) if support.sign < 0 or support.power != 1 else field

    def plan(self, field: Field, options: MarginOptions) -> Timeline:
        """Return the steps that the record will have at most, without reading any value."""
        if not self.has_margins and (
            options.harmonics or options.margin_covariates is not None or options.forcings
        ):
            raise ValueError(
                f"kind={self.name!r} fits no GEV, so it takes no harmonics, margin_covariates or "
                "index as its trend"
            )
        return field.timeline

    def read(
        self,
        field: Field,
        support: Support,
        seasons: Any,
        forcings: dict[str, Array],
        options: MarginOptions,
        progress: bool,
    ) -> Sample:
        """Read the training record at the cells that are worth a fit."""
        return self._screened(field, support, options, *self._live_values(field, progress))

    def observe(
        self, field: Field, cells: Array, seasons: Any, forcings: dict[str, Array]
    ) -> Observations:
        """Read new data at these cells, as the record's sites were read."""
        live, seen = self._live_values(field, progress=False)
        columns = positions(cells, live)
        return Observations(seen.timeline, np.where(columns < 0, np.nan, seen.values[:, columns]))

    def length(self, steps: Timeline) -> int:
        """Return the length of a record with these steps, counted in `noun`."""
        return len(steps)

    def extent(self, steps: Timeline) -> str:
        """Describe the length and the dates of a record with these steps."""
        return steps.describe()

    def check_length(self, steps: Timeline, options: MarginOptions) -> None:
        """Raise ValueError if a record with these steps is too short to fit."""
        least = self.least if options.reference is None else min(self.least, LEAST_MONTHS)
        if self.length(steps) < least:
            raise ValueError(
                f"the record is too short to fit: it has {self.extent(steps)}, and kind="
                f"{self.name!r} needs at least {least} {self.noun}. Use a longer record."
            )

    def _live_values(self, field: Field, progress: bool) -> tuple[Array, Observations]:
        """Read the cells that hold data and their values, and refuse values out of range."""
        task = live_values(field.arranged(field.timeline.name), 1)
        with dask.config.set({} if field.lazy else {"scheduler": "synchronous"}):
            cells, values = compute(task, "Reading", progress and field.lazy)
        least, greatest, rule = self.allowed
        low = float(np.nanmin(values))
        high = float(np.nanmax(values))
        if low < least or high > greatest:
            raise ValueError(
                f"kind={self.name!r} needs values that are {rule}, but these run from {low:g} to "
                f"{high:g}. For other values use kind='maxima'."
            )
        return cells, Observations(field.timeline, values)

    def _screened(
        self,
        field: Field,
        support: Support,
        options: MarginOptions,
        cells: Array,
        seen: Observations,
        constant: Array | bool = False,
    ) -> Sample:
        """Find the bounds, and drop the sites that cannot be fitted and the empty steps."""
        if self.has_margins:
            support = bounded(support, options.bounds, field.data, seen.raw)
        site_status = _status(seen.raw, support, ice_scales(field.data))
        site_status[site_status == Status.NO_DATA] = Status.TOO_SHORT
        site_status[constant & (site_status == Status.FITTED)] = Status.CONSTANT
        status = np.full(field.grid.size, Status.NO_DATA, np.int8)
        sample = Sample(Sites(field.grid, cells), seen, status, support).keep(site_status)
        seen = sample.seen
        if not (rows := np.isfinite(seen.raw).any(axis=1)).all():
            seen = seen.take(np.flatnonzero(rows))
        self.check_length(seen.timeline, options)
        if (length := self.length(seen.timeline)) < self.ample and options.reference is None:
            warn(
                f"the record is short: {length} {self.noun}. Tails and trends are "
                f"poorly known from fewer than {self.ample}."
            )
        return sample._replace(seen=seen)


def _status(values: Array, support: Support, ice: str) -> Array:
    """Return each site's status from (step, site) values. Most of them may be at a bound."""
    status = screen(values.T, least_maxima(1), "" if support.censors else ice)
    if support.censors:
        count = np.isfinite(values).sum(axis=0)
        uncensored = count - np.count_nonzero(support.sides(values), axis=0)
        enough = uncensored >= np.minimum(_UNCENSORED, count / 2)
        judged = np.isin(status, (Status.FITTED, Status.MOSTLY_AT_FLOOR)) & (uncensored < count)
        status[judged] = np.where(enough[judged], Status.FITTED, Status.MOSTLY_AT_FLOOR)
    return status
