"""A large array over sites, of which only those that are asked for are read or worked out."""

from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from numpy.typing import DTypeLike

from xvae_xr._util.types import Array


def deferred(
    shape: tuple[int, ...], dtype: DTypeLike, axis: int, read: Callable[[Array | None], Array]
) -> Array:
    """Stand in for the array that `read` gives, at some places along `axis` or at all of them."""
    return cast(Array, _Deferred(shape, np.dtype(dtype), axis, read))


class _Deferred(NDArrayOperatorsMixin):
    """An index along its axis reads those places alone. Any other use reads the whole."""

    def __init__(
        self, shape: tuple[int, ...], dtype: np.dtype[Any], axis: int,
        read: Callable[[Array | None], Array],
    ) -> None:  # fmt: skip
        self.shape = shape
        self.dtype = dtype
        self._axis = axis
        self._read = read
        self.ndim = len(shape)
        self.size = int(np.prod(shape))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Array:
        parts = list(key) if isinstance(key, tuple) else [key]
        rest = [slice(None)] * (self.ndim - sum(x is not ... for x in parts))
        parts = rest + parts[1:] if parts[0] is ... else parts + rest
        own = parts[self._axis]
        others = parts[: self._axis] + parts[self._axis + 1 :]
        if not all(isinstance(x, slice) for x in others) or own is None or own is ...:
            return np.asarray(self._read(None)[key])
        sites = np.arange(self.shape[self._axis])[own]
        parts[self._axis] = np.arange(sites.size).reshape(sites.shape)
        if sites.ndim == 1:
            parts[self._axis] = slice(None)
        return np.asarray(self._read(sites.ravel())[*parts])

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
    if isinstance(value, list | tuple):
        return type(value)(map(_whole, value))
    return np.asarray(value) if isinstance(value, _Deferred) else value
