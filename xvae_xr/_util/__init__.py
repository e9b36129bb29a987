"""Helpers that know nothing of the method: checks, warnings, progress, threads and types."""

from xvae_xr._util.checks import warn
from xvae_xr._util.parallel import in_threads, one_thread
from xvae_xr._util.sizes import (
    CHUNK_BYTES,
    CHUNKS_ON_A_CARD,
    SITES_AT_ONCE,
    VALUES_IN_CACHE,
    widening,
)
from xvae_xr._util.types import AnyArray, Array

__all__ = [
    "CHUNKS_ON_A_CARD",
    "CHUNK_BYTES",
    "SITES_AT_ONCE",
    "VALUES_IN_CACHE",
    "AnyArray",
    "Array",
    "in_threads",
    "one_thread",
    "warn",
    "widening",
]
