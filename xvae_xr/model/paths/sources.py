"""Telling what a user has passed as `given`: the field, and each index with its members."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import warn
from xvae_xr.domain import Field, Timeline, units
from xvae_xr.domain.axes import find_member, find_time, holds_dates, is_bounds, names_time
from xvae_xr.domain.time.covariates import TIME, as_series
from xvae_xr.model.indices import resolution
from xvae_xr.model.record import Record
from xvae_xr.model.stages import Model


def observed_fields(model: Model, after: Any) -> dict[int, Field]:
    """Give the field of each variable in `after`, by its number."""
    names = [x.record.name for x in model.parts]
    if after is None:
        return {}
    if len(names) > 1 and not (isinstance(after, xr.Dataset) and set(names) <= set(after)):
        raise ValueError(
            f"`after` must be a Dataset with all of {names}. Pass fewer of them as `given`."
        )
    return {k: x.record.field(after) for k, x in enumerate(model.parts)}


def of_each(model: Model, given: Any) -> tuple[dict[int, Field], dict[str, Any]]:
    """Give the field of each variable that is given, by its number, and then the indices."""
    names = [x.record.name for x in model.parts]
    fields = {}
    if len(names) > 1 and given is not None:
        given = {given.name: given} if isinstance(given, xr.DataArray | pd.Series) else given
        if isinstance(given, Mapping | pd.DataFrame):
            known = [x for x in (*names, *model.record.index_names) if x in given]
            if not known or (len(known) < len(given.keys()) and not isinstance(given, xr.Dataset)):
                raise ValueError(
                    f"`given` names {list(given)}, but the model has the variables {names} and the "
                    f"indices {list(model.record.index_names)}"
                )
            for number, (name, part) in enumerate(zip(names, model.parts, strict=True)):
                if name in given:
                    fields[number] = _field(part.record, given[name])
            return fields, {x: given[x] for x in known if x not in names}
    field, indices = _sources(model.record, given)
    return {} if field is None else {0: field}, indices


def _sources(record: Record, given: Any) -> tuple[Field | None, dict[str, Any]]:
    """Tell the field from the indices: by name, and by shape where they share one or have none."""
    if given is None:
        return None, {}
    names = record.index_names
    if isinstance(given, xr.DataArray | pd.Series):
        name = record.name if _is_field(record, given) or not names else given.name
        if name is None:
            name = names[0] if len(names) == 1 and len(record.sites) > 1 else record.name
        given = {name: given}
    if not isinstance(given, Mapping | pd.DataFrame):
        raise TypeError(
            f"`given` must be a field, or a mapping from {record.name!r} and the model's indices "
            f"to their values; got {type(given).__name__}"
        )
    indices = {
        str(name): x
        for name, x in given.items()
        if name in names and not (name == record.name and _is_field(record, x))
    }
    rest = [name for name in given if name not in indices]
    unknown = [name for name in rest if name != record.name]
    if isinstance(given, xr.Dataset):  # a file's other variables may be no mistake
        if not indices and record.name not in rest:
            return record.field(given, anywhere=True), {}
        if dated := [x for x in unknown if find_time(given[x]) and not is_bounds(given, x)]:
            warn(f"{_not_known(record, dated[0])}, so it is left out")
        return record.field(given[rest], anywhere=True) if record.name in rest else None, indices
    if unknown:
        raise ValueError(
            f"{_not_known(record, unknown[0])}. "
            + ("Name it as one of those" if names else "Fit indices with `indices=`")
            + "; a scenario for the trend goes in `covariates`."
        )
    return _field(record, given[record.name]) if rest else None, indices


def _field(record: Record, field: Any) -> Field:
    if isinstance(field, pd.Series):
        field = field.rename_axis(TIME).to_xarray()
    if not isinstance(field, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"`given` needs {record.name!r} as a DataArray with its dates and sites; got "
            f"{type(field).__name__}"
        )
    return record.field(field, anywhere=True)


def members(name: str, given: Any, fitted: xr.DataArray, steps: Timeline) -> list[xr.DataArray]:
    """Give each member of an index over its own dates, or else over the wanted `steps`."""
    if isinstance(given, Mapping):
        raise TypeError(
            f"`given` needs {name!r} as a number, a Series or a DataArray; got a mapping"
        )
    parts = [given]
    if isinstance(given, xr.DataArray):
        given = units.converted(given.rename(name), fitted.rename(name), f"`given` {name!r}")
        lone = [x for x in given.coords if not given[x].ndim and _is_date(given[x])]
        given = given.expand_dims(lone[0]) if lone and find_time(given) is None else given
        dim = find_member(given)
        if others := [x for x in given.dims if x not in (dim, find_time(given))]:
            raise ValueError(
                f"`given` has {name!r} along {others[0]!r}, which is neither time nor the members "
                "of a forecast. Rename it to 'time' or 'member', or average over it."
            )
        parts = [given] if dim is None else list(given.compute().transpose(dim, ...))
    found = [as_series(name, x, steps) for x in parts]
    return [x if resolution(fitted) or not steps.submonthly else _as_days(x) for x in found]


def _as_days(series: xr.DataArray) -> xr.DataArray:
    """Follow a lone day by a gap, or it would stand for its month."""
    if len(series) > 1 or not holds_dates(series[TIME].variable):
        return series
    index = series.indexes[TIME]
    return series.reindex({TIME: np.append(index, index.shift(1, "D"))})


def _is_date(coord: xr.DataArray) -> bool:
    return holds_dates(coord.variable) or names_time(coord.name) or coord.name == "year"


def _is_field(record: Record, given: Any) -> bool:
    if not isinstance(given, xr.DataArray):
        return False
    grid = record.sites.grid
    others = {*given.dims} - {find_time(given), find_member(given)}
    located = {*given.coords} & {*grid.names[:2], *grid.dims}
    own = given.name in record.index_names and given.name != record.name
    return not own and bool(others or located)


def _not_known(record: Record, name: Any) -> str:
    names = list(record.index_names)
    own = f"the indices {names}" if names else "no indices"
    return f"`given` names {name!r}, but the model has the variable {record.name!r} and {own}"
