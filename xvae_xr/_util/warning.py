"""Warnings that point at the user's own line."""

import contextlib
import inspect
import sys
import warnings
from pathlib import Path

_PACKAGE = str(Path(__file__).parents[1])


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Issue a warning at the user's calling line, or from a cluster's worker to its client."""
    if distributed := sys.modules.get("distributed"):
        with contextlib.suppress(ValueError):  # raised anywhere but in a worker's task
            distributed.get_worker()
            distributed.warn(message, category)
            return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
