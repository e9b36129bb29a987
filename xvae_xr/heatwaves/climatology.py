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
LEAP_NUMBERS = "day of a leap year"  # the long name of that dimension
_AMPLE_YEARS = 20  # of a baseline, below which a warning calls the thresholds noisy
_THIN_DAYS = 30  # of the year that may lack half of their values before a cell gets a warning
_BYTES_A_TASK = 2**24
_CELLS_AT_ONCE = 16  # so that their pooled values stay in the cache
_DAYS_AT_ONCE = 256  # so that they are transposed within the cache


def climatology(
    field: Field, baseline: Any, percentile: float, window: int, smoothing: int
) -> xr.Dataset:
    """Compute the normals of each day of the year. See `XvaeAccessor.climatology`."""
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
    values = values.rechunk(
        {0: -1} | dict.fromkeys(range(1, values.ndim), "auto"),
        block_size_limit=max(_BYTES_A_TASK, values.nbytes // 256),
        method="tasks",
    )
    pools = _pools(day_of_year(steps), window)
    normals = values.map_blocks(
        partial(_normals, pools, steps.months % 12, float(percentile), smoothing),
        chunks=((2 * YEAR + 1,), *values.chunks[1:]),
        meta=values._meta,
    )
    title = field.title
    units = field.units
    variables = {
        "seasonal": (normals[:YEAR], f"seasonal mean of {title}", units),
        "threshold": (normals[YEAR:-1], f"percentile {percentile:g} of {title}", units),
        "mmm": (normals[-1:].repeat(YEAR, axis=0), f"warmest monthly mean of {title}", units),
    }
    labels = axis(DAY, 1 + np.arange(YEAR), long_name=LEAP_NUMBERS)
    span = steps.text(0), steps.text(-1)
    options = {"percentile": percentile, "window": window, "smoothing": smoothing}
    dataset = daily.labelled(variables, labels, "climatology", baseline=span, **options)
    if not field.lazy and dataset.mmm.isnull().all():
        raise ValueError(NO_VALID_CELL)
    dataset["mmm"] = dataset.mmm.isel({DAY: 0}, drop=True)
    return dataset.assign_attrs(baseline=" to ".join(span), **options)


def _pools(day: Array, window: int) -> Array:
    """Tabulate the rows of the record that lie within the window of each day of the year.

    `day` holds each row's day of the year. Short pools in the (day of year, value) table are
    filled with the index one past the last row. The pool of 29 February is empty.
    """
    pools = [
        (np.flatnonzero(day == number)[:, None] + np.arange(window) - window // 2).ravel()
        for number in range(YEAR)
    ]
    pools[LEAP_DAY] = pools[LEAP_DAY][:0]
    table = np.full((YEAR, max(1, *map(len, pools))), len(day))
    for row, pool in zip(table, pools, strict=True):
        row[: len(pool)] = pool
    return np.where(table < 0, len(day), table.clip(max=len(day)))


@one_thread()
def _normals(
    pools: Array, months: Array, percentile: float, smoothing: int, values: Array
) -> Array:
    """Compute the normals of one (day, ...) chunk that spans the baseline.

    The first axis of the result holds 366 seasonal means, 366 thresholds, and the mean of the
    warmest calendar month.
    """
    flat = values.reshape(len(values), -1)
    cells = live_columns(flat)
    series = np.full((len(cells), len(flat) + 1), np.nan, flat.dtype)  # NaN fills short pools
    for first in range(0, len(flat), _DAYS_AT_ONCE):
        days = slice(first, first + _DAYS_AT_ONCE)
        series[:, :-1][:, days] = flat[days].take(cells, axis=1).T
    normals = np.full((2 * YEAR + 1, flat.shape[1]), np.nan, flat.dtype)
    unsmoothed = np.empty((2, len(cells), YEAR))
    pool_sizes = (pools < len(flat)).sum(axis=1)
    thin = False
    month_starts = np.flatnonzero(np.diff(months, prepend=-1))

    def sum_by_month(days: Array) -> Array:
        sums = np.add.reduceat(days, month_starts, axis=1, dtype=float)
        return sums @ np.eye(12)[months[month_starts]]

    buffer = np.empty((_CELLS_AT_ONCE, *pools.shape), flat.dtype)
    for start in range(0, len(cells), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        known = np.isfinite(series[part, :-1])
        pooled = series[part].take(pools, axis=1, out=buffer[: len(known)], mode="wrap")
        count = (
            np.broadcast_to(pool_sizes, pooled.shape[:2])
            if known.all()
            else np.isfinite(pooled).sum(axis=2)
        )
        thin |= ((count > 0) & (count < pool_sizes / 2)).sum(axis=1).max() > _THIN_DAYS
        unsmoothed[:, part] = _mean_and_percentile(pooled, count, percentile)
        with np.errstate(invalid="ignore"):
            monthly = sum_by_month(np.where(known, series[part, :-1], 0)) / sum_by_month(known)
        normals[-1, cells[part]] = np.fmax.reduce(monthly, axis=1)
    if thin:
        warn(
            "some cells lack over half of the baseline's values for part of the year, as under "
            "ice or cloud. Their climatology is that of the days that are left."
        )
    absent = np.flatnonzero(pool_sizes == 0)  # 29 February, and the 31sts of a 360-day year
    neighbours = unsmoothed[..., absent - 1] + unsmoothed[..., (absent + 1) % YEAR]
    unsmoothed[..., absent] = neighbours / 2
    normals[:-1, cells] = np.concatenate(_smoothed(unsmoothed, smoothing), axis=1).T
    return normals.reshape(-1, *values.shape[1:])


def _mean_and_percentile(pooled: Array, count: Array, percentile: float) -> tuple[Array, Array]:
    """Return the mean and the linearly interpolated percentile along the last axis of `pooled`.

    `count` holds the number of values in each pool that are not NaN. The pools are reordered.
    """
    width = pooled.shape[-1]
    rank = np.maximum(count - 1, 0) * percentile / 100
    total, below, above = np.empty((3, *count.shape))
    gappy = count < width
    if gappy.mean() < 0.5:  # whole pools share their rank, so one quick partition serves all
        shared_rank = (width - 1) * percentile / 100
        pooled.partition(math.ceil(shared_rank))
        total[:] = pooled.sum(axis=-1)
        below[:] = pooled[..., : math.floor(shared_rank) + 1].max(axis=-1)
        above[:] = pooled[..., math.ceil(shared_rank)]
    else:
        gappy[:] = True
    ordered = pooled[gappy]
    ordered.sort()  # NaN sorts last
    for value, rounded in ((below, np.floor), (above, np.ceil)):
        value[gappy] = ordered[np.arange(len(ordered)), rounded(rank[gappy]).astype(int)]
    ordered[np.isnan(ordered)] = 0
    total[gappy] = ordered.sum(axis=-1)
    return total / np.where(count > 0, count, np.nan), below + rank % 1 * (above - below)


def _smoothed(values: Array, days: int) -> Array:
    """Smooth (..., day of year) values by a circular running mean of so many days, skipping NaN."""
    known = np.isfinite(values)
    total, share = (
        ndimage.uniform_filter1d(x, days, output=float, mode="wrap")
        for x in (np.where(known, values, 0), known)
    )
    mean = total / np.where(known, share, np.nan)
    # Rounding must not put a constant, as under ice, on either side of its threshold.
    return np.where(np.abs(mean - values) < 1e-9, values, mean)
