"""Controlling when Ctrl-C takes effect."""

import signal
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any


class TrainingInterrupted(UserWarning):
    """A warning that Ctrl-C ended the training, and that the fit keeps the best state so far."""


@contextmanager
def no_partial_fits() -> Iterator[None]:
    """Make Ctrl-C during training abort the whole block, and not leave a half-trained model."""
    with warnings.catch_warnings():
        warnings.simplefilter("error", TrainingInterrupted)
        try:
            yield
        except TrainingInterrupted:
            raise KeyboardInterrupt from None


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and a request to terminate until the block has ended."""
    held: list[int] = []
    try:
        with handled(lambda number, _: held.append(number), signal.SIGINT, signal.SIGTERM):
            yield
    finally:
        if held:
            signal.raise_signal(held[0])


@contextmanager
def handled(handler: Callable[[int, Any], object], *signals: int) -> Iterator[None]:
    """Install a handler for these signals within the block. Outside the main thread, do nothing."""
    main = threading.current_thread() is threading.main_thread()
    handleable = [x for x in signals if main and signal.getsignal(x) not in (None, signal.SIG_IGN)]
    earlier = {number: signal.signal(number, handler) for number in handleable}
    try:
        yield
    finally:
        for number, previous in earlier.items():
            signal.signal(number, previous)
