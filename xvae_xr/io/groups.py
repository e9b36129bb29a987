"""The means by which the schema says what a group of the file holds."""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from operator import attrgetter
from typing import Any, Protocol

import numpy as np
import xarray as xr

from xvae_xr.io import large
from xvae_xr.io.netcdf import Groups, plain, storable


class Layout(Protocol):
    """How one object lies in the group `path` and in those below it."""

    def pack(self, value: Any, path: str) -> Groups: ...
    def unpack(self, groups: Groups, path: str) -> Any: ...


@dataclass(frozen=True)
class Group:
    """The names in the file, by type. Each is an attribute, and an argument of `build`.

    Where the code has another name, `sources` gives it; a dot in it is an underscore to `build`.
    """

    build: Callable[..., Any]
    scalars: str = ""
    arrays: str = ""
    texts: str = ""  # tuples of text
    lists: str = ""  # lists of numbers
    groups: dict[str, Layout] = field(default_factory=dict)
    tabulated: str = ""  # those of the arrays that are stored by a table, if large and if it fits
    optional: str = ""  # those of the above that are left out when None
    sources: dict[str, str] = field(default_factory=dict)

    def pack(self, value: Any, path: str) -> Groups:
        """Return the group at `path` that holds `value`, and the groups below it."""
        groups: Groups = {}
        variables = {}
        for name in (*self._readers(), *self.groups):
            item = attrgetter(self.sources.get(name, name))(value)
            if item is None and name in self.optional.split():
                continue
            if name in self.groups:
                groups |= self.groups[name].pack(item, _below(path, name))
            else:
                variables[name] = np.asarray(item, str if name in self.texts.split() else None)
        for name in variables.keys() & self.tabulated.split():
            if large.is_large(variables[name].shape) and (both := large.tabulated(variables[name])):
                variables[name], variables[name + large.TABLE] = both
        return Arrays().pack(variables, path) | groups

    def unpack(self, groups: Groups, path: str) -> Any:
        """Rebuild the object that `pack` stored at `path`."""
        group = groups[path]
        readers = self._readers()
        arguments: dict[str, Any] = {}
        for name in (*readers, *self.groups):
            key = self.sources.get(name, name).replace(".", "_")
            if name in self.optional.split() and not (
                name in group or _below(path, name) in groups
            ):
                arguments[key] = None
            elif name in self.groups:
                arguments[key] = self.groups[name].unpack(groups, _below(path, name))
            else:
                arguments[key] = readers[name](group.variables[name].data)
        return self.build(**arguments)

    def _readers(self) -> dict[str, Callable[[Any], Any]]:
        return (
            dict.fromkeys(self.scalars.split(), np.ndarray.item)
            | dict.fromkeys(self.arrays.split(), lambda values: values)
            | dict.fromkeys(self.texts.split(), lambda values: tuple(values.tolist()))
            | dict.fromkeys(self.lists.split(), np.ndarray.tolist)
        )


@dataclass(frozen=True)
class Numbered:
    """A list of like objects, in the groups "0", "1" and so on."""

    layout: Layout

    def pack(self, value: Any, path: str) -> Groups:
        parts = [self.layout.pack(x, f"{path}.{k}") for k, x in enumerate(value)]
        return {path: xr.Dataset()} | {name: x for part in parts for name, x in part.items()}

    def unpack(self, groups: Groups, path: str) -> Any:
        names = itertools.takewhile(groups.__contains__, (f"{path}.{k}" for k in itertools.count()))
        return [self.layout.unpack(groups, name) for name in names]


@dataclass(frozen=True)
class OneOf:
    """An object of any of several classes, stored with the `name` of its form.

    The `usual` form, if there is one, is stored with no name.
    """

    forms: dict[str, Group]
    usual: str | None = None

    def pack(self, value: Any, path: str) -> Groups:
        """Return the groups that hold `value`, in the form of its class."""
        for name, form in self.forms.items():
            if form.build is type(value):
                groups = form.pack(value, path)
                return groups | {
                    path: groups[path].assign({} if name == self.usual else {"name": name})
                }
        raise TypeError(f"a {type(value).__name__} cannot be saved until io/schema.py names it")

    def unpack(self, groups: Groups, path: str) -> Any:
        """Rebuild the object that `pack` stored at `path`."""
        group = groups[path]
        name = group["name"].item() if "name" in group else str(self.usual)
        return self.forms[name].unpack(groups, path)


class Arrays:
    """Arrays under any names."""

    def pack(self, value: Any, path: str) -> Groups:
        return {path: plain(value)}

    def unpack(self, groups: Groups, path: str) -> Any:
        return {str(name): variable.data for name, variable in groups[path].items()}


class Coordinates:
    """A user's own coordinates, with their names, attributes and dates."""

    def pack(self, value: Any, path: str) -> Groups:
        return {path: storable(value.coords.to_dataset())}

    def unpack(self, groups: Groups, path: str) -> Any:
        return groups[path].set_coords(list(groups[path].data_vars)).drop_encoding()


def _below(path: str, name: str) -> str:
    return name if path == "contents" else f"{path}.{name}"
