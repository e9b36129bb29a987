"""Errors that name the argument, the rule and the value, and warnings at the user's own line."""

import contextlib
import inspect
import math
import numbers
import secrets
import sys
import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from xvae_xr._util.types import Array

_PACKAGE = str(Path(__file__).parents[1])
_LONGEST_LIST = 10_000  # each entry makes a result of its own, and more would fill the memory


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning at the user's calling line, or from a cluster's worker to its client."""
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # raised anywhere but in a worker's task
            distributed.get_worker()
            distributed.warn(message, category)
            return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)


def one_of(name: str, value: Any, choices: Collection[str | None]) -> None:
    """Raise a ValueError unless the value is one of the choices."""
    if not (value is None or isinstance(value, str)) or value not in choices:
        raise ValueError(f"`{name}` must be one of {', '.join(map(repr, choices))}; got {value!r}")


def whole(name: str, value: Any, least: int, most: int | None = None) -> int:
    """Return the value as an int, or raise unless it is a whole number from `least` to `most`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"`{name}` must be a whole number of at least {least}; got {value!r}")
    if most is not None and int(value) > most:
        raise ValueError(f"`{name}` is {value:,}, past its size limit of {most:,}")
    return int(value)


def size(limit: float, remedy: str, **counts: int) -> None:
    """Raise a ValueError that ends with `remedy` if the product of the `counts` exceeds `limit`."""
    if math.prod(map(int, counts.values())) > limit:
        sizes = " × ".join(f"{count:,} {name}" for name, count in counts.items())
        raise ValueError(f"{sizes} are past the size limit of {limit:.0e} values. {remedy}")


def short_list(what: str, values: Any) -> None:
    """Refuse a list of thresholds or levels that is too long to give each a result of its own."""
    if np.size(values) > _LONGEST_LIST:
        raise ValueError(
            f"{what} has {np.size(values):,} values, past the size limit of {_LONGEST_LIST:,}. "
            "Ask for fewer, and interpolate."
        )


def seed(value: Any) -> int:
    """Return the user's seed once it is checked, or a new random seed if it is None."""
    return secrets.randbits(31) if value is None else whole("seed", value, 0)


def between(
    name: str, value: Any, low: float = -np.inf, high: float = np.inf, *, closed: bool = False
) -> Array:
    """Return a number or a list of them as floats, or raise unless all lie from `low` to `high`.

    The values must be finite. They may equal an end only if `closed`.
    """
    try:
        values = np.asarray(value, dtype=float)
    except (TypeError, ValueError):
        values = np.array(np.nan)
    inside = (values >= low) & (values <= high) if closed else (values > low) & (values < high)
    if values.ndim > 1 or not values.size or not (inside & np.isfinite(values)).all():
        rule = f"between {low:g} and {high:g}"
        if np.isinf(high):
            rule = f"{'at least' if closed else 'above'} {low:g}"
        if np.isinf(low):
            rule = "a finite number"
        raise ValueError(f"`{name}` must be {rule}; got {value!r}")
    return values


def probability(name: str, value: Any) -> float:
    """Return the value as a float, or raise unless it is one number strictly between 0 and 1."""
    values = between(name, value, 0, 1)
    if values.ndim:
        raise ValueError(f"`{name}` must be a single number; got {value!r}")
    return float(values)


@contextmanager
def within(source: str) -> Iterator[None]:
    """Name the `source` of any ValueError, unless that name is empty."""
    try:
        yield
    except ValueError as error:
        if not source:
            raise
        raise ValueError(f"in {source}: {error}") from error
