"""The seasonal mean and threshold of Hobday et al. (2016), and the warmest month's mean."""

from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
import xarray as xr
from scipy import ndimage

from xvae_xr._util import Array, checks, one_thread, warn
from xvae_xr.diagnostics.ratios import ratio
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
    dataset = daily.labelled(variables, labels, "climatology", {}, baseline=span, **options)
    if not field.lazy and dataset.mmm.isnull().all():
        raise ValueError(NO_VALID_CELL)
    dataset["mmm"] = dataset.mmm.isel({DAY: 0}, drop=True)
    return dataset.assign_attrs(baseline=" to ".join(span), **options)


def _pools(day: Array, window: int) -> Array:
    """Tabulate the rows of the record that lie within the window of each day of the year.

    `day` holds each row's day of the year. Every pool in the (day of year, value) table is filled
    up with the index one past the last row, at least once. The pool of 29 February is empty.
    """
    centres = [np.flatnonzero((day == number) & (day != LEAP_DAY)) for number in range(YEAR)]
    table = np.transpose([*zip_longest(*centres, fillvalue=-window), [-window] * YEAR])
    rows = (table[..., None] + np.arange(window) - window // 2).reshape(YEAR, -1)
    return np.where(rows < 0, len(day), rows.clip(max=len(day)))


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
    normals = np.full((2 * YEAR + 1, flat.shape[1]), np.nan, flat.dtype)
    unsmoothed = np.empty((2, len(cells), YEAR))
    pool_sizes = (pools < len(flat)).sum(axis=1)
    thin = False
    month_starts = np.flatnonzero(np.diff(months, prepend=-1))

    def sum_by_month(days: Array) -> Array:
        sums = np.add.reduceat(days, month_starts, axis=1, dtype=float)
        return sums @ np.eye(12)[months[month_starts]]

    for start in range(0, len(cells), _CELLS_AT_ONCE):
        part = slice(start, start + _CELLS_AT_ONCE)
        series = flat[:, cells[part]].T
        padded = np.pad(series, [(0, 0), (0, 1)], constant_values=np.nan)
        count, unsmoothed[:, part] = _mean_and_percentile(padded.take(pools, axis=1), percentile)
        thin |= ((count > 0) & (count < pool_sizes / 2)).sum(axis=1).max() > _THIN_DAYS
        known = np.isfinite(series)
        monthly = ratio(sum_by_month(np.where(known, series, 0)), sum_by_month(known))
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


def _mean_and_percentile(pooled: Array, percentile: float) -> tuple[Array, list[Array]]:
    """Count the values of (cell, day, value) pools, and give their mean and their percentile.

    Every pool has a NaN, and is overwritten. The percentile is interpolated linearly.
    """
    pooled.sort()  # NaN sorts last
    missing = np.isnan(pooled)
    count = missing.argmax(axis=2)
    rank = np.maximum(count - 1, 0) * percentile / 100
    nearest = np.dstack([np.floor(rank), np.ceil(rank)]).astype(int)
    below, above = np.take_along_axis(pooled, nearest, 2).astype(float).transpose(2, 0, 1)
    pooled[missing] = 0
    mean = ratio(pooled.sum(axis=2), count)
    return count, [mean, below + rank % 1 * (above - below)]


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
