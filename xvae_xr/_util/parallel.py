"""Running tasks side by side, on threads or on a cluster, with progress bars.

NumPy's BLAS and torch are kept to one thread inside tasks that run in parallel already. Otherwise
the tasks queue for their pools of threads, and small products take far longer.
"""

import math
import operator
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, nullcontext
from functools import cache, partial
from typing import Any, TypeVar

import dask
import dask.threaded
from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController
from tqdm.auto import tqdm
from tqdm.dask import TqdmCallback

from xvae_xr._util.pieces import in_pieces

Item = TypeVar("Item")
Result = TypeVar("Result")
_POOL = "xvae"
_MOST_THREADS = 8
_controller = cache(ThreadpoolController)  # finding the libraries takes milliseconds

_TASKS = 64  # at most, so that a task outweighs the cost of sending it

if hasattr(os, "register_at_fork"):  # a fork has dask's pool but not its threads, and would hang
    os.register_at_fork(after_in_child=lambda: setattr(dask.threaded, "default_pool", None))


class _Limit:
    """The state of `one_thread`. The limits are process-wide, so the last user restores them."""

    lock = threading.Lock()
    users = 0
    blas = ExitStack()
    torch_threads = 0


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, and torch if it is loaded. Use it as a context or a decorator."""
    torch = sys.modules.get("torch")
    torch = torch if hasattr(torch, "set_num_threads") else None
    with _Limit.lock:
        if not _Limit.users:
            _Limit.blas.enter_context(_controller().limit(limits=1, user_api="blas"))
            _Limit.torch_threads = 0
        _Limit.users += 1
        if torch:  # torch keeps a count for each thread, and sets it up when first asked for it
            current = torch.get_num_threads()
            _Limit.torch_threads = _Limit.torch_threads or current
            torch.set_num_threads(1)
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.users -= 1
            if torch:
                torch.set_num_threads(_Limit.torch_threads)
            if not _Limit.users:
                _Limit.blas.close()


def in_threads(function: Callable[[Item], Result], items: Iterable[Item]) -> list[Result]:
    """Apply a function to each item in a pool of threads, and return the results in order.

    Unlike a library's own threads these never wait for each other within an operation, so a busy
    core costs no more than its share, and results do not depend on the number of cores.
    """
    items = list(items)
    nested = threading.current_thread().name.startswith(_POOL)
    if len(items) < 2 or nested:
        return _apply(function, items)
    pool = ThreadPoolExecutor(min(CPU_COUNT, _MOST_THREADS), _POOL)
    with one_thread():
        try:
            return list(pool.map(one_thread()(function), items))
        finally:
            pool.shutdown(cancel_futures=True)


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
    # Unlike a list, dask sends a partial function on without searching its contents.
    tasks = [partial(_apply, function, piece) for piece in in_pieces(items, size)]
    futures = client.map(operator.call, client.scatter(tasks, hash=False), pure=False)
    return [result for results in client.gather(futures) for result in results]


def handed_out(items: list[Item], *, to_workers: bool) -> Callable[[Callable[[Item], Any]], list]:
    """Return what applies one function after another to all these items, as `in_workers` does.

    A cluster is used only if they may go `to_workers`. It is sent the items once, and keeps them.
    """
    if not to_workers or (client := open_client()) is None:
        return lambda function: in_threads(function, items)
    held = client.scatter([[item] for item in items], hash=False)

    def apply(function: Callable[[Item], Any]) -> list:
        sent = client.scatter(function, hash=False)
        futures = client.map(_apply, [sent] * len(held), held, pure=False)
        return [result for (result,) in client.gather(futures)]

    return apply


@one_thread()
def _apply(function: Callable[[Item], Result], items: list[Item]) -> list[Result]:
    """Apply a function to each item in turn, on one thread."""
    return list(map(function, items))


def compute(task: Any, description: str, show: bool) -> Any:
    """Compute a dask task, or a tuple of them, on the scheduler in force, with a bar if `show`."""
    if show and (client := open_client()) is not None:
        from distributed import progress

        future = client.compute(task)
        print(description)
        progress(future, notebook=False)
        return client.gather(future)
    with TqdmCallback(desc=description, tqdm_class=tqdm) if show else nullcontext():
        return dask.compute(task)[0]
