"""Reading which variables are to be fitted together, and each one's options."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr.domain import Field
from xvae_xr.domain.arguments import Data
from xvae_xr.domain.space.patches import WIDE
from xvae_xr.kinds.base import Preparation
from xvae_xr.kinds.choice import choose_kind
from xvae_xr.margins.bounds.choice import checked_bounds, sign_of

_OWN = {
    "tail": "upper",
    "bounds": "auto",
    "response": "auto",
}  # options that may differ, and defaults


def planned(source: Data, variable: Any, wanted: Preparation) -> list[tuple[Field, Preparation]]:
    """Give each variable's field and options, checked before any of them is read."""
    names = list(variable) if isinstance(variable, list | tuple) else [variable]
    if not names or len(set(names)) < len(names):
        raise ValueError(f"`variable` must name each variable once; got {variable!r}")
    fields = [Field.of(source, name) for name in names]
    names = [x.data.name for x in fields]
    plans = []
    for what in _OWN:
        if isinstance(own := getattr(wanted, what), Mapping) and not set(own) <= set(names):
            raise ValueError(f"`{what}` names {list(own)}, but the variables are {names}")
    for field in fields:
        options = {what: getattr(wanted, what) for what in _OWN}
        options = {
            what: x.get(field.data.name, _OWN[what]) if isinstance(x, Mapping) else x
            for what, x in options.items()
        }
        sign_of(options["tail"]), checked_bounds(options["bounds"])
        plans.append((field, replace(wanted, **options)))
    if len(fields) > 1:
        _check_together(fields, wanted)
    return plans


@contextmanager
def naming(field: Field, *, several: bool) -> Iterator[None]:
    """Say which of several variables an error is about."""
    try:
        yield
    except ValueError as error:
        if not several:
            raise
        raise ValueError(f"in {field.data.name!r}: {error}") from error


def _check_together(fields: list[Field], wanted: Preparation) -> None:
    first = fields[0]
    names = [x.data.name for x in fields]
    for field in fields[1:]:
        same = field.time == first.time and field.grid.dims == first.grid.dims
        if not (same and np.array_equal(field.grid.xy, first.grid.xy, equal_nan=True)):
            raise ValueError(
                f"{field.data.name!r} runs along {field.data.dims}, and {first.data.name!r} along "
                f"{first.data.dims}. Variables must share their dates and sites, in the same order "
                "of dimensions; interpolate or transpose one of them."
            )
    if not choose_kind(first, wanted.kind).has_margins:
        raise ValueError(f"kind={wanted.kind!r} takes one variable; for several, use kind='maxima'")
    other = wanted.reference
    if other is not None and not (isinstance(other, xr.Dataset) and set(names) <= set(other)):
        raise ValueError(f"`reference` must be a Dataset with all of {names}")
    if len(fields) * first.grid.size > WIDE:
        raise ValueError(
            f"{len(fields)} variables × {first.grid.size:,} cells are past the size limit of "
            f"{WIDE:,} for a joint model. Select a region, or coarsen it."
        )
