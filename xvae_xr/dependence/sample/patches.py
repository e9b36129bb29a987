"""Moved to `sampler`."""

from xvae_xr.dependence.sample.sampler import Streams

__all__ = ["Streams"]
