"""Running plain tasks on a cluster, if one is open."""

import math
import sys
from collections.abc import Callable, Iterable
from typing import Any

import dask

from xvae_xr._util.threads import Item, Result, in_threads, one_thread

_TASKS = 64  # at most, so that a task outweighs the cost of sending it


def open_client() -> Any:
    """Return the `distributed.Client` that dask computes on, or None if there is none."""
    if "distributed" not in sys.modules:  # then none is open, and dask would load it to find out
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def in_workers(
    function: Callable[[Any], Result],
    items: Iterable[Item],
    prepare: Callable[[Item], Any] = lambda item: item,
) -> list[Result]:
    """Return `function(prepare(item))` for each item, on a cluster if one is open, else in threads.

    `prepare` always runs in this process. In threads, only a few prepared items are held at a time.
    """
    items = list(items)
    if (client := open_client()) is None or not items:
        return in_threads(lambda item: function(prepare(item)), items)
    items = [prepare(item) for item in items]
    size = math.ceil(len(items) / _TASKS)
    batches = [_Batch(items[start : start + size]) for start in range(0, len(items), size)]
    futures = [
        client.submit(_Batch.apply, batch, function, pure=False)
        for batch in client.scatter(batches, hash=False)
    ]
    return [result for results in client.gather(futures) for result in results]


class _Batch:
    """The items of one task. Unlike a list, dask sends it on without searching its contents."""

    def __init__(self, items: list[Any]) -> None:
        self._items = items

    @one_thread()
    def apply(self, function: Callable[[Any], Any]) -> list[Any]:
        """Apply the function to each item, on one thread."""
        return [function(item) for item in self._items]
