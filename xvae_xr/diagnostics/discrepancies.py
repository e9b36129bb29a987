"""Statistics by which a record is set beside paths of its own length (Gelman and others 1996)."""

from typing import NamedTuple

import numpy as np

from xvae_xr._util import Array
from xvae_xr.diagnostics.persistence import HOT
from xvae_xr.diagnostics.ratios import known_mean, ratio

SEASONS = ("December to February", "March to May", "June to August", "September to November")
_WHOLE = 0.8  # of the usual steps of a year, or of the longest site's years
_PERIODS = 12  # return periods that are kept, at most


class Checks(NamedTuple):
    """A variable's statistics, each with the record's value first and then those of the paths."""

    names: tuple[str, ...]
    statistics: Array  # (1 + path, name)
    durations: Array  # in steps
    periods: Array  # in blocks, which are mostly years
    levels: Array  # (1 + path, extent, duration, period) return levels of a site, and of the area


class Layout(NamedTuple):
    """When and where the (step, series, site) values lie. The steps are evenly spaced."""

    blocks: Array  # the first step of each year
    durations: Array  # in steps
    trends: dict[str, Array]  # by season, the weights of the steps in a least-squares slope
    neighbours: Array  # each site's nearest other
    ordered: bool  # whether the steps follow one another, and are not replicates
    medians: Array  # (step, 1, site) of the model, which hold its season and trend
    floor: float | None  # at which a day is dry


def measured(values: Array, scores: Array, layout: Layout) -> Checks:
    """Measure each series of (step, series, site) values, whose upper tail is the extreme one.

    All series have their gaps in the same places. `scores` are the values with no season or trend,
    on any scale.
    """
    seen = np.isfinite(values[:, 0])
    extents = {"site": values}
    if values.shape[2] > 1:
        extents["area"] = known_mean(values).astype(values.dtype)
    statistics = {}
    maxima = []
    for extent, series in extents.items():
        for duration in layout.durations:
            maxima.append(_annual_maxima(series, duration, layout.blocks))
            name = f"{extent} maxima" + " over several steps" * int(duration > 1)
            statistics[name] = known_mean(maxima[-1], (0, 2)).ravel()
    statistics["largest value"] = known_mean(np.fmax.reduce(values))

    hot = (scores > _quantiles(scores, seen, HOT)) & seen[:, None]
    excess = values - layout.medians
    excess -= _quantiles(excess, seen, 0.5)
    statistics["tail"] = ratio(_total(np.where(hot, excess, 0)), _total(hot))
    if layout.ordered:
        statistics["spells"] = _mean_run(hot)
    if layout.floor is not None:
        statistics["dry spells"] = _mean_run(values <= layout.floor)
    if values.shape[2] > 1:
        counts = hot.sum(axis=2, dtype=np.int16).astype(np.float32)
        others = seen.sum(axis=1, dtype=np.float32) - 1
        statistics["joint exceedances"] = ratio((counts * (counts - 1)).sum(0), others @ counts)
    if values.shape[2] > 2:
        both = _total(hot & hot[..., layout.neighbours])
        one = _total(hot & seen[:, None, layout.neighbours])
        statistics["joint exceedances of neighbours"] = ratio(both, one)
    mean = np.nan_to_num(extents.get("area", values)[..., 0])
    statistics |= {f"trend{season}": weights @ mean for season, weights in layout.trends.items()}

    years = np.isfinite(maxima[0][:, 0]).sum(axis=0).max()
    ranks = np.unique(np.geomspace(1, max(1, _WHOLE * years), _PERIODS).round())[::-1]
    periods = (years + 1) / ranks
    levels = np.stack([_return_levels(x, periods) for x in maxima], axis=1)
    levels = levels.reshape(len(levels), len(extents), -1, len(periods))
    table = np.column_stack(list(statistics.values()))
    return Checks(tuple(statistics), table, layout.durations, periods, levels)


def _annual_maxima(values: Array, duration: int, blocks: Array) -> Array:
    """Return each whole year's highest mean over `duration` steps, as (year, series, site)."""
    counts = np.add.reduceat(np.isfinite(values[:, 0]), blocks, dtype=int)
    sums = values.copy() if duration > 1 else values
    for lag in range(1, duration):
        sums[lag:] += values[:-lag]
    sums[: duration - 1] = np.nan
    highest = np.array([np.fmax.reduce(year) for year in np.split(sums, blocks[1:])])
    whole = counts >= _WHOLE * np.quantile(counts, 0.9, axis=0)
    return np.where(whole[:, None], highest / duration, np.nan)


def _return_levels(maxima: Array, periods: Array) -> Array:
    """Return (series, period) order statistics of the maxima, averaged over the longer sites."""
    years = np.isfinite(maxima[:, 0]).sum(axis=0)
    long = np.flatnonzero(years >= _WHOLE * years.max())
    rows = np.round(np.outer(1 - 1 / periods, years[long] + 1)).clip(1, years[long]) - 1
    return np.sort(maxima, axis=0)[rows.astype(int), :, long].mean(axis=1).T


def _quantiles(values: Array, seen: Array, level: float) -> Array:
    """Return the (series, site) quantiles of the steps that are `seen`."""
    quantiles = np.full(values.shape[1:], np.nan, values.dtype)
    for site in np.flatnonzero(seen.any(axis=0)):
        known = np.ascontiguousarray(values[seen[:, site], :, site].T)
        quantiles[:, site] = np.quantile(known, level, axis=1, method="lower")
    return quantiles


def _mean_run(flags: Array) -> Array:
    """Return each series' mean length of runs of true (step, series, site) flags."""
    steps = _total(flags)
    return ratio(steps, steps - _total(flags[1:] & flags[:-1]))


def _total(values: Array) -> Array:
    """Sum the (step, series, site) values of each series."""
    return values.sum(axis=0).sum(axis=1)
