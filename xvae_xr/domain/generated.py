"""Dask arrays whose values this package draws itself."""

import itertools
import math
import uuid
from collections.abc import Callable
from functools import partial
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.task_spec import DataNode, Task, TaskRef

from xvae_xr._util import Array

GENERATED = "xvae-generated"  # starts the name of each such array


class Placer:
    """Puts values at sites into their cells of a flat grid, and NaN into the others."""

    def __init__(self, cells: Array, size: int) -> None:
        self._cells, self._site = cells, np.full(size, -1)
        self._site[cells] = np.arange(len(cells))
        self._empty = np.flatnonzero(self._site < 0)

    def __call__(self, values: Array, target: Array) -> None:
        """From (..., site) into (..., cell)."""
        if len(self._empty) > 2 * len(self._cells):
            target.fill(np.nan)
            for index in np.ndindex(*values.shape[:-1]):
                target[index][self._cells] = values[index]
        else:
            target[...] = values.take(self._site, axis=-1, mode="wrap")
            target[..., self._empty] = np.nan


def generated(fill: Callable[..., Array], source: object, chunks: Any, name: str) -> da.Array:
    """A float32 array whose chunks are `fill(source, *ranges)`, with a range along each axis.

    One key holds the `source` and every task refers to it, so it travels once to a worker.
    """
    token = uuid.uuid4().hex
    shared = dask.delayed(_Opaque(source), name=f"xvae-model-{token}", traverse=False)
    meta = np.empty((0,) * len(chunks), np.float32)
    return da.map_blocks(
        _fill, fill, shared, chunks=chunks, meta=meta, name=f"{GENERATED}-{name}-{token}"
    )


def generated_in_turn(
    fill: Callable[..., Array], advance: Callable[..., Any], source: object, chunks: Any, name: str
) -> da.Array:
    """Like `generated`, where each chunk goes on from the one before it along the second axis.

    `advance(source, state, rows, steps)` gives the state after some steps, from None at first.
    `fill(source, state, rows, steps, cells)` gives a chunk with its cells flat. They are apart
    since dask runs a chain to its end before it reduces anything, and states are small.
    """
    token = uuid.uuid4().hex
    name, shared = f"{GENERATED}-{name}-{token}", f"xvae-model-{token}"
    layer: dict[Any, Any] = {shared: DataNode(shared, _Opaque(source))}
    space = tuple(sizes[0] for sizes in chunks[2:])
    all_rows, all_steps = (
        [range(*ends) for ends in itertools.pairwise([0, *np.cumsum(x).tolist()])]
        for x in chunks[:2]
    )
    for i, rows in enumerate(all_rows):
        state = None
        for j, (before, steps) in enumerate(itertools.pairwise([range(0), *all_steps])):
            start, key = (f"state-{token}", i, j), (name, i, j, *[0] * len(space))
            move = partial(_advance, advance, rows, before)
            layer[start], state = Task(start, move, TaskRef(shared), state), TaskRef(start)
            layer[key] = Task(key, partial(_turn, fill, rows, steps, space), TaskRef(shared), state)
    meta = np.empty((0,) * len(chunks), np.float32)
    return da.Array(HighLevelGraph.from_collections(name, layer), name, chunks, meta=meta)


def _advance(
    advance: Callable[..., Any], rows: range, steps: range, source: "_Opaque", state: Any
) -> Any:
    return advance(source.value, state, rows, steps)


def _turn(
    fill: Callable[..., Array],
    rows: range,
    steps: range,
    space: tuple[int, ...],
    source: "_Opaque",
    state: Any,
) -> Array:
    values = fill(source.value, state, rows, steps, math.prod(space))
    return values.reshape(len(rows), len(steps), *space)


class _Opaque:
    """A plain object, which dask passes along without looking inside."""

    def __init__(self, value: object) -> None:
        self.value = value


def _fill(fill: Callable[..., Array], source: _Opaque, block_info: Any = None) -> Array:
    ranges = [range(*ends) for ends in block_info[None]["array-location"]]
    return fill(source.value, *ranges).reshape(block_info[None]["chunk-shape"])
