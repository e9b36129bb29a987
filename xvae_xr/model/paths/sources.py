"""Telling apart what a user has passed as `after` and `given`: fields of variables, and indices."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from xvae_xr._util import warn
from xvae_xr.domain import Field
from xvae_xr.domain.axes import find_member, find_time, is_bounds
from xvae_xr.domain.time.covariates import TIME
from xvae_xr.domain.time.leads import as_given
from xvae_xr.margins.record import Record
from xvae_xr.model.stages import Model


def observed_fields(model: Model, after: Any) -> dict[int, Field]:
    """Return the field of each variable in `after`, by the variable's number."""
    names = [x.name for x in model.records]
    if after is None:
        return {}
    if len(names) > 1 and not (isinstance(after, xr.Dataset) and set(names) <= set(after)):
        raise ValueError(
            f"`after` must be a Dataset with all of {names}. Pass fewer of them as `given`."
        )
    return {number: record.field(after) for number, record in enumerate(model.records)}


def fields_and_indices(model: Model, given: Any) -> tuple[dict[int, Field], dict[str, Any]]:
    """Split `given` into fields, by the numbers of their variables, and indices by name.

    They are told apart by name, and by shape where they share a name or have none.
    """
    if given is None:
        return {}, {}
    if isinstance(given, Mapping) and not isinstance(given, xr.Dataset):
        given = {name: as_given(x) for name, x in given.items()}
    given = as_given(given)
    record = model.record
    variables = [x.name for x in model.records]
    names = list(model.margins[0].index_names)
    if isinstance(given, xr.DataArray | pd.Series):
        name = given.name
        if len(variables) == 1 and (_is_field(record, names, given) or not names):
            name = record.name
        elif len(variables) == 1 and name is None:
            name = names[0] if len(names) == 1 and len(record.sites) > 1 else record.name
        given = {name: given}
    if not isinstance(given, Mapping | pd.DataFrame):
        raise TypeError(
            f"`given` must be a field, or a mapping from {record.name!r} and the model's indices "
            f"to their values; got {type(given).__name__}"
        )
    indices = {
        name: given[name]
        for name in names
        if name in given and not (name in variables and _is_field(record, names, given[name]))
    }
    present = [k for k, name in enumerate(variables) if name in given and name not in indices]
    unknown = [name for name in given if name not in (*variables, *indices)]

    def not_known(name: Any) -> str:
        held = f"variable {record.name!r}" if len(variables) == 1 else f"variables {variables}"
        besides = f"the indices {names}" if names else "no indices"
        return f"`given` names {name!r}, but the model has the {held} and {besides}"

    if isinstance(given, xr.Dataset) and (indices or present):  # a file's others may be no mistake
        if dated := [x for x in unknown if find_time(given[x]) and not is_bounds(given, x)]:
            warn(f"{not_known(dated[0])}, so it is left out")
        return {k: _field(model.records[k], given) for k in present}, indices
    if isinstance(given, xr.Dataset) and len(variables) == 1:
        return {0: _field(record, given)}, {}
    if unknown:
        remedy = "Name it as one of those" if names else "Fit indices with `indices=`"
        raise ValueError(
            f"{not_known(unknown[0])}. {remedy}; a scenario for the trend goes in `covariates`."
        )
    return {k: _field(model.records[k], given[variables[k]]) for k in present}, indices


def _field(record: Record, given: Any) -> Field:
    """Take a DataArray, a Dataset or a pandas Series as the field of the record's variable."""
    if isinstance(given, pd.Series):
        given = given.rename_axis(TIME).to_xarray()
    if not isinstance(given, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"`given` needs {record.name!r} as a DataArray with its dates and sites; got "
            f"{type(given).__name__}"
        )
    return record.field(given, anywhere=True)


def _is_field(record: Record, index_names: list[str], given: Any) -> bool:
    """Tell whether `given` is an array with places that is not named as an index alone."""
    if not isinstance(given, xr.DataArray) or given.name in {*index_names} - {record.name}:
        return False
    grid = record.sites.grid
    spatial = {*given.dims} - {find_time(given), find_member(given)}
    return bool(spatial or {*given.coords} & {*grid.xy_names, *grid.dims})
