"""Bringing longer records beside a short one, for its predictive margins to borrow from."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, Grid, units
from xvae_xr.domain.arguments import Data
from xvae_xr.dynamics.clock import months_of
from xvae_xr.margins.pooling import SiteValues
from xvae_xr.margins.predictive.estimator import LONG, NEIGHBOURS
from xvae_xr.margins.record import Record

_WHOLE = 512  # cells, up to which a reference is read whole


def near_the_sites(reference: Data, field: Field) -> Field:
    """Return the cells of a `reference` that are nearest to the field's, in the field's units."""
    if not isinstance(reference, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"`reference` must be a DataArray or a Dataset; got {type(reference).__name__}"
        )
    named = isinstance(reference, xr.Dataset) and field.data.name in reference
    other = Field.of(reference, str(field.data.name) if named else None)
    ours, theirs = (x.timeline.calendar if x.timeline.dated else "undated" for x in (field, other))
    if ours != theirs and not {ours, theirs} <= {"standard", "proleptic_gregorian"}:
        raise ValueError(
            f"`reference` has {theirs} steps, and the field {ours} ones. Give both in one "
            "calendar, for example with convert_calendar, or both over plain years."
        )
    if not on_one_map(field, other) and other.grid.size > NEIGHBOURS:
        raise ValueError(
            f"`reference` has {other.grid.size} places, and the field is not on their map. "
            "Place it with assign_coords(lat=..., lon=...), or select one of the places."
        )
    other = replace(other, data=other.arranged(other.timeline.name))
    if other.grid.size > _WHOLE:
        points = field.grid.points[field.grid.placed]
        cells = nearest_cells("`reference`", other, field.grid, points, NEIGHBOURS)
        other = at_cells(other, np.unique(cells))
    other = other.screened()
    data = units.converted(other.data, field.data, "`reference`", daily=other.daily)
    return replace(other, data=data)


def nearest_cells(
    what: str, field: Field, grid: Grid, points: Array, count: int = 1, *, varying: bool = False
) -> Array:
    """Return the field's `count` cells with data that are nearest to each of a `grid`'s points.

    A dozen steps show which cells have data. If those must be `varying`, land that holds one number
    has none. The field has time first, and `what` names it in a message.
    """
    rows = np.unique(np.linspace(0, len(field.data) - 1, 12, dtype=int))
    values = field.data[rows].compute(scheduler="synchronous").values
    extent = np.fmax.reduce(values) - np.fmin.reduce(values)
    live = np.flatnonzero(extent > 0 if varying else extent >= 0)
    if not len(cells := np.intersect1d(live, field.grid.placed)):
        raise ValueError(f"{what} holds no data")
    return cells[KDTree(grid.embed(field.grid.xy[cells])).query(points, min(count, len(cells)))[1]]


def at_cells(field: Field, cells: Array) -> Field:
    """Select these cells of a field, lazily, as a list."""
    grid = field.grid
    places = zip(grid.dims, np.unravel_index(cells, grid.shape or 1), strict=False)
    return replace(field, data=field.data.isel({k: xr.Variable("<site>", x) for k, x in places}))


def beside_reference(
    record: Record, data: SiteValues, reference: Record, longer: SiteValues, *, placed: bool
) -> SiteValues:
    """Put the reference's `longer` values after the record's `data`, at the steps that either has.

    Unless the two are `placed` on one map, all the reference's sites count as equally near.
    """
    clock = record.clock
    assert clock is not None
    if reference.clock is None or reference.clock.months != clock.months:
        raise ValueError(
            f"`reference` has {reference.timeline.describe()}, which are not as long as the "
            f"field's {record.timeline.describe()}. Give it in the same form, for example "
            "through block_maxima."
        )
    needed, held = (set(months_of(x.timeline) % 12) for x in (record, reference))
    if clock.months < 12 and (lacking := sorted(1 + int(month) for month in needed - held)):
        raise ValueError(
            f"`reference` never has the calendar months {lacking}, which the field has. Give it "
            "all year round, or select the field's other months."
        )

    numbers = np.r_[clock.number(data.steps), clock.number(longer.steps)]
    _, first, rows = np.unique(numbers, return_index=True, return_inverse=True)
    count = len(data.points)
    values = np.full((len(first), count + len(longer.points)), np.nan)
    values[rows[: len(data.steps)], :count] = data.values
    values[rows[len(data.steps) :], count:] = longer.values
    short_seen, long_seen = np.hsplit(np.isfinite(values), [count])
    if not (short_seen.any(axis=1) & long_seen.any(axis=1)).any():
        warn("`reference` shares no step with the field, so it cannot tell whether those were warm")
    elif short_seen.sum(axis=0).max() >= LONG * long_seen.sum(axis=0).max():
        warn("`reference` is hardly longer than the field's own records, so it adds little")

    steps = data.steps.with_labels(np.hstack([data.steps.labels, longer.steps.labels])[first])
    grid = record.sites.grid
    points = np.tile(grid.points[grid.placed[0]], (len(reference.sites), 1))
    if placed:
        points = grid.embed(reference.sites.grid.xy[reference.sites.cells])
    return SiteValues(
        steps, values, np.r_[data.points, points], np.r_[data.changes, longer.changes]
    )


def on_one_map(field: Field, other: Field) -> bool:
    """Tell whether two fields both have positions, and both geographic or both planar ones."""
    placed = field.has_grid and other.has_grid
    return placed and field.grid.geographic == other.grid.geographic
