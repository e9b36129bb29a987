"""Reading new data as the record was read, with all that was fitted held fixed."""

from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain import Field, units
from xvae_xr.domain.values import HUGE
from xvae_xr.kinds.observations import Observations
from xvae_xr.margins.sitewise import SitewiseMargins

# How far the median of new data may lie outside the record's range.
_FAR_KELVIN = 10
_FAR_RANGES = 3


def observe(
    margins: SitewiseMargins,
    field: Field,
    given: dict[str, Any],
    what: str = "`data`",
    cells: Array | None = None,
) -> Observations:
    """Return a field's observations at the model's sites, in the record's units.

    `given` holds the covariates, and `what` names the field in messages. The sites' `cells` in the
    field's grid are looked up unless they are passed.
    """
    record = margins.record
    kind = record.kind
    field = kind.arranged(record.placed(field))
    if cells is None:
        cells = record.sites.grid.match(field.grid, record.sites.cells, what)
    if field.timeline.dated != record.timeline.dated:
        needs = "dated" if record.timeline.dated else "undated"
        raise ValueError(f"{what} must have {needs} steps, as the training record has")
    raw = record.observations.raw
    low, high = np.sort(record.support.outward(np.array([np.nanmin(raw), np.nanmax(raw)])))
    fitted = xr.DataArray([low, high], name=f"{record.name} {record.title}", attrs=record.attrs)
    field = field.screened(np.inf if kind.own_scale else HUGE)
    field = replace(field, data=units.converted(field.data, fitted, what, daily=field.daily))
    field = kind.inward(field, record.support, getattr(margins.seasons, "min_coverage", 0))

    steps = record.covering(field.timeline)
    seen = kind.observe(field, cells, margins.seasons, margins.forcings_at(steps, given))
    if record.daily:
        baseline, spread = margins.standardisation(margins.conditions(steps, given))
        seen = Observations(steps, (seen.raw - baseline) / spread, seen.raw, spread)
    rows = np.flatnonzero(np.isfinite(seen.values).any(axis=1))
    if not len(rows):
        raise ValueError(f"{what} holds no whole month, or no value, at the model's sites")

    allowed = _FAR_RANGES * (high - low)
    if units.is_anomaly(field.data) != units.is_anomaly(fitted):
        allowed = 0
    elif units.temperature_scale(record.units):
        allowed = units.convert(_FAR_KELVIN, "K", record.units, difference=True)
    median = record.support.restored(np.nanmedian(seen.raw))
    if max(low - median, median - high) > allowed:
        raise ValueError(
            f"{what} holds values of about {median:.4g}, but the model was fitted to "
            f"{low:.4g} to {high:.4g}. Check that it is {record.title} too, in {record.units!r}."
        )
    return seen.take(rows)
