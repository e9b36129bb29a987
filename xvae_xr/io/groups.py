"""The means by which the schema says what a group of the file holds."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from xvae_xr.io.netcdf import Tree


class Layout(NamedTuple):
    """The way from an object to what the file stores of it, and the way back."""

    pack: Callable[[Any], Any]
    unpack: Callable[..., Any]
    holds: type | None = None  # the class of a group's object


_PLAIN = Layout(lambda x: x, lambda x: x.item() if getattr(x, "shape", None) == () else x)
LIST = Layout(np.asarray, np.ndarray.tolist)
TUPLE = Layout(np.asarray, lambda values: tuple(values.tolist()))
TEXTS = Layout(partial(np.asarray, dtype=str), TUPLE.unpack)
ARRAYS = Layout(dict, dict)  # under any names


def group(
    holds: type,
    plain: str = "",
    optional: str = "",
    inline: str = "",
    sources: dict[str, str] | None = None,
    **parts: Layout,
) -> Layout:
    """Lay out an object as a group, in which each name is an attribute and an argument of it.

    To `unpack`, pass the group, and any arguments that the file does not hold.

    Args:
        holds: The object's class.
        plain: The names of its scalars and arrays.
        optional: The names that are left out when None. They are plain unless `parts` has them.
        inline: The part whose own names lie in this group, and not in one below it.
        sources: The code's name for each name in the file that it spells otherwise.
        **parts: The layout of each name that is not plain.
    """
    parts = dict.fromkeys(f"{plain} {optional}".split(), _PLAIN) | parts
    attributes = {name: name for name in parts} | (sources or {})
    required = parts.keys() - optional.split()

    def pack(value: Any) -> Tree:
        stored = {
            name: part.pack(item)
            for name, part in parts.items()
            if (item := getattr(value, attributes[name])) is not None or name in required
        }
        return stored.pop(inline, {}) | stored

    def unpack(stored: Tree, **arguments: Any) -> Any:
        stored = stored | {inline: stored}
        for name, part in parts.items():
            present = name in stored or name in required
            arguments[attributes[name]] = part.unpack(stored[name]) if present else None
        return holds(**arguments)

    return Layout(pack, unpack, holds)


def one_of(forms: dict[str, Layout]) -> Layout:
    """Lay out an object of any of several classes as a group, with the `name` of its form."""

    def pack(value: Any) -> Tree:
        for name, form in forms.items():
            if form.holds is type(value):
                return form.pack(value) | {"name": name}
        raise TypeError(f"a {type(value).__name__} cannot be saved until io/schema.py names it")

    return Layout(pack, lambda stored: forms[str(stored["name"])].unpack(stored))
