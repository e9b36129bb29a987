"""Reading the indices that paths are conditioned on, as observed, as fitted or as supposed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xvae_xr._util import Array
from xvae_xr.domain import Timeline, units
from xvae_xr.domain.axes import find_member, find_time, holds_dates, names_time
from xvae_xr.domain.time.covariates import TIME, as_series
from xvae_xr.margins.indices import Indices, resolution
from xvae_xr.margins.predictive.design import Predictors
from xvae_xr.model.stages import Model

WILD = 6  # standard deviations of an index


class KnownIndex(NamedTuple):
    """The known normal scores of one index."""

    steps: Array  # (value,) numbers on the model's clock
    series: Array  # (value,) the index's number among the coupled series
    scores: Array  # (value, member of its source)
    predictors: Predictors  # of the margins at those steps


def known_indices(
    model: Model,
    given: dict[str, Any],
    after: Any,
    steps: Timeline,
    covariates: dict[str, Any],
    first: int,
    present: int | None,
) -> tuple[KnownIndex, ...]:
    """Score each index as it is `given`, and up to the `present` step as in `after` or as fitted.

    `first` is the first of the wanted `steps` to be drawn. A fitted index that differs between the
    runs tells nothing of the run that was observed.
    """
    margins = model.margins[0]
    record = margins.record
    clock = model.clock
    process = model.require_dynamics().process
    if margins.indices is None or process.coupling is None:
        return ()
    start = min(first, first if present is None else present + 1) - clock.scales.index_history
    numbers = np.arange(start, max(first, clock.number(steps).max()) + clock.scales.history)
    even = clock.steps(numbers, record.all_steps)
    movers = margins.trend_values(even, covariates)
    predictors = Predictors(even.years, dict(zip(margins.movers, movers.T, strict=True)))
    known = []
    for number, name in enumerate(margins.index_names):
        scores = np.full((len(even), 1), np.nan)
        fitted = record.series[name]
        if name in given:
            members = _members(name, given[name], fitted, steps)
            indices = _as_meant(margins.indices, number, given[name], np.nanmean(members).item())
            scores = np.array([indices.scores(name, x, even, movers) for x in members]).T
            _check_scores(name, scores, even)
        history = [fitted] * (fitted.ndim == 1)
        if isinstance(after, xr.Dataset) and name in after and name != record.name:
            history = _members(name, after[name], fitted, steps) + history
        for series in history if present is not None else ():
            past = margins.indices.scores(name, series, even, movers)[:, None]
            scores = np.where(np.isnan(scores) & (numbers <= present)[:, None], past, scores)
        if (rows := np.isfinite(scores[:, 0])).any():
            place = np.full(rows.sum(), process.coupled + number)
            scores = scores[rows].astype(np.float32)
            known.append(KnownIndex(numbers[rows], place, scores, predictors.take(rows)))
    return tuple(known)


def _as_meant(indices: Indices, number: int, given: Any, level: float) -> Indices:
    """Take the normal out of the margins, if an index was fitted as values and given as anomalies.

    A model does not keep an index's long name, so a fitted anomaly shows by its small normal.
    """
    spread = np.sqrt(abs(indices.variance[number, 0]))
    cycle = indices.mean[number, : indices.mean.shape[1] - len(indices.centre)]
    marked = isinstance(given, xr.DataArray) and units.is_anomaly(given)
    if marked and abs(level) < WILD * spread and np.linalg.norm(cycle) > spread:
        return replace(indices, mean=0 * indices.mean)
    return indices


def _members(name: str, given: Any, fitted: xr.DataArray, steps: Timeline) -> list[xr.DataArray]:
    """Return each member of a given index over its own dates, or else over the wanted `steps`."""
    if isinstance(given, Mapping):
        raise TypeError(
            f"`given` needs {name!r} as a number, a Series or a DataArray; got a mapping"
        )
    members = [given]
    if isinstance(given, xr.DataArray):
        given = units.converted(
            given.rename(f"{name} {given.name}"), fitted.rename(name), f"`given` {name!r}"
        )
        lone = [x for x in given.coords if not given[x].ndim and _is_date(given[x])]
        given = given.expand_dims(lone[0]) if lone and find_time(given) is None else given
        dim = find_member(given)
        if others := [x for x in given.dims if x not in (dim, find_time(given))]:
            raise ValueError(
                f"`given` has {name!r} along {others[0]!r}, which is neither time nor the members "
                "of a forecast. Rename it to 'time' or 'member', or average over it."
            )
        members = [given] if dim is None else list(given.compute().transpose(dim, ...))
    members = [as_series(name, x, steps) for x in members]
    return members if resolution(fitted) or not steps.submonthly else [*map(_as_days, members)]


def _as_days(series: xr.DataArray) -> xr.DataArray:
    """Add a missing day after a series of one date, which would otherwise stand for its month."""
    if len(series) > 1 or not holds_dates(series[TIME].variable):
        return series
    index = series.indexes[TIME]
    return series.reindex({TIME: np.append(index, index.shift(1, "D"))})


def _is_date(coord: xr.DataArray) -> bool:
    """Tell whether a coordinate holds dates, or is named as a time or a year."""
    return holds_dates(coord.variable) or names_time(coord.name) or coord.name == "year"


def _check_scores(name: str, scores: Array, steps: Timeline) -> None:
    """Refuse an index's (step, member) scores if they are ragged, empty or wild."""
    known = np.isfinite(scores)
    if known.any(axis=1).sum() != known.all(axis=1).sum():
        raise ValueError(
            f"the members of `given` have {name!r} at different dates; keep those that they share"
        )
    if not known.any():
        raise ValueError(
            f"`given` has no value of {name!r} near `time`, that is from {steps.text(0)} to "
            f"{steps.text(-1)}"
        )
    if (size := np.nanmax(np.abs(scores))) > WILD:
        raise ValueError(
            f"`given` puts {name!r} {size:.0f} standard deviations from its mean in the record. "
            "Give it in the same units, and name it as an anomaly if it is one."
        )
