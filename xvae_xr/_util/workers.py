"""Running plain tasks on a cluster, if one is open."""

import sys
from collections.abc import Callable, Iterable
from typing import Any

import dask

from xvae_xr._util.threads import Item, Result, in_threads, one_thread

_TASKS = 64  # so that each is worth its journey


def open_client() -> Any:
    """The `distributed.Client` that dask computes on, or None."""
    if "distributed" not in sys.modules:  # then none is open, and dask would load it to find out
        return None
    client = getattr(dask.base.get_scheduler(), "__self__", None)
    return client if hasattr(client, "scheduler_info") else None


def in_workers(
    function: Callable[[Any], Result], items: Iterable[Item],
    prepare: Callable[[Item], Any] = lambda item: item,
) -> list[Result]:  # fmt: skip
    """Work as `in_threads` does, on the workers of an open client.

    The function gets what `prepare` makes of each item here. In threads, few of those are held.
    """
    items = list(items)
    if (client := open_client()) is None or not items:
        return in_threads(lambda item: function(prepare(item)), items)
    items = [prepare(item) for item in items]
    size = -(-len(items) // _TASKS)
    runs = [_Run(items[start : start + size]) for start in range(0, len(items), size)]
    parts = client.gather(
        [
            client.submit(_Run.apply, run, function, pure=False)
            for run in client.scatter(runs, hash=False)
        ]
    )
    return [result for part in parts for result in part]


class _Run:
    """A plain object, which dask passes along without looking inside."""

    def __init__(self, items: list[Any]) -> None:
        self._items = items

    @one_thread()
    def apply(self, function: Callable[[Any], Any]) -> list[Any]:
        return [function(item) for item in self._items]
