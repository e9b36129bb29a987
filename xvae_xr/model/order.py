"""Which variables must not cross, as a day's minimum stays below its maximum."""

import itertools
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from xvae_xr._util import Array
from xvae_xr.dependence.stage import aligned
from xvae_xr.margins.record import Record

_AGREEING = 0.995  # of the values, which leaves room for the errors that station records have
# The words for a minimum, a mean and a maximum, with ECA&D's TN, TG and TX.
_STATISTICS = (
    r"minimum|min|mn|(?<=^t)n$",
    r"mean|average|avg|(?<=^t)g$",
    r"maximum|max|mx|(?<=^t)x$",
)


def named_below(low: Sequence[str], high: Sequence[str]) -> bool:
    """Tell whether two variables' names, or their titles, are of one quantity and in this order."""
    pairs = (map(_quantity_and_statistic, texts) for texts in zip(low, high, strict=True))
    return any(first[0] == second[0] and first[1] < second[1] for first, second in pairs)


def _quantity_and_statistic(name: str) -> tuple[str, int]:
    """Split a name such as "tasmin" into its quantity and 0, 1 or 2 for min, mean or max."""
    letters = re.sub(r"[\W_]|daily|monthly", "", name.lower())
    for statistic, words in enumerate(_STATISTICS):
        quantity, count = re.subn(words, "", letters, count=1)
        if count:
            return quantity, statistic
    return letters, 1


def stated_pairs(order: Any, names: list[Any]) -> list[tuple[int, int]] | None:
    """Number the (low, high) pairs that a user's `order` lists. None leaves them to the names."""
    if isinstance(order, str) and order == "auto":
        return None
    pairs = [] if order is None else order
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(x, list | tuple) and len(x) == 2 and x[0] != x[1] and all(y in names for y in x)
        for x in pairs
    ):
        raise ValueError(
            f"`order` must be 'auto', None, or a list of (low, high) pairs among the variables "
            f"{names}; got {order!r}"
        )
    return [(names.index(low), names.index(high)) for low, high in pairs]


def ordered_pairs(records: list[Record], stated: list[tuple[int, int]] | None) -> Array:
    """Return the (pair, 2) numbers of the variables that are `stated`, or named, to be in order.

    A pair that the record contradicts is refused if it was stated, and else left out.
    """

    def objection(low: int, high: int) -> str:
        if records[low].units != records[high].units:
            return f"they are in {records[low].units!r} and {records[high].units!r}"
        pair = records[low], records[high]
        grids = [
            x.sites.label(x.support.outward(x.observations.raw.copy()), x.timeline.labels)
            for x in pair
        ]
        lower, higher = aligned(
            [x.timeline.keys for x in pair], [x.values.reshape(len(x), -1) for x in grids]
        )
        above = np.sum(lower > higher) / max(np.isfinite(lower + higher).sum(), 1)
        return f"it is above it in {above:.1%} of the record" if above > 1 - _AGREEING else ""

    for low, high in stated or ():
        if reason := objection(low, high):
            raise ValueError(
                f"`order` keeps {records[low].name!r} below {records[high].name!r}, but {reason}"
            )
    if stated is None:
        labels = [(str(x.name), x.title) for x in records]
        stated = [
            (low, high)
            for low, high in itertools.permutations(range(len(records)), 2)
            if named_below(labels[low], labels[high]) and not objection(low, high)
        ]
    return np.array(stated, int).reshape(-1, 2)
