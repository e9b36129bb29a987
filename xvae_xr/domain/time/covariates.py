"""Covariates over time: lining them up with the steps, and standardising them."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import cftime
import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain.axes import is_bounds
from xvae_xr.domain.space.grid import load
from xvae_xr.domain.time.averaging import average, cut_short
from xvae_xr.domain.time.dates import decimal_year
from xvae_xr.domain.time.stamps import dated_steps
from xvae_xr.domain.time.timeline import RUN, SPAN, Timeline
from xvae_xr.domain.values import without_sentinels

TIME = "time"
_CONSTANT = 1e-9  # relative range below which a series varies only by rounding
_NOTABLE_OFFSET = 0.15  # of a series' range: 0.2 K of warming, less than baselines differ by


@dataclass(frozen=True)
class Covariates:
    """Named covariates with their (step, covariate) values at the training steps."""

    names: tuple[str, ...]
    values: Array

    @classmethod
    def of(cls, given: Any, timeline: Timeline, what: str = "covariates") -> "Covariates":
        """Line up covariates given as None, "time", or a Dataset, DataArray or mapping."""
        if given is None:
            return cls((), np.empty((len(timeline), 0)))
        if isinstance(given, str) and given == TIME:
            return cls((TIME,), timeline.position[:, None])
        series = as_mapping(given, what)
        values = np.stack([line_up(name, item, timeline) for name, item in series.items()], axis=1)
        for name, column in zip(series, values.T, strict=True):
            if np.ptp(column) <= _CONSTANT * np.abs(column).max():
                raise ValueError(f"covariate {name!r} is constant over the record; leave it out")
        return cls(tuple(series), values)

    def standardise(self, values: Array | None = None) -> Array:
        """Centre and scale values (by default the training ones) by the training mean and sd."""
        values = self.values if values is None else values
        spread = self.values.std(axis=0)
        return (values - self.values.mean(axis=0)) / np.where(spread > 0, spread, 1)

    def at(
        self, steps: Timeline, training: Timeline, given: Mapping[str, Any], kept: Mapping[str, Any]
    ) -> Array:
        """Return the (step, covariate) values at any steps.

        A covariate comes from `given` if it is there. Otherwise time comes from the dates, and any
        other from the `training` steps or, beyond them, from the series that the fit `kept`.
        """
        values = np.empty((len(steps), len(self.names)))
        for name, known, column in zip(self.names, self.values.T, values.T, strict=True):
            if name in given:
                column[:] = line_up(name, given[name], steps)
            elif name == TIME:
                column[:] = steps.position
            else:
                rows = pd.Index(training.keys).get_indexer(steps.keys)
                column[:] = known[rows]
                if (new := rows < 0).any():
                    column[new] = as_fitted(name, kept, steps.take(new))
        return values


def as_mapping(given: Any, what: str) -> dict[str, Any]:
    """Convert a Dataset, DataArray, DataFrame, Series or mapping to covariates by name."""
    if isinstance(given, xr.DataArray | pd.Series):
        return {str(given.name or "covariate"): given}
    if isinstance(given, xr.Dataset):  # bounds are no covariate, but say what each step covers
        names = [
            name for name, item in given.items() if item.ndim < 2 or not is_bounds(given, name)
        ]
        given = {name: dated_steps(given[name], given)[0] for name in names}
    if not isinstance(given, Mapping | pd.DataFrame) or not len(given):
        raise ValueError(f"`{what}` must be None, 'time' or a Dataset over time; got {given!r}")
    return {str(name): item for name, item in given.items()}


def as_series(name: str, given: Any, steps: Timeline) -> xr.DataArray:
    """Return a covariate for a model to keep: over its dates or years, or else over `steps`."""
    if RUN in getattr(given, "dims", ()):
        return xr.concat([as_series(name, run, steps) for run in given.transpose(RUN, ...)], RUN)
    series, source = _values_and_steps(name, given)
    steps = steps.dates
    if not (source and source.has_years and steps.has_years):
        series = line_up(name, given, steps)
        source = steps
    span = {key: value for key, value in source.labels.attrs.items() if key == SPAN}
    stated = getattr(given, "attrs", {}).get("units")
    attrs = {} if stated is None else {"units": str(stated)}
    return xr.DataArray(series, [Timeline.of(TIME, source.labels.values, span).labels], attrs=attrs)


def check_length(name: str, given: Any, steps: Timeline) -> None:
    """Refuse a scenario that covers less than half of its first or its last step."""
    source = _values_and_steps(name, given)[1] if np.ndim(given) == 1 else None
    if source and source.dated and len(source) > 1 and (short := cut_short(source, steps)).any():
        raise ValueError(
            f"covariate {name!r} has {source.describe()}, too few for "
            f"{_name_steps(steps, short)}; extend it, or drop those steps"
        )


def check_offset(name: str, given: Any, fitted: xr.DataArray) -> None:
    """Refuse a scenario that disagrees with the fitted series in the years that both have.

    One that jumps away just after that series ends may be meant so, and gets a warning.
    """
    if np.ndim(given) != 1 or RUN in fitted.dims:
        return
    old, new = (_annual_means(name, series) for series in (fitted, given))
    if len(old) < 3 or not len(new):
        return
    shared = (new - old).dropna()
    overlap = len(shared) > 0
    if not overlap and new.index[0] == old.index[-1] + 1:
        shared = new.iloc[:1] - old.iloc[-1]
    noise = 2 * old.diff().std() / np.sqrt(max(len(shared), 1))
    if len(shared) and abs(shared.mean()) > max(noise, _NOTABLE_OFFSET * np.ptp(old)):
        offset = (
            f"covariate {name!r} differs by {shared.mean():+.2g} from the series that was fitted, "
            f"in {' to '.join(dict.fromkeys(map(str, shared.index[[0, -1]])))}. Is it on another "
            "reference period? If so, take that offset from it."
        )
        if overlap:
            raise ValueError(f"{offset} If it is meant to differ, give its values as an array.")
        warn(offset)


def _annual_means(name: str, given: Any) -> pd.Series:
    """Average a covariate by calendar year. One with no dates or years gives an empty Series."""
    values, source = _values_and_steps(name, given)
    if source is None or not source.has_years:
        return pd.Series()
    return pd.Series(values).groupby(np.floor(source.years).astype(int)).mean().dropna()


def as_fitted(name: str, kept: Mapping[str, Any], steps: Timeline) -> Array:
    """Return the values at `steps` of a covariate that the fit was given and `kept`."""
    try:
        return line_up(name, kept.get(name, np.nan), steps)
    except ValueError as error:
        raise ValueError(
            f"{str(error).split(';')[0]}; give it with covariates={{{name!r}: ...}}"
        ) from None


def _values_and_steps(name: str, given: Any) -> tuple[Array, Timeline | None]:
    """Return a covariate's values as floats, and its timeline if it has labels."""
    if name == TIME and isinstance(given, datetime.date | np.datetime64 | cftime.datetime | str):
        number = isinstance(given, str) and re.fullmatch(r"\d+\.?\d*", given)
        given = float(str(given)) if number else decimal_year(given)
    if isinstance(given, pd.Series) and not given.index.equals(pd.RangeIndex(len(given))):
        given = given.rename_axis(TIME).to_xarray()
    if np.ndim(given) > 1:
        raise ValueError(
            f"covariate {name!r} must vary with time alone; average it over space, or select a run"
        )
    source = None
    if isinstance(given, xr.DataArray):
        given, dim = dated_steps(given, None)
        if dim in given.coords and all(map(_is_year, given[dim].values)):
            given = given.assign_coords({dim: given[dim].astype(int)})
        source = Timeline(given[dim]) if dim in given.coords else None
        given = load(given)
    if np.asarray(given).dtype.kind == "M":
        if name != TIME:
            raise ValueError(f"covariate {name!r} must hold numbers, but it holds dates")
        given = 1970 + np.asarray(given).astype("M8[M]").astype(int) / 12
    return without_sentinels(f"covariate {name!r}", np.asarray(given, float)), source


def _is_year(label: Any) -> bool:
    """Tell whether a label is a year written as text."""
    return isinstance(label, str) and bool(re.fullmatch(r"\s*\d{4}\s*", label))


def line_up(name: str, given: Any, steps: Timeline, *, whole: bool = True) -> Array:
    """Return a covariate's value at each step, averaged over the time that the step covers.

    A step with no value is an error if `whole` is true, and else gets NaN.
    """
    if RUN in getattr(given, "dims", ()):  # steps of no run take the first one's
        by_run = np.empty(len(steps))
        for run in np.unique(steps.runs):
            rows = steps.runs == run
            by_run[rows] = line_up(name, given.isel({RUN: run}), steps.take(rows), whole=whole)
        return by_run
    values, source = _values_and_steps(name, given)
    if source is None:
        if values.size not in (1, len(steps)):
            raise ValueError(f"covariate {name!r} has {values.size} values for {len(steps)} steps")
    elif not source.labels.to_index().equals(steps.labels.to_index()):
        if source.has_years and steps.has_years:
            values = average(name, values, source, steps)
        elif not (steps.dated and len(values) == len(steps)):
            values = pd.Series(values, source.labels.values).reindex(steps.labels.values).to_numpy()
    values = np.broadcast_to(values, len(steps))
    if whole and not np.isfinite(values).all():
        raise ValueError(
            f"covariate {name!r} has no value at {_name_steps(steps, ~np.isfinite(values))}; "
            "extend or fill it, or drop those steps"
        )
    return values


def _name_steps(steps: Timeline, marked: Array) -> str:
    """Write the first four runs of the marked steps, for a message."""
    edges = np.flatnonzero(np.diff(marked, prepend=False, append=False)).reshape(-1, 2)
    runs = [
        " to ".join(dict.fromkeys([steps.text(start), steps.text(stop - 1)]))
        for start, stop in edges[:4]
    ]
    return ", ".join(runs) + " and more" * (len(edges) > 4)
