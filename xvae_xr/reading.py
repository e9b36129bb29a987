"""Reading a field as observations at sites, for a fit or for a fitted model."""

from dataclasses import replace

import dask
import numpy as np

from xvae_xr._progress import compute
from xvae_xr._types import Array
from xvae_xr.domain import units
from xvae_xr.domain.chunks import in_long_chunks, live_values
from xvae_xr.domain.field import Field, refuse_fill_values
from xvae_xr.margins.cycle import Cycle
from xvae_xr.margins.maxima import Blocks
from xvae_xr.margins.peaks import find_peaks
from xvae_xr.record import MID_MONTH, Observations, Record


def observe(record: Record, field: Field) -> Observations:
    """New data as the record's sites saw theirs, with the seasonal cycle held fixed."""
    cells = record.sites.grid.match(field.grid, record.sites.cells, "`data`")
    if field.timeline.dated != record.timeline.dated:
        needs = "dated" if record.timeline.dated else "undated"
        raise ValueError(f"`data` must have {needs} steps, as the training record has")
    field = replace(field, data=units.convert(field.data, field.units, record.units))
    if record.seasons is not None:
        seasons = record.seasons
        cycle = replace(seasons.cycle, cells=cells)
        months = Blocks.of(field.timeline, "MS", seasons.min_coverage)
        seen = read_peaks(field, cycle, months, False, seasons.submonthly)
    else:
        live, values = read_values(field, record.kind, False)
        place = np.searchsorted(live, cells).clip(max=len(live) - 1)
        values = np.where(live[place] == cells, values[:, place], np.nan)
        seen = Observations(field.timeline, values, None, None)
    rows = np.flatnonzero(np.isfinite(seen.values).any(axis=1))
    if not len(rows):
        raise ValueError("`data` holds no whole month, or no value, at the model's sites")
    return seen.take(rows)


def read_peaks(
    field: Field, cycle: Cycle, blocks: Blocks, show: bool, daily_cycle: bool = False
) -> Observations:
    """Each month's largest anomaly. Under a `daily_cycle`, monthly values count as mid-month."""
    timeline, years = field.timeline, field.timeline.years
    if not timeline.submonthly:  # one value stands for its whole month
        blocks, years = (
            replace(blocks, needed=np.ones(len(blocks.needed))),
            years + MID_MONTH * daily_cycle,
        )
    array = in_long_chunks(field.arranged(timeline.name), blocks.starts)
    peaks = compute(find_peaks(array, years, blocks, cycle), "Monthly maxima", show)
    return Observations(blocks.timeline, *peaks)


def read_values(field: Field, kind: str, show: bool) -> tuple[Array, Array]:
    """The cells that hold data, and their (step, cell) values, which must suit `kind`."""
    task = live_values(field.arranged(field.timeline.name), 1)
    with dask.config.set({} if field.lazy else {"scheduler": "synchronous"}):
        cells, values = compute(task, "Reading", show and field.lazy)
    refuse_fill_values(values, huge=np.inf if kind == "model" else 1e19)
    low, high = np.nanmin(values), np.nanmax(values)
    if (kind == "uniform" and (low < 0 or high > 1)) or (kind == "model" and low <= 0):
        rule = "between 0 and 1" if kind == "uniform" else "positive"
        raise ValueError(
            f"kind={kind!r} needs values that are {rule}, but these run from {low:g} to "
            f"{high:g}. For other values use kind='maxima'."
        )
    return cells, values
