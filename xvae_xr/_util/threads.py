"""Keeping NumPy's BLAS and torch to one thread inside tasks that run in parallel already.

Otherwise the tasks queue for their pools of threads, and small products take far longer.
"""

import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from functools import cache
from typing import TypeVar

from dask.system import CPU_COUNT
from threadpoolctl import ThreadpoolController

Item = TypeVar("Item")
Result = TypeVar("Result")
_POOL = "xvae"
_MOST_THREADS = 8
_controller = cache(ThreadpoolController)  # finding the libraries takes milliseconds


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
    with one_thread():
        if len(items) < 2 or nested:
            return [function(item) for item in items]
        pool = ThreadPoolExecutor(min(CPU_COUNT, _MOST_THREADS), _POOL)
        try:
            return list(pool.map(one_thread()(function), items))
        finally:
            pool.shutdown(cancel_futures=True)
