"""Bringing longer records beside a short one, for its predictive margins to borrow from."""

from dataclasses import replace

import numpy as np
import xarray as xr
from scipy.spatial import KDTree

from xvae_xr._util import Array, warn
from xvae_xr.domain import Field, Grid, units
from xvae_xr.domain.arguments import Data
from xvae_xr.dynamics.clock import months_of
from xvae_xr.margins.predictive.estimator import LONG, NEIGHBOURS
from xvae_xr.model.predictive import Evidence
from xvae_xr.model.record import Record

_WHOLE = 512  # cells, up to which a reference is read whole


def near_the_sites(reference: Data, field: Field) -> Field:
    """Check a reference, and keep its cells nearest to the field's, in the field's units."""
    if not isinstance(reference, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"`reference` must be a DataArray or a Dataset; got {type(reference).__name__}"
        )
    named = isinstance(reference, xr.Dataset) and field.data.name in reference
    other = Field.of(reference, str(field.data.name) if named else None)
    own, theirs = (x.timeline.calendar if x.timeline.dated else "undated" for x in (field, other))
    if own != theirs and not {own, theirs} <= {"standard", "proleptic_gregorian"}:
        raise ValueError(
            f"`reference` has {theirs} steps, and the field {own} ones. Give both in one calendar, "
            "for example with convert_calendar, or both over plain years."
        )
    if not on_one_map(field, other) and other.grid.size > NEIGHBOURS:
        raise ValueError(
            f"`reference` has {other.grid.size} places, and the field is not on their map. "
            "Place it with assign_coords(lat=..., lon=...), or select one of the places."
        )
    data = other.arranged(other.timeline.name)
    grid = other.grid
    if grid.size > _WHOLE:
        some = data[np.unique(np.linspace(0, len(data) - 1, 12).astype(int))]
        live = some.notnull().any(other.timeline.name).compute(scheduler="synchronous")
        cells = np.intersect1d(np.flatnonzero(live.values), grid.placed)
        if not len(cells):
            raise ValueError("`reference` holds no data")
        tree = KDTree(field.grid.embed(grid.xy[cells]))
        count = min(NEIGHBOURS, len(cells))
        near = np.unique(tree.query(field.grid.points[field.grid.placed], count)[1])
        places = zip(grid.dims, np.unravel_index(cells[near], grid.shape), strict=True)
        data = data.isel({dim: xr.Variable("<site>", x) for dim, x in places})
    other = replace(other, data=data).screened()
    data = units.converted(other.data, field.data, "`reference`", daily=other.daily)
    return replace(other, data=data)


def joined(
    record: Record, own: Evidence, other: Record, theirs: Evidence, *, placed: bool
) -> Evidence:
    """Put the reference's sites after the record's. Unless `placed`, all are equally near."""
    clock, their_clock = (x.kind.clock(x.timeline) for x in (record, other))
    assert clock is not None
    if their_clock is None or their_clock.months != clock.months:
        raise ValueError(
            f"`reference` has {other.timeline.describe()}, which are not as long as the field's "
            f"{record.timeline.describe()}. Give it in the same form, for example through "
            "block_maxima."
        )
    months = [set(months_of(x.timeline) % 12) for x in (record, other)]
    if clock.months < 12 and (lacking := sorted(1 + int(x) for x in months[0] - months[1])):
        raise ValueError(
            f"`reference` never has the calendar months {lacking}, which the field has. Give it "
            "all year round, or select the field's other months."
        )
    both = own.beside(theirs._replace(points=_points(record.sites.grid, other, placed)), clock)
    mine, longer = np.split(np.isfinite(both.values), [len(own.points)], axis=1)
    if not (mine.any(axis=1) & longer.any(axis=1)).any():
        warn("`reference` shares no step with the field, so it cannot tell whether those were warm")
    elif mine.sum(axis=0).max() >= LONG * longer.sum(axis=0).max():
        warn("`reference` is hardly longer than the field's own records, so it adds little")
    return both


def on_one_map(field: Field, other: Field) -> bool:
    return (
        field.has_grid
        and other.has_grid
        and field.grid.names.geographic == other.grid.names.geographic
    )


def _points(grid: Grid, other: Record, placed: bool) -> Array:
    if placed:
        return grid.embed(other.sites.grid.xy[other.sites.cells])
    return np.tile(grid.points[grid.placed[0]], (len(other.sites), 1))
