"""The seasonal mean and threshold of Hobday et al. (2016), and the warmest month's mean."""

import math
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from xvae_xr._util import Array, checks, one_thread, warn
from xvae_xr.domain import Field, axis
from xvae_xr.domain.chunks import NO_VALID_CELL, live_columns
from xvae_xr.domain.time.days import LEAP_DAY, YEAR, day_of_year, rows_between
from xvae_xr.heatwaves.daily import Daily

DAY = "dayofyear"
_AMPLE_YEARS = 20
_THIN_DAYS = 30
_BYTES_A_TASK = 2**24
_CELLS_AT_ONCE = 16
_DAYS_AT_ONCE = 256


def climatology(
    field: Field, baseline: Any, percentile: float, window: int, smoothing: int
) -> xr.Dataset:
    """See `XvaeAccessor.climatology`."""
    if np.ndim(percentile) or not checks.between("percentile", percentile, 0, 100) >= 1:
        raise ValueError(
            f"`percentile` must be one number in percent, such as 90; got {percentile!r}"
        )
    for name, days in (("window", window), ("smoothing", smoothing)):
        if not checks.whole(name, days, 1) % 2 or days > YEAR:
            raise ValueError(f"`{name}` must be an odd number of days within a year; got {days}")
    daily = Daily.of(field)
    rows = slice(None) if baseline is None else rows_between(daily.days, baseline, "`baseline`")
    steps = daily.days.take(rows)
    if (years := len(steps) / 365) < _AMPLE_YEARS - 0.3:
        harm = f"Thresholds are noisy under {_AMPLE_YEARS}"
        if years < 2:
            harm = "Its normal is only its own weather, so it cannot tell what is a heatwave"
        warn(f"the baseline is short: {years:.1f} years. {harm}; 30 years are usual.")
    values = daily.values[rows]
    limit = max(_BYTES_A_TASK, values.nbytes // 256)
    values = values.rechunk(
        {0: -1} | dict.fromkeys(range(1, values.ndim), "auto"),
        block_size_limit=limit,
        method="tasks",
    )
    pools = _pools(day_of_year(steps), window)
    found = values.map_blocks(
        partial(_normals, pools, steps.months % 12, float(percentile), smoothing),
        chunks=((2 * YEAR + 1,), *values.chunks[1:]),
        meta=values._meta,
    )
    title = field.title
    units = field.units
    variables = {
        "seasonal": (found[:YEAR], f"seasonal mean of {title}", units),
        "threshold": (found[YEAR:-1], f"percentile {percentile:g} of {title}", units),
        "mmm": (found[-1:].repeat(YEAR, axis=0), f"warmest monthly mean of {title}", units),
    }
    labels = axis(DAY, 1 + np.arange(YEAR), long_name="day of a leap year")
    span = steps.text(0), steps.text(-1)
    options = {"percentile": percentile, "window": window, "smoothing": smoothing}
    result = daily.labelled(variables, labels, "climatology", baseline=span, **options)
    if not field.lazy and result.mmm.isnull().all():
        raise ValueError(NO_VALID_CELL)
    result["mmm"] = result.mmm.isel({DAY: 0}, drop=True)
    return result.assign_attrs(baseline=" to ".join(span), **options)


def _pools(day: Array, window: int) -> Array:
    """(day of year, value) rows within the window of each; one past the last row fills the rest."""
    rows = [
        np.flatnonzero(day == number)[:, None] + np.arange(window) - window // 2
        for number in range(YEAR)
    ]
    rows[LEAP_DAY] = rows[LEAP_DAY][:0]
    table = np.full((YEAR, max(1, *(own.size for own in rows))), len(day))
    for target, own in zip(table, rows, strict=True):
        target[: own.size] = np.where((own >= 0) & (own < len(day)), own, len(day)).ravel()
    return table


@one_thread()
def _normals(
    pools: Array, months: Array, percentile: float, smoothing: int, values: Array
) -> Array:
    """The seasonal mean, the threshold and the warmest month's mean, one after another."""
    flat = values.reshape(len(values), -1)
    cells = live_columns(flat)
    result = np.full((2 * YEAR + 1, flat.shape[1]), np.nan, flat.dtype)
    series = np.full((len(cells), len(flat) + 1), np.nan, flat.dtype)
    for first in range(0, len(flat), _DAYS_AT_ONCE):  # turned within the cache
        days = slice(first, min(first + _DAYS_AT_ONCE, len(flat)))
        series[:, days] = flat[days].take(cells, axis=1).T
    raw = np.empty((2, len(cells), YEAR))
    full = (pools < len(flat)).sum(axis=1)
    monthly = np.full((len(cells), 12), np.nan)
    thin = 0
    starts = np.flatnonzero(np.diff(months, prepend=-1))

    def in_months(days: Array) -> Array:
        sums = np.add.reduceat(days, starts, axis=1, dtype=float)
        return np.asarray(sums @ (months[starts, None] == np.arange(12)))

    buffer = np.empty((_CELLS_AT_ONCE, *pools.shape), flat.dtype)
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        known = np.isfinite(series[part, :-1])
        pooled = series[part].take(pools, axis=1, out=buffer[: len(known)], mode="wrap")
        count = (
            np.broadcast_to(full, pooled.shape[:2])
            if known.all()
            else np.isfinite(pooled).sum(axis=2)
        )
        thin += int((((count > 0) & (count < full / 2)).sum(axis=1) > _THIN_DAYS).sum())
        raw[:, part] = _mean_and_percentile(pooled, count, percentile)
        with np.errstate(invalid="ignore"):
            monthly[part] = in_months(np.where(known, series[part, :-1], 0)) / in_months(known)
    if thin:
        warn(
            "some cells lack over half of the baseline's values for part of the year, as under "
            "ice or cloud. Their climatology is that of the days that are left."
        )
    absent = np.flatnonzero(full == 0)  # 29 February, and the 31sts of a 360-day year
    raw[..., absent] = (raw[..., absent - 1] + raw[..., (absent + 1) % YEAR]) / 2
    result[:-1, cells] = _smoothed(raw, smoothing).transpose(0, 2, 1).reshape(2 * YEAR, -1)
    result[-1, cells] = np.fmax.reduce(monthly, axis=1)
    return result.reshape(-1, *values.shape[1:])


def _mean_and_percentile(pooled: Array, count: Array, percentile: float) -> tuple[Array, Array]:
    """Measure the last axis, of which `count` values are not NaN. It is overwritten."""
    width = pooled.shape[-1]
    rank = np.maximum(count - 1, 0) * percentile / 100
    found = np.empty((3, *count.shape))
    whole = count == width
    if whole.mean() > 0.5:  # whole pools share their rank, so one partition serves them all
        own = (width - 1) * percentile / 100
        pooled.partition(math.ceil(own))
        found[0] = pooled.sum(axis=-1)
        found[2] = pooled[..., math.ceil(own)]
        found[1] = pooled[..., : math.floor(own) + 1].max(axis=-1)
    else:
        whole[:] = False
    rest = pooled[~whole]
    rows = np.arange(np.count_nonzero(~whole))
    rest.sort()  # NaN sorts last
    ends = [rest[rows, way(rank[~whole]).astype(int)] for way in (np.floor, np.ceil)]
    np.copyto(rest, 0, where=np.isnan(rest))
    found[:, ~whole] = rest.sum(axis=-1), *ends
    total, below, above = found
    return total / np.where(count > 0, count, np.nan), below + rank % 1 * (above - below)


def _smoothed(raw: Array, days: int) -> Array:
    """A circular running mean over the days that have values."""
    known = np.isfinite(raw)
    options = {"size": days, "axis": -1, "mode": "wrap"}
    total, share = (
        ndimage.uniform_filter1d(x, **options) for x in (np.where(known, raw, 0), 1.0 * known)
    )
    mean = total / np.where(known, share, np.nan)
    # Rounding must not put a constant, as under ice, on either side of its own threshold.
    return np.asarray(np.where(np.abs(mean - raw) < 1e-9, raw, mean))
