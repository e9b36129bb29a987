"""Helpers that know nothing of the method: checks, warnings, progress, threads and types."""

from xvae_xr._util.checks import warn
from xvae_xr._util.parallel import in_threads, one_thread
from xvae_xr._util.sizes import CHUNK_BYTES, SITES_AT_ONCE, VALUES_IN_CACHE
from xvae_xr._util.types import Array

__all__ = [
    "CHUNK_BYTES",
    "SITES_AT_ONCE",
    "VALUES_IN_CACHE",
    "Array",
    "in_threads",
    "one_thread",
    "warn",
]
