"""The lower tail, which is analysed as the upper tail of the negated field."""

import re
from typing import Any

import numpy as np
import xarray as xr

from xvae_xr.domain import Field
from xvae_xr.domain.labels import Labelled
from xvae_xr.margins.bounds.support import sign_of

# The variables of a result that change their sign with the data, and the words that change too.
_SIGNED = ("location", "location_coefficient", "trend", "estimate", "lower", "upper")
_WORDS: dict[str, Any] = {
    r"^block maximum": "block minimum",
    r"that the area reaches$": "that the area falls to",
    r"^(lower|upper) end": lambda match: "upper end" if match[1] == "lower" else "lower end",
}


def oriented(field: Field, tail: str) -> Field:
    """Return the field as it is for the "upper" `tail`, and negated for the "lower" one."""
    return field if sign_of(tail) > 0 else field.mapped(np.negative)


def signed(result: Labelled, tail: str) -> Labelled:
    """Restore the data's sign in the result of an `oriented` field, and reword it for the tail."""
    if tail == "upper":
        return result
    if isinstance(result, xr.DataArray):
        return _negated(result)
    negated = result.assign({name: _negated(result[name]) for name in _SIGNED if name in result})
    if "lower" in negated:
        negated = negated.assign(lower=negated.upper, upper=negated.lower)
    return negated.assign_attrs(tail=tail)


def _negated(data: xr.DataArray) -> xr.DataArray:
    """Negate an array, and make its attributes speak of minima instead of maxima."""
    attrs = dict(data.attrs)
    if "cell_methods" in attrs:
        attrs["cell_methods"] = re.sub("maximum$", "minimum", attrs["cell_methods"])
    for old, new in _WORDS.items():
        attrs["long_name"] = re.sub(old, new, attrs["long_name"])
    return data.copy(deep=False, data=-data.data).assign_attrs(attrs)
