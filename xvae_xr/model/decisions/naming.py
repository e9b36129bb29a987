"""The name and the units of a user's statistic.

xarray passes attributes through arithmetic, so a loss that is worked out from temperatures still
says that it is one. Labels that were merely handed down are kept only where they still hold.
"""

import re
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr.domain.labels import Label

_TRIED = 4  # members on which the statistic is tried again


def with_own_labels(
    result: xr.DataArray, statistic: Callable[[Any], Any], paths: Any, issued: Collection[Label]
) -> xr.DataArray:
    """Give the `result` of a `statistic` of `paths` a long name and units that are true of it.

    `issued` are the labels that this package gave to other results while the statistic ran.
    """
    fields = list(paths.values()) if isinstance(paths, xr.Dataset) else [paths]
    drawn = [Label.of(x) for x in fields]
    label = Label.of(result)
    names, titles, units = map(set, zip(*drawn, *issued, strict=True))
    renamed = result.name is not None and result.name not in names
    titled = bool(label.long_name) and label.long_name not in titles
    holds = titled or label.units not in units
    if not holds and label.long_name in {x.long_name for x in drawn}:
        holds = _moves_with(statistic, paths, result, in_proportion=not renamed)
    elif not holds:
        holds = result.dtype.kind == "f" and not renamed  # the others are counts
    name = str(result.name) if renamed else getattr(statistic, "__name__", "")
    name = re.sub("_+", " ", name).strip() if renamed or name.isidentifier() else "the statistic"
    kept = titled or (label.long_name and holds and not renamed and label.units in units)
    attrs = {x: result.attrs[x] for x in ("units", "units_metadata") if holds and x in result.attrs}
    result = result.copy(deep=False)
    result.attrs = {"long_name": label.long_name if kept else name, "units": "1"} | attrs
    return result


def _moves_with(
    statistic: Callable[[Any], Any], paths: Any, result: xr.DataArray, *, in_proportion: bool
) -> bool:
    """Tell whether a statistic follows a shift of the paths, like a mean, or their scale."""
    some = paths.isel(member=slice(_TRIED)).compute()
    with xr.set_options(keep_attrs=True):
        shift = some.astype(float).std()
        shift = float(shift if isinstance(shift, xr.DataArray) else shift.to_dataarray().max()) / 4
        try:
            before, shifted, scaled = (
                np.asarray(statistic(x), float) for x in (some, some + shift, 1.25 * some)
            )
        except (ValueError, IndexError, KeyError):  # it was written for the whole ensemble
            return result.dtype.kind == "f"
    known = np.isfinite(before)
    follows = np.allclose((shifted - before)[known], shift, rtol=0.02, atol=0)
    scales = before[known].any() and np.allclose(scaled[known], 1.25 * before[known], 1e-4, 0)
    return result.dtype.kind == "f" and bool(follows or (scales and in_proportion))
