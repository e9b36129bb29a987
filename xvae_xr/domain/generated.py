"""Dask arrays whose values this package draws itself."""

import threading
import uuid
import weakref
from collections.abc import Callable, Sequence
from functools import cache
from itertools import accumulate, pairwise, product
from typing import Any, NamedTuple

import dask.array as da
import numpy as np
from dask.task_spec import DataNode, Task, TaskRef

from xvae_xr._util import Array
from xvae_xr.domain.chunks import check_dask

GENERATED = "xvae-generated"  # starts the name of each such array


class SiteDraws(NamedTuple):
    """The flat indices of the cells that hold data, and a function that draws (..., site) there."""

    cells: Array
    draw: Callable[[], da.Array]


class Source:
    """An object that a patch's tasks share. It is built on first use, and sent once to a worker."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self._make = cache(make)
        self._lock = threading.Lock()
        self.site_draws: SiteDraws | None = None

    @classmethod
    def of(cls, value: Any) -> "Source":
        """Wrap an object that is already built."""
        return cls(lambda: value)

    @property
    def value(self) -> Any:
        """Return the shared object, and build it if this is its first use."""
        with self._lock:
            return self._make()

    def __reduce__(self) -> tuple[Any, ...]:
        return Source.of, (self.value,)


_first_sources: "weakref.WeakValueDictionary[str, Source]" = weakref.WeakValueDictionary()


def site_draws_of(array: da.Array) -> SiteDraws | None:
    """Return the `SiteDraws` of an unaltered generated array, so a reduction can skip land."""
    source = _first_sources.get(array.name)
    return None if source is None else source.site_draws


def generated(
    fill: Callable[..., Array],
    sources: Sequence[Source | None],
    leading: tuple[tuple[int, ...], ...],
    space: tuple[tuple[int, ...], ...],
    name: str,
    advance: Callable[..., Any] | None = None,
) -> da.Array:
    """Build a lazy float32 array in these `leading` and `space` chunks, from a source per patch.

    A chunk is `fill(source, *ranges)`, with a range along each leading axis and its cells flat, or
    NaN where there is no source. With `advance`, it is `fill(source, state, rows, steps)`, and goes
    on from the chunk before it along the second axis: `advance(source, state, rows, steps)` gives
    the state after some steps, from None at first. The two are apart since dask runs a chain to its
    end before it reduces anything, and states are small.
    """
    check_dask()
    token = uuid.uuid4().hex
    name = f"{GENERATED}-{name}-{token}"
    layer: dict[Any, Any] = {}
    axes = [[range(*ends) for ends in pairwise(accumulate(x, initial=0))] for x in leading]
    patches = zip(np.ndindex(*map(len, space)), product(*space), sources, strict=True)
    for patch, sides, source in patches:
        shared: Any = (f"xvae-model-{token}", 0, *patch)
        model = Task(None, getattr, TaskRef(shared), "value")
        state: list[TaskRef] = []
        if source is not None:
            layer[shared] = DataNode(shared, source)
            _first_sources.setdefault(name, source)
        for index, ranges in zip(np.ndindex(*map(len, axes)), product(*axes), strict=True):
            key = (name, *index, *patch)
            shape = (*map(len, ranges), *sides)
            if source is None:
                layer[key] = Task(key, np.full, shape, np.nan, np.float32)
                continue
            if advance is not None:
                start: Any = (f"state-{token}", *index, *patch)
                before = state[0] if index[1] else None
                steps = axes[1][index[1] - 1] if index[1] else range(0)
                layer[start] = Task(start, advance, model, before, ranges[0], steps)
                state = [TaskRef(start)]
            layer[key] = Task(key, np.reshape, Task(None, fill, model, *state, *ranges), shape)
    return da.Array(layer, name, leading + space, np.float32)
