"""The kinds by name."""

import math

from xvae_xr._util import checks
from xvae_xr.domain import Field
from xvae_xr.kinds.base import Kind
from xvae_xr.kinds.days import Days
from xvae_xr.kinds.series import Series

_KINDS = (
    Series("series", "whole months", least=36, ample=120, seasonal=True),
    Days("daily", "months", least=36, ample=120, seasonal=True),
    Kind("maxima", "maxima or replicates"),
    Kind("uniform", has_margins=False, allowed=(0, 1, "between 0 and 1")),
    Kind("model", has_margins=False, own_scale=True, allowed=(math.ulp(0), math.inf, "positive")),
)
KINDS = {kind.name: kind for kind in _KINDS}


def choose_kind(field: Field, name: str) -> Kind:
    """Return the kind of this name. "auto" is a series if monthly or finer, and else maxima."""
    checks.one_of("kind", name, ("auto", *KINDS))
    if name == "auto":
        name = "series" if field.timeline.subannual and not field.timeline.pooled else "maxima"
    return KINDS[name]
