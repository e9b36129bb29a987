"""The lower tail, as the upper one of the field negated, and events of several variables."""

import functools
import operator
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr.domain import Field
from xvae_xr.domain.labels import Labelled
from xvae_xr.margins.bounds.choice import sign_of
from xvae_xr.risk.thresholds import as_threshold, in_words

_ODD = ("location", "location_coefficient", "trend", "estimate", "lower", "upper")  # signed
_WORDS: dict[str, Any] = {
    r"^block maximum": "block minimum",
    r"that the area reaches$": "that the area falls to",
    r"^(lower|upper) end": lambda found: "upper end" if found[1] == "lower" else "lower end",
}


def oriented(field: Field, tail: str) -> Field:
    """Give the field whose upper tail is this `tail` of the one given."""
    return field if sign_of(tail) > 0 else field.mapped(np.negative)


def signed(result: Labelled, tail: str) -> Labelled:
    """Give a result of an `oriented` field the data's sign, and the words for its tail."""
    if tail == "upper":
        return result
    if isinstance(result, xr.DataArray):
        return _negated(result)
    found = result.assign({name: _negated(result[name]) for name in _ODD if name in result})
    if "lower" in found:
        found = found.assign(lower=found.upper, upper=found.lower)
    return found.assign_attrs(tail=tail)


def joint_event(source: Any, thresholds: Mapping[str, Any], tail: Any) -> tuple[Field, str]:
    """Give a field that is 1 where every variable passes its threshold, and that event in words."""
    if not isinstance(source, xr.Dataset) or not thresholds:
        raise ValueError("a threshold for each variable, by name, needs a Dataset that holds them")
    tails = tail if isinstance(tail, Mapping) else dict.fromkeys(thresholds, tail)
    if not set(tails) <= set(thresholds):
        raise ValueError(f"`tail` names {list(tails)}, but `threshold` names {list(thresholds)}")
    marks = []
    words = []
    for name, threshold in thresholds.items():
        field = Field.of(source, name).screened().with_names_aside()
        own = tails.get(name, "upper")
        data = field.data
        limit = as_threshold(field, threshold, f"`threshold` of {name!r}")
        if "threshold" in limit.dims:
            raise ValueError(
                f"`threshold` of {name!r} must be one number or a map; got {threshold!r}"
            )
        passed = data > limit if sign_of(own) > 0 else data < limit
        marks.append(passed.astype(np.float32).where(data.notnull() & limit.notnull()))
        words.append(f"{name} {in_words(field, limit, own)}")
    event = functools.reduce(operator.mul, marks).rename("event")
    event.attrs = {k: x for k, x in data.attrs.items() if k in ("history", "grid_mapping")}
    return replace(field, data=event), "with " + " and ".join(words)


def _negated(data: xr.DataArray) -> xr.DataArray:
    attrs = dict(data.attrs)
    if "cell_methods" in attrs:
        attrs["cell_methods"] = re.sub("maximum$", "minimum", attrs["cell_methods"])
    for old, new in _WORDS.items():
        attrs["long_name"] = re.sub(old, new, attrs["long_name"])
    return data.copy(deep=False, data=-data.data).assign_attrs(attrs)
