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
from xvae_xr.domain.sentinels import without_sentinels
from xvae_xr.domain.space.grid import load
from xvae_xr.domain.time.averaging import average, cut_short
from xvae_xr.domain.time.dates import month_span
from xvae_xr.domain.time.stamps import dated_steps
from xvae_xr.domain.time.timeline import RUN, SPAN, Timeline

TIME = "time"
_NOTABLE_OFFSET = 0.15  # of its range; for warming, 0.2 K is less than usual baselines differ by


@dataclass(frozen=True)
class Covariates:
    """Named covariates with their values at the training steps: (step, covariate)."""

    names: tuple[str, ...]
    values: Array

    @classmethod
    def of(cls, given: Any, timeline: Timeline, what: str = "covariates") -> "Covariates":
        """From None, "time", or a Dataset, DataArray or mapping of series over time."""
        if given is None:
            return cls((), np.empty((len(timeline), 0)))
        if isinstance(given, str) and given == TIME:
            return cls((TIME,), timeline.position[:, None])
        series = as_mapping(given, what)
        values = np.stack([line_up(name, item, timeline) for name, item in series.items()], axis=1)
        for name, column in zip(series, values.T, strict=True):
            if np.ptp(column) <= 1e-9 * np.abs(column).max():
                raise ValueError(f"covariate {name!r} is constant over the record; leave it out")
        return cls(tuple(series), values)

    def standardise(self, values: Array | None = None) -> Array:
        """Values, by default the training ones, in training standard deviations from the mean."""
        values = self.values if values is None else values
        spread = self.values.std(axis=0)
        return np.asarray((values - self.values.mean(axis=0)) / np.where(spread > 0, spread, 1))

    def at(
        self, steps: Timeline, training: Timeline, given: Mapping[str, Any], kept: Mapping[str, Any]
    ) -> Array:
        """Values at any steps: as `given`, else from the date, the record, or the series `kept`."""
        columns = [np.empty((len(steps), 0))]
        for name, known in zip(self.names, self.values.T, strict=True):
            if name in given:
                column = line_up(name, given[name], steps)
            elif name == TIME:
                column = steps.position
            else:
                rows = pd.Index(training.keys).get_indexer(pd.Index(steps.keys))
                column = known[rows]
                new = np.flatnonzero(rows < 0)
                if len(new):
                    column[new] = as_fitted(name, kept, steps.take(new))
            columns.append(column[:, None])
        return np.concatenate(columns, axis=1)


def as_mapping(given: Any, what: str) -> dict[str, Any]:
    """Covariates by name."""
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
    """A covariate over its own dates or years, or else over the `steps`, for a model to keep."""
    if RUN in getattr(given, "dims", ()):
        return xr.concat([as_series(name, x, steps) for x in given.transpose(RUN, ...)], RUN)
    series, own = _labelled(name, given)
    steps = steps.dates
    if (
        own is None
        or not (own.dated or own.counts_years)
        or not (steps.dated or steps.counts_years)
    ):
        series = line_up(name, given, steps)
        own = steps
    span = {key: value for key, value in own.labels.attrs.items() if key == SPAN}
    stated = getattr(given, "attrs", {}).get("units")
    attrs = {} if stated is None else {"units": str(stated)}
    return xr.DataArray(series, [Timeline.of(TIME, own.labels.values, span).labels], attrs=attrs)


def check_length(name: str, given: Any, steps: Timeline) -> None:
    """Refuse a scenario that covers only a little of its first or its last step."""
    own = _labelled(name, given)[1] if np.ndim(given) == 1 else None
    if own is not None and own.dated and len(own) > 1 and (short := cut_short(own, steps)).any():
        raise ValueError(
            f"covariate {name!r} has {own.describe()}, too few for {_named(steps, short)}; extend "
            "it, or drop those steps"
        )


def warn_if_offset(name: str, given: Any, fitted: xr.DataArray) -> None:
    """Warn of a scenario that disagrees with the fitted series where they meet.

    Their annual means are compared in the years that both have, or else in adjoining years.
    """
    if np.ndim(given) != 1 or RUN in fitted.dims:
        return
    old, new = (_annual_means(name, series) for series in (fitted, given))
    if len(old) < 3 or not len(new):
        return
    shared = (new - old).dropna()
    if not len(shared) and new.index[0] == old.index[-1] + 1:
        shared = new.iloc[:1] - old.iloc[-1]
    noise = 2 * old.diff().std() / np.sqrt(max(len(shared), 1))
    if len(shared) and abs(shared.mean()) > max(noise, _NOTABLE_OFFSET * np.ptp(old)):
        warn(
            f"covariate {name!r} differs by {shared.mean():+.2g} from the series that was fitted, "
            f"in {' to '.join(dict.fromkeys(map(str, shared.index[[0, -1]])))}. Is it on another "
            "reference period? If so, take that offset from it."
        )


def _annual_means(name: str, given: Any) -> pd.Series:
    values, own = _labelled(name, given)
    if own is None or not (own.dated or own.counts_years):
        return pd.Series()
    return pd.Series(values).groupby(np.floor(own.years).astype(int)).mean().dropna()


def as_fitted(name: str, kept: Mapping[str, Any], steps: Timeline) -> Array:
    """The values at these steps of a series that the fit was given."""
    try:
        return line_up(name, kept.get(name, np.nan), steps)
    except ValueError as error:
        raise ValueError(
            f"{str(error).split(';')[0]}; give it with covariates={{{name!r}: ...}}"
        ) from None


def _labelled(name: str, given: Any) -> tuple[Array, Timeline | None]:
    if name == TIME and isinstance(given, datetime.date | np.datetime64 | cftime.datetime | str):
        number = isinstance(given, str) and re.fullmatch(r"\d+\.?\d*", given)
        given = float(str(given)) if number else month_span(given)[0] / 12
    if isinstance(given, pd.Series) and not given.index.equals(pd.RangeIndex(len(given))):
        given = given.rename_axis(TIME).to_xarray()
    if np.ndim(given) > 1:
        raise ValueError(
            f"covariate {name!r} must vary with time alone; average it over space, or select a run"
        )
    own = None
    if isinstance(given, xr.DataArray):
        given, dim = dated_steps(given, None)
        if dim in given.coords and all(map(_is_year, given[dim].values)):
            given = given.assign_coords({dim: given[dim].astype(int)})
        own = Timeline(given[dim]) if dim in given.coords else None
        given = load(given.variable)
    if np.asarray(given).dtype.kind == "M":
        if name != TIME:
            raise ValueError(f"covariate {name!r} must hold numbers, but it holds dates")
        given = 1970 + np.asarray(given).astype("M8[M]").astype(int) / 12
    return without_sentinels(f"covariate {name!r}", np.asarray(given, float)), own


def _is_year(label: Any) -> bool:
    return isinstance(label, str) and bool(re.fullmatch(r"\s*\d{4}\s*", label))


def line_up(name: str, given: Any, steps: Timeline, *, whole: bool = True) -> Array:
    """A value for each step: for dates or years, the mean over the time that the step covers.

    Unless it must be `whole`, it is NaN where there is none.
    """
    if RUN in getattr(given, "dims", ()):  # steps of no run take the first one's
        found = np.empty(len(steps))
        for run in np.unique(steps.runs):
            rows = steps.runs == run
            found[rows] = line_up(name, given.isel({RUN: run}), steps.take(rows), whole=whole)
        return found
    values, own = _labelled(name, given)
    if own is not None:
        if own.labels.to_index().equals(steps.labels.to_index()):
            pass
        elif (own.dated or own.counts_years) and (steps.dated or steps.counts_years):
            values = average(name, values, own, steps)
        elif not (steps.dated and len(values) == len(steps)):
            values = pd.Series(values, own.labels.values).reindex(steps.labels.values).to_numpy()
    elif values.size not in (1, len(steps)):
        raise ValueError(f"covariate {name!r} has {values.size} values for {len(steps)} steps")
    values = np.broadcast_to(values, len(steps))
    if whole and not np.isfinite(values).all():
        raise ValueError(
            f"covariate {name!r} has no value at {_named(steps, ~np.isfinite(values))}; extend or "
            "fill it, or drop those steps"
        )
    return values


def _named(steps: Timeline, missing: Array) -> str:
    """The first few runs of steps."""
    edges = np.flatnonzero(np.diff(missing, prepend=False, append=False)).reshape(-1, 2)
    runs = [" to ".join(dict.fromkeys([steps.text(a), steps.text(b - 1)])) for a, b in edges[:4]]
    return ", ".join(runs) + " and more" * (len(edges) > 4)
