"""Several NetCDF files as one Dataset, in which each step comes once whatever the files' order."""

from collections import defaultdict
from collections.abc import Hashable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xvae_xr._util import Array, warn
from xvae_xr.domain import units
from xvae_xr.domain.axes import is_bounds, position_names
from xvae_xr.io.archive.conforming import Parts, conformed

_SAME_PLACE = 0.01  # degrees, or about a kilometre, for positions that are no axis
_ROUNDING = 2e-7  # of a value: a little over the spacing of float32


def joined_files(parts: Parts, ranks: dict[Path, int]) -> xr.Dataset:
    """Join files that hold different steps, variables or parts of a grid.

    Where files overlap, those of the lowest of the `ranks` count, and they must agree.
    """
    parts, time = conformed(parts, ranks)
    tiles: dict[Any, Parts] = defaultdict(dict)
    for path, part in parts.items():
        axes = frozenset((dim, *x.fillna(0)) for dim, x in part.indexes.items() if dim != time)
        tiles[axes][path] = part
    return _side_by_side({next(iter(x)): _along_time(x, time, ranks) for x in tiles.values()}, time)


def _along_time(parts: Parts, time: str, ranks: dict[Path, int]) -> xr.Dataset:
    """Join files that share their axes. A field that some of them lack is missing there."""
    pieces: dict[Hashable, dict[Path, xr.Variable]] = defaultdict(dict)
    for path, part in parts.items():
        for name, variable in part.variables.items():
            pieces[name][path] = variable
    first = next(iter(parts.values()))
    coords = {name for part in parts.values() for name in part.coords}
    places = {*coords, *position_names(first.variables)}
    steps = {path: x.values for path, x in pieces.pop(time, {}).items()}
    whole = xr.Dataset(attrs=first.attrs)
    if steps:
        whole[time] = time, np.unique(np.concatenate([*steps.values()])), first[time].attrs
    lacking = {}
    covered = False  # whether some field has every step
    for name, variables in pieces.items():
        holder = parts[next(iter(variables))]
        floats = holder[name].dtype.kind == "f"
        telling = (floats or holder[name].ndim > 0) and not is_bounds(holder, name)
        if fixed := [x for x in variables.values() if time not in x.dims]:
            if telling and (name in places or variables.keys() - steps.keys()):
                _check_same(name, variables, _SAME_PLACE * (name in places))
            whole[name] = fixed[0]
            continue
        is_field = telling and floats and name not in coords
        joined = _once_each(name, variables, time, steps, ranks, compared=is_field)
        absent = np.setdiff1d(whole[time], joined[time])
        covered |= is_field and not len(absent)
        if is_field and len(absent):
            lacking[name] = next(path for path, labels in steps.items() if absent[0] in labels)
        if is_field or not len(absent):
            whole[name] = joined.reindex({time: whole[time]}).variable
    for name, path in lacking.items():
        cause = (
            f"{path} holds the variables {sorted(map(str, parts[path]))}, without the {name!r} of "
            f"{next(iter(pieces[name])).name}"
        )
        if not covered:
            raise ValueError(f"{cause}. Rename them, or leave the file out.")
        warn(f"{cause}, which counts as missing at those steps")
    return whole.set_coords(coords.intersection(whole))


def _check_same(name: Hashable, variables: dict[Path, xr.Variable], within: float) -> None:
    """Refuse files that differ in a variable which has no steps to tell them apart."""
    (first_path, first), *others = variables.items()
    first = first.compute()
    for path, x in others:
        x = x.compute()
        rounded = x.dtype.kind == "f" and x.sizes == first.sizes
        if not (x.equals(first) or (rounded and abs(x - first).max() <= within)):
            raise ValueError(
                f"{path} has other values of {name!r} than {first_path.name}. Leave one out, or "
                "join them along a dimension in one file."
            )


def _once_each(
    name: Hashable,
    variables: dict[Path, xr.Variable],
    time: str,
    steps: dict[Path, Array],
    ranks: dict[Path, int],
    *,
    compared: bool,
) -> xr.DataArray:
    """Join one variable with each step once. If `compared`, repeats are read and must agree."""
    first_path, first = next(iter(variables.items()))
    for path, x in variables.items():
        if {**x.sizes, time: 0} != {**first.sizes, time: 0}:
            raise ValueError(
                f"{path} has {name!r} as {dict(x.sizes)}, and {first_path.name} as "
                f"{dict(first.sizes)}. Regrid it first."
            )
    joined = xr.Variable.concat([x.transpose(*first.dims) for x in variables.values()], time)
    rows = pd.DataFrame(
        [(step, path, ranks[path], 0) for path in variables for step in steps[path]],
        columns=["step", "path", "rank", "gaps"],
    ).reset_index(names="row")
    space = [dim for dim in joined.dims if dim != time]
    repeated = rows.index[rows.step.duplicated(keep=False) & compared]
    if len(repeated):  # a file may be padded with empty steps, which give way to any others
        rows.loc[repeated, "gaps"] = -joined.isel({time: repeated}).count(space).values
    rows = rows.assign(empty=rows.gaps == 0).sort_values(["step", "empty", "rank", "gaps", "row"])
    gives_way = rows.step.duplicated()
    kept = rows[~gives_way]
    pairs = rows[gives_way & (rows.gaps < 0)].merge(kept, on="step", suffixes=("", "_kept"))
    equals = pairs[pairs["rank"] == pairs.rank_kept]
    if len(equals):
        again, leading = (joined.isel({time: equals[x].values}) for x in ("row", "row_kept"))
        scales = {abs(x.encoding.get("scale_factor", 0)) for x in variables.values()}
        packing = sum(sorted(scales)[-2:]) / 2  # each of two packings rounds by half of its scale
        # A temperature may have been rounded in kelvin.
        offset = units.ZERO_CELSIUS * units.involves_temperature(first.attrs.get("units"))
        size = abs(leading) + offset
        agree = (abs(again - leading) <= packing + _ROUNDING * size) | again.isnull()
        for pair in equals[~agree.all(space).values][:1].itertuples():
            raise ValueError(
                f"{pair.path_kept} and {pair.path} overlap, with other values of {name!r} at "
                f"{pair.step}. Leave one out, or put 'preliminary' in the name of the one that "
                "is to give way."
            )
    for chosen, fate in (
        (equals, "with the same values, which count once"),
        (pairs.drop(equals.index), "as a preliminary file, which is left out there"),
    ):
        for pair in chosen[:1].itertuples():
            warn(
                f"{pair.path.name} overlaps {pair.path_kept.name} {fate} ({len(chosen):,} such "
                f"steps in {chosen.path.nunique():,} files)"
            )
    if not np.array_equal(kept.row, range(len(rows))):
        joined = joined.isel({time: kept.row.values})
    return xr.DataArray(joined, {time: kept.step.values})


def _side_by_side(tiles: Parts, time: str) -> xr.Dataset:
    """Join the parts of a grid, or of an ensemble, which must fill it exactly once."""
    (first_path, first), *others = tiles.items()
    if not others:
        return first
    try:
        whole = xr.combine_by_coords(
            list(tiles.values()),
            join="exact",
            data_vars="minimal",
            coords="minimal",
            compat="override",
            combine_attrs="override",
        )
        name = max(whole, key=lambda x: whole[x].size)
        if whole[name].size != sum(x[name].size for x in tiles.values() if name in x):
            raise ValueError("they overlap")
    except ValueError as error:
        path, other = others[0]
        dim = next(
            x
            for x in {**first.indexes, **other.indexes}
            if x != time and not np.array_equal(first.indexes.get(x, ()), other.indexes.get(x, ()))
        )
        raise ValueError(
            f"{path} has other values of {dim!r} than {first_path.name}, and the files do not "
            "fill one grid at the same steps. Regrid it first."
        ) from error
    assert isinstance(whole, xr.Dataset)
    return whole
