"""Keeping NumPy's BLAS to one thread inside tasks that run in parallel already.

Otherwise the tasks queue for its pool of threads, and small products take far longer.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

_controller = cache(ThreadpoolController)  # finding the libraries takes milliseconds


class _Limit:
    """The setting is process-wide, so the first task in sets it and the last out restores it."""

    lock = threading.Lock()
    users = 0
    held = ExitStack()


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """A context, or a decorator."""
    with _Limit.lock:
        if not _Limit.users:
            _Limit.held.enter_context(_controller().limit(limits=1, user_api="blas"))
        _Limit.users += 1
    try:
        yield
    finally:
        with _Limit.lock:
            _Limit.users -= 1
            if not _Limit.users:
                _Limit.held.close()
