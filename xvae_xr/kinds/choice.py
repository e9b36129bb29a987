"""The kinds by name."""

from typing import Any

from xvae_xr._util import checks
from xvae_xr.domain import Field
from xvae_xr.kinds.base import Kind
from xvae_xr.kinds.days import Days
from xvae_xr.kinds.max_id import MaxIdValues
from xvae_xr.kinds.maxima import Maxima
from xvae_xr.kinds.series import Series
from xvae_xr.kinds.uniform import Uniform

KINDS: dict[str, Any] = {kind.name: kind for kind in (Series, Days, Maxima, Uniform, MaxIdValues)}


def choose_kind(field: Field, name: str) -> type[Kind]:
    """The kind of this name; "auto" is a series if dated monthly or finer, and else maxima."""
    checks.one_of("kind", name, ("auto", *KINDS))
    return KINDS.get(name) or (
        Series if field.timeline.subannual and not field.timeline.pooled else Maxima
    )
