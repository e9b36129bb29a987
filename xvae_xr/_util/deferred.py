"""A large array over sites, of which only the sites that are indexed are read or computed.

xarray's lazy indexing takes 7 ms and 16 MB to read a patch of 16,384 sites, where this takes 2 ms
and 8 MB (`python -m benchmarks.plumbing lazy_indexing`). It also returns Variables, where the code
that fits and draws expects NumPy's arrays.
"""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from xvae_xr._util.types import Array

_Reader = Callable[[Array | None], Array]


def deferred(shape: tuple[int, ...], dtype: DTypeLike, axis: int, read: _Reader) -> Array:
    """Return a stand-in for a NumPy array, whose values come from `read` when they are needed.

    `read(sites)` gives the array at these indices along `axis`, and `read(None)` gives all of it.
    """
    return cast(Array, _Deferred(shape, dtype, axis, read))


class _Deferred(NDArrayOperatorsMixin):
    """An array that reads only the sites by which it is indexed. Any other use reads all of it."""

    def __init__(self, shape: tuple[int, ...], dtype: DTypeLike, axis: int, read: _Reader) -> None:
        self.shape = shape
        self.dtype = np.dtype(dtype)
        self._axis = axis
        self._read = read
        self.ndim = len(shape)
        self.size = math.prod(shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Array:
        parts = list(np.index_exp[key])
        rest = [slice(None)] * (self.ndim - sum(x is not ... for x in parts))
        parts = rest + parts[1:] if parts[0] is ... else parts + rest
        site_key = parts[self._axis]
        others = parts[: self._axis] + parts[self._axis + 1 :]
        if not all(isinstance(x, slice) for x in others) or site_key is None or site_key is ...:
            return self._read(None)[key]
        sites = np.arange(self.shape[self._axis])[site_key]
        parts[self._axis] = (
            slice(None) if sites.ndim == 1 else np.arange(sites.size).reshape(sites.shape)
        )
        return self._read(sites.ravel())[*parts]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Array:
        return np.array(self._read(None), dtype, copy=copy or None)

    def __array_ufunc__(self, function: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(function, method)(*map(_whole, inputs), **options)

    def __array_function__(
        self, function: Any, types: Any, inputs: tuple[Any, ...], options: dict[str, Any]
    ) -> Any:
        return function(*_whole(inputs), **{name: _whole(x) for name, x in options.items()})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(self._read(None), name)

    def __reduce__(self) -> tuple[Any, ...]:
        return np.asarray, (self._read(None),)


def _whole(value: Any) -> Any:
    """Replace each deferred array in a nested list or tuple by all of its values."""
    if isinstance(value, list | tuple):
        return type(value)(map(_whole, value))
    return np.asarray(value) if isinstance(value, _Deferred) else value
